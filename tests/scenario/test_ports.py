"""Several ports in scenario files, in tables and on the command line."""

import json
import re
import tomllib

import jsonschema
import pytest
from typer.testing import CliRunner

import passivenet_fmi
from fmu_tools.errors import InputError
from passivenet_fmi.cli.commands import app
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.scenario.load import load_loop, load_scenario
from passivenet_fmi.scenario.starter import packaged, write_starter
from tests.support.described import described_fmu

SCENARIO = """\
[goal]
epsilon = [0.2, 0.05]
formation = { tug = [1, 2.0] }

[[agents]]
name = "tug"
fmu = "ship.fmu"
input = ["Fx", "Fy"]
output = ["x", "y"]
input_range = [[-1, 1], [-4, 4]]
input_offset = [0.5, 0]
sign = [1, -1]

[[agents]]
fmu = "ship.fmu"
input = ["Fy", "Fx"]
output = ["y", "x"]
table = "fleet.csv"
input_range = [-9, 9]

[[agents]]
name = "rig"
samples = "bench.csv"

[[agents]]
name = "rig2"
samples = [[[0, 1], [2, 3], 0.1, [0.2, 0.3]]]

[[agents]]
name = "pilot"
setpoint = [5, 6]
signals = "path.csv"

[[agents]]
table = "buoys.csv"
rate = 0.25

[graph]
kind = "path"

[[events]]
at = 1
formation = { a = [7, 8] }
parameters = { pilot = { setpoint = [1, 2] } }
"""
FILES = {
    "fleet.csv": "name,formation2,formation1,m,input_max2,Input offset,sign 2\n"
    "a,4,3,10,2,1,-1\nb,6,5,20,,,1\n",
    "bench.csv": "input1,input2,output1,output2,input_uncertainty,output_uncertainty1,"
    "output_uncertainty2\n0,1,2,3,0.1,0.2,0.3\n",
    "path.csv": "time,rate2\n0,3\n",
    "buoys.csv": "name,setpoint1,setpoint2,rate1\nnorth,1,2,3\n",
}


def ship(path):
    return described_fmu(path, inputs=("Fx", "Fy"), outputs=("x", "y"), parameters={"m": 1.0})


@pytest.fixture
def load(tmp_path):
    ship(tmp_path / "ship.fmu")

    def load(old="", new="", **files):
        assert old in SCENARIO
        for name, text in (FILES | {f"{k}.csv": text for k, text in files.items()}).items():
            (tmp_path / name).write_text(text)
        (tmp_path / "s.toml").write_text(SCENARIO.replace(old, new))
        return load_scenario(tmp_path / "s.toml")

    return load


def test_every_key_and_column_that_takes_a_value_for_each_port(load, tmp_path):
    scenario = load()
    tug, a, b, rig, rig2, pilot, north = scenario.network.agents
    assert tug.drives(2) == [(0.5, 1, (-1, 1)), (0, -1, (-4, 4))]
    assert a.drives(2) == [(1, 1, (-9, 9)), (1, -1, (-9, 2))]
    assert b.drives(2) == [(0, 1, (-9, 9))] * 2
    assert rig.samples == [PortSample((0, 1), (2, 3), (0.1, 0.1), (0.2, 0.3))]
    assert rig2.samples == [[[0, 1], [2, 3], 0.1, [0.2, 0.3]]]
    assert (pilot.path(2).output(2.0), north.path(2).output(4.0)) == ((5, 12), (13, 3))
    assert scenario.network.wiring.offsets.tolist()[:4] == [[1, 2], [3, 4], [5, 6], [0, 0]]
    assert scenario.events[0].formation == {"a": [7, 8]}
    assert (scenario.options, scenario.warnings) == ({}, ())
    assert load_loop(tmp_path / "s.toml", warnings=[]).port_weights.tolist() == [1, 16]
    jsonschema.validate(tomllib.loads(SCENARIO), json.loads(packaged("scenario.schema.json")))


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ("0.05]", "0.05, 1]", "line 2, goal.epsilon", "3 values, and the agents have 2 ports"),
        ("0.05]", "-1]", "line 2, goal.epsilon", "positive"),
        ("[0.2, 0.05]", "[]", "line 2, goal.epsilon", "not empty"),
        ("[1, 2.0]", "1.0", "line 3, goal.formation.tug", "a list of 2"),
        ("[1, 2.0]", '[1, "2"]', "line 3, goal.formation.tug", "without quotes"),
        ("tug = [1, 2.0]", "a = [3, 5]", "goal.formation.a", "3, 5 here and 3, 4 in its table"),
        ('["Fx", "Fy"]', '["Fx", "Fx"]', "line 8, agents.input", "twice"),
        ('["x", "y"]', '["x", 2]', "line 9, agents.output", "text in quotes"),
        ("[-4, 4]]", "[-4]]", "line 10, agents.input_range", "list of two"),
        ("[-4, 4]]", "[4, -4]]", "line 5, agent 'tug'", "low below high"),
        ("[1, -1]", "[1, 0]", "line 12, agents.sign", "1 or -1"),
        ("[2, 3], 0.1", "[2], 0.1", "line 25, agent 'rig2'", "as many inputs and outputs"),
    ],
)
def test_mistakes_in_lists(load, old, new, place, words):
    with pytest.raises(InputError) as caught:
        load(old, new)
    assert caught.value.place.endswith(place)
    assert words in f"{caught.value.cause} {caught.value.remedy}"


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("fleet", "name,formation1\na,1\n", "formation1 to formation2"),
        ("fleet", "name,input_min3\na,1\n", "for port 3, and the agents have 2 ports"),
        ("buoys", "name,setpoint3\nn,1\n", "for port 3"),
        ("buoys", "name,m\nn,1\n", "a set point has no 'm'"),
        ("bench", "input1,output1,input2\n1,2,3\n", "no column 'output2'"),
        ("bench", "input1,output1,input2,output2,output_uncertanty2\n1,2,3,4,5\n", "Did you mean"),
    ],
)
def test_mistakes_in_numbered_columns(load, name, text, words):
    with pytest.raises(InputError, match=f"(?s){name}.csv, line 1.*{words}"):
        load(**{name: text})


def test_probe_takes_its_options_once_for_each_port(tmp_path, monkeypatch):
    def probe(agent, **_):
        raise LookupError(agent)

    monkeypatch.setattr(passivenet_fmi, "probe", probe)
    start = ["probe", str(ship(tmp_path / "ship.fmu")), "--out", str(tmp_path)]
    options = "--input Fx --output x --input-range -1 2 --sign -1"
    one = CliRunner().invoke(app, [*start, *options.split()]).exception.args[0]
    assert (one.input, one.input_range, one.sign, one.input_offset) == ("Fx", (-1, 2), -1, 0)
    options += " --input Fy --output y --input-range -3 4 --input-offset 1 --input-offset 2"
    two = CliRunner().invoke(app, [*start, *options.split()]).exception.args[0]
    assert (two.input, two.output) == (("Fx", "Fy"), ("x", "y"))
    assert two.drives(2) == [(1, -1, (-1, 2)), (2, -1, (-3, 4))]


def test_the_starter_pairs_equally_many_inputs_and_outputs(tmp_path):
    starter = write_starter([ship(tmp_path / "ship.fmu")], out := tmp_path / "s.toml")
    assert "paired in the order" in starter.warnings[1]
    out.write_text(re.sub(r"(?m)^# (?!edges|file)(\w+ = )", r"\1", out.read_text()))
    scenario = load_scenario(out)
    first = scenario.network.agents[0]
    assert (first.input, first.output, first.parameters) == (["Fx", "Fy"], ["x", "y"], {"m": 1})
    assert scenario.network.wiring.offsets.tolist() == [[0, 0], [0.1, 0.1]]


def test_the_starter_offers_pairs_where_there_are_more_outputs(tmp_path):
    path = described_fmu(tmp_path / "m.fmu", inputs=("a", "b"), outputs=("x", "y", "z"))
    text = write_starter([path], tmp_path / "s.toml").files[0].read_text()
    assert '# input = ["a", "b"]\n# output = ["x", "y"]' in text
