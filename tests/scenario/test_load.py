import json
import tomllib
from pathlib import Path
from typing import get_args

import jsonschema
import networkx as nx
import pytest

from fmu_tools.errors import InputError
from passivenet_fmi.model.agents import FmuAgent, ModelicaAgent
from passivenet_fmi.model.controllers import Saturating
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.scenario import limits, schema
from passivenet_fmi.scenario.load import Scenario, load_loop, load_scenario
from passivenet_fmi.scenario.starter import packaged
from passivenet_fmi.synthesis.methods import METHODS, method_options
from tests.support.described import described_fmu

SCENARIO = """\
[goal]
epsilon = 0.2  # in °C
formation = { pump = 1, rig = 5.0 }

[[agents]]
name = "pump"
fmu = "vendor/tank.fmu"
parameters = { tank.area = 2.0 }
sign = -1
input_range = [0, 10.0]

[[agents]]
fmu = "vendor/tank.fmu"
table = "fleet.csv"
parameters = { c = 9.0, "tank.area" = 3.0 }

[[agents]]
name = "rig"
samples = "bench.csv"

[graph]
kind = "cycle"

[synthesis]
method = "certified"
gains = "uniform"
max_experiments = 9
"""
FILES = {
    "fleet.csv": "name,formation,c,stages,on,label\na,0.5,1.5,2,TRUE,007\nb,0,2.5,3,no,\n",
    "bench.csv": "input,output\n-1,0\n1,2\n",
}
PARAMETERS = {
    "c": 1.0,
    "tank.area": 1.0,
    "stages": 1,
    "on": True,
    "label": "",
    "kp": 1.0,
    "Kp": 1.0,
}


@pytest.fixture
def load(tmp_path):
    """Load the scenario with one piece of text replaced, and with some files changed."""
    described_fmu(tmp_path / "vendor" / "tank.fmu", parameters=PARAMETERS)

    def load(old="", new="", *, files=None, encoding="utf-8", **options):
        assert old in SCENARIO
        for name, text in (FILES | (files or {})).items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        (tmp_path / "plant.toml").write_bytes(SCENARIO.replace(old, new).encode(encoding))
        return load_scenario(tmp_path / "plant.toml", **options)

    return load


def test_every_kind_of_entry(load, tmp_path):
    scenario = load()
    pump, a, b, rig = scenario.network.agents
    fmu = tmp_path / "vendor" / "tank.fmu"
    assert pump == FmuAgent(
        fmu, name="pump", parameters={"tank.area": 2.0}, sign=-1, input_range=(0, 10)
    )
    assert a.parameters == {"c": 1.5, "tank.area": 3.0, "stages": 2, "on": True, "label": "007"}
    assert (b.parameters["on"], b.place) == (False, f"{tmp_path / 'fleet.csv'}, line 3")
    assert rig.samples == [(-1, 0), (1, 2)]
    assert scenario.network.wiring.offsets.tolist() == [1, 0.5, 0, 5]
    assert (scenario.name, scenario.epsilon, scenario.warnings) == ("plant", 0.2, ())
    assert scenario.options == {"gains": "uniform", "max_experiments": 9}


def test_a_modelica_entry_and_a_controller(load, tmp_path):
    entry = 'model = "M"\nsource = "m.mo"\nbackend = "builtin"\n'
    controller = '[controller]\nkind = "saturating"\nlimit = 2\n'
    network = load('samples = "bench.csv"', entry + controller, files={"m.mo": ""}).network
    source = tmp_path / "m.mo"
    assert network.agents[3] == ModelicaAgent("M", name="rig", source=source, backend="builtin")
    assert network.controller == Saturating(2.0)


@pytest.mark.parametrize(
    "form",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"encoding": "cp1252"},
        {"old": "\n", "new": "\r\n"},
        {"old": "vendor/", "new": "vendor\\"},
        {"old": "vendor/", "new": ".\\\\vendor\\\\"},
        {"old": "vendor/", "new": "v\\u0065ndor/"},
        {"old": '"vendor/tank.fmu"', "new": "'vendor\\tank.fmu'"},
        {
            "files": {
                "fleet.csv": FILES["fleet.csv"].replace("name,formation,c,", "Name, Formation, C ,")
            }
        },
        {"files": {"bench.csv": "Bench 3\n Input ;OUTPUT\n−1,0;0\n1;2,0\n"}},
    ],
)
def test_files_as_people_save_them(load, form):
    assert load(**form).network.agents == load().network.agents


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ("epsilon", "epsilom", "line 2, goal.epsilom", "Did you mean 'epsilon'"),
        ("[graph]", "[grahp]", "line 21, grahp", "Did you mean 'graph'"),
        ("sign", "sing", "line 9, agents.sing", "Did you mean 'sign'"),
        ("[goal]", "", "line 2, epsilon", "belongs under [goal]"),
        ("0.2", "0", "line 2, goal.epsilon", "positive"),
        ("0.2", "-1.5", "line 2, goal.epsilon", "-1.5"),
        ("0.2", "nan", "line 2, goal.epsilon", "nan"),
        ("0.2", '"0.2"', "line 2, goal.epsilon", "without quotes"),
        ("0.2", '"5 rpm"', "line 2, goal.epsilon", "Convert it yourself to the outputs' unit"),
        ("0.2", '"2e-1"', "line 2, goal.epsilon", "Give a number, without quotes"),
        ("0.2", "true", "line 2, goal.epsilon", "number"),
        ("0.2", "0,2", "line 2", "decimal point"),
        ("epsilon = 0.2", "", "line 1, goal", "no epsilon"),
        ('"pump"', "“pump”", "line 6", "straight quotes"),
        ("pump = 1", "pmup = 1", "line 3, goal.formation.pmup", "Did you mean 'pump'"),
        ("pump = 1", "a = 1", "line 3, goal.formation.a", "0.5 in its table"),
        ('name = "rig"', 'name = "rig"\nstep = 1', "line 19, agents.step", "does not apply"),
        ('name = "rig"', 'name = "rig"\nfmu = "x"', "line 17, agents", "fmu and samples"),
        ('name = "rig"', "", "line 17, agents", "no name"),
        ('name = "pump"', 'name = "time"', "line 5, agent 'time'", "first column"),
        ("sign = -1", "sign = 2", "line 9, agents.sign", "1 or -1"),
        ("[0, 10.0]", "[10, 0]", "line 5, agent 'pump'", "low below high"),
        ("[0, 10.0]", "[1]", "line 10, agents.input_range", "list of two"),
        ("tank.fmu", "tnak.fmu", "line 7, agents.fmu", "Did you mean 'tank.fmu'"),
        ("bench.csv", "x" * 5000, "line 19, agents.samples", "no file"),
        ("c = 9.0", "stage = 9", "line 15, agents.parameters", "Did you mean 'stages'"),
        ("table =", 'input = "v"\ntable =', "line 14, agents.input", "no input 'v'"),
        ("table =", 'name = "x"\ntable =', "line 14, agents.name", "names from it"),
        ('"cycle"', '"circle"', "line 22, graph.kind", "Did you mean 'cycle'"),
        ('"cycle"', '"grid"', "line 22, graph.kind", "needs columns"),
        ('"cycle"', '"cycle"\nedges = []', "line 21, graph", "kind and edges"),
        ('[graph]\nkind = "cycle"', "", "graph", "Add [graph]"),
        (
            'kind = "cycle"',
            'edges = [["a", "b"], ["b", "pmp"]]',
            "edge 2, from 'b' to 'pmp'",
            "pump",
        ),
        ('kind = "cycle"', 'edges = [["a", "b"], ["b", "a"]]', "edge 2, from 'b' to 'a'", "twice"),
        (
            'kind = "cycle"',
            'edges = [["a", "b"], ["b", "pump"]]',
            "line 17, agent 'rig'",
            "no edge",
        ),
        ("[graph]", "[controller]\nlimit = 1\n[graph]", "line 22, controller.limit", "saturating"),
        ("[graph]", '[controller]\nkind = "lag"\n[graph]', "controller.kind", "time_constant"),
        ("[graph]", '[controller]\nkind = "integral"\n[graph]', "controller.kind", "fixed"),
        ('"certified"', '"ramp"', "line 26, synthesis.gains", "ramp does not take gains"),
        ('gains = "uniform"', "gain = -1", "line 26, synthesis.gain", "positive"),
        ("max_experiments = 9", "gains = 9", "line 27", "once"),
    ],
)
def test_each_mistake_has_its_place_and_a_remedy(load, tmp_path, old, new, place, words):
    with pytest.raises(InputError) as caught:
        load(old, new)
    assert caught.value.place.startswith(str(tmp_path / "plant.toml"))
    assert caught.value.place.endswith(place)
    assert words in f"{caught.value.cause} {caught.value.remedy}"


@pytest.mark.parametrize(
    ("name", "text", "place", "words"),
    [
        ("fleet.csv", "name,c\na,1\na,2\n", "line 3, agent 'a'", "twice"),
        ("fleet.csv", "name,c\na,1\nb,x\n", "line 3, column 'c'", "not a number"),
        ("fleet.csv", "name,stages\na,1.5\n", "line 2, column 'stages'", "whole number"),
        ("fleet.csv", "name,on\na,maybe\n", "line 2, column 'on'", "true or false"),
        ("fleet.csv", "name,stage\na,1\n", "line 1", "Did you mean 'stages'"),
        ("fleet.csv", "name,KP\na,1\n", "line 1", "'kp' or 'Kp'"),
        ("fleet.csv", "name,c,C\na,1,2\n", "line 1", "two columns set 'c'"),
        ("fleet.csv", "name,y\na,1\n", "line 1", "cannot be set"),
        ("bench.csv", "input,output,output_uncertanty\n0,0,1\n", "line 1", "'output_uncertainty'"),
        ("bench.csv", "input,output,input uncertainty\n0,0,-1\n", "uncertainty'", "negative"),
    ],
)
def test_mistakes_in_tables(load, tmp_path, name, text, place, words):
    with pytest.raises(InputError) as caught:
        load(files={name: text})
    assert caught.value.place.startswith(str(tmp_path / name))
    assert caught.value.place.endswith(place)
    assert words in f"{caught.value.cause} {caught.value.remedy}"


def test_parameters_that_differ_only_in_case(load):
    agent = load(files={"fleet.csv": "name,Kp,kp\na,1,2\n"}).network.agents[1]
    assert (agent.parameters["Kp"], agent.parameters["kp"]) == (1, 2)


def test_an_accent_may_be_saved_as_one_code_point_or_two(load):
    files = {"fleet.csv": "name\nZoe\u0308\n", "e.csv": "from,to\npump,Zo\xeb\nZo\xeb,rig\n"}
    network = load('kind = "cycle"', 'file = "e.csv"', files=files).network
    assert network.wiring.degrees.tolist() == [1, 2, 1]


def test_samples_with_notes_and_one_uncertainty(load):
    scenario = load(files={"bench.csv": "Input,Output,Output Uncertainty,Note\n1,2,0.1,warm\n"})
    assert scenario.network.agents[3].samples == [Sample(1, 2, 0, 0.1)]
    assert "ignored the columns 'Note'" in scenario.warnings[0]
    assert "inputs are taken as exact" in scenario.warnings[1]


def test_another_method_keeps_the_keys_that_it_shares(load):
    scenario = load(method="three-experiment")
    assert (scenario.method, scenario.options) == ("three-experiment", {"max_experiments": 9})
    assert "line 26: ignored gains" in scenario.warnings[0]
    with pytest.raises(InputError, match="Did you mean 'ramp'"):
        load(method="rmap")


def test_fixed_gains_come_in_the_order_of_the_edges(load):
    old, new = SCENARIO[SCENARIO.index("method") :], 'method = "fixed"\ngain = "gains.csv"'
    rows = "from,to,gain\npump,rig,4\nb,rig,3\npump,a,1\n"
    scenario = load(old, new, files={"gains.csv": rows + "b,a,2\n"})
    assert scenario.options["gain"].tolist() == [1, 2, 3, 4]
    for last, words in [
        ("", "no gain for the edge from 'a' to 'b'"),
        ("a,pump,2", "line 5: .* twice"),
        ("a,rig,2", "not in the graph"),
        ("a,bb,2", "Did you mean 'b'"),
        ("a,b,0", "positive"),
    ]:
        with pytest.raises(InputError, match=words):
            load(old, new, files={"gains.csv": rows + last})


def test_a_simulation_needs_no_goal(load, tmp_path):
    with pytest.raises(InputError):
        load("epsilon = 0.2", "")
    assert len(load_loop(tmp_path / "plant.toml", warnings=[])[0].agents) == 4


def test_a_scenario_in_python(load):
    network = load().network
    assert Scenario(network, epsilon=0.1).method == "certified"
    with pytest.raises(InputError, match="epsilon is 0"):
        Scenario(network, epsilon=0)


def fleet(count):
    return {"fleet.csv": "name\n" + "".join(f"{number}\n" for number in range(1, count - 1))}


@pytest.mark.parametrize(
    ("kind", "truth"),
    [
        ('"cycle"', nx.cycle_graph(7)),
        ('"path"', nx.path_graph(7)),
        ('"star"', nx.star_graph(6)),
        ('"complete"', nx.complete_graph(7)),
        ('"grid"\ncolumns = 1', nx.path_graph(7)),
        ('"grid"\ncolumns = 9', nx.path_graph(7)),
        (
            '"grid"\ncolumns = 3',
            nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)).subgraph(range(7)),
        ),
    ],
)
def test_shapes_are_those_of_networkx(load, kind, truth):
    wiring = load('"cycle"', kind, files=fleet(7)).network.wiring
    assert nx.utils.edges_equal(zip(wiring.tails, wiring.heads, strict=True), truth.edges)


def test_too_many_edges_are_refused_before_they_are_made(load):
    with pytest.raises(InputError, match=f"7,998,000 edges, and the limit is {limits.EDGES:,}"):
        load('"cycle"', '"complete"', files=fleet(4000))


def test_too_many_agents(load, monkeypatch):
    monkeypatch.setattr(limits, "AGENTS", 3)
    with pytest.raises(InputError, match="4 agents, and the limit is 3"):
        load()


def graphml(graph):
    return "\n".join(nx.generate_graphml(graph))


NAMES = ["pump", "a", "b", "rig"]
LABELLED = nx.path_graph(4)
nx.set_node_attributes(LABELLED, dict(enumerate(NAMES)), "label")
YED = (
    '<graphml xmlns:y="y"><graph>'
    + "".join(
        f'<node id="n{i}"><data key="d"><y:NodeLabel>{name}<y:Model/> </y:NodeLabel></data></node>'
        for i, name in enumerate(NAMES)
    )
    + "".join(f'<edge source="n{i}" target="n{i + 1}"/>' for i in range(3))
    + "</graph></graphml>"
)


@pytest.mark.parametrize(
    "text",
    ["To;From\na;pump\nb;a\nrig;b\n", graphml(nx.path_graph(NAMES)), graphml(LABELLED), YED],
    ids=["table", "GraphML", "labels", "yEd"],
)
def test_graph_files(load, text):
    network = load('kind = "cycle"', 'file = "graph"', files={"graph": text}).network
    assert network.edges == (("pump", "a"), ("a", "b"), ("b", "rig"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("from,to\npump,a\n\na,nobody\n", "line 4, from 'a' to 'nobody': there is no agent"),
        ('<graphml>\n<edge source="a" target="x"/></graphml>', "line 2, from 'a' to 'x'"),
        ("\n<graphml>\n<graph></graphml>", "line 3: this is not valid XML"),
        ('<!DOCTYPE g [<!ENTITY e "a">]><graphml/>', "XML entity"),
        ("<html/>", "no edges"),
    ],
)
def test_mistakes_in_graph_files(load, text, words):
    with pytest.raises(InputError, match=words):
        load('kind = "cycle"', 'file = "graph"', files={"graph": text})


def test_the_schema_knows_every_method_and_key():
    assert set(get_args(schema.Method)) == set(METHODS)
    keys = {key for method in METHODS for key in method_options(method)}
    assert set(schema.Synthesis.model_fields) == {"method", *keys}


def test_the_shipped_json_schema_is_current_and_fits_our_scenarios():
    shipped = json.loads(packaged("scenario.schema.json"))
    assert shipped == schema.json_schema(), "write schema.json_schema() to scenario.schema.json"
    examples = (Path(__file__).parents[2] / "scenarios").glob("*.toml")
    for text in [SCENARIO, *(path.read_text(encoding="utf-8") for path in examples)]:
        jsonschema.validate(tomllib.loads(text), shipped)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(SCENARIO.replace("sign", "sing")), shipped)
