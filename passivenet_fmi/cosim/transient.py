"""What a loop does on its way to the goal."""

from collections.abc import Callable

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.state import State
from passivenet_fmi.model.goal import REACHED, Goal, Transient, size_of
from passivenet_fmi.model.wiring import Wiring


class TransientMeter:
    """An observer of every step. `asked` gives the latest inputs before they were clipped."""

    def __init__(
        self, state: State, wiring: Wiring, goal: Goal, asked: Callable[[], Floats]
    ) -> None:
        self._wiring, self._norm, self._asked = wiring, goal.norm, asked
        self._band, self._time = REACHED * goal.epsilon, float(state.time)
        self.error = size_of(wiring.edge_errors(state.outputs), goal.norm)
        inside = self.error <= self._band
        self._since = self._time if inside else None
        self._peak_error = self.error if inside else None
        self._peak_input = 0.0

    @property
    def figures(self) -> Transient:
        return Transient(self._since, self._peak_error, self._peak_input)

    def observe(self, state: State) -> None:
        error, time = (
            size_of(self._wiring.edge_errors(state.outputs), self._norm),
            float(state.time),
        )
        if not error <= self._band:
            self._since = None
        elif self._since is None:
            share = (self._band - error) / (self.error - error)
            self._since = time - share * (time - self._time)
            self._peak_error = max(self._peak_error or 0.0, self._band)
        if self._peak_error is not None and error > self._peak_error:
            self._peak_error = error
        self._peak_input = max(self._peak_input, float(np.abs(self._asked()).max()))
        self.error, self._time = error, time
