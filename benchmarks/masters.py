"""Stepping and starting, beside the other masters."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np

import passivenet_fmi as pn
from benchmarks.bench import VEHICLE, Bench
from benchmarks.peers import CONTAINER, LIBCOSIM, PEERS, Peer
from benchmarks.report import Section, number, table
from benchmarks.truth import ACCURACY, INTERVAL, STOP, fleet, ring_errors
from fmu_tools.archive import open_fmu
from fmu_tools.export import build_fmu
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec

log = logging.getLogger(__name__)

# Agents, the cost of one FMU step, and how many times faster than the fastest peer we aim to be.
WORKLOADS = ((30, "5 µs", 50), (300, "5 µs", 50), (1000, "lightest", 10), (30, "lightest", 1))


@dataclass(frozen=True)
class Run:
    seconds: float
    steps: int
    error: float


def stepping(bench: Bench) -> Section:
    """Time the stepping alone, for each workload, gain and master."""
    sizes = {bench.size(agents) for agents, _, _ in WORKLOADS}
    log.info("Finding the peers' longest accurate steps")
    with ThreadPoolExecutor() as pool:
        cases = product((CONTAINER, LIBCOSIM), sizes, bench.gains)
        list(pool.map(lambda case: bench.peers.steps(*case), cases))

    section, times, counts = Section(), [], {}
    for agents, cost, target in WORKLOADS:
        size = bench.size(agents)
        workload = f"{size:,} FMUs, {cost}"
        log.info("Stepping %s", workload)
        ours = {gain: _our_run(bench, size, cost, gain) for gain in bench.gains}
        theirs = [_peer_runs(bench, peer, size, cost) for peer in PEERS]
        ratios = [min(runs[gain][0] for runs in theirs) / run.seconds for gain, run in ours.items()]
        section.at_least(f"{workload}: speed over the fastest peer's", ratios, target, " ×")
        for gain, run in ours.items():
            cells = [number(runs[gain][0]) + runs[gain][1] for runs in theirs]
            times.append((workload, f"{gain:,g}", number(run.seconds), *cells))
            steps = [f"{bench.peers.steps(peer, size, gain):,}" for peer in (CONTAINER, LIBCOSIM)]
            accuracy = f"{bench.tolerance(size, gain):.1e}", f"{run.error:.1e}"
            counts[size, gain] = (*accuracy, f"{run.steps:,}", *steps)
        if agents == 1000:
            bare = bench.loop.cost(size, 0)
            overheads = [1e9 * (run.seconds / run.steps / size - bare) for run in ours.values()]
            section.at_most(f"{workload}: our overhead for each FMU step", overheads, 200, " ns")

    works = [bench.work[cost] for cost in ("lightest", "100 ns", "5 µs")]
    costs = (f"{number(1e9 * bench.loop.cost(30, work))} ns" for work in works)
    section.details += [
        "Seconds of stepping; * is extrapolated from a shorter stretch.",
        table(("Workload", "Gain", "passivenet", *(peer.title for peer in PEERS)), times),
        table(
            ("Agents", "Gain", "Our tolerance", "Our error", "Our steps", "FMPy's", "libcosimpy's"),
            [(f"{size:,}", f"{gain:,g}", *row) for (size, gain), row in sorted(counts.items())],
        ),
        f"In the C loop, one step of the three FMUs costs {', '.join(costs)}.",
    ]
    return section


def _our_run(bench: Bench, size: int, cost: str, gain: float) -> Run:
    network = bench.ring(size, cost)
    runs = [
        pn.simulate(
            network, gain, stop=STOP, interval=INTERVAL, tolerance=bench.tolerance(size, gain)
        )
        for _ in range(bench.repeats)
    ]
    best = min(runs, key=lambda run: run.stepping_seconds)
    return Run(best.stepping_seconds, best.steps, checked_error(best.outputs[1:], gain))


def checked_error(outputs: np.ndarray, gain: float) -> float:
    """Our largest error. A time is worth nothing unless that is within the accuracy."""
    error = float(ring_errors(outputs, gain).max())
    if error > ACCURACY:
        raise RuntimeError(f"our error is {error:.3g} for {outputs.shape[1]} agents at gain {gain}")
    return error


def _peer_runs(bench: Bench, peer: Peer, size: int, cost: str) -> dict[float, tuple[float, str]]:
    """Seconds at each gain, and the mark for extrapolation.

    A step costs the same at any gain. So once a run is too long to finish, the longer ones are
    worked out from its pace.
    """
    steps = {gain: bench.peers.steps(peer, size, gain) for gain in bench.gains}
    runs, finished = {}, True
    for gain in sorted(steps, key=steps.__getitem__):
        if finished:
            timing = bench.peers.step(peer, size, gain, bench.work[cost])
            finished = timing.steps >= steps[gain]
        runs[gain] = timing.step_seconds * steps[gain], "" if finished else "*"
    return runs


def starting(bench: Bench) -> Section:
    """Time the way from the library's vehicle FMU to 1,000 initialised instances."""
    size, path = bench.size(1000), build_fmu(VEHICLE).path

    def our_start() -> float:
        began = time.perf_counter()
        fmu = open_fmu(path)
        ports = fmu.port(None, "input").name, fmu.port(None, "output").name
        parameters = fleet(size).parameters()
        specs = [InstanceSpec(name, fmu, *ports, values) for name, values in parameters.items()]
        with Runner() as runner:
            runner.run(lambda shard, _: shard.start(np.zeros(size), np.full(size, np.inf)), specs)
        return time.perf_counter() - began

    ours = min(our_start() for _ in range(bench.repeats))
    theirs = {peer.title: bench.peers.start(peer, path, size) for peer in PEERS}
    section = Section()
    what = f"Starting {size:,} instances: speed over the fastest peer's"
    section.at_least(what, [min(theirs.values()) / ours], 1, " ×")
    seconds = [number(value) for value in (ours, *theirs.values())]
    section.details.append(table(("", "passivenet", *theirs), [("Seconds", *seconds)]))
    return section
