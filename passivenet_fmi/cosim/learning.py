"""Sensitivities that follow the agents away from the point where they were measured."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.response import Sensitivities

_CACHED_STEPS = 256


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
    """Corrects S(h) from what the steps show.

    Along a nonlinear curve, an agent's slope and time constant change together, while its first
    reaction stays the same. A flatter stretch of curve gives stretch·S(h / stretch), and a steeper
    one 1 / (1/S + leak). A plain gain is for a first reaction that was underestimated.
    """

    def __init__(self, measured: Sensitivities) -> None:
        self._measured, self._noise = measured, measured.noise
        self._stretch, self._gain = np.ones((2, len(measured.noise)))
        self._leak, self._first_h, self._first_shift, self._cornered = np.zeros(
            (4, len(self._gain))
        )
        self._models: dict[float, Model] = {}
        self.steps: deque[Step] = deque(maxlen=3)

    def model(self, h: float | Floats) -> Model:
        """The same step gives the same arrays, so that factorisations can be kept."""
        if isinstance(h, float) and h in self._models:
            return self._models[h]
        reach = self.at(h)
        jump = np.maximum(0.0, 2 * reach - self.at(2 * h))
        model = Model(reach, jump, bool((jump > 0.3 * reach).any()))
        if isinstance(h, float):
            if len(self._models) >= _CACHED_STEPS:
                self._models.clear()
            self._models[h] = model
        return model

    def learn(self, tolerance: float | Floats, *, patient: bool) -> None:
        """Draw conclusions from the last three steps.

        If not `patient`, an S that is too large is lowered in order to take longer steps. That
        can go too far, and then costs accuracy until it is noticed.
        """
        if len(self.steps) < 3:
            return
        oldest, older, last = self.steps
        push = np.abs(last.model.reach * last.shift)
        surprise = np.abs(last.change - older.change * (last.h / older.h))
        if not (np.maximum(push, surprise) > 0.1 * tolerance).any():
            return
        turned = last.shift * older.shift < 0
        saturates = last.model.jump > 0.1 * last.model.reach
        # Read the steps as a lag like the model, and as an agent that does not slow down at all.
        as_lag = _seen_over_expected(oldest, older, last, decays=True)
        as_integrator = _seen_over_expected(oldest, older, last, decays=False)

        # An agent's own motion neither turns with the input nor leaps with it, twice running.
        leaps = (np.abs(last.shift) > 2 * np.abs(older.shift)) & saturates
        leaps &= np.abs(last.change) > 4 * np.abs(older.change)
        integrates = turned & _agree(as_integrator, 1.15)
        excess = np.maximum(
            np.where(leaps | (turned & _agree(as_lag, 2.0)), as_lag.min(axis=0), 0.0),
            np.where(integrates, as_integrator.min(axis=0), 0.0),
        )
        # Expecting an integrator's motion to stop is unstable too, whatever the size of S.
        excess = np.where(integrates & saturates, np.maximum(excess, 2.0), excess)
        too_small = (excess > 1.2) & (excess * push > np.maximum(0.1 * tolerance, 8 * self._noise))

        seen = np.abs(as_lag).max(axis=0)
        weak = ~too_small & (push > np.maximum(0.1 * tolerance, 4 * self._noise))
        held_back = self._held_back(weak & (seen < 0.3) & ~turned, push > 8 * tolerance, patient)
        too_large = held_back | (weak & (seen < 0.6) & (self._gain > 1))
        if too_small.any():
            self._raise(too_small, np.clip(excess, 1.0, 100.0), last.model.reach, saturates)
        if too_large.any():
            self._lower(too_large, np.clip(3 * seen, 0.03, 0.6), last.model.reach)

    def _held_back(self, unresponsive: Bools, cornered: Bools, patient: bool) -> Bools:
        """Whose input moves no further in a step twice as long, or cannot get a shorter step.

        An output that does not respond may also be pulled the other way by a slow mode. But an
        input that follows such a mode moves in proportion to the step.
        """
        last = self.steps[-1]
        size = np.abs(last.shift)
        lasts = unresponsive & (size <= 1.2 * self._first_shift)
        self._cornered = (self._cornered + 1) * (lasts & cornered)
        found = (lasts & (last.h >= 1.99 * self._first_h) & (not patient)) | (self._cornered >= 3)
        goes_on = lasts & ~found
        self._first_h = np.where(goes_on, self._first_h, last.h)
        self._first_shift = np.where(goes_on, self._first_shift, size)
        return np.asarray(found)

    def _raise(self, which: Bools, factor: Floats, reach: Floats, saturates: Bools) -> None:
        leaks = which & (self._leak * reach > 0.05)
        stretches = which & ~leaks & saturates
        self._leak = np.where(leaks, self._leak / factor**2, np.where(which, 0.0, self._leak))
        self._stretch = np.where(stretches, np.minimum(self._stretch * factor, 1e12), self._stretch)
        gains = which & ~leaks & ~saturates
        self._gain = np.where(gains, np.minimum(self._gain * factor, 1e12), self._gain)
        self._models.clear()

    def _lower(self, which: Bools, factor: Floats, reach: Floats) -> None:
        gains = which & (self._gain > 1)
        leaks = which & ~gains
        self._gain = np.where(gains, np.maximum(self._gain * factor, 1.0), self._gain)
        self._leak = np.where(leaks, self._leak + (1 / factor - 1) / reach, self._leak)
        self._models.clear()

    def at(self, h: float | Floats) -> Floats:
        reach = self._measured.at(h)
        if (self._stretch > 1).any():
            reach = np.maximum(reach, self._stretch * self._measured.at(h / self._stretch))
        reach = reach * self._gain
        return reach / (1 + self._leak * reach)


def _seen_over_expected(*steps: Step, decays: bool) -> Floats:
    """What each step's shift did, over what it should have done: a row for all but the first."""
    rows = []
    for before, step in pairwise(steps):
        reach, jump, _ = step.model
        under_way = before.change * (step.h / before.h) * (1 - jump / reach if decays else 1.0)
        push = np.where(step.shift == 0, np.inf, reach * step.shift)
        rows.append((step.change - under_way) / push)
    return np.array(rows)


def _agree(ratios: Floats, factor: float) -> Bools:
    return np.asarray(ratios.max(axis=0) < factor * ratios.min(axis=0))
