"""What the master needs to know of an agent: its response to one small step of the input."""

import math
from collections.abc import Sequence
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


def column(responses: Sequence[Response], field: str) -> Floats:
    return np.array([getattr(response, field) for response in responses], dtype=float)
