"""Events and signals in `simulate`, and what is refused. The test FMU checks FMI's rules."""

import csv
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support.command import passivenet
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report  # noqa: F401
from tests.support.scripted import through

C, W = np.array([0.5, 2.0, 8.0, 1.0, 0.2, 3.0]), np.array([1.0, -1.5, 0.3, 2.0, -0.4, 0.0])
V0 = np.array([0.0, 2.0, -1.0, 3.0, 1.0, -2.0])
GUSTS = [0.0, 2.0, 3.0, 6.0, 8.0, 8.0, 11.0, 12.5], [0.5, 0.5, 3.0, -1.0, -1.0, 2.0, 2.0, -3.0]
EVENTS = [
    pn.Event(4.0, parameters={"car2": {"w": -2.0}}),
    pn.Event(7.0, cut=[("car1", "car0")]),
    pn.Event(10.0, formation={"car3": 0.5}),
    pn.Event(13.0, join=[("car0", "car1")]),
]


def ring_truth(times):
    edges = nx.incidence_matrix(nx.cycle_graph(6), oriented=True).toarray()

    def rates(t, v, since):
        live = edges[:, 1:] if 7 <= since < 13 else edges
        w = W + np.eye(6)[2] * (-2.0 - W[2]) * (since >= 4)
        load = np.full(6, 0.5)
        load[4] = np.interp(
            t, *(np.array(row)[slice(5, None) if since >= 8 else slice(5)] for row in GUSTS)
        )
        offsets = 0.5 * np.eye(6)[3] * (since >= 10)
        return w + load - C * np.abs(v) * v - 60 * live @ live.T @ (v - offsets)

    return through(rates, V0, times, [*GUSTS[0], *(event.at for event in EVENTS)])


@pytest.mark.parametrize(
    ("kind", "version", "tolerance", "workers"),
    [("chatty", 2, 1e-3, 1), ("exchange", 3, 1e-3, 1), ("once", 3, 3e-4, 2)],
)
def test_a_ring_follows_scipy_through_events_and_a_signal(kind, version, tolerance, workers):
    fmu = faulty_fmu("tunable", "second-input", kind, fmi_version=version)
    cars = [
        pn.FmuAgent(
            fmu,
            name=f"car{i}",
            input="u",
            parameters={"c": C[i], "w": W[i], "v0": V0[i]},
            signals={"load": pn.Signal(*GUSTS)} if i == 4 else {},
            record=["v", "w"] if i == 2 else (),
        )
        for i in range(6)
    ]
    options = {"stop": 15.0, "interval": 0.05, "tolerance": tolerance, "workers": workers}
    found = pn.simulate(pn.Network(cars, nx.cycle_graph(6)), 60.0, events=EVENTS, **options)
    error = np.abs(found.outputs - ring_truth(found.time)).max()
    print(f"error {error:.3g} in {found.steps} steps")
    assert error <= 2 * tolerance and found.steps <= 2000
    assert found.warnings == ()
    assert found["car2.v"] == pytest.approx(found["car2"], abs=1e-12)
    assert found["car2.w"] == pytest.approx(np.where(found.time <= 4, 0.3, -2.0))


@pytest.mark.parametrize("lag", [1e-3, 1.0])
@pytest.mark.parametrize("deployment", [None, pn.Deployment(0.25, lag=0)])
def test_a_set_point_from_a_table_and_a_load_on_a_ramp(lag, deployment):
    """The follower is y' = (u + w − y)/lag, so a stretch with a held input has a closed form."""
    path, load = pn.Signal([1, 3, 3, 5], [0, 2, -1, 0]), pn.Signal([0, 6, 9], [0, 3, 0])
    follower = pn.ModelicaAgent(
        "PassiveNet.Agents.FirstOrder", name="y", parameters={"T": lag}, signals={"w": load}
    )
    network = pn.Network(
        [pn.SetpointAgent(name="r", signals={"setpoint": path}), follower], [(0, 1)]
    )
    options = {"stop": 10.0, "interval": 0.25, "tolerance": 1e-3, "deployment": deployment}
    found = pn.simulate(network, 0.8, **options)
    assert found["r"] == pytest.approx([path.at(t, before=True) for t in found.time], abs=1e-3)

    def rates(t, y, since):
        return (0.8 * (path.at(t, before=t > since) - y) + load.at(t) - y) / lag

    truth = [0.0]
    for start, end in pairwise(found.time):
        u, slope = 0.8 * (path.at(start) - truth[-1]), (load.at(end) - load.at(start)) / 0.25
        rest = u + load.at(start) - slope * lag
        truth.append(rest + slope * 0.25 + (truth[-1] - rest) * np.exp(-0.25 / lag))
    truth = truth if deployment else through(rates, [0.0], found.time, [1, 3, 5, 6, 9])[:, 0]
    assert np.abs(found["y"] - truth).max() <= 2e-3
    assert not found.inputs[:, 0].any()


SCENARIO = """\
[goal]
epsilon = 0.1

[[agents]]
name = "leader"
setpoint = 1.0

[[agents]]
name = "a"
fmu = "{fmu}"
input = "u"
parameters = {{ fail_after = -1.0, failure = "crash" }}
{more}

[graph]
kind = "path"

"""
REFUSALS = {
    "agent": ("[[events]]\nat = 1\nparameters = { b = { w = 1 } }", 18, "no agent 'b'"),
    "parameter": ("[[events]]\nat = 1\nparameters = { a = { ww = 1 } }", 18, "Did you mean 'w'"),
    "fixed": ("[[events]]\nat = 1\nparameters = { a.c = 1 }", 18, "under [[cases]]"),
    "port": ('[[cases]]\nname = "x"\nparameters = { a.u = 1 }', 18, "the network drives"),
    "set point": ("[[events]]\nat = 1\nparameters = { leader.w = 1 }", 18, "setpoint or rate"),
    "backwards": ("[[events]]\nat = 2\n[[events]]\nat = 1", 20, "time goes backwards"),
    "no time": ('[[events]]\ncut = [["a", "leader"]]', 18, "the event has no at"),
    "twice": (
        '[[events]]\nat = 1\ncut = [["a", "leader"]]\n[[events]]\nat = 2\ncut = [["leader", "a"]]',
        21,
        "cut twice",
    ),
    "join": ('[[events]]\nat = 1\njoin = [["a", "leader"]]', 18, "was not cut before"),
    "same name": ('[[cases]]\nname = "x"\n[[cases]]\nname = "x"', 20, "name of its own"),
    "two edges": ("[robustness]\nlost_edges = 2", 19, "Give 0 or 1"),
    "spread": ('[robustness]\nspread = { drag = "5 %" }', 19, "no agent has a real parameter"),
    "share": ('[robustness]\nspread = { c = "ten" }', 19, 'such as "10 %"'),
    "of zero": ('[robustness]\nspread = { w = "5 %" }', 19, "zero for every agent"),
    "coverage": ("[robustness]\ncoverage = 95", 19, "such as 0.95"),
    "record": ('record = ["speed"]', 8, "no variable 'speed'"),
    "signal": ('signals = "drag.csv"', 8, "cannot change while the FMU runs"),
    "column": ('signals = "wind.csv"', 13, "choose from: w, load"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_bad_input_is_refused_before_any_fmu_runs(tmp_path, fault):
    """This FMU would crash as soon as it is started."""
    text, line, words = REFUSALS[fault]
    fmu, is_section = faulty_fmu("tunable", "second-input"), text.startswith("[")
    scenario = SCENARIO.format(fmu=fmu, more="" if is_section else text) + text * is_section
    (tmp_path / "s.toml").write_text(scenario)
    (tmp_path / "drag.csv").write_text("time,c\n0,1\n1,2\n")
    (tmp_path / "wind.csv").write_text("time,wind\n0,1\n")
    with pytest.raises(pn.InputError) as refusal:
        pn.run(tmp_path / "s.toml")
    assert f"s.toml, line {line}" in refusal.value.place and words in str(refusal.value)


def test_a_state_between_the_extremes_of_two_signals_decides_the_gain():
    """The loads differ only from 20 s on, and then the pair rests 1/(1 + 2·gain) apart."""
    agents = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.FirstOrder",
            name=name,
            signals={"w": pn.Signal([10, 10, end, end], [0, 1, 1, 0])},
        )
        for name, end in (("a", 60), ("b", 20))
    ]
    result = pn.run(pn.Scenario(pn.Network(agents, [(0, 1)]), epsilon=0.1))
    assert (result.verdict, result.deciding_case) == ("met", "with the signals held, from 20 s")
    assert result.edges[0].gain == pytest.approx(1.01 * 4.5, rel=0.005)


def test_a_lag_behind_a_signal_is_told_and_a_limit_on_it_fails_the_script_alone():
    leader = pn.SetpointAgent(name="r", signals={"setpoint": pn.Signal([5, 5], [0, 1])})
    network = pn.Network(
        [leader, pn.ModelicaAgent("PassiveNet.Agents.FirstOrder", name="y")], [(0, 1)]
    )
    result = pn.run(pn.Scenario(network, epsilon=0.1))
    assert result.holds and any("The error rises to 1 on the way" in w for w in result.warnings)
    result = pn.run(pn.Scenario(network, epsilon=0.1, peak_error=0.5))
    assert [case.name for case in result.cases if not case.holds] == ["the whole script"]


def test_the_command_writes_the_records_and_the_row_before_an_event(tmp_path):
    scenario = SCENARIO.format(fmu=faulty_fmu("tunable"), more='record = ["w"]')
    scenario = scenario.replace('fail_after = -1.0, failure = "crash"', "c = 0.0, d = 1.0")
    scenario += "[[events]]\nat = 5.0\nparameters = { leader.setpoint = 3.0, a.w = 1.0 }\n"
    (tmp_path / "s.toml").write_text(scenario)
    assert passivenet("run", "s.toml", "--out", "out", cwd=tmp_path).returncode == 0
    result = pn.read_result(tmp_path / "out")
    gain = result.edges[0].gain
    assert [case.error for case in result.cases] == pytest.approx(
        np.array([1, 2, 2]) / (1 + gain), 1e-3
    )
    assert gain == pytest.approx(1.01 * 19, rel=0.005)
    # The error falls from 2 + 1/(1 + gain) to 2/(1 + gain), and counts as reached at 0.105.
    took = np.log((2 - 1 / (1 + gain)) / (0.105 - 2 / (1 + gain))) / (1 + gain)
    assert result.transient.time_to_goal == pytest.approx(took, rel=0.03)
    assert result.transient.peak_error == pytest.approx(2 + 1 / (1 + gain), rel=1e-3)
    for name, column, before, after in (("trajectory", "leader", 1, 3), ("recorded", "a.w", 0, 1)):
        with (tmp_path / "out" / f"{name}.csv").open() as file:
            rows = [(float(row["time"]), float(row[column])) for row in csv.DictReader(file)]
        assert (5.0, before) in rows and {v for t, v in rows if t > 5} == {after}
