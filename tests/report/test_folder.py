"""In one folder, no command destroys the results of another, in whichever order they come."""

from itertools import product

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.report import page, simulation_page, write
from passivenet_fmi.report.folder import simulation_folder
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult
from tests.support.results import linear_run

RESULT, TRAJECTORY = linear_run(nx.path_graph(2))


@pytest.fixture(autouse=True)
def short_pages(monkeypatch):
    monkeypatch.setattr(page, "run_page", lambda *_: "the run's page")
    monkeypatch.setattr(page, "probe_page", lambda *_: "the probe's page")
    monkeypatch.setattr(simulation_page, "simulation_page", lambda *_: "the simulation's page")


def simulate(folder):
    into = simulation_folder(folder)
    with write.simulation_writers(into, ["simulated"]) as writers:
        writers[0].write(np.zeros(1), np.zeros((1, 1)))
    write.write_simulation_page(into, None, None, [], None)


def probe(folder):
    write.write_probe(folder, ProbeResult(agent=AgentResult(name="rig"), monotone=True))


COMMANDS = {
    "run": lambda folder: write.write_run(folder, RESULT, TRAJECTORY),
    "run with no trajectory": lambda folder: write.write_run(folder, RESULT, None),
    "run that fails": write.clear_results,
    "simulate": simulate,
    "probe": probe,
}


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()} - {b""}


def test_every_order_of_four_commands(tmp_path):
    alone = {}
    for name, command in COMMANDS.items():
        command(tmp_path / name)
        alone[name] = contents(tmp_path / name)
    for number, order in enumerate(product(COMMANDS, repeat=4)):
        folder, latest = tmp_path / str(number), {}
        for name in order:
            COMMANDS[name](folder)
            if alone[name]:
                latest[name.split()[0]] = alone[name]
        assert contents(folder) == set().union(*latest.values()), order


@pytest.mark.parametrize("before", ["simulate", "probe", "run with no trajectory"])
def test_simulate_keeps_the_plain_name_where_that_destroys_nothing(tmp_path, before):
    COMMANDS[before](tmp_path)
    for _ in range(2):
        simulate(tmp_path)
        assert (tmp_path / "trajectory.csv").read_text().startswith("time,simulated")
    assert not (tmp_path / "simulation").exists()


def test_a_run_says_where_it_moved_the_others_files(tmp_path, caplog):
    for name in ("probe", "simulate", "run"):
        COMMANDS[name](tmp_path)
    assert (tmp_path / "report.html").read_text() == "the run's page"
    for moved in ("probe/report.html", "simulation/trajectory.csv", "simulation/simulation.html"):
        assert (tmp_path / moved).is_file() and str(tmp_path / moved) in caplog.text
