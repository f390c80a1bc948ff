"""Carry each proven bound over to the other gains of a sweep."""

import math
from collections.abc import Sequence

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.model.controllers import Controller, Lag, Proportional
from passivenet_fmi.synthesis.design import SweepPoint

SWEEP = (1.0, 1.1, 1.4, 2.0, 4.0, 10.0, 0.9, 0.7, 0.5, 0.25, 0.1, 0.03)


def tightened(
    points: Sequence[SweepPoint], gains: Floats, controller: Controller
) -> tuple[SweepPoint, ...]:
    """The points in order of gain, each with the least Euclidean bound that any proves for it.

    For gains a₁ < a₂ of one shape, ‖z₂‖ ≤ ‖z₁‖ ≤ (a₂/a₁)·‖z₂‖ in the norm that the shape weights.
    """
    points = sorted(points, key=lambda point: point.gain)
    if not is_proportional(controller):
        return tuple(points)
    between_norms = math.sqrt(gains.max() / gains.min())

    def least_bound(at: SweepPoint) -> float | None:
        carried = [
            between_norms * bound * (SAFETY * gain / at.gain if gain > at.gain else 1.0)
            for gain, _, bound in points
            if bound is not None
        ]
        return min(carried if at.bound is None else [at.bound, *carried], default=None)

    return tuple(point._replace(bound=least_bound(point)) for point in points)


def tightened_largest(
    points: Sequence[SweepPoint], excesses: Sequence[float], gains: Floats, controller: Controller
) -> tuple[SweepPoint, ...]:
    """The same for the largest single error, which may rise with the gain.

    A point's bound plus its excess is a Euclidean one. With t = a₁/a₂ on either side of one, z₂
    lies in the ball whose diameter joins z₁ and t·z₁, in the norm that the shape weights.
    """
    between_norms = math.sqrt(gains.max() / gains.min())

    def least_bound(at: SweepPoint) -> float | None:
        carried = [
            SAFETY * ((1 + t) * bound + abs(1 - t) * between_norms * (bound + excess)) / 2
            for (gain, _, bound), excess in zip(points, excesses, strict=True)
            if bound is not None and is_proportional(controller)
            for t in [gain / at.gain]
        ]
        return min(carried if at.bound is None else [at.bound, *carried], default=None)

    ordered = sorted(points, key=lambda point: point.gain)
    return tuple(point._replace(bound=least_bound(point)) for point in ordered)


def is_proportional(controller: Controller) -> bool:
    """A subclass need not keep the steady-state map."""
    return type(controller) in (Proportional, Lag)
