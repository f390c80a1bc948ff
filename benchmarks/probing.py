"""Probing with one worker, with two, and on a cluster."""

import logging
import time
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import passivenet_fmi as pn
from benchmarks.bench import COSTLIEST, COSTLY, Bench
from benchmarks.report import number, table
from fmu_tools.arrays import Floats
from fmu_tools.runner import Runner

log = logging.getLogger(__name__)

WORKLOADS = ((300, COSTLY), (1000, COSTLY), (4000, COSTLY), (300, COSTLIEST))


@dataclass(frozen=True)
class Timed:
    probing: float
    whole: float
    gains: Floats


def workers(bench: Bench) -> list[str]:
    """Design for costly FMUs in each of the three ways, which must give the same gains."""
    from distributed import LocalCluster

    logging.getLogger("distributed").setLevel(logging.WARNING)
    workloads = WORKLOADS[:1] if bench.trial else WORKLOADS
    rings = {
        f"{bench.size(n):,} FMUs, {model.title}": bench.ring(bench.size(n), model)
        for n, model in workloads
    }
    runs = {name: [_design(ring, workers=n) for n in (1, 2)] for name, ring in rings.items()}
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        for name, ring in rings.items():
            runs[name].append(_design(ring, cluster=cluster.scheduler_address))

    rows, differences = [], []
    for name, (one, two, remote) in runs.items():
        differences += [np.abs(other.gains / one.gains - 1).max() for other in (two, remote)]
        cells = (f"{number(run.probing)} ({number(run.whole)})" for run in runs[name])
        rows.append((name, *cells, number(one.probing / two.probing)))
    ways = "One worker", "Two workers", "A local cluster of two"
    return [
        "Seconds of probing, and in brackets of the whole `synthesize` with `check=False`.",
        table(("Workload", *ways, "Two workers' speed of probing over one's"), rows),
        f"The largest relative difference in any gain is {number(max(differences))}.",
    ]


def _design(network: pn.Network, **where: object) -> Timed:
    log.info("Probing %d costly FMUs with %s", len(network.agents), where)
    rounds, each = [], Runner.each

    def timed_each(*arguments: object, **options: object):
        began = time.perf_counter()
        yield from each(*arguments, **options)
        rounds.append(time.perf_counter() - began)

    # Every experiment goes through Runner.each, and nothing else does.
    with patch.object(Runner, "each", timed_each):
        began = time.perf_counter()
        gains = pn.synthesize(network, epsilon=0.2, fresh=True, check=False, **where).gains
        whole = time.perf_counter() - began
    if not rounds:
        raise RuntimeError("no experiment went through Runner.each, so probing was not timed")
    return Timed(sum(rounds), whole, gains)
