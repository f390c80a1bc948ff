"""What the master needs to know of an agent: its response to one small step of the input."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats

# From 15 ns to 500 years.
FIRST_EXPONENT = -26
GRID = 2.0 ** np.arange(FIRST_EXPONENT, 35)
# No run takes more than about this many of an agent's own communication steps.
SUBSTEP_BUDGET = 2.0**21
# An output that has not moved after this many seconds, over an hour, is taken never to move.
LONGEST_DELAY = 4096.0
# The master divides by a sensitivity, so that of a set point is not quite zero.
_UNMOVED = 1e-40
# A rate that changes by less than this share in an octave of time is constant.
_EVEN, _BY_LEVEL = 0.02, 8.0


@dataclass(frozen=True, kw_only=True)
class Response:
    """An agent's scales. They steer the master and the experiments, and prove nothing.

    `sensitivity` is S(h) on `GRID`: the furthest that the output moves within h, for a unit step;
    it was measured with a step of `input_step`.
    `time_scale` is when the response has made 63 % of its way beyond any feedthrough, or its
    e-folding time if it grows. `settling_time` is when it last moved visibly, `horizon` is how
    long a slow mode could take to matter, and `last_event` is when it last moved of its own accord.
    `dead_time` is when it first showed, and it `overshoots` if it turned back on its way.
    `free_motion` is how far the output moves with no input. `slope` is du/dy at the time scale.
    `noise` is the range that the output covers while nothing moves.
    `safe_step` is the longest communication step that agrees with half of it; a `rigid` agent
    accepts no other. `longest_step` limits the master's own step, for agents that run away or
    ring for ever. With `needs_model_exchange` the agent proved inaccurate, and the rest means
    nothing.
    """

    sensitivity: Sequence[float]
    input_step: float
    start_output: float
    resting_output: float
    free_motion: float
    noise: float
    time_scale: float
    settling_time: float
    horizon: float
    slope: float
    stable: bool
    runs_away: bool
    rising: bool
    last_event: float = 0.0
    dead_time: float = 0.0
    overshoots: bool = False
    safe_step: float = math.inf
    rigid: bool = False
    longest_step: float = math.inf
    ignores_input: bool = False
    needs_model_exchange: bool = False
    warning: str | None = None


def with_setpoints(measured: Mapping[int, Response], levels: Mapping[int, float]) -> list[Response]:
    """All agents' responses, in order. Set points take the others' scales, and so change none."""
    found = dict(measured)
    scales = {
        field: float(np.median(column(list(measured.values()), field))) if measured else 1.0
        for field in (("time_scale", "settling_time", "slope") if levels else ())
    }
    for agent, level in levels.items():
        found[agent] = Response(
            sensitivity=(_UNMOVED * np.minimum(GRID, 1.0)).tolist(),
            input_step=1.0,
            start_output=level,
            resting_output=level,
            free_motion=0.0,
            noise=0.0,
            horizon=0.0,
            stable=True,
            runs_away=False,
            rising=True,
            ignores_input=True,
            **scales,  # type: ignore[arg-type]
        )
    return [found[agent] for agent in sorted(found)]


def ramp_time(response: Response) -> float:
    """From when a step moves the output at a constant rate. Infinite where it never does."""
    times = GRID[response.horizon >= GRID]
    rates = np.diff(response.sensitivity[: len(times)]) / np.diff(times)
    even = np.abs(np.diff(rates)) < _EVEN * rates[1:]
    # Late on the rate may change with the level, but not by much. Before the dead time is over,
    # the response is only filled in.
    even &= np.maximum.accumulate(rates[::-1])[::-1][1:] < _BY_LEVEL * rates[1:]
    even &= times[:-2] >= response.dead_time
    if not (steady := np.flatnonzero(even[1:] & even[:-1])).size:
        return math.inf
    return float(times[np.flatnonzero(~even[: steady[-1]]).max(initial=-1) + 1])


def column(responses: Sequence[Response], field: str) -> Floats:
    return np.array([getattr(response, field) for response in responses], dtype=float)
