import math
from functools import partial

import numpy as np
import pytest

from fmu_tools.errors import FmuError
from fmu_tools.runner import Runner
from passivenet_fmi.model.samples import NoSteadyState
from passivenet_fmi.plant.fleet import Fleet
from passivenet_fmi.plant.prepare import prepare
from passivenet_fmi.probing.survey import survey
from passivenet_fmi.synthesis.lab import Experiment
from tests.support.plants import Linear, MockPlant, Nonlinear, Static, bring_to_rest, vehicle
from tests.support.scaled import random_shape, scaled_agent


def outcome_of(model, experiment, **options):
    plant = MockPlant([model], **options)
    return bring_to_rest(plant, survey(plant), [experiment])[0]


def assert_on_curve(sample, input_at):
    """The curve passes through the sample's box."""
    u, y, du, dy = sample
    ends = input_at(y - dy), input_at(y + dy)
    rounding = 1e-12 * abs(u)
    assert min(ends) - rounding <= u + du and u - du <= max(ends) + rounding


@pytest.mark.parametrize("feedback", [1, 100])
@pytest.mark.parametrize(
    ("model", "input_at"),
    [
        (vehicle(1), lambda y: abs(y) * y),
        (vehicle(5, 0.5, 2, euler=True), lambda y: 5 * abs(y) * y - 0.5),
        (Linear([1], [1, 0], load=0.3), lambda y: -0.3),
        (Linear([1], [1, 3, 3, 1]), lambda y: y),
        (Static(lambda u: u**3), np.cbrt),
    ],
    ids=["vehicle", "euler", "integrator", "third-order", "feedthrough"],
)
def test_the_sample_is_on_the_curve_and_on_the_aimed_line(model, input_at, feedback):
    sample = outcome_of(model, Experiment(0.0, 1.5, feedback, 1e-5))
    assert_on_curve(sample, input_at)
    assert sample.output_uncertainty <= 1e-5
    assert sample.input == pytest.approx(feedback * (1.5 - sample.output), abs=1e-4 * feedback)


@pytest.mark.parametrize("den", [[1, -1], [-1, -1]], ids=["unstable", "reversed"])
def test_a_falling_curve_is_measured_too(den):
    sample = outcome_of(Linear([1], den), Experiment(0.0, 1.5, 0.1, 1e-5))
    assert abs(sample.output) > 0.1
    assert_on_curve(sample, lambda y: -y)


@pytest.mark.parametrize("feedback", [1.0, 1000.0])
def test_a_lossless_spring_soon_rests_under_feedback(feedback):
    plant = MockPlant([Linear([1, 0], [1, 0, 1])])
    (sample,) = bring_to_rest(plant, survey(plant), [Experiment(2.0, 0.0, feedback, 1e-5)])
    assert plant.calls < 3000
    assert sample[:2] == pytest.approx((2, 0), abs=1e-5)


def test_noise_is_counted_in_the_uncertainty():
    sample = outcome_of(Linear([1], [1, 1]), Experiment(1.0, 1.0, 1.0, 1e-9), noise=1e-4)
    assert 1e-4 < sample.output_uncertainty < 1e-3
    assert_on_curve(sample, lambda y: y)


def test_an_input_at_its_limit_is_exact():
    sample = outcome_of(Linear([1], [1, 1]), Experiment(0.0, 9.0, 1.0, 1e-6), low=0, high=2)
    assert (sample.input, sample.input_uncertainty) == (2, 0)
    assert sample.output == pytest.approx(2, abs=1e-6)


def test_an_agent_that_fails_under_a_large_input_gets_a_smaller_one():
    brittle = Static(lambda u: u if abs(u) < 3 else math.nan)
    sample = outcome_of(brittle, Experiment(50.0, 50.0, 1.0, 1e-6))
    assert 0 < sample.input < 3
    assert_on_curve(sample, lambda y: y)


def test_a_failure_that_no_input_avoids_is_passed_on():
    with pytest.raises(FmuError, match="agent 'a0'"):
        outcome_of(Static(lambda u: math.nan), Experiment(1.0, 1.0, 1.0, 1e-6))


def test_an_agent_that_never_rests_gives_its_evidence():
    outcome = outcome_of(Nonlinear(lambda y, u: 1.0), Experiment(0.0, 0.0, 1.0, 1e-6))
    assert isinstance(outcome, NoSteadyState)
    assert "its output is" in outcome.evidence


class WrongWithLongSteps(Linear):
    """Away from rest, it comes to a false steady state under steps of more than a quarter."""

    def advance(self, state, u, h):
        return super().advance(state, u + (u > 0.5) * (h > 0.25), h)


def test_a_steady_state_that_depends_on_the_step_is_not_believed():
    class Stepped(MockPlant):
        def step(self, inputs, h, **options):
            pieces = max(1, math.ceil(np.max(h) / self._max_steps[0]))
            return [MockPlant.step(self, inputs, h / pieces, **options) for _ in range(pieces)][-1]

    plant = Stepped([WrongWithLongSteps([1], [1, 1])])
    (sample,) = bring_to_rest(plant, survey(plant), [Experiment(2.0, 2.0, 0.1, 1e-5)])
    assert_on_curve(sample, lambda y: y)


def _measure_all(experiments, plant, _):
    return bring_to_rest(plant, survey(plant), experiments)


def test_samples_of_random_agents_at_random_scales_are_sound():
    rng = np.random.default_rng(1)
    agents, curves, experiments = [], [], []
    for i in range(400):
        u, y, t = 10 ** rng.uniform(-4, 4, 3)
        level = y * rng.choice([0, 300])
        agent, curve = scaled_agent(f"a{i}", **random_shape(rng), U=u, Y=y, T=t, level=level)
        aim = u * rng.uniform(-2, 2), level + y * rng.uniform(-2, 2)
        feedback, resolution = u / y * 10 ** rng.uniform(-1.5, 3), y * 10 ** rng.uniform(-7, -3)
        agents.append(agent)
        curves.append(curve)
        experiments.append(Experiment(*aim, feedback, resolution))
    with Runner(workers=1) as runner:
        samples = Fleet(prepare(agents).agents, runner).together(partial(_measure_all, experiments))
    for sample, curve in zip(samples, curves, strict=True):
        assert_on_curve(sample, curve.input_at)


def test_ringing_under_a_weak_feedback_is_neither_followed_nor_taken_for_noise():
    plant = MockPlant([Linear([1], [1, 0.02, 1])])
    (sample,) = bring_to_rest(plant, survey(plant), [Experiment(1.0, 1.0, 1e-3, 1e-6)])
    assert_on_curve(sample, lambda y: y)
    assert sample.output_uncertainty <= 1e-6 and plant.calls < 1000


class Sampled:
    """Reads its input once a second, and shows it until the next time."""

    start = 0.0, 0.0

    def advance(self, state, u, h):
        time, shown = state
        return time + h, u if int(time + h) > int(time) else shown

    def output(self, state, u):
        return state[1]


@pytest.mark.parametrize("feedback", [0.1, 5.0, 100.0])
def test_an_agent_is_not_at_rest_while_its_dead_time_lasts(feedback):
    assert_on_curve(outcome_of(Sampled(), Experiment(1.0, 1.0, feedback, 1e-5)), lambda y: y)


def test_an_agent_too_slow_for_its_steps_is_said_to_be_so():
    plant = MockPlant([Linear([1], [1e8, 2e4, 1])], constant_step=True)
    plant.limits.max_step[:] = 1e-4
    (response,) = survey(plant)
    (outcome,) = bring_to_rest(plant, [response], [Experiment(0.0, 1.0, response.slope, 1e-5)])
    assert "of its steps of 0.0001 s" in outcome.evidence


def test_an_idle_agent_with_a_constant_step_does_not_disturb_one_without():
    plant = MockPlant([Linear([1], [1, 1])] * 3)
    plant.limits.constant_step[0] = True
    experiments = [None, Experiment(1.0, 1.0, 1.0, 1e-5), None]
    _, sample, _ = bring_to_rest(plant, survey(plant), experiments)
    assert_on_curve(sample, lambda y: y)
