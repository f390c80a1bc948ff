import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from fmu_tools.errors import InputError
from passivenet_fmi.model.controllers import (
    Controller,
    Cubic,
    Integral,
    Lag,
    Proportional,
    Saturating,
)


class Kinked(Controller):
    """A user's own, with nothing but a steady-state map."""

    def steady(self, z):
        return np.where(z > 0.3, 0.3 + 0.1 * (z - 0.3), z)


CONTROLLERS = [Proportional(), Saturating(0.4), Cubic(3.0), Lag(2.0), Kinked()]
each_controller = pytest.mark.parametrize("controller", CONTROLLERS, ids=lambda c: c.kind)
ERRORS = np.array([-2.0, -0.35, -1e-5, 0.0, 0.1, 0.5, 1.7])


@each_controller
def test_the_potential_is_the_integral_of_the_steady_map(controller):
    integrals = [quad(lambda x: controller.steady(np.array([x]))[0], 0, z)[0] for z in ERRORS]
    tolerance = 1e-3 if controller.kind == "custom" else 1e-8
    assert controller.potential(ERRORS) == pytest.approx(integrals, rel=tolerance, abs=0)


@each_controller
def test_the_slope_is_the_derivative_of_the_steady_map(controller):
    differences = (controller.steady(ERRORS + 1e-6) - controller.steady(ERRORS - 1e-6)) / 2e-6
    assert controller.slope(ERRORS) == pytest.approx(differences, rel=1e-5)


@each_controller
@pytest.mark.parametrize("radius", [0.01, 0.3, 5.0])
def test_the_least_slope_is_just_below_every_secant(controller, radius):
    steps = np.linspace(-radius, radius, 4000)[:, np.newaxis]
    secants = (controller.steady(ERRORS + steps) - controller.steady(ERRORS)) / steps
    least = controller.least_slope(ERRORS, radius)
    assert (least <= secants.min(axis=0) * (1 + 1e-7)).all()
    assert (least >= 0.9 * secants.min(axis=0)).all()


def test_deep_saturation_does_not_overflow():
    controller, far = Saturating(1e-3), np.array([-1e4, 1e4])
    assert controller.potential(far) == pytest.approx(10.0, rel=1e-6)
    assert controller.least_slope(far, 1e3).tolist() == controller.slope(far).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("controller", "expected"), [(Lag(2.0), 1 - np.exp(-1.5)), (Integral(), 3.0)]
)
def test_dynamic_controllers_follow_their_step_responses(controller, expected):
    def rate(_, state):
        return controller.rate(state[np.newaxis], ERRORS)[0]

    end = solve_ivp(rate, (0, 3), 0 * ERRORS, rtol=1e-9, atol=1e-14).y[:, -1]
    assert controller.output(end[np.newaxis], ERRORS) == pytest.approx(expected * ERRORS)


@pytest.mark.parametrize("kind", [Saturating, Cubic, Lag])
@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
def test_bad_settings_are_refused(kind, value):
    with pytest.raises(InputError, match=f"{kind.kind} controller: .* is {value}"):
        kind(value)


def test_a_dynamic_controller_must_define_its_dynamics():
    class Unfinished(Kinked):
        state_count = 1

    with pytest.raises(InputError, match=r"Unfinished.*no `rate`"):
        Unfinished().rate(np.zeros((1, 7)), ERRORS)
