"""Gains that differ from edge to edge, with the least norm that meets the goal."""

import math

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.synthesis.surrogate import Surrogate

# The least gain is in the certificate, so none may fall below this share of their root mean square.
FLOOR = 0.05
MAX_STEPS = 40


def leanest_shape(surrogate: Surrogate, shape: Floats, scale: float) -> tuple[Floats, float]:
    """Improve gains `scale`·`shape` that just meet the goal on the surrogate, and split them again.

    At the optimum each gain is proportional to how fast it lowers the squared error. On a tree that
    rate goes as gain⁻³, so a quarter of the step in logarithms lands there at once. Other graphs
    take several steps, and may end in a local optimum.
    """
    stride = 0.25
    for _ in range(MAX_STEPS):
        state = surrogate.solve(scale * shape)
        benefit = -surrogate.solver.error_gradient(state)
        typical = float(benefit @ shape) / float(shape @ shape)
        if not typical > 0:
            break
        trial = shape * np.clip(benefit / (typical * shape), 1e-2, 1e4) ** stride
        trial = np.maximum(trial, FLOOR * np.sqrt(np.mean(trial**2)))
        trial /= trial.max()
        norm = scale * float(np.linalg.norm(shape))
        guess = norm / float(np.linalg.norm(trial))
        least = surrogate.least_scale(trial, guess)
        saving = 1 - least / guess if 0 < least < math.inf else -1.0
        if saving > 0:
            shape, scale = trial, least
        else:
            stride /= 2
        if abs(saving) < 2e-4 or stride < 0.03:
            break
    return shape, scale
