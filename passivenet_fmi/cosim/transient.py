"""What a loop does on its way to the goal."""

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.state import State
from passivenet_fmi.model.goal import REACHED, Goal, Transient, size_of


class TransientMeter:
    """An observer of every step of a loop that has just started.

    The edge errors are taken to move in a straight line from one reading to the next. `unreached`
    has the times of the events that came while the error was outside the goal's band.
    `input_span` has the least and the largest that each input was asked for.
    """

    def __init__(self, loop: ClosedLoop, goal: Goal) -> None:
        self._loop, self._norm, self._band = loop, goal.norm, REACHED * goal.epsilon
        self._time, self._errors = loop.state.time, loop.edge_errors
        self._error = size_of(self._errors, goal.norm)
        inside = self._error <= self._band
        self._since = self._time if inside else None
        self._began, self._longest = self._time, 0.0
        self.unreached: list[float] = []
        self._peak_error = self._error if inside else None
        first = np.zeros(1) if loop.sampled else loop.first_inputs
        # Zeros stand for inputs that are not known yet.
        first = first if first.any() else first + np.nan
        self.input_span = first, first

    @property
    def figures(self) -> Transient:
        longest = None if self._since is None else max(self._since - self._began, self._longest)
        peak_input = np.nan_to_num(np.abs(self.input_span), posinf=np.inf).max()
        return Transient(longest, self._peak_error, float(peak_input))

    def changed(self, is_event: bool) -> None:
        """The errors may have leapt. After an event, the time to the goal is counted anew."""
        now, self._errors = self._loop.state.time, self._loop.edge_errors
        self._time, self._error = now, size_of(self._errors, self._norm)
        if is_event:
            self.unreached += [now] * (self._since is None and now > 0)
            took = (now if self._since is None else self._since) - self._began
            self._began, self._longest, self._since = now, max(self._longest, took), None
        if self._peak_error is not None or self._error <= self._band:
            self._peak_error = max(self._peak_error or 0.0, self._error)
        if not self._error <= self._band:
            self._since = None
        elif self._since is None:
            self._since = now

    def observe(self, state: State) -> None:
        time, outputs = self._loop.reading
        errors = self._loop.errors_of(outputs)
        error = size_of(errors, self._norm)
        if not error <= self._band:
            self._since = None
            if self._peak_error is None and self._passes_through(errors):
                self._peak_error = self._band
        elif self._since is None:
            share = (self._band - error) / (self._error - error)
            self._since = time - share * (time - self._time)
            self._peak_error = max(self._peak_error or 0.0, self._band)
        if self._peak_error is not None and error > self._peak_error:
            self._peak_error = error
        asked, (least, largest) = self._loop.asked, self.input_span
        self.input_span = np.fmin(least, asked), np.fmax(largest, asked)
        self._errors, self._error, self._time = errors, error, time

    def _passes_through(self, errors: Floats) -> bool:
        """Whether the way to these errors leads through the band."""
        start, move = self._errors, errors - self._errors
        if not 0 < (length := move @ move) < np.inf:
            return False
        if self._norm == "euclidean":
            nearest = start - np.clip(start @ move / length, -1.0, 0.0) * move
            return bool(nearest @ nearest <= self._band**2)
        # Each edge is within the band for one stretch of the way.
        ends = (np.array([[-self._band], [self._band]]) - start) / np.where(move, move, 1e-200)
        return bool(max(ends.min(axis=0).max(), 0.0) <= min(ends.max(axis=0).min(), 1.0))
