"""Model exchange: stiff, with events, at any step."""

# ruff: noqa: F811
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmu_tools.errors import FmuError
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, play

pytestmark = pytest.mark.parametrize("version", [2, 3])


def exchange(version, *values):
    return instances(faulty_fmu("exchange", fmi_version=version), *values)


def test_steps_from_a_nanosecond_to_months_at_any_stiffness(runner, version):
    rates = np.array([1e-5, 1.0, 1e4, 1e9])
    rng = np.random.default_rng(3)
    steps = [*np.logspace(-9, 7, 17), *10 ** rng.uniform(-9, 7, 60)]
    inputs = rng.uniform(-2, 2, (len(steps), len(rates))) * rates
    outputs = play(runner, exchange(version, *({"c": 0, "d": d} for d in rates)), inputs, steps)
    truth = [np.zeros(len(rates))]
    for u, h in zip(inputs, steps, strict=True):
        truth.append(truth[-1] - (u / rates - truth[-1]) * np.expm1(-rates * h))
    assert_allclose(outputs, truth, atol=1e-7)


def test_a_nanosecond_is_resolved_after_a_year(runner, version):
    outputs = play(runner, exchange(version, {"c": 0}), [[0.0], [1e9]], [3e7, 1e-9])
    assert outputs[-1, 0] == pytest.approx(1.0, rel=1e-12)


def test_it_is_steady_at_rest(runner, version):
    steps = [100.0, 100.0, *np.logspace(-9, 7, 33)]
    outputs = play(runner, exchange(version, {"c": 0.5}, {"c": 1e6}), [2.0, 9.0], steps)
    assert_allclose(outputs[2:] / [2.0, 0.003], 1.0, rtol=1e-11)


def test_state_events_and_time_events(runner, version):
    specs = exchange(
        version,
        *(
            {"c": 0, **event}
            for event in (
                {"ceiling": 1.0},
                {"kick_time": 0.7},
                {"kick_time": 0.75},
                {"kick_time": 1.0, "ceiling": 1.5},
            )
        ),
    )
    outputs = play(runner, specs, 1.0, [0.75, 0.5, 100.125])
    assert_allclose(outputs[1], [0.75, 1.75, 1.75, 0.75], atol=1e-9)
    assert_allclose(outputs[2], [0.25, 2.25, 2.25, 0.25], atol=1e-9)
    assert_allclose(outputs[3], [0.375, 102.375, 102.375, 100.375 % 1.5], atol=1e-7)


def test_an_instance_is_untouched_by_those_that_share_its_solver(runner, version):
    cars = [{"c": 3.0}, {"c": 1e5, "ceiling": 1e-3}, {"c": 0.01}]
    steps, inputs = [1e-3, 0.5, 3.0], np.array([[1.0], [-2.0], [0.5]])
    together = play(runner, exchange(version, *cars), inputs, steps)
    assert_array_equal(together[:, 2:], play(runner, exchange(version, cars[2]), inputs, steps))


def test_a_state_that_escapes_is_a_fault_at_the_time_of_escape(runner, version):
    with pytest.raises(FmuError, match="solver cannot go on") as caught:
        play(runner, exchange(version, {"c": -1.0, "v0": 2.0}), 0.0, [1.0])
    assert caught.value.time == pytest.approx(0.5, abs=1e-4)
