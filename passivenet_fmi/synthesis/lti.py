"""`lti`: the paper's formula m = slope·(y* − rest)²/2, for agents whose curve is a line."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.network.boxes import Boxes
from passivenet_fmi.network.polylines import monotone_points
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.potential_gain import design_for_rise, refusal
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

    def __post_init__(self) -> None:
        self._require_number("reference", positive=False)

    def _design(self, problem: Problem) -> Design:
        wiring = problem.wiring
        samples = SampleSet(self._lab(problem), wiring.names, reuse=False)
        given = None if self.reference is None else self.reference + wiring.offsets
        boxes = _measure(
            problem, samples, first_levels(wiring, samples) if given is None else given
        )
        if objection := samples.objection():
            return refusal(self.name, problem, samples, objection)
        for agent in np.flatnonzero(boxes.counts == 0).tolist():
            return refusal(self.name, problem, samples, samples.restless(agent))
        lines = Lines(boxes)
        references = lines.balanced_references(problem) if given is None else given
        rises = lines.rises(references)
        if complaint := _complaint(samples, lines, references, rises):
            return refusal(self.name, problem, samples, f"{complaint} {USE_CERTIFIED}")
        return design_for_rise(self.name, problem, samples, float(rises.sum()), LINEAR)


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
    """The line through each agent's two outermost samples."""

    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes
        points = monotone_points(boxes)
        last = np.cumsum(points.counts) - 1
        self.low, self.high = points.select(last - points.counts + 1), points.select(last)
        self.run = self.high.y - self.low.y
        self.known: Bools = self.run > 2 * (self.low.dy + self.high.dy)
        self.run = np.where(self.known, self.run, 1.0)
        self.slope = (self.high.u - self.low.u) / self.run

    def inputs(self, outputs: Floats, which: Ints | slice = slice(None)) -> Floats:
        return self.low.u[which] + self.slope[which] * (outputs - self.low.y[which])

    def strays(self, boxes: Boxes) -> Bools:
        """The boxes that lie clearly off their agent's line."""
        room = STRAIGHT * (self.high.u - self.low.u) + self.low.du + self.high.du
        blur = boxes.du + self.slope[boxes.agent] * (
            boxes.dy + (self.low.dy + self.high.dy)[boxes.agent]
        )
        return np.abs(boxes.u - self.inputs(boxes.y, boxes.agent)) > room[boxes.agent] + blur

    def balanced_references(self, problem: Problem) -> Floats:
        """The formation at which the inputs sum to zero, which makes m least."""
        wiring = problem.wiring
        slopes = wiring.part_sums(self.slope)
        excess = wiring.part_sums(self.inputs(wiring.offsets))
        levels = np.divide(-excess, slopes, out=np.zeros_like(excess), where=slopes > 0)
        return wiring.offsets + levels

    def rises(self, references: Floats) -> Floats:
        """The largest m = u*²/(2·slope) of any line through the two boxes."""
        low, high = self.low, self.high
        worst, steepest = np.zeros(len(references)), np.zeros(len(references))
        for near, far in product((-1, 1), repeat=2):
            u, y = low.u + near * low.du, low.y - near * low.dy
            run = np.where(self.known, high.y - far * high.dy - y, 1.0)
            slope = (high.u + far * high.du - u) / run
            squares = (u + slope * (references - y)) ** 2
            rises = np.divide(squares, 2 * slope, out=np.full_like(u, np.inf), where=slope > 0)
            worst, steepest = np.maximum(worst, rises), np.maximum(steepest, slope)
        # An integrator's line is u = 0, as far as samples can tell, and so passes through zero.
        idle = (np.abs(low.u) <= low.du) & (np.abs(high.u) <= high.du)
        return np.where(idle, steepest * references**2 / 2, worst)


def _complaint(samples: SampleSet, lines: Lines, references: Floats, rises: Floats) -> str | None:
    """What speaks against the formula for some agent, if anything."""
    names, hints, boxes = samples.names, samples.hints, lines.boxes
    for agent in np.flatnonzero(~lines.known).tolist():
        if agent in samples.failed:
            return samples.restless(agent)
        return f"The samples of agent {names[agent]!r} all have the same output, so fix no line."
    resting = np.flatnonzero(samples.measurable & hints.stable)
    zeros = np.zeros(len(resting))
    rests = Boxes(boxes.count, resting, zeros, hints.resting_output[resting], zeros, zeros)
    witnesses = boxes.joined(rests)
    for stray in np.flatnonzero(lines.strays(witnesses)):
        agent = int(witnesses.agent[stray])
        return (
            f"Agent {names[agent]!r} is not linear: its steady state "
            f"({samples.pair(agent, witnesses.u[stray], witnesses.y[stray])}) lies off the line "
            f"through ({samples.pair(agent, lines.low.u[agent], lines.low.y[agent])}) and "
            f"({samples.pair(agent, lines.high.u[agent], lines.high.y[agent])})."
        )
    for agent in np.flatnonzero(np.isinf(rises)).tolist():
        return f"Agent {names[agent]!r} has a flat curve and no resting output, so m has no limit."
    needed = lines.inputs(references)
    for agent in np.flatnonzero(
        (np.minimum(needed, 0) < samples.low) | (np.maximum(needed, 0) > samples.high)
    ).tolist():
        return f"Agent {names[agent]!r} leaves its input range between rest and y*."
    return None
