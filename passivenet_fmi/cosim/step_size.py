"""The length of the master's next step."""

import math
from typing import Any, Protocol, cast

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.sensitivity import LearntSensitivities
from passivenet_fmi.cosim.state import PerClock, State

# Steps are whole quarters of an octave, so that few different ones occur and their factorisations
# can be kept. No step can be taken back, so one grows by at most √2; it may shrink by 4.
_PER_OCTAVE, _MOST_GROWTH, _MOST_CUT = 4, 2, -8
# Steps shorter than this share of the time reached would not move the clock reliably.
_CLOCK_RESOLUTION = 2.0**-44


class Accuracy(Protocol):
    """What a run asks of its steps: a local error within `tolerance`, and a `longest` step."""

    tolerance: PerClock
    longest: PerClock

    def review(self, state: State, learnt: LearntSensitivities, errors: Floats) -> PerClock:
        """Take note of the last step, whose local errors are given, and return each clock's."""


class StepSize:
    """Scales the step so that the local error, which goes with h², meets the tolerance.

    It begins with the `first` step, and keeps between `shortest` and `longest`.
    """

    def __init__(
        self, accuracy: Accuracy, *, first: PerClock, shortest: PerClock, longest: PerClock
    ) -> None:
        self.accuracy, self.wanted = accuracy, first
        self._first, self._shortest, self._longest = first, shortest, longest

    def restart(self) -> None:
        self.wanted = self._first

    def propose(self, state: State, left: PerClock) -> PerClock:
        """The next step, where `left` is the time to the next landing."""
        # Plain floats spare a shared clock NumPy's cost for each call.
        ops: tuple[Any, Any, Any] = (
            (min, max, bool) if isinstance(left, float) else (np.minimum, np.maximum, np.any)
        )
        low, high, any_of = ops
        shortest = high(high(self._shortest, state.tick), state.time * _CLOCK_RESOLUTION)
        h = high(low(low(self.wanted, self._longest), self.accuracy.longest), shortest)
        self.wanted = h
        if any_of(near := (left > 0) & (left < 2 * h)):
            # Two equal steps land more gently than a whole one and a sliver.
            h = np.where(near, np.where(left <= h, left, left / 2), h)[()]
        return whole_ticks(h, state.tick) if any_of(state.tick) else cast(PerClock, h)

    def adapt(self, error: PerClock, tolerance: PerClock) -> None:
        margin = tolerance / (error + 1e-9 * tolerance)
        if isinstance(self.wanted, float) and isinstance(margin, float):
            quarters = math.floor(2 * math.log2(margin)) if margin > 0 else _MOST_CUT
            level = round(_PER_OCTAVE * math.log2(self.wanted))
            self.wanted = 2.0 ** (
                (level + min(max(quarters, _MOST_CUT), _MOST_GROWTH)) / _PER_OCTAVE
            )
        else:
            growth = np.minimum(np.maximum(np.floor(2 * np.log2(margin)), _MOST_CUT), _MOST_GROWTH)
            self.wanted = 2.0 ** (
                (np.rint(_PER_OCTAVE * np.log2(self.wanted)) + growth) / _PER_OCTAVE
            )


def rounded_down(h: PerClock) -> PerClock:
    """The longest of the usual steps that is no longer than h."""
    return cast(PerClock, 2.0 ** (np.floor(_PER_OCTAVE * np.log2(h)) / _PER_OCTAVE))


def whole_ticks(h: PerClock, tick: PerClock) -> PerClock:
    """Round h to a whole number of constant steps, where that is not zero."""
    unit = np.where(tick > 0, tick, 1.0)
    return cast(PerClock, np.where(tick > 0, np.maximum(np.rint(h / unit), 1) * unit, h)[()])
