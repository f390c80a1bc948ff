"""The algorithm of a deployed loop: sample, compute, wait, and hold."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.model.sampled_law import SampledLaw
from passivenet_fmi.plant.interface import Limits, Plant

# Times within this share of a period are the same instant.
_SAME = 1e-9


class Timing(NamedTuple):
    """`boost` multiplies every change of the inputs, to try a gain margin.

    Steps of at most `longest` show what the outputs do between ticks.
    """

    period: float
    delay: float = 0.0
    boost: float = 1.0
    longest: float = math.inf


class Sampled:
    """Reads the outputs at each tick, and applies the law's inputs after the delay.

    Until then the state's inputs are held. `asked` is the law's latest answer, before clipping. A
    period takes one step of all agents, or two where the delay is no multiple of it.
    """

    def __init__(self, law: SampledLaw, timing: Timing, limits: Limits, held: Floats) -> None:
        self.law, self.timing, self.ticks = law, timing, 0
        self.asked = self._centre = held
        self.disturbance: Callable[[float], Floats] | None = None
        whole = math.floor(timing.delay / timing.period + _SAME)
        part = timing.delay - whole * timing.period
        self._part = part if part > _SAME * timing.period else 0.0
        self._on_their_way = deque([held] * whole)
        self._low, self._high = limits.input_low, limits.input_high
        self._limited = bool(np.isfinite([self._low, self._high]).any())
        self._holds: list[tuple[Floats, float]] = []

    def restart(self) -> None:
        """The ticks keep their times, whatever happens."""

    def step(self, plant: Plant, state: State, longest: PerClock) -> None:
        if not self._holds:
            self._tick(state)
        inputs, h = self._holds.pop()
        longest = min(float(longest), self.timing.longest)
        if h - longest > _SAME * self.timing.period:
            self._holds.append((inputs, h - longest))
            h = longest
        state.advance(plant, inputs, h)

    def _tick(self, state: State) -> None:
        asked = self.law.tick(state.outputs)
        if self.timing.boost != 1:
            self._centre = self._centre if self.ticks else asked
            asked = self._centre + self.timing.boost * (asked - self._centre)
        self.asked, self.ticks = asked, self.ticks + 1
        if self.disturbance is not None:
            asked = asked + self.disturbance(float(state.time))
        self._on_their_way.append(np.clip(asked, self._low, self._high) if self._limited else asked)
        self._holds = [(self._on_their_way.popleft(), self.timing.period - self._part)]
        if self._part:
            self._holds.append((state.inputs, self._part))
