"""The runner on a real Dask cluster."""

import os
import shutil
import subprocess
import sys
import time

import dask
import numpy as np
import psutil
import pytest

from benchmarks.fmus import build_vehicle
from fmu_tools import cluster as cluster_module
from fmu_tools.archive import open_fmu
from fmu_tools.cluster import Cluster
from fmu_tools.errors import FmuError, InputError, RunError
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec
from tests.support.dask_cluster import DaskCluster, closed_port, wait_for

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
    with DaskCluster(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    """Two living workers, and no child left on them afterwards."""
    shared.add_workers(2 - len(shared.living()))
    yield shared
    wait_for(lambda: not shared.children())


def drive_all():
    def job(shard, emit):
        shard.start(FORCES, UNLIMITED)
        return [shard.step(FORCES, 0.01) for _ in range(100)][-1]

    return job


def drive_each(stall_on=None):
    """Outcomes are (speed, the Dask worker's pid). One worker stalls after its first."""

    def job(shard, forces):
        shard.start(np.array(forces), np.full(len(forces), np.inf))
        for position, speed in enumerate(shard.step(np.array(forces), 1.0)):
            yield {position: (speed, os.getppid())}
            if os.getppid() == stall_on:
                time.sleep(100)

    return job


def test_a_shard_spreads_over_the_workers_and_fmus_travel_by_content(cluster, specs):
    with Runner(cluster=cluster.address) as runner:
        assert runner.run(drive_all(), specs) == pytest.approx(SPEEDS)
    for worker, cache in zip(cluster.workers, cluster.caches, strict=True):
        if worker in cluster.living():
            assert list(cache.glob(f"*/{specs[0].fmu.sha256}/model.fmu"))


def test_probing_spreads_over_the_workers(cluster, specs):
    with Runner(cluster=cluster.address) as runner:
        outcomes = dict(
            o for found in runner.each(drive_each(), specs, FORCES) for o in found.items()
        )
    assert [outcomes[index][0] for index in range(COUNT)] == pytest.approx(SPEEDS)
    assert {pid for _, pid in outcomes.values()} == {worker.pid for worker in cluster.living()}


@pytest.mark.parametrize("fate", ["kill", "suspend"])
def test_losing_a_worker_while_probing_loses_no_result(fate, cluster, specs):
    doomed, outcomes = cluster.living()[0], []
    silence = dask.config.set({"distributed.comm.timeouts.tcp": "11s"})
    with silence, Runner(cluster=cluster.address) as runner:
        for found in runner.each(drive_each(stall_on=doomed.pid), specs, FORCES):
            outcomes += found.items()
            if any(pid == doomed.pid for _, pid in found.values()):
                (orphan,) = doomed.children()
                getattr(doomed, fate)()
    doomed.kill()
    doomed.wait()
    assert [speed for _, (speed, _) in sorted(outcomes)] == pytest.approx(SPEEDS)
    assert sum(pid == doomed.pid for _, (_, pid) in outcomes) == 1
    wait_for(lambda: not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE)


def test_losing_a_worker_in_a_co_simulation_is_a_clear_error(cluster, specs):
    def endless(shard, emit):
        shard.start(FORCES, UNLIMITED)
        emit("started")
        for _ in range(100_000):
            shard.step(FORCES, 0.01)

    doomed = cluster.living()[0]
    with Runner(cluster=cluster.address) as runner:
        with pytest.raises(RunError, match=r"Dask worker tcp://127\.0\.0\.1:\d+ was lost"):
            runner.run(endless, specs, lambda _: doomed.kill())
        doomed.wait()
        assert runner.run(drive_all(), specs) == pytest.approx(SPEEDS)


def test_a_hanging_fmu_is_named_and_takes_no_worker_with_it(cluster, specs):
    slow = InstanceSpec("slow", specs[0].fmu, "u", "y", {"work": 2e9})
    with Runner(cluster=cluster.address, timeout=0.5) as runner, pytest.raises(FmuError) as caught:
        runner.run(drive_all(), [*specs[1:], slow])
    assert caught.value.agent == "slow"
    assert "timeout" in caught.value.cause
    assert len(cluster.client.nthreads()) == 2


def test_children_end_with_a_killed_client(cluster):
    script = (
        "import sys; from fmu_tools.cluster import Cluster;"
        "Cluster(sys.argv[1]).open(10.0); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script, cluster.address], stdin=-1) as client:
        wait_for(cluster.children)
        client.kill()
    assert wait_for(lambda: not cluster.children())


def test_a_worker_with_another_release_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "version", lambda _: "99.0")
    with pytest.raises(
        InputError, match=r"worker tcp.*has passivenet-fmi 99\.0 on .*, and the worker"
    ):
        Cluster(cluster.address)


def test_a_worker_without_the_package_is_refused(cluster, monkeypatch, tmp_path):
    (tmp_path / "only_here.py").write_text("def accept(dask_worker): pass")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(cluster_module, "_accept_children", __import__("only_here").accept)
    with pytest.raises(InputError, match=r"the worker has none that works.*No module named"):
        Cluster(cluster.address)


def test_no_workers_and_then_no_scheduler(tmp_path):
    with DaskCluster(tmp_path) as empty, dask.config.set({"distributed.comm.timeouts.connect": 3}):
        with pytest.raises(RunError, match="it has no workers"):
            Cluster(empty.address)
        empty.add_workers(1)
        place = Cluster(empty.address)
        empty.scheduler.kill()
        empty.scheduler.wait()
        with pytest.raises(RunError, match="the scheduler was lost"):
            place.open(10.0)
        place.close()


def test_an_unreachable_scheduler():
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "0.3s"})
    with impatient, closed_port() as address, pytest.raises(RunError, match="cannot be reached"):
        Cluster(address)


@pytest.mark.parametrize("address", ["", "127.0.0.1", "127.0.0.1:x", "127.0.0.1:0", "no://a:1"])
def test_what_is_no_address(address):
    with pytest.raises(InputError, match="no scheduler's address"):
        Cluster(address)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with closed_port() as address, pytest.raises(InputError, match=r"passivenet-fmi\[cluster\]"):
        Cluster(address)
