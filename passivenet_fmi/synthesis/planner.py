"""Where to measure next, so that the certificate closes with few experiments."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.certificate import Certificate
from passivenet_fmi.analysis.input_limits import Limit
from passivenet_fmi.model.controllers import ROUNDING
from passivenet_fmi.synthesis.sample_set import SampleSet
from passivenet_fmi.synthesis.surrogate import TRUST, Surrogate

# Agents are spared an experiment while their slack fits into this share of the allowance.
SPARED = 0.3
# Once an agent is flanked by samples, its feedback stays within this many times its slope.
GENTLE = 4.0


@dataclass(frozen=True, eq=False)
class Proposal:
    """An experiment for every agent.

    `urgency` is the slack at stake, or zero where no experiment is needed. `unflanked` agents lack
    a sample on one side. `stuck` ones are measured as closely as they can be.
    """

    inputs: Floats
    outputs: Floats
    feedback: Floats
    resolution: Floats
    urgency: Floats
    unflanked: Bools
    stuck: Bools


class Neighbourhood:
    """Each agent's samples as seen from the predicted operating point.

    Distances are scaled by the local `slope`, so that samples at distance d on both sides leave
    a slack of about d². `width` is the distance that the certificate needs.
    """

    def __init__(self, surrogate: Surrogate, certificate: Certificate, radius: float) -> None:
        self.point = certificate.anchor.points
        self.boxes = surrogate.boxes
        input_reach, output_reach = certificate.reach(radius)
        share = max(certificate.allowance(radius) / len(input_reach), 1e-200)
        self.width = float(np.sqrt(share))
        # Flat and vertical curves get the slope at which a box of that width would leave the reach.
        flattest = share / output_reach**2
        steepest = np.maximum(input_reach**2 / share, flattest)
        self.slope = np.clip(self.point.slope, flattest, steepest)

    def distances(self, boxes: Boxes) -> tuple[Floats, Floats]:
        """The signed distance of each box, and its uncertainty."""
        root = np.sqrt(self.slope)[boxes.agent]
        u, y = boxes.u - self.point.u[boxes.agent], boxes.y - self.point.y[boxes.agent]
        distance = np.clip((y * root + u / root) / 2, -1e150, 1e150)
        return distance, (boxes.dy * root + boxes.du / root) / 2

    def uncertainty(self) -> tuple[Floats, Floats]:
        """That of the input and of the output, in each agent's most telling sample."""
        boxes = self.boxes.select(np.isfinite(self.boxes.u))
        distance, blur = self.distances(boxes)
        best = boxes.select(ragged.ranks(boxes.agent, np.abs(distance) + 4 * blur) == 0)
        return best.largest(best.du, 0.0), best.largest(best.dy, 0.0)

    def scaled(self, du: Floats, dy: Floats) -> Floats:
        """Each agent's uncertainty as a distance."""
        root = np.sqrt(self.slope)
        return np.asarray((dy * root + du / root) / 2)

    def gap(self, side: int, clearance: float = 1.0) -> Floats:
        """The distance to the nearest sample that is clearly above (1) or below (−1)."""
        distance, blur = self.distances(self.boxes)
        is_clear = side * distance > clearance * blur
        return self.boxes.least(np.where(is_clear, side * distance, np.inf))

    def expected_error(self) -> Floats:
        """How far the prediction may be off, judged by how fast the samples have closed in."""
        boxes = self.boxes.select(np.isfinite(self.boxes.u))
        distance = np.abs(self.distances(boxes)[0])
        nearest = np.where(boxes.counts > 0, boxes.least(distance), 0.0)
        others = np.where(ragged.ranks(boxes.agent, distance) > 0, distance, np.inf)
        second = np.where(boxes.counts > 1, boxes.least(others), nearest)
        return np.asarray(0.1 * nearest * np.sqrt(nearest / np.maximum(second, self.width)))


def propose(
    surrogate: Surrogate,
    samples: SampleSet,
    certificate: Certificate,
    radius: float,
    last: Bools | bool = False,
) -> Proposal:
    """Aim just beside the predicted point, on the side where that removes more slack.

    Agents for which this is the `last` experiment aim wider if they still lack a side.
    """
    around = Neighbourhood(surrogate, certificate, radius)
    u, y, slope = around.point
    root = np.sqrt(around.slope)
    own, average, coupled = _stiffness(surrogate, certificate)

    below, above = around.gap(-1), around.gap(1)
    # Samples on both sides show that a steady state exists, and would expose a falling curve.
    unflanked = np.isinf(np.maximum(below, above))

    noise = samples.output_noise * root + samples.input_noise / root
    offset = np.maximum(np.maximum(around.expected_error(), around.width / 2), 2 * noise)
    offset = np.where(last & unflanked, 10 * offset, offset)
    blur = np.maximum(0.05 * around.width, 1e-3 * offset)
    # An error in u also moves the predicted level, and the further the softer the agents are.
    softness = np.where(slope < around.slope, np.maximum(own, average) / around.slope, 1.0)
    du, dy = blur * root * np.minimum(softness, 1.0), blur / root

    down, up = (surrogate.curves.cross(u, y + s * 2 * offset / root, around.slope) for s in (-1, 1))
    blurs = np.maximum(du, samples.input_noise), np.maximum(dy, samples.output_noise)
    after_down, after_up = (
        _slack_after(certificate, radius, aim.u - u, aim.y - y, *blurs) for aim in (down, up)
    )
    clear = np.abs(after_up - after_down) > 0.05 * np.maximum(after_up, after_down)
    clear &= np.isinf(below) == np.isinf(above)
    upward = np.where(clear, after_up < after_down, above >= below)
    inputs, outputs = _backed_off(
        surrogate, samples, around, np.where(upward, up.u, down.u), np.where(upward, up.y, down.y)
    )

    stuck = np.maximum(below, above) < 4 * noise
    slack = certificate.slack(radius)
    urgency = np.where(_negligible(slack, SPARED * certificate.allowance(radius)), 0.0, slack)
    urgency = np.where(unflanked, np.maximum(slack, 1e-300), urgency)

    # With the slope of what it is coupled to as feedback, an agent rests near its true operating
    # point however wrong its own surrogate is. Once it is flanked, less is kinder to the loop.
    feedback = np.where(unflanked, coupled, np.minimum(coupled, GENTLE * np.maximum(own, average)))
    resolution = np.minimum(dy, du / feedback)
    proposal = Proposal(
        inputs, outputs + surrogate.origin, feedback, resolution, urgency, unflanked, stuck
    )
    # Within this gap, even an input at the end of its reach leaves half a share of the slack.
    gap = around.width**2 / np.maximum(4 * certificate.reach(radius)[0], 1e-200)
    slacks = certificate.side_slacks(radius)
    for limit in samples.limits.both:
        if len(limit.touching.agent):
            inward, outward = slacks[:: limit.side]
            floor = np.where(samples.measurable, samples.output_noise, around.uncertainty()[1])
            proposal = _inside(proposal, surrogate, limit, inward > outward, gap, floor)
    return proposal


def _inside(
    proposal: Proposal,
    surrogate: Surrogate,
    limit: Limit,
    wanted: Bools,
    gap: Floats,
    noise: Floats,
) -> Proposal:
    """Aim `gap` inside a limit, where another sample at the limit would show nothing new."""
    samples, side = surrogate.samples, limit.side
    at_limit = (side * proposal.inputs <= limit.input) & (limit.touching.counts > 0)
    edge = np.where(at_limit, limit.touching.largest(limit.touching.y), 0.0)
    gap = np.maximum(np.maximum(gap, 8 * noise), 64 * ROUNDING * np.abs(edge))
    depth, output = limit.nearest
    known = np.isfinite(depth)
    chord = np.where(known, depth, 0.0) / np.maximum(output - edge, 2 * gap)
    step = np.minimum(np.where(known, chord, surrogate.slopes) * gap, samples.width / 2)
    moved = at_limit & wanted & ~limit.flat
    # A curve that leaves the limit slowly must still give an input that is clearly inside.
    resolution = np.maximum(1e-3 * gap, noise)
    return replace(
        proposal,
        inputs=np.where(moved, side * (limit.input + step), proposal.inputs),
        outputs=np.where(moved, side * (edge + gap), proposal.outputs),
        feedback=np.where(moved, step / gap, proposal.feedback),
        resolution=np.where(moved, resolution, proposal.resolution),
        stuck=np.where(moved, output - edge <= 2 * gap, proposal.stuck | (at_limit & limit.flat)),
    )


class Pass(NamedTuple):
    """An experiment for every agent, of which only the `wanted` ones mean anything."""

    wanted: Bools
    inputs: Floats
    outputs: Floats
    feedback: Floats
    resolution: Floats


def past_flat_stretch(surrogate: Surrogate, limit: Limit) -> Pass:
    """Hold an input just inside a limit, with feedback too weak to stop on the flat stretch.

    That is wanted until the end of the stretch is known to a hundredth of epsilon, or as well as
    a table's uncertainty allows.
    """
    epsilon, at = surrogate.problem.epsilon, limit.touching
    depth, output = limit.nearest
    known, edge = np.isfinite(depth), np.where(limit.flat, at.largest(at.y), 0.0)
    first = np.minimum(np.median(surrogate.slopes) * epsilon, surrogate.samples.width)
    step = np.where(known, depth, first) / 10
    level = np.abs(surrogate.origin)
    way = np.maximum(np.where(known, output - edge, TRUST * level), TRUST * epsilon)
    blur = np.where(surrogate.samples.measurable, 0.0, limit.inner.largest(limit.inner.dy, 0.0))
    return Pass(
        wanted=limit.flat & (limit.top_excess() > np.maximum(epsilon / 100, blur)),
        inputs=limit.side * (np.where(limit.flat, limit.input, 0.0) + step),
        outputs=limit.side * np.where(known, output, edge),
        feedback=step / way,
        resolution=np.full(len(step), 1e-5 * epsilon),
    )


def _slack_after(
    certificate: Certificate, radius: float, u: Floats, y: Floats, du: Floats, dy: Floats
) -> Floats:
    """The slack on both sides, once a sample is added at (u ± du, y ± dy) from the anchor."""
    total = np.zeros(len(u))
    for side, (agent, wide, high) in zip((1, -1), certificate.corners(radius), strict=True):
        under = wide * np.minimum(high, (dy + side * y)[agent])
        beside = high * np.minimum(wide, (du - side * u)[agent])
        total += ragged.largest(len(u), agent, np.maximum(under, beside), 0.0)
    return total


def _negligible(slack: Floats, allowance: float) -> Bools:
    """The agents with the least slack, as many as fit into the allowance together."""
    ordered = np.sort(slack)
    fitting = int(np.searchsorted(np.cumsum(ordered), allowance, side="right"))
    return slack < (ordered[fitting] if fitting < len(slack) else np.inf)


def _stiffness(surrogate: Surrogate, certificate: Certificate) -> tuple[Floats, Floats, Floats]:
    """The slopes of each agent, of its part's average agent, and of all that it is coupled to."""
    wiring, anchor = surrogate.problem.wiring, certificate.anchor
    slopes = surrogate.problem.controller.slope(anchor.edge_errors)
    slopes = np.maximum(slopes, 1e-2 * surrogate.controller_slope)
    edges = wiring.weighted_degrees(anchor.gains * slopes)
    own = np.minimum(anchor.points.slope, edges)
    average = np.maximum(wiring.part_means(own), 0.01 * np.minimum(surrogate.overall_slope, edges))
    others = np.maximum(wiring.part_sums(own) - own, 0.1 * average)
    return own, average, np.minimum(edges, others)


def _backed_off(
    surrogate: Surrogate, samples: SampleSet, around: Neighbourhood, inputs: Floats, outputs: Floats
) -> tuple[Floats, Floats]:
    """After a failed experiment, aim nearer to the closest point where the agent did rest."""
    if not samples.failures.any():
        return inputs, outputs
    points = surrogate.points
    safe = points.select(ragged.ranks(points.agent, np.abs(around.distances(points)[0])) == 0)
    share = 0.2**samples.failures
    return safe.u + share * (inputs - safe.u), safe.y + share * (outputs - safe.y)
