"""What runs is what was described, or nothing runs."""

# ruff: noqa: F811
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fmu_tools.errors import InputError
from fmu_tools.native.values import _same
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, play, vehicle_truth

CARS = [{"c": 0.3}, {"c": 4.0, "w": -0.5, "v0": -1.0}, {"c": 1.0, "w": 2.0}]
STEPS = [0.01, 0.5, 2.0]


@pytest.mark.parametrize(
    ("kind", "version"),
    [
        (("resets-in-setup",), 2),
        (("resets-in-setup", "exchange"), 3),
        (("resets-in-enter", "exchange"), 2),
        (("resets-in-enter", "once"), 3),
    ],
)
def test_values_that_are_reset_are_set_again(runner, kind, version):
    outputs = play(runner, instances(faulty_fmu(*kind, fmi_version=version), *CARS), 1.0, STEPS)
    assert_allclose(outputs, vehicle_truth(CARS, 1.0, STEPS), atol=1e-7)


@pytest.mark.parametrize(("side", "version"), [((), 2), (("exchange",), 3)])
def test_what_may_change_is_set_after_initialisation(runner, side, version):
    path = faulty_fmu("resets-in-exit", "tunable", "second-input", *side, fmi_version=version)
    outputs = play(runner, instances(path, {}, {"w": 2.0}, {"load": -1.0}), 1.0, STEPS)
    truth = vehicle_truth([{"w": 0.5}, {"w": 2.5}, {"w": -1.0}], 1.0, STEPS)
    assert_allclose(outputs, truth, atol=1e-7)


@pytest.mark.parametrize("version", [2, 3])
def test_other_inputs_keep_their_declared_start_values(runner, version):
    specs = instances(faulty_fmu("second-input", fmi_version=version), {})
    assert play(runner, specs, 3.5, [50.0])[-1, 0] == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("kind", "version", "values"),
    [
        (("deaf",), 2, {"v0": 1e-9}),
        (("resets-in-exit",), 3, {"w": 2.0}),
        (("resets-in-exit", "once"), 2, {"w": 2.0}),
        (("resets-in-exit", "typed"), 2, {"text": "winter"}),
        (("resets-in-running",), 2, {"w": 2.0}),
        (("resets-in-running", "exchange"), 3, {"w": 2.0}),
    ],
)
def test_a_value_that_cannot_hold_is_refused_in_any_agent(runner, kind, version, values):
    specs = instances(faulty_fmu(*kind, fmi_version=version), {}, values, {})
    (name,) = values
    with pytest.raises(InputError, match=f"agent 'car1'.*does not keep the value of '{name}'"):
        play(runner, specs, 1.0, STEPS)


def test_a_value_that_is_lost_in_mid_run_is_refused_at_the_next_start(runner):
    def job(shard, _):
        for _ in range(2):
            shard.start(np.ones(1), np.array([0.5]))
            shard.step(np.ones(1), 0.5)
            shard.step(np.ones(1), 2.0)

    with pytest.raises(InputError, match="does not keep the value of 'w'"):
        runner.run(job, instances(faulty_fmu("forgetful"), {"w": 2.0}))


def test_only_rounding_may_change_a_value():
    assert _same(0.1, float(np.float32(0.1)))
    assert _same(0.1, 0.1 + 1e-16)
    assert not _same(1e7 + 1, 1e7)


def test_an_fmu_that_cannot_be_read_back_runs_with_a_warning(runner):
    runner.warnings.clear()
    outputs = play(runner, instances(faulty_fmu("secretive"), *CARS), 1.0, STEPS)
    assert_allclose(outputs, vehicle_truth(CARS, 1.0, STEPS), atol=1e-7)
    (warning,) = runner.warnings
    assert "fails when its values are read back" in warning
