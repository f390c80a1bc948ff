"""Observers that record a run, in bounded memory."""

from collections.abc import Callable
from time import monotonic

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.state import State

# About 80 MB of outputs.
KEPT_VALUES = 10_000_000
# A block of rows is passed on when it is this large or this old, so a stopped run loses little.
_BLOCK_VALUES, _BLOCK_SECONDS = 250_000, 1.0


class Span:
    """The range that some signals have covered since they were at `start`."""

    def __init__(self, values: Floats) -> None:
        self.start, self._low, self._high = values.copy(), values.copy(), values.copy()

    @property
    def width(self) -> Floats:
        return self._high - self._low

    def include(self, values: Floats) -> None:
        np.minimum(self._low, values, out=self._low)
        np.maximum(self._high, values, out=self._high)

    def reset(self, values: Floats, which: Bools | bool = True) -> None:
        for kept in (self.start, self._low, self._high):
            np.copyto(kept, values, where=which)


class Readings:
    """Keeps the outputs after every step, and stops each clock when it has its `wanted` number.

    `counts` says how many each clock got. A clock that has stopped repeats its last outputs.
    """

    def __init__(self, state: State, wanted: int | Floats) -> None:
        self.inputs, self.outputs = [state.inputs], [state.outputs]
        self.counts, self._wanted = np.zeros(len(state.running), dtype=np.intp), wanted

    def observe(self, state: State) -> None:
        self.inputs.append(state.inputs)
        self.outputs.append(state.outputs)
        self.counts += state.running
        state.stop(self.counts >= self._wanted)


class Thinned:
    """Keeps every row until there are too many, then every second, every fourth, and so on."""

    def __init__(self, max_rows: int) -> None:
        self.stride = 1
        self._max_rows, self._count = max_rows, 0
        self._rows: list[tuple[float, Floats]] = []
        self._last: tuple[float, Floats] | None = None

    def observe(self, state: State) -> None:
        self.add(float(state.time), state.outputs)

    def add(self, time: float, outputs: Floats) -> None:
        self._last = time, outputs
        if self._count % self.stride == 0:
            if len(self._rows) >= self._max_rows and len(self._rows) % 2 == 0:
                self._rows, self.stride = self._rows[::2], 2 * self.stride
            self._rows.append(self._last)
        self._count += 1

    def arrays(self) -> tuple[Floats, Floats]:
        """The times and the outputs, with the latest row always among them."""
        rows = self._rows
        if self._last is not None and rows[-1] is not self._last:
            rows = [*rows, self._last]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])


class Reporter:
    """Passes on blocks of rows: at multiples of `interval` and at `stop`, or else at each step."""

    def __init__(
        self, emit: Callable[[tuple[Floats, Floats]], None], stop: float, interval: float | None
    ) -> None:
        self._emit, self._stop, self._interval = emit, stop, interval
        self._times: list[float] = []
        self._rows: list[Floats] = []
        self._count, self._due, self._flush_by = 0, 0.0, monotonic() + _BLOCK_SECONDS
        self._before: tuple[float, Floats] | None = None

    def observe(self, state: State) -> None:
        time, outputs = float(state.time), state.outputs
        if self._interval is None:
            self._due = min(time, self._stop)
        while self._due <= time + 1e-12 * self._stop:
            self._add(self._due, self._between(time, outputs))
            if self._interval is None or self._due == self._stop:
                self._due = np.inf
                break
            # Twelve digits turn 0.30000000000000004 into the 0.3 that was meant.
            self._due = float(f"{self._count * self._interval:.12g}")
            if self._due > self._stop * (1 - 1e-11):
                self._due = self._stop
        self._before = time, outputs

    def flush(self) -> None:
        self._flush_by = monotonic() + _BLOCK_SECONDS
        if self._rows:
            self._emit((np.array(self._times), np.array(self._rows)))
            self._times, self._rows = [], []

    def _between(self, time: float, outputs: Floats) -> Floats:
        # The error of a straight line is an eighth of the step's local error.
        if self._before is None or self._due >= time:
            return outputs
        then, earlier = self._before
        return earlier + (outputs - earlier) * ((self._due - then) / (time - then))

    def _add(self, time: float, outputs: Floats) -> None:
        self._times.append(time)
        self._rows.append(outputs)
        self._count += 1
        if len(self._rows) * len(outputs) >= _BLOCK_VALUES or monotonic() > self._flush_by:
            self.flush()
