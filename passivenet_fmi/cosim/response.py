"""What one small step of the input shows of an agent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats

FIRST_EXPONENT = -26
GRID = 2.0 ** np.arange(FIRST_EXPONENT, 35)


@dataclass(frozen=True, kw_only=True)
class Response:
    """An agent's scales. They steer the master and the experiments, and prove nothing.

    `sensitivity` is S(h) on `GRID`: the furthest that the output moves within h, for a unit step;
    it was measured with a step of `input_step`.
    `time_scale` is when the response has made 63 % of its way beyond any feedthrough, or its
    e-folding time if it grows.
    `settling_time` is when it last moved visibly, and `horizon` how long it was watched.
    `free_motion` is how far the output moves with no input. `slope` is du/dy at the time scale.
    `safe_step` is the longest communication step that agrees with half of it; a `rigid` agent
    accepts no other. `longest_step` limits the master's own step, for agents that run away or
    ring for ever. With `needs_spare` the agent proved inaccurate, and the rest means nothing.
    With `ignores_input` the output did not move above its noise under the largest sensible step,
    and `slope` means nothing.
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
    safe_step: float = math.inf
    rigid: bool = False
    longest_step: float = math.inf
    needs_spare: bool = False
    ignores_input: bool = False
    warning: str | None = None


def column(responses: Sequence[Response], field: str) -> Floats:
    return np.array([getattr(response, field) for response in responses], dtype=float)


def least_times(
    responses: Sequence[Response], noise: float | Floats, resolution: float | Floats
) -> Floats:
    """How long each agent must be watched before it can be called at rest.

    Noise above the resolution hides a creep until that has gone on for long.
    """
    noisy = 32 * noise > resolution
    return np.maximum(column(responses, "settling_time"), noisy * column(responses, "horizon"))


class Sensitivities:
    """S(h) of many agents, interpolated and extended along straight lines on log-log axes."""

    def __init__(self, responses: Sequence[Response]) -> None:
        self._logs = np.log(column(responses, "sensitivity"))
        self._rows = np.ascontiguousarray(self._logs.T)
        self._slopes = np.diff(self._rows, axis=0)
        self.noise = column(responses, "noise")
        self._agents = np.arange(len(responses))

    def at(self, h: float | Floats) -> Floats:
        if isinstance(h, float):
            place = math.log2(h) - FIRST_EXPONENT
            row = min(max(int(place), 0), len(GRID) - 2)
            return np.asarray(np.exp(self._rows[row] + (place - row) * self._slopes[row]))
        position = np.log2(h) - FIRST_EXPONENT
        rows = np.minimum(np.maximum(position, 0), len(GRID) - 2).astype(np.intp)
        cells = rows * len(self._agents) + self._agents
        return np.asarray(
            np.exp(self._rows.take(cells) + (position - rows) * self._slopes.take(cells))
        )

    def crossover(self, gains: Floats) -> Floats:
        """When each agent's own loop gain, gains·S(h), reaches one.

        It is infinite where that never happens, or is so from the start, as with feedthrough.
        """
        reached = self._logs >= -np.log(np.maximum(gains, 1e-300))[:, None]
        immediate = reached[:, 0] & (self._logs[:, 1] - self._logs[:, 0] < 0.1)
        times = GRID[reached.argmax(axis=1)]
        times = np.where(reached[:, 0], GRID[0] / (gains * np.exp(self._logs[:, 0]) + 1), times)
        return np.where(reached.any(axis=1) & ~immediate, times, np.inf)
