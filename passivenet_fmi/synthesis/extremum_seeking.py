"""`extremum-seeking`: descent on the measured norm of the error, with no model of the edges."""

import math
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.model.goal import size_of
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.tuning import AIM, Tuner, TuningMethod

# Each dither costs a settled run, so the edges of larger graphs are dithered in groups.
MAX_GROUPS = 8
# Both are changes in the logarithm of a gain.
DITHER, MAX_STEP = 0.3, math.log(4)


@dataclass(frozen=True, kw_only=True)
class ExtremumSeeking(TuningMethod):
    max_iterations: int = 50

    name = "extremum-seeking"

    def _design(self, problem: Problem) -> Design:
        tuner = Tuner(self, problem)
        shuffler = np.random.default_rng(0)
        errors = tuner.iterate(tuner.gains)
        while errors is not None and tuner.goes_on:
            gains, error = tuner.gains, float(np.linalg.norm(errors))
            groups = shuffler.permutation(len(gains)) % MAX_GROUPS
            # The largest error answers only to its own edge, so the Euclidean norm always steers.
            falls = _falls(tuner, groups, error)
            # The steepest descent in the gains themselves; where no dither helped, all rise alike.
            rates = falls / np.bincount(groups, gains**2)
            towards = rates[groups] if falls.any() else np.ones(len(gains))
            towards = np.sqrt(towards / towards.max())
            expected = float(falls @ (np.bincount(groups, towards) / np.bincount(groups)))
            wanted = math.log(size_of(errors, problem.norm) / (AIM * problem.epsilon))
            step = wanted / max(expected, wanted / MAX_STEP)
            errors = tuner.iterate(gains * np.exp(step * towards))
        return tuner.design()


def _falls(tuner: Tuner, groups: Ints, error: float) -> Floats:
    """How fast the log of the error falls with the log of each group's gains, or zero."""
    falls = np.zeros(groups.max() + 1)
    for group in range(len(falls)):
        errors = tuner.network.settle(tuner.gains * np.exp(DITHER * (groups == group)))
        if errors is not None:
            falls[group] = max(1 - float(np.linalg.norm(errors)) / error, 0.0) / -math.expm1(
                -DITHER
            )
    return falls
