"""Observers that record a run, in bounded memory."""

from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.cosim.state import State

# About 80 MB of outputs.
KEPT_VALUES = 10_000_000
# A block of rows is passed on when it is this large or this old, so a stopped run loses little.
_BLOCK_VALUES, _BLOCK_SECONDS = 250_000, 1.0


Recorded = Callable[[], list[float]]


def _shown(state: State, recorded: Recorded) -> Floats:
    return np.append(state.outputs, more) if (more := recorded()) else state.outputs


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

    def __init__(self, state: State, wanted: int | Ints) -> None:
        self.inputs, self.outputs = [state.inputs], [state.outputs]
        self.counts, self._wanted = np.zeros(len(state.running), dtype=np.intp), wanted

    def observe(self, state: State) -> None:
        self.inputs.append(state.inputs)
        self.outputs.append(state.outputs)
        self.counts += state.running
        state.stop(self.counts >= self._wanted)


class Rows(NamedTuple):
    """The inputs in a row are those that are held from its time on."""

    times: Floats
    outputs: Floats
    inputs: Floats


class Thinned:
    """Keeps every row until there are too many, then every second, every fourth, and so on.

    Rows are also left out that follow the last within the share `spacing` of the time since
    `origin`. `recorded` gives further values, which follow the outputs in each row.
    """

    def __init__(
        self, max_rows: int, spacing: float = 0.0, recorded: Recorded = list, origin: float = 0.0
    ) -> None:
        self.stride, self._recorded, self._origin = 1, recorded, origin
        self._pinned: list[list[Any]] = []
        self._max_rows, self._spacing, self._count, self._due = max_rows, spacing, 0, 0.0
        self._rows: list[list[Any]] = []
        self._last: list[Any] | None = None

    def observe(self, state: State) -> None:
        if self._last is not None:
            self._last[2] = state.inputs
        self.add(float(state.time), _shown(state, self._recorded), state.inputs)

    def pin(self) -> None:
        """Keep the latest row, whatever else is left out."""
        self._pinned += [self._last] if self._last else []

    def add(self, time: float, outputs: Floats, inputs: Floats) -> None:
        self._last = [time, outputs, inputs]
        if time < self._due:
            return
        if self._count % self.stride == 0:
            if len(self._rows) >= self._max_rows and len(self._rows) % 2 == 0:
                self._rows, self.stride = self._rows[::2], 2 * self.stride
            self._rows.append(self._last)
        self._count, self._due = self._count + 1, time + (time - self._origin) * self._spacing

    def arrays(self) -> Rows:
        """The latest row is always among them."""
        kept = {id(row): row for row in (*self._rows, *self._pinned, self._last) if row is not None}
        rows = sorted(kept.values(), key=lambda row: row[0])
        return Rows(*(np.array([row[k] for row in rows]) for k in range(3)))


class Reporter:
    """Passes on blocks of rows: at multiples of `interval` and at `stop`, or else at each step.

    A row waits for the step that follows it, whose inputs it shows. `finish` gives the last.
    """

    def __init__(
        self,
        emit: Callable[[Rows], None],
        state: State,
        stop: float,
        interval: float | None,
        recorded: Recorded = list,
    ) -> None:
        self._emit, self._stop, self._interval, self._recorded = emit, stop, interval, recorded
        self._rows: list[tuple[float, Floats, Floats]] = []
        self._count, self._due, self._flush_by = 0, 0.0, monotonic() + _BLOCK_SECONDS
        self._before = self._latest = float(state.time), _shown(state, recorded)

    def observe(self, state: State) -> None:
        self._before, self._latest = (
            self._latest,
            (float(state.time), _shown(state, self._recorded)),
        )
        if self._interval is None:
            self._add(self._before[0], self._before[1], state.inputs)
            return
        while self._due < min(self._latest[0], self._stop) - 1e-11 * self._stop:
            self._add(self._due, self._between(self._due), state.inputs)
            # Twelve digits turn 0.30000000000000004 into the 0.3 that was meant.
            self._due = float(f"{self._count * self._interval:.12g}")

    def finish(self, state: State) -> None:
        self._rows.append((self._stop, self._between(self._stop), state.inputs))
        self._flush()

    def _flush(self) -> None:
        self._flush_by = monotonic() + _BLOCK_SECONDS
        self._emit(Rows(*map(np.array, zip(*self._rows, strict=True))))
        self._rows = []

    def _between(self, time: float) -> Floats:
        # The error of a straight line is an eighth of the step's local error.
        (then, earlier), (now, outputs) = self._before, self._latest
        if time >= now:
            return outputs
        return earlier + (outputs - earlier) * max((time - then) / (now - then), 0.0)

    def _add(self, time: float, outputs: Floats, inputs: Floats) -> None:
        self._rows.append((time, outputs, inputs))
        self._count += 1
        if len(self._rows) * len(outputs) >= _BLOCK_VALUES or monotonic() > self._flush_by:
            self._flush()
