"""Rounds of experiments that tighten the certificate at a target, and the design that results."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.certificate import Certificate
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.synthesis.balance import Balance
from passivenet_fmi.synthesis.design import Design, NextExperiment, SweepPoint
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.planner import Neighbourhood, past_flat_stretch, propose
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.sample_set import MONOTONE, SAMPLES_HOLD, SampleSet
from passivenet_fmi.synthesis.surrogate import Surrogate, first_levels
from passivenet_fmi.synthesis.sweep import SWEEP, tightened, tightened_largest

# Designs take four to six rounds, so this many without progress show that more will bring none.
PATIENCE = 6
# Each experiment past a flat stretch goes a tenth as far inside, and takes ten times longer.
MAX_PASSES = 3

# Of an agent's samples from an earlier stage, this many on each side serve as evidence.
REUSED_A_SIDE = 2
# An agent's curve is worth a prediction from this many samples on, and a proof from one less.
_TO_PREDICT = 3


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
        self._proven: Boxes | None = None
        self._shortfalls: list[float] = []
        self._passes = np.zeros((2, problem.wiring.agent_count), dtype=np.intp)
        self._evidence = self._boxes = self.samples.own

    def run(self, choose: Callable[[Surrogate], Target | None]) -> str | None:
        """Measure until the target is proven, `choose` finds none, or nothing more can help.

        Returns the reason if the samples rule out every certificate.
        """
        while not (objection := self.review()):
            self._evidence = self.samples.own
            target = choose(self.surrogate)
            if target is None:
                return None
            self.target = target
            self._keep_useful()
            if self.balance.drifts(self.samples) or not self._measure_more():
                return None
            self.rounds += 1
        return objection

    def review(self) -> str | None:
        """Draw the surrogate through all samples so far, or return their objection."""
        samples = self.samples
        if self._last is None and self.budget and not samples.boxes.conflicts().any():
            self._open()
        while not (objection := samples.objection(final=not self.budget)):
            self.surrogate = self._last = Surrogate(self.problem, samples, self._last)
            self._evidence, self._proven = samples.boxes, None
            self._boxes = samples.limits.assumed().shifted(self.surrogate.origin)
            self.balance = Balance(self.problem.wiring, self.surrogate.boxes)
            if not self._pass_flat_stretches():
                return None
        self._evidence = samples.own.joined(samples.earlier_witnesses())
        return objection

    def rewired(self, problem: Problem) -> "Campaign":
        """After a `review`: the same samples, on a graph with the same connected parts."""
        if self._proven is None:
            self._proven = self.samples.limits.proven().shifted(self.surrogate.origin)
        if problem is self.problem:
            return self
        other = copy.copy(self)
        other.problem, other.surrogate = problem, self.surrogate.rewired(problem)
        return other

    def attempt(self, gains: Floats, *, proving: bool = True, measuring: bool = True) -> Design:
        """After a `review`: the bare design at these gains, unless a round of experiments helps."""
        epsilon, samples, state = self.problem.epsilon, self.samples, self.surrogate.solve(gains)
        room = (1 - 1e-8) * epsilon - state.error
        self.target = Target(state, max(room, 1e-3 * epsilon) if room > 0 else 0.01 * state.error)
        least = samples.boxes.counts[samples.measurable].min(initial=_TO_PREDICT) + proving
        is_done = least >= _TO_PREDICT and (
            not proving or self.certificate(state).holds(self.target.radius)
        )
        if measuring and not is_done and not self.balance.drifts(samples):
            self._measure_more()
        if not proving:
            return self._bare(state, None, ())
        boxes, at_limits = self._least_assumed(state)
        design = self._bare(state, self._bound(state, boxes), at_limits)
        lacking = self.balance.lacking.any()
        return replace(design, reason=self.balance.complaint(samples)) if lacking else design

    @property
    def closing_in(self) -> bool:
        """Whether the last rounds still brought the proof nearer."""
        before = self._shortfalls[:-PATIENCE]
        return not before or self._shortfalls[-1] < min(before) / 2

    def certificate(self, state: SteadyState, boxes: Boxes | None = None) -> Certificate:
        wiring = self.surrogate.solver.wiring
        return Certificate(wiring, self.problem.controller, state, boxes or self._boxes)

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
        samples = self.samples
        clipped = np.flatnonzero((state.inputs < samples.low) | (state.inputs > samples.high))
        if len(clipped):
            warnings += (
                f"The input of {samples.listed(clipped.tolist())} rests at the end of its range, "
                "so it is the other agents that move to meet the goal.",
            )
        boxes, at_limits = self._least_assumed(state)
        sweep = self._sweep(state, boxes)
        bound = next(point.bound for point in sweep if point.gain == state.gains.max())
        return replace(
            self._bare(state, bound, at_limits),
            samples=self._evidence.samples(),
            sweep=sweep,
            warnings=warnings + samples.warnings(),
        )

    def _bare(self, state: SteadyState, bound: float | None, at_limits: tuple[str, ...]) -> Design:
        samples = self.samples
        assumptions = (MONOTONE, SAMPLES_HOLD, *at_limits, *self.balance.assumptions(samples))
        return Design(
            method=self.method,
            epsilon=self.problem.epsilon,
            gains=state.gains,
            bound=bound,
            inputs=np.clip(state.inputs, samples.low, samples.high),
            outputs=state.points.y + self.surrogate.origin,
            assumptions=() if bound is None else assumptions,
        )

    def _least_assumed(self, state: SteadyState) -> tuple[Boxes, tuple[str, ...]]:
        """The boxes to state the bound from, and what they assume of the input limits."""
        origin = self.surrogate.origin
        proven = self._proven or self.samples.limits_of(self._evidence).proven().shifted(origin)
        if len(proven.agent) == len(self._boxes.agent):
            return self._boxes, ()
        bound, safe = self._bound(state, self._boxes), self._bound(state, proven)
        if bound is None or (safe is not None and safe <= max(bound, self.problem.epsilon)):
            return proven, ()
        agents = np.flatnonzero(self._boxes.counts > proven.counts).tolist()
        without = "no bound" if safe is None else f"a bound of {1.001 * safe:.4g}"
        return self._boxes, (
            f"With the input at a limit, {self.samples.listed(agents)} cannot rest further out "
            "than was measured there, as a basin could below its weir. No experiment within the "
            f"input range can show that. Without this assumption the samples prove {without}.",
        )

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

    def _pass_flat_stretches(self) -> bool:
        """Look for the end of each flat stretch at an input limit, from just inside the range."""
        samples = self.samples
        for limit, tries in zip(samples.limits.both, self._passes, strict=True):
            if not limit.flat.any():
                continue
            aim = past_flat_stretch(self.surrogate, limit)
            which = aim.wanted & samples.willing & (samples.spent < self.budget)
            which &= tries < np.where(np.isfinite(limit.top), MAX_PASSES, 1)
            if which.any():
                samples.measure(which, aim.inputs, aim.outputs, aim.feedback, aim.resolution)
                tries += which
                return True
        return False

    def _measure_more(self) -> bool:
        samples, (state, radius) = self.samples, self.target
        certificate = self.certificate(state)
        allowance = max(certificate.allowance(radius), 1e-200)
        self._shortfalls = [*self._shortfalls, float(certificate.slack(radius).sum()) / allowance]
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
        self._boxes = samples.limits_of(self._evidence).assumed().shifted(self.surrogate.origin)

    def _bound(self, state: SteadyState, boxes: Boxes) -> float | None:
        if self.balance.lacking.any():
            return None
        return self.certificate(state, boxes).bound(self.problem.epsilon)

    def _sweep(self, centre: SteadyState, boxes: Boxes) -> tuple[SweepPoint, ...]:
        points, excesses = [], []
        for factor in SWEEP:
            if factor == max(f for f in SWEEP if f < 1) or factor == 1:
                self.surrogate.resume_from(centre)
            state = centre if factor == 1 else self.surrogate.solve(factor * centre.gains)
            bound = self._bound(state, boxes)
            points.append(SweepPoint(float(state.gains.max()), state.error, bound))
            excesses.append(float(np.linalg.norm(state.edge_errors)) - state.error)
        if self.problem.norm == "max":
            return tightened_largest(points, excesses, centre.gains, self.problem.controller)
        return tightened(points, centre.gains, self.problem.controller)
