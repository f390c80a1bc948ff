"""One connected part as seen from an anchor: any levels ȳ, with the z̄ and ū that the wiring gives.

Proofs work on differences from the anchor. These are small, so little is lost to rounding. Norms
of edge errors are weighted by the gains: ‖s‖² = Σ a·s².
"""

import math
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.network import Part, PortNetwork
from passivenet_fmi.model.controllers import ROUNDING
from passivenet_fmi.model.goal import size_of

# The share of its terms' sizes that rounding may add to a sum of differences from the anchor.
SLOP = SAFETY - 1
# A diagonal this many times an agent's edges holds it at zero. The residual is allowed for.
_GROUNDING = 1e14


class Enclosure(NamedTuple):
    """Limits on a part's error, and on each of its scaled inputs before clipping."""

    error: float
    lowest: Floats
    highest: Floats


class Anchor:
    """`boxes` are the part's scaled samples less ū and ȳ, or less ū and `rate` if it travels.

    `ground` marks the leaders, or else the one agent whose level stands for the part's.
    """

    def __init__(
        self,
        network: PortNetwork,
        part: Part,
        boxes: PortBoxes,
        gains: Floats,
        levels: Floats,
        rate: Floats | None = None,
    ) -> None:
        self.wiring = wiring = part.wiring
        self.gains, self.leads = gains[part.edges], network.leads[part.agents]
        self.degrees = wiring.weighted_degrees(self.gains)
        self.ground = self.leads.copy()
        self.ground[np.argmax(self.degrees)] |= not self.leads.any()
        self._norm = network.norm
        self._solve = part.laplacian.factor(_GROUNDING * self.ground * self.degrees, self.gains)
        self._touching = abs(wiring.incidence)

        fixed = network.leader_levels[part.agents]
        levels = np.where(self.leads[:, None], fixed, levels[part.agents])
        self.errors = self.differences(levels)
        self.inputs = -self.outflows(self.errors)
        # A leader's true level is the anchor's, and `fixed` is only its rounded value.
        self._error_blur = 4 * ROUNDING * (np.abs(self.errors) + self._touching.T @ np.abs(fixed))
        summing = ROUNDING * (wiring.degrees.max() + 16) * np.abs(self.errors)
        self._input_blur = self.throughput(self._error_blur + summing)

        own = boxes.of_agents(part.agents)
        u = own.u - self.inputs[own.agent]
        y = own.y - (levels[own.agent] if rate is None else rate)
        du = own.du + self._input_blur[own.agent] + SLOP * np.abs(u)
        self.boxes = PortBoxes(own.count, own.agent, u, y, du, own.dy + SLOP * np.abs(y))

    def differences(self, levels: Floats) -> Floats:
        return levels[self.wiring.tails] - levels[self.wiring.heads]

    def outflows(self, errors: Floats) -> Floats:
        return np.asarray(self.wiring.incidence @ (self.gains[:, None] * errors))

    def throughput(self, errors: Floats) -> Floats:
        """The sum of the flows' sizes at each agent."""
        return np.asarray(self._touching @ (self.gains[:, None] * np.abs(errors)))

    def length(self, errors: Floats) -> float:
        return math.sqrt(float(self.gains @ (errors**2).sum(axis=1)))

    def carry(self, supplies: Floats) -> tuple[Floats, Floats]:
        """Edge errors whose flows take `supplies` to the ground, and a limit on what they miss."""
        free = ~self.ground[:, None]
        potentials = np.column_stack([self._solve(port) for port in (free * supplies).T])
        errors = self.differences(free * potentials)
        rounding = ROUNDING * (self.wiring.degrees.max() + 16)
        missed = np.abs(supplies - self.outflows(errors))
        return errors, free * (missed + rounding * (self.throughput(errors) + np.abs(supplies)))

    @property
    def resistance(self) -> float:
        """No two levels differ by more than the root of this, times the norm of the edge errors."""
        return float(self.wiring.hops[0] / self.gains.min())

    def leverage(self, sizes: Floats) -> float:
        """A limit on Σ e·(x − x at the ground) / ‖Eᵀx‖, for all e with entries within `sizes`."""
        errors, missed = self.carry(sizes)
        rest = math.sqrt(self.resistance) * float(np.linalg.norm(missed.sum(axis=0)))
        return self.length(errors) + rest

    def swing(self, sizes: Floats) -> float:
        """A limit on ‖Eᵀx‖, for all x with entries within `sizes`."""
        return self.length(self._touching.T @ sizes)

    def enclosure(self, centre: Floats, radius: float) -> Enclosure:
        """What follows from ‖z − z̄ − centre‖ ≤ radius."""
        sizes = np.abs(self.errors + centre) + self._error_blur + SLOP * np.abs(centre)
        if self._norm == "max":
            error = float((sizes.max(axis=1) + radius / np.sqrt(self.gains)).max())
        else:
            error = size_of(sizes.ravel(), self._norm) + radius / math.sqrt(self.gains.min())
        middle = self.inputs - self.outflows(centre)
        reach = SAFETY * radius * np.sqrt(self.degrees)[:, None] + self._input_blur
        reach += SLOP * (self.throughput(centre) + np.abs(middle))
        return Enclosure(SAFETY * error, middle - reach, middle + reach)
