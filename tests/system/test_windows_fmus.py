"""Whole jobs with FMUs that have only a Windows binary, under the real Wine."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import psutil
import pytest

import passivenet_fmi as pn
from tests.support import outside
from tests.support.command import COMMAND, passivenet, user_environment
from tests.support.dask_cluster import DaskCluster
from tests.support.designs import (
    EPSILON,
    check_design,
    run,
    vehicle_inputs,
    vehicles,
    write_scenario,
)
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import is_gone, no_rule_broken, report, wait_until  # noqa: F401

RING = nx.cycle_graph(4)


def processes_of(scratch):
    """The living processes that have inherited this temporary folder, or one inside it."""
    return [
        process
        for process in psutil.process_iter(["environ"])
        if (process.info["environ"] or {}).get("TMPDIR", "").startswith(str(scratch))
        and not is_gone(process)
    ]


def start(folder, *arguments, **environment):
    (folder / "temporary").mkdir(exist_ok=True)
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        cwd=folder,
        env={**user_environment(), "TMPDIR": str(folder / "temporary"), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def test_a_room_by_dymola_in_a_network_with_a_linux_fmu(tmp_path):
    (tmp_path / "rooms.toml").write_text(f"""
        goal.epsilon = 0.1
        graph.kind = "path"
        [[agents]]
        name = "room"
        fmu = {json.dumps(str(outside.dymola_room()))}
        input = "Ti1"
        input_offset = 290.0
        parameters = {{ R1 = 0.5, R2 = 2.0, Ti2 = 280.0, Tstart = 285.0 }}
        [[agents]]
        name = "lag"
        fmu = {json.dumps(str(faulty_fmu()))}
        parameters = {{ c = 0.0, d = 1.0, w = 293.0, v0 = 290.0 }}
    """)
    with start(tmp_path, "run", "rooms.toml", "--out", "out") as command:
        _, messages = command.communicate(timeout=300)
    assert command.returncode == 0, messages
    assert processes_of(tmp_path / "temporary") == []
    assert not list((tmp_path / "temporary").iterdir())

    def holding_inputs(y):
        return np.array([0.5 * (y[0] * (1 / 0.5 + 1 / 2) - 280 / 2) - 290, y[1] - 293])

    result = pn.read_result(tmp_path / "out")
    check_design(result, holding_inputs, nx.path_graph(2), 0.1)
    assert [agent.origin.under_wine for agent in result.agents] == [True, False]
    assert any("Simple2R1C_ic_win64.fmu" in line and "Wine" in line for line in result.warnings)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("side", [(), ("exchange",)])
def test_one_model_gives_one_gain_on_both_platforms(side, version):
    paths = [faulty_fmu(*side, *kind, fmi_version=version) for kind in ((), ("windows",))]
    native, wine = (
        check_design(run(vehicles(path), RING, EPSILON), vehicle_inputs, RING, EPSILON)
        for path in paths
    )
    assert wine == pytest.approx(native, rel=1e-6)


def test_two_workers_and_a_cluster_give_the_design_of_one_worker(tmp_path):
    agents = [*vehicles(faulty_fmu("windows"))[:3], vehicles(faulty_fmu())[3]]
    scenario = pn.Scenario(pn.Network(agents, RING), epsilon=EPSILON)
    results = [pn.run(scenario, workers=count, fresh=True) for count in (1, 2)]
    outside.share_wine_prefix(tmp_path / "cache0")
    with DaskCluster(tmp_path) as cluster:
        cluster.add_workers(1)
        results.append(pn.run(scenario, cluster=cluster.address, fresh=True))
        assert list(cluster.caches[0].glob("native/host-*.exe"))
    wait_until(lambda: not processes_of(tmp_path))
    assert len({check_design(result, vehicle_inputs, RING, EPSILON) for result in results}) == 1


def test_a_crash_ends_the_run_with_status_3(tmp_path):
    write_scenario(tmp_path, faulty_fmu("windows"), 'failure = "crash", fail_after = 0.5')
    done = passivenet("run", "pair.toml", cwd=tmp_path)
    assert done.returncode == 3
    assert "agent 'broken', fmi2DoStep at t = " in done.stderr
    assert "access violation" in done.stderr


@pytest.mark.parametrize("everyone", [False, True], ids=["the command", "its children too"])
def test_no_wine_process_outlives_a_killed_run(tmp_path, everyone):
    write_scenario(tmp_path, faulty_fmu("windows", "spawns"), 'failure = "hang", fail_after = 0.5')
    scratch = tmp_path / "temporary"
    with start(tmp_path, "run", "pair.toml") as command:
        try:
            wait_until(lambda: any(b"last words" in f.read_bytes() for f in scratch.glob("*/log")))
            names = {process.name() for process in processes_of(scratch)}
            children = psutil.Process(command.pid).children()
            for child in children if everyone else ():
                child.send_signal(signal.SIGSTOP)
        finally:
            command.kill()
        for child in children if everyone else ():
            child.kill()
    assert "sleeper.exe" in names and any(name.startswith("wineserver") for name in names)
    wait_until(lambda: not processes_of(scratch), seconds=10)
    assert everyone or not list(scratch.iterdir())


def test_the_prefix_is_made_once_after_a_kill_and_by_two_runs_together(tmp_path):
    (home := tmp_path / "home").mkdir()
    arguments = "inspect", outside.dymola_room(), "--json"
    # This cache is too large to be left among the folders that pytest keeps.
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PASSIVENET_CACHE": cache, "HOME": str(home), "WINEPREFIX": str(home / "own")}
        with start(tmp_path, *arguments, **settings) as doomed:
            try:
                wait_until(lambda: list(Path(cache).glob("wine/*/drive_c/windows/system32/*")))
            finally:
                doomed.kill()
        wait_until(lambda: not processes_of(tmp_path), seconds=5)
        both = [start(tmp_path, *arguments, **settings) for _ in range(2)]
        for out, messages in [command.communicate(timeout=600) for command in both]:
            found = json.loads(out)
            assert found["runs_here"] and found["under_wine"], messages
            assert "Setting up Wine" in messages
        with start(tmp_path, *arguments[:2], **settings) as later:
            out, messages = later.communicate(timeout=300)
        assert "runs here, under Wine" in out
        assert "Setting up" not in messages and "Compiling" not in messages
    assert not list(home.iterdir())


@pytest.mark.parametrize(
    ("wine", "cause"),
    [("absent", "PASSIVENET_WINE names 'absent'"), ("false", "Wine does not start")],
)
def test_a_setting_that_names_no_wine_gives_status_2(tmp_path, monkeypatch, wine, cause):
    monkeypatch.setenv("PASSIVENET_WINE", wine)
    done = passivenet("probe", outside.dymola_room(), "--input", "Ti1", "--fresh", cwd=tmp_path)
    assert done.returncode == 2
    assert cause in done.stderr
    assert "sudo apt-get install wine64" in done.stderr


@pytest.mark.parametrize(
    ("hide", "command"),
    [
        ("import fmu_tools.wine.programs as p; p._USUAL = ()", "sudo apt-get install wine64"),
        ("sys.modules['ziglang'] = None", "python -m pip install ziglang"),
    ],
)
def test_without_wine_or_zig_the_command_that_installs_it_is_given(tmp_path, hide, command):
    program = f"import sys; {hide}; from passivenet_fmi.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", program, "inspect", outside.dymola_room()],
        env={**os.environ, "PASSIVENET_CACHE": str(tmp_path), "PASSIVENET_WINE": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "only a Windows binary" in done.stderr and command in done.stderr
    assert "Ti1" in done.stdout
