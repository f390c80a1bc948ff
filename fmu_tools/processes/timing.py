"""Find by trial what an FMU does not declare about its time: its stop time, and its fixed step."""

from collections.abc import Sequence

import numpy as np

from fmu_tools.processes.session import Session
from fmu_tools.processes.stop_time import latest_stop, search_stop
from fmu_tools.processes.trial import Failure, Trial, make_trials, remembered, trial_shard
from fmu_tools.shard import InstanceSpec, Timing

# The FMU's suggested step is cut into this many parts, and this many such steps are watched.
_PARTS = 4
_WATCHED = 8

_known: dict[object, Timing] = {}


def find_timing(alike: Sequence[InstanceSpec], timeout: float) -> Timing:
    """Return the timing for instances of one `timeline`."""
    spec = alike[0]
    if spec.timeline not in _known:
        # One agent's parameters may keep the FMU from running at all.
        searches = (_search(alike[index], timeout) for index in sorted({0, len(alike) - 1}))
        question = ("timing", spec.origin, spec.stop_time)
        found = remembered(spec.fmu, question, lambda: next(filter(None, searches), None))
        if found is None:
            # The FMU fails whatever it is told, which is for the real run to report.
            return Timing(latest_stop(spec))
        _known[spec.timeline] = Timing(*found)
    return _known[spec.timeline]


def _search(spec: InstanceSpec, timeout: float) -> Timing | None:
    candidates = make_trials(spec, {}, spec.trial_inputs, spec.trial_step, timeout)
    trial = candidates[-1].changed(setting="unread", logging=False)
    stop = search_stop(trial) if spec.stop_time is None else spec.stop_time
    if stop is None:
        return None
    fmu, step = spec.fmu, spec.fmu.suggested_step
    if fmu.kind != "co-simulation" or fmu.constant_step or step is None:
        return Timing(stop)
    moves = trial.changed(timing=Timing(stop)).in_fresh_process(_watch_parts, step)
    # A response may take some steps to show. From then on, it moves once in each.
    if isinstance(moves, Failure) or len(moves) < _WATCHED / 2:
        return Timing(stop)
    if moves != list(range(moves[0], _PARTS * _WATCHED, _PARTS)):
        return Timing(stop)
    return Timing(stop, step, overshoots=moves[0] == 0)


def _watch_parts(session: Session, trial: Trial, step: float) -> list[int]:
    """Return the numbers of the parts of steps in which an output moved."""
    shard, inputs = trial_shard(session, trial.specs[:1]), np.array(trial.inputs[0])
    part = step / _PARTS
    # After half a part, none ends where rounding would decide whether a step is due.
    outputs = [shard.start(inputs, np.array([np.inf])), shard.step(inputs, part / 2)]
    outputs += [shard.step(inputs, part) for _ in range(_PARTS * _WATCHED - 1)]
    moves: list[int] = np.flatnonzero(np.diff(outputs, axis=0).any(axis=1)).tolist()
    return moves
