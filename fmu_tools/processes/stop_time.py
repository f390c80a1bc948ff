"""Find by trial a stop time that an FMU is right with.

Some FMUs end at their default stop time unless they are told another, so a very late one is best.
Others work or allocate in proportion to it, overflow, or want whole days. So ever later stop times
are tried, for as long as they change neither the outputs nor the cost. If that ends early, the FMU
is told none, provided that it then runs on past its default.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fmu_tools.native.leaks import cpu_seconds
from fmu_tools.processes.session import Session
from fmu_tools.processes.trial import (
    Failure,
    SoloRun,
    Trial,
    run_alone,
    trial_shard,
)
from fmu_tools.shard import InstanceSpec, Timing

_DAY = 86400.0
# Each is ten times the last, so that none can cost much more than one that was cheap.
_SPANS = tuple(_DAY * 10.0**power for power in range(-4, 11))
# Where the declared run is longer, this is still tried first.
_SHORT_SPAN = _DAY / 100
# What a later stop time may cost, beyond the scatter of a busy machine.
_COST_RATIO = 3
_EXTRA_SECONDS = 0.02
_EXTRA_MEMORY = 16 << 20
# The stop time may steer a solver's steps, which changes a response by less than this share.
_SOLVER_ERROR = 1e-2
# FMUs that declare no stop time commonly assume this many seconds.
_USUAL_DEFAULT = 1.0
_PATIENCE_SECONDS = 1.0
# A call hangs once it has taken these seconds, and this many times a whole run with no stop time.
_HANG_SECONDS = 3.0
_HANG_RATIO = 10


def latest_stop(spec: InstanceSpec) -> float:
    return _stop_after(spec, _SPANS[-1])


def search_stop(trial: Trial) -> float | None:
    """Return the stop time, or infinity where it is to be none, or None if the FMU never runs."""
    spec = trial.specs[0]
    latest, usual = latest_stop(spec), spec.fmu.declared_duration or _USUAL_DEFAULT
    endless, began = trial.changed(timing=Timing(math.inf)), time.monotonic()
    solo = replace(endless, until=usual).alone(0)
    # An FMU that stands still may be in want of a stop time, so it is no standard for the others.
    first = solo if isinstance(solo, SoloRun) and _moved(solo) else None
    if isinstance(solo, SoloRun):
        patience = _HANG_SECONDS + _HANG_RATIO * (time.monotonic() - began)
        trial = replace(trial, timeout=min(trial.timeout, patience))
    # Most FMUs pass in one process. For the others, it may be that process which was at fault.
    shares = not spec.fmu.interface.once_per_process
    if shares and trial.in_fresh_process(_lengthen_here, first) == latest:
        return latest
    accepted = _lengthen(trial, lambda candidate, like: candidate.alone(0, like), first)
    if accepted == latest or isinstance(solo, Failure):
        return accepted
    if accepted is None or endless.in_fresh_process(_runs_on, usual) is True:
        return math.inf
    return accepted


def _lengthen_here(session: Session, trial: Trial, first: SoloRun | None) -> float | None:
    def run(candidate: Trial, like: SoloRun | None) -> SoloRun | Failure:
        solo = run_alone(session, candidate, 0, like)
        return solo if like is None or _agree(solo, like) else Failure()

    return _lengthen(trial, run, first)


def _lengthen(
    trial: Trial, run: Callable[[Trial, SoloRun | None], SoloRun | Failure], first: SoloRun | None
) -> float | None:
    """Return the latest stop time whose run is like `first`, or like the first that succeeds."""
    spec = trial.specs[0]
    declared = min(spec.fmu.declared_duration or _DAY, _SPANS[-1])
    spans = {declared, *(span for span in _SPANS if span >= min(declared, _SHORT_SPAN))}
    accepted = None
    for span in sorted(span for span in spans if span > trial.step(0)):
        stop = _stop_after(spec, span)
        candidate = trial.changed(timing=Timing(stop))
        solo = run(candidate, first)
        if isinstance(solo, Failure):
            if accepted is not None or solo.hung or span >= max(declared, _DAY):
                break
            continue
        if first is None and not _moved(solo):
            # Long runs of an output that stands still cost much, and show no more than short ones.
            trial = replace(trial, until=_USUAL_DEFAULT + trial.step(0))
            candidate = trial.changed(timing=Timing(stop))
            if isinstance(solo := run(candidate, None), Failure):
                break
        first = first or solo
        if not _agree(solo, first) or _is_costly(solo, first):
            # Neither noise that never repeats nor one slow run is the stop time's doing.
            again = run(candidate, first)
            if isinstance(again, Failure) or _is_costly(again, first):
                break
            if not _agree(solo, first) and again.record.repeats(solo.record):
                break
        accepted = stop
    return accepted


def _stop_after(spec: InstanceSpec, seconds: float) -> float:
    return spec.origin + seconds / spec.fmu.description.time_unit


def _moved(solo: SoloRun) -> bool:
    return bool(np.ptp(solo.record.outputs, axis=0).any())


def _agree(solo: SoloRun, first: SoloRun) -> bool:
    """Compare as many outputs as both have: an early stop time cuts a run short."""
    pairs = np.array(list(zip(solo.record.outputs, first.record.outputs, strict=False)))
    allowed = _SOLVER_ERROR * np.ptp(pairs[:, 1], axis=0)
    return bool((np.abs(pairs[:, 0] - pairs[:, 1]) <= allowed).all())


def _is_costly(solo: SoloRun, first: SoloRun) -> bool:
    slow = solo.seconds > _COST_RATIO * first.seconds + _EXTRA_SECONDS
    return slow or solo.memory > first.memory + _EXTRA_MEMORY


def _runs_on(session: Session, trial: Trial, usual: float) -> bool:
    """Whether an output still answers to the inputs well after `usual` seconds."""
    shard = trial_shard(session, trial.specs[:1])
    inputs = np.array(trial.inputs[0])
    outputs = shard.start(inputs, np.array([trial.max_step]))
    deadline, elapsed, h = cpu_seconds() + _PATIENCE_SECONDS, 0.0, trial.step(0)
    while elapsed < 2 * usual:
        if cpu_seconds() > deadline:
            return False
        outputs = shard.step(inputs, h)
        elapsed += h
        h = elapsed
    return bool((shard.step(np.array(trial.inputs[1]), h) != outputs).any())
