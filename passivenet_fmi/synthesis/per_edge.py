"""Gains that differ from edge to edge, with the least norm that meets the goal."""

import math

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.synthesis.surrogate import Predictor, Surrogate

# The least gain is in the certificate, so none may fall below this share of their root mean square.
FLOOR = 0.05
MAX_STEPS = 40
# The rising penalties on an edge's excess error, and the steady states to solve for each.
PENALTIES = (3, 10, 30, 100, 300, 1e3, 3e3, 1e4)
MAX_SOLVES = 60


def leanest_shape(surrogate: Predictor, shape: Floats, scale: float) -> tuple[Floats, float]:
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


def leanest_within(surrogate: Surrogate, gains: Floats, limit: float) -> Floats:
    """Improve `gains` towards the least norm that keeps each single error within `limit`.

    This is the method of multipliers, in the logarithms of the gains. It may end in a local
    optimum, or outside the limit.
    """
    from scipy.optimize import minimize

    def cost(logs: Floats, usual: float, penalty: float, prices: Floats) -> tuple[float, Floats]:
        sizes = np.exp(logs)
        state = surrogate.solve(usual * sizes)
        errors = np.maximum(np.abs(state.edge_errors), 1e-9 * limit)
        pressure = np.maximum(prices + penalty * (errors / limit - 1), 0.0)
        rates = surrogate.solver.error_gradient(state, pressure / (limit * errors))
        value = float(sizes @ sizes + pressure @ pressure / penalty) / 2
        return value, sizes**2 + rates * state.gains

    prices = np.zeros(len(gains))
    # No gain exceeds √edges times the root mean square, which may itself have to grow.
    bounds = [(math.log(FLOOR), math.log(2 * len(gains)) / 2)] * len(gains)
    for penalty in PENALTIES:
        usual = float(np.sqrt(np.mean(gains**2)))
        found = minimize(
            cost, np.log(gains / usual), (usual, penalty, prices), "L-BFGS-B", jac=True,
            bounds=bounds, options={"maxfun": MAX_SOLVES, "ftol": 1e-6},
        )  # fmt: skip
        gains = usual * np.exp(found.x)
        excess = np.abs(surrogate.solve(gains).edge_errors) / limit - 1
        prices = np.maximum(prices + penalty * excess, 0.0)
        if abs(excess.max()) < 2e-3:
            break
    return gains
