"""Choose the gains, check them on the running network, and judge the outcome."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.deployment import Deployment, require_deployment
from passivenet_fmi.model.goal import Goal, Norm
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.network import Network
from passivenet_fmi.plant.budget import BudgetError
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.study.deployed import study_deployed
from passivenet_fmi.study.judged import judged
from passivenet_fmi.study.live import tune
from passivenet_fmi.study.plain import study_plain
from passivenet_fmi.study.remarks import require_running
from passivenet_fmi.study.session import Execution, Session, open_session
from passivenet_fmi.study.stability import LoopUnderTest, Stability
from passivenet_fmi.study.verdict import Judgement, judge, unfinished
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.methods import Method, Problem, make_method
from passivenet_fmi.synthesis.passivation.search import design_passivated


def synthesize(
    network: Network,
    *,
    epsilon: float,
    method: str = "certified",
    norm: Norm = "euclidean",
    time_to_goal: float | None = None,
    peak_error: float | None = None,
    peak_input: float | None = None,
    deployment: Deployment | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
    fresh: bool = False,
    check: bool = True,
    **options: Any,
) -> Design:
    """Choose edge gains that bring the norm of the edge errors within `epsilon`.

    `norm` and the three limits are as under [goal] in a scenario, and `options` are the method's
    own keys. With a `deployment`, the edge filter is designed too. The design is co-simulated and
    judged as by `run`, unless `check` is false. Where it has no gains, does not settle or misses
    the goal, its `reason` says so. That is also logged as a warning, and so is a goal that was
    only seen to hold and is not proven.
    """
    chosen = make_method(method, **options)
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    goal = Goal(epsilon, norm, time_to_goal, peak_error, peak_input)
    with open_study(network, chosen, goal, deployment, execution) as study:
        found, judgement = study.carry_out(check=check)
        settling = found.checked.settling if found.checked else None
        design = judged(found.design, settling, judgement, unchecked=study.runs and not check)
        warnings = (*study.session.warnings, *design.warnings, *found.warnings)
        return replace(
            design,
            sample_period=found.period,
            transient=found.checked.transient if found.checked else None,
            margins=found.margins,
            warnings=warnings + (found.checked.trajectory.warnings if found.checked else ()),
        )


class Outcome(NamedTuple):
    found: Stability
    judgement: Judgement


class Study:
    """The steps of one design, on agents that are ready to run."""

    def __init__(
        self,
        session: Session,
        network: Network,
        method: Method,
        goal: Goal,
        deployment: Deployment | None,
    ) -> None:
        self.session, self.network, self.method, self.goal = session, network, method, goal
        self.deployment, self.runs = deployment, bool(session.lab.measurable.all())
        self.passivate = np.array([agent.passivate for agent in session.preparation.agents])

    def carry_out(self, *, check: bool = True) -> Outcome:
        """Design, check and judge. Past the time budget, the outcome has what was found by then."""
        found = Stability(replace(self._design(), deployment=self.deployment))
        test, runs = (
            LoopUnderTest(self.session, self.network, self.goal, found),
            check and self.runs,
        )
        try:
            if found.design.gains is not None and self.deployment is not None:
                study_deployed(test, self.deployment, runs=runs)
            elif found.design.gains is not None:
                study_plain(test, runs=runs)
        except BudgetError as spent:
            if runs and found.checked is None:
                why = spent.during("testing the agents and co-simulating")
                return Outcome(found, unfinished(found.design, why))
            unknown = "The sample period is unknown. "
            found.warnings.append(unknown + spent.during("testing the agents and the sampled loop"))
        passivated = bool(self.passivate.all())
        return Outcome(found, judge(found, self.goal, self.network.wiring, passivated=passivated))

    def _design(self) -> Design:
        try:
            self.session.prober.survey()
            return design_passivated(
                self._design_from,
                self.session.lab,
                self.network.wiring,
                passivate=self.passivate,
                epsilon=self.goal.epsilon,
                measure=partial(measure_dynamics, self.session.prober),
            )
        except BudgetError as spent:
            return Design(
                method=self.method.name,
                epsilon=self.goal.epsilon,
                gains=None,
                reason=spent.during("choosing the gains") + " Finished experiments are stored.",
                samples=tuple(map(tuple, self.session.lab.samples)),
            )

    def _design_from(self, lab: Lab, compensation: Compensation) -> Design:
        wiring, controller = self.network.wiring, self.network.controller
        problem = Problem(wiring, controller, self.goal.epsilon, norm=self.goal.norm)
        if self.method.needs == "network":
            responses = [response for _, response in sorted(self.session.prober.responses.items())]
            parts = Interconnection(wiring, controller, compensation)
            job = partial(tune, self.method, problem, responses, parts)
            return self.session.prober.fleet.together(job)
        # Gains that cannot be checked by co-simulation can still be checked against the samples.
        if self.method.needs == "lab" or not self.runs:
            problem = replace(problem, lab=lab)
        return self.method.design(problem)


@contextmanager
def open_study(
    network: Network,
    method: Method,
    goal: Goal,
    deployment: Deployment | None,
    execution: Execution,
) -> Iterator[Study]:
    require_deployment(deployment)
    method.check(network.controller, network.wiring, goal.epsilon)
    if method.needs == "network":
        require_running(network, f"the method {method.name!r}")
    if deployment is not None:
        require_running(network, "[deployment]")
    for key in goal.limits:
        require_running(network, f"a goal with {key}")
    with open_session(network.agents, execution) as session:
        yield Study(session, network, method, goal, deployment)
