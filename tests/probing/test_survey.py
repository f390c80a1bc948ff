import math

import numpy as np
import pytest

from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.probing.survey import survey
from tests.support.plants import Linear, MockPlant, Nonlinear, Static


def response_of(model, **options):
    return survey(MockPlant([model], **options))[0]


@pytest.mark.parametrize(
    ("gain", "time_constant", "rest"), [(1, 1, 0), (1e-4, 2e4, 293), (1e7, 1e-3, 2e5)]
)
def test_a_lag_shows_its_scales(gain, time_constant, rest):
    response = response_of(Linear([gain], [time_constant, 1], rest=rest))
    assert response.stable and response.rising and response.safe_step == math.inf
    assert response.resting_output == pytest.approx(rest)
    assert response.slope == pytest.approx(1 / gain, rel=1e-3)
    assert time_constant <= response.time_scale <= 2 * time_constant
    for h in time_constant * np.array([1e-5, 0.3, 1.7, 1e4]):
        exact = -gain * math.expm1(-h / time_constant)
        assert Sensitivities([response]).at(h)[0] == pytest.approx(exact, rel=0.03)


def test_an_integrator_is_extended_beyond_the_record():
    response = response_of(Linear([3], [1, 0], load=1))
    assert not response.stable and not response.runs_away
    assert Sensitivities([response]).at(1e9)[0] == pytest.approx(3e9, rel=1e-3)


def test_feedthrough_is_kept_apart_from_the_time_scale():
    response = response_of(Linear([500, 6], [100, 1]))
    assert Sensitivities([response]).at(1e-12)[0] == pytest.approx(5, rel=1e-3)
    assert 100 <= response.time_scale <= 200


def test_an_unstable_agent_shows_its_rate():
    response = response_of(Linear([1], [1, -50]))
    assert response.runs_away
    assert response.time_scale == pytest.approx(1 / 50, rel=0.05)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_a_slow_mode_is_seen_behind_a_fast_one(noise):
    both = Linear([3e4 + 0.02, 1.02], np.polymul([1, 1], [3e4, 1]))
    assert response_of(both, noise=noise).settling_time > 3e4


def test_noise_is_measured_and_outgrown():
    response = response_of(Linear([1], [1, 1]), noise=1e-3)
    assert 1e-3 < response.noise < 4e-3
    assert response.slope == pytest.approx(1, rel=0.01)


def test_one_euler_step_is_found_out_by_halving():
    response = response_of(Nonlinear(lambda y, u: 100 * (u - y), euler=True))
    assert 1e-4 < response.safe_step < 2e-3
    assert "inaccurate with long steps" in response.warning


def test_the_step_stays_inside_the_range_and_escapes_a_dead_zone():
    response = response_of(Static(lambda u: min(u + 0.5, 0)), low=-4, high=0)
    assert 0.5 < response.input_step <= 2


class Impatient(Linear):
    def advance(self, state, u, h):
        return super().advance(state, u, h) * (1 if h <= 0.5 else math.nan)


def test_a_failure_is_put_down_to_the_step_only_if_halving_cures_it():
    draining = Nonlinear(lambda y, u: u - 1 if y > -100 else math.nan, euler=True)
    draining.output = lambda y, u: y if y > -100 else math.nan
    assert response_of(draining).safe_step == math.inf
    impatient = Impatient([1], [1, 1])
    impatient.euler = True
    assert 0.1 < response_of(impatient).safe_step <= 0.5


def test_the_step_does_not_chase_noise_into_saturation():
    assert response_of(Static(math.tanh), noise=1e-3).input_step < 2


def test_an_fmu_that_ignores_the_length_of_a_step_gets_its_declared_one():
    ticking = Nonlinear(None)
    ticking.euler, ticking.advance = True, lambda y, u, h: y + 0.1 * (u - y)
    plant = MockPlant([ticking], constant_step=True)
    plant.limits.suggested_step[:] = 60
    (response,) = survey(plant)
    assert (response.safe_step, response.rigid, response.warning) == (60, True, None)


def test_an_input_without_effect_is_recognised_and_a_faint_one_is_not():
    deaf, faint = survey(MockPlant([Static(lambda u: 15.0), Linear([1e-9], [1, 1], rest=15)]))
    assert deaf.ignores_input and deaf.input_step <= 1e6
    assert not faint.ignores_input and faint.slope == pytest.approx(1e9, rel=1e-3)


@pytest.mark.parametrize("gain", [1, -1])
def test_a_step_downwards_shows_which_way_the_curve_runs(gain):
    assert response_of(Linear([gain], [1, 1]), low=-3, high=1).rising == (gain > 0)


@pytest.mark.parametrize("curve", [lambda u: max(u - 5, 0), lambda u: min(u + 5, 0)])
def test_an_input_that_acts_on_one_side_alone_is_not_called_ignored(curve):
    response = response_of(Static(curve))
    assert not response.ignores_input and response.rising
    assert response_of(Static(lambda u: 2.0)).ignores_input


class StartsAtRest(MockPlant):
    """Initialises in the steady state of its first input, as many Modelica models do."""

    def start(self, inputs, max_steps, **options):
        self.models[0].start = self.steady_state(inputs[0])
        return super().start(inputs, max_steps, **options)


@pytest.mark.parametrize("steady_state", [lambda u: u, lambda u: math.nan if u else 0.0])
def test_a_lag_that_initialises_in_a_steady_state_still_shows_its_dynamics(steady_state):
    plant = StartsAtRest([Nonlinear(lambda y, u: (u - y) / 50)])
    plant.steady_state = steady_state
    (response,) = survey(plant)
    assert not response.ignores_input and 50 <= response.time_scale <= 100
    assert Sensitivities([response]).at(1.0)[0] == pytest.approx(-math.expm1(-1 / 50), rel=0.03)


def test_an_agent_that_fails_under_every_step_is_not_said_to_ignore_its_input():
    with pytest.raises(FmuError, match="NaN"):
        response_of(Static(lambda u: math.nan if u else 0.0))
