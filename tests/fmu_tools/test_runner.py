# ruff: noqa: F811
import logging
import os
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from fmu_tools.errors import FmuError, InputError, RunError
from fmu_tools.runner import Runner
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import (  # noqa: F401
    is_gone,
    no_rule_broken,
    report,
    runner,
    wait_until,
)
from tests.support.faulty_jobs import hold, instances, outcomes, play

ROOT = Path(__file__).parents[2]


def cars(count, **values):
    return instances(faulty_fmu(), *({"c": 1.0 + i, **values} for i in range(count)))


def processes(found):
    return {process for _, process in found}


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr("fmu_tools.processes.executor.usable_cores", lambda: 2)


@pytest.mark.parametrize("options", [{"workers": 0}, {"timeout": 0}, {"timeout": np.nan}])
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Runner(**options)


def test_messages_logs_and_errors_cross_from_the_child(runner, caplog, capfd):
    def job(shard, emit):
        emit("first")
        print("chatter")
        logging.getLogger("passivenet_fmi.job").info("half way")
        emit(os.getpid())
        return {}["no such key"]

    heard = []
    with caplog.at_level(logging.INFO), pytest.raises(KeyError) as caught:
        runner.run(job, cars(1), heard.append)
    assert heard[0] == "first"
    assert heard[1] != os.getpid()
    assert caplog.messages == ["half way"]
    assert "in job" in caught.value.__notes__[0]
    assert capfd.readouterr() == ("", "")


def test_modules_are_imported_before_the_first_job():
    with Runner(preload=["colorsys", "no_such_module"]) as runner:
        assert runner.run(lambda shard, emit: "colorsys" in sys.modules, [])


def test_a_job_that_dies_by_itself_blames_no_fmu(runner):
    with pytest.raises(RunError, match="outside any call to an FMU: it called exit with status 7"):
        runner.run(lambda shard, emit: os._exit(7), cars(1))


def test_a_worker_that_is_lost_once_loses_no_result(runner, tmp_path):
    def unlucky(shard, payloads):
        for found in hold(shard, payloads):
            yield found
            if not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    found = outcomes(runner, unlucky, cars(2, c=1.0), [(1.0, 1), (1.0, 2)])
    assert [output for output, _ in found] == pytest.approx(np.tanh([1, 2]))
    assert len(processes(found)) == 2


def test_outcomes_come_at_once_and_leaving_early_ends_the_child(runner):
    specs = cars(1) + cars(1, failure="hang", fail_after=1.5)
    batches = runner.each(hold, specs, [(1.0, 1), (1.0, 2)])
    child = psutil.Process(next(batches)[0][1])
    batches.close()
    assert is_gone(child)


def test_a_small_job_keeps_to_one_child_and_many_agents_do_not(two_cores):
    with Runner() as runner:
        rounds = [outcomes(runner, hold, cars(30), [(1.0, 20)] * 30) for _ in range(3)]
        last = runner.run(lambda shard, emit: os.getpid(), cars(30))
        assert processes(rounds[0] + rounds[1] + rounds[2]) == {last}
        assert len(processes(outcomes(runner, hold, cars(700), [(1.0, 1)] * 700))) == 2


def test_costly_fmus_are_spread_over_the_cores_with_the_same_results(two_cores):
    specs, payloads = cars(5, cost=1e6), [(1.0 + i, 30) for i in range(5)]
    job = partial(hold, h=0.01)
    with Runner() as runner:
        spread = outcomes(runner, job, specs, payloads)
    with Runner(workers=3) as runner:
        three = outcomes(runner, job, cars(5), payloads)
    assert (len(processes(spread)), len(processes(three))) == (2, 3)
    assert [output for output, _ in spread] == [output for output, _ in three]


def test_a_costly_shard_takes_on_a_helper_with_the_same_results():
    def job(shard, emit):
        runs, u = [], np.arange(5.0)
        for _ in range(2):
            shard.start(u, np.full(5, np.inf))
            runs.append([shard.step(u, 0.1) for _ in range(30)])
            emit(len(psutil.Process().children()))
        try:
            shard.step(np.array([0, 0, 0, 9, 0]), 0.1)
        except FmuError as error:
            emit(error.agent)
        return runs

    heard = []
    with Runner(workers=2) as runner:
        alone, helped = runner.run(
            job, cars(5, cost=2e5, failure="error", fail_above=8), heard.append
        )
        assert_array_equal(alone, helped)
        assert heard == [0, 1, "car3"]
        with pytest.raises(FmuError, match=r"'car3', fmi2DoStep at t = 3 s: the FMU crashed"):
            runner.run(job, cars(5, cost=2e5, failure="crash", fail_above=8))


def test_memory_and_files_after_5000_leaky_experiments_are_where_they_were_after_500():
    def measured(shard, payloads):
        for found in hold(shard, payloads):
            child = psutil.Process()
            yield dict.fromkeys(found, (child.memory_info().rss, child.num_fds()))

    parent, specs, seen = psutil.Process(), cars(500, leak=100_000), []
    with Runner(workers=1) as runner:
        for _ in range(10):
            in_child = outcomes(runner, measured, specs, [(1.0, 1)] * len(specs))[0]
            seen.append((*in_child, parent.memory_info().rss, parent.num_fds()))
    early, late = np.array(seen[0]), np.max(seen[1:], axis=0)
    assert early[1] >= 500
    # Unchecked, the child would have grown by 450 MB and 4,500 files.
    assert (late - early <= [10e6, 0, 10e6, 0]).all()


def test_a_leak_of_memory_alone_is_bounded_too(runner):
    def leak(shard, emit):
        sys.modules.setdefault("leaked", type(sys)("leaked")).__dict__[os.urandom(8).hex()] = (
            b"x" * 40_000_000
        )
        return os.getpid()

    assert len({runner.run(leak, cars(1)) for _ in range(4)}) > 1


def test_closing_leaves_no_process_and_no_folder(tmp_path, monkeypatch):
    specs = instances(faulty_fmu("spawns", "shared-state"), {}, {})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = set(psutil.Process().children(recursive=True))
    with Runner() as runner:
        play(runner, specs, 1.0, [1.0])
        started = set(psutil.Process().children(recursive=True)) - before
        assert len(started) >= 3
        assert list(tmp_path.iterdir())
    wait_until(lambda: all(map(is_gone, started)))
    assert not list(tmp_path.iterdir())


SCRIPT = """
import sys
import numpy as np
from fmu_tools.runner import Runner
from tests.support.faulty_jobs import instances

class Push:
    force = np.ones(4)

def job(shard, emit):
    shard.start(Push.force, np.full(4, np.inf))
    emit(Push())
    shard.step(Push.force, 2.0)

hang = {"failure": "hang", "fail_after": 1.0}
specs = instances(sys.argv[1], hang, hang) + instances(sys.argv[2], hang, hang)
with Runner() as runner:
    runner.run(job, specs, lambda push: print(isinstance(push, Push), flush=True))
"""


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGKILL])
def test_a_script_without_a_main_guard_that_is_stopped_leaves_nothing(tmp_path, sent):
    (tmp_path / "script.py").write_text(SCRIPT)
    (scratch := tmp_path / "temporary").mkdir()
    with subprocess.Popen(
        [
            sys.executable,
            tmp_path / "script.py",
            faulty_fmu("shared-state"),
            faulty_fmu("once", "spawns"),
        ],
        env={**os.environ, "TMPDIR": str(scratch), "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as script:
        try:
            assert script.stdout.readline() == b"True\n"
            family = psutil.Process(script.pid).children(recursive=True)
            assert len(family) == 5
            assert list(scratch.iterdir())
            script.send_signal(sent)
            script.wait(60)
        finally:
            script.kill()
    wait_until(lambda: all(map(is_gone, family)))
    assert not list(scratch.iterdir())


def test_a_watch_ends_a_job_even_inside_a_call_to_the_fmu():
    specs, looks = cars(1, failure="hang", fail_after=0.5), []

    def watch():
        looks.append(None)
        if len(looks) % 3 == 0:
            raise TimeoutError

    def whole(shard, emit):
        return list(hold(shard, [(1.0, 3)]))

    with Runner(timeout=1e4) as runner:
        with pytest.raises(TimeoutError):
            runner.run(whole, specs, watch=watch)
        with pytest.raises(TimeoutError):
            list(runner.each(hold, specs, [(1.0, 3)], watch=watch))
        assert len(outcomes(runner, hold, cars(1), [(1.0, 3)])) == 1
