"""Read an agent's scales from its response to a step, less its motion without one."""

import math
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.response import GRID, LONGEST_DELAY, Response
from passivenet_fmi.cosim.rest import ROUNDING, Motion
from passivenet_fmi.cosim.sensitivity import FLAT
from passivenet_fmi.probing.step_response import CLEAR, COARSE, StepResponse

# A lag has made this share of its way after one time constant.
_RISEN = 1 - 1 / math.e
# A response has settled when it moves by less than this share of itself, and is as good as over
# at the second share.
_SETTLED, _NEARLY_OVER = 1e-3, 0.02
# A response that grows by this factor in an octave, as √t does, has no end.
_UNBOUNDED = 1.4
# An integrator has no time scale of its own. It gets a second, or this many of its constant steps.
_RESOLVED = 64
_LOG_GRID = np.log(GRID)


def effect(stepped: StepResponse, free: StepResponse) -> Floats:
    shared = min(len(stepped.outputs), len(free.outputs))
    return stepped.outputs[:shared] - free.outputs[:shared]


def visible_above(free: StepResponse, noise: float) -> float:
    return NOISE_GAIN * noise + ROUNDING * abs(float(free.outputs[0]))


def scales(
    stepped: StepResponse, free: StepResponse, step: float, noise: float, **fields: Any
) -> Response:
    """`step` is the signed step of the input. `fields` go into the response as they are."""
    moved = effect(stepped, free)
    if len(moved) < 2:
        moved, times = np.repeat(moved, 2), np.array([0.0, GRID[0]])
    else:
        times = stepped.times[: len(moved)]
    envelope, floor = np.maximum.accumulate(np.abs(moved)), visible_above(free, noise)
    full, half_way = float(envelope[-1]), float(envelope[max(len(moved) - 1 - COARSE, 1)])

    runs_away = stepped.motion is Motion.DIVERGES
    lately = float(np.ptp(moved[-1 - 2 * COARSE :]))
    # A ramp on top of a far larger feedthrough is an integrator's too, as with a cell's voltage.
    creep = _creep(stepped, times, moved, floor)
    stable = stepped.motion is Motion.RESTS or not (
        runs_away or creep or lately >= _NEARLY_OVER * full
    )
    integrates = bool(creep) or (not (stable or runs_away) and full > _UNBOUNDED * half_way)
    ignores_input = full <= floor
    # One that is cut short while it gathers speed may be a lag far slower than the record is long.
    unfinished = stepped.motion is Motion.UNDECIDED and full > _UNBOUNDED * 2 * half_way
    if runs_away:
        time_scale = times[-1] / 2 / math.log(max(full / max(half_way, 1e-300), 2.0))
    elif creep and full <= _UNBOUNDED * half_way:
        time_scale = full / creep
    elif integrates and unfinished and not ignores_input:
        time_scale = times[-1]
    elif integrates or ignores_input:
        time_scale = min(stepped.times[-1], max(1.0, _RESOLVED * times[1])) or GRID[0]
    else:
        time_scale = _rise_time(times, envelope)

    last_move = _last_above(times, moved, max(_SETTLED * full, floor))
    last_own = _last_above(free.times, free.outputs, max(_SETTLED * free.travel, floor))
    # Motion long after the response is over, if it ends, is an event within its interval.
    event = stepped.motion is Motion.RESTS and last_own > 4 * last_move
    settling_time = max(last_move if stable else 0.0, time_scale)
    own = free.outputs[free.times <= 4 * max(settling_time, last_own * event)]

    known = slice(1, np.searchsorted(times, 4 * time_scale, "right") if runs_away else None)
    logs = _on_grid(times[known], envelope[known], floor, integrates and not creep)
    if creep:
        logs = np.log(np.exp(logs) + creep * np.maximum(GRID - times[-1], 0.0))
    logs -= math.log(abs(step))
    at = stepped.times[-1] if stable else time_scale
    return Response(
        sensitivity=np.exp(logs).tolist(),
        input_step=abs(step),
        start_output=float(free.outputs[0]),
        resting_output=float(free.outputs[-1 if stable else 0]),
        free_motion=float(np.abs(own - own[0]).max()),
        noise=noise,
        time_scale=float(time_scale),
        settling_time=float(settling_time),
        horizon=max(float(stepped.times[-1]), LONGEST_DELAY * integrates),
        last_event=2 * last_own * event,
        dead_time=float(times[(envelope > floor).argmax()]),
        overshoots=bool((envelope - np.abs(moved)).max() > _NEARLY_OVER * full + floor),
        slope=math.exp(-np.interp(math.log(max(at, GRID[0])), _LOG_GRID, logs)),
        stable=stable,
        runs_away=runs_away,
        rising=bool(math.copysign(1.0, step) * moved[-1] >= -floor or not stable),
        longest_step=math.inf if stable or integrates or ignores_input else float(time_scale) / 2,
        ignores_input=ignores_input,
        **fields,
    )


def _creep(stepped: StepResponse, times: Floats, moved: Floats, floor: float) -> float:
    """The rate at which a step's effect goes on growing at the end of a drift, or zero."""
    if stepped.motion is not Motion.DRIFTS or len(moved) <= 3 * COARSE:
        return 0.0
    octaves = slice(-1 - 2 * COARSE, None, COARSE)
    rises = np.diff(np.abs(moved[octaves]))
    before, last = rises / np.diff(times[octaves])
    return (
        float(last) if rises[0] > CLEAR * floor and abs(last / before - 1) < _NEARLY_OVER else 0.0
    )


def _rise_time(times: Floats, envelope: Floats) -> float:
    direct = len(envelope) > 2 and envelope[2] < (1 + FLAT) * envelope[1]
    at_once = envelope[1] if direct and envelope[1] < (1 - FLAT**2) * envelope[-1] else 0.0
    risen = envelope >= at_once + _RISEN * (envelope[-1] - at_once)
    return float(times[max(int(risen.argmax()), 1)])


def _last_above(times: Floats, values: Floats, threshold: float) -> float:
    """The start of the last interval in which the values moved by more than the threshold."""
    return float(times[:-1][np.abs(np.diff(values)) > threshold].max(initial=0.0))


def _on_grid(times: Floats, envelope: Floats, floor: float, integrates: bool) -> Floats:
    """The logarithm of the response on the common grid, filled in where it was not seen."""
    seen = envelope > floor
    if not seen.any():
        return np.asarray(np.log(max(floor, 1e-12) * np.minimum(GRID, 1.0)))
    log_times, logs = np.log(times[seen]), np.log(envelope[seen])
    result = np.interp(_LOG_GRID, log_times, logs)
    # A straight line back to zero overestimates, which is the safe side; feedthrough stays level.
    if not (seen[0] and len(logs) > 1 and logs[1] - logs[0] < FLAT):
        result += np.minimum(_LOG_GRID - log_times[0], 0.0)
    if integrates:
        power = (logs[-1] - logs[-2]) / (log_times[-1] - log_times[-2]) if len(logs) > 1 else 1.0
        # More than three integrators in a row would overflow, and no loop holds them.
        result += min(power, 3.0) * np.maximum(_LOG_GRID - log_times[-1], 0.0)
    return np.asarray(result)
