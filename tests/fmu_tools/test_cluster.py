"""The runner on a real Dask cluster."""

import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from dask.utils import key_split
from distributed import LocalCluster

from benchmarks.fmus import build_vehicle
from fmu_tools.archive import open_fmu
from fmu_tools.cluster import connection, tasks, worker
from fmu_tools.cluster.connection import Connection
from fmu_tools.errors import FmuError, InputError, RunError
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec
from tests.support.dask_cluster import DaskCluster, closed_port, wait_for
from tests.support.faulty import faulty_fmu
from tests.support.faulty_jobs import MIXED_PORTS, hold, instances, mixed_truth, outcomes, play

COUNT = 6
UNLIMITED = np.full(COUNT, np.inf)
# From rest, dv/dt = u - v^2 gives v = sqrt(u) tanh(sqrt(u) t).
FORCES = np.arange(1.0, COUNT + 1)
SPEEDS = np.sqrt(FORCES) * np.tanh(np.sqrt(FORCES))


@pytest.fixture(scope="module")
def specs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vehicle")
    fmu = open_fmu(build_vehicle(folder))
    # Workers cannot cheat by reading the path.
    shutil.rmtree(folder)
    return [InstanceSpec(f"car{number}", fmu, "u", "y") for number in range(COUNT)]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    silence = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s"}
    with DaskCluster(tmp_path_factory.mktemp("dask"), **silence) as cluster:
        yield cluster
        assert not cluster.client.run_on_scheduler(lambda: "fmu_tools" in sys.modules)
        wait_for(lambda: not cluster.children())


@pytest.fixture
def cluster(shared):
    """Two living workers, and no task left on them afterwards."""
    shared.add_workers(2 - len(shared.living()))
    yield shared
    wait_for(
        lambda: (
            not any(shared.client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())
        )
    )


def drive_all():
    def job(shard, emit):
        shard.start(FORCES, UNLIMITED)
        return [shard.step(FORCES, 0.01) for _ in range(100)][-1]

    return job


def drive_each(stall_on=None):
    """Outcomes are (speed, the Dask worker's pid, its child's). `stall_on` gives only one."""

    def job(shard, forces):
        shard.start(np.array(forces), np.full(len(forces), np.inf))
        for position, speed in enumerate(shard.step(np.array(forces), 1.0)):
            yield {position: (speed, os.getppid(), os.getpid())}
            if stall_on in (os.getppid(), "all"):
                time.sleep(100)

    return job


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_instances_with_several_ports_are_spread_over_the_workers(cluster):
    values, steps = [{"w": 1.0}, {"c": 2.0}, {"v0": -1.0}], [0.1, 0.5]
    ships = instances(faulty_fmu("typed", fmi_version=3), *values, ports=MIXED_PORTS)
    inputs = np.random.default_rng(0).uniform(-1, 1, (2, 9))
    with Runner(cluster=cluster.address) as runner:
        outputs = play(runner, ships, inputs, steps)
    assert outputs == pytest.approx(mixed_truth(values, inputs, steps), abs=2e-6)


def test_probing_runs_as_named_tasks_and_an_fmu_is_sent_once(cluster, specs):
    with Runner(cluster=cluster.address) as runner:
        rounds = [
            dict(
                o
                for found in runner.each(drive_each(), specs, FORCES, label=label)
                for o in found.items()
            )
            for label in ("survey", "step_test 2")
        ]
    with Runner() as runner:
        here = outcomes(runner, drive_each(), specs, FORCES)
    assert [speed for speed, *_ in here] == pytest.approx(SPEEDS)
    for found in rounds:
        assert [found[index][0] for index in range(COUNT)] == [speed for speed, *_ in here]
    everything = [outcome for found in rounds for outcome in found.values()]
    assert {pid for _, pid, _ in everything} == {worker.pid for worker in cluster.living()}
    finished = cluster.tasks()
    # Each thread gets one task. A first one that finds no FMU is followed by another.
    assert finished["survey"] == 4
    assert (finished["step-test"], finished["send-fmu"]) == (2, 1)


def test_costly_fmus_make_more_tasks_than_there_are_threads(cluster, specs, monkeypatch):
    monkeypatch.setattr(tasks, "_TASK_SECONDS", 1e-9)
    with Runner(cluster=cluster.address) as runner:
        for label in ("first", "second"):
            list(runner.each(drive_each(), specs, FORCES, label=label))
    assert cluster.tasks()["second"] == COUNT


def test_a_shard_spreads_over_actors_and_shows_as_tasks(cluster, specs, tmp_path):
    def job(shard, emit):
        speeds = drive_all()(shard, emit)
        emit(None)
        while not heard.exists():
            time.sleep(0.01)
        return speeds

    def look(_):
        seen.append(cluster.client.processing())
        heard.touch()

    seen, heard = [], tmp_path / "heard"
    with Runner(cluster=cluster.address) as runner:
        speeds = runner.run(job, specs, look)
    with Runner() as runner:
        assert speeds.tolist() == runner.run(drive_all(), specs).tolist()
    assert [[key_split(key) for key in keys] for keys in seen[0].values()] == [
        ["co-simulation"]
    ] * 2


def test_fmus_that_crash_or_hang_in_a_task_take_no_worker_with_them(cluster):
    failures = {1: "crash", 2: "hang", 4: "exit"}
    values = [{"failure": failures.get(i, "none"), "fail_after": 1.5} for i in range(COUNT)]
    before = cluster.client.nthreads()
    with Runner(workers=2, cluster=cluster.address, timeout=2) as runner:
        found = outcomes(runner, hold, instances(faulty_fmu(), *values), [(1.0, 3)] * COUNT)
    assert [found[i].agent for i in failures] == [f"car{i}" for i in failures]
    assert "the gearbox is at 900 °C" in found[1].log
    assert [found[i][0] for i in (0, 3, 5)] == pytest.approx([np.tanh(3)] * 3)
    assert cluster.client.nthreads() == before


def test_a_jobs_warnings_and_errors_arrive_whole(cluster, specs):
    def job(shard, forces):
        logging.getLogger("passivenet_fmi.job").warning("mind the gap")
        raise InputError("x" * 20_000, place="here", remedy="Do better.")

    with Runner(1, cluster.address) as runner, pytest.raises(InputError) as caught:
        list(runner.each(job, specs, FORCES))
    assert (len(caught.value.cause), runner.warnings) == (20_000, ["mind the gap"])


def test_outcomes_arrive_even_if_no_event_does(cluster, specs, monkeypatch):
    monkeypatch.setattr(tasks, "TOPIC", f"not {worker.TOPIC}")
    with Runner(1, cluster.address) as runner:
        found = outcomes(runner, drive_each(), specs, FORCES)
    assert [speed for speed, *_ in found] == pytest.approx(SPEEDS)


def test_outcomes_come_at_once_and_a_watch_stops_the_tasks(cluster, specs):
    def watch():
        if child is not None:
            raise TimeoutError

    child = None
    with Runner(1, cluster.address) as runner:
        batches = runner.each(drive_each(stall_on="all"), specs, FORCES, watch=watch)
        child = next(batches)[0][2]
        with pytest.raises(TimeoutError):
            next(batches)
        wait_for(lambda: has_ended(child))


@pytest.mark.parametrize("fate", ["kill", "suspend"])
def test_losing_a_worker_while_probing_loses_no_result(fate, cluster, specs):
    doomed, results = cluster.living()[0], []
    with Runner(workers=2, cluster=cluster.address) as runner:
        # A worker that has the FMU is sure to keep its task.
        runner.run(drive_all(), specs)
        wait_for(lambda: not any(cluster.client.processing().values()))
        for found in runner.each(drive_each(stall_on=doomed.pid), specs, FORCES):
            results += found.items()
            for _, pid, child in found.values():
                if pid == doomed.pid:
                    orphan = child
                    getattr(doomed, fate)()
    doomed.kill()
    doomed.wait()
    assert [speed for _, (speed, *_) in sorted(results)] == pytest.approx(SPEEDS)
    assert sum(pid == doomed.pid for _, (_, pid, _) in results) == 1
    wait_for(lambda: has_ended(orphan))


@pytest.mark.parametrize("fate", ["kill", "suspend"])
def test_losing_a_worker_in_a_co_simulation_is_a_clear_error(fate, cluster, specs):
    def endless(shard, emit):
        shard.start(FORCES, UNLIMITED)
        emit("started")
        for _ in range(100_000):
            shard.step(FORCES, 0.01)

    doomed = cluster.living()[0]
    with Runner(cluster=cluster.address) as runner:
        with pytest.raises(RunError, match=r"Dask worker tcp://127\.0\.0\.1:\d+ was lost"):
            runner.run(endless, specs, lambda _: getattr(doomed, fate)())
        doomed.kill()
        doomed.wait()
        assert runner.run(drive_all(), specs) == pytest.approx(SPEEDS)


def test_a_hanging_fmu_is_named_and_takes_no_worker_with_it(cluster, specs):
    slow = InstanceSpec("slow", specs[0].fmu, "u", "y", {"work": 2e9})
    with Runner(3, cluster.address, timeout=0.5) as runner, pytest.raises(FmuError) as caught:
        runner.run(drive_all(), [*specs[1:], slow])
    assert caught.value.agent == "slow"
    assert "timeout" in caught.value.cause
    assert len(cluster.client.nthreads()) == 2


CLIENT = """
import sys
from fmu_tools.runner import Runner
from tests.support.faulty_jobs import hold, instances, play

hanging = instances(sys.argv[2], {"failure": "hang", "fail_after": 1.5})
with Runner(cluster=sys.argv[1]) as runner:
    if sys.argv[3] == "probing":
        list(runner.each(hold, hanging, [(1.0, 3)]))
    else:
        play(runner, hanging, 1.0, [1.0] * 3)
"""


@pytest.mark.parametrize("work", ["probing", "co-simulation"])
def test_children_end_with_a_killed_client(work, cluster):
    command = [sys.executable, "-c", CLIENT, cluster.address, faulty_fmu(), work]
    earlier = set(cluster.children())
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as client:
        try:
            (child,) = wait_for(lambda: set(cluster.children()) - earlier)
            wait_for(lambda: any(cluster.client.processing().values()))
        finally:
            client.kill()
    wait_for(lambda: has_ended(child.pid))


def test_a_worker_with_another_release_is_refused(cluster, specs, monkeypatch):
    monkeypatch.setattr(connection, "version", lambda _: "99.0")
    refusal = r"worker tcp.*has passivenet-fmi 99\.0 on .*, and the worker has passivenet"
    with Runner(cluster=cluster.address) as runner, pytest.raises(InputError, match=refusal):
        runner.with_timings(specs)


def test_a_worker_without_the_code_is_refused(cluster, specs, monkeypatch, tmp_path):
    (tmp_path / "only_here.py").write_text("def run_task(request): pass")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(tasks, "run_task", __import__("only_here").run_task)
    refusal = r"the worker has none that works.*No module named"
    with Runner(cluster=cluster.address) as runner, pytest.raises(InputError, match=refusal):
        runner.with_timings(specs)
    assert len(cluster.client.nthreads()) == 2


def test_an_adaptive_cluster_grows_from_nothing_and_keeps_the_workers_of_a_shard(specs, tmp_path):
    def until_two_run(shard, forces):
        (tmp_path / f"worker{os.getppid()}").touch()
        while len(list(tmp_path.glob("worker*"))) < 2:
            time.sleep(0.05)
        yield from job(shard, forces)

    def with_a_pause(shard, emit):
        shard.start(FORCES, UNLIMITED)
        time.sleep(3)  # An idle worker is retired after a third of this.
        return shard.step(FORCES, 1.0)

    job = drive_each()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **loopback) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=5, target_duration="1s")
        with Runner(cluster=cluster.scheduler_address) as runner:
            found = outcomes(runner, until_two_run, specs, FORCES)
            assert [speed for speed, *_ in found] == pytest.approx(SPEEDS)
            wait_for(lambda: not cluster.scheduler.workers)
            assert runner.run(with_a_pause, specs) == pytest.approx(SPEEDS)
            wait_for(lambda: not cluster.scheduler.workers)


def test_no_workers_then_too_many_lost_and_then_no_scheduler(specs, tmp_path):
    def kill_the_worker(shard, forces):
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(100)

    strict = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    hasty = {"distributed.comm.timeouts.connect": 3, "distributed.scheduler.no-workers-timeout": 1}
    with (
        DaskCluster(tmp_path, **strict) as empty,
        dask.config.set(hasty),
        Runner(1, empty.address) as runner,
    ):
        with pytest.raises(RunError, match="it has no workers, and none came in 1 s"):
            runner.with_timings(specs)
        empty.add_workers(1)
        with pytest.raises(RunError, match=r"workers? .*lost(.|\n)*allowed-failures"):
            list(runner.each(kill_the_worker, specs, FORCES))
        empty.add_workers(1)
        batches = runner.each(drive_each(stall_on="all"), specs, FORCES)
        next(batches)
        empty.scheduler.kill()
        with pytest.raises(RunError, match="the scheduler was lost"):
            next(batches)


def test_an_unreachable_scheduler():
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "0.3s"})
    with impatient, closed_port() as address, pytest.raises(RunError, match="cannot be reached"):
        Connection(address)


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:x", "127.0.0.1:0", "no://a:1"])
def test_what_is_no_address(address):
    with pytest.raises(InputError, match="no scheduler's address"):
        Connection(address)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with closed_port() as address, pytest.raises(InputError, match=r"passivenet-fmi\[cluster\]"):
        Connection(address)
