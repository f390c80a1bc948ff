"""Each library agent against its equations, written out again here and solved by SciPy."""

import re

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from fmu_tools.export import build_fmu
from fmu_tools.export.sources import library_folder
from tests.support.modelica import simulate, variables


def first(x):
    return x[0]


# The values to set, the derivatives, the initial state, and the output.
AGENTS = {
    "Vehicle": (
        {"u": -3.0, "c": 2.5, "w": 0.5, "v0": 2.0},
        lambda x: -2.5 * abs(x) * x - 3 + 0.5,
        [2.0],
        first,
    ),
    "Integrator": ({"u": 1.0, "k": 3.0, "w": -0.25, "y0": 4.0}, lambda x: [2.25], [4.0], first),
    "FirstOrder": (
        {"u": 1.0, "k": 2.0, "T": 3.0, "w": 0.5, "y0": -1.0},
        lambda x: (3 - x) / 3,
        [-1.0],
        first,
    ),
    "ControlAffine": (
        {"u": 0.7, "w": 0.2, "x0": -2.0, "f1": 0.3},
        lambda x: (1 + 0.5 * x**2) * (0.9 - 0.3 * x - x**3),
        [-2.0],
        lambda x: x[0] + 0.2 * x[0] ** 3,
    ),
    "ThermalZone": (
        {"u": 4000.0, "C_air": 2e3, "C_wall": 5e3},
        lambda x: [
            (4750 - 50 * (x[0] - 278.15) - 400 * (x[0] - x[1])) / 2e3,
            400 * (x[0] - x[1]) / 5e3,
        ],
        [293.15, 293.15],
        first,
    ),
    "Tank": (
        {"u": -0.021, "A": 0.1},
        lambda x: (-0.001 - 0.005 * np.sqrt(2 * 9.81) * x / (x**2 + 1e-6) ** 0.25) / 0.1,
        [1.0],
        first,
    ),
    "Motor": (
        {"u": 0.6, "tau_load": 0.3, "omega0": -40.0},
        lambda x: (0.3 - 0.1 * x - 0.5 * np.tanh(x / 0.01)) / 0.05,
        [-40.0],
        first,
    ),
    "Generator": (
        {"u": 0.05, "P_load": 0.95},
        lambda x: [(x[1] - 0.9 - x[0]) / 8, (0.8 - x[0] / 0.05 - x[1]) / 0.5],
        [0.0, 0.8],
        lambda x: 50 * (1 + x[0]),
    ),
    "RLC": (
        {"u": 1.0, "I": 0.5, "R": 0.2},
        lambda x: [(1.5 - x[1]) / 0.25, (x[0] - 0.2 * x[1]) / 0.5],
        [0.0, 0.0],
        first,
    ),
    "Unstable": (
        {"u": 0.1, "a": 0.3, "w": 0.2, "y0": -0.5},
        lambda x: 0.3 * x + 0.3,
        [-0.5],
        first,
    ),
    "ThirdOrder": (
        {"u": 1.0, "k": 2.0, "w": 0.5, "y0": 1.0},
        lambda x: [3 - x[0], x[0] - x[1], x[1] - x[2]],
        [1.0, 1.0, 1.0],
        lambda x: x[2],
    ),
    "Truck": (
        {"u": 0.5, "grade": 0.02},
        lambda x: [x[1], x[2] + 0.12 - 0.1962 - 3e-4 * x[1] ** 2, (0.5 - x[2]) / 0.4],
        [0.0, 20.0, 0.0],
        first,
    ),
    "GridArea": (
        {"u": 0.05, "P_load": 1.1},
        lambda x: [100 * np.pi * x[1], (-0.05 - 25 * x[1]) / 8],
        [0.0, 0.0],
        first,
    ),
    "Room": (
        {"u": 400.0, "sun": 300.0, "C_air": 2e3, "C_wall": 5e3},
        lambda x: [
            (800 - 15 * (x[0] - 278.15) - 250 * (x[0] - x[1])) / 2e3,
            (250 * (x[0] - x[1]) - 20 * (x[1] - 278.15)) / 5e3,
        ],
        [293.15, 293.15],
        first,
    ),
    "Cell": (
        {"u": -1.0, "Q": 0.1, "soc0": 0.15},
        lambda x: [-2 / 360, (-1e-3 - x[1]) / 10],
        [0.15, 0.0],
        lambda x: 3.298 + 0.8 * x[0] - 0.3 * np.exp(-40 * x[0]) + x[1],
    ),
}
CLASSES = sorted(library_folder().rglob("*.mo"))


@pytest.mark.parametrize(
    ("name", "fmi_version"), [*((name, 2) for name in AGENTS), ("Vehicle", 3), ("RLC", 3)]
)
def test_agent_is_valid_and_follows_its_equations(name, fmi_version):
    values, rates, start, output = AGENTS[name]
    build = build_fmu(f"PassiveNet.Agents.{name}", fmi_version=fmi_version)
    assert (build.backend, build.warnings) == ("builtin", ())
    assert validate_fmu(str(build.path)) == []
    for variable in variables(build.path).values():
        if variable.causality in ("input", "output", "parameter"):
            assert variable.unit and variable.description

    result = simulate(build.path, "y", stop=20.0, **values)
    truth = solve_ivp(
        lambda t, x: rates(x), (0, 20), start, "LSODA", result["time"], rtol=1e-12, atol=1e-13
    )
    assert len(result) == 21
    assert np.abs(result["y"] - output(truth.y)).max() < 1e-5


def test_every_agent_is_checked_above():
    # The last three are in test_library_ports.py, and in the tests of archives with set points.
    checked = {*AGENTS, "package", "Vessel", "Drone", "Setpoint"}
    assert {path.stem for path in CLASSES if path.parent.name == "Agents"} == checked


def test_time_constants_a_billion_apart():
    """The circuit's modes are at -1e9 and -1 per second."""
    fmu = build_fmu("PassiveNet.Agents.RLC").path
    result = simulate(fmu, "y", stop=10.0, u=1.0, R=2.0, C=0.5, L=2e-9)
    assert np.abs(result["y"] - 2 * (1 - np.exp(-result["time"]))).max() < 1e-7


def test_classes_say_whether_they_are_meip_and_packages_list_them():
    for path in CLASSES:
        assert re.search(r"Documentation\(info = .*MEIP", path.read_text(), re.DOTALL), path
    for order in library_folder().rglob("package.order"):
        members = {path.stem for path in order.parent.iterdir()} - {"package"}
        assert set(order.read_text().split()) == members
