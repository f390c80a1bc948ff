"""The certificate for a formation that travels.

The boxes hold (input, rate). In steady motion the agents of a connected part share one rate: their
leader's, or else the one at which their inputs sum to zero. That brackets each follower's input.
Let d be how far the true inputs can be from an anchor's. As in `certificate.py`,

    Σ a·(γ(ζ) − γ(ζ̄))·(ζ − ζ̄) = Σ (ū − u)·(y − ȳ) ≤ sqrt(dᵀL⁻¹d)·‖√a·(ζ − ζ̄)‖,

where L is the Laplacian with the gains for weights, less the rows and columns of the leaders, or of
any one agent in a part that has none. docs/ideas/guarantee.md has the proof.
"""

import math
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.analysis.laplacian import grounded_solve
from passivenet_fmi.analysis.polylines import CurvePoints
from passivenet_fmi.model.controllers import ROUNDING, Controller, covered_share
from passivenet_fmi.model.wiring import Wiring


class Brackets(NamedTuple):
    """For each agent, the least and the most input that it can have. A leader's are zero."""

    low: Floats
    high: Floats


def bracket_inputs(wiring: Wiring, boxes: Boxes, leaders: Bools, guess: Floats) -> Brackets:
    """The boxes of `leaders` give their rates, whatever the inputs are.

    `guess` is any rate, the same throughout each part. A good one makes the brackets close.
    """
    low = _least_inputs(wiring, boxes, leaders, guess)
    return Brackets(low, -_least_inputs(wiring, boxes.mirrored, leaders, -guess))


def _least_inputs(wiring: Wiring, boxes: Boxes, leaders: Bools, guess: Floats) -> Floats:
    agents = np.arange(wiring.agent_count)
    led = wiring.part_largest(np.where(leaders, boxes.largest(boxes.y - boxes.dy), -np.inf))
    rates = np.where(wiring.part_has(leaders), led, _least_rates(wiring, boxes))
    floors = boxes.staircase.floor_at(agents, np.maximum(rates, -np.finfo(float).max))
    # With no leader: at or above the guess an input has its floor there. Below it, all others have
    # their ceilings, and this one is what they leave of zero.
    ceilings = -boxes.mirrored.staircase.floor_at(agents, -guess)
    known = np.where(np.isfinite(ceilings), ceilings, 0.0)
    others = wiring.part_sums(known) - known + _rounding(wiring, wiring.part_sums(np.abs(known)))
    others[wiring.part_sums(np.isinf(ceilings).astype(float)) > np.isinf(ceilings)] = np.inf
    either = np.minimum(boxes.staircase.floor_at(agents, guess), -others)
    floors = np.where(wiring.part_has(leaders), floors, np.maximum(floors, either))
    return np.where(leaders, 0.0, floors)


def _rounding(wiring: Wiring, sizes: Floats) -> Floats:
    return ROUNDING * wiring.agent_count * sizes


def _least_rates(wiring: Wiring, boxes: Boxes) -> Floats:
    """Below this rate, the most that the inputs of each agent's part can be sums to under zero."""
    parts, agents = wiring.parts, np.arange(wiring.agent_count)
    ends, owners = boxes.y - boxes.dy, parts[boxes.agent]
    ends = np.append(ends[ragged.order(owners, ends)], np.inf)
    first = np.cumsum(counts := np.bincount(owners, minlength=parts.max() + 1)) - counts
    # Bisect on how many of a part's ends are ruled out.
    known, most = np.zeros_like(counts), counts
    while (known < most).any():
        middle = (known + most) // 2
        just_below = np.nextafter(ends[first + middle], -np.inf)[parts]
        inputs = -boxes.mirrored.staircase.floor_at(agents, -just_below)
        sums = np.bincount(parts, inputs + _rounding(wiring, np.abs(inputs)))
        ruled_out = (sums < 0) & (known < most)
        known, most = np.where(ruled_out, middle + 1, known), np.where(ruled_out, most, middle)
    return np.asarray(np.where(known > 0, ends[first + known - 1], -np.inf)[parts])


class Holding(NamedTuple):
    """Curves as a traveller sees them: an input for any output, or `pinned` at one output."""

    inputs: Floats
    pinned: Bools
    outputs: Floats

    def cross(self, u: Floats, y: Floats, feedback: Floats) -> CurvePoints:
        return CurvePoints(
            np.where(self.pinned, u + feedback * (y - self.outputs), self.inputs),
            np.where(self.pinned, self.outputs, y + (u - self.inputs) / feedback),
            np.where(self.pinned, np.inf, 0.0),
        )


def travel_bound(
    wiring: Wiring, controller: Controller, anchor: SteadyState, brackets: Brackets, leaders: Bools
) -> float | None:
    """The proven limit on the error. The anchor has the leaders where they truly are."""
    rounding = ROUNDING * (wiring.degrees + 16) * wiring.weighted_degrees(np.abs(anchor.flows))
    apart = np.maximum(brackets.high - anchor.inputs, anchor.inputs - brackets.low) + rounding
    if not np.isfinite(apart).all():
        return None
    gains = anchor.gains
    pull = strain(wiring, leaders, apart, gains) / math.sqrt(gains.min()) * SAFETY
    covered = 1 - (1 - covered_share(wiring.edge_count)) * gains.max() / gains.min()

    def holds(radius: float) -> bool:
        slope = controller.least_slope(anchor.edge_errors, radius).min()
        return bool(slope * radius * covered > pull)

    scale = pull / float(controller.slope(anchor.edge_errors).min() + 1e-300)
    radii = max(scale, 1e-12 * anchor.error, 1e-300) * 1.02 ** (np.arange(1, 40) ** 2 / 2)
    radius = next((float(radius) for radius in radii if holds(radius)), None)
    return None if radius is None else anchor.error * SAFETY + radius


def strain(wiring: Wiring, leaders: Bools, sizes: Floats, gains: Floats) -> float:
    """At least sqrt(dᵀL⁻¹d), for all d within these sizes.

    L⁻¹ has no negative entry, so any w with L·w ≥ d is at least L⁻¹d. That is checked here.
    """
    wanted = sizes + 1e-6 * sizes.max() + 1e-300
    levels = grounded_solve(wiring, gains, leaders, wanted)
    reached = -wiring.inputs(gains * (levels[wiring.tails] - levels[wiring.heads]))
    reached -= (
        8
        * ROUNDING
        * wiring.weighted_degrees(gains * (levels[wiring.tails] + levels[wiring.heads]))
    )
    free = levels != 0
    if (reached[free] <= 0).any():
        return math.inf
    return math.sqrt(sizes @ levels * (wanted[free] / reached[free]).max(initial=1.0))
