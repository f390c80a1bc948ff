"""The controllers' work at each tick. The exported C does the same arithmetic."""

from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import InputError
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.wiring import Wiring

_ROUNDS = 200
# Newton's method ends at this share of the values. It takes new derivatives where a move is more
# than the second share of the last.
_CONVERGED, _SLOW = 1e-12, 0.1


class SampledLaw:
    """One backward Euler step of the edge law with each new sample.

    `states` are the rows of the edge law's point but the last. They start at zero.
    """

    def __init__(
        self,
        interconnection: Interconnection,
        gains: Floats,
        period: float,
        states: Floats | None = None,
    ) -> None:
        law, self._wiring = interconnection.edge_law, interconnection.wiring
        self._filter, self._inner = law.filter, replace(law, filter=None)
        self._feedback = interconnection.compensation.feedback
        self._gains, self._period = gains, period
        states = np.zeros((law.state_count, len(gains))) if states is None else states
        self._point = np.vstack([states[: self._inner.state_count], np.zeros(len(gains))])
        self._filtered = states[self._inner.state_count :]
        self._inverse: Floats | None = None

    @property
    def states(self) -> Floats:
        return np.vstack([self._point[:-1], self._filtered])

    def rewire(self, wiring: Wiring, gains: Floats, restarted: Bools) -> None:
        """Take another formation and other gains. The `restarted` edges lose their states."""
        self._wiring, self._gains, self._inverse = wiring, gains, None
        self._point[:, restarted] = self._filtered[:, restarted] = 0.0

    def tick(self, outputs: Floats) -> Floats:
        """The inputs that the law asks for, before they are clipped."""
        errors = self._wiring.edge_errors(outputs)
        if self._inner.state_count:
            flows = self._advance(errors)
        else:
            flows = self._gains * self._inner.controller.output(self._point[:-1], errors)
        if self._filter is not None:
            rate = (flows - self._filtered) / (self._filter.lag + self._period)
            self._filtered = self._filtered + self._period * rate
            flows = (self._filtered + self._filter.lead * rate)[0]
        inputs = self._wiring.inputs(flows)
        if self._feedback is not None:
            inputs -= self._feedback.gains * (outputs - self._feedback.centres)
        return inputs

    def _advance(self, errors: Floats) -> Floats:
        """Solve for the new states and the controllers' arguments, and return the flows."""
        law, point, last = self._inner, self._point, np.inf
        before = point[:-1].copy()
        if law.washout is None:
            point[-1] = errors
        for _ in range(_ROUNDS):
            values = law.evaluate(point, self._gains)
            gaps = np.vstack(
                [point[:-1] - before - self._period * values[:-2], values[-1] - errors]
            )
            if self._inverse is None:
                self._inverse = self._inverted(point, errors)
            move = np.einsum("eij,je->ie", self._inverse, gaps)
            sizes = np.abs(point).max(axis=1, keepdims=True) + 1e-300
            sizes[-1] += np.abs(errors).max()
            share = float((np.abs(move) / sizes).max())
            if not share > _CONVERGED:
                return np.asarray(values[-2])
            if share > _SLOW * last:
                self._inverse = self._inverted(point, errors)
                move = np.einsum("eij,je->ie", self._inverse, gaps)
            # A tangent on the flat of a saturation overshoots, and one at zero does not.
            crosses = (point[-1] * (point[-1] - move[-1]) < 0) & (share > _SLOW * last)
            point -= move * np.where(crosses, point[-1] / np.where(crosses, move[-1], 1.0), 1.0)
            last = share
        raise InputError(
            f"its step over a period of {self._period:g} s has no solution that could be found",
            place=f"controller {type(law.controller).__name__}",
            remedy="Give a shorter period, or make its rate and output continuous.",
        )

    def _inverted(self, point: Floats, errors: Floats) -> Floats:
        scale = float(np.abs(errors).max()) or 1.0
        jacobian = self._inner.jacobian(point, self._gains, scale)
        count = self._inner.state_count
        rows = np.eye(count, count + 1) - self._period * jacobian[:, :count]
        return np.asarray(np.linalg.inv(np.concatenate([rows, jacobian[:, -1:]], axis=1)))
