"""The edge controllers over one step: their flows as straight lines in the edge errors."""

from typing import TypeVar

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.network.compensation import Washout
from passivenet_fmi.network.controllers import Controller

_Number = TypeVar("_Number", float, Floats)


class Edges:
    """Advances the controllers' states and the washout implicitly.

    Call order in a step: `begin`, then `linearise` and `improve` until the change is small, then
    `commit`. Newton's method works on the argument of the controller, which is the edge error
    less the washout's share.
    """

    def __init__(self, controller: Controller, washout: Washout | None, errors: Floats) -> None:
        self._controller, self._washout = controller, washout
        self._state = np.zeros((controller.state_count, len(errors)))
        self._washed = np.zeros(len(errors))
        self._argument = errors if washout is None else np.zeros(len(errors))
        self._scale = float(np.abs(errors).max()) or 1.0
        self._drag = self._blend = 0.0

    def begin(self, h: float, stiffness: float) -> None:
        """Start a step. `stiffness` is the loop gain that the last step had over its length."""
        self._h, self._stiffness = h, stiffness
        self._earlier: tuple[Floats, Floats] | None = None
        if self._controller.state_count:
            self._prepare_states()
        if self._washout is not None:
            span = self._washout.pole * h
            self._washout_weight = _implicit_weight(stiffness + span)
            self._blend = self._washout_weight * span / (1 + self._washout_weight * span)
            self._drag = self._washout.sigma * (1 - self._blend)

    def linearise(self, gains: Floats) -> tuple[Floats, Floats]:
        """Return the bias and the weights of flows = bias + weights·errors."""
        argument = self._argument
        if self._controller.state_count:
            nudge = 1e-5 * (np.abs(argument) + 1e-3 * self._scale)
            output = self._held_output(argument)
            slope = (self._held_output(argument + nudge) - output) / nudge
        else:
            output, slope = self._controller.steady(argument), self._controller.slope(argument)
        if self._earlier is not None:
            # A tangent on the flat of a saturation overshoots for ever; the secant does not.
            run, rise = argument - self._earlier[0], output - self._earlier[1]
            far = np.abs(run) > 1e-6 * np.abs(argument)
            slope = np.maximum(slope, rise / np.where(far, run, np.inf))
        self._earlier = argument, output
        steep = gains * np.maximum(slope, 0.0)
        yielding = 1 + steep * self._drag
        bias = gains * output - steep * (argument - self._drag * self._washed)
        return bias / yielding, steep / yielding

    def improve(self, errors: Floats, flows: Floats) -> float:
        """Move the point of linearisation to the solution, and return how far that was."""
        argument = errors - self._drag * (flows - self._washed)
        change = float(np.abs(argument - self._argument).max())
        self._argument = argument
        return change

    def commit(self, flows: Floats) -> None:
        if self._controller.state_count:
            self._state = self._state + self._increment(self._argument) / self._weights
        if self._washout is not None:
            share = self._blend / self._washout_weight
            self._washed = self._washed + share * (flows - self._washed)

    def _prepare_states(self) -> None:
        state, controller = self._state, self._controller
        rate = controller.rate(state, self._argument)
        jacobian = np.empty((state.shape[1], len(state), len(state)))
        for column, row in enumerate(state):
            nudged = state.copy()
            nudged[column] += (nudge := 1e-6 * (np.abs(row) + self._scale))
            jacobian[:, :, column] = ((controller.rate(nudged, self._argument) - rate) / nudge).T
        own = self._h * np.abs(jacobian).sum(axis=2).max(axis=1)
        self._weights = _implicit_weight(self._stiffness + own)
        span = (self._weights * self._h)[:, None, None]
        matrix = np.eye(len(state)) - span * jacobian
        self._response = span * (1 / matrix if len(state) == 1 else np.linalg.inv(matrix))

    def _increment(self, argument: Floats) -> Floats:
        rate = self._controller.rate(self._state, argument)
        return np.asarray(np.einsum("eij,je->ie", self._response, rate))

    def _held_output(self, argument: Floats) -> Floats:
        return self._controller.output(self._state + self._increment(argument), argument)


def _implicit_weight(stiffness: _Number) -> _Number:
    """The midpoint rule for steps that resolve the motion, backward Euler for those that do not."""
    return 1 - 0.5 / (1 + stiffness)
