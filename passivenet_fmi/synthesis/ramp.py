"""`ramp`: the paper's almost data-free rule. It is told only whether the goal holds."""

from dataclasses import dataclass

from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.tuning import Tuner, TuningMethod

GROWTH = 1.1


@dataclass(frozen=True, kw_only=True)
class Ramp(TuningMethod):
    name = "ramp"

    def _design(self, problem: Problem) -> Design:
        tuner = Tuner(self, problem)
        tuner.iterate(tuner.gains, blind=True)
        while tuner.goes_on:
            tuner.iterate(GROWTH * tuner.gains, gradual=True, blind=True)
        return tuner.design()
