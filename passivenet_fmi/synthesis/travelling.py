"""Experiments and gains for a formation that travels. The lab's samples hold rates for outputs.

The inputs of steady motion do not depend on the gains, so they are bracketed first.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.analysis.laplacian import grounded_solve
from passivenet_fmi.analysis.polylines import CurvePoints, Tails, interpolate, monotone_points
from passivenet_fmi.analysis.travel import Holding, bracket_inputs, strain, travel_bound
from passivenet_fmi.model.goal import size_of
from passivenet_fmi.synthesis.design import Design, SweepPoint
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.per_edge import leanest_shape
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.sample_set import SAMPLES_HOLD, SampleSet
from passivenet_fmi.synthesis.surrogate import TRUST, Predictor, first_levels
from passivenet_fmi.synthesis.sweep import SWEEP

RATES_MONOTONE = (
    "With its input held, each agent ends on a ramp whose rate never falls as the input rises, and "
    "does not depend on the level of the output. The samples cannot prove that."
)
# The brackets may add this share to the error.
_CLOSE = 0.005
# The second input tried would move the output by this share of epsilon in the agent's time scale.
_FIRST_MOVE = 0.1
# Samples are wanted no nearer to the common rate than this many times their uncertainty, and a
# second pair within this many times the first one's distance.
_NOISES, _OUTER = 3.0, 2.5
# An aim is off by about this share of its distance from the nearest sample.
_DOUBT = 0.05
_MARKUP = 1.01
# Where gains give no steady motion, its error counts as this many times epsilon.
_ADRIFT = 1e12


class Travel(Predictor):
    """Call `review` first. It serves as the surrogate too."""

    def __init__(self, method: str, problem: Problem, lab: Lab, budget: int) -> None:
        self.method, self.budget = method, budget
        self.samples = SampleSet(lab, problem.wiring.names, reuse=True, output="rate")
        self.leaders: Bools = np.broadcast_to(lab.hints.ignores_input, len(lab.measurable))
        self.origin = first_levels(problem.wiring, self.samples)
        self._start(problem, lab.hints.slope[~self.leaders])
        self._u = self._y = np.zeros(len(self.leaders))

    def review(self) -> str | None:
        """Measure until the brackets are close. Returns the reason if they stay open."""
        samples, wiring = self.samples, self.problem.wiring
        while self._open():
            pass
        while True:
            if objection := samples.objection(final=True) or self._leaders_disagree():
                return objection
            boxes = replace(samples.boxes, input_range=(samples.low, samples.high))
            self._predict()
            self.brackets = bracket_inputs(wiring, boxes, self.leaders, self._point.y)
            if not self._measure_more():
                break
        low, high = self.brackets
        if not np.isfinite(high - low).all():
            return self._unbracketed()
        lows, widths = wiring.part_sums(low), wiring.part_sums(high - low)
        share = np.divide(-lows, widths, out=np.full(len(low), 0.5), where=widths > 0)
        inputs = low + np.where(wiring.part_has(self.leaders), 0.5, share) * (high - low)
        pinned = self.leaders.copy()
        pinned[wiring.middles] |= ~wiring.part_has(self.leaders)[wiring.middles]
        self.curves = Holding(
            inputs, pinned, (samples.hints.resting_output - self.origin) * self.leaders
        )
        self.input_reach = TRUST * float(
            np.abs(self.brackets).max() or self.small_gain * self.problem.epsilon
        )
        return None

    def rewired(self, problem: Problem) -> "Travel":
        """The same brackets, on a graph with the same connected parts."""
        other = copy.copy(self)
        other._start(problem, self.samples.hints.slope[~self.leaders])
        return other

    def solve(self, gains: Floats) -> SteadyState:
        """A controller that saturates may fall short of the inputs that the motion takes."""
        with np.errstate(over="ignore", invalid="ignore"):
            state = self.solver.solve(self.curves, gains, self._u, self._y)
        at_epsilon = gains.max() * self.controller_slope * self.problem.epsilon
        if not np.abs(state.imbalance).max() <= 1e-3 * (self.input_reach / TRUST + at_epsilon):
            return replace(state, edge_errors=np.full(len(gains), _ADRIFT * self.problem.epsilon))
        self.resume_from(state)
        return state

    def _is_adrift(self, state: SteadyState) -> bool:
        return state.error >= _ADRIFT * self.problem.epsilon

    def attempt(self, gains: Floats, *, proving: bool = True, measuring: bool = True) -> Design:
        """As for a `Campaign`. The brackets serve all gains, so nothing more is measured."""
        return self.design(self.solve(gains), sweep=False)

    def bound(self, state: SteadyState) -> float | None:
        if self._is_adrift(state):
            return None
        problem = self.problem
        return travel_bound(problem.wiring, problem.controller, state, self.brackets, self.leaders)

    def refusal(self, reason: str) -> Design:
        return Design(
            method=self.method,
            epsilon=self.problem.epsilon,
            gains=None,
            reason=reason,
            rate_samples=self.samples.boxes.samples(),
            warnings=self.samples.warnings(),
        )

    def design(self, state: SteadyState, *warnings: str, sweep: bool = True) -> Design:
        if self._is_adrift(state):
            reason = "At these gains the controllers saturate, and cannot keep the agents in step."
            return replace(self.refusal(reason), gains=state.gains)
        assumptions = [RATES_MONOTONE, SAMPLES_HOLD]
        if guessed := np.flatnonzero(self.leaders & ~self.samples.hints.setpoints).tolist():
            assumptions.append(f"No input moves the output of {self.samples.listed(guessed)}.")
        bound, others = self.bound(state), [f * state.gains for f in sorted(SWEEP) if sweep]
        return Design(
            method=self.method,
            epsilon=self.problem.epsilon,
            gains=state.gains,
            bound=bound,
            inputs=np.where(self.leaders, 0.0, state.inputs),
            outputs=state.points.y + self.origin,
            rates=self._point.y,
            rate_samples=self.samples.boxes.samples() if sweep else (),
            sweep=tuple(
                SweepPoint(float(other.gains.max()), other.error, self.bound(other))
                for other in map(self.solve, others)
                if not self._is_adrift(other)
            ),
            assumptions=() if bound is None else tuple(assumptions),
            warnings=warnings + self.samples.warnings(),
        )

    def least_gains(self, *, per_edge: bool) -> Design:
        epsilon, shape = self.problem.epsilon, np.ones(self.problem.wiring.edge_count)
        warnings, (low, high) = [], self.brackets
        least = self.least_scale(shape, self.small_gain)
        if least == math.inf:
            return self.refusal(
                "No gain meets the goal: the set points lie further from the formation than "
                "epsilon. Change the formation or epsilon."
            )
        if per_edge and least and self.problem.norm == "euclidean":
            shape, least = leanest_shape(self, shape, least)
        elif per_edge:
            warnings.append("The gain is the same on all edges, as the formation travels.")
        scale = _MARKUP * least
        if ((low <= 0) & (high >= 0)).all():
            scale, least = self.small_gain, 0.0
        for growth in (0.0, *np.geomspace(0.005, 1e7, 96)):
            state = self.solve((1 + growth) * (scale or self.small_gain) * shape)
            if (bound := self.bound(state)) is not None and bound <= epsilon:
                break
        else:
            return self.refusal(f"No gain is proven. {self._widest()}")
        if not least:
            warnings.append(
                f"The samples show no need for a gain this large. {self._widest()}"
                if growth
                else "The agents travel at one rate with next to no input, so there is no least "
                "gain. This is a small gain on their own scale; a larger one brings them together "
                "sooner."
            )
        elif growth > 0.05:
            excess = _MARKUP * (1 + growth)
            warnings.append(
                f"The gain is about {excess:.3g} times the least that works. {self._widest()}"
            )
        return self.design(state, *warnings)

    def _open(self) -> bool:
        """Hold no input, and then ever larger ones, until each follower has shown two rates."""
        samples, boxes = self.samples, self.samples.boxes
        differ = boxes.largest(boxes.y - boxes.dy) > boxes.least(boxes.y + boxes.dy)
        rest = np.clip(0.0, samples.low, samples.high)
        size = _FIRST_MOVE * self.problem.epsilon * samples.hints.slope
        size = size * 30.0 ** (boxes.counts - 1) * (boxes.counts > 0) * 0.1**samples.failures
        upward = (samples.high - rest >= rest - samples.low) == (boxes.counts % 2 == 1)
        upward = np.where(rest == samples.low, True, upward & (rest < samples.high))
        which = np.where(self.leaders, boxes.counts == 0, ~differ & (boxes.counts < self.budget))
        return self._measure(which, rest + np.where(upward, size, -size), np.zeros(len(size)))

    def _measure(self, which: Bools, inputs: Floats, resolution: Floats) -> bool:
        samples = self.samples
        reach = np.maximum(np.abs(self.origin - samples.hints.resting_output), self.problem.epsilon)
        inputs = np.clip(inputs, samples.low, samples.high)
        boxes = samples.boxes
        which = which & samples.willing & (samples.spent < self.budget)
        which &= boxes.least(np.abs(boxes.u - inputs[boxes.agent])) > 0
        samples.measure(which, inputs, reach, np.zeros(len(inputs)), resolution)
        return bool(which.any())

    def _leaders_disagree(self) -> str | None:
        samples, boxes, wiring = self.samples, self.samples.boxes, self.problem.wiring
        low, high = boxes.transposed.holding_inputs()
        for part in np.unique(wiring.parts[wiring.part_sums(self.leaders.astype(float)) > 1]):
            leaders = np.flatnonzero(self.leaders & (wiring.parts == part))
            named = samples.listed(leaders.tolist())
            if low[leaders].max() > high[leaders].min():
                return (
                    f"No gain meets the goal: no input moves {named}, and they drift apart at "
                    f"rates from {high[leaders].min():.6g} to {low[leaders].max():.6g} a second."
                )
            if not np.broadcast_to(samples.hints.setpoints, len(low))[leaders].all():
                return (
                    f"No input moves {named}, and samples cannot show that they keep their "
                    "distance. Keep one of them, or give them as set points."
                )
        return None

    def _predict(self) -> None:
        """Find the common rates and their inputs on curves through the samples."""
        samples, wiring = self.samples, self.problem.wiring
        points = monotone_points(samples.boxes)
        inputs, rates = float(np.abs(points.u).max()) or 1.0, float(np.abs(points.y).max()) or 1.0
        nobody, slopes = np.zeros_like(self.leaders), np.full(len(self.leaders), inputs / rates)
        curves = interpolate(points, Tails(TRUST * inputs, TRUST * rates, slopes, nobody, nobody))
        self._at: Callable[[Floats], CurvePoints] = partial(
            curves.cross, 0 * slopes, feedback=1e12 * slopes
        )
        led = wiring.part_has(self.leaders)
        own = np.where(self.leaders, points.largest(points.y), -np.inf)
        common = np.where(led, wiring.part_largest(own), 0.0)
        step = np.where(led, 0.0, TRUST * rates)
        for _ in range(0 if led.all() else 56):
            common, step = common - step * np.sign(wiring.part_sums(self._at(common).u)), step / 2
        u, _, slope = self._at(common)
        self._point = CurvePoints(np.where(self.leaders, 0.0, u), common, slope)

    def _measure_more(self) -> bool:
        samples, wiring, boxes = self.samples, self.problem.wiring, self.samples.boxes
        (u, rate, slope), (low, high), ones = self._point, self.brackets, np.ones(wiring.edge_count)
        levels = grounded_solve(wiring, ones, self.leaders, u)
        allowed = _CLOSE * size_of(levels[wiring.tails] - levels[wiring.heads], self.problem.norm)
        if (
            np.isfinite(high - low).all()
            and strain(wiring, self.leaders, (high - low) / 2, ones) <= allowed
        ):
            return False
        allowed /= max(strain(wiring, self.leaders, np.ones(len(u)), ones), 1.0)
        beside = boxes.y - rate[boxes.agent]
        nearest = ragged.ranks(boxes.agent, np.abs(beside)) == 0
        noise, led = boxes.largest(boxes.dy * nearest), wiring.part_has(self.leaders)
        # Where the rate is to be found too, the gaps of all agents of a part add up.
        width = (
            allowed
            / np.where(led, 1.0, wiring.part_sums(np.ones(len(u))))
            / np.maximum(slope, 1e-300)
        )
        width = np.maximum(width, _NOISES * (noise + wiring.part_largest(noise * self.leaders)))
        aims, wanted = _beside(boxes, beside, np.zeros(len(u)), width)
        if not wiring.part_has(wanted & ~self.leaders).all():
            # Noise has set the width. Samples beyond all those gaps say more than their sum.
            width = np.where(led, width, wiring.part_largest(width))
            outer, missing = _beside(boxes, beside, width, _OUTER * width)
            aims, wanted = np.where(wanted, aims, outer), wanted | (missing & ~led)
        wanted &= ~self.leaders
        inputs = self._at(rate + aims).u
        if samples.failures.any():
            safe = boxes.largest(np.where(nearest, boxes.u, -np.inf))
            inputs = safe + 0.2**samples.failures * (inputs - safe)
        return self._measure(wanted, inputs, width / 16)

    def _unbracketed(self) -> str:
        samples, boxes, (low, high) = self.samples, self.samples.boxes, self.brackets
        u, rate, _ = self._point
        for side, limits in ((1, samples.high), (-1, samples.low)):
            stuck = (side * (u - limits) >= 0) & ~self.leaders & np.isinf(high - low)
            for agent in np.flatnonzero(stuck).tolist():
                best = side * boxes.largest(side * boxes.y)[agent]
                return (
                    f"No gain meets the goal within the input ranges: agent "
                    f"{samples.names[agent]!r} cannot keep up with the formation's rate of about "
                    f"{rate[agent]:.6g} a second. The nearest that it came is "
                    f"({samples.pair(agent, limits[agent], best, 6)}). Widen its input_range."
                )
        agent = int(np.argmax(np.isinf(high - low)))
        if samples.failures[agent]:
            return samples.restless(agent)
        alone = "Agents with no drag or leak keep no rate of their own, and need a set point. "
        alone *= not self.problem.wiring.part_has(self.leaders)[agent]
        return (
            f"No gain is proven: the samples of agent {samples.names[agent]!r} do not bracket a "
            f"rate that the formation can keep. {alone}Raise max_experiments above {self.budget}."
        )

    def _widest(self) -> str:
        low, high = self.brackets
        agent, given = int(np.argmax(high - low)), self.samples.lab.given_input
        ends = sorted(given(agent, float(end[agent])) for end in self.brackets)
        return (
            f"The input that keeps agent {self.samples.names[agent]!r} in step is known only to "
            f"lie between {ends[0]:.6g} and {ends[1]:.6g}: its rate is noisy, depends on its "
            "level, or is the same for many inputs."
        )


def _beside(boxes: Boxes, distances: Floats, inner: Floats, outer: Floats) -> tuple[Floats, Bools]:
    """Where to aim, for the agents that lack a sample between these distances on either side."""
    gaps = [
        boxes.least(
            np.where(side * distances - boxes.dy > inner[boxes.agent], side * distances, np.inf)
        )
        for side in (1, -1)
    ]
    # The further the nearest sample is, the less the aim can be trusted to land on its side.
    doubt = _DOUBT * boxes.least(np.abs(distances))
    aim = np.maximum(inner + (outer - inner) / 2, doubt)
    return np.where(gaps[0] >= gaps[1], aim, -aim), np.maximum(*gaps) > outer
