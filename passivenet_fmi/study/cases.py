"""Co-simulate the script and the other operating conditions, and judge them all together."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.goal import REACHED, Goal, Transient
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.script import Script
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.study.deployed import observed, study_deployed
from passivenet_fmi.study.plain import study_plain
from passivenet_fmi.study.roster import Roster
from passivenet_fmi.study.serving import Outline
from passivenet_fmi.study.stability import LoopUnderTest, Stability
from passivenet_fmi.study.verdict import Judgement, judge
from passivenet_fmi.synthesis.edge_filter.search import Observed, broken_limits

# Of the lost edges, and of the states of a script, as many are co-simulated as make this many
# agents in all, and never fewer than the second number. The script passes through its states
# anyway, so the third number is enough of those.
_AGENTS_IN_ALL, _FEWEST, _MOST_STATES = 4096, 4, 16
SCRIPT = -1


class Finding(NamedTuple):
    found: Stability
    judgement: Judgement


class OtherChecks:
    """Runs the script, under the number `SCRIPT`, and the conditions after the plain one.

    `whole` is the loop on the scenario's own agents, and `plain` that of the first condition.
    """

    def __init__(
        self,
        whole: LoopUnderTest,
        plain: LoopUnderTest,
        roster: Roster,
        outline: Outline,
        script: Script,
        last: int | None,
    ) -> None:
        self._whole, self._plain, self._roster = whole, plain, roster
        self._outline, self._script, self._last = outline, script, last
        self._critical = [SCRIPT] if script.has_changes else []
        self._found: dict[tuple[int, EdgeFilter | None], Stability] = {}
        self.wanted = [SCRIPT] * (script.has_changes or bool(script.records))
        self.wanted += self._worth_running()

    def _worth_running(self) -> list[int]:
        """The user's cases, all that is not proven, and the worst of the rest."""
        proofs, conditions = self._outline.proofs, self._roster.conditions
        most = max(_AGENTS_IN_ALL // self._plain.network.wiring.agent_count, _FEWEST)
        wanted = []
        for kinds in (("case",), ("event", "signal"), ("lost edge",)):
            alike = [k for k, condition in enumerate(conditions) if k and condition.kind in kinds]
            if proofs and kinds != ("case",):
                alike.sort(key=lambda k: (proofs[k].holds, -proofs[k].error))
                shown = sum(
                    not proofs[k].holds and proofs[k].error <= proofs[k].design.epsilon
                    for k in alike
                )
                alike = alike[: (min(most, _MOST_STATES) if "event" in kinds else most) + shown]
            wanted += sorted(alike)
        return wanted

    def observe(self, chosen: EdgeFilter | None, own: Observed) -> Observed:
        """The worst of what a filter does in the plain network, and wherever another has failed."""
        margin, timed = own.gain_margin, [] if self._script.has_changes else [own]
        for k in self._critical if own.transient else ():
            if (seen := self._observed(k, chosen)).transient is None:
                return seen
            margin = min(margin, seen.gain_margin)
            timed += [seen] if k == SCRIPT or self._goal(k).limits else []
        if own.transient is None:
            return own
        columns = zip(*(one.transient or () for one in timed), strict=True)
        transient = Transient._make(None if None in column else max(column) for column in columns)
        return Observed(transient, margin, max(one.resting_input for one in timed))

    def _observed(self, k: int, chosen: EdgeFilter | None) -> Observed:
        try:
            found = self._run(k, chosen)
        except FmuError:
            # A loop that diverges may drive an FMU to fail, where a gentler one would not.
            return Observed(None)
        return observed(found.checked, found.margins or (math.inf, 0.0))

    def widen(self, chosen: EdgeFilter | None) -> bool:
        """Run all with this filter. Return whether one failed that the search has not yet seen."""
        deployment = self._plain.found.design.deployment
        assert deployment is not None
        for k in (k for k in self.wanted if k not in self._critical):
            transient, margin, _ = self._observed(k, chosen)
            if (
                not transient
                or margin < deployment.gain_margin
                or broken_limits(self._goal(k), transient)
            ):
                self._critical.append(k)
                return True
        return False

    def findings(self, *, passivated: bool) -> Iterator[tuple[int, Finding]]:
        chosen = self._plain.found.design.compensation.filter
        for k in self.wanted:
            found = self._run(k, chosen)
            found.filters_tried = self._plain.found.filters_tried
            found.design = replace(found.design, deployment=self._plain.found.design.deployment)
            judgement = judge(found, self._goal(k), self._wiring(k), passivated=passivated)
            if k == SCRIPT:
                judgement = replace(judgement, warnings=judgement.warnings + self._lagging(found))
            yield k, Finding(found, judgement)

    def _lagging(self, played: Stability) -> tuple[str, ...]:
        """Nothing is proven while a signal moves, so say what was seen then."""
        goal, peak = self._whole.goal, played.checked and played.checked.transient.peak_error
        keys = {key for _, key, _ in self._script.every_signal}
        if not keys or "peak_error" in goal.limits or (peak or 0.0) <= REACHED * goal.epsilon:
            return ()
        warning = (
            f"The error rises to {peak:.4g} on the way, which is above epsilon. Only the listed "
            "states are proven, each with the signals held. Set peak_error to limit the rest."
        )
        if goal.moving and "setpoint" in keys:
            warning += " To prove a set point's motion, give its signal as a rate."
        return (warning,)

    def _goal(self, k: int) -> Goal:
        """A state of the script is run from a start that the script never makes."""
        is_state = k != SCRIPT and self._roster.conditions[k].kind in ("event", "signal")
        return self._whole.goal.without_limits() if is_state else self._whole.goal

    def _wiring(self, k: int) -> Wiring:
        if k != SCRIPT:
            return self._roster.layout(k).wiring
        return self._script.stages[-1].wiring(self._whole.network.wiring)

    def _run(self, k: int, chosen: EdgeFilter | None) -> Stability:
        if (k, chosen) not in self._found:
            self._found[k, chosen] = self._play(chosen) if k == SCRIPT else self._check(k, chosen)
        return self._found[k, chosen]

    def _play(self, chosen: EdgeFilter | None) -> Stability:
        design, proof = self._plain.found.design, self._outline.proofs.get(self._last or 0)
        bound = proof.design.bound if proof else design.bound if self._last == 0 else None
        bound = 0.0 if self._last is None else bound
        compensation = replace(design.compensation, filter=chosen)
        found = Stability(replace(design, bound=bound, compensation=compensation))
        found.checked = self._whole._replace(found=found).play(self._script)
        return found

    def _check(self, k: int, chosen: EdgeFilter | None) -> Stability:
        roster, plain, proof = self._roster, self._plain, self._outline.proofs.get(k)
        condition, layout, design = roster.conditions[k], roster.layout(k), plain.found.design
        compensation, deployment = design.compensation.of(layout.agents), design.deployment
        own = proof.design if proof else replace(design, bound=None, inputs=None, outputs=None)
        found = Stability(
            replace(
                own,
                method=design.method,
                gains=plain.gains[layout.edges],
                samples=(),
                compensation=replace(compensation, filter=None),
                deployment=deployment,
            )
        )
        if condition.kind == "lost edge" and plain.travels == roster.travels(layout):
            # A lost edge moves the operating points too little to test the agents again.
            known, agents = plain.found.dynamics, layout.agents.tolist()
            found.dynamics = {i: known[agent] for i, agent in enumerate(agents) if agent in known}
        network = Interconnection(layout.wiring, plain.network.controller)
        with _within(condition.name), progress.titled(condition.name):
            session = roster.session(k)
            if not session.prober.measurable:
                return found
            test = LoopUnderTest(session, network, self._goal(k), found, roster.travels(layout))
            if deployment is None:
                study_plain(test, runs=True, periods=condition.kind != "lost edge")
            else:
                lead, lag = (chosen.lead, chosen.lag) if chosen else (0.0, 0.0)
                study_deployed(test, replace(deployment, lead=lead, lag=lag), runs=True)
        if found.checked is not None:
            # Only the main run's rows are written, and those of many cases would fill the memory.
            rows = found.checked.trajectory
            rows = replace(rows, time=np.zeros(0), outputs=np.zeros((0, 0)), inputs=None)
            found.checked = replace(found.checked, trajectory=rows)
        return found


@contextmanager
def _within(case: str) -> Iterator[None]:
    try:
        yield
    except FmuError as fault:
        fault.place = f"case {case!r}, {fault.place}"
        raise
