"""Stepping and starting, beside the other masters."""

import logging
import time
from functools import partial
from itertools import product

import numpy as np

from benchmarks.bench import (
    COSTLY,
    COSTLY_FIXED,
    COSTLY_RUNGE_KUTTA,
    FIXED,
    LIGHT,
    LIGHTEST,
    RUNGE_KUTTA,
    VEHICLE,
    Bench,
    Model,
)
from benchmarks.explicit import Run
from benchmarks.peers import CONTAINER, ECCO, FIXED_STEP, LIBCOSIM, Peer
from benchmarks.report import number, table
from benchmarks.search import TUNED_SIZE, accurate
from benchmarks.truth import checked_error, fleet
from fmu_tools import build_fmu
from fmu_tools.archive import open_fmu
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec

log = logging.getLogger(__name__)

EXPLICIT = "Adaptive explicit"
NOT_RUN = "not run"
EXTRAPOLATED = "Seconds of stepping; * is extrapolated from a shorter stretch."

MODELS = (COSTLY, COSTLY_RUNGE_KUTTA, COSTLY_FIXED, RUNGE_KUTTA, FIXED)
WORKLOADS = ((300, COSTLY), (1000, LIGHTEST), (30, LIGHTEST))

# Above this gain, a whole run of ECCO, or of any explicit master on a costly solver, is too long.
_MODERATE = 1000


def steps(bench: Bench) -> list[str]:
    """Count every master's steps. No load on the machine changes these figures."""
    rows = []
    for size, gain in product(sorted({bench.size(n) for n, _ in WORKLOADS}), bench.gains):
        log.info("Counting the steps for %d FMUs at gain %g", size, gain)
        ours, rival = bench.ours(size, LIGHTEST, gain), bench.rival(size, LIGHTEST, gain)
        runs_ecco = size <= TUNED_SIZE and gain < _MODERATE
        rows.append(
            (
                f"{size:,}",
                f"{gain:,g}",
                f"{bench.tolerance(size, gain):.1e}",
                f"{checked_error(ours.outputs, gain):.1e}",
                f"{ours.steps:,}",
                f"{rival.steps:,}",
                f"{_ecco(bench, size, LIGHTEST, gain).steps:,}" if runs_ecco else NOT_RUN,
                *(f"{bench.peers.steps(peer, size, gain):,}" for peer in (CONTAINER, LIBCOSIM)),
            )
        )
    ours = "Our tolerance", "Our error", "Our steps"
    theirs = EXPLICIT, ECCO.title, "FMPy, fixed", "libcosimpy, fixed"
    return [table(("Agents", "Gain", *ours, *theirs), rows)]


def adaptive(bench: Bench) -> list[str]:
    """The 30 vehicles in each kind of FMU, beside the two masters whose step adapts."""
    size, rows = bench.size(30), []
    for model in (COSTLY, FIXED) if bench.trial else MODELS:
        log.info("Stepping %d FMUs, %s", size, model.title)
        for gain in (gain for gain in bench.gains if gain < _MODERATE or not model.solver):
            ours = [bench.ours(size, model, gain, workers) for workers in (None, 1)]
            rivals = [bench.rival(size, model, gain)]
            rivals += [_ecco(bench, size, model, gain)] if gain < _MODERATE else []
            fastest = min(run.seconds for run in rivals)
            ratios = " / ".join(number(fastest / run.seconds) for run in ours)
            times = [run.time for run in (*ours, *rivals)] + [NOT_RUN] * (2 - len(rivals))
            rows.append((model.title, f"{gain:,g}", *times, ratios))
    ratio = "The faster master's time over passivenet's, by default / on one core"
    return [
        EXTRAPOLATED,
        table(("FMU", "Gain", "passivenet", "On one core", EXPLICIT, ECCO.title, ratio), rows),
    ]


def _ecco(bench: Bench, size: int, model: Model, gain: float) -> Run:
    run = partial(bench.peers.ecco, bench.master(model).fmu, size, gain, **bench.shared(model))
    return accurate(run, bench.search.control(size, gain, lagged=True), gain)[1]


def stepping(bench: Bench) -> list[str]:
    """Rings of several sizes, beside the adaptive explicit master and those with a fixed step."""
    rows, overheads, exact = [], [], bench.master(LIGHTEST)
    for agents, model in WORKLOADS[1:2] if bench.trial else WORKLOADS:
        size = bench.size(agents)
        workload = f"{size:,} FMUs, {model.title}"
        log.info("Stepping %s", workload)
        theirs = [_peer_times(bench, peer, size, model) for peer in FIXED_STEP]
        for gain in bench.gains:
            ours, rival = bench.ours(size, model, gain), bench.rival(size, model, gain)
            times = ours.time, rival.time, *(peer[gain] for peer in theirs)
            rows.append((workload, f"{gain:,g}", *times))
            if agents == 1000:
                overheads.append(1e9 * (ours.seconds / ours.steps / size - exact.cost(size)))

    costs = (1e9 * exact.cost(30, **bench.shared(model)) for model in (LIGHTEST, LIGHT, COSTLY))
    return [
        EXTRAPOLATED,
        table(("Workload", "Gain", "passivenet", EXPLICIT, *(p.title for p in FIXED_STEP)), rows),
        f"With {bench.size(1000):,} of the lightest FMUs, our overhead for each FMU step is "
        f"{' / '.join(map(number, overheads))} ns, by gain. Under the master in C, a step of the "
        f"lightest, the 100 ns and the 5 µs FMU costs {' / '.join(map(number, costs))} ns.",
    ]


def _peer_times(bench: Bench, peer: Peer, size: int, model: Model) -> dict[float, str]:
    """Seconds at each gain, with the mark for extrapolation.

    A step costs the same at any gain. So once a run is too long to finish, the longer ones are
    worked out from its pace.
    """
    needed = {gain: bench.peers.steps(peer, size, gain) for gain in bench.gains}
    runs, finished = {}, True
    for gain in sorted(needed, key=needed.__getitem__):
        if finished:
            timing = bench.peers.step(peer, size, gain, bench.shared(model)["work"])
            finished = timing.steps >= needed[gain]
        runs[gain] = number(timing.step_seconds * needed[gain]) + ("" if finished else "*")
    return runs


def starting(bench: Bench) -> list[str]:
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

    times = {"passivenet": bench.best(our_start)}
    times |= {peer.title: bench.peers.start(peer, path, size) for peer in FIXED_STEP}
    return [table(("Instances", *times), [(f"{size:,}", *map(number, times.values()))])]
