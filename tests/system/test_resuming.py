"""Runs that share the measurement store."""

import json
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, suppress

import networkx as nx
import pytest

import passivenet_fmi as pn
from tests.support import truth
from tests.support.command import COMMAND, passivenet, user_environment
from tests.support.faulty import faulty_fmu
from tests.support.scaled import assert_tight

CARS = [(1.0, 0.5), (5.0, -1.5), (0.2, 1.0), (2.0, 0.1), (0.5, -0.7)]
CURVES = [truth.vehicle(c, w) for c, w in CARS]


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "measurements" / "store.sqlite"


def network(graph=nx.cycle_graph, fmu=None):
    agents = [
        pn.FmuAgent(fmu or faulty_fmu(), name=f"car{i}", parameters={"c": c, "w": w})
        for i, (c, w) in enumerate(CARS)
    ]
    return pn.Network(agents, graph(len(agents)))


def run(network, epsilon=0.05, **options):
    return pn.run(pn.Scenario(network, epsilon=epsilon), **options)


def counts(result):
    return tuple(sum(getattr(a, key) for a in result.agents) for key in ("experiments", "reused"))


def stored(store):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{store}?mode=ro", uri=True)) as db:
        return db.execute("SELECT COUNT(*) FROM measurements WHERE kind='steady-state'").fetchone()[
            0
        ]
    return 0


def test_what_is_measured_again_and_what_is_not(store):
    first = run(network())
    total, reused = counts(first)
    assert (reused, stored(store)) == (0, total)

    again = run(network())
    assert (counts(again), stored(store)) == ((total, total), total)
    assert (again.edges, again.bound) == (first.edges, first.bound)

    for other, epsilon in ((network(nx.path_graph), 0.05), (network(), 0.01)):
        result = run(other, epsilon)
        assert counts(result)[1] > 0
        assert_tight(result, other, CURVES)

    assert counts(run(network(fmu=faulty_fmu("minimal"))))[1] == 0
    fresh = run(network(), fresh=True)
    assert (counts(fresh), fresh.edges) == ((total, 0), first.edges)


def test_identical_agents_are_probed_once(store):
    agents = [
        pn.FmuAgent(faulty_fmu(), name=f"car{i}", parameters={"w": i % 2 + 1}) for i in range(20)
    ]
    result = run(pn.Network(agents, nx.cycle_graph(20)))
    assert result.verdict == "met"
    assert stored(store) <= counts(result)[0] / 4


def test_a_damaged_store_costs_a_warning(store):
    store.parent.mkdir(parents=True)
    store.write_bytes(b"garbage" * 1000)
    result = run(network())
    assert result.verdict == "met"
    assert any("store was damaged" in warning for warning in result.warnings)


def scenario(folder, cost):
    rows = "".join(f"car{i},{c},{w},{cost}\n" for i, (c, w) in enumerate(CARS))
    (folder / "cars.csv").write_text("name,c,w,cost\n" + rows)
    (folder / "cars.toml").write_text(
        f"[goal]\nepsilon = 0.05\n[[agents]]\nfmu = '{faulty_fmu()}'\ntable = 'cars.csv'\n"
        "[graph]\nkind = 'cycle'\n"
    )
    return folder / "cars.toml"


def start(path, out):
    return subprocess.Popen(
        [*COMMAND, "run", path, "--out", out, "--quiet", "--json"],
        env=user_environment(),
        stdout=subprocess.PIPE,
    )


def test_a_killed_run_repeats_nothing_and_gives_the_same_design(store, tmp_path):
    path = scenario(tmp_path, cost=100_000)
    with start(path, tmp_path / "killed") as process:
        while stored(store) < 7 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    finished = stored(store)
    assert not (tmp_path / "killed" / "result.json").exists()

    assert passivenet("run", path, "--out", "resumed", cwd=tmp_path).returncode == 0
    resumed = pn.read_result(tmp_path / "resumed")
    total, reused = counts(resumed)
    assert 7 <= finished == reused < total == stored(store)
    whole = pn.run(path, fresh=True)
    assert (resumed.edges, resumed.bound) == (whole.edges, whole.bound)


def test_two_runs_at_once(store, tmp_path):
    path = scenario(tmp_path, cost=0)
    with start(path, tmp_path / "one") as one, start(path, tmp_path / "two") as two:
        first, second = (json.loads(process.communicate()[0]) for process in (one, two))
    assert first["verdict"] == "met"
    assert (first["edges"], first["warnings"]) == (second["edges"], second["warnings"])
