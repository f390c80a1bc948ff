"""Choose the gains, check them on the running network, and find how they may be sampled."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from passivenet_fmi import progress
from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.analysis.sampled.period import SamplePeriod, longest_period
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.cosim.settling import Checked, Settling, check
from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.network import Network
from passivenet_fmi.plant.budget import BudgetError
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.study.judged import judged
from passivenet_fmi.study.live import tune
from passivenet_fmi.study.remarks import grouped, require_running
from passivenet_fmi.study.session import Execution, Session, open_session
from passivenet_fmi.study.verdict import Judgement, judge, unfinished
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.methods import Method, Problem, make_method
from passivenet_fmi.synthesis.operating_points import operating_points
from passivenet_fmi.synthesis.passivation.search import design_passivated


def synthesize(
    network: Network,
    *,
    epsilon: float,
    method: str = "certified",
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
    fresh: bool = False,
    check: bool = True,
    **options: Any,
) -> Design:
    """Choose edge gains that bring the norm of the edge errors within `epsilon`.

    `options` are the method's own keys, as under [synthesis] in a scenario. The design is
    co-simulated and judged as by `run`, unless `check` is false. Where it has no gains, does not
    settle or misses the goal, its `reason` says so. That is also logged as a warning, and so is
    a goal that was only seen to hold and is not proven.
    """
    chosen = make_method(method, **options)
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    with open_study(network, chosen, epsilon, execution) as study:
        design, _, sampling, judgement = outcome = study.carry_out(check=check)
        design = judged(design, outcome.settling, judgement, unchecked=study.runs and not check)
        warnings = (*study.session.warnings, *design.warnings, *sampling.warnings)
        return replace(design, sample_period=sampling.period, warnings=warnings)


@dataclass(frozen=True, eq=False)
class Sampling:
    """The agents' dynamics at the steady state, and the sample periods that follow from them."""

    dynamics: dict[int, LocalDynamics]
    period: float | None = None
    delayed_period: float | None = None
    warnings: tuple[str, ...] = ()


class Outcome(NamedTuple):
    design: Design
    checked: Checked | None
    sampling: Sampling
    judgement: Judgement

    @property
    def settling(self) -> Settling | None:
        return self.checked.settling if self.checked else None


class Study:
    """The steps of one design, on agents that are ready to run."""

    def __init__(self, session: Session, network: Network, method: Method, epsilon: float) -> None:
        self.session, self.network, self.method, self.epsilon = session, network, method, epsilon
        self.runs = bool(session.lab.measurable.all())
        self.passivate = np.array([agent.passivate for agent in session.preparation.agents])

    def carry_out(self, *, check: bool = True) -> Outcome:
        """Design, check and judge. Past the time budget, the outcome has what was found by then."""
        try:
            self.session.prober.survey()
            design = self._design()
        except BudgetError as spent:
            reason = spent.during("choosing the gains") + " Finished experiments are stored."
            samples = tuple(map(tuple, self.session.lab.samples))
            design = Design(
                method=self.method.name,
                epsilon=self.epsilon,
                gains=None,
                reason=reason,
                samples=samples,
            )
            return Outcome(design, None, Sampling({}), self._judge(design, None))
        try:
            checks = check and self.runs and design.gains is not None
            checked = self._check(design) if checks else None
        except BudgetError as spent:
            judgement = unfinished(design, spent.during("co-simulating"))
            return Outcome(design, None, Sampling({}), judgement)
        settling = checked.settling if checked else None
        try:
            sampling = self._sampling(design, settling)
        except BudgetError as spent:
            unknown = "Passivity and the sample period are unknown. "
            sampling = Sampling({}, warnings=(unknown + spent.during("testing them"),))
        return Outcome(design, checked, sampling, self._judge(design, settling))

    def _judge(self, design: Design, settling: Settling | None) -> Judgement:
        return judge(design, settling, self.network.wiring, passivated=bool(self.passivate.all()))

    def _design(self) -> Design:
        return design_passivated(
            self._design_from,
            self.session.lab,
            self.network.wiring,
            passivate=self.passivate,
            epsilon=self.epsilon,
            measure=partial(measure_dynamics, self.session.prober),
        )

    def _check(self, design: Design) -> Checked:
        """Co-simulate the design from the agents' initial states."""
        assert design.gains is not None
        interconnection, responses = self._interconnection(design.compensation), self._responses
        progress.announce(f"Co-simulating {len(responses):,} agents")
        job = partial(
            check,
            responses=responses,
            interconnection=interconnection,
            gains=design.gains,
            epsilon=self.epsilon,
        )
        return self.session.prober.fleet.together(job)

    def _sampling(self, design: Design, settling: Settling | None) -> Sampling:
        """Test the agents about their steady state, and find the longest stable sample periods."""
        inputs = outputs = None
        if settling is not None and settling.failure is None:
            inputs, outputs = settling.inputs, settling.outputs
        if design.inputs is not None and design.outputs is not None:
            # The prediction is the same in every repeat, so the store can answer.
            inputs, outputs = design.inputs, design.outputs
        if design.gains is None or inputs is None or outputs is None:
            return Sampling({})
        wiring = self.network.wiring
        points = operating_points(self.session.lab, inputs, outputs, self.epsilon, design.samples)
        dynamics = measure_dynamics(self.session.prober, points)
        progress.announce("Finding the longest stable sample period")
        plain, delayed = (
            longest_period(
                dynamics,
                wiring,
                design.gains,
                self.network.controller,
                design.compensation,
                edge_errors=wiring.edge_errors(outputs),
                delay=delay,
            )
            for delay in (False, True)
        )
        warnings = shortage_warnings(wiring.names, dynamics, self.passivate)
        if plain.kind == "unlimited":
            warnings.append("The sampled loop is stable at every sample period.")
        warnings += [plain.warning] if plain.warning else []
        warnings += self._too_slow(plain.seconds)
        return Sampling(dynamics, plain.seconds, self._finite(delayed), tuple(warnings))

    def _too_slow(self, period: float | None) -> list[str]:
        """Name the agents that cannot be stepped as often as the controllers must run."""
        remarks = {}
        for number, agent in enumerate(self.session.prober.fleet.agents):
            adapter = agent.adapter
            step = adapter.max_step if adapter.max_step < math.inf else adapter.suggested_step
            if adapter.constant_step and period is not None and step > period:
                remarks[number] = (
                    f"its constant step of {step:.3g} s is longer than the longest stable sample "
                    f"period, {period:.3g} s, so a plain loop at that step is unstable with "
                    "these gains. The verdict is for controllers that act more often"
                )
        return grouped(self.network.wiring.names, remarks)

    def _finite(self, period: SamplePeriod) -> float | None:
        """Another master needs some step, even where any would be stable."""
        if period.kind == "unlimited":
            return min(response.time_scale for response in self._responses)
        return period.seconds

    @property
    def _responses(self) -> list[Response]:
        return [response for _, response in sorted(self.session.prober.responses.items())]

    def _interconnection(self, compensation: Compensation) -> Interconnection:
        return Interconnection(self.network.wiring, self.network.controller, compensation)

    def _design_from(self, lab: Lab, compensation: Compensation) -> Design:
        problem = Problem(self.network.wiring, self.network.controller, self.epsilon)
        if self.method.needs == "network":
            job = partial(
                tune, self.method, problem, self._responses, self._interconnection(compensation)
            )
            return self.session.prober.fleet.together(job)
        # Gains that cannot be checked by co-simulation can still be checked against the samples.
        if self.method.needs == "lab" or not self.runs:
            problem = replace(problem, lab=lab)
        return self.method.design(problem)


@contextmanager
def open_study(
    network: Network, method: Method, epsilon: float, execution: Execution
) -> Iterator[Study]:
    wiring = network.wiring
    Problem(wiring, network.controller, epsilon)
    method.check(network.controller, wiring, epsilon)
    if method.needs == "network":
        require_running(network, f"the method {method.name!r}")
    with open_session(network.agents, execution) as session:
        yield Study(session, network, method, epsilon)
