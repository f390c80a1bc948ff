"""Sensitivities that follow the agents away from the point where they were measured."""

from collections import deque
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.response import Sensitivities

_CACHED_STEPS = 256
_LOWERING = 0.6


class Model(NamedTuple):
    """S(h), the part of it that is over within h, and whether that part is large for any agent."""

    reach: Floats
    jump: Floats
    jumps: bool


class Step(NamedTuple):
    """What a step of length h did: `shift` to the inputs, and `change` to the outputs."""

    h: float | Floats
    model: Model
    shift: Floats
    change: Floats


class LearntSensitivities:
    """Corrects S(h) to gain·stretch·S(h / stretch), from what the steps show.

    Along a nonlinear curve, an agent's slope and its time constant change together while its
    first reaction stays the same. That is a stretch. The gain is for all else.
    """

    def __init__(self, measured: Sensitivities) -> None:
        self._measured, self._noise = measured, measured.noise
        self._stretch, self._gain = np.ones((2, len(measured.noise)))
        self._models: dict[float, Model] = {}
        self.steps: deque[Step] = deque(maxlen=3)

    def model(self, h: float | Floats) -> Model:
        """The same step gives the same arrays, so that factorisations can be kept."""
        if isinstance(h, float) and h in self._models:
            return self._models[h]
        reach = self._at(h)
        jump = np.maximum(0.0, 2 * reach - self._at(2 * h))
        model = Model(reach, jump, bool((jump > 0.3 * reach).any()))
        if isinstance(h, float):
            if len(self._models) >= _CACHED_STEPS:
                self._models.clear()
            self._models[h] = model
        return model

    def learn(self, tolerance: float | Floats) -> None:
        """Draw conclusions from the last three steps."""
        if len(self.steps) < 3:
            return
        oldest, older, last = self.steps
        push = np.abs(last.model.reach * last.shift)
        surprise = np.abs(last.change - older.change * (last.h / older.h))
        if not (np.maximum(push, surprise) > 0.1 * tolerance).any():
            return
        ratio, ratio_before = _seen_over_expected(older, last), _seen_over_expected(oldest, older)
        least = np.minimum(ratio, ratio_before)
        turned, turned_before = last.shift * older.shift < 0, older.shift * oldest.shift < 0
        saturates = last.model.jump > 0.3 * last.model.reach

        # An agent's own motion neither turns with the input nor leaps with it, twice running.
        leaps = (np.abs(last.shift) > 2 * np.abs(older.shift)) & saturates
        leaps &= np.abs(last.change) > 4 * np.abs(older.change)
        too_small = (turned | leaps) & (least > 1.2)
        too_small &= ratio * push > np.maximum(0.1 * tolerance, 8 * self._noise)

        # An input that follows a slow mode moves further in a longer step; one held back does not.
        held_back = np.abs(last.shift) <= 1.02 * np.abs(older.shift)
        held_back &= (last.h > 1.1 * older.h) | (push > 2 * tolerance)
        too_large = np.maximum(np.abs(ratio), np.abs(ratio_before)) < 0.3
        too_large &= (
            (push > np.maximum(0.1 * tolerance, 4 * self._noise)) & ~turned & ~turned_before
        )
        too_large &= (held_back & (saturates | (self._stretch > 1))) | (self._gain > 1)

        if too_small.any() or too_large.any():
            factor = np.select([too_small, too_large], [np.minimum(least, 100.0), _LOWERING], 1.0)
            stretches = np.where(too_small, saturates, self._gain <= 1)
            self._stretch = np.clip(self._stretch * np.where(stretches, factor, 1.0), 1e-12, 1e12)
            self._gain = np.clip(self._gain * np.where(stretches, 1.0, factor), 1.0, 1e12)
            self._models.clear()

    def _at(self, h: float | Floats) -> Floats:
        reach = self._measured.at(h)
        if (self._stretch != 1).any():
            stretched = self._stretch * self._measured.at(h / self._stretch)
            longer = self._stretch > 1
            reach = np.where(longer, np.maximum(reach, stretched), np.minimum(reach, stretched))
        return reach * self._gain


def _seen_over_expected(before: Step, step: Step) -> Floats:
    """What a step's shift did, over what it should have done. Exact for a first-order lag."""
    reach, jump, _ = step.model
    under_way = (1 - jump / reach) * before.change * (step.h / before.h)
    return (step.change - under_way) / np.where(step.shift == 0, np.inf, reach * step.shift)
