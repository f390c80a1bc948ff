"""Where, and how hard, to test the agents' dynamics."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import LocalDynamics, OperatingPoint
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.synthesis.lab import Lab

Measure = Callable[[Mapping[int, OperatingPoint]], dict[int, LocalDynamics]]


def operating_points(
    lab: Lab,
    inputs: Floats,
    outputs: Floats,
    scale: float,
    samples: Sequence[Sequence[Sample]] = (),
) -> dict[int, OperatingPoint]:
    """The points of all agents that can be measured, given their steady inputs and outputs.

    `samples` give better slopes than the lab's hints, which come from near rest.
    """
    slopes = lab.hints.slope
    usable = (
        lab.measurable & np.isfinite(inputs + outputs + slopes) & ~np.asarray(lab.hints.setpoints)
    )
    return {
        # Rounded, so that the solver's last digits do not hide a stored measurement.
        agent: OperatingPoint(
            float(f"{inputs[agent]:.9g}"),
            float(f"{outputs[agent]:.9g}"),
            _slope_near(outputs[agent], samples[agent] if samples else (), float(slopes[agent])),
            scale,
        )
        for agent in np.flatnonzero(usable).tolist()
    }


def _slope_near(output: float, samples: Sequence[Sample], hint: float) -> float:
    """The slope between the nearest sample and the next one that is clearly apart from it."""
    ranked = sorted(samples, key=lambda sample: abs(sample.output - output))
    for other in ranked[1:]:
        du, dy = abs(other.input - ranked[0].input), abs(other.output - ranked[0].output)
        clear_u = du > 4 * (other.input_uncertainty + ranked[0].input_uncertainty)
        clear_y = dy > 4 * (other.output_uncertainty + ranked[0].output_uncertainty)
        # Flat and vertical curves say nothing of how hard to push.
        if clear_u and clear_y and 1e-3 < du / dy / hint < 1e3:
            return float(f"{du / dy:.1g}")
    return hint
