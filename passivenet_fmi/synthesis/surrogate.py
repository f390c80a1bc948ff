"""A stand-in for the agents, drawn through their samples. It guides, and proves nothing."""

import copy
import math
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.equilibrium import Curves, SteadyState, SteadyStateSolver
from passivenet_fmi.analysis.polylines import Tails, interpolate, monotone_points
from passivenet_fmi.model.goal import size_of
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.sample_set import SampleSet

# Curves are extrapolated to this many times the range that has been seen so far.
TRUST = 100.0
# An output has saturated once it stays put over this many times the inputs that moved it. That is
# more than one extrapolation covers.
SATURATED = 10 * TRUST
# Agents that need no coupling get this share of their typical slope as the gain.
SMALL_GAIN = 0.1


def first_levels(wiring: Wiring, samples: SampleSet) -> Floats:
    """A first guess at the outputs: in formation, at each part's median level or its leaders'."""
    boxes = samples.own
    middles = np.bincount(boxes.agent, boxes.y, boxes.count) / np.maximum(boxes.counts, 1)
    levels = np.where(samples.measurable, samples.hints.resting_output, middles) - wiring.offsets
    ordered = levels[ragged.order(wiring.parts, levels)]
    sizes = np.bincount(wiring.parts)
    starts = np.cumsum(sizes) - sizes
    medians = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    leads = np.broadcast_to(samples.hints.ignores_input, boxes.count)
    leaders = wiring.part_sums(leads.astype(np.float64))
    led = wiring.part_sums(np.where(leads, levels, 0.0)) / np.maximum(leaders, 1)
    return np.where(leaders > 0, led, medians[wiring.parts]) + wiring.offsets


class Predictor:
    """Steady states of a network of `curves`, whose outputs count from `origin`.

    Each solve starts from the last. `input_reach` is far beyond any input in sight.
    """

    curves: Curves
    origin: Floats
    input_reach: float
    _u: Floats
    _y: Floats

    def _start(
        self, problem: Problem, slopes: Floats, solver: SteadyStateSolver | None = None
    ) -> None:
        self.problem, wiring = problem, problem.wiring
        self.solver = solver or SteadyStateSolver(
            wiring.without_formation(), problem.controller, problem.norm
        )
        at_epsilon = problem.controller.steady(np.full(wiring.edge_count, float(problem.epsilon)))
        self.controller_slope = float(np.median(at_epsilon)) / problem.epsilon or 1.0
        typical = float(np.median(slopes)) if len(slopes) else 1.0
        self.small_gain = SMALL_GAIN * typical / self.controller_slope

    def solve(self, gains: Floats) -> SteadyState:
        state = self.solver.solve(self.curves, gains, self._u, self._y)
        self.resume_from(state)
        return state

    def scale_limits(self) -> tuple[float, float]:
        """The scales past which gains count as none, and as unbounded."""
        largest_flow = self.problem.wiring.agent_count * self.input_reach
        ample = largest_flow / (self.controller_slope * self.problem.epsilon)
        return 1e-9 * min(self.small_gain, ample), 1e4 * ample

    def resume_from(self, state: SteadyState) -> None:
        self._u, self._y = state.points.u, state.points.y

    def least_scale(self, shape: Floats, start: float) -> float:
        """The factor on `shape` that just meets the goal; 0 or infinity past `scale_limits`."""
        from scipy.optimize import brentq

        error, limits = self.problem.epsilon, self.scale_limits()
        seen: dict[float, float] = {}

        def excess(x: float) -> float:
            if x not in seen:
                seen[x] = math.log(max(self.solve(math.exp(x) * shape).error / error, 1e-12))
            return 0.0 if abs(seen[x]) < 1e-7 else seen[x]

        low, high = map(math.log, limits)
        here = min(max(math.log(start), low), high)
        step = min(max(1.2 * excess(here), -3.0), 3.0)
        while step:
            there = min(max(here + step, low), high)
            if excess(there) * step <= 0:
                return math.exp(brentq(excess, here, there, xtol=1e-5))
            if there in (low, high):
                return 0.0 if there == low else math.inf
            here, step = there, min(max(3 * step, -5.0), 5.0)
        return math.exp(here)


class Surrogate(Predictor):
    """The network of interpolated curves.

    Outputs are counted from `origin`, a formation near the operating point, so that small edge
    errors keep their digits.
    """

    def __init__(
        self, problem: Problem, samples: SampleSet, previous: "Surrogate | None" = None
    ) -> None:
        self.samples, wiring = samples, problem.wiring
        if previous is None:
            self._level = wiring.part_means(first_levels(wiring, samples) - wiring.offsets)
            self._u, self._y = np.zeros(wiring.agent_count), np.zeros(wiring.agent_count)
        else:
            shift = wiring.part_means(previous._y)
            self._level = previous._level + shift
            self._u, self._y = previous._u, previous._y - shift
        self.origin = self._level + wiring.offsets
        boxes, limits = samples.boxes, samples.limits
        self.boxes = limits.attained().shifted(self.origin)
        drawn = (samples.low[boxes.agent] <= boxes.u) & (boxes.u <= samples.high[boxes.agent])
        for limit in limits.both:
            # Of the many outputs that rest at a limit, the innermost gives way least.
            drawn &= ~(limit.touches & (limit.flat & np.isfinite(limit.top))[boxes.agent])
        boxes = boxes.select(drawn).joined(limits.low.crossings()).joined(limits.high.crossings())
        self.floored = (boxes.least(boxes.u) <= samples.low) | limits.low.flat
        self.capped = (boxes.largest(boxes.u) >= samples.high) | limits.high.flat
        boxes = boxes.shifted(self.origin)
        self.slopes = _rough_slopes(boxes, samples)
        self._start(problem, self.slopes, previous.solver if previous else None)
        self.points = self._points(boxes, samples)

        outputs = max(float(np.abs(self.points.y).max()), problem.epsilon)
        inputs = float(np.abs(self.points.u).max() or np.median(self.slopes) * outputs)
        self.input_reach = TRUST * inputs
        self.overall_slope = inputs / outputs
        self.saturated = {side: self._saturated(side) for side in (-1, 1)}
        self.floored |= samples.leaders | self.saturated[-1]
        self.capped |= samples.leaders | self.saturated[1]
        self._pin_free_levels(boxes)
        tails = Tails(self.input_reach, TRUST * outputs, self.slopes, self.floored, self.capped)
        self.curves = interpolate(self.points, tails)

    def rewired(self, problem: Problem) -> "Surrogate":
        """The same curves, on a graph with the same connected parts."""
        other = copy.copy(self)
        other._start(problem, self.slopes)
        return other

    def no_least_gain(self) -> str:
        """The remark for agents that rest within the goal however weakly they are coupled."""
        hints, problem = self.samples.hints, self.problem
        apart = size_of(problem.wiring.edge_errors(hints.resting_output), problem.norm)
        if np.all(hints.stable) and apart <= problem.epsilon:
            cause = "The agents meet the goal without coupling"
        elif problem.norm == "max":
            cause = "The agents come to rest within the goal under the weakest coupling"
        else:
            cause = "The agents come to rest within the goal under any positive gain"
        return (
            f"{cause}, so there is no least gain. This is a small gain on the agents' own scale; "
            "a larger one brings them together sooner."
        )

    def _saturated(self, side: int) -> Bools:
        """The agents whose output has stopped rising (1) or falling (−1), far out."""
        samples = self.samples
        boxes = samples.boxes if side > 0 else samples.boxes.mirrored
        top, bottom = boxes.largest(boxes.y - boxes.dy), boxes.least(boxes.y + boxes.dy)
        precise = boxes.dy < np.maximum(top - bottom, self.problem.epsilon)[boxes.agent] / 10
        level = boxes.select(precise & (boxes.y + boxes.dy >= top[boxes.agent]))
        first, last = level.least(level.u + level.du), level.largest(level.u - level.du)
        moving = np.maximum(first - boxes.least(boxes.u - boxes.du, 0.0), np.abs(first))
        # An output that has not moved yet may only be stuck, so it gets the largest scale in sight.
        others = np.max(moving, where=(top > bottom) & np.isfinite(moving), initial=0.0)
        stuck = np.maximum(others, self.slopes * self.problem.epsilon)
        scale = np.where(top > bottom, moving, stuck)
        return np.asarray(samples.measurable & (last - first > SATURATED * scale))

    def _points(self, boxes: Boxes, samples: SampleSet) -> Boxes:
        """The samples, helped by the hinted resting output while they are few."""
        vague = _vague(boxes) | _vague(boxes.transposed)
        others = np.bincount(boxes.agent, ~vague, boxes.count)
        boxes = boxes.select(~vague | (others < 2)[boxes.agent])
        # Noise on an input of zero would look like a need for coupling.
        noise = np.where(np.abs(boxes.u) <= boxes.du, boxes.u, 0.0)
        boxes = replace(boxes, u=boxes.u - noise, du=boxes.du + np.abs(noise))
        rest = samples.hints.resting_output - self.origin
        away = boxes.y - rest[boxes.agent]
        agrees = (boxes.u * away > 0) & (np.abs(away) > 4 * boxes.dy)
        helped = samples.measurable & (boxes.counts < 3) & np.asarray(samples.hints.stable)
        helped &= (np.bincount(boxes.agent, ~agrees, boxes.count) == 0) & ~samples.limits.flat
        agents = np.flatnonzero(helped | (boxes.counts == 0))
        zeros = np.zeros(len(agents))
        at_rest = Boxes(boxes.count, agents, zeros, np.nan_to_num(rest[agents]), zeros, zeros)
        return monotone_points(boxes.joined(at_rest))

    def _pin_free_levels(self, boxes: Boxes) -> None:
        """Keep noise from moving the level of a part whose curves are all flat and in balance."""
        wiring, points = self.problem.wiring, self.points
        low, high = boxes.holding_inputs()
        flat = (low <= high) & (points.counts > 1)
        low, high = np.where(flat, low, 0.0), np.where(flat, high, 0.0)
        lows, highs = wiring.part_sums(low), wiring.part_sums(high)
        free: Bools = ~wiring.part_has(~flat) & (lows <= 0) & (highs >= 0)
        if not free.any():
            return
        share = np.divide(lows, lows - highs, out=np.zeros_like(low), where=lows < highs)
        idle = ~wiring.part_has((low > 0) | (high < 0))
        holding = np.where(idle, 0.0, low + share * (high - low))[free]
        zeros = np.zeros(len(holding))
        pinned = Boxes(points.count, np.flatnonzero(free), holding, zeros, zeros, zeros)
        points = points.select(~free[points.agent]).joined(pinned)
        self.points = points.select(np.argsort(points.agent, kind="stable"))
        self.slopes = np.where(free, 1e-9 * self.overall_slope, self.slopes)


def _vague(boxes: Boxes) -> Bools:
    """The boxes whose input is so much less certain than the others' that it would mislead."""
    low, high = boxes.holding_inputs()
    spread = (low - high)[boxes.agent]
    return (spread > 0) & (
        boxes.du > np.maximum(0.1 * spread, 10 * boxes.least(boxes.du)[boxes.agent])
    )


def _rough_slopes(boxes: Boxes, samples: SampleSet) -> Floats:
    """The hinted slopes; for a table its overall slope, or the others' if it has none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        chords = (boxes.largest(boxes.u) - boxes.least(boxes.u)) / (
            boxes.largest(boxes.y) - boxes.least(boxes.y)
        )
    slopes = np.where(samples.measurable, samples.hints.slope, chords)
    usable = np.isfinite(slopes) & (slopes > 0)
    return np.where(usable, slopes, np.median(slopes[usable]) if usable.any() else 1.0)
