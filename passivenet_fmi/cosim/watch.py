"""Whether outputs have come to rest, judged over windows of time that double."""

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.master import Master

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

    def tail(self, resolution: float | Floats, floor: float | Floats) -> Floats:
        """How far each signal may still go, or infinity where that is not within `resolution`.

        Ranges up to `floor` are noise.
        """
        oldest, older, last = self.ranges[-3:]
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = np.maximum(last / older, older / oldest)
            # Exact for a power law, before the factor two; ample for an exponential.
            fading = last * np.maximum(1.0, 2 * ratio / (1 - ratio))
        tail = np.where((ratio < 0.9) & (oldest <= 4 * resolution), fading, np.inf)
        tail = np.where((last <= floor) & (older <= np.maximum(resolution, floor)), last, tail)
        return np.where(tail <= np.maximum(resolution, floor), tail, np.inf)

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


class RelativeTolerance:
    """A local error in proportion to the motion of the last one or two blocks of steps.

    It resolves an oscillation however small that has become. A fixed tolerance would let the step
    grow to the edge of stability, and leave a ripple there for ever.
    """

    def __init__(
        self, master: Master, expected: float | Floats, *, share: float, block: int
    ) -> None:
        self._master, self._share, self._block, self._count = master, share, block, 0
        self._span = Span(master.outputs)
        self._largest = self._before = np.broadcast_to(expected, master.outputs.shape)
        self._inputs = master.inputs
        self._path = np.zeros_like(master.inputs)
        self._creeps = np.zeros(len(master.inputs), dtype=bool)

    def update(self) -> None:
        """Call after each step."""
        master = self._master
        self._span.include(master.outputs)
        self._path += np.abs(master.shift)
        self._count += 1
        if self._count % self._block == 0:
            # Motion that has hardly begun must not make the tolerance collapse.
            self._before = np.maximum(self._span.width, self._before / 1000)
            self._largest = np.maximum(self._largest, self._before)
            self._span.reset(master.outputs)
            self._creeps = np.abs(master.inputs - self._inputs) > 0.9 * self._path
            self._inputs, self._path = master.inputs, np.zeros_like(self._path)

    def narrow(self, width: float | Floats, which: Bools | bool = True) -> None:
        """Take note that a whole window of time has covered only `width`."""
        narrower = np.minimum(self.width, np.maximum(width, self.width / 64))
        self._before = np.where(which, narrower, self._before)
        self._span.reset(self._master.outputs, which)

    @property
    def width(self) -> Floats:
        return np.maximum(self._before, self._span.width)

    def value(self) -> Floats:
        # Strong feedback holds an output still while a slow mode creeps; only the input shows it.
        held = np.minimum(4 * np.abs(self._master.push) * self._creeps, self._share * self._largest)
        return np.maximum(self._share * self.width, held)
