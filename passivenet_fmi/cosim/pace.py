"""The length of the next step."""

import numpy as np

from fmu_tools.arrays import Floats


def next_step(
    h: float | Floats, error: float | Floats, tolerance: float | Floats
) -> float | Floats:
    """Scale h so that the local error, which goes with h², meets the tolerance.

    No step can be taken back, so it grows by at most √2. It moves by quarter octaves, so that few
    different steps occur and their factorisations can be kept.
    """
    quarters = np.floor(2 * np.log2(tolerance / (error + 1e-9 * tolerance)))
    level = np.rint(4 * np.log2(h)) + np.minimum(np.maximum(quarters, -8), 2)
    result: float | Floats = 2.0 ** (level / 4)
    return result


def whole_steps(h: float | Floats, constant: float | Floats) -> float | Floats:
    """Round h to a whole number of constant steps, where that is not zero."""
    unit = np.where(constant > 0, constant, 1.0)
    return np.where(constant > 0, np.maximum(np.rint(h / unit), 1) * unit, h)
