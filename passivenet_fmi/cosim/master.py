"""A linearly implicit master that needs neither rollback nor derivatives."""

from typing import Protocol

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.learning import LearntSensitivities, Step
from passivenet_fmi.cosim.response import Sensitivities


class Coupling(Protocol):
    """A feedback law, solved together with a prediction of the outputs."""

    def solve(self, expected: Floats, reach: Floats, held: Floats, h: float | Floats) -> Floats:
        """Return the inputs u that the law gives for the outputs expected + reach·(u − held)."""


class Master:
    """Steps a plant under a coupling. `h` is one number, or one for each agent if they are apart.

    With the drift of the last step, and the sensitivity S(h), the law is solved for the outputs

        y + lead·(drift + 2·S·Δu).

    A lead of one half is the middle of the step: second order, and exact for feedthrough. Doubling
    S damps the stiff modes, and leaves room for an S that was measured too small. A larger lead
    damps oscillations too, which suits experiments, where only the end matters.

    An input moves by at most its `stride`, or three times its largest onward move, so that a
    slope which is wrong by orders of magnitude is found out before it does harm.
    `following` is for runs whose whole path must be accurate and quick, and not just its end.
    `shift` is the last step's Δu, `push` its predicted effect S·Δu, and `change` its Δy.
    """

    def __init__(
        self,
        plant: Plant,
        coupling: Coupling,
        sensitivities: Sensitivities,
        inputs: Floats,
        outputs: Floats,
        *,
        lead: float = 0.5,
        following: bool = False,
        stride: Floats | None = None,
    ) -> None:
        self.plant, self.coupling = plant, coupling
        self.inputs, self.outputs = inputs, outputs
        self.steps, self._following = 0, following
        self._learnt, self._lead = LearntSensitivities(sensitivities), lead
        self.shift = self.push = self._rate = self.change = np.zeros(len(inputs))
        self._seen, self._stride = outputs, stride

    @property
    def defect(self) -> Floats:
        """How far the outputs that the law was solved for lay outside those of the last step."""
        middle = self.outputs - self.change / 2
        return np.asarray(np.maximum(np.abs(self._seen - middle) - np.abs(self.change) / 2, 0.0))

    def sensitivity(self, h: float | Floats) -> Floats:
        """S(h), as corrected so far."""
        return self._learnt.at(h)

    def step(
        self, h: float | Floats, tolerance: float | Floats, active: Bools | None = None
    ) -> Floats:
        """Take a step, and return each agent's local error.

        With `active`, only those agents move, and one that fails gets an error of NaN.
        """
        reach, jump, jumps = model = self._learnt.model(h)
        lead_reach = reach if self._lead == 0.5 else 2 * self._lead * reach
        drift = self._rate * h
        expected = self.outputs + self._lead * drift
        inputs = self.coupling.solve(expected, lead_reach, self.inputs, h)
        if self._stride is not None:
            inputs = self._felt_out(inputs, self._stride, together=active is None)
        if active is None:
            outputs = self.plant.step(inputs, h)
        else:
            inputs = np.where(active, inputs, self.inputs)
            outputs = self.plant.step(inputs, np.where(active, h, 0.0), tolerant=True)
            failed = ~(np.abs(outputs) < 1e150)
            outputs = np.where(active & ~failed, outputs, self.outputs)

        shift, change = inputs - self.inputs, outputs - self.outputs
        push, lasting = reach * shift, change - jump * shift
        self._seen = expected + lead_reach * shift
        error = np.maximum(np.abs(change - drift - push), np.abs(lasting - drift))
        if jumps and self._following:
            # What follows the input at once is read half a step stale.
            stale = self._seen - outputs + change * (0.5 - 0.5 * jump / reach)
            error = np.maximum(error, np.minimum(np.abs(stale), np.abs(push) / 2))
        self._learnt.steps.append(Step(h, model, shift, change))
        if self._due_to_learn(shift, error, tolerance, together=active is None):
            self._learnt.learn(tolerance, patient=self._following)

        self.shift, self.push, self._rate, self.change = shift, push, lasting / h, change
        self.inputs, self.outputs = inputs, outputs
        self.steps += 1
        return error if active is None else np.where(failed, np.nan, error)

    def _due_to_learn(
        self, shift: Floats, error: Floats, tolerance: float | Floats, *, together: bool
    ) -> bool:
        """Learning costs as much as a step, so it is not done after each."""
        if not together:
            # No agent's behaviour may decide this for the others.
            return self.steps % 2 == 0
        if not self._following or self.steps % 17 == 0:
            return True
        return bool(shift @ self.shift < 0 or (error > 4 * tolerance).any())

    def _felt_out(self, inputs: Floats, stride: Floats, *, together: bool) -> Floats:
        shift = inputs - self.inputs
        share = 1 / np.maximum(1.0, np.abs(shift) / stride)
        # Coupled inputs are cut back alike, which keeps their sum.
        share = np.full_like(share, share.min()) if together else share
        self._stride = np.maximum(stride, 3 * np.abs(share * shift) * (shift * self.shift >= 0))
        return np.where(share < 1, self.inputs + share * shift, inputs)
