"""A linearly implicit master that needs neither rollback nor derivatives."""

from typing import Protocol

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.sensitivity import LearntSensitivities, Sensitivities, Step, effect
from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.cosim.step_size import StepSize
from passivenet_fmi.plant.interface import Plant

# An input may move this many times as far as it has moved in one step before.
_STRIDE_GROWTH = 3.0


class Coupling(Protocol):
    """A feedback law. `shortfall` says how far its last solution was from obeying it."""

    shortfall: float

    def solve(
        self, state: State, expected: Floats, sensitivity: Floats, h: PerClock, tolerance: PerClock
    ) -> Floats:
        """The inputs u that the law gives for the outputs expected + sensitivity·(u − held).

        With several ports, the sensitivity is a matrix for each agent.
        """


class LinearlyImplicit:
    """With the drift of the last step and the sensitivity S(h), it solves the law for the outputs

        y + lead·(drift + 2·S·Δu).

    A lead of one half is the middle of the step: second order, and exact for feedthrough. Doubling
    S damps the stiff modes, and leaves room for an S that was measured too small. A larger lead
    damps oscillations too, which suits experiments, where only the end matters.

    An input's first move is at most its `stride`, so that a slope which is wrong by orders of
    magnitude is found out before it does harm.
    """

    step_size: StepSize

    def __init__(
        self,
        coupling: Coupling,
        measured: Sensitivities,
        *,
        lead: float = 0.5,
        stride: Floats | None = None,
    ) -> None:
        self.coupling, self.sensitivities = coupling, LearntSensitivities(measured)
        self._lead, self._stride = lead, stride
        self._rate = self._shift = np.zeros(len(measured.noise))
        self._leaps = False

    def residual(self, state: State) -> Floats:
        """How far the outputs that the law was solved for lay outside those of the last step."""
        last = self.sensitivities.steps[-1]
        beside = np.abs(last.seen - state.outputs + last.change / 2) - np.abs(last.change) / 2
        return np.asarray(np.maximum(beside, 0.0))

    def restart(self) -> None:
        self.step_size.restart()

    def forget(self) -> None:
        """The outputs may leap in the next step. That is no drift, and no input's doing."""
        self._leaps = True
        self.sensitivities.steps.clear()

    def step(self, plant: Plant, state: State, longest: PerClock) -> None:
        accuracy, held, outputs = self.step_size.accuracy, state.inputs, state.outputs
        tolerance = accuracy.tolerance
        length = self.step_size.propose(state, longest)
        h = state.spread(length)
        sensitivity, jump, _, response = prediction = self.sensitivities.predict(h)
        leading = response if self._lead == 0.5 else 2 * self._lead * response
        drift = self._rate * h
        expected = outputs + self._lead * drift
        inputs = self.coupling.solve(state, expected, leading, length, tolerance)
        if self._stride is not None:
            inputs = self._within_stride(state, inputs, self._stride)
        state.advance(plant, inputs, length)

        shift, change = state.inputs - held, state.outputs - outputs
        push = effect(response, shift)
        seen = expected + (push if leading is response else effect(leading, shift))
        own = shift if response is sensitivity else push / sensitivity
        step = Step(h, prediction, own, change, push, seen)
        self.sensitivities.steps.append(step)
        lasting = change - jump * own
        errors = np.maximum(np.abs(change - drift - step.push), np.abs(lasting - drift))
        error = accuracy.review(state, self.sensitivities, errors)
        if self._leaps:
            self._leaps, error = False, tolerance
        else:
            self._rate, self._shift = lasting / h, shift
        if shortfall := self.coupling.shortfall:
            error = np.maximum(error, shortfall)
        self.step_size.adapt(error, tolerance)

    def _within_stride(self, state: State, inputs: Floats, stride: Floats) -> Floats:
        shift = inputs - state.inputs
        # Coupled inputs are cut back alike, which keeps their sum.
        share = 1 / state.spread(np.maximum(1.0, state.largest(np.abs(shift) / stride)))
        onward = np.abs(share * shift) * (shift * self._shift >= 0)
        self._stride = np.maximum(stride, _STRIDE_GROWTH * onward)
        return np.where(share < 1, state.inputs + share * shift, inputs)
