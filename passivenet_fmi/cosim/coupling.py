"""The network's feedback law, solved together with the master's prediction."""

from collections.abc import Callable

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Limits
from passivenet_fmi.cosim.edges import Edges
from passivenet_fmi.network.compensation import Compensation
from passivenet_fmi.network.controllers import Controller, Proportional
from passivenet_fmi.network.wiring import Wiring

_MAX_ITERATIONS = 12
# Each kept factorisation takes memory in proportion to the agents.
_KEPT_AGENTS = 200_000


class NetworkCoupling:
    """u = clip(−E·flows − ν·(y − centres) + disturbance).

    `tolerance` says how closely nonlinear laws are solved, and `shortfall` how far the last
    solution still was from it.
    """

    def __init__(
        self,
        wiring: Wiring,
        controller: Controller,
        compensation: Compensation,
        limits: Limits,
        gains: Floats,
        outputs: Floats,
    ) -> None:
        # SciPy is slow to import, and only the process that steps needs it.
        from passivenet_fmi.network.laplacian import Laplacian

        self.wiring = wiring
        self.disturbance: Floats | None = None
        self.tolerance = self.shortfall = 0.0
        self._feedback = compensation.feedback
        self._low, self._high = limits.input_low, limits.input_high
        self._limited = bool(np.isfinite([self._low, self._high]).any())
        self._clipped = np.zeros(wiring.agent_count)
        plain = type(controller) is Proportional and compensation.washout is None
        errors = wiring.edge_errors(outputs)
        self._edges = None if plain else Edges(controller, compensation.washout, errors)
        self._laplacian = Laplacian(wiring)
        self._factors: dict[int, tuple[Floats, Callable[[Floats], Floats]]] = {}
        self._stiffness = 0.0
        self.set_gains(gains)

    def set_gains(self, gains: Floats) -> None:
        self.gains = gains
        self._factors.clear()

    @property
    def local_gains(self) -> Floats:
        """About the largest gain that each agent feels from its own output."""
        gains = 2 * self.wiring.weighted_degrees(self.gains)
        return gains if self._feedback is None else gains + self._feedback.gains

    def solve(self, expected: Floats, reach: Floats, held: Floats, h: float | Floats) -> Floats:
        edges = self._edges
        if edges is None and not self._limited:
            flows = self.gains * self.wiring.edge_errors(expected)
            return held + self._factor(reach)(self._law(expected, flows) - held) / reach

        bias, weights = np.zeros_like(self.gains), self.gains
        if edges is not None:
            edges.begin(float(h), self._stiffness)
        for _ in range(_MAX_ITERATIONS):
            if edges is not None:
                bias, weights = edges.linearise(self.gains)
            inputs, outputs = self._solve_linear(expected, reach, held, bias, weights)
            errors = self.wiring.edge_errors(outputs)
            flows = bias + weights * errors
            self.shortfall = 0.0 if edges is None else edges.improve(errors, flows)
            same_limits = not self._limited or self._review_limits(inputs, outputs, flows)
            if same_limits and self.shortfall <= 0.1 * self.tolerance:
                break
        if edges is not None:
            edges.commit(flows)
            self._stiffness = float((2 * self.wiring.weighted_degrees(weights) * reach).max())
        return np.clip(inputs, self._low, self._high)

    def _law(self, outputs: Floats, flows: Floats) -> Floats:
        inputs = self.wiring.inputs(flows)
        if self._feedback is not None:
            inputs -= self._feedback.gains * (outputs - self._feedback.centres)
        return inputs if self.disturbance is None else inputs + self.disturbance

    def _solve_linear(
        self, expected: Floats, reach: Floats, held: Floats, bias: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The inputs and the predicted outputs, with the clipped agents held at their limits."""
        clipped = self._clipped != 0
        if clipped.any():
            limit = np.select([self._clipped > 0, clipped], [self._high, self._low], held)
            expected, held = expected + reach * (limit - held), limit
            stiff = self.wiring.weighted_degrees(weights) + 1 / reach
            solve = self._laplacian.factor(
                np.where(clipped, 1e12 * stiff, self._diagonal(reach)), weights
            )
        elif weights is self.gains:
            solve = self._factor(reach)
        else:
            solve = self._laplacian.factor(self._diagonal(reach), weights)
        flows = bias + weights * self.wiring.edge_errors(expected)
        moves = np.where(clipped, 0.0, solve(self._law(expected, flows) - held))
        return held + moves / reach, expected + moves

    def _review_limits(self, inputs: Floats, outputs: Floats, flows: Floats) -> bool:
        """Update who is clipped, and return whether that stayed as it was."""
        wanted = np.where(self._clipped != 0, self._law(outputs, flows), inputs)
        clipped = 1.0 * (wanted > self._high) - (wanted < self._low)
        # Going straight from one limit to the other would swing back again.
        clipped[clipped * self._clipped < 0] = 0.0
        same = bool((clipped == self._clipped).all())
        self._clipped = clipped
        return same

    def _diagonal(self, reach: Floats) -> Floats:
        return 1 / reach if self._feedback is None else 1 / reach + self._feedback.gains

    def _factor(self, reach: Floats) -> Callable[[Floats], Floats]:
        if (kept := self._factors.get(id(reach))) is None:
            if len(self._factors) > min(64, _KEPT_AGENTS // len(reach)):
                del self._factors[next(iter(self._factors))]
            # Keeping the array keeps its id from being used again.
            kept = reach, self._laplacian.factor(self._diagonal(reach), self.gains)
            self._factors[id(reach)] = kept
        return kept[1]
