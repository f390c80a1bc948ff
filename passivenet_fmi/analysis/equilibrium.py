"""The steady state of a network whose curves are known: the optimal potential problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.laplacian import Laplacian
from passivenet_fmi.analysis.polylines import CurvePoints
from passivenet_fmi.model.controllers import ROUNDING, Controller
from passivenet_fmi.model.goal import Norm, size_of
from passivenet_fmi.model.wiring import Wiring

MAX_ITERATIONS = 150


class Curves(Protocol):
    """One maximal monotone curve for each agent."""

    def cross(self, u: Floats, y: Floats, feedback: Floats) -> CurvePoints:
        """Meet each curve with the line through (u, y) that falls with the slope `feedback`."""


@dataclass(frozen=True, eq=False)
class SteadyState:
    """`points` lie on the curves. The rest follows from their outputs by the wiring alone.

    `error` is the size of the edge errors in `norm`.
    """

    gains: Floats
    points: CurvePoints
    edge_errors: Floats
    flows: Floats
    inputs: Floats
    norm: Norm = "euclidean"

    @property
    def error(self) -> float:
        return size_of(self.edge_errors, self.norm)

    @property
    def imbalance(self) -> Floats:
        """The gradient of K*(y) + Σ a·Γ, which is zero at the true steady state."""
        return self.points.u - self.inputs


class SteadyStateSolver:
    """Newton's method on the convex potential.

    Each step is taken along the tangents and brought back to the curves along falling lines.
    That passes kinks and vertical stretches at many agents at once.
    """

    def __init__(self, wiring: Wiring, controller: Controller, norm: Norm = "euclidean") -> None:
        self.wiring = wiring
        self.controller = controller
        self.norm = norm
        self._laplacian = Laplacian(wiring)

    def solve(self, curves: Curves, gains: Floats, u: Floats, y: Floats) -> SteadyState:
        """Start near (u, y). The result's `imbalance` shows how well it converged."""
        feedback = self._feedback(gains, self.wiring.edge_errors(y))
        state = self._state(gains, curves.cross(u, y, feedback))
        for iteration in range(MAX_ITERATIONS):
            feedback = self._feedback(gains, state.edge_errors)
            slopes, solve = self._linearised(state, feedback)
            step = -solve(state.imbalance)
            before = self._distance(state, step, feedback)
            # Steps that overshoot a little are quicker, but only those that do not must descend.
            overshoot = 0.5 if iteration < 20 else 0.0
            moved = self._advance(curves, state, slopes * step, step, feedback, overshoot)
            if moved is None:
                break
            state = moved
            after = self._distance(state, -solve(state.imbalance), feedback)
            power = float(state.flows @ state.edge_errors)
            noise = float(feedback @ (8 * ROUNDING * state.points.y) ** 2)
            if after <= 1e-16 * power + noise or before / 2 <= after <= 1e-11 * power + 1e6 * noise:
                break
        return state

    def error_gradient(self, state: SteadyState, weights: Floats | float = 1.0) -> Floats:
        """The derivative of Σ weights·z²/2 with respect to each gain."""
        _, solve = self._linearised(state, self._feedback(state.gains, state.edge_errors))
        adjoint = solve(self.wiring.inputs(weights * state.edge_errors))
        differences = adjoint[self.wiring.tails] - adjoint[self.wiring.heads]
        return state.flows / state.gains * differences

    def _state(self, gains: Floats, points: CurvePoints) -> SteadyState:
        errors = self.wiring.edge_errors(points.y)
        flows = gains * self.controller.steady(errors)
        return SteadyState(gains, points, errors, flows, self.wiring.inputs(flows), self.norm)

    def _feedback(self, gains: Floats, errors: Floats) -> Floats:
        """For each agent, a slope that is above what the edges present to it."""
        slopes = np.maximum(self.controller.slope(errors), self._secants(errors))
        return 2 * self.wiring.weighted_degrees(gains * slopes)

    def _secants(self, errors: Floats) -> Floats:
        safe = np.where(errors == 0, 1e-3 * np.abs(errors).max() or 1e-9, errors)
        secants = self.controller.steady(safe) / safe
        return np.maximum(secants, 1e-9 * secants.max() or 1e-9)

    def _linearised(
        self, state: SteadyState, feedback: Floats
    ) -> tuple[Floats, Callable[[Floats], Floats]]:
        errors = state.edge_errors
        slopes = np.minimum(state.points.slope, 1e10 * feedback)
        weights = np.maximum(self.controller.slope(errors), 1e-7 * self._secants(errors))
        return slopes, self._laplacian.factor(slopes, state.gains * weights)

    @staticmethod
    def _distance(state: SteadyState, step: Floats, feedback: Floats) -> float:
        """The Newton decrement, plus a term that sees agents on vertical stretches."""
        return float(
            np.abs(state.imbalance @ step) + state.imbalance @ (state.imbalance / feedback)
        )

    def _advance(
        self,
        curves: Curves,
        state: SteadyState,
        du: Floats,
        dy: Floats,
        feedback: Floats,
        overshoot: float,
    ) -> SteadyState | None:
        """Shorten the step until the potential still falls at its end, or hardly rises."""
        u, y, _ = state.points
        length = 1.0
        for _ in range(40):
            trial = self._state(
                state.gains, curves.cross(u + length * du, y + length * dy, feedback)
            )
            shift = trial.points.y - y
            start, end = float(state.imbalance @ shift), float(trial.imbalance @ shift)
            noise = (
                8
                * ROUNDING
                * float((np.abs(trial.imbalance) + feedback * np.abs(shift)) @ np.abs(y))
            )
            if end <= noise - (overshoot + 1e-6) * min(start, 0.0):
                return trial
            length *= min(max(start / (start - end), 0.2), 0.9) if start < 0 else 0.2
        return None
