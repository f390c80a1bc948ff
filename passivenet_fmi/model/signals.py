"""A value over time."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError

MOST_ROWS = 2_000_000
# No quantity in any usual unit is larger, and neither is the time of any run.
LARGEST, LATEST = 1e30, 1e12


class RowError(InputError):
    """A fault in a signal. `row` is counted from zero."""

    row: int


class Signal:
    """A value over time, which has each of `values` at the matching one of `times`.

    It is linear between these rows, and held before the first and after the last. Times are in
    seconds from the start. Two rows with one time make a step.
    """

    is_held = False

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        try:
            self.times, self.values = (np.array(row, dtype=float) for row in (times, values))
        except (TypeError, ValueError):
            self.times = self.values = np.zeros(0)
        times, values = self.times, self.values
        if times.ndim != 1 or times.shape != values.shape or not 0 < len(times) <= MOST_ROWS:
            raise InputError(
                "its times and its values are not two equally long rows of numbers",
                place="signal",
                remedy=f"Give a value for each time, in 1 to {MOST_ROWS:,} rows.",
            )
        for column, most, what in ((times, LATEST, "time"), (values, LARGEST, "value")):
            for row in np.flatnonzero(~(np.abs(column) <= most)):
                remedy = f"Give a number within ±{most:g} in every row, or remove the row."
                raise _row_error(row, f"the {what} is {column[row]:g}", remedy)
        for row in np.flatnonzero(np.diff(times) < 0) + 1:
            cause = f"time goes backwards, from {times[row - 1]:.12g} to {times[row]:.12g}"
            raise _row_error(row, cause, "Sort the rows by time.")
        for row in np.flatnonzero(times[2:] == times[:-2]) + 2:
            cause = f"three rows have the time {times[row]:.12g}"
            raise _row_error(row, cause, "Keep two for a step: the value before, and after.")

    def at(self, time: float, *, before: bool = False) -> float:
        """The value from this time on, or just `before` it."""
        row = int(self.times.searchsorted(time, "left" if before else "right"))
        if row in (0, len(self.times)):
            return float(self.values[min(row, len(self.times) - 1)])
        (start, end), (low, high) = self.times[row - 1 : row + 1], self.values[row - 1 : row + 1]
        return float(high if time == end else low + (high - low) * (time - start) / (end - start))

    def mean(self, start: float, end: float) -> float:
        if self.is_held:
            return self.at((start + end) / 2)
        times, values = self.times, self.values
        first, last = int(times.searchsorted(start, "right")), int(times.searchsorted(end)) - 1
        opening, closing = self.at(start), self.at(end, before=True)
        if first > last:
            return (opening + closing) / 2 if end > start else opening
        area = (opening + values[first]) * (times[first] - start) / 2
        area += (closing + values[last]) * (end - times[last]) / 2
        mean = float((area + (self._areas[last] - self._areas[first])) / (end - start))
        # Rounding must not carry it out of a range that an FMU has declared.
        return min(max(mean, self.extremes[0]), self.extremes[1])

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return float(self.values.min()), float(self.values.max())

    def held(self) -> "Signal":
        """The same rows with steps between them, for a variable that is no real number."""
        last = np.append(np.diff(self.times) > 0, True)
        times, values = self.times[last], self.values[last]
        kept = np.append(True, np.diff(values) != 0)
        held = Signal(times[:1], values[:1])
        held.times, held.values = np.repeat(times[kept], 2)[1:], np.repeat(values[kept], 2)[:-1]
        held.is_held = True
        return held

    def corners(self, share: float) -> Floats:
        """The times of enough rows to draw the signal within this share of its range."""
        times, values = self.times, self.values
        kept, steps = np.zeros(len(times), dtype=bool), np.flatnonzero(np.diff(times) == 0)
        kept[[0, -1]] = kept[steps] = kept[steps + 1] = True
        while True:
            rows = np.flatnonzero(kept)
            off = np.abs(np.interp(times, times[rows], values[rows]) - values) * ~kept
            rough = np.flatnonzero(np.maximum.reduceat(off, rows)[:-1] > share * np.ptp(values))
            if not len(rough):
                return np.unique(times[rows])
            kept[(rows[rough] + rows[rough + 1]) // 2] = True

    @cached_property
    def _areas(self) -> Floats:
        middles = (self.values[1:] + self.values[:-1]) / 2
        return np.append(0.0, np.cumsum(middles * np.diff(self.times)))

    def __repr__(self) -> str:
        return f"Signal({len(self.times):,} rows, to t = {self.times[-1]:g} s)"


def _row_error(row: Any, cause: str, remedy: str) -> RowError:
    error = RowError(cause, place=f"signal, row {row + 1}", remedy=remedy)
    error.row = int(row)
    return error
