"""Changes to a running network."""

import math
from collections.abc import Sequence

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.coupling import NetworkCoupling
from passivenet_fmi.cosim.sampled import Sampled
from passivenet_fmi.cosim.state import State

# After this many time constants, nothing is left of a pulse in double precision.
_OVER = 40.0


class GainSchedule:
    """Gives the edges each row of `gains` at its time."""

    def __init__(self, coupling: NetworkCoupling, times: Sequence[float], gains: Floats) -> None:
        self._coupling, self._rows = coupling, list(zip(times, gains, strict=True))[::-1]

    @property
    def next_time(self) -> float:
        return self._rows[-1][0] if self._rows else math.inf

    def apply(self, state: State) -> None:
        self._coupling.set_gains(self._rows.pop()[1])


class Landings:
    """Changes nothing, and makes the driver land on every multiple of an interval."""

    def __init__(self, interval: float) -> None:
        self._interval, self._count, self.next_time = interval, 1, interval

    def apply(self, state: State) -> None:
        self._count += 1
        self.next_time = self._count * self._interval


class Kick:
    """At `time`, adds to each input a pulse of its height, which dies away over its duration."""

    def __init__(
        self, law: NetworkCoupling | Sampled, time: float, heights: Floats, durations: Floats
    ) -> None:
        self._law, self._time, self.next_time = law, time, time
        self._heights, self._durations = heights, durations

    def apply(self, state: State) -> None:
        self._law.disturbance, self.next_time = self._pulse, math.inf

    def _pulse(self, time: float) -> Floats:
        age = np.minimum((time - self._time) / self._durations, _OVER)
        return np.where(age < _OVER, self._heights * np.exp(-age), 0.0)
