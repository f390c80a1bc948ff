"""Formations that travel, judged by the true equations."""

from dataclasses import replace

import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support.compiled import Compiled
from tests.support.libcosim import run_ssp
from tests.support.scripted import deployed, incidence, travelling_errors

CELL = """
model Cell
  input Real u(unit = "A");
  output Real y(unit = "V");
  parameter Real Q = 2.5, R0 = 0.03, soc0 = 0.5, leak = 1e-4;
  Real soc(start = soc0, fixed = true);
equation
  assert(soc > 0 and soc < 1, "state of charge out of range");
  3600*Q*der(soc) = u - leak;
  y = 3.2 + 0.9*soc - 0.2*exp(-20*soc) + R0*u;
end Cell;
"""
CELLS = {
    "Q": np.array([2.5, 2.4, 2.6, 2.5]),
    "soc0": [0.45, 0.55, 0.5, 0.62],
    "R0": [0.03, 0.035, 0.028, 0.03],
    "leak": np.array([1e-4, 2e-4, 1.5e-4, 0.5e-4]),
}
DRAG, LAG = np.array([3e-4, 4e-4, 2.5e-4]), np.array([0.4, 0.5, 0.6])
GAPS = np.array([0.0, -25.0, -50.0, -75.0])
PATH = [(0, 1), (1, 2), (2, 3)]


def cells(folder):
    (folder / "Cell.mo").write_text(CELL)
    common = {"source": folder / "Cell.mo", "input_range": (-0.2, 0.2)}
    rows = [{key: column[i] for key, column in CELLS.items()} for i in range(4)]
    agents = [
        pn.ModelicaAgent("Cell", name=f"c{i}", parameters=row, **common)
        for i, row in enumerate(rows)
    ]
    return pn.Network(agents, PATH)


def trucks(drag=DRAG):
    followers = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.Truck",
            name=f"t{i + 1}",
            parameters={"c": drag[i], "T": LAG[i], "x0": GAPS[i + 1]},
            input_range=(-3.0, 1.0),
        )
        for i in range(3)
    ]
    leader = pn.SetpointAgent(0.0, name="leader", rate=20.0)
    return pn.Network([leader, *followers], PATH, formation=GAPS)


def test_cells_that_leak_sink_together(tmp_path):
    result = pn.run(pn.Scenario(cells(tmp_path), epsilon=0.005, moving=True))
    share = CELLS["leak"].sum() / CELLS["Q"].sum()
    errors = travelling_errors(
        CELLS["leak"] - share * CELLS["Q"], incidence(result), result.edges[0].gain
    )
    assert result.verdict == "met"
    assert 0.005 / 1.1 <= np.linalg.norm(errors) <= result.bound <= 0.005
    assert result.error == pytest.approx(np.linalg.norm(errors), abs=5e-5)
    assert result.rate == pytest.approx(-0.9 * share / 3600, rel=0.02)


def test_a_forgotten_moving_is_suggested(tmp_path):
    result = pn.run(pn.Scenario(cells(tmp_path), epsilon=0.005))
    assert result.verdict == "uncertified" and "set moving = true" in result.reason
    assert "not monotone" not in result.reason


def test_trucks_keep_their_gaps_and_so_does_their_exported_controller(tmp_path):
    scenario = pn.Scenario(
        trucks(),
        epsilon=2.0,
        deployment=pn.Deployment(0.1, delay=0.1),
        events=[pn.Event(200.0, parameters={"leader": {"rate": 25.0}})],
    )
    result = pn.run(scenario, out=tmp_path)
    edges, gain = incidence(result), result.edges[0].gain
    assert (result.verdict, result.deciding_case) == ("met", "after the event at 200 s")
    assert result.rate == pytest.approx(25.0) and result.deployment.gain_margin >= 2
    for case, speed in zip(result.cases, (20, 25, 25), strict=True):
        error = np.linalg.norm(travelling_errors(np.append(0, DRAG * speed**2 - 0.12), edges, gain))
        assert error <= case.bound and case.error == pytest.approx(error, abs=0.01)
    assert error >= 2.0 / 1.1

    def rates(t, x, u):
        _, v, a = x.reshape(3, 3)
        return np.concatenate([v, a + 0.12 - DRAG * np.abs(v) * v, (u[1:] - a) / LAG])

    def outputs(t, x):
        return np.append(20 * t + 5 * max(t - 200, 0), x[:3])

    pn.export_design(tmp_path, tmp_path / "controller.c")
    start = np.concatenate([GAPS[1:], np.full(3, 20.0), np.zeros(3)])
    times, rows = deployed(Compiled(tmp_path / "controller.c"), rates, outputs, start, 500.0)
    errors = np.linalg.norm((rows - GAPS) @ edges, axis=1)
    assert errors[-1] == pytest.approx(result.error, abs=0.01)
    assert errors.max() == pytest.approx(result.transient.peak_error, rel=0.01)
    assert times[errors > 2.1][-1] - 200 == pytest.approx(result.transient.time_to_goal, rel=0.03)

    controller = Compiled(tmp_path / "controller.c")
    assert (controller.set_cut(3, True), controller.set_formation(4, 0.0)) == (1, 1)
    assert controller.set_cut(2, True) == controller.set_formation(1, -24.0) == 0
    assert not controller.step(GAPS + np.array([0.0, 1.0, 0.0, 7.0])).any()
    assert controller.set_cut(2, False) == 0
    assert controller.step(GAPS + np.array([0.0, 1.0, 0.0, 7.0]))[3] < 0

    (warning,) = [w for w in pn.export_ssp(tmp_path, tmp_path / "all.ssp") if "events" in w]
    ends = run_ssp(tmp_path / "all.ssp", 150.0, [["leader", "y"], ["t3", "y"]])
    assert ends == pytest.approx(rows[1500, [0, 3]], abs=2.1) and "starts" in warning


def test_masses_with_no_drag_follow_a_leader():
    scenario = pn.Scenario(trucks(np.zeros(3)), epsilon=2.0, deployment=pn.Deployment(0.05))
    result = pn.run(scenario)
    error = np.linalg.norm(
        travelling_errors(np.full(4, -0.12), incidence(result), result.edges[0].gain)
    )
    assert result.verdict == "met" and 2.0 / 1.1 <= error <= result.bound <= 2.0


def integrators(folder, *drifts):
    source = folder / "Drifter.mo"
    source.write_text(
        "model Drifter input Real u; output Real y(start = 0, fixed = true); parameter Real w = 0;"
        " equation der(y) = u + w; end Drifter;"
    )
    return [
        pn.ModelicaAgent("Drifter", source=source, name=f"a{i}", parameters={"w": w})
        for i, w in enumerate(drifts)
    ]


def test_a_controller_that_saturates_gets_the_gain_that_the_motion_takes(tmp_path):
    """Each needs an input of 0.75, and gain·0.05·tanh(error/0.05) supplies it."""
    network = pn.Network(integrators(tmp_path, 1.0, -0.5), [(0, 1)], controller=pn.Saturating(0.05))
    scenario = pn.Scenario(network, epsilon=0.1, moving=True)
    result = pn.run(scenario)
    assert result.verdict == "met"
    assert result.edges[0].gain == pytest.approx(1.01 * 15 / np.tanh(2), rel=0.005)
    result = pn.run(replace(scenario, method="fixed", options={"gain": 14.0}))
    assert (result.verdict, result.bound) == ("not-settled", None)


def test_a_loop_with_no_loss_does_not_settle(tmp_path):
    """An integrator under an integral controller swings for ever."""
    agents = [pn.SetpointAgent(30.0, name="leader"), *integrators(tmp_path, 0.0)]
    network = pn.Network(agents, [(0, 1)], controller=pn.Integral())
    result = pn.run(pn.Scenario(network, epsilon=0.1, method="fixed", options={"gain": 1e-3}))
    assert result.verdict == "not-settled"


def test_agents_that_come_to_rest_follow_a_ramp_only_if_it_ends():
    car = pn.ModelicaAgent("PassiveNet.Agents.Vehicle", name="car")
    network = pn.Network([pn.SetpointAgent(0.0, name="leader", rate=0.1), car], [(0, 1)])
    result = pn.run(pn.Scenario(network, epsilon=0.1))
    assert result.verdict == "uncertified" and "End the ramp with an event" in result.reason

    end = pn.Event(20.0, parameters={"leader": {"rate": 0.0}})
    result = pn.run(pn.Scenario(network, epsilon=0.1, events=[end]))
    assert result.verdict == "met"
    assert result.edges[0].gain == pytest.approx(1.01 * 1.9**2 / 0.1, rel=0.01)
