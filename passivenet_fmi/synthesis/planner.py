"""Where to measure next, so that the certificate closes with few experiments."""

from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.network import ragged
from passivenet_fmi.network.boxes import Boxes
from passivenet_fmi.synthesis.certificate import Certificate
from passivenet_fmi.synthesis.logbook import Logbook
from passivenet_fmi.synthesis.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Plan:
    """An experiment for every agent. `urgency` is the slack at stake, or zero if none is needed."""

    inputs: Floats
    outputs: Floats
    feedback: Floats
    resolution: Floats
    urgency: Floats
    unflanked: Bools


class Neighbourhood:
    """Each agent's samples as seen from the predicted operating point.

    Distances are scaled by the local `slope`, so that samples at distance d on both sides leave
    a slack of about d². `width` is the distance that the certificate needs.
    """

    def __init__(self, surrogate: Surrogate, certificate: Certificate, radius: float) -> None:
        self.point = certificate.anchor.points
        input_reach, output_reach = certificate.reach(radius)
        share = max(certificate.allowance(radius) / len(input_reach), 1e-280)
        self.width = float(np.sqrt(share))
        # Flat and vertical curves get the slope at which a box would leave the reach.
        flattest = share / output_reach**2
        self.slope = np.clip(
            self.point.slope, flattest, np.maximum(input_reach**2 / share, flattest)
        )
        self.boxes = surrogate.boxes

    def distances(self, boxes: Boxes) -> tuple[Floats, Floats]:
        """The signed distance of each box, and its uncertainty."""
        root = np.sqrt(self.slope)[boxes.agent]
        u, y = boxes.u - self.point.u[boxes.agent], boxes.y - self.point.y[boxes.agent]
        return (y * root + u / root) / 2, (boxes.dy * root + boxes.du / root) / 2

    def gaps(self) -> tuple[Floats, Floats]:
        """The distance to the nearest sample that is clearly below, and clearly above."""
        distance, blur = self.distances(self.boxes)
        below, above = (
            self.boxes.least(
                np.where(side * distance > blur, np.minimum(side * distance, 1e300), np.inf)
            )
            for side in (-1, 1)
        )
        return below, above

    def expected_error(self) -> Floats:
        """How far the prediction may be off, judged by how fast the samples have closed in."""
        distance = np.abs(self.distances(self.boxes)[0])
        ranks = ragged.ranks(self.boxes.agent, distance)
        nearest = self.boxes.least(distance)
        second = self.boxes.least(np.where(ranks > 0, distance, np.inf))
        nearest = np.where(np.isfinite(nearest), nearest, 0.0)
        second = np.where(np.isfinite(second), second, nearest)
        return T["a"] * nearest * (nearest / np.maximum(second, self.width)) ** T["p"]


T = {
    "a": 0.1,
    "p": 0.5,
    "w": 0.5,
    "res": 0.1,
    "cap": 4.0,
    "coarse": 0.01,
    "skip": 0.3,
    "floor": 0.01,
}


def plan(
    surrogate: Surrogate,
    logbook: Logbook,
    certificate: Certificate,
    radius: float,
    *,
    bench: bool = False,
) -> Plan:
    """Aim just beside the predicted point, on the side where that removes more slack.

    For the `bench`, agents at their noise floor are listed too: a person may measure better.
    """
    around = Neighbourhood(surrogate, certificate, radius)
    u, y, _ = around.point
    root = np.sqrt(around.slope)
    noise = logbook.output_noise * root + logbook.input_noise / root
    offset = np.maximum(np.maximum(around.expected_error(), T["w"] * around.width), 2 * noise)
    blur = T["res"] * np.maximum(T["w"] * around.width, T["coarse"] * offset)
    own, average, coupled = _stiffness(surrogate, certificate)
    # An error in u moves the predicted level, and the further the softer the agents are.
    wanted_du = (
        blur
        * root
        * np.minimum(np.maximum(own, average) / around.slope, 1.0)
        ** (around.point.slope < around.slope)
    )
    du = np.maximum(wanted_du, logbook.input_noise)
    dy = np.maximum(blur / root, logbook.output_noise)

    aims, left = [], []
    for side in (-1, 1):
        aim = surrogate.curves.cross(u, y + side * 2 * offset / root, around.slope)
        aims.append(aim)
        left.append(_slack_after(certificate, radius, aim.u - u, aim.y - y, du, dy))
    below, above = around.gaps()
    clear = np.abs(left[0] - left[1]) > 0.05 * np.maximum(left[0], left[1])
    lopsided = np.isinf(below) != np.isinf(above)
    upward = np.where(clear & ~lopsided, left[1] < left[0], above >= below)
    inputs, outputs = np.where(upward, aims[1].u, aims[0].u), np.where(upward, aims[1].y, aims[0].y)

    now = _slack_after(certificate, radius, u * 0, y * 0, u + np.inf, y + np.inf)
    stuck = (noise > 0) & (not bench) & (np.minimum(left[0], left[1]) > 0.8 * now)
    slack = np.where(stuck, 0.0, certificate.slack(radius))
    urgency = np.where(_negligible(slack, T["skip"] * certificate.allowance(radius)), 0.0, slack)
    # Samples on both sides show that a steady state exists, and would expose a falling curve.
    unflanked = np.isinf(np.maximum(below, above))
    urgency = np.where(unflanked, np.maximum(slack, 1e-300), urgency)

    # With the slope of what it is coupled to as feedback, an agent rests near its true operating
    # point however wrong its own surrogate is. Once it is flanked, less is kinder to the loop.
    gentle = np.minimum(coupled, T["cap"] * np.maximum(own, average))
    feedback = np.where(unflanked, coupled, gentle)
    inputs, outputs = _backed_off(surrogate, logbook, around, inputs, outputs)
    resolution = np.minimum(blur / root, wanted_du / feedback)
    return Plan(inputs, outputs + surrogate.origin, feedback, resolution, urgency, unflanked)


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
    edges = wiring.weighted_degrees(anchor.gains * np.maximum(slopes, 1e-3 * slopes.max() + 1e-30))
    own = np.minimum(anchor.points.slope, edges)
    total = wiring.part_sums(own)
    average = wiring.part_means(own)
    average = np.maximum(average, T["floor"] * np.minimum(surrogate.overall_slope, edges))
    return own, average, np.minimum(edges, np.maximum(total - own, 0.1 * average))


def _backed_off(
    surrogate: Surrogate, logbook: Logbook, around: Neighbourhood, inputs: Floats, outputs: Floats
) -> tuple[Floats, Floats]:
    """After a failed experiment, aim nearer to the closest point where the agent did rest."""
    if not logbook.failures.any():
        return inputs, outputs
    points = surrogate.points
    safe = points.select(ragged.ranks(points.agent, np.abs(around.distances(points)[0])) == 0)
    share = 0.2**logbook.failures
    return safe.u + share * (inputs - safe.u), safe.y + share * (outputs - safe.y)
