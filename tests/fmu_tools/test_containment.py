"""Whatever an FMU does, the answer is an error that names the agent, the call and the time."""

# ruff: noqa: F811
import pickle

import numpy as np
import pytest

from fmu_tools.errors import FmuError
from fmu_tools.native.layout import Call
from fmu_tools.runner import Runner
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import hold, instances, outcomes, play


def failure_of(runner, path, values):
    with pytest.raises(FmuError) as caught:
        play(runner, instances(path, {}, values, {}), 1.0, [0.25] * 8)
    assert caught.value.agent == "car1"
    assert caught.value.remedy
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    return caught.value


@pytest.mark.parametrize(
    ("failure", "kind", "version", "cause", "call", "time"),
    [
        ("crash", (), 2, "crashed with SIGSEGV", "fmi2DoStep", 1.0),
        ("crash", ("once", "spawns"), 3, "crashed with SIGSEGV", "fmi3DoStep", 1.0),
        ("exit", ("spawns",), 3, "called exit with status 0", "fmi3DoStep", 1.0),
        ("nan", (), 2, "NaN", "fmi2GetReal", 1.25),
        ("nan", ("once",), 3, "NaN", "fmi3GetFloat64", 1.25),
        ("discard", (), 2, "Discard", "fmi2DoStep", 1.0),
        ("error", (), 3, "returned Error", "fmi3DoStep", 1.0),
        ("fatal", (), 2, "Fatal", "fmi2DoStep", 1.0),
        ("stop", (), 3, "asked to end", "fmi3DoStep", 1.0),
        ("early", (), 3, "before the end of the step", "fmi3DoStep", 1.0),
        ("crash", ("exchange",), 2, "SIGSEGV", "fmi2GetDerivatives", 1.0),
        ("error", ("exchange",), 3, "Error", "fmi3GetContinuousStateDerivatives", 1.0),
        ("nan", ("exchange",), 2, "solver cannot go on", "fmi2GetDerivatives", 1.0),
        ("stop", ("exchange",), 2, "asked to end", "fmi2CompletedIntegratorStep", 1.0),
    ],
)
def test_a_failure_in_a_step(runner, capfd, failure, kind, version, cause, call, time):
    path = faulty_fmu(*kind, fmi_version=version)
    error = failure_of(runner, path, {"failure": failure, "fail_after": 1.0})
    assert cause in error.cause
    assert (error.call, error.time) == (call, pytest.approx(time, abs=0.01))
    assert "the gearbox is at 900 °C" + (" (42)" if version == 2 else "") in error.log
    assert "last words of car1" in str(error)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("failure", ["crash", "error"])
def test_a_failure_in_initialisation(runner, failure):
    error = failure_of(runner, faulty_fmu(), {"failure": failure, "fail_after": -1.0})
    assert (error.call, error.time) == ("fmi2ExitInitializationMode", 0)


def test_a_crash_that_ctypes_reports_as_on_windows_is_the_fmus(runner):
    def job(shard, emit):
        def crash():
            raise OSError("exception: access violation writing 0x0000000000000000")

        shard.start(np.ones(1), np.full(1, np.inf))
        shard._shard._local.instances[0].call(Call.DO_STEP, crash)

    with pytest.raises(FmuError, match=r"'car0', fmi2DoStep.*FMU crashed with.*access violation"):
        runner.run(job, instances(faulty_fmu(), {}))


def test_an_instance_that_is_refused(runner):
    with pytest.raises(FmuError, match=r"fmi3InstantiateCoSimulation(.|\n)*no licence server"):
        play(runner, instances(faulty_fmu("unlicensed", fmi_version=3), {}), 1.0, [1.0])


def test_the_timeout_is_for_one_call_and_not_for_a_step_or_a_job():
    def slow_but_sound(shard, emit):
        import time

        shard.start(np.ones(1), np.full(1, 1e-3))
        time.sleep(1.3)
        h, took = 0.05, 0.0
        while took < 1.3:
            began = time.monotonic()
            output = shard.step(np.ones(1), h)
            took = time.monotonic() - began
            h *= max(1.2, 1.6 / took)
        return output[0]

    with Runner(timeout=1.0) as runner:
        assert 0 < runner.run(slow_but_sound, instances(faulty_fmu(), {"cost": 1e5})) <= 1
        error = failure_of(runner, faulty_fmu(), {"failure": "hang", "fail_after": 1.0})
    assert "did not return within the timeout of 1 s" in error.cause
    assert (error.call, error.time) == ("fmi2DoStep", 1.0)
    assert "--timeout" in error.remedy


def test_the_log_is_short_and_holds_no_other_agents_messages(runner):
    path = faulty_fmu("chatty")
    specs = instances(
        path, {"failure": "error", "fail_after": 1.0}, {"failure": "nan", "fail_after": 1.0}
    )

    def job(shard, emit):
        shard.start(np.ones(2), np.array([1e-3, np.inf]))
        shard.step(np.ones(2), 2.0, tolerant=True)
        return shard.faults[0].log.splitlines()

    lines = runner.run(job, specs)
    assert len(lines) == 12
    assert "  café 100% (42)" in lines
    assert sum("gearbox" in line for line in lines) == 1


def test_a_loop_that_diverges_does_not_reach_the_fmu(runner):
    with pytest.raises(FmuError, match="input to be set is NaN or infinite"):
        play(runner, instances(faulty_fmu(), {}), [[1.0], [np.inf]], [1.0, 1.0])


def test_in_each_only_the_culprits_fail():
    failures = {1: "crash", 2: "hang", 4: "exit", 5: "fatal", 6: "error"}
    values = [{"failure": failures.get(i, "none"), "fail_after": 1.5} for i in range(8)]
    payloads = [(1.0, 1), *[(1.0, 3)] * 7]
    with Runner(workers=1, timeout=1.5) as runner:
        found = outcomes(runner, hold, instances(faulty_fmu(), *values), payloads)
    assert [getattr(found[i], "agent", None) for i in failures] == [f"car{i}" for i in failures]
    assert [found[i][0] for i in (0, 3, 7)] == pytest.approx(np.tanh([1, 3, 3]))


def test_a_crash_after_the_results_are_in_is_a_warning(runner):
    runner.warnings.clear()
    specs = instances(faulty_fmu("crash-on-free"), {})
    assert play(runner, specs, 1.0, [1.0])[-1, 0] == pytest.approx(np.tanh(1))
    assert outcomes(runner, hold, specs, [(1.0, 1)])[0][0] == pytest.approx(np.tanh(1))
    (warning,) = runner.warnings
    assert "fmi2FreeInstance" in warning
    assert "SIGABRT" in warning


@pytest.mark.parametrize(
    ("kind", "version", "failure", "after"),
    [((), 3, "error", -1.0), (("once",), 2, "error", 1.0), (("exchange",), 2, "crash", 1.0)],
)
def test_a_failure_is_repeated_with_logging_on(runner, kind, version, failure, after):
    path = faulty_fmu("tight-lipped", *kind, fmi_version=version)
    values = {"failure": failure, "fail_after": after}
    assert "the gearbox is at 900 °C" in failure_of(runner, path, values).log
    _, error, _ = outcomes(runner, hold, instances(path, {}, values, {}), [(1.0, 2)] * 3)
    assert "the gearbox is at 900 °C" in error.log


@pytest.mark.parametrize("version", [2, 3])
def test_a_discard_that_asks_to_end_is_not_blamed_on_the_step(runner, version):
    path = faulty_fmu("discards-to-stop", fmi_version=version)
    error = failure_of(runner, path, {"failure": "stop", "fail_after": 1.0})
    assert "asked to end" in error.cause
    assert "`step`" not in error.remedy


@pytest.mark.parametrize(
    ("kind", "fields", "advice", "absent"),
    [
        ("unlicensed", {}, "asks for a licence", "`step`"),
        ("unwilling", {}, "vendor", "licence"),
        ("divides", {"rest_input": 0.0}, "`input_offset = 300`", "`step`"),
        ("divides unwilling", {"rest_input": 0.0}, "vendor", "input_offset"),
        ("whole-days", {"stop_time": 100.0}, "this `stop_time`", "`step`"),
        ("calendar", {"start_time": 0.0}, "this `start_time`", "`input_range`"),
    ],
)
def test_the_advice_is_what_helps(runner, kind, fields, advice, absent):
    with pytest.raises(FmuError) as caught:
        play(runner, instances(faulty_fmu(*kind.split()), {}, **fields), 0.0, [1.0])
    assert advice in caught.value.remedy
    assert absent not in caught.value.remedy
