"""What the report and the notebook views say. The browser's part is in tests/system."""

import json
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import html
from scipy import signal
from scipy.spatial.distance import pdist

from passivenet_fmi.report import figures, wording
from passivenet_fmi.report.graph_figure import graph_views
from passivenet_fmi.report.layout import positions
from passivenet_fmi.report.motion import motion_figures
from passivenet_fmi.report.page import agents_that_matter, run_page
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import read_result
from tests.support.exported import deployed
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


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("max", np.inf)])
def test_the_plotted_error_is_the_goals_norm_of_the_edge_errors(norm, order):
    result, trajectory = linear_run(nx.path_graph(3), norm=norm)
    agents = [a.model_copy(update={"formation": i}) for i, a in enumerate(result.agents)]
    plotted = motion_figures(result.model_copy(update={"agents": agents}), trajectory, [])["Error"]
    truth = np.linalg.norm(np.diff(trajectory.outputs - [0, 1, 2]), order, axis=1)
    assert plotted["data"][0]["y"] == pytest.approx(truth)


def test_the_first_view_of_a_long_run_is_of_its_motion():
    result, trajectory = linear_run(nx.path_graph(3))
    rested = replace(
        trajectory,
        time=np.append(trajectory.time, 1000),
        outputs=np.vstack([trajectory.outputs, trajectory.outputs[-1]]),
    )
    figure = motion_figures(result, rested, [])["Error"]
    assert 5 < figure["layout"]["xaxis"]["range"][1] <= 15 and figure["data"][0]["x"][-1] == 1000
    rested.outputs[-1] += 0.1
    figure = motion_figures(result, replace(rested, inputs=rested.outputs), [])["Inputs"]
    assert figure["layout"]["xaxis"]["type"] == "log"
    assert 0 < figure["data"][0]["x"][0] < rested.time[1]


def test_a_long_sampled_run_shows_each_tick_of_its_transient_and_its_peaks():
    result, short = linear_run(nx.path_graph(3), **deployed(0.1))
    time = np.arange(100_000) / 10
    # The differences settle within seconds, and the common drift takes an hour.
    outputs = np.outer(np.exp(-time), [1, 0, -1]) + 50 * np.exp(-time / 1000)[:, None]
    inputs = np.outer(np.cos(7 * time), [1, 2, 3])
    inputs[77_777, 2] = 9.0
    trajectory = replace(short, time=time, outputs=outputs, inputs=inputs)
    figure = motion_figures(result, trajectory, ["agent2"])["Inputs"]
    assert 5 < figure["layout"]["xaxis"]["range"][1] < 30
    highest, _, own = figure["data"]
    assert own["line"]["shape"] == "hv" and len(own["y"]) < 1000
    assert own["y"][:100] == pytest.approx(inputs[:100, 1])
    assert max(highest["y"]) == 9.0


def rows_of(page, table):
    rows = html.fromstring(page).xpath(f"//table[@class='{table}']/tr")
    return {row[0].text: [" ".join(cell.itertext()) for cell in row[1:]] for row in rows}


def test_the_transient_stands_beside_its_limits_and_the_filter_is_spelt_out():
    page = run_page(
        *linear_run(
            nx.path_graph(2),
            transient={"time_to_goal": 12.5, "peak_input": 4.00001},
            limits={"time_to_goal": 30, "peak_input": 4},
            **deployed(0.1, 0.15, lead=0.5, lag=7.0, gain_margin=1.99999, delay_margin=None),
        )
    )
    transient, facts = rows_of(page, "transient"), rows_of(page, "facts")
    assert transient["Time to goal"] == ["12.5 s", "30 s met"]
    assert transient["Peak error"] == ["not reached", "–"]
    assert transient["Peak input"] == ["4.001", "4 not met"]
    assert facts["Period"] == ["0.1 s"] and facts["Delay"][0].startswith("0.15 s")
    assert "1.99;" in facts["Gain margin"][0] and facts["Delay margin"] == ["none was seen"]
    follow, kick = map(float, re.findall(r"([\d.]+)·", facts["At each tick"][0]))
    top, bottom, _ = signal.cont2discrete(([0.5, 1], [7, 1]), 0.1, method="backward_diff")
    assert [follow + kick, -kick, 1, follow - 1] == pytest.approx([*top[0], *bottom], rel=1e-5)


def test_a_result_of_the_first_release_still_renders():
    page = run_page(read_result(Path(__file__).parents[1] / "system" / "format_1"), None)
    assert "Gain" in rows_of(page, "facts") and rows_of(page, "transient") == {}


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
