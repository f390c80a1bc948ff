"""Files that were saved in format 1 open whole. Never edit them: migrate instead."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import passivenet_fmi as pn
from passivenet_fmi.probing.store import Key, Store

SAVED = Path(__file__).with_name("format_1")


def contains(now, then):
    if isinstance(then, dict):
        return all(key in now and contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


def test_the_result():
    saved = json.loads((SAVED / "result.json").read_text(encoding="utf-8"))
    assert contains(pn.read_result(SAVED).model_dump(mode="json"), saved)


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
