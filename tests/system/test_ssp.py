"""Another master, libcosim, runs what `passivenet export` writes, and settles where we did."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support.libcosim import run_ssp

SCENARIOS = Path(__file__).parents[2] / "scenarios"


def passivenet(*arguments):
    command = [sys.executable, "-m", "passivenet_fmi", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def row(model, *agents, epsilon=0.2, rest=""):
    """A scenario of library agents on a path. Each agent is its lines of TOML."""
    blocks = "".join(
        f'[[agents]]\nname = "a{number}"\nmodel = "PassiveNet.Agents.{model}"\n{lines}\n'
        for number, lines in enumerate(agents)
    )
    goal = f"[goal]\nepsilon = {epsilon}\nformation = {{ a1 = 0.5 }}\n"
    return f'{goal}{blocks}[graph]\nkind = "path"\n{rest}'


def winds(*values, more=""):
    return [f"parameters = {{ w = {w} }}\n{more}" for w in values]


MIRROR = "model Mirror input Real u; output Real y; equation der(y) = 1 - 2*u - y; end Mirror;"
CARS = ["parameters = { w = 2, v0 = 3 }", "parameters = { w = -1, c = 0.5 }", ""]
CASES = {
    "saturating": row("Vehicle", *CARS, rest='[controller]\nkind = "saturating"\nlimit = 0.3'),
    "cubic": row("Vehicle", *CARS, rest='[controller]\nkind = "cubic"\nweight = 5'),
    "lag": row("Vehicle", *CARS, rest='[controller]\nkind = "lag"\ntime_constant = 0.01'),
    "integral": row(
        "FirstOrder",
        *winds(1, -1, 0.5),
        rest='[controller]\nkind = "integral"\n[synthesis]\nmethod = "fixed"\ngain = 1.0',
    ),
    "sign, offset and range": row(
        "FirstOrder",
        "input_offset = 0.4",
        "parameters = { w = 1 }\ninput_range = [-0.2, 5]",
        "input_offset = -1",
        rest='[[agents]]\nname = "mirror"\nmodel = "Mirror"\nsource = "mirror.mo"\nsign = -1',
    ),
    "washout": row("ThirdOrder", *winds(1, -1, 0.5, more="passivate = true"), epsilon=0.05),
    "output feedback": row("Unstable", *winds(1, -1, 0.5, more="passivate = true"), epsilon=0.05),
}


def settles_where_we_did(scenario, folder):
    ran = passivenet("run", scenario, "--out", folder)
    assert ran.returncode == 0, ran.stderr
    exported = passivenet("export", folder, "--out", folder / "network.ssp")
    assert exported.returncode == 0, exported.stderr
    result = json.loads((folder / "result.json").read_text())
    ports = [(agent["name"], agent["origin"]["output"]) for agent in result["agents"]]
    with zipfile.ZipFile(folder / "network.ssp") as archive:
        system = ElementTree.fromstring(archive.read("SystemStructure.ssd"))
    stop = float(system.find("{*}DefaultExperiment").get("stopTime"))
    theirs = run_ssp(folder / "network.ssp", stop, ports)
    ours = [agent["output"] for agent in result["agents"]]
    assert theirs == pytest.approx(ours, abs=0.01 * result["epsilon"])
    return result


def test_the_vehicle_ring(tmp_path):
    assert len(settles_where_we_did(SCENARIOS / "vehicles.toml", tmp_path)["agents"]) == 30


@pytest.mark.parametrize("case", CASES)
def test_each_controller_and_compensator(case, tmp_path):
    (tmp_path / "mirror.mo").write_text(MIRROR)
    (tmp_path / "case.toml").write_text(CASES[case])
    result = settles_where_we_did(tmp_path / "case.toml", tmp_path / "out")
    if case == "sign, offset and range":
        assert result["agents"][1]["input"] == -0.2
    if case == "washout":
        assert result["washout"]
    if case == "output feedback":
        assert all(agent["feedback"] for agent in result["agents"])


def test_a_period_for_a_run_with_no_deployment(tmp_path):
    (tmp_path / "case.toml").write_text(row("Vehicle", *CARS))
    assert passivenet("run", tmp_path / "case.toml", "--out", tmp_path).returncode == 0
    result = json.loads((tmp_path / "result.json").read_text())
    refused = passivenet("export", tmp_path, "--out", tmp_path / "controller.c")
    assert refused.returncode == 2 and "--period" in refused.stderr
    long = passivenet("export", tmp_path, "--out", tmp_path / "controller.c", "--period", 10)
    assert "controller.h" in long.stdout and "diverge" in long.stderr
    done = passivenet("export", tmp_path, "--out", tmp_path / "network.ssp", "--period", 0.02)
    assert done.returncode == 0, done.stderr
    ports = [(agent["name"], "y") for agent in result["agents"]]
    theirs = run_ssp(tmp_path / "network.ssp", 2 * result["settling_time"], ports)
    assert theirs == pytest.approx([agent["output"] for agent in result["agents"]], abs=0.002)


def test_a_folder_with_no_run_is_bad_input(tmp_path):
    done = passivenet("export", tmp_path, "--out", tmp_path / "network.ssp")
    assert done.returncode == 2
    assert "no result.json" in done.stderr
    assert "Traceback" not in done.stderr
