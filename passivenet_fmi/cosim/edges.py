"""The edge law over one step: each flow as a straight line in its edge's error."""

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.edge_law import EdgeLaw

_NUDGE = 1e-6


class Edges:
    """Advances the states of the edge law by the θ-method.

    Call order in a step: `begin`, then `linearise` and `improve` until the change is small, then
    `commit`. That is Newton's method on the controllers' arguments.
    """

    def __init__(self, law: EdgeLaw, errors: Floats) -> None:
        self._law, self._point = law, law.start(errors)
        self._scale = float(np.abs(errors).max()) or 1.0

    @property
    def states(self) -> Floats:
        """A view, through which they may be set."""
        return self._point[:-1]

    def begin(self, gains: Floats, h: float, stiffness: float) -> None:
        """Start a step. `stiffness` is the loop gain that the last step had over its length.

        Steps that resolve the motion use the midpoint rule. Stiff ones use backward Euler, as a
        sampled controller does.
        """
        self._gains = gains
        self._earlier: tuple[Floats, Floats] | None = None
        if count := self._law.state_count:
            jacobian = self._law.jacobian(self._point, gains, self._scale)[:, :count, :count]
            own = h * np.abs(np.einsum("eii->ei", jacobian)).max(axis=1)
            self._theta = 1 - 0.5 / (1 + stiffness + own)
            span = (self._theta * h)[:, None, None]
            matrix = np.eye(count) - span * jacobian
            self._response = span * (1 / matrix if count == 1 else np.linalg.inv(matrix))

    def linearise(self) -> tuple[Floats, Floats]:
        """Return the bias and the weights of flows = bias + weights·errors."""
        argument = self._point[-1].copy()
        nudge = _NUDGE * (np.abs(argument) + 1e-3 * self._scale)
        here = self._flow_and_error(argument)
        slopes = (self._flow_and_error(argument + nudge) - here) / nudge
        if self._earlier is not None:
            # A tangent on the flat of a saturation overshoots for ever; the secant does not.
            run = argument - self._earlier[0]
            secants = (here - self._earlier[1]) / np.where(np.abs(run) > nudge, run, np.inf)
            slopes = np.where(secants[0] > slopes[0], secants, slopes)
        self._earlier = argument, here
        self._error, self._yield = here[1], np.maximum(slopes[1], 1.0)
        weights = np.maximum(slopes[0], 0.0) / self._yield
        return here[0] - weights * here[1], weights

    def improve(self, errors: Floats) -> float:
        """Move the point of linearisation to these errors, and return how far that was."""
        move = (errors - self._error) / self._yield
        self._point[-1] += move
        return float(np.abs(move).max())

    def commit(self) -> None:
        if self._law.state_count:
            self._point[:-1] += self._increment(self._point) / self._theta

    def _increment(self, point: Floats) -> Floats:
        rates = self._law.evaluate(point, self._gains)[:-2]
        return np.asarray(np.einsum("eij,je->ie", self._response, rates))

    def _flow_and_error(self, argument: Floats) -> Floats:
        point = np.vstack([self._point[:-1], argument])
        if self._law.state_count:
            point[:-1] += self._increment(point)
        return self._law.evaluate(point, self._gains)[-2:]
