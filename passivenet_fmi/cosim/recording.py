"""Keep outputs at the times asked for, in bounded memory."""

from collections.abc import Callable

import numpy as np

from fmu_tools.arrays import Floats

# About 80 MB of outputs.
KEPT_VALUES = 10_000_000
_BLOCK_VALUES = 250_000


class Thinned:
    """Keeps every row until there are too many, then every second, every fourth, and so on."""

    def __init__(self, max_rows: int) -> None:
        self.stride = 1
        self._max_rows, self._count = max_rows, 0
        self._rows: list[tuple[float, Floats]] = []
        self._last: tuple[float, Floats] | None = None

    def __call__(self, time: float, outputs: Floats) -> None:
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
        self._count, self._due = 0, 0.0
        self._before: tuple[float, Floats] | None = None

    def __call__(self, time: float, outputs: Floats) -> None:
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
        if len(self._rows) * len(outputs) >= _BLOCK_VALUES:
            self.flush()
