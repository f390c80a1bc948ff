"""The library agents with several ports against their equations in matrix form, solved by SciPy."""

from itertools import product

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime

from fmu_tools.export import build_fmu
from tests.support.modelica import simulate, variables

HULL = np.diag([120.0, 180.0, 60.0])


def hull_forces(speeds):
    """C(ν)·ν + D(ν)·ν at these speeds through the water."""
    surge, sway, _ = HULL @ speeds
    coriolis = np.array([[0, 0, -sway], [0, 0, surge], [sway, -surge, 0]])
    points = np.array([[1, 0, 0], [0, 1, 0.8], [0, 1, -1.2]])
    flows = points @ speeds
    drag = points.T @ ([30, 100, 100] * np.abs(flows) * flows)
    return (coriolis + np.diag([60, 250, 400])) @ speeds + drag


def vessel(speeds):
    return np.linalg.solve(HULL, [150, -40, 30] - hull_forces(speeds - [0.3, -0.2, 0]))


def drone(speeds):
    air = speeds - [4, -1, 0.5]
    drag = (0.3 + 0.05 * np.hypot(np.linalg.norm(air), 1e-3)) * air
    return ([1, 2, 3 - 0.2 * 9.81] - drag + np.cross([0, 0, 0.4], air)) / 1.7


# The outputs, the values to set, the accelerations, and the initial speeds and positions.
AGENTS = {
    "Vessel": (
        ["u", "v", "r", "x", "y", "psi"],
        {"X": 150, "Y": -40, "N": 30, "u_c": 0.3, "v_c": -0.2, "r0": -0.4, "v0": 1, "y0": 5},
        vessel,
        [0, 1, -0.4, 0, 5, 0],
    ),
    "Drone": (
        ["vx", "vy", "vz", "x", "y", "z"],
        {"Fx": 1, "Fy": 2, "Fz": 3, "payload": 0.2, "k": 0.4, "wx": 4, "wy": -1, "wz": 0.5}
        | {"vy0": -3, "z0": 10},
        drone,
        [0, -3, 0, 0, 0, 10],
    ),
}


@pytest.mark.parametrize(("name", "fmi_version"), [("Vessel", 2), ("Drone", 3)])
def test_agent_is_valid_and_follows_its_equations(name, fmi_version):
    outputs, values, accelerations, start = AGENTS[name]
    build = build_fmu(f"PassiveNet.Agents.{name}", fmi_version=fmi_version)
    assert (build.backend, build.warnings) == ("builtin", ())
    assert validate_fmu(str(build.path)) == []
    for variable in variables(build.path).values():
        if variable.causality in ("input", "output", "parameter"):
            assert variable.unit and variable.description

    result = simulate(build.path, outputs, stop=20.0, **values)
    truth = solve_ivp(
        lambda t, x: [*accelerations(x[:3]), *x[:3]],
        (0, 20), start, "LSODA", result["time"], rtol=1e-12, atol=1e-13,
    )  # fmt: skip
    assert len(result) == 21
    assert np.abs(np.array([result[output] for output in outputs]) - truth.y).max() < 1e-5


def test_the_vessel_is_monotone_at_the_speeds_that_it_states_and_not_at_all_speeds():
    def least_slope(speeds):
        slope = approx_fprime(np.array(speeds), hull_forces)
        return np.linalg.eigvalsh(slope + slope.T)[0]

    grid = product(*(np.linspace(-top, top, 9) for top in (2.0, 0.5, 0.3)))
    assert min(map(least_slope, grid)) > 0
    assert least_slope([4.0, 0.0, 0.0]) < 0
