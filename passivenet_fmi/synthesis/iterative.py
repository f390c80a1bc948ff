"""`iterative`: the paper's Algorithm 3, on the running network."""

from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.network.controllers import Controller
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.tuning import AIM, Tuner, TuningMethod


def direction(controller: Controller, edge_errors: Floats) -> Floats:
    """The paper's v = z/γ(z), along which the error falls. Each edge needs only its own error."""
    outputs = controller.steady(edge_errors)
    return np.divide(edge_errors, outputs, out=np.zeros_like(outputs), where=outputs != 0)


@dataclass(frozen=True, kw_only=True)
class Iterative(TuningMethod):
    step_size: float | None = None
    gradual: bool = False

    name = "iterative"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_number("step_size")
        self._require_choice("gradual", (True, False))

    def _design(self, problem: Problem) -> Design:
        tuner = Tuner(self, problem)
        errors = tuner.iterate(tuner.gains)
        while errors is not None and tuner.goes_on:
            gains, towards = tuner.gains, direction(problem.controller, errors)
            step = self.step_size
            if step is None:
                # At high gain the error is inversely proportional to it, so this never overshoots.
                growth = min(float(np.linalg.norm(errors)) / (AIM * problem.epsilon), 4.0)
                step = (growth - 1) * float(gains @ errors**2) / float(towards @ errors**2)
            errors = tuner.iterate(gains + step * towards, gradual=self.gradual)
        return tuner.design()
