"""Rounds of experiments that tighten the certificate at a target, and the design that results."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.network import ragged
from passivenet_fmi.network.steady_state import SteadyState
from passivenet_fmi.synthesis.balance import Balance
from passivenet_fmi.synthesis.certificate import Certificate
from passivenet_fmi.synthesis.design import Design, NextExperiment, SweepPoint
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.planner import Neighbourhood, propose
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.sample_set import MONOTONE, SAMPLES_HOLD, SampleSet
from passivenet_fmi.synthesis.surrogate import Surrogate, first_levels

SWEEP = (1.0, 1.1, 1.4, 2.0, 4.0, 10.0, 0.9, 0.7, 0.5, 0.25, 0.1, 0.03)

# Of an agent's samples from earlier designs, this many on each side serve as evidence.
REUSED_A_SIDE = 2


class Target(NamedTuple):
    """The predicted steady state at the gains to be certified, and the radius to be proven."""

    state: SteadyState
    radius: float


class Campaign:
    """Call `run` first. The other methods then work on the samples that it gathered."""

    surrogate: Surrogate
    target: Target
    balance: Balance

    def __init__(self, method: str, problem: Problem, lab: Lab, budget: int) -> None:
        self.method = method
        self.problem = problem
        self.budget = budget
        self.samples = SampleSet(lab, problem.wiring.names, reuse=True)
        self.rounds = 0
        self._last: Surrogate | None = None
        self._evidence = self._boxes = self.samples.own

    def run(self, choose: Callable[[Surrogate], Target | None]) -> str | None:
        """Measure until the target is proven, `choose` finds none, or nothing more can help.

        Returns the reason if the samples rule out every certificate.
        """
        samples = self.samples
        if not samples.boxes.conflicts().any():
            self._open()
        while True:
            self._evidence = samples.own
            if objection := samples.objection():
                self._evidence = samples.own.joined(samples.earlier_witnesses())
                return objection
            self.surrogate = self._last = Surrogate(self.problem, samples, self._last)
            self._boxes = self.surrogate.boxes
            self.balance = Balance(self.problem.wiring, self._boxes)
            target = choose(self.surrogate)
            if target is None:
                return None
            self.target = target
            self._keep_useful()
            if self.balance.drifts(samples) or not self._measure_more():
                return None
            self.rounds += 1

    def certificate(self, state: SteadyState) -> Certificate:
        return Certificate(
            self.surrogate.solver.wiring, self.problem.controller, state, self._boxes
        )

    def refusal(self, reason: str, wanted: tuple[NextExperiment, ...] = ()) -> Design:
        return Design(
            method=self.method,
            epsilon=self.problem.epsilon,
            gains=None,
            reason=reason,
            samples=self._evidence.samples(),
            next_experiments=wanted,
            warnings=self.samples.warnings(),
        )

    def design(self, state: SteadyState, *warnings: str) -> Design:
        """The design with the gains of `state`, and whatever bound the samples prove for them."""
        bound = self._bound(state)
        samples = self.samples
        clipped = np.flatnonzero((state.inputs < samples.low) | (state.inputs > samples.high))
        if len(clipped):
            warnings += (
                f"The input of {samples.listed(clipped.tolist())} rests at the end of its range, "
                "so it is the other agents that move to meet the goal.",
            )
        assumptions = (MONOTONE, SAMPLES_HOLD, *self.balance.assumptions(samples))
        return Design(
            method=self.method,
            epsilon=self.problem.epsilon,
            gains=state.gains,
            bound=bound,
            inputs=np.clip(state.inputs, samples.low, samples.high),
            outputs=state.points.y + self.surrogate.origin,
            samples=self._evidence.samples(),
            sweep=self._sweep(state),
            assumptions=() if bound is None else assumptions,
            warnings=warnings + samples.warnings(),
        )

    def wanted(self, target: Target) -> tuple[NextExperiment, ...]:
        """The experiments that would help most, the most urgent first."""
        state, radius = target
        proposal = propose(self.surrogate, self.samples, self.certificate(state), radius)
        inputs = np.clip(proposal.inputs, self.samples.low, self.samples.high)
        listed = self._to_blame(proposal.urgency)
        return tuple(
            NextExperiment(self.samples.names[i], float(inputs[i]), float(proposal.outputs[i]))
            for i in np.argsort(-proposal.urgency, kind="stable")
            if proposal.urgency[i] > 0 and listed[i]
        )

    def shortfall(self, target: Target) -> str:
        """Say which agent's samples are most to blame for a missing or loose bound."""
        samples = self.samples
        slack = self.certificate(target.state).slack(target.radius)
        agent = int(np.argmax(slack * self._to_blame(slack)))
        imbalance = f"{self.balance.complaint(samples)} " if self.balance.lacking.any() else ""
        if self.balance.drifts(samples):
            return imbalance.rstrip()
        state = target.state
        if plateau := samples.plateau(agent, float(state.inputs[agent])):
            return f"{imbalance}{plateau}"
        u = np.clip(state.inputs[agent], samples.low[agent], samples.high[agent])
        where = samples.pair(agent, u, state.points.y[agent] + self.surrogate.origin[agent])
        if agent in samples.failed:
            remedy = samples.restless(agent)
        elif not samples.measurable[agent]:
            remedy = "Measure the next experiments, and add them to the table."
        elif samples.output_noise[agent] > 0 or samples.input_noise[agent] > 0:
            remedy = "Its samples cannot be made more precise: allow a larger epsilon."
        else:
            remedy = f"Raise max_experiments above {self.budget}."
        return (
            f"{imbalance}The samples of agent {samples.names[agent]!r} do not pin its curve down "
            f"near ({where}), where it is expected to rest. {remedy}"
        )

    def _to_blame(self, slack: Floats) -> Bools:
        """The agents that hold a proof back. The rest would be measured as soon as that helped."""
        samples = self.samples
        noisy = (samples.input_noise > 0) | (samples.output_noise > 0)
        ended = ~samples.willing | (samples.spent >= self.budget) | noisy
        return ended if (slack[ended] > 0).any() else np.ones_like(ended)

    def _open(self) -> None:
        """Pull each new agent towards the common level. Identical agents get identical requests."""
        samples = self.samples
        new = samples.measurable & (samples.boxes.counts == 0) & (samples.spent == 0)
        if new.any():
            hints, epsilon = samples.hints, self.problem.epsilon
            outputs = first_levels(self.problem.wiring, samples)
            feedback = np.maximum(hints.slope, np.median(hints.slope[samples.measurable]))
            resolution = 1e-4 * np.maximum(np.abs(outputs - hints.resting_output), epsilon)
            samples.measure(new, np.zeros(len(new)), outputs, feedback, resolution)
            self.rounds += 1

    def _measure_more(self) -> bool:
        samples, (state, radius) = self.samples, self.target
        certificate = self.certificate(state)
        proposal = propose(
            self.surrogate, samples, certificate, radius, samples.spent == self.budget - 1
        )
        which = (proposal.urgency > 0) & samples.willing & (samples.spent < self.budget)
        which &= ~proposal.stuck
        if certificate.holds(radius):
            which &= proposal.unflanked
        samples.measure(
            which, proposal.inputs, proposal.outputs, proposal.feedback, proposal.resolution
        )
        return bool(which.any())

    def _keep_useful(self) -> None:
        """Admit the nearest earlier samples as evidence, as far as the budget has room."""
        samples, earlier = self.samples, self.samples.earlier
        if len(earlier.agent) == 0:
            return
        state, radius = self.target
        around = Neighbourhood(self.surrogate, self.certificate(state), radius)
        distance, blur = around.distances(earlier.shifted(self.surrogate.origin))
        remoteness = np.abs(distance) + 4 * blur
        place = ragged.ranks(2 * earlier.agent + (distance > 0), remoteness)
        turn = place + ragged.ranks(earlier.agent, remoteness) / len(place)
        room = (self.budget - samples.spent)[earlier.agent]
        kept = (place < REUSED_A_SIDE) & (ragged.ranks(earlier.agent, turn) < room)
        self._evidence = earlier.select(kept).joined(samples.own)
        self._boxes = samples.as_clipped(self._evidence).shifted(self.surrogate.origin)

    def _bound(self, state: SteadyState) -> float | None:
        if self.balance.lacking.any():
            return None
        return self.certificate(state).bound(self.problem.epsilon)

    def _sweep(self, centre: SteadyState) -> tuple[SweepPoint, ...]:
        points = []
        for factor in SWEEP:
            if factor == max(f for f in SWEEP if f < 1) or factor == 1:
                self.surrogate.resume_from(centre)
            state = centre if factor == 1 else self.surrogate.solve(factor * centre.gains)
            points.append(SweepPoint(float(state.gains.max()), state.error, self._bound(state)))
        return tuple(sorted(points))
