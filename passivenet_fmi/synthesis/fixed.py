"""`fixed`: gains that the user gives, with a bound where there is a lab to prove one."""

import math
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.wiring import Wiring, checked_gains
from passivenet_fmi.synthesis.campaign import Campaign, Target
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.diagnosis import (
    next_experiments,
    out_of_reach,
    rows_past_flat_stretches,
    shortfall,
)
from passivenet_fmi.synthesis.ports.methods import design_ports
from passivenet_fmi.synthesis.problem import Method, Problem, experiment_budget
from passivenet_fmi.synthesis.surrogate import Surrogate


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixed(Method):
    gain: ArrayLike | None = None

    name = "fixed"
    needs = "nothing"
    serves_ports = True

    def __post_init__(self) -> None:
        checked_gains(self.gain)

    def check(self, controller: Controller, wiring: Wiring, epsilon: float) -> None:
        wiring.edge_gains(self.gain)
        if controller.has_steady_map:
            super().check(controller, wiring, epsilon)

    def _design(self, problem: Problem) -> Design:
        gains = problem.wiring.edge_gains(self.gain)
        epsilon = problem.epsilon
        if problem.lab is None:
            return Design(method=self.name, epsilon=epsilon, gains=gains)
        if problem.wiring.ports > 1:
            return design_ports(problem, problem.lab, gains=gains)
        campaign = Campaign(self.name, problem, problem.lab, experiment_budget(1))
        if not problem.controller.has_steady_map:
            reason = (
                f"Samples prove nothing about the {problem.controller.kind} controller, which has "
                "no steady-state map. Choose another controller, or give every agent an FMU."
            )
            return replace(campaign.refusal(reason), gains=gains)

        def target(surrogate: Surrogate) -> Target:
            state = surrogate.solve(gains)
            room = epsilon - state.error
            wanted = min(room / 1.01, 0.01 * epsilon) if room > 0 else 0.01 * state.error
            return Target(state, max(wanted, 1e-6 * epsilon))

        if objection := campaign.run(target):
            return campaign.refusal(objection)
        state = campaign.target.state
        design = campaign.design(state)
        if design.bound is not None and design.bound <= epsilon:
            return design
        if state.error <= epsilon or campaign.balance.lacking.any():
            cause = shortfall(campaign, campaign.target, 'Let method = "certified" choose them.')
            reason = f"These gains are not proven to meet the goal. {cause}"
            wanted = next_experiments(campaign, campaign.target)
        elif campaign.surrogate.least_scale(gains / gains.max(), gains.max()) < math.inf:
            reason = (
                f"The samples predict an error of {state.error:.4g} at these gains: raise them."
            )
            wanted = ()
        else:
            reason, wanted = out_of_reach(campaign), rows_past_flat_stretches(campaign)
        return replace(design, reason=reason, next_experiments=wanted)
