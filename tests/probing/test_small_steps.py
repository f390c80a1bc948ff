import json
import math

import control
import numpy as np
import pytest

from passivenet_fmi.analysis.dynamics import LocalDynamics, OperatingPoint
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.probing.linear.small_steps import local_dynamics
from passivenet_fmi.probing.survey import survey
from tests.support.passivity import measured, measured_linear, true_response
from tests.support.plants import Linear, MockPlant, Nonlinear, Static, vehicle

times = np.polymul

PASSIVE = {
    "lag": ([1], [1, 1]),
    "milliseconds": ([1e4], [1e-3, 1]),
    "hours": ([0.02], [7200, 1]),
    "integrator": ([1], [1, 0]),
    "lossless": ([1, 0], [1, 0, 1]),
    "feedthrough": ([1, 1.2], [1, 1]),
    "scales 30,000 apart": ([1 + 3e4, 2], times([1, 1], [3e4, 1])),
}
# Numerator, denominator, and whether the input and the output shortage are finite.
SHORT = {
    "third order": ([1], [1, 3, 3, 1], True, False),
    "fifth order": ([1], np.poly([-1] * 5), True, False),
    "hidden fast lag": ([1], times([1, 1], [1e-4, 1]), True, False),
    "distant zero": ([1, 3], [1, 2, 1], True, True),
    "wrong-way start": ([-1, 1], [1, 2, 1], True, False),
    "resonance": ([1], [1, 0.2, 1], True, False),
    "integrator and lag": ([1], [1, 1, 0], True, False),
    "unstable": ([1], [1, -1], False, True),
    "unstable, in phase": ([-1], [1, -1], False, False),
    "unstable and lag": ([1], times([1, -1], [0.1, 1]), False, False),
}


@pytest.mark.parametrize("noise", [0.0, 1e-6])
@pytest.mark.parametrize("name", PASSIVE)
def test_passive_agents_show_no_violation_at_any_scale(name, noise):
    found = measured_linear(*PASSIVE[name], noise=noise)
    findings = found.findings
    assert findings.violations == 0
    assert findings.input_shortage <= 0
    assert findings.output_shortage <= 0
    assert findings.summary.startswith(f"No violation of passivity in {findings.tests} tests from")
    band = np.geomspace(*findings.band, 50)
    truth = true_response(*PASSIVE[name], band)
    assert np.median(np.abs(found.model(1j * band) / truth - 1)) < 2e-3
    for pole in np.abs(np.roots(PASSIVE[name][1])):
        assert pole == 0 or findings.band[0] < pole < findings.band[1]


@pytest.mark.parametrize("name", SHORT)
def test_shortages_agree_with_python_control(name):
    numerator, denominator, input_finite, output_finite = SHORT[name]
    findings = measured_linear(numerator, denominator).findings
    response = control.tf(numerator, denominator)(1j * np.geomspace(1e-4, 1e4, 8000))
    assert findings.violations > 0
    on_input, on_output = -response.real.min(), -(1 / response).real.min()
    assert findings.input_shortage == (pytest.approx(on_input, 0.02) if input_finite else None)
    assert findings.output_shortage == (pytest.approx(on_output, 0.02) if output_finite else None)


def test_a_noise_floor_narrows_the_band_and_keeps_the_shortage():
    clean, noisy = (measured_linear([1], [1, 3, 3, 1], noise=n).findings for n in (0.0, 1e-4))
    assert noisy.band[1] < clean.band[1] / 10
    assert noisy.input_shortage == pytest.approx(0.25, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"euler": True}])
def test_a_vehicle_is_linearised_at_its_operating_point(options):
    found = measured(vehicle(2.0, 1.0, **options), 2.0 * 0.3**2 - 1, 0.3)
    assert found.findings.violations == 0
    assert found.model.poles == pytest.approx([-2 * 2.0 * 0.3], rel=0.01)
    assert found.model.residues == pytest.approx([1.0], rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        vehicle(10.0),
        Nonlinear(lambda y, u: u - y * (1 if y > 0 else 10)),
        Nonlinear(lambda y, u: u - y - math.tanh(y / 1e-4)),
        Nonlinear(lambda y, u: max(-1e-4, min(1e-4, u - y))),
    ],
    ids=["drag at rest", "kink", "friction", "rate limit"],
)
def test_nonlinearity_is_not_taken_for_a_violation(model):
    found = measured(model)
    assert found.findings.violations == 0
    assert found.model.decay_under(1e3)[0] > 0


@pytest.mark.parametrize("power", [2, 3])
def test_a_nearly_flat_curve_is_not_taken_for_an_unstable_agent(power):
    levels = -np.geomspace(1e-4, 0.05, 12)
    plant = MockPlant([Nonlinear(lambda y, u: u - y * abs(y) ** (power - 1))] * len(levels))
    response = survey(MockPlant(plant.models[:1]))[0]
    points = [OperatingPoint(-(abs(y) ** power), y, response.slope, 0.05) for y in levels]
    for found in local_dynamics(plant, [response] * len(levels), points):
        assert (found.findings.violations, found.unstable) == (0, False)
        assert found.model.decay_under(10.0)[0] > 0


def test_a_constant_step_is_not_taken_for_a_shortage():
    found = measured(Linear([2], [3, 1]), constant_step=True)
    assert (found.findings.violations, found.model.feedthrough) == (0, 0)
    assert found.model.poles == pytest.approx([-1 / 3], rel=1e-3)


def test_an_operating_point_at_the_end_of_the_input_range():
    found = measured(Linear([1], [1, 1]), 1.0, 1.0, low=0.0, high=1.0)
    assert found.model.poles == pytest.approx([-1], rel=1e-3)


def test_agents_are_measured_side_by_side_and_fail_alone():
    models = [
        Linear([1e4], [1e-3, 1], rest=2e5),
        Linear([0.02], [7200, 1], rest=293),
        Nonlinear(lambda y, u: math.nan if y > 0.5002 else u - y, euler=True),
        Static(lambda u: 0.0),
    ]
    plant = MockPlant(models)
    responses = survey(plant)
    targets = [(1, 2.1e5), (100, 295), (0.6, 0.6), (0, 0)]
    points = [OperatingPoint(*t, r.slope, 0.05) for t, r in zip(targets, responses, strict=True)]
    fast, slow, failing, dead = local_dynamics(plant, responses, points)
    assert fast.model.poles == pytest.approx([-1e3], rel=1e-3)
    assert slow.model.poles == pytest.approx([-1 / 7200], rel=1e-3)
    assert "does not move" in dead.findings.summary
    assert (dead.findings.tests, dead.model) == (0, None)
    # It cannot reach the point, so it is either tested where it does rest, or not at all.
    assert failing.failure or failing.output <= 0.5002


def test_an_agent_that_fails_under_the_steps_gets_a_finding():
    plant = MockPlant([Linear([1], [1, 1])])
    responses = survey(plant)
    plant.models[0] = Static(lambda u: math.nan)
    (found,) = local_dynamics(plant, responses, [OperatingPoint(1, 1, 1, 0.05)])
    assert "the FMU failed in step" in found.findings.summary
    (warning,) = shortage_warnings(["pump"], {0: found}, np.array([False]))
    assert "not tested for agent 'pump'" in warning


@pytest.mark.parametrize(("denominator", "budget"), [([1, 1], 350), ([1, 3, 3, 1], 600)])
def test_it_takes_a_few_hundred_steps(denominator, budget):
    plant = MockPlant([Linear([1], denominator)])
    responses = survey(plant)
    plant.calls = 0
    local_dynamics(plant, responses, [OperatingPoint(1, 1, 1, 0.05)])
    assert plant.calls <= budget


def test_short_agents_are_warned_of_unless_they_are_passivated():
    dynamics = {0: measured_linear([1], [1, 1]), 1: measured_linear([1], [1, 3, 3, 1])}
    (warning,) = shortage_warnings(["a", "b"], dynamics, np.array([False, False]))
    assert "agent 'b'" in warning
    assert "input shortage 0.25" in warning
    assert "passivate = true" in warning
    assert shortage_warnings(["a", "b"], dynamics, np.array([False, True])) == []


def test_dynamics_survive_the_store():
    for found in (measured_linear([1], [1, 0.5, 1]), LocalDynamics.failed("it broke")):
        text = json.dumps(found.to_json(), allow_nan=False)
        assert LocalDynamics.from_json(json.loads(text)) == found


def test_a_step_that_noise_drives_into_saturation_is_not_taken_for_the_slope():
    found = measured(Nonlinear(lambda y, u: math.tanh(u) - y), 0.4, math.tanh(0.4), noise=1e-3)
    assert found.failure or sum(found.model.residues) == pytest.approx(0.856, rel=0.3)
