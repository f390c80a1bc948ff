import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from fmu_tools.errors import InputError
from passivenet_fmi.probing.store import FORMAT, Key, Store

KEY = Key("agent", "kind", "[1.0]")


@pytest.fixture
def path(tmp_path):
    with Store(tmp_path / "store.sqlite") as store:
        store.put({KEY: {"sample": [0.1, 1 / 3]}})
    return store.path


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def test_outcomes_come_back_to_the_last_digit(path):
    with Store(path) as store:
        assert store.get([KEY, KEY._replace(request="[2.0]")]) == {KEY: {"sample": [0.1, 1 / 3]}}
    assert execute(path, "PRAGMA user_version") == [(FORMAT,)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b"not a database" * 100),
        lambda path: path.write_bytes(path.read_bytes()[:5000]),
        lambda path: execute(path, "DROP TABLE measurements"),
        lambda path: execute(path, "UPDATE measurements SET outcome = replace(outcome, '1', '7')"),
    ],
    ids=["garbage", "truncated", "no-table", "one-digit"],
)
def test_a_damaged_store_is_set_aside_and_kept(path, damage):
    damage(path)
    before = path.read_bytes()
    with Store(path) as store:
        assert store.get([KEY]) == {}
        store.put({KEY: 1})
        assert store.get([KEY]) == {KEY: 1}
    (aside,) = path.parent.glob("store.sqlite.damaged-????????")
    assert aside.read_bytes() == before
    assert str(aside) in store.warnings[0]


def test_a_store_of_a_later_release_is_left_alone(path):
    execute(path, f"PRAGMA user_version = {FORMAT + 1}")
    with Store(path) as store, pytest.raises(InputError, match="Upgrade"):
        store.get([KEY])
    assert len(execute(path, "SELECT * FROM measurements")) == 1


def test_several_writers_share_a_new_store(tmp_path):
    def write(writer):
        with Store(tmp_path / "new.sqlite") as store:
            for i in range(40):
                store.put({Key(str(writer), "kind", str(i)): i, KEY: 0})
            return store.warnings

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(write, range(4))) == [[]] * 4
    assert len(execute(tmp_path / "new.sqlite", "SELECT * FROM measurements")) == 161
