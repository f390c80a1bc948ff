"""`lti`: the paper's formula m = slope·(y* − rest)²/2, for agents whose curve is a line."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.balance import exact_balance
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.potential_gain import (
    design_for_rise,
    follow_leaders,
    refusal,
    rival_leaders,
)
from passivenet_fmi.synthesis.problem import Method, Problem
from passivenet_fmi.synthesis.sample_set import SampleSet
from passivenet_fmi.synthesis.surrogate import first_levels

# Uncertainties, and the resting output that still counts as zero, as shares of the range probed.
PRECISION = 1e-4
# How far a sample may lie off the line, and how far a hinted slope may be from the line's.
STRAIGHT, SLOPE_RATIO = 0.01, 1.25

LINEAR = (
    "Each agent's steady states lie on one rising line, which passes through the origin where "
    "only one experiment was run. The samples agree with that, and cannot prove it."
)
USE_CERTIFIED = 'Use method = "certified", which needs only a monotone curve.'


@dataclass(frozen=True, kw_only=True)
class Lti(Method):
    reference: float | None = None

    name = "lti"
    needs = "lab"
    serves_moving = False

    def __post_init__(self) -> None:
        self._require_number("reference", positive=False)

    def _design(self, problem: Problem) -> Design:
        wiring = problem.wiring
        samples = SampleSet(self._lab(problem), wiring.names, reuse=False)
        given = None if self.reference is None else self.reference + wiring.offsets
        boxes = _measure(
            problem, samples, first_levels(wiring, samples) if given is None else given
        )
        if objection := samples.objection() or rival_leaders(wiring, samples):
            return refusal(self.name, problem, samples, objection)
        for agent in np.flatnonzero(boxes.counts == 0).tolist():
            return refusal(self.name, problem, samples, samples.restless(agent))
        references = Lines(boxes).balanced_references(wiring) if given is None else given
        boxes, references = follow_leaders(wiring, samples, boxes, references)
        lines, leaders = Lines(boxes), samples.leaders
        if complaint := _complaint(samples, lines, references):
            return refusal(self.name, problem, samples, complaint)
        rise = lines.rise(wiring, references, leaders, problem.epsilon)
        premises = [LINEAR]
        if adrift := np.flatnonzero(~wiring.part_has(~lines.idle)).tolist():
            premises.append(exact_balance(samples.listed(adrift)))
        return design_for_rise(self.name, problem, samples, rise, *premises)


def _measure(problem: Problem, samples: SampleSet, references: Floats) -> Boxes:
    """One experiment towards y*, and a second unless the agent looks linear through the origin."""
    hints, zeros = samples.hints, np.zeros(len(references))
    rest = np.where(samples.measurable, hints.resting_output, references)
    distances = np.abs(references - rest)
    span = np.maximum(distances, max(0.1 * float(distances.mean()), problem.epsilon))
    stride = np.where(references >= rest, span, -span)
    samples.measure(samples.willing, zeros, rest + 2 * stride, hints.slope, PRECISION * span)

    first = samples.own
    u, y = first.largest(first.u), first.largest(first.y)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = u / y / hints.slope
    at_origin = samples.measurable & hints.stable & (np.abs(rest) <= PRECISION * np.abs(y))
    at_origin &= (ratio > 1 / SLOPE_RATIO) & (ratio < SLOPE_RATIO)
    again = samples.willing & ~at_origin
    samples.measure(again, zeros, rest - stride, hints.slope, PRECISION * span)

    # A lone row of a table has only the method's own premise to go on.
    agents = np.flatnonzero(at_origin | (~samples.measurable & (first.counts == 1)))
    offsets = np.where(samples.measurable, 2 * np.abs(rest), 0.0)[agents]
    origins = Boxes(first.count, agents, zeros[agents], zeros[agents], zeros[agents], offsets)
    return samples.own.joined(origins)


class Lines:
    """The line through each agent's two outermost samples.

    It is `idle` where the samples allow u = 0 at every output, as an integrator's do.
    """

    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes = boxes.shifted(np.zeros(boxes.count))
        in_order, last = ragged.order(boxes.agent, boxes.y), np.cumsum(boxes.counts) - 1
        self.low = low = boxes.select(in_order[last - boxes.counts + 1])
        self.high = high = boxes.select(in_order[last])
        self.known: Bools = high.y - low.y > 2 * (low.dy + high.dy)
        self.idle: Bools = self.known & (np.abs(low.u) <= low.du) & (np.abs(high.u) <= high.du)
        self.slope = (high.u - low.u) / np.where(self.known, high.y - low.y, 1.0)

    def inputs(self, outputs: Floats, which: Ints | slice = slice(None)) -> Floats:
        return self.low.u[which] + self.slope[which] * (outputs - self.low.y[which])

    def strays(self, boxes: Boxes) -> Bools:
        """The boxes that lie clearly off their agent's line."""
        room = STRAIGHT * (self.high.u - self.low.u) + self.low.du + self.high.du
        blur = boxes.du + self.slope[boxes.agent] * (
            boxes.dy + (self.low.dy + self.high.dy)[boxes.agent]
        )
        return np.abs(boxes.u - self.inputs(boxes.y, boxes.agent)) > room[boxes.agent] + blur

    def balanced_references(self, wiring: Wiring) -> Floats:
        """The formation at which the inputs sum to zero, which makes m least."""
        slopes = wiring.part_sums(np.where(self.idle, 0.0, self.slope))
        excess = wiring.part_sums(np.where(self.idle, 0.0, self.inputs(wiring.offsets)))
        middles = wiring.part_means((self.low.y + self.high.y) / 2 - wiring.offsets)
        return wiring.offsets + np.divide(-excess, slopes, out=middles, where=slopes > 0)

    def extremes(self, references: Floats) -> tuple[Floats, Floats]:
        """The slopes, and the inputs u* at y*, of the four lines through the boxes' corners.

        Every rising line through both boxes is a mean of these, so what is convex in the slope
        and u* is largest on one of them.
        """
        low, high = self.low, self.high
        near, far = np.array(list(product((-1, 1), repeat=2))).T[:, :, np.newaxis]
        u, y = low.u + near * low.du, low.y - near * low.dy
        slopes = (high.u + far * high.du - u) / np.where(self.known, high.y - far * high.dy - y, 1)
        return slopes, u + slopes * (references - y)

    def rise(self, wiring: Wiring, references: Floats, leaders: Bools, epsilon: float) -> float:
        """A limit on m for all lines that the samples allow. A rising one adds u*²/(2·slope).

        An idle line may be flat at any small u*, and then has no m. It adds at most |u*|·|y − y*|,
        and that distance exceeds the one of the part's steepest agent by at most √hops·‖z‖.
        """
        slopes, inputs = self.extremes(references)
        loads = np.where(self.idle, np.abs(inputs).max(axis=0), 0.0)
        firmness = np.select([leaders, self.idle], [np.inf, -np.inf], slopes.min(axis=0))
        steepest = ragged.ranks(wiring.parts, -firmness) == 0
        inputs = np.abs(inputs) + np.where(steepest, wiring.part_sums(loads), 0.0)
        sloped = ~self.idle & ~leaders
        rises = (inputs[:, sloped] ** 2 / (2 * slopes[:, sloped])).max(axis=0)
        return float(rises.sum() + epsilon * loads @ np.sqrt(wiring.hops))


def _complaint(samples: SampleSet, lines: Lines, references: Floats) -> str | None:
    """What speaks against the formula for some agent, if anything."""
    for agent in np.flatnonzero(samples.limits.flat).tolist():
        return f"The samples cannot bound m. {samples.flat_stretch(agent)}"
    followers = ~samples.leaders
    for agent in np.flatnonzero(followers & ~lines.known).tolist():
        if agent in samples.failed:
            return samples.restless(agent)
    cause = _not_a_line(samples, lines, references, followers)
    return cause and f"{cause} {USE_CERTIFIED}"


def _not_a_line(
    samples: SampleSet, lines: Lines, references: Floats, followers: Bools
) -> str | None:
    names, hints, boxes = samples.names, samples.hints, lines.boxes
    for agent in np.flatnonzero(followers & ~lines.known).tolist():
        return f"The samples of agent {names[agent]!r} all have the same output, so fix no line."
    resting = np.flatnonzero(samples.measurable & hints.stable)
    zeros = np.zeros(len(resting))
    rests = Boxes(boxes.count, resting, zeros, hints.resting_output[resting], zeros, zeros)
    witnesses = boxes.joined(rests)
    for stray in np.flatnonzero(lines.strays(witnesses) & followers[witnesses.agent]):
        agent = int(witnesses.agent[stray])
        return (
            f"Agent {names[agent]!r} is not linear: its steady state "
            f"({samples.pair(agent, witnesses.u[stray], witnesses.y[stray])}) lies off the line "
            f"through ({samples.pair(agent, lines.low.u[agent], lines.low.y[agent])}) and "
            f"({samples.pair(agent, lines.high.u[agent], lines.high.y[agent])})."
        )
    slopes, needed = lines.extremes(references)
    for agent in np.flatnonzero(followers & ~lines.idle & (slopes.min(axis=0) <= 0)).tolist():
        return f"Agent {names[agent]!r} rests at any output under one input, so m has no limit."
    outside = (needed.min(axis=0) <= samples.low) | (needed.max(axis=0) >= samples.high)
    outside |= (samples.low > 0) | (samples.high < 0)
    for agent in np.flatnonzero(followers & outside).tolist():
        return f"Agent {names[agent]!r} leaves its input range between rest and y*."
    return None
