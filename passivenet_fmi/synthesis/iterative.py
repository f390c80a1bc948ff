"""`iterative`: the paper's Algorithm 3, on the running network."""

import math
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.goal import size_of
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
            step = self.step_size or _own_step(problem, gains, errors, towards)
            errors = tuner.iterate(gains + step * towards, gradual=self.gradual)
        return tuner.design()


def _own_step(problem: Problem, gains: Floats, errors: Floats, towards: Floats) -> float:
    """The step to the goal, were the edges' flows to stay as they are; but not too far."""
    weights = errors**2
    flatness = float(np.average(towards * problem.controller.slope(errors), weights=weights))
    ratio = min(size_of(errors, problem.norm) / (AIM * problem.epsilon), 4.0)
    growth = math.pow(ratio, min(max(flatness, 0.25), 1.0))
    return (growth - 1) * float(gains @ weights) / float(towards @ weights)
