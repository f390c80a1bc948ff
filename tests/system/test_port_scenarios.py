"""The shipped formations in the plane and in space, judged by their true equations."""

import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support.compiled import Compiled
from tests.support.scripted import deployed
from tests.system.test_scripted_scenarios import hold, run


def steady_errors(result, edges, gain, needs):
    """The weighted edge errors at which the edges deliver these inputs, behind agent 0."""
    grounded = edges[1:]
    levels = np.linalg.solve(gain * grounded @ grounded.T, -needs)
    return (grounded.T @ levels / np.sqrt(result.port_weights)).ravel()


def hull_forces(fleet, speeds, currents):
    """What it takes to keep these speeds: damping, drag and Coriolis terms."""
    u, v, r = speeds[:, 0], speeds[:, 1] - currents, speeds[:, 2]
    bow, stern = (100 * np.abs(flow) * flow for flow in (v + 0.8 * r, v - 1.2 * r))
    return np.column_stack(
        [
            fleet["d_u"] * u + fleet["c_u"] * np.abs(u) * u - fleet["m_v"] * v * r,
            250 * v + bow + stern + fleet["m_u"] * u * r,
            400 * r + 0.8 * bow - 1.2 * stern + (fleet["m_v"] - fleet["m_u"]) * u * v,
        ]
    )


def test_vessels_keep_their_wedge_through_a_current_and_so_does_the_exported_c(tmp_path):
    result, fleet, edges, gain = run("vessels", tmp_path)
    currents, cruise = np.tile([0.2, 0.25], 3), np.tile([1.0, 0.0, 0.0], (6, 1))
    before, after = (
        steady_errors(result, edges, gain, hull_forces(fleet, cruise, share * currents))
        for share in (0, 1)
    )
    hold(result, [before, after, after], 1.1)
    assert result.port_weights == [1, 1, 16] and result.deployment.gain_margin >= 2
    assert result.rate == pytest.approx([1, 0, 0], abs=1e-3)
    for name, column in ("trajectory", "port1.psi"), ("inputs", "port1.N"):
        assert (tmp_path / f"{name}.csv").read_text().split("\n")[0].split(",")[6] == column

    masses = np.column_stack([fleet["m_u"], fleet["m_v"], np.full(6, 60.0)])

    def rates(t, x, u):
        return [x[1], (u[1:] - hull_forces(fleet, x[1], currents * (t >= 200))) / masses]

    start = [np.column_stack([fleet["x0"], fleet["y0"], np.zeros(6)]), np.zeros((6, 3))]
    pn.export_design(tmp_path, source := tmp_path / "controller.c")
    controller = Compiled(source)
    times, y = deployed(controller, rates, lambda t, x: np.vstack([[t, 0, 0], x[0]]), start, 300)
    formation = np.array([agent.formation for agent in result.agents])
    errors = np.linalg.norm(edges.T @ (y - formation) * [1, 1, 4], axis=(1, 2))
    assert errors[times >= 199.9][0] == pytest.approx(np.linalg.norm(before), abs=0.02)
    assert errors[-1] == pytest.approx(np.linalg.norm(after), abs=0.02)
    late = times[errors > 1.05 * result.epsilon]
    took = max(late[late < 200].max(), late.max() - 200)
    assert took == pytest.approx(result.transient.time_to_goal, rel=0.02)


def test_drones_turn_and_climb(tmp_path):
    result, fleet, edges, gain = run("drones", tmp_path)

    def errors(speed):
        air = speed - np.column_stack([fleet["wx"], fleet["wy"], np.zeros(5)])
        drag = 0.3 + 0.05 * np.linalg.norm(air, axis=1, keepdims=True)
        needs = drag * air + np.outer(fleet["k"], [1, -1, 0]) * air[:, [1, 0, 2]]
        return steady_errors(result, edges, gain, needs + np.outer(fleet["payload"], [0, 0, 9.81]))

    hold(result, [errors([3, 0, 0]), *[errors([0, 3, 0.5])] * 2], 1.1)
