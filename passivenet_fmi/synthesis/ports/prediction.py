"""The steady state of the network of local models, and the least gain that serves it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.ports.certificate import Guess
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.model.goal import size_of
from passivenet_fmi.synthesis.ports.local_models import LocalModels, apply
from passivenet_fmi.synthesis.surrogate import SMALL_GAIN

# The gain below which none is needed lies between these shares of a small one.
_NO_NEED = 1e-12, 1e-3


class State(NamedTuple):
    """In scaled coordinates. `outputs` are what samples hold: the levels, or else the rates."""

    gains: Floats
    levels: Floats
    inputs: Floats
    outputs: Floats
    errors: Floats
    error: float
    solve: Callable[[Floats], Floats]

    @property
    def guess(self) -> Guess:
        return Guess(self.levels, self.outputs)

    @property
    def edge_errors(self) -> Floats:
        """The largest error among each edge's ports."""
        return np.asarray(np.abs(self.errors).max(axis=1))


class Prediction:
    """It has the methods that `per_edge` asks of a one-port `Surrogate`."""

    def __init__(self, network: PortNetwork, models: LocalModels, epsilon: float) -> None:
        self.network, self.models, self.epsilon = network, models, epsilon
        self.solver = self
        leads, (count, ports) = network.leads, network.shape
        slopes = models.typical[~leads]
        self.small_gain = SMALL_GAIN * float(np.median(slopes)) if len(slopes) else 1.0
        self._rates, free = None, ~leads
        if network.moving:
            self._rates = self._common_rates()
            # Nothing holds the level of a part without a leader, so its first agent does.
            free[[part.agents[0] for part in network.parts if not leads[part.agents].any()]] = False
            self._inputs, self._levels = models.inputs(self._rates), network.leader_levels
            slope = np.zeros_like(models.slope)
        else:
            self._levels = np.where(leads[:, None], network.leader_levels, models.y)
            self._inputs, slope = models.u, models.slope
        self._free = np.flatnonzero(np.repeat(free, ports))
        blocks = sparse.bsr_array((slope, np.arange(count), np.arange(count + 1)))
        self._agents = blocks.tocsr()[self._free][:, self._free]
        self._incidence = sparse.kron(
            network.wiring.incidence, sparse.eye_array(ports), format="csr"
        )[self._free]

    def solve(self, gains: Floats) -> State:
        network, incidence = self.network, self._incidence
        edges = sparse.diags_array(np.repeat(gains, network.ports))
        factors = splu(
            sparse.csc_array(self._agents + incidence @ edges @ incidence.T),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

        def solve(right: Floats, transposed: str = "T") -> Floats:
            change = np.zeros(right.size)
            change[self._free] = factors.solve(right.ravel()[self._free], transposed)
            return change.reshape(right.shape)

        levels = self._levels + solve(self._delivered(gains, self._levels) - self._inputs, "N")
        errors = self._errors(levels)
        outputs = levels if self._rates is None else self._rates
        error = size_of(errors.ravel(), network.norm)
        return State(gains, levels, self._delivered(gains, levels), outputs, errors, error, solve)

    def error_gradient(self, state: State, weights: Floats | float = 1.0) -> Floats:
        """The derivative of Σ weights·z²/2 by each gain; in the max norm, z is `edge_errors`."""
        errors = state.errors
        if self.network.norm == "max":
            errors = errors * (np.abs(errors) == state.edge_errors[:, None])
        pull = self.network.wiring.incidence @ (np.reshape(weights, (-1, 1)) * errors)
        return np.asarray(-(state.errors * self._errors(state.solve(pull))).sum(axis=1))

    def least_scale(self, shape: Floats, start: float, error: float | None = None) -> float:
        """The factor on `shape` that just meets the goal, or `error`. It may be 0 or infinite."""
        from scipy.optimize import brentq

        goal, known = error or self.epsilon, dict[float, float]()

        def excess(log: float) -> float:
            if log not in known:
                known[log] = math.log(max(self.solve(math.exp(log) * shape).error / goal, 1e-9))
            return known[log]

        # No edge carries more than all agents need to reach any one's level.
        needs = np.abs(self._inputs) + self.models.typical * np.ptp(self._levels, axis=0)
        ample = float(needs.sum()) / goal or self.small_gain
        # A need that is lost in the samples' uncertainty is none.
        doubts = (self.models.du + apply(np.abs(self.models.slope), self.models.dy))[
            ~self.network.leads
        ]
        least = self.small_gain * np.clip(doubts.max(initial=0) / goal / self.small_gain, *_NO_NEED)
        low = math.log(max(1e-6 * min(self.small_gain, ample), least))
        high = math.log(1e6 * max(self.small_gain, ample))
        here = min(max(math.log(start), low), high)
        # At high gains the error falls in proportion, so its logarithm is the step that is needed.
        step = math.copysign(1.1 * abs(excess(here)) + 1e-3, excess(here))
        while excess(there := min(max(here + step, low), high)) * step > 0:
            if there in (low, high):
                return math.inf if step > 0 else 0.0
            here, step = there, 3 * step
        return math.exp(brentq(excess, here, there, xtol=1e-4))

    def _errors(self, levels: Floats) -> Floats:
        wiring = self.network.wiring
        return levels[wiring.tails] - levels[wiring.heads]

    def _delivered(self, gains: Floats, levels: Floats) -> Floats:
        return np.asarray(
            -(self.network.wiring.incidence @ (gains[:, None] * self._errors(levels)))
        )

    def _common_rates(self) -> Floats:
        network, models = self.network, self.models
        rates, needs = np.zeros(network.shape), apply(models.slope, models.y) - models.u
        for agents, *_ in network.parts:
            leaders = agents[network.leads[agents]]
            if len(leaders):
                rates[agents] = network.leader_rates[leaders[0]]
            else:
                slope = models.slope[agents].sum(axis=0)
                rates[agents] = np.linalg.solve(slope, needs[agents].sum(axis=0))
        return rates
