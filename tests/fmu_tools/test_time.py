"""Each FMU keeps its own time, and the master sees seconds from zero."""

# ruff: noqa: F811
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fmu_tools.errors import FmuError, InputError
from fmu_tools.runner import Runner
from tests.support.faulty import edited, faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, play

SIDES = pytest.mark.parametrize(("side", "version"), [((), 2), ((), 3), (("exchange",), 3)])
DAY = 86400.0


@SIDES
def test_the_clock_starts_where_it_is_declared_or_told_to(runner, side, version):
    path = faulty_fmu("calendar", *side, fmi_version=version)
    specs = instances(path, {}) + instances(path, {}, ports=("u", "clock"))
    specs += instances(path, {}, ports=("u", "clock"), start_time=2e9)
    outputs = play(runner, specs, 1.0, [1e-9, 0.5, 1.5])[-1]
    assert outputs[0] == pytest.approx(np.tanh(2), abs=1e-7)
    assert outputs[1:].tolist() == [1.7e9 + 2, 2e9 + 2]


@SIDES
def test_time_in_hours(runner, side, version):
    path = faulty_fmu("hours", *side, fmi_version=version)
    assert_allclose(
        play(runner, instances(path, {}), 1.0, [1800.0] * 2, 600.0)[1:, 0], np.tanh([0.5, 1])
    )
    with pytest.raises(FmuError) as caught:
        play(
            runner, instances(path, {"failure": "error", "fail_after": 1}), 1.0, [1800.0] * 3, 600.0
        )
    assert caught.value.time == pytest.approx(3600, rel=0.2)


def test_a_constant_step_in_hours_from_a_late_start(runner):
    specs = instances(faulty_fmu("hours", "fixed", "calendar", step=0.25), {})
    assert specs[0].fmu.suggested_step == 900
    assert play(runner, specs, 1.0, [3600.0], 900.0)[-1, 0] == pytest.approx(np.tanh(1))


@pytest.mark.parametrize(
    ("kind", "least", "most"),
    [
        ((), 1e14, 1e15),
        (("whole-days", "calendar"), 1e14, 1e15),
        (("works-to-the-stop", "open-ended"), np.inf, np.inf),
        (("steps-to-the-stop", "open-ended"), np.inf, np.inf),
        (("steps-to-the-stop", "works-to-the-stop", "open-ended"), np.inf, np.inf),
        (("overflows", "open-ended"), np.inf, np.inf),
        (("works-to-the-stop",), DAY, 1e8),
        (("allocates", "exchange"), 1e6, 2e7),
        (("overflows",), 2e8, 2**31),
    ],
)
def test_a_stop_time_is_found_by_trial(report, kind, least, most):
    # The trial runs on past the stop time that an FMU assumes, which this one counts as a fault.
    with Runner(workers=1) as own:
        (spec,) = own.with_timings(instances(faulty_fmu(*kind), {}))
        report.unlink(missing_ok=True)
        assert least <= spec.elapsed(spec.stop) <= most
        assert play(own, [spec], 1.0, [1.0, 2.0])[-1, 0] == pytest.approx(np.tanh(3))


@pytest.mark.parametrize("kind", [(), ("exchange",), ("multiples",)])
def test_a_given_stop_time_is_reached_and_never_passed(runner, kind):
    path = faulty_fmu(*kind, fmi_version=3)
    specs = instances(path, {}, start_time=-0.1, stop_time=0.2)
    assert play(runner, specs, 1.0, [0.1] * 3)[-1, 0] == pytest.approx(np.tanh(0.3))
    with pytest.raises(FmuError, match=r"0\.3 s after the start\nRaise this agent's `stop_time`"):
        play(runner, specs, 1.0, [0.1] * 4)


def test_an_fmu_that_ends_with_its_default_run_is_advised_a_stop_time(runner):
    path = faulty_fmu("short-table")
    with pytest.raises(FmuError, match="set `stop_time = 1`"):
        play(runner, instances(path, {}), 1.0, [0.75, 0.5])
    outputs = play(runner, instances(path, {}, stop_time=1.0), 1.0, [0.75, 0.25])
    assert outputs[-1, 0] == pytest.approx(np.tanh(1))


def test_a_fixed_internal_step_is_taken_whole_and_many_at_once(runner):
    path = faulty_fmu("multiples", fmi_version=3)
    specs = instances(path, {}) + instances(path, {}, ports=("u", "steps"))
    specs += instances(path, {}, ports=("u", "steps"), longest_step=0.105)
    assert specs[0].fmu.constant_step
    outputs = play(runner, specs, 1.0, [0.004, 0.004, 0.993], 0.01)
    assert_allclose(outputs[1:].T, [np.tanh([0, 0.01, 1]), [0, 1, 2], [0, 1, 11]])


@pytest.mark.parametrize("kind", ["ticking", "overshoots", "euler"])
def test_an_undeclared_internal_step_is_found_and_taken_once_at_a_time(runner, tmp_path, kind):
    suggestion = ("<DefaultExperiment ", '<DefaultExperiment stepSize="0.01" ')
    path = edited(faulty_fmu(kind), tmp_path / "car.fmu", suggestion)
    (spec,) = runner.with_timings(instances(path, {"c": 0}))
    assert spec.internal_step == (None if kind == "euler" else 0.01)
    outputs = play(runner, [spec], 1.0, [0.01] * 1000 + [20.0])[:, 0]
    assert_allclose(np.diff(outputs), [0.01] * 1000 + [20.0], rtol=1e-9)


def test_a_periodic_input_clock_is_ticked(runner):
    path = faulty_fmu("input-clock", "exchange", fmi_version=3)
    specs = instances(path, {"c": 0}) + instances(path, {"c": 0}, start_time=100.0)
    outputs = play(runner, specs, [[1.0], [10.0], [0.0]], [0.2, 0.1, 1.0])
    assert_allclose(outputs[1:].T, [[0.15, 0.7, 1.2]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("side", "edits", "why"),
    [
        ((), (), "only in model exchange"),
        (("exchange",), [('"constant"', '"countdown"')], "no declared period"),
        (("exchange",), [('name="u" ', 'name="u" clocks="28" ')], "a port belongs to it"),
    ],
)
def test_any_other_input_clock_is_refused_by_name(runner, tmp_path, side, edits, why):
    path = edited(faulty_fmu("input-clock", *side, fmi_version=3), tmp_path / "a.fmu", *edits)
    with pytest.raises(InputError, match=f"'sample' cannot be ticked: .*{why}"):
        play(runner, instances(path, {}), 1.0, [1.0])


@pytest.mark.parametrize("version", [2, 3])
def test_the_events_of_a_fast_clock_are_all_met_and_cost_little(runner, version):
    path, lag = faulty_fmu("metronome", "exchange", fmi_version=version), {"c": 0, "d": 0.01}
    ports = ("y", "steps", "evaluations")
    specs = [instances(path, lag, ports=("u", port))[0] for port in ports]
    y, events, evaluations = play(runner, specs, 1.0, [100.0005])[-1]
    assert y == pytest.approx(-100 * np.expm1(-1.000005), rel=1e-9)
    assert events == 100_000
    assert evaluations < 3.1 * events


def test_a_stiff_model_between_the_ticks_is_left_to_the_implicit_solver(runner):
    rates = np.array([1.0, 1e3, 1e7])
    specs = instances(faulty_fmu("metronome", "exchange"), *({"c": 0, "d": d} for d in rates))
    outputs = play(runner, specs, rates, [0.002] * 10)
    assert_allclose(outputs, -np.expm1(-np.outer(np.arange(11) * 0.002, rates)), atol=1e-7)
