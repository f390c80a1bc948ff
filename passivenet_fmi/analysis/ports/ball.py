"""The ball that a mixture of each agent's samples puts around a part's edge errors.

Monotonicity, averaged over the samples and summed over the agents, gives for s = z − z̄

    ‖s − centre‖² ≤ G + ‖centre‖² + blur·‖s‖ − t·m.

G is the mixed product of the samples' inputs and outputs, and `blur` comes from their uncertainty.
t is the sum of the mixed inputs, and m the part's unknown common level. A leader makes m zero.
Otherwise there are 2p mixtures, whose t lean along and against each port, so that one of them has
t·m ≥ 0. Everything here is computed from the weights, and holds for any.
"""

import math
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.analysis.ports.anchor import SLOP, Anchor, Enclosure
from passivenet_fmi.analysis.ports.boxes import PortBoxes


class Mixtures(NamedTuple):
    """`weights` has a row for each of `leanings`. `units` make the ports' inputs comparable."""

    weights: Floats
    units: Floats


class Mixed(NamedTuple):
    """Each agent's mean sample with its uncertainty, and a limit on its mean of u·y."""

    u: Floats
    y: Floats
    du: Floats
    dy: Floats
    product: Floats


def axes(ports: int) -> Floats:
    """The unit vectors along each port, and then those against it."""
    return np.vstack([np.eye(ports), -np.eye(ports)])


def leanings(anchor: Anchor) -> Floats:
    """The direction in which each mixture's inputs must sum."""
    ports = anchor.errors.shape[1]
    return np.zeros((1, ports)) if anchor.leads.any() else axes(ports)


def mix(anchor: Anchor, weights: Floats) -> Mixed | None:
    """None unless every agent but the leaders has some weight. Negative weights count as zero."""
    boxes: PortBoxes = anchor.boxes
    weights = np.maximum(weights, 0.0)
    totals = boxes.sums(weights)
    if not (np.isfinite(totals) & ((totals > 0) | anchor.leads)).all():
        return None
    weights = weights / totals[boxes.agent]
    # The boxes are wider by SLOP times their distance, which covers the rounding of these sums.
    u, y, du, dy = (
        boxes.sums(weights[:, None] * values)
        for values in (boxes.u, boxes.y, SAFETY * boxes.du, SAFETY * boxes.dy)
    )
    products = boxes.product_limits()
    return Mixed(u, y, du, dy, boxes.sums(weights * (products + SLOP * np.abs(products))))


def enclose(anchor: Anchor, mixtures: Mixtures) -> Enclosure | None:
    """The worst of the mixtures' balls, or None where the weights leave the level unbounded."""
    if not (np.isfinite(mixtures.units) & (mixtures.units > 0)).all():
        return None
    balls = []
    for leaning, weights in zip(leanings(anchor), mixtures.weights, strict=True):
        mixed = mix(anchor, weights)
        if mixed is None or (leaning.any() and not _leans(mixed, leaning, mixtures.units)):
            return None
        balls.append(ball(anchor, mixed))
    errors, lowest, highest = zip(*balls, strict=True)
    worst = Enclosure(float(np.max(errors)), np.min(lowest, axis=0), np.max(highest, axis=0))
    return worst if math.isfinite(worst.error) else None


def ball(anchor: Anchor, mixed: Mixed) -> Enclosure:
    """It holds the steady states that have t·m ≥ 0."""
    by_inputs, missed = anchor.carry(-mixed.u)
    by_outputs = anchor.differences(mixed.y)
    centre = (by_inputs + by_outputs) / 2
    offset = anchor.length(centre)
    blur = anchor.leverage(mixed.du + missed) + anchor.swing(mixed.dy)
    blur = SAFETY * blur + SLOP * (anchor.length(by_inputs) + anchor.length(by_outputs))
    product = float(mixed.product.sum() + SLOP * np.abs(mixed.product).sum())
    squared = product + SAFETY * (offset + blur / 2) ** 2
    return anchor.enclosure(centre, SAFETY * (blur / 2 + math.sqrt(max(squared, 0.0))))


def _leans(mixed: Mixed, leaning: Floats, units: Floats) -> bool:
    """Whether the true sum of the inputs is larger along `leaning` than along all other ports."""
    total, doubt = mixed.u.sum(axis=0) / units, mixed.du.sum(axis=0) / units
    others = np.abs(total[leaning == 0]).sum()
    return bool(total @ leaning > SAFETY * (others + doubt.sum()))
