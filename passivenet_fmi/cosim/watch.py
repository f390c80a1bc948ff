"""Whether outputs have come to rest, judged over windows of time that double."""

import numpy as np

from fmu_tools.arrays import Bools, Floats

_KEPT_WINDOWS = 4


class Windows:
    """The ranges of some signals in their last few windows, oldest first.

    A small derivative is no steady state, since a slow mode creeps. But creep covers twice the
    range in a window twice as long, however slow it is, while what decays covers less and less.
    """

    def __init__(self, count: int) -> None:
        self.ranges = np.full((_KEPT_WINDOWS, count), np.inf)

    def add(self, ranges: Floats, which: Bools | bool = True) -> None:
        self.ranges = np.where(which, np.vstack([self.ranges[1:], ranges]), self.ranges)

    def tail(
        self, resolution: float | Floats, noise: float | Floats, ripples: Bools | bool
    ) -> Floats:
        """How far each signal may still go, or infinity where that is not within `resolution`.

        A window in which a fast mode dies is followed by a smaller one even if a slow mode creeps
        on. So the range must be down to the `noise`, or shrink in four windows that are all small.
        A signal that `ripples` to and fro shows its creep no better by being watched for longer.
        """
        older, last = self.ranges[-2:]
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = (self.ranges[1:] / self.ranges[:-1]).max(axis=0)
            # Exact for a power law, before the factor two; ample for an exponential.
            fading = last * np.maximum(1.0, 2 * ratio / (1 - ratio))
        tail = np.where((ratio < 0.9) & (self.ranges[0] <= 4 * resolution), fading, np.inf)
        quiet = np.maximum(noise, 1e-3 * resolution * ripples)
        enough = np.maximum(resolution, noise)
        tail = np.where((last <= quiet) & (older <= enough), last, tail)
        return np.where(tail <= enough, tail, np.inf)

    def level(self) -> Bools:
        """Whose range neither shrinks nor grows: noise, or a lasting oscillation."""
        with np.errstate(invalid="ignore"):
            return np.asarray(
                np.isfinite(self.ranges[0])
                & (self.ranges[-1] > 0.7 * self.ranges[-3:].max(axis=0))
                & (self.ranges[-1] < 1.5 * self.ranges[-3])
            )

    def climbing(self) -> Bools:
        """Whose range has at least doubled with each window: motion that does not slow down."""
        finite = np.isfinite(self.ranges[0]) & (self.ranges[0] > 0)
        return np.asarray(finite & (self.ranges[1:] >= 1.9 * self.ranges[:-1]).all(axis=0))


class Span:
    """The range that some signals have covered since it was last reset."""

    def __init__(self, values: Floats) -> None:
        self._low, self._high = values.copy(), values.copy()

    @property
    def width(self) -> Floats:
        return self._high - self._low

    def include(self, values: Floats) -> None:
        np.minimum(self._low, values, out=self._low)
        np.maximum(self._high, values, out=self._high)

    def reset(self, values: Floats, which: Bools | bool = True) -> None:
        np.copyto(self._low, values, where=which)
        np.copyto(self._high, values, where=which)
