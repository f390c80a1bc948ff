"""The length of the next step."""

import math

import numpy as np

from fmu_tools.arrays import Floats


def next_step(
    h: float | Floats, error: float | Floats, tolerance: float | Floats
) -> float | Floats:
    """Scale h so that the local error, which goes with h², meets the tolerance.

    No step can be taken back, so it grows by at most √2. It moves by quarter octaves, so that few
    different steps occur and their factorisations can be kept.
    """
    margin = tolerance / (error + 1e-9 * tolerance)
    if isinstance(h, float) and isinstance(margin, float):
        # The same, without NumPy's cost for each call.
        growth = min(max(math.floor(2 * math.log2(margin)), -8), 2) if margin > 0 else -8
        return math.pow(2.0, (round(4 * math.log2(h)) + growth) / 4)
    quarters = np.floor(2 * np.log2(margin))
    level = np.rint(4 * np.log2(h)) + np.minimum(np.maximum(quarters, -8), 2)
    result: float | Floats = 2.0 ** (level / 4)
    return result


def whole_steps(h: float | Floats, constant: float | Floats) -> float | Floats:
    """Round h to a whole number of constant steps, where that is not zero."""
    unit = np.where(constant > 0, constant, 1.0)
    return np.where(constant > 0, np.maximum(np.rint(h / unit), 1) * unit, h)
