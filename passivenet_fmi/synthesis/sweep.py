"""A larger gain is never worse: carry each proven bound over to the other gains of a sweep."""

import math
from collections.abc import Sequence

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.model.controllers import Controller, Lag, Proportional
from passivenet_fmi.synthesis.design import SweepPoint


def tightened(
    points: Sequence[SweepPoint], gains: Floats, controller: Controller
) -> tuple[SweepPoint, ...]:
    """The points in order of gain, each with the least bound that any of them proves for it.

    For gains a₁ < a₂ of one shape, ‖z₂‖ ≤ ‖z₁‖ ≤ (a₂/a₁)·‖z₂‖ in the norm that the shape weights.
    That needs a proportional steady-state map, which a subclass need not keep.
    """
    points = sorted(points, key=lambda point: point.gain)
    if type(controller) not in (Proportional, Lag):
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
