"""Feedback laws, solved together with the master's prediction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.edges import Edges
from passivenet_fmi.cosim.sensitivity import effect
from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.plant.interface import Limits

_MAX_ITERATIONS = 12
# Newton's method stops at this share of the step's tolerance.
_NEWTON_SHARE = 0.1
# Each kept factorisation takes memory in proportion to the agents.
_KEPT_AGENTS = 200_000
# A clipped agent is pinned by a diagonal this many times its own.
_PINNED = 1e12

# From what the law asks beyond the held inputs, to the inputs' shift and the outputs' move.
Solver = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(eq=False)
class OwnFeedback:
    """Each agent under u = clip(input + gain·(output − y), low, high)."""

    input: Floats
    output: Floats
    gain: Floats
    low: Floats
    high: Floats
    shortfall: float = 0.0

    def solve(
        self, state: State, expected: Floats, sensitivity: Floats, h: PerClock, tolerance: PerClock
    ) -> Floats:
        gap = self.input - state.inputs + self.gain * (self.output - expected)
        if sensitivity.ndim == 1:
            return np.clip(state.inputs + gap / (1 + self.gain * sensitivity), self.low, self.high)
        shape, identity = sensitivity.shape[:2], np.eye(sensitivity.shape[1])
        rows = identity + self.gain.reshape(*shape, 1) * sensitivity
        clipped, inputs = np.zeros(len(gap), dtype=bool), state.inputs
        # A port that is clipped stays so, and the agent's others are solved again.
        for _ in range(shape[1]):
            matrices = np.where(clipped.reshape(*shape, 1), identity, rows)
            right = np.where(clipped, inputs - state.inputs, gap).reshape(*shape, 1)
            free = state.inputs + np.linalg.solve(matrices, right).ravel()
            inputs = np.where(clipped, inputs, np.clip(free, self.low, self.high))
            if not (new := ~clipped & (inputs != free)).any():
                break
            clipped |= new
        return inputs


class NetworkCoupling:
    """u = clip(−E·flows − ν·(y − centres) + disturbance(t)). `asked` is u before clipping.

    The wiring has a node for each signal, and each agent has `ports` of them side by side.
    """

    def __init__(
        self,
        interconnection: Interconnection,
        limits: Limits,
        gains: Floats,
        outputs: Floats,
        ports: int = 1,
    ) -> None:
        # SciPy is slow to import, and only the process that steps needs it.
        from passivenet_fmi.analysis.laplacian import Laplacian, PortLoop

        self.wiring = wiring = interconnection.wiring
        self.disturbance: Callable[[float], Floats] | None = None
        self.shortfall, self.asked = 0.0, np.zeros(wiring.agent_count)
        self._feedback = interconnection.compensation.feedback
        self._low, self._high = limits.input_low, limits.input_high
        self._limited = bool(np.isfinite([self._low, self._high]).any())
        self._clipped = np.zeros(wiring.agent_count)
        law = interconnection.edge_law
        self._edges = None if law.is_proportional else Edges(law, wiring.edge_errors(outputs))
        system = Laplacian(wiring) if ports == 1 else PortLoop(wiring, ports)
        self._factored: Callable[..., Callable[[Floats], Floats]] = system.factor
        self._factors: dict[int, tuple[Floats, Solver]] = {}
        self._stiffness = 0.0
        self.set_gains(gains)

    def set_gains(self, gains: Floats) -> None:
        self.gains = gains
        self._factors.clear()

    def rewire(self, wiring: Wiring, gains: Floats, restarted: Bools) -> None:
        """Take another formation and other gains. The `restarted` edges lose their states."""
        self.wiring = wiring
        self.edge_states[:, restarted] = 0.0
        self.set_gains(gains)

    @property
    def edge_states(self) -> Floats:
        return np.zeros((0, len(self.gains))) if self._edges is None else self._edges.states

    @property
    def local_gains(self) -> Floats:
        """About the largest gain that each agent feels from its own output."""
        gains = 2 * self.wiring.weighted_degrees(self.gains)
        return gains if self._feedback is None else gains + self._feedback.gains

    def solve(
        self, state: State, expected: Floats, sensitivity: Floats, h: PerClock, tolerance: PerClock
    ) -> Floats:
        edges, held = self._edges, state.inputs
        self._added = None if self.disturbance is None else self.disturbance(float(state.time))
        if edges is None and not self._limited:
            flows = self.gains * self.wiring.edge_errors(expected)
            self.asked = held + self._kept(sensitivity)(self._law(expected, flows) - held)[0]
            return self.asked

        bias, weights = np.zeros_like(self.gains), self.gains
        if edges is not None:
            edges.begin(self.gains, float(h), self._stiffness)
        for _ in range(_MAX_ITERATIONS):
            if edges is not None:
                bias, weights = edges.linearise()
            inputs, outputs = self._solve_linear(expected, sensitivity, held, bias, weights)
            errors = self.wiring.edge_errors(outputs)
            flows = bias + weights * errors
            self.shortfall = 0.0 if edges is None else edges.improve(errors)
            same_limits = not self._limited or self._review_limits(inputs, outputs, flows)
            if same_limits and self.shortfall <= _NEWTON_SHARE * tolerance:
                break
        if edges is not None:
            edges.commit()
            own = (
                sensitivity if sensitivity.ndim == 1 else np.einsum("ijj->ij", sensitivity).ravel()
            )
            self._stiffness = float((2 * self.wiring.weighted_degrees(weights) * own).max())
        self.asked = np.where(self._clipped != 0, self._law(outputs, flows), inputs)
        return np.clip(inputs, self._low, self._high)

    def _law(self, outputs: Floats, flows: Floats) -> Floats:
        inputs = self.wiring.inputs(flows)
        if self._feedback is not None:
            inputs -= self._feedback.gains * (outputs - self._feedback.centres)
        return inputs if self._added is None else inputs + self._added

    def _solve_linear(
        self, expected: Floats, sensitivity: Floats, held: Floats, bias: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """The inputs and the predicted outputs, with the clipped agents held at their limits."""
        clipped = self._clipped != 0
        if clipped.any():
            limit = np.select([self._clipped > 0, clipped], [self._high, self._low], held)
            expected, held = expected + effect(sensitivity, limit - held), limit
            solve = self._factor(sensitivity, weights, clipped)
        elif weights is self.gains:
            solve = self._kept(sensitivity)
        else:
            solve = self._factor(sensitivity, weights)
        flows = bias + weights * self.wiring.edge_errors(expected)
        shifts, moves = solve(self._law(expected, flows) - held)
        return held + shifts, expected + moves

    def _review_limits(self, inputs: Floats, outputs: Floats, flows: Floats) -> bool:
        """Update who is clipped, and return whether that stayed as it was."""
        wanted = np.where(self._clipped != 0, self._law(outputs, flows), inputs)
        clipped = 1.0 * (wanted > self._high) - (wanted < self._low)
        # Going straight from one limit to the other would swing back again.
        clipped[clipped * self._clipped < 0] = 0.0
        same = bool((clipped == self._clipped).all())
        self._clipped = clipped
        return same

    def _factor(self, sensitivity: Floats, weights: Floats, clipped: Bools | None = None) -> Solver:
        if sensitivity.ndim > 1:
            shifts = self._factored(sensitivity, weights, clipped)
            return lambda right: (shift := shifts(right), effect(sensitivity, shift))
        diagonal = 1 / sensitivity + (0.0 if self._feedback is None else self._feedback.gains)
        if clipped is not None:
            stiff = self.wiring.weighted_degrees(weights) + 1 / sensitivity
            diagonal = np.where(clipped, _PINNED * stiff, diagonal)
        moves = self._factored(diagonal, weights)

        def solve(right: Floats) -> tuple[Floats, Floats]:
            move = moves(right) if clipped is None else np.where(clipped, 0.0, moves(right))
            return move / sensitivity, move

        return solve

    def _kept(self, sensitivity: Floats) -> Solver:
        if (kept := self._factors.get(id(sensitivity))) is None:
            if len(self._factors) > min(64, _KEPT_AGENTS // sensitivity.size):
                del self._factors[next(iter(self._factors))]
            # Keeping the array keeps its id from being used again.
            kept = sensitivity, self._factor(sensitivity, self.gains)
            self._factors[id(sensitivity)] = kept
        return kept[1]
