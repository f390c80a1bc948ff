"""Scenarios as pytest tests.

pytest loads this in every project where the package is installed, so nothing heavy is imported
until a scenario runs.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from os import PathLike

    from passivenet_fmi.report.result import Result
    from passivenet_fmi.scenario.load import Scenario

_LISTED = pytest.StashKey[frozenset[Path]]()
_LONGEST_NAME = 100


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini(
        "passivenet_scenarios",
        "scenario files to run as tests, as patterns relative to the root folder",
        type="args",
    )
    parser.getgroup("passivenet").addoption(
        "--passivenet-out",
        metavar="DIR",
        help="where each scenario's results and report go (default: results/ in the root folder)",
    )
    parser.getgroup("passivenet").addoption(
        "--passivenet-time-budget",
        metavar="S",
        type=float,
        help="stop each scenario after this many seconds (default: 3600)",
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "passivenet: a scenario file that is run as a test")
    listed = sorted(
        {
            path
            for pattern in config.getini("passivenet_scenarios")
            for path in _find(config, pattern)
        }
    )
    config.stash[_LISTED] = frozenset(listed)
    if listed and config.args_source is pytest.Config.ArgsSource.TESTPATHS:
        # pytest looks nowhere but in testpaths, and a listed scenario must not go unrun.
        searched = [(config.rootpath / argument).resolve() for argument in config.args]
        config.args += [str(path) for path in listed if not any(map(path.is_relative_to, searched))]


def _find(config: pytest.Config, pattern: str) -> list[Path]:
    whole = config.rootpath / pattern
    anchor = Path(whole.anchor) if Path(pattern).is_absolute() else config.rootpath
    found = [path.resolve() for path in anchor.glob(str(whole.relative_to(anchor)))]
    if not any(path.is_file() for path in found):
        raise pytest.UsageError(
            f"passivenet_scenarios: no file matches {pattern!r} in {config.rootpath}. "
            "Give files or patterns such as scenarios/*.toml."
        )
    return [path for path in found if path.is_file()]


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    listed = parent.config.stash[_LISTED]
    if not (listed and file_path.resolve() in listed):
        if file_path.suffix != ".toml":
            return None
        named = file_path.name.startswith("test_") or parent.session.isinitpath(file_path)
        if not (named and _looks_like_scenario(file_path)):
            return None
    return ScenarioFile.from_parent(parent, path=file_path)


def _looks_like_scenario(path: Path) -> bool:
    """Other tools' TOML is left alone. Two signs of three do, so that one mistake fails loudly."""
    # Without its zero bytes, UTF-16 reads as ASCII.
    text = path.read_bytes().replace(b"\0", b"")
    return sum(sign in text for sign in (b"[[agents]]", b"[graph]", b"epsilon")) >= 2


class ScenarioFile(pytest.File):
    def collect(self) -> list[pytest.Item]:
        item = ScenarioItem.from_parent(self, name=self.path.stem)
        item.add_marker("passivenet")
        return [item]


class ScenarioItem(pytest.Item):
    def runtest(self) -> None:
        from fmu_tools.errors import PassivenetError
        from fmu_tools.text import printable

        folder = _folder(self.config, self.nodeid.rpartition("::")[0].removesuffix(".toml"))
        try:
            _run(self, self.path, out=folder, check=True)
        except PassivenetError as error:
            raise pytest.fail.Exception(printable(str(error)), pytrace=False) from None

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"scenario {self.name}"


@pytest.fixture
def run_scenario(request: pytest.FixtureRequest) -> Callable[..., Result]:
    """run_scenario(scenario, *, check=True, **options) runs a scenario and returns its Result.

    The scenario is a Scenario, or a path relative to the test's file or to the working folder.
    Unless `check` is false, the test fails where the goal does not hold. The options are those of
    `passivenet_fmi.run`.
    """
    calls = count(1)

    def run(
        scenario: str | PathLike[str] | Scenario, *, check: bool = True, **options: Any
    ) -> Result:
        from passivenet_fmi.scenario.load import Scenario

        if not isinstance(scenario, Scenario) and (request.path.parent / scenario).exists():
            scenario = request.path.parent / scenario
        call = next(calls)
        name = request.node.nodeid.replace(".py::", "::") + (f"/{call}" if call > 1 else "")
        out = Path(options.pop("out", None) or _folder(request.config, name))
        return _run(request.node, scenario, out=out, check=check, **options)

    return run


def _folder(config: pytest.Config, name: str) -> Path:
    """A folder of its own for each test, so that tests can run side by side."""
    out = config.getoption("passivenet_out")
    folder = config.invocation_params.dir / out if out else config.rootpath / "results"
    for part in filter(None, re.split("/|::", name)):
        safe = re.sub(r"[^\w-]+", "_", part)[:_LONGEST_NAME]
        mark = hashlib.sha256(part.encode(errors="replace")).hexdigest()[:8]
        folder /= safe if safe == part else f"{safe.strip('_')}-{mark}"
    return folder


def _run(
    item: pytest.Item,
    scenario: str | PathLike[str] | Scenario,
    *,
    out: Path,
    check: bool,
    **options: Any,
) -> Result:
    import passivenet_fmi
    from fmu_tools.text import printable
    from passivenet_fmi.report import wording

    options.setdefault("time_budget", item.config.getoption("passivenet_time_budget"))
    result: Result = passivenet_fmi.run(scenario, out=out, **options)
    lines = [f"{result.verdict}: {wording.HEADLINES[result.verdict]}"]
    lines += [wording.sentence(result.reason)] if result.reason else []
    lines += [f"  {label}: {text}" for label, text in wording.run_facts(result)]
    for title, entries in (
        ("Worst edges", wording.worst_edge_lines(result)),
        ("Measure next", wording.next_experiment_lines(result)),
        ("Warnings", wording.first_few(wording.other_warnings(result), 5)),
    ):
        lines += [f"{title}:", *(f"  {entry}" for entry in entries)] if entries else []
    summary = printable("\n".join([*lines, f"Report: {out.absolute() / 'report.html'}"]))
    item.user_properties.append(("passivenet_verdict", result.verdict))
    if check and not result.holds:
        pytest.fail(summary, pytrace=False)
    # If one of the user's own assertions fails next, pytest shows this beside it.
    item.add_report_section("call", "passivenet", summary + "\n")
    return result
