"""The bracket certificate: how far any true steady state can lie from a chosen anchor.

The anchor is any set of outputs ȳ, with the ζ̄ and ū that the wiring gives it. A true steady state
obeys the same wiring, so

    Σ a·(γ(ζ) − γ(ζ̄))·(ζ − ζ̄) = Σ (ū − u)·(y − ȳ).

At ‖ζ − ζ̄‖ = r the left side is at least stiffness·r², and the samples limit each term on the
right to a slack. Where stiffness·r² exceeds the total slack, ‖ζ − ζ̄‖ < r. The proof is in
docs/ideas/guarantee.md, with why the slack need only cover the states within reach of r.

The radius r is always Euclidean. No single edge differs by more than that, so the anchor's error
plus r bounds the true error in either norm of a goal.
"""

import math
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.model.controllers import ROUNDING, Controller, covered_share
from passivenet_fmi.model.wiring import Wiring

# Covers the rounding of sums over all agents or edges.
SAFETY = 1 + 1e-9


class Corners(NamedTuple):
    """The farthest points that the curves may reach, on one side of the anchor.

    On the upper side `du` is ū − u and `dy` is y − ȳ; on the lower side both are reversed.
    """

    agent: Ints
    du: Floats
    dy: Floats


class Certificate:
    """The proof for one anchor. `boxes` count outputs from the same origin as `anchor`."""

    def __init__(
        self, wiring: Wiring, controller: Controller, anchor: SteadyState, boxes: Boxes
    ) -> None:
        self.anchor = anchor
        self._wiring = wiring
        self._controller = controller
        rounding = ROUNDING * (wiring.degrees + 16) * wiring.weighted_degrees(np.abs(anchor.flows))
        self._sides = (
            _corners(boxes, anchor.inputs + rounding, anchor.points.y),
            _corners(boxes.mirrored, rounding - anchor.inputs, -anchor.points.y),
        )

    def reach(self, radius: float) -> tuple[Floats, Floats]:
        """How far each input and output can be from the anchor while ζ is within `radius`."""
        errors, steady = self.anchor.edge_errors, self._controller.steady
        middle = steady(errors)
        change = np.maximum(steady(errors + radius) - middle, middle - steady(errors - radius))
        change += 8 * ROUNDING * np.abs(middle)
        inputs = self._wiring.weighted_degrees(self.anchor.gains * change)
        return inputs, np.sqrt(self._wiring.hops) * radius

    def corners(self, radius: float) -> list[Corners]:
        """The upper and the lower side's corners, cut off at the reach of `radius`."""
        inputs, outputs = self.reach(radius)
        return [
            Corners(agent, np.minimum(du, inputs[agent]), np.minimum(dy, outputs[agent]))
            for agent, du, dy in self._sides
        ]

    def slack(self, radius: float) -> Floats:
        """Each agent's largest (ū − u)·(y − ȳ)."""
        return np.maximum(*self.side_slacks(radius))

    def side_slacks(self, radius: float) -> tuple[Floats, Floats]:
        """The slack above the anchor's output, and below it."""
        count = self._wiring.agent_count
        upper, lower = (
            ragged.largest(count, agent, du * dy, 0.0) for agent, du, dy in self.corners(radius)
        )
        return upper, lower

    def allowance(self, radius: float) -> float:
        """The total slack below which the true ζ is within `radius` of the anchor's."""
        slopes = self._controller.least_slope(self.anchor.edge_errors, radius)
        stiffness = float((self.anchor.gains * slopes).min())
        return stiffness * radius**2 * covered_share(self._wiring.edge_count) / SAFETY

    def holds(self, radius: float) -> bool:
        return radius > 0 and float(self.slack(radius).sum()) < self.allowance(radius)

    def proves(self, epsilon: float) -> bool:
        return self.holds(self._room(epsilon))

    def bound(self, epsilon: float) -> float | None:
        """The proven limit on the error, in the anchor's norm; within `epsilon` if that can be."""
        high = self._room(epsilon) if self.proves(epsilon) else self._any_radius(epsilon)
        if high is None:
            return None
        low = 1e-6 * high
        while high > 1.01 * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if self.holds(middle) else (middle, high)
        return self.anchor.error * SAFETY + high

    def _room(self, epsilon: float) -> float:
        return epsilon / SAFETY - self.anchor.error * SAFETY

    def _any_radius(self, epsilon: float) -> float | None:
        radii = max(self.anchor.error, epsilon) * np.geomspace(1e-3, 1e4, 8)
        return next((float(radius) for radius in radii if self.holds(radius)), None)


def _corners(boxes: Boxes, inputs: Floats, outputs: Floats) -> Corners:
    steps = boxes.staircase
    du, dy = inputs[steps.agent] - steps.floor, steps.top - outputs[steps.agent]
    inside = (du > 0) & (dy > 0)
    return Corners(steps.agent[inside], du[inside], dy[inside])
