"""Choose the gains for the plain network, and raise them until they serve all its conditions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.model.changes import CONFIDENCE, Robustness
from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.report.record import SpreadResult
from passivenet_fmi.report.wording import DRAWN
from passivenet_fmi.study.live import tune
from passivenet_fmi.study.roster import Roster
from passivenet_fmi.study.session import Session
from passivenet_fmi.synthesis.cases import Cases, PartOfLab, Proof, Served, is_never_worse
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.passivation.search import design_passivated
from passivenet_fmi.synthesis.problem import Method, Problem
from passivenet_fmi.synthesis.sample_set import MAY_TRAVEL

# Drawn fleets are measured together, up to this many agents at a time.
_POOL = 4096
# Gains that fresh fleets have refuted this many times are given up.
_MOST_REFUTED = 8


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
    """The roster's conditions differ from each other, and each has an edge."""

    def __init__(self, method: Method, roster: Roster, robustness: Robustness | None) -> None:
        self._method, self._roster, self._robustness = method, roster, robustness
        self._attempts = 0

    def outline(self, session: Session) -> Outline:
        """`session` has the agents of the plain network."""
        roster, method = self._roster, self._method
        problem = roster.problem(roster.layout(0))
        several = len(roster.conditions) > 1 or bool(self._robustness and self._robustness.spread)
        provable = problem.controller.has_steady_map
        for k, condition in enumerate(roster.conditions):
            if condition.kind != "lost edge" and (objection := roster.objection(k)):
                provable = False
                if method.needs == "lab":
                    refusal = Design(
                        method=method.name, epsilon=problem.epsilon, gains=None, reason=objection
                    )
                    return (
                        self._refused(refusal, roster, k, refusal) if several else Outline(refusal)
                    )
        design = self._plain(session, problem)
        if design.gains is None and roster.could_travel and MAY_TRAVEL not in (design.reason or ""):
            design = replace(
                design, reason=f"{design.reason} These agents end on a ramp. {MAY_TRAVEL}"
            )
        if not several or design.gains is None:
            return Outline(design, deciding=roster.conditions[0].name if several else None)
        if not provable:
            doubt = (
                "No coverage is shown for the spread, as these loops have no steady state to prove."
            )
            return Outline(
                replace(design, bound=None),
                doubt=doubt if self._robustness and self._robustness.spread else None,
            )
        return self._for_all(design, session)

    def _plain(self, session: Session, problem: Problem) -> Design:
        passivate = np.array([agent.passivate for agent in session.preparation.agents])
        if problem.travels and not self._method.serves_moving:
            raise InputError(
                "it needs agents that come to rest, and these travel",
                place=f"method {self._method.name!r}",
                remedy='Choose the method "certified" for a formation that moves.',
            )
        return design_passivated(
            partial(self._design_from, session, problem),
            session.lab,
            problem.wiring,
            passivate=passivate,
            epsilon=problem.epsilon,
            measure=partial(measure_dynamics, session.prober),
        )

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
        self, roster: Roster, gains: Floats, compensation: Compensation, what: str
    ) -> Served:
        tasks, method = roster.tasks(compensation), self._method
        cases = Cases(len(roster.conditions), tasks, what)

        def design(k: int) -> Design:
            problem, lab, members, _ = tasks(k)
            if method.needs == "lab":
                return method.design(replace(problem, lab=PartOfLab(lab, members)))
            session, own = roster.session(k), compensation.of(roster.layout(k).agents)
            return self._design_from(session, problem, session.lab, own)

        if method.needs == "nothing":
            return cases.prove(gains)
        return cases.serve(gains, design, insist=method.needs == "lab")

    def _for_all(self, plain: Design, session: Session) -> Outline:
        roster, outline, source, gains = self._roster, Outline(plain), plain, plain.gains
        while True:
            assert gains is not None
            served = self._serve(roster, gains, plain.compensation, "cases")
            if served.gains is None:
                return self._refused(plain, roster, *served.deciding)  # type: ignore[misc]
            source, gains = served.deciding[1] if served.deciding else source, served.gains
            if not (self._robustness and self._robustness.spread) or outline.spread:
                break
            raised = self._cover(outline, gains)
            if isinstance(raised, Outline):
                return raised
            if (raised == gains).all():
                break
            gains, outline.deciding = raised, DRAWN
        outline.proofs = {
            k: self._in_own_terms(k, proof, plain, session) for k, proof in served.proofs.items()
        }
        worst = max(served.proofs, key=lambda k: served.proofs[k].error)
        outline.deciding = outline.deciding or roster.conditions[worst].name
        own, travels = outline.proofs[0].design, plain.rates is not None
        samples = tuple(map(tuple, session.lab.samples))
        assumptions = [
            *plain.assumptions,
            *(a for p in outline.proofs.values() for a in p.design.assumptions),
        ]
        outline.design = replace(
            plain,
            gains=gains,
            bound=own.bound,
            inputs=own.inputs,
            outputs=own.outputs,
            rates=own.rates,
            samples=() if travels or own.rates is not None else samples,
            rate_samples=samples if travels or own.rates is not None else (),
            sweep=() if outline.deciding == DRAWN else source.sweep,
            assumptions=tuple(dict.fromkeys(assumptions)),
            warnings=_about_the_gain(plain, source, raised=(gains != plain.gains).any()),
        )
        return outline

    def _cover(self, outline: Outline, gains: Floats) -> Floats | Outline:
        """Draw fleets, and return the gains that serve them. `outline` gets the statement.

        Where a larger gain is never worse, the largest that N fleets need covers the share c of all
        with the confidence 1 − cᴺ (Wilks). Other gains must pass fleets that had no say in them,
        and each further attempt takes half of the risk that is left.
        """
        robustness, roster, plain = self._robustness, self._roster, outline.design
        assert robustness is not None
        attempt, self._attempts = self._attempts, self._attempts + 1
        wiring, problem = (layout := roster.layout(0)).wiring, roster.problem(layout)
        one_go = self._method.needs == "nothing" or (
            is_never_worse(problem, gains) and self._method.needs == "lab"
            and getattr(self._method, "gains", "uniform") == "uniform"
        )  # fmt: skip
        number = robustness.draws((1 - CONFIDENCE) / (1 if one_go else 2 ** max(attempt, 1)))
        shape = number, wiring.agent_count, len(robustness.spread)
        draws = np.random.default_rng([robustness.seed, attempt]).uniform(-1, 1, shape)
        before, proofs, size = gains, [], max(_POOL // wiring.agent_count, 1)
        for first in range(0, number, size):
            drawn = roster.drawn(robustness.spreads, draws[first : first + size])
            served = self._serve(drawn, gains, plain.compensation, "drawn fleets")
            if served.gains is None:
                return self._refused(plain, drawn, *served.deciding)  # type: ignore[misc]
            gains = served.gains
            proofs += [(proof.holds, proof.error) for proof in served.proofs.values()]
        held, errors = np.array(proofs).reshape(number, -1, 2).transpose(2, 0, 1)
        unchanged, failed = bool((gains == before).all()), int((held.min(axis=1) == 0).sum())
        if one_go or (unchanged and attempt) or attempt == _MOST_REFUTED or (unchanged and failed):
            holds = not failed and (one_go or unchanged)
            outline.spread = SpreadResult(
                draws=number,
                coverage=robustness.coverage,
                confidence=CONFIDENCE,
                holds=holds,
                parameters=dict(robustness.spread),
                seed=robustness.seed,
                largest_error=float(errors.max()) if np.isfinite(errors).all() else None,
            )
            if not holds:
                beyond = int((errors.max(axis=1) > plain.epsilon).sum())
                outline.doubt = (
                    f"The coverage of {robustness.coverage:g} is not shown: of {number} drawn "
                    f"fleets, {beyond} are predicted to miss the goal, and "
                    f"{max(failed - beyond, 0)} more are not proven to meet it. Raise the gains, "
                    'or let method = "certified" choose them.'
                )
            return gains
        return gains if not unchanged else self._cover(outline, gains)

    def _in_own_terms(self, k: int, proof: Proof, plain: Design, session: Session) -> Proof:
        """Under output feedback the proof is of the inputs before it, and must stay inside them."""
        design, feedback = proof.design, plain.compensation.feedback
        if feedback is None or design.inputs is None or design.outputs is None:
            return proof
        agents, hints = self._roster.layout(k).agents, session.lab.hints
        own = feedback.of(agents)
        inputs = design.inputs - own.gains * (design.outputs - own.centres)
        outside = (inputs <= hints.input_low[agents]) | (inputs >= hints.input_high[agents])
        if (outside & (own.gains > 0)).any():
            reason = "An input rests at its limit, where output feedback has no effect."
            design = replace(design, bound=None, reason=reason)
        return proof._replace(design=replace(design, inputs=inputs))

    @staticmethod
    def _refused(plain: Design, roster: Roster, k: int, own: Design) -> Outline:
        name = roster.conditions[k].name
        refusal = replace(
            plain,
            gains=None,
            bound=None,
            inputs=None,
            outputs=None,
            sweep=(),
            assumptions=(),
            reason=f"In the case {name!r}: {own.reason}",
            next_experiments=own.next_experiments,
            warnings=own.warnings,
        )
        return Outline(refusal, deciding=name)


def _about_the_gain(plain: Design, source: Design, *, raised: bool) -> tuple[str, ...]:
    """What the plain design said of its own gain no longer holds of a larger one."""
    kept = [
        w
        for w in plain.warnings
        if not raised or not ("least gain" in w or w.startswith("The gain is"))
    ]
    return tuple(dict.fromkeys([*kept, *(source.warnings if source is not plain else ())]))
