"""Find by trial a stop time that an FMU is right with.

Some FMUs end at their default stop time unless they are told another, so a very late one is best.
Others work or allocate in proportion to it, overflow, or want whole days. So ever later stop times
are tried, for as long as they change neither the outputs nor the cost. If that ends early, the FMU
is told none, provided that it then runs on past its default.
"""

import math
import time
from collections.abc import Callable

import numpy as np

from fmu_tools.processes.session import Session
from fmu_tools.processes.trial import (
    Failure,
    Solo,
    Trial,
    run_alone,
    trial_shard,
)
from fmu_tools.shard import InstanceSpec, Timing

_DAY = 86400.0
# Each is ten times the last, so that none can cost much more than one that was cheap.
_SPANS = tuple(_DAY * 10.0**power for power in range(-2, 11))
# What a later stop time may cost, beyond the scatter of a busy machine.
_COST_RATIO = 3
_SPARE_SECONDS = 0.02
_SPARE_MEMORY = 16 << 20
# The stop time may steer a solver's steps, which changes a response by less than this share.
_SOLVER_ERROR = 1e-2
# FMUs that declare no stop time commonly assume this many seconds.
_USUAL_DEFAULT = 1.0
_PATIENCE_SECONDS = 1.0


def latest_stop(spec: InstanceSpec) -> float:
    return _stop_after(spec, _SPANS[-1])


def search_stop(trial: Trial) -> float | None:
    """Return the stop time, or infinity where it is to be none, or None if the FMU never runs."""
    spec = trial.specs[0]
    latest = latest_stop(spec)
    # Most FMUs pass in one process. For the others, it may be that process which was at fault.
    if not spec.fmu.interface.once_per_process and trial.in_fresh_process(_climb_here) == latest:
        return latest
    accepted, first, steers = _climb(trial, lambda rung, like: rung.alone(0, like))
    if accepted == latest:
        return latest
    endless = trial.changed(timing=Timing(math.inf))
    solo = endless.alone(0, like=first)
    if isinstance(solo, Failure):
        return accepted
    if first is None or accepted is None or steers:
        return math.inf
    usual = spec.fmu.declared_duration or _USUAL_DEFAULT
    runs_on = _agree(solo, first) and endless.in_fresh_process(_runs_on, usual) is True
    return math.inf if runs_on else accepted


def _climb_here(session: Session, trial: Trial) -> float | None:
    def run(rung: Trial, like: Solo | None) -> Solo | Failure:
        solo = run_alone(session, rung, 0, like)
        return solo if like is None or _agree(solo, like) else Failure()

    return _climb(trial, run)[0]


def _climb(
    trial: Trial, run: Callable[[Trial, Solo | None], Solo | Failure]
) -> tuple[float | None, Solo | None, bool]:
    """Return the latest sound stop time, the first run, and whether stop times steer the output."""
    spec = trial.specs[0]
    declared = min(spec.fmu.declared_duration or _DAY, _SPANS[-1])
    first: Solo | None = None
    accepted, earliest = None, math.inf
    for span in sorted(span for span in {declared, *_SPANS} if span > trial.step(0)):
        stop = _stop_after(spec, span)
        solo = run(trial.changed(timing=Timing(stop)), first)
        if isinstance(solo, Failure):
            if first is not None or solo.hung or span >= max(declared, _DAY):
                break
            continue
        if first is None:
            first, earliest = solo, stop
        if not _agree(solo, first):
            again = run(trial.changed(timing=Timing(earliest)), first)
            # Noise that never repeats is no effect of the stop time.
            if isinstance(again, Failure) or again.record.repeats(first.record):
                return accepted, first, accepted == earliest
        if _is_costly(solo, first):
            # One slow run may be the machine's doing.
            again = run(trial.changed(timing=Timing(stop)), first)
            if isinstance(again, Failure) or _is_costly(again, first):
                break
        accepted = stop
    return accepted, first, False


def _stop_after(spec: InstanceSpec, seconds: float) -> float:
    return spec.origin + seconds / spec.fmu.description.time_unit


def _agree(solo: Solo, first: Solo) -> bool:
    """Compare as many outputs as both have: an early stop time cuts a run short."""
    pairs = np.array(list(zip(solo.record.outputs, first.record.outputs, strict=False)))
    return bool(np.abs(np.diff(pairs)).max() <= _SOLVER_ERROR * np.ptp(pairs[:, 1]))


def _is_costly(solo: Solo, first: Solo) -> bool:
    slow = solo.seconds > _COST_RATIO * first.seconds + _SPARE_SECONDS
    return slow or solo.memory > first.memory + _SPARE_MEMORY


def _runs_on(session: Session, trial: Trial, usual: float) -> bool:
    """Whether the output still answers to the input well after `usual` seconds."""
    shard = trial_shard(session, trial.specs[:1])
    inputs = np.array(trial.inputs[:1])
    outputs = shard.start(inputs, np.array([trial.max_step]))
    deadline, elapsed, h = time.process_time() + _PATIENCE_SECONDS, 0.0, trial.step(0)
    while elapsed < 2 * usual:
        if time.process_time() > deadline:
            return False
        outputs = shard.step(inputs, h)
        elapsed += h
        h = elapsed
    return bool(shard.step(np.array(trial.inputs[1:]), h)[0] != outputs[0])
