"""Probing with one worker, with two, and on a cluster."""

import logging
import time
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import passivenet_fmi as pn
from benchmarks.bench import Bench
from benchmarks.report import Section, number, table
from fmu_tools.arrays import Floats
from fmu_tools.runner import Runner

log = logging.getLogger(__name__)

WORKLOADS = ((300, "5 µs"), (1000, "5 µs"), (4000, "5 µs"), (300, "50 µs"))


@dataclass(frozen=True)
class Timed:
    probing: float
    whole: float
    gains: Floats


def workers(bench: Bench) -> Section:
    """Design for costly FMUs in each of the three ways, which must give the same gains."""
    from distributed import LocalCluster

    logging.getLogger("distributed").setLevel(logging.WARNING)
    workloads = WORKLOADS[:1] if bench.trial else WORKLOADS
    rings = {
        f"{bench.size(n):,} FMUs, {cost}": bench.ring(bench.size(n), cost) for n, cost in workloads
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

    section, rows, differences = Section(), [], []
    for name, (one, two, remote) in runs.items():
        what = f"Probing {name}: two workers' speed over one's"
        section.at_least(what, [one.probing / two.probing], 1.7, " ×")
        differences += [np.abs(other.gains / one.gains - 1).max() for other in (two, remote)]
        rows.append((name, *(f"{number(r.probing)} ({number(r.whole)})" for r in runs[name])))
    section.at_most("Relative change of any gain with workers or cluster", [max(differences)], 0)
    section.details += [
        "Seconds of probing, and in brackets of the whole `synthesize` with `check=False`.",
        table(("Workload", "One worker", "Two workers", "A local cluster of two"), rows),
    ]
    return section


def _design(network: pn.Network, **where: object) -> Timed:
    log.info("Probing %d costly FMUs with %s", len(network.agents), where)
    rounds, each = [], Runner.each

    def timed_each(*arguments: object):
        began = time.perf_counter()
        yield from each(*arguments)
        rounds.append(time.perf_counter() - began)

    # Every experiment goes through Runner.each, and nothing else does.
    with patch.object(Runner, "each", timed_each):
        began = time.perf_counter()
        gains = pn.synthesize(network, epsilon=0.2, fresh=True, check=False, **where).gains
        return Timed(sum(rounds), time.perf_counter() - began, gains)
