"""What the report and the notebook views say. The browser's part is in tests/system."""

import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from passivenet_fmi.report import figures, wording
from passivenet_fmi.report.graph_figure import graph_views
from passivenet_fmi.report.layout import positions
from passivenet_fmi.report.page import agents_that_matter, run_page
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult
from tests.support.results import linear_run


@given(st.floats(min_value=0, max_value=1e300))
def test_a_bound_is_never_shown_below_its_value(bound):
    shown = float(wording.upper(bound).replace(",", ""))
    assert bound <= shown <= bound * 1.0011 + 1e-300


def test_a_near_miss_is_not_shown_as_the_tolerance():
    result, _ = linear_run(nx.path_graph(2), verdict="missed", epsilon=0.2, error=0.200001)
    assert wording.error_text(result) == "0.2001"


def test_nothing_is_claimed_that_was_not_proven_or_seen():
    graph = nx.path_graph(3)
    tuned, _ = linear_run(graph, method="ramp", bound=None)
    assert wording.proven(tuned)[0].startswith("Nothing")
    loose, _ = linear_run(graph, epsilon=0.1, bound=0.3)
    assert "not enough for" in wording.proven(loose)[0]
    bench, _ = linear_run(
        graph, verdict="steady-state-certified", convergence="assumed", error=None
    )
    assert wording.observed(bench) == ["Nothing was co-simulated."]
    assert "passive" in wording.assumed(bench)[0]


def test_of_many_agents_those_that_matter_are_shown():
    wanted = [{"agent": "agent77", "input": 0, "output": 0}]
    result, _ = linear_run(nx.cycle_graph(100), next_experiments=wanted)
    worst = max(result.edges, key=lambda edge: abs(edge.error))
    names = [agent.name for agent in agents_that_matter(result)]
    assert names[:3] == ["agent77", worst.tail, worst.head] and len(names) == 12


def test_the_plotted_error_is_the_norm_of_the_edge_errors():
    result, trajectory = linear_run(nx.path_graph(3))
    agents = [a.model_copy(update={"formation": i}) for i, a in enumerate(result.agents)]
    plotted = figures.error_figure(result.model_copy(update={"agents": agents}), trajectory)
    truth = np.linalg.norm(np.diff(trajectory.outputs - [0, 1, 2]), axis=1)
    assert plotted["data"][0]["y"] == pytest.approx(truth)


def test_the_first_view_of_a_long_run_is_of_its_motion():
    result, trajectory = linear_run(nx.path_graph(3))
    rested = replace(
        trajectory,
        time=np.append(trajectory.time, 1000),
        outputs=np.vstack([trajectory.outputs, trajectory.outputs[-1]]),
    )
    figure = figures.error_figure(result, rested)
    assert 5 < figure["layout"]["xaxis"]["range"][1] <= 15 and figure["data"][0]["x"][-1] == 1000
    rested.outputs[-1] += 0.1
    assert figures.error_figure(result, rested)["layout"]["xaxis"]["type"] == "log"


def test_boxes_span_neighbouring_samples_and_their_uncertainty():
    agent = AgentResult(name="a", samples=[(2, 5), (0, 1)], uncertainties=[(0.1, 0.2), (0, 0.5)])
    box = figures.agent_figure(agent, None)["data"][0]
    assert (box["x"][:3], box["y"][:3]) == ([0, 2.1, 2.1], [0.5, 0.5, 5.2])


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(2),
        nx.path_graph(50),
        nx.star_graph(500),
        nx.complete_graph(9),
        nx.petersen_graph(),
        nx.balanced_tree(20, 2),
        nx.grid_2d_graph(4, 7),
        nx.disjoint_union_all([nx.cycle_graph(5), nx.path_graph(2), nx.wheel_graph(6)]),
    ],
    ids=str,
)
def test_no_two_agents_are_drawn_on_one_spot(graph):
    tails, heads = np.array(nx.convert_node_labels_to_integers(graph).edges).T
    assert pdist(positions(len(graph), tails, heads)).min() > 1e-4


def test_a_dense_graph_is_drawn_by_its_worst_edges():
    result, _ = linear_run(nx.complete_graph(230))
    assert graph_views(result).edge_count == 2000


def test_plots_hold_strict_json_with_names_as_text():
    page = run_page(*linear_run(nx.path_graph(2), names=["</script><b>", "b"]))
    assert "</script><b>" not in page
    plots = re.findall('<script type="application/json">(.*?)</script>', page)
    decoded = [json.loads(plot, parse_constant=pytest.fail) for plot in plots]
    assert decoded[2]["data"][0]["name"] == "&lt;/script&gt;&lt;b&gt;"


def test_results_show_themselves_in_a_notebook():
    result, trajectory = linear_run(nx.path_graph(2), names=["<a>", "b"], warnings=["<b> & c"])
    probed = ProbeResult(agent=result.agents[0], monotone=True)
    for shown, words in [(result, "Warning: <b> & c"), (probed, "<a>: The"), (trajectory, "<a>")]:
        assert words in "".join(ElementTree.fromstring(shown._repr_html_()).itertext())
    assert len(repr(linear_run(nx.cycle_graph(100))[0])) < 1000
