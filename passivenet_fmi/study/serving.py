"""Choose the gains for the plain network, and raise them until they serve all its conditions."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fmu_tools.arrays import Floats, Ints
from fmu_tools.errors import InputError
from passivenet_fmi.model.changes import Robustness
from passivenet_fmi.model.compensation import Compensation, OutputFeedback
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.report.record import SpreadResult
from passivenet_fmi.report.wording import DRAWN
from passivenet_fmi.study.coverage import cover
from passivenet_fmi.study.live import tune
from passivenet_fmi.study.roster import Roster
from passivenet_fmi.study.session import Session
from passivenet_fmi.synthesis.cases import Cases, PartOfLab, Proof, Served, Unserved, is_never_worse
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.passivation.search import design_passivated
from passivenet_fmi.synthesis.problem import Method, Problem
from passivenet_fmi.synthesis.sample_set import MAY_TRAVEL

_OF_THE_GAIN = re.compile("least gain|times the least|no need for a gain")


@dataclass(eq=False)
class Outline:
    """The `design` of the plain network, with the gains for all, and each condition's proof.

    `deciding` names what called for those gains, or stood in their way. `doubt` says why the
    spread's coverage is not shown.
    """

    design: Design
    proofs: Mapping[int, Proof] = field(default_factory=dict)
    deciding: str | None = None
    spread: SpreadResult | None = None
    doubt: str | None = None

    @property
    def bound(self) -> float | None:
        """The worst of all conditions."""
        bounds = [proof.design.bound for proof in self.proofs.values()] or [self.design.bound]
        return None if None in bounds else max(filter(None, bounds), default=0.0)


class Designer:
    """The roster's conditions differ from each other, and each has an edge.

    `session` has the agents of the first, the plain network.
    """

    def __init__(
        self, method: Method, roster: Roster, session: Session, robustness: Robustness | None
    ) -> None:
        self._method, self._roster, self._session = method, roster, session
        self._spread = robustness if robustness and robustness.spread else None
        self._problem = roster.problem(0)

    def outline(self) -> Outline:
        roster, method = self._roster, self._method
        several = len(roster.conditions) > 1 or self._spread is not None
        own = (k for k, condition in enumerate(roster.conditions) if condition.kind != "lost edge")
        k, objection = next(((k, why) for k in own if (why := roster.objection(k))), (0, None))
        if objection and method.needs == "lab":
            refusal = Design(
                method=method.name, epsilon=self._problem.epsilon, gains=None, reason=objection
            )
            return (
                _refused(refusal, roster.conditions[k].name, refusal)
                if several
                else Outline(refusal)
            )
        plain = self._plain()
        if not several or plain.gains is None:
            return Outline(plain, deciding=roster.conditions[0].name if several else None)
        if objection or not self._problem.controller.has_steady_map:
            doubt = (
                "No coverage is shown for the spread: these loops have no steady state to prove."
            )
            return Outline(replace(plain, bound=None), doubt=doubt if self._spread else None)
        try:
            return self._for_all(plain, plain.gains)
        except _Obstacle as obstacle:
            return _refused(plain, *obstacle.args)

    def _plain(self) -> Design:
        session, problem = self._session, self._problem
        if problem.travels and not self._method.serves_moving:
            raise InputError(
                "it needs agents that come to rest, and these travel",
                place=f"method {self._method.name!r}",
                remedy='Choose the method "certified" for a formation that moves.',
            )
        design = design_passivated(
            partial(self._design_from, session, problem),
            session.lab,
            problem.wiring,
            passivate=np.array([agent.passivate for agent in session.preparation.agents]),
            epsilon=problem.epsilon,
            measure=partial(measure_dynamics, session.prober),
        )
        reason = design.reason or ""
        is_explained = MAY_TRAVEL in reason or "is not monotone" in reason
        if design.gains is None and self._roster.could_travel and not is_explained:
            return replace(design, reason=f"These agents end on a ramp. {MAY_TRAVEL} {reason}")
        return design

    def _design_from(
        self, session: Session, problem: Problem, lab: Lab, compensation: Compensation
    ) -> Design:
        if self._method.needs == "network":
            responses = [response for _, response in sorted(session.prober.responses.items())]
            parts = Interconnection(problem.wiring, problem.controller, compensation)
            return session.prober.fleet.together(
                partial(tune, self._method, problem, responses, parts)
            )
        # Gains that cannot be checked by co-simulation can still be checked against the samples.
        if self._method.needs == "lab" or not lab.measurable.all():
            problem = replace(problem, lab=lab)
        return self._method.design(problem)

    def _serve(
        self, compensation: Compensation, roster: Roster, gains: Floats, *, keep: bool = False
    ) -> Served:
        tasks, method = roster.tasks(compensation), self._method
        what = "cases" if roster is self._roster else "cases of drawn fleets"
        cases = Cases(len(roster.conditions), tasks, what)

        def design(k: int) -> Design:
            problem, lab, members, _ = tasks(k)
            if method.needs == "lab":
                return method.design(replace(problem, lab=PartOfLab(lab, members)))
            session, own = roster.session(k), compensation.of(roster.layout(k).agents)
            return self._design_from(session, problem, session.lab, own)

        try:
            if keep or method.needs == "nothing":
                served = cases.prove(gains)
            else:
                served = cases.serve(gains, design, insist=method.needs == "lab")
        except Unserved as unserved:
            raise _Obstacle(roster.conditions[unserved.number].name, unserved.design) from None
        if (feedback := compensation.feedback) is None:
            return served
        proofs = {
            k: self._in_own_terms(proof, feedback, roster.layout(k).agents)
            for k, proof in served.proofs.items()
        }
        return served._replace(proofs=proofs)

    def _for_all(self, plain: Design, gains: Floats) -> Outline:
        roster, serve = self._roster, partial(self._serve, plain.compensation)
        gains, proofs, source = serve(roster, gains)
        outline, source = Outline(plain), source or plain
        if self._spread is not None:
            method = self._method
            is_uniform = method.needs == "lab" and getattr(method, "gains", "uniform") == "uniform"
            at_once = method.needs == "nothing" or (
                is_uniform and is_never_worse(self._problem, gains)
            )
            raised, outline.spread, outline.doubt = cover(
                self._spread, roster, gains, serve, at_once=at_once
            )
            if (raised != gains).any():
                gains, proofs, _ = serve(roster, raised, keep=not at_once)
                outline.deciding, source = DRAWN, replace(plain, sweep=(), warnings=())
        worst = max(proofs, key=lambda k: proofs[k].error)
        outline.proofs, outline.deciding = proofs, outline.deciding or roster.conditions[worst].name
        own, samples = proofs[0].design, tuple(map(tuple, self._session.lab.samples))
        assumptions = (line for proof in proofs.values() for line in proof.design.assumptions)
        outline.design = replace(
            own,
            method=plain.method,
            gains=gains,
            reason=plain.reason,
            samples=() if self._problem.travels else samples,
            rate_samples=samples if self._problem.travels else (),
            extra_experiments=plain.extra_experiments,
            sweep=source.sweep,
            history=plain.history,
            compensation=plain.compensation,
            assumptions=tuple(dict.fromkeys([*plain.assumptions, *assumptions])),
            warnings=_still_true(plain, source),
        )
        return outline

    def _in_own_terms(self, proof: Proof, feedback: OutputFeedback, agents: Ints) -> Proof:
        """Under output feedback the proof is of the inputs before it, and must stay inside them."""
        design, hints, own = proof.design, self._session.lab.hints, feedback.of(agents)
        if design.inputs is None or design.outputs is None:
            return proof
        inputs = design.inputs - own.gains * (design.outputs - own.centres)
        outside = (inputs <= hints.input_low[agents]) | (inputs >= hints.input_high[agents])
        if (outside & (own.gains > 0)).any():
            reason = "An input rests at its limit, where output feedback has no effect."
            design = replace(design, bound=None, reason=reason)
        return proof._replace(design=replace(design, inputs=inputs))


class _Obstacle(Exception):
    """Carries the name of a condition that no gain serves, and its design."""


def _refused(plain: Design, name: str, own: Design) -> Outline:
    refusal = replace(
        own,
        method=plain.method,
        gains=None,
        bound=None,
        inputs=None,
        outputs=None,
        reason=f"In the case {name!r}: {own.reason}",
        samples=plain.samples,
        rate_samples=plain.rate_samples,
        extra_experiments=(),
        assumptions=(),
    )
    return Outline(refusal, deciding=name)


def _still_true(plain: Design, source: Design) -> tuple[str, ...]:
    """What the plain design said of its own gain does not hold of a larger one."""
    if source is plain:
        return plain.warnings
    kept = [warning for warning in plain.warnings if not _OF_THE_GAIN.search(warning)]
    return tuple(dict.fromkeys([*kept, *source.warnings]))
