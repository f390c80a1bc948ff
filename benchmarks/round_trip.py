"""What one step of a co-simulation costs on a cluster: `python -m benchmarks.round_trip`."""

import logging
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from benchmarks.fmus import build_vehicle
from benchmarks.report import hardware, number, table
from fmu_tools.archive import open_fmu
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec

STEPS = 1000
WORKERS = 2


def measure(step: Callable[[], object], root: int) -> tuple[float, float]:
    """Return a step's median wall time, and its mean CPU time in all processes under `root`."""

    def cpu() -> float:
        family = [psutil.Process(root), *psutil.Process(root).children(recursive=True)]
        return sum(sum(process.cpu_times()[:2]) for process in family)

    for _ in range(20):
        step()
    before, times = cpu(), [time.perf_counter()]
    for _ in range(STEPS):
        step()
        times.append(time.perf_counter())
    return float(np.median(np.diff(times))), (cpu() - before) / STEPS


def main() -> None:
    from distributed import Client, LocalCluster

    root, inputs, machine = os.getpid(), np.ones(WORKERS), hardware()

    def job(shard, _):
        shard.start(inputs, np.full(WORKERS, np.inf))
        return measure(lambda: shard.step(inputs, 0.01), root)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["PASSIVENET_CACHE"] = folder
        fmu = open_fmu(build_vehicle(Path(folder)))
        specs = [InstanceSpec(f"car{k}", fmu, "u", "y") for k in range(WORKERS)]
        with LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster:
            with Runner(cluster=cluster.scheduler_address) as runner:
                found = {"Actors": runner.run(job, specs)}
            with Client(cluster) as client:
                found["An empty task for each worker"] = measure(
                    lambda: client.gather(client.map(abs, range(WORKERS), pure=False)), root
                )
    rows = [(way, *(number(1e3 * seconds) for seconds in both)) for way, both in found.items()]
    print(table(("A step by", "Median wall time, ms", "CPU time, ms"), rows), machine, sep="\n\n")


if __name__ == "__main__":
    main()
