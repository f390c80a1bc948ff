"""What a verdict leaves open is said beside it."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.report import wording
from passivenet_fmi.report.extremes import approaches, endings
from passivenet_fmi.report.page import run_page
from tests.report.test_page import changed, motion, rows_of
from tests.support.exported import deployed
from tests.support.results import linear_run, ported_run

FINDINGS = {"tests": 9, "violations": 0, "band": (0.1, 10), "summary": ""}
FINDINGS |= {"input_shortage": 0, "output_shortage": 0}
EVENT = {"events": [{"at": 20.0}], "script_end": 20.0}


def test_the_furthest_two_are_found_less_the_last_formation():
    events = [{"at": 20.0, "formation": {"agent2": 10.0}}]
    result, _ = linear_run(nx.path_graph(3), events=events, script_end=20.0, unit="m")
    assert endings(result) == []  # An older result has only the state before the event.
    result = changed(result, lambda i: {"final_output": [50.0, 60.5, 50.9][i]})
    text = " ".join(wording.ending_lines(result))
    assert "end at 50 to 60.5 m" in text and "nothing holds the common level" in text
    assert "agent3 and agent1, are 0.9 m apart, less the formation" in text
    led = changed(result, lambda i: {} if i else {"setpoint": 50.0})
    assert "nothing holds" not in run_page(led, None)


def test_agents_that_no_path_joins_are_not_compared():
    result, _ = linear_run(nx.path_graph(4), events=[{"at": 1.0, "cut": [1]}], script_end=1.0)
    (ending,) = endings(changed(result, lambda i: {"final_output": [0, 0.1, 7.3, 7][i]}))
    assert ending.gap == pytest.approx(0.3) and ending.between == ("agent3", "agent4")


def test_each_port_has_its_own_gap():
    result, _ = ported_run(nx.path_graph(3))
    gap = np.ptp([agent.output for agent in linear_run(nx.path_graph(3))[0].agents])
    assert [ending.gap for ending in endings(result)] == pytest.approx([gap, 2 * gap, 3 * gap])


def test_headroom_is_a_share_of_the_range_at_the_worst_moment():
    drives = [
        {"input_range": (-60, 60), "input": 31.2, "input_span": (30, 56.4)},
        {"input_range": (-100, 100), "input": 38.15, "input_span": (-70, 45)},
    ]
    result = changed(linear_run(nx.path_graph(2))[0], lambda i: drives[i] | {"input_offset": 34})
    rows = rows_of(run_page(result, None), "margins")
    assert rows["Input nearest its maximum"][:2] == ["56.4", "60"]
    assert rows["Input nearest its minimum"][:2] == ["-70", "-100"]
    assert dict(wording.run_facts(result))["Headroom"].startswith("agent1 reaches 56.4")
    older = changed(result, lambda i: {"input_span": None})
    row = rows_of(run_page(older, None), "margins")["Input nearest its maximum"]
    assert row[:2] == ["31.2", "60"] and "at rest" in row[-1]
    (near,) = approaches(changed(result, lambda i: {"input_range": (0, None)}))
    assert (near.agent, near.value, near.is_upper) == ("agent2", -70, False) and near.room < 0


def test_tables_of_the_plain_network_say_so():
    case = {"bound": 1.0, "verdict": "met"}
    cases = [
        case | {"name": "plain", "kind": "plain", "error": 0.46},
        case | {"name": "loaded", "kind": "event", "error": 0.99},
    ]
    page = run_page(linear_run(nx.path_graph(3), epsilon=1, cases=cases, **EVENT)[0], None)
    assert page.count("It is not where the plotted run ends") == 2
    assert "99 % of the tolerance" in page and "where the co-simulation ended" not in page


@pytest.mark.parametrize(("script", "start"), [(EVENT, 20.0), ({}, 0.0)])
def test_the_outputs_are_first_shown_until_they_settle(script, start):
    result, short = linear_run(nx.path_graph(3), **script, **deployed(0.02))
    time = np.arange(0, 200, 0.02)
    sag = 35 * np.exp(-np.maximum(time - start, 0) / 5)
    outputs = sag[:, None] + np.outer(np.exp(-10 * time), [1, 0, -1])
    (figure,) = motion(result, replace(short, time=time, outputs=outputs)).outputs()
    axis = figure["layout"]["xaxis"]
    end = 10 ** axis["range"][1] if axis.get("type") == "log" else axis["range"][1]
    assert start + 4 * 5 < end < start + 15 * 5


def test_a_peak_beyond_the_tolerance_and_untested_agents_are_mentioned():
    result, _ = linear_run(nx.path_graph(4), epsilon=0.5, transient={"peak_error": 2.5})
    result = changed(result, lambda i: {} if i else {"passivity": FINDINGS})
    text = " ".join(wording.observed(result))
    assert "2.5, 5 times the tolerance" in text and "tested for 1 of 4 agents" in text
    calm, _ = linear_run(nx.path_graph(2), epsilon=0.5, transient={"peak_error": 1.05 * 0.5})
    assert wording.peak_excess(calm) is None


def test_figures_for_a_bench_have_their_units():
    result, _ = linear_run(
        nx.path_graph(2),
        ports=[{"input": "cmd", "output": "q", "input_unit": "1", "output_unit": "m3/s"}],
        next_experiments=[{"agent": "agent1", "input": 0.5, "output": 0.007}],
    )
    result = changed(result, lambda i: {"origin": None})
    assert wording.next_experiment_lines(result) == ["agent1: input 0.5, output 0.007 m3/s"]
    assert wording.gain_line(result) == "20 on every edge, per m3/s"
    assert rows_of(run_page(result, None), "facts")["Gain"] == ["20 per m3/s, on every edge"]
