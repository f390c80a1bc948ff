"""Choose the gains, check them on the running network, and judge the outcome."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

from passivenet_fmi.model.changes import Case, Event, Robustness
from passivenet_fmi.model.conditions import Condition
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.goal import Goal, Norm
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.ports import PerPort
from passivenet_fmi.plant.budget import BudgetError
from passivenet_fmi.study.brief import Brief, check_end, fitted_script
from passivenet_fmi.study.cases import Finding, OtherChecks
from passivenet_fmi.study.deployed import study_deployed
from passivenet_fmi.study.judged import judged
from passivenet_fmi.study.outcome import Outcome, conclude
from passivenet_fmi.study.plain import study_plain
from passivenet_fmi.study.roster import Roster
from passivenet_fmi.study.serving import Designer
from passivenet_fmi.study.session import Execution, Session, open_session
from passivenet_fmi.study.stability import LoopUnderTest, Stability
from passivenet_fmi.study.verdict import judge, unfinished
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.methods import Method, make_method


def synthesize(
    network: Network,
    *,
    epsilon: PerPort,
    method: str = "certified",
    norm: Norm = "euclidean",
    time_to_goal: float | None = None,
    peak_error: float | None = None,
    peak_input: float | None = None,
    moving: bool = False,
    deployment: Deployment | None = None,
    events: Sequence[Event] = (),
    cases: Sequence[Case] = (),
    robustness: Robustness | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
    fresh: bool = False,
    check: bool = True,
    **options: Any,
) -> Design:
    """Choose edge gains that bring the norm of the edge errors within `epsilon`.

    `epsilon`, `norm`, `moving` and the limits are as under [goal] in a scenario, and `options` are
    the method's own keys. With a `deployment`, the edge filter is designed too. One design serves
    all that `events`, `cases` and `robustness` ask for.

    The design is co-simulated and judged as by `run`, unless `check` is false. Then no sample
    period is stated, and no filter is confirmed. Where the design has no gains, does not settle or
    misses the goal, its `reason` says so. That is also among its `warnings`, and is logged as a
    warning. So is a goal that was only seen to hold and is not proven.
    """
    chosen = make_method(method, **options)
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    goal = Goal.of(epsilon, norm, time_to_goal, peak_error, peak_input, moving)
    brief = Brief(network, goal, deployment, events, cases, robustness)
    with open_study(brief, chosen, execution) as study:
        outcome = study.carry_out(check=check)
        found, judgement, shown = outcome.found, outcome.judgement, outcome.shown
        settling = found.checked.settling if found.checked else None
        design = judged(found.design, settling, judgement, unchecked=study.runs and not check)
        warnings = (*study.session.warnings, *design.warnings, *found.warnings)
        return replace(
            design,
            port_weights=tuple(study.brief.network.wiring.port_weights.tolist()),
            sample_period=found.period,
            transient=shown.transient if shown else None,
            assumptions=design.assumptions + outcome.assumptions,
            margins=found.margins,
            warnings=warnings + (shown.trajectory.warnings if shown else ()),
        )


class Study:
    """The steps of one design, on agents that are ready to run."""

    def __init__(self, session: Session, brief: Brief, method: Method) -> None:
        self.session, self.brief, self.method = session, brief, method
        self.runs = bool(session.lab.measurable.all())
        self._script = fitted_script(brief.network, brief.events, session.preparation)
        check_end(brief.network, self._script, session.prober.fleet.agents)
        self._conditions = conditions = brief.conditions(self._script)
        # Conditions that are the same are proven and run once, and one with no edge needs neither.
        edges = brief.network.wiring.edge_count
        firsts: dict[object, Condition] = {}
        for condition in conditions:
            if len(condition.cut) < edges:
                firsts.setdefault(condition.key, condition)
        self._distinct, numbers = list(firsts.values()), {key: k for k, key in enumerate(firsts)}
        self._places = [numbers.get(condition.key) for condition in conditions]
        self._last = max(
            k for k, c in enumerate(conditions) if c.kind in ("plain", "event", "signal")
        )

    def carry_out(self, *, check: bool = True) -> Outcome:
        """Design, check and judge. Past the time budget, the outcome has what was found by then."""
        brief, wiring = self.brief, self.brief.network.wiring
        try:
            self.session.prober.survey()
            passing = not self._conditions[self._last].has_rates
            roster = Roster(
                self.session, brief.network, brief.goal, self._distinct, passing=passing
            )
            session = roster.session(0)
            outline = Designer(self.method, roster, session, brief.robustness).outline()
        except BudgetError as spent:
            design = Design(
                method=self.method.name,
                epsilon=brief.goal.epsilon,
                gains=None,
                reason=spent.during("choosing the gains") + " Finished experiments are stored.",
                samples=tuple(map(tuple, self.session.lab.samples)),
                deployment=brief.deployment,
            )
            judgement = judge(found := Stability(design), brief.goal, wiring, passivated=False)
            return Outcome(found, judgement, judgement)

        found, runs = (
            Stability(replace(outline.design, deployment=brief.deployment)),
            check and self.runs,
        )
        network = Interconnection(wiring, brief.network.controller)
        whole = LoopUnderTest(self.session, network, brief.goal, found)
        test = whole._replace(session=session, travels=roster.travels(roster.layout(0)))
        others = OtherChecks(whole, test, roster, outline, self._script, self._places[self._last])
        if self._script.has_changes:
            test = test._replace(goal=brief.goal.without_limits())
        passivated = all(agent.passivate or agent.ramp for agent in session.preparation.agents)
        findings: dict[int, Finding] = {}
        try:
            if found.design.gains is not None and brief.deployment is not None:
                study_deployed(
                    test._replace(goal=brief.goal), brief.deployment, runs=runs, others=others
                )
            elif found.design.gains is not None:
                study_plain(test, runs=runs)
            if found.checked is not None:
                findings.update(others.findings(passivated=passivated))
        except BudgetError as spent:
            if runs and (found.checked is None or others.wanted):
                why = spent.during("testing the agents and co-simulating")
                stopped = unfinished(replace(found.design, bound=outline.bound), why)
                return Outcome(found, stopped, stopped, found.checked)
            unknown = "The sample period is unknown. "
            found.warnings.append(unknown + spent.during("testing the agents and the sampled loop"))
        plain = Finding(found, judge(found, test.goal, wiring, passivated=passivated))
        return conclude(plain, findings, outline, self._conditions, self._places, wiring)


@contextmanager
def open_study(brief: Brief, method: Method, execution: Execution) -> Iterator[Study]:
    brief.checked(method)
    fitted = cache(partial(brief.fitted, method=method))
    with open_session(brief.network.agents, execution, fitted) as session:
        yield Study(session, fitted(session.preparation), method)
