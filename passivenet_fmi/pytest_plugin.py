"""Scenarios as pytest tests.

pytest loads this in every project where the package is installed, so nothing heavy is imported
until a scenario runs.
"""

from __future__ import annotations

import hashlib
import re
import warnings
from collections.abc import Callable, Generator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from os import PathLike

    from passivenet_fmi.report.record import CaseResult
    from passivenet_fmi.report.result import Result
    from passivenet_fmi.scenario.load import Scenario

_LISTED = pytest.StashKey[frozenset[Path]]()
_LONGEST_NAME = 100
_BASELINE: dict[str, dict[str, Any]] = {
    "baseline": {
        "metavar": "DIR",
        "help": "the results of an earlier pytest run; figures that are worse than those fail",
    },
    "baseline-tolerance": {
        "metavar": "SHARE",
        "type": float,
        "help": "how much worse than the baseline they may be (default: 0.1)",
    },
}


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
    for name, settings in _BASELINE.items():
        parser.getgroup("passivenet").addoption(f"--passivenet-{name}", **settings)


@pytest.hookimpl(hookwrapper=True)
def pytest_load_initial_conftests(parser: pytest.Parser) -> Generator[None, None, None]:
    """Take the flags of `passivenet run` as they are too, unless another plugin has them."""
    yield
    for name, settings in _BASELINE.items():
        flag, same = f"--{name}", f"passivenet_{name.replace('-', '_')}"
        if _is_free(parser, flag):
            parser.getgroup("passivenet").addoption(flag, dest=same, **settings)


def _is_free(parser: pytest.Parser, flag: str) -> bool:
    try:
        return bool(parser.parse_known_and_unknown_args([f"{flag}=0"])[1])
    except pytest.UsageError:
        return False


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
    """A test of the whole scenario, and one for each of its cases. They share one run."""

    _outcome: tuple[Result, Path] | str | None = None

    def collect(self) -> list[pytest.Item]:
        from fmu_tools.text import printable

        stem = self.path.stem
        items = [ScenarioItem.from_parent(self, name=stem)]
        for case in _case_names(self.path):
            items.append(ScenarioItem.from_parent(self, name=f"{stem}[{printable(case)}]"))
            items[-1].case = case
        for item in items:
            item.add_marker("passivenet")
        return list(items)

    def outcome(self, case: str | None) -> tuple[Result, Path] | str:
        """The result and its folder, or the error that the run ended in."""
        from fmu_tools.errors import PassivenetError
        from fmu_tools.text import printable

        name = self.nodeid.removesuffix(".toml")
        # Under xdist several workers run the scenario, and only its own test writes the files.
        is_shared = hasattr(self.config, "workerinput")
        if self._outcome is None or (is_shared and case is None):
            options = {"out": None} if is_shared and case is not None else {}
            try:
                result = _run(self.config, self.path, name, **options)
                self._outcome = result, _folder(self.config, name)
            except PassivenetError as error:
                self._outcome = printable(str(error))
        return self._outcome


def _case_names(path: Path) -> list[str]:
    from fmu_tools.errors import PassivenetError
    from passivenet_fmi.scenario.load import load_scenario

    text = path.read_bytes().replace(b"\0", b"")
    if not any(sign in text for sign in (b"cases", b"events", b"robustness", b"signals")):
        return []
    try:
        conditions = load_scenario(path).conditions()
    except PassivenetError:
        return []  # The scenario's own test fails with this error.
    return [condition.name for condition in conditions] if len(conditions) > 1 else []


class ScenarioItem(pytest.Item):
    case: str | None = None

    def runtest(self) -> None:
        assert isinstance(self.parent, ScenarioFile)
        if isinstance(outcome := self.parent.outcome(self.case), str):
            pytest.fail(outcome, pytrace=False)
        result, out = outcome
        case = next((case for case in result.cases if case.name == self.case), None)
        _report(self, result, out, check=True, case=case)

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
        result = _run(request.config, scenario, name, out=out, **options)
        _report(request.node, result, out, check=check)
        return result

    return run


def _folder(config: pytest.Config, name: str, option: str = "passivenet_out") -> Path:
    """A folder of its own for each test, so that tests can run side by side."""
    out = config.getoption(option)
    folder = config.invocation_params.dir / out if out else config.rootpath / "results"
    for part in filter(None, re.split("/|::", name)):
        safe = re.sub(r"[^\w-]+", "_", part)[:_LONGEST_NAME]
        mark = hashlib.sha256(part.encode(errors="replace")).hexdigest()[:8]
        folder /= safe if safe == part else f"{safe.strip('_')}-{mark}"
    return folder


def _run(
    config: pytest.Config, scenario: str | PathLike[str] | Scenario, name: str, **options: Any
) -> Result:
    import passivenet_fmi

    options.setdefault("out", _folder(config, name))
    options.setdefault("time_budget", config.getoption("passivenet_time_budget"))
    if config.getoption("passivenet_baseline") and "baseline" not in options:
        options["baseline"] = _baseline(config, name)
    if options.get("baseline") is not None:
        options.setdefault("baseline_tolerance", config.getoption("passivenet_baseline_tolerance"))
    result: Result = passivenet_fmi.run(scenario, **options)
    return result


def _baseline(config: pytest.Config, name: str) -> Path | None:
    """This test's folder among earlier results, or the one run that the folder itself holds."""
    whole = config.invocation_params.dir / config.getoption("passivenet_baseline")
    own = _folder(config, name, "passivenet_baseline")
    if (own / "result.json").is_file():
        return own
    if whole.is_dir() and not (whole / "result.json").is_file():
        warnings.warn(f"There is no baseline in {own}, so this run is not compared.", stacklevel=1)
        return None
    return Path(whole)


def _report(
    item: pytest.Item, result: Result, out: Path, *, check: bool, case: CaseResult | None = None
) -> None:
    from fmu_tools.text import printable
    from passivenet_fmi.report import wording

    own = case or result
    lines = [f"{own.verdict}: {wording.HEADLINES[own.verdict]}"]
    lines += [wording.sentence(own.reason)] if own.reason else []
    if case is not None:
        lines.append(f"  {wording.case_line(case, result.unit)}")
    else:
        lines += [f"  {label}: {text}" for label, text in wording.run_facts(result)]
        for title, entries in (
            ("Cases that fail", wording.failed_case_lines(result)),
            ("Worst edges", wording.worst_edge_lines(result)),
            ("Measure next", wording.next_experiment_lines(result)),
            ("Warnings", wording.first_few(wording.other_warnings(result), 5)),
        ):
            lines += [f"{title}:", *(f"  {entry}" for entry in entries)] if entries else []
    summary = printable("\n".join([*lines, f"Report: {out.absolute() / 'report.html'}"]))
    gains = wording.gain_range(result)
    figures = {"verdict": own.verdict, "epsilon": result.epsilon, "gain": gains and gains[1]}
    figures |= {"bound": own.bound, **own.figures}
    item.user_properties += [(f"passivenet_{k}", v) for k, v in figures.items() if v is not None]
    if check and not own.holds:
        pytest.fail(summary, pytrace=False)
    # If one of the user's own assertions fails next, pytest shows this beside it.
    item.add_report_section("call", "passivenet", summary + "\n")
