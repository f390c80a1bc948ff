import math

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn


def agents(*names):
    return [pn.FmuAgent("unopened.fmu", name=name) for name in names]


def test_nodes_may_be_names_or_positions():
    by_name = pn.Network(agents("a", "b", "c"), [("b", "a"), ("b", "c")])
    by_position = pn.Network(agents("a", "b", "c"), nx.DiGraph([(1, 0), (1, 2)]))
    assert by_name.edges == by_position.edges == (("b", "a"), ("b", "c"))


def test_the_formation_shifts_the_edge_errors():
    network = pn.Network(agents("a", "b"), [("a", "b")], formation={"b": 5.0})
    assert network.wiring.edge_errors(np.array([1.0, 6.5])) == [-0.5]


@pytest.mark.parametrize(
    ("names", "graph", "formation", "message"),
    [
        ("abc", [("a", "b")], None, "agent 'c': the agent has no edge"),
        ("aba", [(0, 1), (1, 2)], None, "agent 'a': the name is used twice"),
        (["pump", "rig"], [("pump", "rigg")], None, "Did you mean 'rig'"),
        ("ab", [(0, 2)], None, "there is no agent 2"),
        ("ab", [("a", "b"), ("b", "a")], None, "joined twice"),
        ("ab", [("a", "b"), ("a", "a")], None, "to itself"),
        ("ab", ["ab"], None, "two ends"),
        ("ab", [(0, 1)], {"z": 1.0}, "formation: there is no agent 'z'"),
        ("ab", [(0, 1)], [0.0], "1 offsets for 2 agents"),
        ("ab", [(0, 1)], {"a": math.nan}, "the offset of 'a' is nan"),
        ("", [], None, "there are no agents"),
    ],
)
def test_a_bad_network_is_named(names, graph, formation, message):
    with pytest.raises(pn.InputError, match=message):
        pn.Network(agents(*names), graph, formation=formation)


@pytest.mark.parametrize(
    "setting",
    [{"sign": 2}, {"step": 0}, {"input_range": (1, 1)}, {"input_offset": math.inf}],
    ids=lambda setting: next(iter(setting)),
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(pn.InputError, match=f"agent 'a': {next(iter(setting))}"):
        pn.FmuAgent("unopened.fmu", name="a", **setting)
