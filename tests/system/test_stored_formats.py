"""Files that were saved in format 1 open whole. Never edit them: migrate instead."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import passivenet_fmi as pn
from passivenet_fmi.cli import main
from passivenet_fmi.probing.store import Key, Store
from passivenet_fmi.scenario.tables import read_gains

SAVED = Path(__file__).with_name("format_1")
RING = SAVED / "ring"


def contains(now, then):
    if isinstance(then, dict):
        return all(key in now and contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


@pytest.mark.parametrize("folder", [SAVED, RING], ids=["bench samples", "passivated"])
def test_the_result(folder):
    saved = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    assert contains(pn.read_result(folder).model_dump(mode="json"), saved)


def test_the_gains_with_their_compensators_and_a_scenario_of_tables(tmp_path, capfd):
    saved = json.loads((RING / "result.json").read_text(encoding="utf-8"))
    network = pn.load_scenario(RING / "ring.toml").network
    gains = read_gains(RING / "gains.csv", network.wiring)
    assert gains.tolist() == [edge["gain"] for edge in saved["edges"]]

    # Without the washout that result.json holds, these gains make the ring oscillate.
    line = ["simulate", RING / "ring.toml", "--gain", RING / "gains.csv", "--stop", 100]
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, line), "--json", "--out", str(tmp_path)])
    error = json.loads(capfd.readouterr().out)["final_error"]
    assert error == pytest.approx(saved["error"], abs=0.01 * saved["epsilon"])


def test_the_scenario_and_its_samples():
    scenario = pn.load_scenario(SAVED / "pair.toml")
    assert len(scenario.network.agents[1].samples) == 15
    assert pn.run(scenario).verdict == pn.read_result(SAVED).verdict == "steady-state-certified"


def test_the_measurement_store(tmp_path):
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as database:
        database.executescript((SAVED / "store.sql").read_text(encoding="utf-8"))
        rows = database.execute("SELECT agent, kind, request, outcome FROM measurements").fetchall()
    saved = {Key(*row[:3]): json.loads(row[3]) for row in rows}
    with Store(tmp_path / "store.sqlite") as store:
        assert store.get(saved) == saved != {}
        assert store.warnings == []
