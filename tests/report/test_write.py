import csv
import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fmu_tools.errors import InputError
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report import write
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.scenario.tables import read_gains, read_samples
from passivenet_fmi.spreadsheet import guard, unguard
from tests.support.results import PORTS, linear_run, ported_run

NAMES = [
    "=1+1",
    "'=1+1",
    "@SUM(A1)",
    "-2",
    "+a",
    "a;=b",
    '"q",',
    " a",
    "a",
    "1,5",
    "two\nlines",
    "ü",
]


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_a_run_reads_back_exactly_and_holds_no_formula(tmp_path):
    result, trajectory = linear_run(nx.path_graph(len(NAMES)), names=NAMES, gain=1.234)
    gains = [1.234, *np.geomspace(1e-9, 1e17, len(NAMES) - 2)]
    edges = [e.model_copy(update={"gain": a}) for e, a in zip(result.edges, gains, strict=True)]
    result = result.model_copy(update={"edges": edges})
    write.write_run(tmp_path, result, trajectory)

    files = ["gains.csv", "report.html", "result.json", "trajectory.csv"]
    assert sorted(path.name for path in tmp_path.iterdir()) == files
    assert write.read_result(tmp_path) == result
    ends = np.arange(len(NAMES))
    wiring = Wiring(tuple(NAMES), ends[:-1], ends[1:], np.zeros(len(NAMES)))
    assert read_gains(tmp_path / "gains.csv", wiring).tolist() == gains

    header, *numbers = rows(tmp_path / "trajectory.csv")
    assert list(map(unguard, header)) == ["time", *NAMES]
    assert np.array_equal(np.array(numbers, dtype=float)[:, 1:], trajectory.outputs)
    for cell in header + [cell for row in rows(tmp_path / "gains.csv") for cell in row]:
        assert not any(part.lstrip().startswith(tuple("=+-@")) for part in cell.split(";"))


@given(st.text(alphabet="='; \t\r\n-a"))
@example("\t\t=")
def test_the_guard_is_undone_exactly(text):
    assert unguard(guard(text)) == text
    assert not guard(text).startswith(tuple("=-\t\r"))


def test_samples_read_back_exactly(tmp_path):
    samples, margins = [(-1 / 3, 2e5 + 0.1), (1.234, 1e22)], [(0.0, 1e-9), (5e-324, 0.1)]
    agent = AgentResult(name="rig", samples=samples, uncertainties=margins)
    write.write_probe(tmp_path, ProbeResult(agent=agent, monotone=True))
    assert read_samples(tmp_path / "samples.csv") == [
        a + b for a, b in zip(samples, margins, strict=True)
    ]


def test_an_earlier_verdict_is_set_aside_and_then_replaced(tmp_path):
    result, trajectory = linear_run(nx.path_graph(3))
    write.write_run(tmp_path, result, trajectory)
    write.clear_results(tmp_path)
    assert not (tmp_path / "result.json").exists() and (tmp_path / "gains.csv").exists()
    assert write.read_result(tmp_path / "result.previous.json") == result

    edges = [edge.model_copy(update={"gain": None, "error": None}) for edge in result.edges]
    changes = {"verdict": "uncertified", "edges": edges, "error": None, "bound": None}
    write.write_run(tmp_path, result.model_copy(update=changes), None)
    assert {path.name for path in tmp_path.iterdir()} == {"gains.csv", "report.html", "result.json"}
    assert rows(tmp_path / "gains.csv") == [["from", "to", "gain"]]


def test_a_trajectory_streams_and_appears_only_when_whole(tmp_path):
    path = tmp_path / "new" / "trajectory.csv"
    with write.trajectory_writer(path, ["a"]) as writer:
        writer.write(np.array([0.0, 3 * 0.1]), np.array([[1.0], [2.0]]))
        writer.write(np.empty(0), np.empty((0, 1)))
        writer.write(np.array([1.0]), np.array([[3.0]]))
        assert not path.exists()
    with pytest.raises(KeyboardInterrupt), write.trajectory_writer(path, ["b"]):
        raise KeyboardInterrupt
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == "time,a\n0.0,1.0\n0.3,2.0\n1.0,3.0\n"


def test_a_diverging_run_still_gets_its_report(tmp_path):
    result, trajectory = linear_run(nx.path_graph(3), verdict="not-settled", convergence=None)
    outputs = trajectory.outputs.copy()
    outputs[-2:] = [[1e300, -1e300, 0], [np.inf, np.nan, 0]]
    write.write_run(tmp_path, result, replace(trajectory, outputs=outputs))
    assert "The network was not seen to settle." in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


def test_a_file_in_place_of_the_folder_is_refused_at_once(tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(InputError, match="a file, not a folder"):
        write.clear_results(tmp_path / "taken" / "results")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda data: json.dumps(data | {"format": 2}), "format 2.*\nUpgrade"),
        (lambda data: json.dumps(data | {"epsilon": "small"}), "epsilon: the result is damaged"),
        (lambda data: json.dumps(data)[:-9], "not JSON"),
        (lambda data: "[]", "not a run's result"),
    ],
)
def test_results_that_cannot_be_read(tmp_path, change, words):
    with pytest.raises(InputError, match="there is no result"):
        write.read_result(tmp_path)
    (tmp_path / "result.json").write_text(change(linear_run(nx.path_graph(2))[0].model_dump()))
    with pytest.raises(InputError, match=words):
        write.read_result(tmp_path)


def test_the_first_format_reads_with_only_its_required_keys(tmp_path):
    (tmp_path / "result.json").write_text(
        '{"format": 1, "verdict": "met", "method": "certified", "epsilon": 0.2, "bound": 0.1996,'
        '"convergence": "observed", "error": 0.1982, "a_later_key": 1,'
        '"edges": [{"from": "a", "to": "b", "gain": 29.07}], "agents": [{"name": "a"}]}'
    )
    result = write.read_result(tmp_path)
    assert result.holds and (result.edges[0].head, result.edges[0].gain) == ("b", 29.07)


def test_the_tables_of_several_ports_name_each_port(tmp_path):
    result, trajectory = ported_run(nx.path_graph(2), PORTS[:2])
    write.write_run(tmp_path, result, trajectory)
    assert write.read_result(tmp_path) == result
    assert rows(tmp_path / "trajectory.csv")[0][:4] == ["time", "agent1.x", "agent1.y", "agent2.x"]
    assert rows(tmp_path / "inputs.csv")[0][:4] == ["time", "agent1.Fx", "agent1.Fy", "agent2.Fx"]

    agent = AgentResult(name="rig", samples=[([1, 2], [3, 4])], uncertainties=[(0.5, [6, 7])])
    write.write_probe(tmp_path, ProbeResult(agent=agent, monotone=True, ports=PORTS[:2]))
    assert (tmp_path / "samples.csv").read_text().splitlines() == [
        "input1,input2,output1 [m],output2 [m],"
        "input_uncertainty1,input_uncertainty2,output_uncertainty1 [m],output_uncertainty2 [m]",
        "1.0,2.0,3.0,4.0,0.5,0.5,6.0,7.0",
    ]
