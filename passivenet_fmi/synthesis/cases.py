"""One set of gains for many networks, whose agents share their samples.

Each pass tries the proof on every network that is still open, and gathers the experiments that
they ask for. Those are then made together, so a thousand networks take no more rounds than one.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi import progress
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.synthesis.campaign import Campaign
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Experiment, Lab
from passivenet_fmi.synthesis.ports.methods import PortCampaign
from passivenet_fmi.synthesis.problem import LEAST_ROOM, Problem, experiment_budget
from passivenet_fmi.synthesis.sweep import is_proportional
from passivenet_fmi.synthesis.travelling import Travel

# Of the experiments that one pass asks of an agent, this many are made, spread over their range.
_MOST_AT_ONCE = 6
# Where a network's own gains, joined with the others', do not prove it, all are raised by these.
_NUDGES = (1.02, 1.05, 1.15, 1.5, 3.0)

Attempter = Campaign | Travel | PortCampaign | Design


class Task(NamedTuple):
    """One network. It has these `edges` of the whole, and its agents are `members` of the `lab`."""

    problem: Problem
    lab: Lab
    members: Ints
    edges: Ints


class Proof(NamedTuple):
    """A design for one network at the common gains, and the error that the samples predict."""

    design: Design
    error: float

    @property
    def holds(self) -> bool:
        return self.design.bound is not None and self.design.bound <= self.design.epsilon


class Served(NamedTuple):
    """`source` is the design of the network that called for these gains, if they were raised."""

    gains: Floats
    proofs: Mapping[int, Proof]
    source: Design | None = None


class Unserved(Exception):
    """No gain serves the network with this `number`. Its `design` says why."""

    def __init__(self, number: int, design: Design) -> None:
        super().__init__(design.reason)
        self.number, self.design = number, design


class PartOfLab:
    """Some agents of a lab."""

    def __init__(self, lab: Lab, members: Ints) -> None:
        self._lab, self._members = lab, members.tolist()
        self.measurable, count = lab.measurable[members], len(lab.measurable)
        columns = (getattr(lab.hints, field.name) for field in fields(lab.hints))
        self.hints = type(lab.hints)(
            *((one if np.ndim(one) else np.full(count, one))[members] for one in columns)
        )

    def known(self) -> Sequence[Sequence[Sample]]:
        known = self._lab.known()
        return [known[member] for member in self._members]

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        found = self._lab.measure({self._members[i]: one for i, one in experiments.items()})
        return {agent: found[self._members[agent]] for agent in experiments}

    def given_input(self, agent: int, u: float) -> float:
        return self._lab.given_input(self._members[agent], u)


class _Asked(Exception):
    """Carries a round of experiments out of the campaign that wants them, by member of its lab."""


class _Asking(PartOfLab):
    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        raise _Asked(self._lab, {self._members[i]: one for i, one in experiments.items()})


def is_never_worse(problem: Problem, gains: Floats) -> bool:
    """Whether a bound for these gains holds for all larger ones of their shape."""
    # With several ports, a larger gain may take an input to its limit, where no bound holds.
    uniform = gains.min() == gains.max() and not problem.limited
    return bool(uniform and problem.norm == "euclidean" and is_proportional(problem.controller))


class Cases:
    """`count` networks. `task(k)` makes one when it is needed, so that thousands fit in memory."""

    def __init__(self, count: int, task: Callable[[int], Task], what: str = "cases") -> None:
        self._count, self._task, self._what = count, task, what

    def prove(self, gains: Floats) -> Served:
        return Served(gains, self._passes(range(self._count), gains, proving=True))

    def serve(self, gains: Floats, design: Callable[[int], Design], *, insist: bool) -> Served:
        """Raise the gains to each network's own `design` until all are predicted to meet the goal.

        With `insist`, go on until that is proven too. Raises Unserved.
        """
        epsilon, source, tries = self._task(0).problem.epsilon, None, Counter[int]()
        limit, carried = epsilon * (1 - insist * LEAST_ROOM), dict[int, float]()
        short, proofs = list(range(self._count)), dict[int, Proof]()
        while True:
            if short:
                found = self._passes(short, gains, proving=False)
                short = [k for k in short if found[k].error > limit and not tries[k]]
            if not short:
                found = proofs = self._carried_over(gains, carried)
                short = [k for k, proof in proofs.items() if insist and not proof.holds]
            if not short:
                return Served(gains, proofs, source)
            worst = max(short, key=lambda k: found[k].error)
            task, raised = self._task(worst), gains.copy()
            if tries[worst] > len(_NUDGES):
                why = found[worst].design.reason or "No gain is proven that serves the others too."
                raise Unserved(worst, replace(found[worst].design, reason=why))
            if tries[worst]:
                raised *= _NUDGES[tries[worst] - 1]
            elif (own := design(worst)).gains is None:
                raise Unserved(worst, own)
            else:
                is_uniform = gains.min() == gains.max() and own.gains.min() == own.gains.max()
                larger = np.maximum(gains[task.edges], own.gains)
                raised[slice(None) if is_uniform else task.edges] = (
                    larger[:1] if is_uniform else larger
                )
                source = own if (raised > gains).any() else source
                if own.bound is not None and is_never_worse(task.problem, raised):
                    carried[worst] = own.bound
            if not is_never_worse(task.problem, raised):
                carried.clear()
            tries[worst] += 1
            gains = raised

    def _carried_over(self, gains: Floats, carried: dict[int, float]) -> dict[int, Proof]:
        """Prove all networks. `carried` has the bounds of smaller gains, where they still hold."""
        proofs = self._passes(range(self._count), gains, proving=True, known=carried)
        never_worse = is_never_worse(self._task(0).problem, gains)
        for k, (design, error) in proofs.items():
            bound = min(carried.get(k, math.inf), design.bound or math.inf)
            if never_worse and bound < math.inf and error < math.inf:
                carried[k], proofs[k] = bound, Proof(replace(design, bound=bound), error)
        return proofs

    def _passes(
        self,
        which: Iterable[int],
        gains: Floats,
        *,
        proving: bool,
        known: Mapping[int, float] | None = None,
    ) -> dict[int, Proof]:
        """Without `proving`, only as much is measured as a prediction takes."""
        found: dict[int, Proof] = {}
        waiting = list(which)
        for left in reversed(range(experiment_budget(self._task(0).problem.wiring.ports) + 1)):
            verb = "Proving" if proving else "Predicting"
            progress.announce(
                f"{verb} the error for {len(waiting):,} of {self._count:,} {self._what}"
            )
            asked: list[tuple[Lab, dict[int, Experiment]]] = []
            unfinished = []
            for k, task, campaign in self._campaigns(waiting, asked, left):
                try:
                    if campaign is not None:
                        is_known = (known or {}).get(k, math.inf) <= task.problem.epsilon
                        found[k] = _attempt(campaign, gains[task.edges], proving, not is_known)
                        continue
                except _Asked as request:
                    asked.append(request.args)
                unfinished.append(k)
            if not (waiting := unfinished):
                break
            _measure(asked)
        return dict(sorted(found.items()))

    def _campaigns(
        self, which: list[int], asked: list[tuple[Lab, dict[int, Experiment]]], left: int
    ) -> Iterator[tuple[int, Task, Attempter | None]]:
        """Each network's campaign, its refusal, or None where it has asked for experiments.

        Networks that differ only in edges share all that is worked out from their samples. So many
        passes are `left` in which to ask.
        """
        key: object = None
        shared: Campaign | Travel | Design | None = None
        for done, k in enumerate(which):
            progress.advance(done, len(which), f"{done:,} of {len(which):,}")
            problem, lab, members, _ = task = self._task(k)
            if (wiring := problem.wiring).ports > 1:
                # A pass may add any number of answers, so their count would not vary the direction.
                turn = done - left
                yield k, task, PortCampaign(problem, _Asking(lab, members), turn, may_ask=left > 0)
                continue
            own = id(lab), members.tobytes(), wiring.offsets.tobytes(), wiring.parts.tobytes()
            if own != key:
                key, budget = own, experiment_budget(1) * (left > 0)
                kind = Travel if problem.travels else Campaign
                shared = campaign = kind("fixed", problem, _Asking(lab, members), budget)
                try:
                    if objection := campaign.review():
                        shared = campaign.refusal(objection)
                except _Asked as request:
                    asked.append(request.args)
                    shared = None
            yield (
                k,
                task,
                shared.rewired(problem) if isinstance(shared, Campaign | Travel) else shared,
            )


def _attempt(campaign: Attempter, gains: Floats, proving: bool, measuring: bool) -> Proof:
    if isinstance(campaign, Design):
        return Proof(campaign, math.inf)
    design = campaign.attempt(gains, proving=proving, measuring=measuring)
    if design.outputs is None:
        return Proof(design, math.inf)
    return Proof(design, campaign.problem.wiring.error(design.outputs, campaign.problem.norm))


def _measure(asked: Sequence[tuple[Lab, dict[int, Experiment]]]) -> None:
    wanted: dict[Lab, dict[int, set[Experiment]]] = defaultdict(lambda: defaultdict(set))
    for lab, experiments in asked:
        for member, experiment in experiments.items():
            wanted[lab][member].add(experiment)
    for lab, by_member in wanted.items():
        rounds: list[dict[int, Experiment]] = [{} for _ in range(_MOST_AT_ONCE)]
        for member, experiments_of_one in sorted(by_member.items()):
            ordered = sorted(experiments_of_one)
            places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_AT_ONCE))
            for one_round, place in zip(rounds, places, strict=False):
                one_round[member] = ordered[round(place)]
        for one_round in filter(None, rounds):
            lab.measure(one_round)
