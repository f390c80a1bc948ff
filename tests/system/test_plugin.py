"""The pytest plugin, as a small project outside the checkout uses it."""

import re
import subprocess
import sys
from pathlib import Path

from tests.support.command import user_environment

# Two lags with w = ±1 rest 2/(1 + 2·gain) apart.
SCENARIO = """\
[goal]
epsilon = 0.1

[[agents]]
model = "PassiveNet.Agents.FirstOrder"
table = "pair.csv"

[graph]
kind = "path"

[synthesis]
method = "fixed"
gain = {gain}
"""
TESTS = """\
import pytest

def test_strong(run_scenario):
    assert run_scenario("../plants/strong.toml").error == pytest.approx(2 / 41, rel=0.01)
    assert run_scenario("plants/weak.toml", check=False).verdict == "missed"

def test_weak(run_scenario):
    run_scenario("plants/weak.toml")
"""


def project(folder, files):
    plants = {
        "plants/pair.csv": "name,w\nleft,1\nright,-1\n",
        "plants/strong.toml": SCENARIO.format(gain=20),
        "plants/weak.toml": SCENARIO.format(gain=2),
    }
    for name, text in (plants | files).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def run_pytest(folder, *arguments):
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", "--color=no", *arguments],
        cwd=folder,
        env=user_environment(),
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    outcomes = dict(re.findall(r"::(\w+) (PASSED|FAILED)", done.stdout))
    return done, outcomes


def test_one_scenario_passes_and_one_fails_with_its_evidence(tmp_path):
    settings = "[pytest]\ntestpaths = tests\npassivenet_scenarios = plants/*.toml\n"
    project(tmp_path, {"pytest.ini": settings, "tests/test_plant.py": TESTS})
    done, outcomes = run_pytest(tmp_path)
    assert outcomes == {
        "strong": "PASSED",
        "weak": "FAILED",
        "test_strong": "PASSED",
        "test_weak": "FAILED",
    }, done.stdout
    assert done.returncode == 1 and "2 failed, 2 passed" in done.stdout
    assert "\nmissed: The network settles, but misses" in done.stdout
    assert "Worst edges:\n  left - right: error 0.4, gain 2\n" in done.stdout
    reports = {Path(path) for path in re.findall("^Report: (.*)", done.stdout, re.MULTILINE)}
    assert len(reports) == 2 and all(report.is_file() for report in reports)
    assert len(list(tmp_path.glob("results/**/report.html"))) == 5


def test_scenarios_named_as_tests_or_on_the_command_line(tmp_path):
    broken = SCENARIO.format(gain=20).replace("[graph]", "[grahp]")
    others = {"tests/test_broken.toml": broken, "tests/test_other_tool.toml": "colour = 1"}
    project(tmp_path, {"pytest.ini": "[pytest]\n"} | others)
    done, outcomes = run_pytest(tmp_path, "tests", "plants/strong.toml", "--passivenet-out=kept")
    assert outcomes == {"test_broken": "FAILED", "strong": "PASSED"}, done.stdout
    assert "Did you mean 'graph'?" in done.stdout and "document.py" not in done.stdout
    assert (tmp_path / "kept" / "plants" / "strong" / "result.json").is_file()


def test_a_pattern_that_matches_nothing_is_an_error(tmp_path):
    project(tmp_path, {"pytest.ini": "[pytest]\npassivenet_scenarios = plnats/*.toml\n"})
    done, _ = run_pytest(tmp_path)
    assert done.returncode == 4 and "no file matches 'plnats/*.toml'" in done.stderr


def test_other_projects_load_nothing_but_the_plugin(tmp_path):
    (tmp_path / "test_other.py").write_text(
        "import sys\n"
        "def test_light():\n"
        "    ours = {name for name in sys.modules if name.startswith(('passivenet', 'fmu_'))}\n"
        "    assert 'passivenet_fmi.pytest_plugin' in ours and len(ours) <= 4\n"
        "    assert not {'numpy', 'scipy', 'pydantic'} & set(sys.modules)\n"
    )
    done, outcomes = run_pytest(tmp_path)
    assert outcomes == {"test_light": "PASSED"}, done.stdout
