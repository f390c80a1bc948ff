"""What the report and the notebook views say. The browser's part is in tests/system."""

import json
import re
import shlex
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

from passivenet_fmi.model.samples import Sample
from passivenet_fmi.plots.curves import Curve, curve_traces
from passivenet_fmi.plots.traces import values
from passivenet_fmi.report import figures, tables, wording
from passivenet_fmi.report.fleet import sort_out
from passivenet_fmi.report.graph_figure import graph_views
from passivenet_fmi.report.invocation import describe
from passivenet_fmi.report.layout import positions
from passivenet_fmi.report.motion import Motion
from passivenet_fmi.report.page import run_page
from passivenet_fmi.report.plane import plane_figures, planes
from passivenet_fmi.report.record import AgentResult, PortResult
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.scene import Scene
from passivenet_fmi.report.write import read_result
from passivenet_fmi.synthesis.design import Design, SweepPoint
from tests.support.exported import deployed
from tests.support.results import PORTS, linear_run, ported_run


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


def motion(result, trajectory, *named):
    return Motion(Scene.of(result), trajectory, dict.fromkeys(named, "blue"))


def changed(result, changes):
    agents = [
        AgentResult(**agent.model_dump() | changes(number))
        for number, agent in enumerate(result.agents)
    ]
    return result.model_copy(update={"agents": agents})


def test_like_agents_share_a_plot_and_the_unusual_ones_are_named():
    wanted = [{"agent": "agent77", "input": 0, "output": 0}]
    result, _ = linear_run(nx.cycle_graph(100), next_experiments=wanted)
    scales = {4: 90.0, 9: 0.01}
    result = changed(result, lambda i: {"time_scale": scales.get(i, 1 + i / 1000), "input": 1.0})
    fleet, worst = sort_out(result), max(result.edges, key=lambda edge: abs(edge.error))
    names = [result.agents[agent].name for agent in fleet.colours]
    assert names == ["agent77", "agent10", "agent5", worst.tail, worst.head]
    assert fleet.remarks[4] == ["time scale: 90 s, where the median is 1.05 s"]
    (kind,) = fleet.kinds
    (steady,) = figures.kind_figures(result, fleet, kind).steady
    assert set(names) < {trace["name"] for trace in steady["data"]} and len(kind.drawn) < 50


def test_a_fleet_of_many_models_has_few_plots_and_leaves_nobody_out():
    result, _ = linear_run(nx.cycle_graph(30))
    origin = result.agents[0].origin.model_dump()
    result = changed(result, lambda i: {"origin": origin | {"fmu": f"m{max(i, 9)}.fmu"}})
    kinds = {kind.title: len(kind.members) for kind in sort_out(result).kinds}
    assert kinds == {"m9.fmu": 10, "Various models": 20}


@pytest.mark.parametrize(("norm", "order"), [("euclidean", 2), ("max", np.inf)])
def test_the_plotted_error_is_the_goals_norm_of_the_edge_errors(norm, order):
    result, trajectory = linear_run(nx.path_graph(3), norm=norm)
    agents = [a.model_copy(update={"formation": i}) for i, a in enumerate(result.agents)]
    plotted = motion(result.model_copy(update={"agents": agents}), trajectory).error()
    truth = np.linalg.norm(np.diff(trajectory.outputs - [0, 1, 2]), order, axis=1)
    assert plotted["data"][0]["y"] == pytest.approx(truth)


def test_the_first_view_of_a_long_run_is_of_its_motion():
    result, trajectory = linear_run(nx.path_graph(3))
    rested = replace(
        trajectory,
        time=np.append(trajectory.time, 1000),
        outputs=np.vstack([trajectory.outputs, trajectory.outputs[-1]]),
    )
    figure = motion(result, rested).error()
    assert 5 < figure["layout"]["xaxis"]["range"][1] <= 15 and figure["data"][0]["x"][-1] == 1000
    rested.outputs[-1] += 0.1
    figure = motion(result, replace(rested, inputs=rested.outputs)).inputs()[0]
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
    figure = motion(result, trajectory, 1).inputs()[0]
    assert 5 < figure["layout"]["xaxis"]["range"][1] < 30
    others, own = figure["data"]
    assert own["line"]["shape"] == "hv" and len(own["y"]) < 1000
    assert own["y"][:100] == pytest.approx(inputs[:100, 1])
    assert max(filter(None, others["y"])) == 9.0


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
    facts = rows_of(page, "facts")
    transient = {name: cells[:2] for name, cells in rows_of(page, "margins").items()}
    assert transient["Time to goal"] == ["12.5 s", "30 s"]
    assert transient["Peak error"] == ["not reached", "–"]
    assert transient["Peak input"] == ["4.001", "4 not met"]
    assert facts["Period"] == ["0.1 s"] and facts["Delay"][0].startswith("0.15 s")
    assert transient["Gain margin"] == ["1.99", "at least 2 not met"]
    assert transient["Delay margin"] == ["none was seen", "–"]
    follow, kick = map(float, re.findall(r"([\d.]+)·", facts["At each tick"][0]))
    top, bottom, _ = signal.cont2discrete(([0.5, 1], [7, 1]), 0.1, method="backward_diff")
    assert [follow + kick, -kick, 1, follow - 1] == pytest.approx([*top[0], *bottom], rel=1e-5)


@pytest.mark.parametrize("folder", ["format_1", "format_1/ring"])
def test_a_result_of_the_first_release_still_renders(folder):
    result = read_result(Path(__file__).parents[1] / "system" / folder)
    assert result.verdict in result._repr_html_()
    page = run_page(result, None)
    assert "Gain" in rows_of(page, "facts") and "Peak input" not in rows_of(page, "margins")


def test_boxes_span_neighbouring_samples_and_their_uncertainty():
    curve = Curve("a", "blue", np.array([(2, 5), (0, 1)]), np.array([(0.1, 0.2), (0, 0.5)]))
    box = curve_traces([curve], monotone=True)[0]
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
    assert decoded[1]["data"][0]["name"] == "&lt;/script&gt;&lt;b&gt;"


def test_results_show_themselves_in_a_notebook():
    result, trajectory = linear_run(nx.path_graph(2), names=["<a>", "b"], warnings=["<b> & c"])
    probed = ProbeResult(agent=result.agents[0], monotone=True)
    for shown, words in [(result, "Warning: <b> & c"), (probed, "<a>: The"), (trajectory, "<a>")]:
        assert words in "".join(ElementTree.fromstring(shown._repr_html_()).itertext())
    samples = ((Sample(0, 1), Sample(1, 2)),)
    sweep = SweepPoint(1, 0.2, None), SweepPoint(2, 0.1, 0.11)
    design = Design(method="<m>", epsilon=1, gains=np.ones(1), samples=samples, sweep=sweep)
    for shown, plots in [(result, 2), (probed, 1), (trajectory, 1), (design, 2)]:
        assert len(ElementTree.fromstring(shown._repr_html_()).findall("div/svg")) == plots
    assert len(repr(linear_run(nx.cycle_graph(100))[0])) < 1000


@given(st.floats(allow_subnormal=False))
def test_plotted_numbers_keep_their_digits(number):
    (shown,) = values([number])
    assert shown == (pytest.approx(number, rel=1e-7, abs=1e-299) if np.isfinite(number) else None)


def test_with_several_ports_the_error_is_weighted_and_each_port_has_its_unit():
    result, trajectory = ported_run(nx.path_graph(3), epsilon=0.4)
    drawn = motion(result, trajectory)
    levels = trajectory.outputs.reshape(-1, 3, 3) - [agent.formation for agent in result.agents]
    gaps = np.diff(levels, axis=1)
    truth = np.linalg.norm(gaps * [1, 1, 4], axis=(1, 2))
    assert drawn.error()["data"][0]["y"] == pytest.approx(truth)
    own, tolerance = drawn.port_errors()[2]["data"]
    assert own["y"] == pytest.approx(np.linalg.norm(gaps[..., 2], axis=1))
    assert set(tolerance["y"]) == {0.1}
    titles = [one["layout"]["yaxis"]["title"]["text"] for one in drawn.outputs() + drawn.inputs()]
    assert titles == ["x (m)", "y (m)", "psi (rad)", "Fx (N)", "Fy (N)", "M (N.m)"]
    facts = rows_of(run_page(result, trajectory), "facts")
    assert facts["Gain, psi to M"] == ["320 N.m per rad, on every edge"]


@pytest.mark.parametrize(
    ("units", "views"),
    [
        ("m", []),
        ("m K", [(0, 1)]),
        ("m m rad", [(0, 1)]),
        ("K m m", [(1, 2)]),
        ("m m m rad", [(0, 1), (0, 2)]),
        ("m m rad rad", [(0, 1)]),
    ],
)
def test_ports_of_one_unit_make_the_plane(units, views):
    assert (
        planes([PortResult(input="u", output="y", output_unit=u) for u in units.split()]) == views
    )


def test_the_plane_shows_the_start_the_end_and_the_wanted_formation():
    result, trajectory = ported_run(nx.cycle_graph(4))
    (figure,) = plane_figures(motion(result, trajectory)).values()
    points = {trace["name"]: np.array([trace["x"], trace["y"]]).T for trace in figure["data"]}
    first, last = trajectory.outputs[[0, -1]].reshape(2, 4, 3)[..., :2]
    assert points["start"] == pytest.approx(first) and points["at 10 s"] == pytest.approx(last)
    offsets = np.array([agent.formation[:2] for agent in result.agents])
    assert points["wanted place"] == pytest.approx(offsets + (last - offsets).mean(axis=0))
    assert figure["layout"]["yaxis"]["scaleanchor"] == "x"
    unlike = ported_run(nx.cycle_graph(4), PORTS[1:])
    assert "scaleanchor" not in plane_figures(motion(*unlike)).popitem()[1]["layout"]["yaxis"]


def test_a_diverging_loop_is_not_told_that_more_gain_helps():
    stable = {"band": (0.02, 200), "unstable": [(0.5, 200)]}
    failed = {"verdict": "not-settled", "convergence": None, "error": None}
    result, _ = linear_run(nx.path_graph(3), stable_gains=stable, **failed)
    figure = figures.sweep_figure(result)
    shaded, run = figure["layout"]["shapes"]
    assert (shaded["x0"], shaded["x1"], run["x0"]) == (0.5, 200, 20)
    assert min(figure["data"][2]["x"]) < 0.5
    page = run_page(result, None)
    assert rows_of(page, "margins")["Unstable gains"][:3] == ["0.5 and above", "–", "fitted models"]
    assert (
        "Do not raise the gain" in page
        and "export" not in html.fromstring(page).body[0].text_content()
    )


def test_only_those_with_a_bench_are_asked_to_measure():
    wanted = [{"agent": name, "input": 1, "output": 2} for name in ("agent1", "agent2")]
    result, _ = linear_run(nx.path_graph(2), verdict="uncertified", next_experiments=wanted)
    page = run_page(result, None)
    assert "table of samples" not in page and "max_experiments" in page
    page = run_page(changed(result, lambda i: {"origin": None} if i else {}), None)
    assert "table of samples" in page and list(rows_of(page, "experiments")) == ["Agent", "agent2"]


def test_the_command_means_to_a_shell_what_was_given(tmp_path):
    scenario = tmp_path / "a b; $(c) 'd'.toml"
    scenario.write_text("# <b>\nepsilon = 1\n")
    invocation = describe("run", scenario, out="-x", method=None).reading(scenario)
    page = html.fromstring(run_page(linear_run(nx.path_graph(2))[0], None, invocation))
    words = shlex.split(page.find_class("command")[0].text)
    assert words == ["passivenet", "run", str(scenario), "--out", "./-x"]
    assert page.find_class("scenario")[0].text == scenario.read_text()


def test_a_probes_table_shows_no_dust():
    samples, margins = [(0, -2.565648e-59), (1e-4, 2e-5), (1, 3)], [(0, 1e-60)] + [(0, 1e-9)] * 2
    agent = AgentResult(name="a", samples=samples, uncertainties=margins)
    probed = ProbeResult(agent=agent, monotone=True)
    outputs = [row[1] for row in tables.sample_rows(probed)[1:]]
    assert outputs == ["0 ± 3e-12", "2e-05 ± 1e-09", "3 ± 1e-09"]
    assert ("Outputs", "0 to 3") in wording.probe_facts(probed)
