"""The search for the least provable gain, or for a bound at given gains, a round at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.model.goal import require_between
from passivenet_fmi.model.ports import Vector
from passivenet_fmi.synthesis.design import Design, NextExperiment, SweepPoint
from passivenet_fmi.synthesis.ports import diagnosis
from passivenet_fmi.synthesis.ports.evidence import Evidence, GivenInput, check_hints
from passivenet_fmi.synthesis.ports.lab import AgentRecord, PortExperiment, PortHints
from passivenet_fmi.synthesis.ports.planner import ARRIVED, MOST_BLUR, Aims, Planner
from passivenet_fmi.synthesis.ports.prediction import Prediction, State
from passivenet_fmi.synthesis.ports.targets import GivenGains, LeastGain, Proven
from passivenet_fmi.synthesis.problem import experiment_budget
from passivenet_fmi.synthesis.sweep import SWEEP

# A proven gain further above the predicted least than this gets a warning.
LOOSE = 1.1
# Each fit is weighted around the last prediction, so it is repeated.
REFITS = 2
# The search ends when further rounds have brought no proof this many times, at ever higher gains.
MAX_STALLS = 3
# The multiples of the gain that are tried, in turn, for room for a table's uncertainty.
BLURRED_MARKUPS = np.geomspace(1.05, 5.0, 16)

Row = tuple[Vector, Vector]


class Search:
    """Call `propose`, add the answers to the `records`, and repeat until it proposes nothing.

    Then call `design`. Other searches may add to the same records meanwhile. With `gains` it proves
    those; otherwise it finds the least, uniform or `per_edge`. `tolerance` is the share by which
    a gain may exceed the predicted least, or the share of epsilon by which the bound at given gains
    may exceed the predicted error. At 1, given gains are only shown to meet the goal.
    `max_experiments` limits what this search asks of each agent, and is 10 + 4p unless given.
    `turn` sets the direction of the steps aside, in place of each agent's count of answers.
    """

    _evidence: Evidence
    _prediction: Prediction
    _planner: Planner

    def __init__(
        self,
        network: PortNetwork,
        epsilon: float,
        records: Sequence[AgentRecord],
        hints: PortHints,
        *,
        gains: ArrayLike | None = None,
        per_edge: bool = False,
        max_experiments: int | None = None,
        tolerance: float = 0.05,
        given_input: GivenInput = lambda agent, u: u,
        turn: int | None = None,
    ) -> None:
        require_between("epsilon", epsilon, 1e-100, 1e100, "a positive number")
        require_between("tolerance", tolerance, 1e-3, 1.0, "a share from 0.001 to 1")
        self._budget = (
            experiment_budget(network.ports) if max_experiments is None else max_experiments
        )
        require_between("max_experiments", self._budget, 0, math.inf, "a count")
        check_hints(network, records, hints)
        self._network, self._epsilon, self._records = network, epsilon, records
        self._gather = partial(Evidence, network, records, hints, given_input)
        self._target: GivenGains | LeastGain = (
            LeastGain(network, epsilon, tolerance, per_edge)
            if gains is None
            else GivenGains(network.wiring.edge_gains(gains), epsilon, tolerance)
        )
        self.spent = np.zeros(len(records), dtype=np.intp)
        self._proposed: dict[int, PortExperiment] | None = None
        self._state: State | None = None
        self._proven: Proven | None = None
        self._failed_proofs, self._turn = 0, turn
        # Rounds that suffice to surround a point: for a part, or for each agent that travels.
        self._patience = 2 + network.ports * (2 if network.moving else 1)

    def propose(self) -> dict[int, PortExperiment]:
        """The next experiments, by agent. They stay the same until a record has a new answer."""
        if self._proposed is not None:
            grown = np.array([each.answers for each in self._records]) > self._evidence.answers
            if not (self._proposed and grown.any()):
                return dict(self._proposed)
            asked = list(self._proposed)
            self.spent[asked] += grown[asked]
        self._evidence = self._gather()
        self._proposed = self._next_round()
        return dict(self._proposed)

    def prediction(self) -> Design | None:
        """The steady state with no proof, if the samples are near enough to predict it."""
        self._evidence = evidence = self._gather()
        if evidence.objection() or (state := self._predict()) is None:
            return None
        return self._at(self._blank, state) if self._has_arrived() else None

    def design(self, *, bare: bool = False) -> Design:
        """The best that the records prove now, whether or not the search has ended.

        A `bare` design has no samples, and no bounds for other gains.
        """
        self.propose()
        evidence = self._gather()
        samples = () if bare else tuple(tuple(each.samples) for each in self._records)
        design = replace(self._blank, warnings=evidence.warnings())
        if self._network.moving:
            design = replace(design, rate_samples=samples)
        else:
            design = replace(design, samples=samples)
        if objection := evidence.objection():
            return replace(design, reason=objection)
        if self._state is None:
            return replace(design, reason=diagnosis.out_of_reach(evidence))
        state, target, certificate = self._state, self._target, self._evidence.certificate
        if (proven := self._proven) is not None:
            proof = proven.proof
        else:
            proof = certificate.prove(state.gains, state.guess)
            proven = target.last_resort(self._prediction, certificate, state, proof)
        if proven is not None:
            design = self._with_proof(design, proven, () if bare else SWEEP)
        elif target.given is not None:
            design = self._at(design, state)
        spent = self.spent >= self._budget
        rows, blurred = self._rows(state)
        cause = diagnosis.shortfall(
            self._evidence, state, proof, self._planner, spent, rows.keys(), blurred
        )
        wanted = self._wanted(rows)
        if design.bound is None or design.bound > self._epsilon:
            if state.error > self._epsilon and not diagnosis.beyond_limits(evidence, state).any():
                reason = f"The samples predict an error of {state.error:.4g} at these gains"
                return replace(design, reason=f"{reason}: raise them.")
            return replace(design, reason=f"{target.unproven} {cause}", next_experiments=wanted)
        if (excess := target.excess(cast(Floats, design.gains))) > LOOSE:
            warning = f"The gain is about {excess:.3g} times the least that works. {cause}"
            return replace(design, warnings=(warning, *design.warnings), next_experiments=wanted)
        return design

    @property
    def _blank(self) -> Design:
        return Design(method=self._target.method, epsilon=self._epsilon, gains=None)

    @property
    def _available(self) -> Bools:
        return np.asarray(self._evidence.willing & (self.spent < self._budget))

    def _next_round(self) -> dict[int, PortExperiment]:
        evidence, before = self._evidence, self._state
        if evidence.conflicts:
            return self._explore_conflict()
        if evidence.objection() or (state := self._predict()) is None:
            return {}
        which = self._available
        if self._has_arrived():
            certificate = evidence.certificate
            self._proven = self._target.attempt(self._prediction, certificate, state)
            if self._proven or not which.any():
                return {}
            self._failed_proofs += 1
            stalls, rounds = divmod(self._failed_proofs, self._patience)
            if stalls == MAX_STALLS:
                return {}
            if rounds == 0 and self._target.concede(state, certificate):
                self._predict()
                before = None
        return self._experiments(self._planner.aims(evidence.answers, before, self._turn), which)

    def _has_arrived(self) -> bool:
        remoteness = self._planner.remoteness(self._evidence.scaled)[self._available]
        return not len(remoteness) or bool(np.mean(remoteness**2) <= ARRIVED**2)

    def _predict(self) -> State | None:
        evidence = self._evidence
        for _ in range(REFITS * (2 if self._state is None else 1)):
            near = None if self._state is None else (self._state.inputs, self._state.outputs)
            self._prediction = Prediction(self._network, evidence.fitter.fit(near), self._epsilon)
            self._state = self._target.aim(self._prediction)
            if self._state is None:
                return None
        state = cast(State, self._state)
        # The proof must also leave each input short of its limits.
        margins = np.minimum(state.inputs - evidence.low, evidence.high - state.inputs).min(axis=1)
        stiffness = self._network.wiring.weighted_degrees(state.gains) * state.gains.min()
        allowed = np.where(margins > 0, margins / np.sqrt(stiffness) / 2, np.inf).min()
        self._planner = Planner(self._prediction, state, min(self._target.room(state), allowed))
        return state

    def _explore_conflict(self) -> dict[int, PortExperiment]:
        """Step the first refuted agent along each port, since few samples fit many readings."""
        evidence, ports = self._evidence, self._network.ports
        agent, first, second = evidence.conflicts[0]
        own = evidence.scaled.select(evidence.scaled.agent == agent)
        if not self._available[agent] or len(own.agent) >= 2 + 3 * ports:
            return {}
        root = np.sqrt(evidence.fitter.fit(None).typical[agent])
        size = np.linalg.norm((own.u[second] - own.u[first]) / root)
        turn = evidence.answers[agent]
        step = size * (-1) ** (turn // ports) * (np.arange(ports) == turn % ports)
        fields = own.u[first] + step * root, own.y[first], 1e-2 * root**2, 1e-3 * size / root
        aims = Aims(*(np.broadcast_to(field, self._network.shape) for field in fields))
        return self._experiments(aims, np.arange(len(self.spent)) == agent)

    def _experiments(self, aims: Aims, which: Bools) -> dict[int, PortExperiment]:
        evidence, scales = self._evidence, self._network.scales
        inputs, outputs = evidence.unscaled(aims.inputs, aims.outputs)
        table = np.stack([inputs, outputs, aims.feedback * scales**2, aims.resolution / scales], 1)
        return {
            agent: PortExperiment(*map(tuple, table[agent].tolist()))
            for agent in np.flatnonzero(which).tolist()
        }

    def _rows(self, state: State) -> tuple[dict[int, list[Row]], Bools]:
        """The rows that each table lacks, and the tables whose uncertainty costs gain.

        The operating point moves with the gain, so they surround that of the first gain that
        leaves room for this uncertainty.
        """
        evidence, planner = self._evidence, self._planner
        tables = ~self._network.leads & ~evidence.measurable
        rows: dict[int, list[Row]] = {}
        if not tables.any():
            return rows, tables
        blurred = tables & (planner.blur() > MOST_BLUR)
        for markup in BLURRED_MARKUPS if self._target.given is None else ():
            if np.mean(planner.blur()[tables] ** 2) <= MOST_BLUR**2:
                break
            higher = self._prediction.solve(markup * state.gains)
            room = max(self._epsilon - higher.error, self._target.room(higher))
            planner = Planner(self._prediction, higher, room)
        for lacking, *point in planner.star(evidence.scaled):
            inputs, outputs = evidence.unscaled(*point)
            allowed = ((evidence.low <= point[0]) & (point[0] <= evidence.high)).all(axis=1)
            for agent in np.flatnonzero(tables & lacking & allowed).tolist():
                row = tuple(inputs[agent].tolist()), tuple(outputs[agent].tolist())
                rows.setdefault(agent, []).append(row)
        return rows, blurred

    def _wanted(self, rows: dict[int, list[Row]]) -> tuple[NextExperiment, ...]:
        """For tables and for agents out of experiments, the most urgent first."""
        evidence, names = self._evidence, self._network.wiring.names
        which = evidence.measurable & (self.spent >= self._budget)
        remoteness = self._planner.remoteness(evidence.scaled)
        aims = self._planner.aims(evidence.answers, None)
        aims = aims._replace(inputs=np.clip(aims.inputs, evidence.low, evidence.high))
        rows = rows | {agent: [each[:2]] for agent, each in self._experiments(aims, which).items()}
        agents = sorted(rows, key=lambda agent: -remoteness[agent])
        return tuple(NextExperiment(names[agent], *row) for agent in agents for row in rows[agent])

    def _at(self, design: Design, state: State) -> Design:
        network = self._network
        outputs = state.levels / network.scales + network.formation
        rates = state.outputs / network.scales if network.moving else None
        return replace(
            design,
            gains=state.gains,
            inputs=state.inputs * network.scales,
            outputs=outputs,
            rates=rates,
        )

    def _with_proof(self, design: Design, proven: Proven, factors: Sequence[float]) -> Design:
        state, proof = proven
        certificate, sweep = self._evidence.certificate, []
        for factor in sorted(factors):
            other = state if factor == 1 else self._prediction.solve(factor * state.gains)
            found = certificate.prove(other.gains, other.guess, proof.mixtures)
            sweep.append(SweepPoint(float(other.gains.max()), other.error, found.bound))
        return replace(
            self._at(design, state),
            bound=proof.bound,
            sweep=tuple(sweep),
            assumptions=diagnosis.assumptions(self._evidence),
            warnings=self._target.remarks + design.warnings,
        )
