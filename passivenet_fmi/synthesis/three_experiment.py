"""`three-experiment`: the paper's Algorithms 1 and 2, with checked brackets and a sound M."""

from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.synthesis.design import Design, NextExperiment
from passivenet_fmi.synthesis.potential_gain import (
    design_for_rise,
    follow_leaders,
    refusal,
    rise_bounds,
    rival_leaders,
)
from passivenet_fmi.synthesis.problem import Method, Problem
from passivenet_fmi.synthesis.sample_set import MONOTONE, SampleSet
from passivenet_fmi.synthesis.surrogate import Surrogate, first_levels

MAX_WIDENINGS = 10
# Uncertainties, as a share of the distance from rest to y*.
PRECISION = 1e-4


@dataclass(frozen=True, kw_only=True)
class ThreeExperiment(Method):
    reference: float | None = None
    max_experiments: int = 3
    spacing: str = "even"
    seed: int = 0

    name = "three-experiment"
    needs = "lab"
    serves_moving = False

    def __post_init__(self) -> None:
        self._require_number("reference", positive=False)
        self._require_count("max_experiments", 3)
        self._require_choice("spacing", ("even", "random"))
        self._require_count("seed", 0)

    def _design(self, problem: Problem) -> Design:
        samples = SampleSet(self._lab(problem), problem.wiring.names, reuse=False)
        brackets = Brackets(problem, samples, self.reference)
        design = self._from_brackets(brackets)
        return replace(design, extra_experiments=tuple(brackets.extra.tolist()))

    def _from_brackets(self, brackets: "Brackets") -> Design:
        problem, samples = brackets.problem, brackets.samples
        for step in (brackets.straddle_rest, brackets.pass_reference, brackets.widen):
            step()
            if objection := samples.objection() or rival_leaders(problem.wiring, samples):
                return refusal(self.name, problem, samples, objection)
        unbounded = np.flatnonzero(np.isinf(brackets.rises(refined=True)))
        if len(unbounded):
            return refusal(self.name, problem, samples, *brackets.shortfall(unbounded.tolist()))

        count = self.max_experiments - 3
        shares = np.arange(1, count + 1)[:, np.newaxis] / (count + 1)
        if self.spacing == "random":
            shares = np.random.default_rng(self.seed).random((count, 1))
        for share in shares:
            brackets.measure_between(share)
            if objection := samples.objection():
                return refusal(self.name, problem, samples, objection)
        rises = brackets.rises(refined=count > 0)
        rises = np.where(samples.measurable, rises, brackets.rises(refined=True))
        return design_for_rise(self.name, problem, samples, float(rises.sum()), MONOTONE)


class Brackets:
    """The experiments of Algorithm 1, on each agent's own scale. `references` is y*."""

    def __init__(self, problem: Problem, samples: SampleSet, level: float | None) -> None:
        self.problem = problem
        self.samples = samples
        self.extra = np.zeros(problem.wiring.agent_count, dtype=np.intp)
        self._level_is_free = level is None
        wiring = problem.wiring
        self.references = first_levels(wiring, samples) if level is None else level + wiring.offsets
        self._rest = np.where(samples.measurable, samples.hints.resting_output, self.references)

    def straddle_rest(self) -> None:
        """The first two experiments, which should lie on either side of u = 0."""
        span, zeros = self._span(), np.zeros(len(self._rest))
        for side in (1, -1):
            outputs = self._rest + side * span / 2
            self.samples.measure(
                self.samples.willing, zeros, outputs, self.samples.hints.slope, PRECISION * span
            )
        if not self.samples.own.counts.all():
            self.samples.measure(
                self.samples.willing & (self.samples.own.counts == 0),
                zeros, self._rest, 10 * self.samples.hints.slope, PRECISION * span,
            )  # fmt: skip

    def pass_reference(self) -> None:
        """The third experiment, which should lie a little beyond y*."""
        if self._level_is_free:
            self.references = self._balanced_references()
        self.references = self._led(self.samples.own)[1]
        side = np.where(self.references >= self._rest, 1.0, -1.0)
        self._pull(self.samples.willing, self.references + 0.1 * side * self._span())

    def widen(self) -> None:
        """Go further out until u = 0 and y = y* both lie between samples."""
        samples = self.samples
        for attempt in range(MAX_WIDENINGS):
            boxes = samples.limits.attained()
            up = self._further(boxes, self.references, attempt)
            down = -self._further(boxes.mirrored, -self.references, attempt)
            which = samples.willing & ~samples.leaders & ~(np.isnan(up) & np.isnan(down))
            if not which.any() or samples.objection():
                return
            upward = np.isnan(down) | (~np.isnan(up) & (attempt % 2 == 0))
            self._pull(which, np.where(upward, up, down), 4.0**attempt)
            self.extra += which

    def measure_between(self, share: Floats) -> None:
        self._pull(self.samples.willing, self._rest + share * (self.references - self._rest))

    def rises(self, *, refined: bool) -> Floats:
        boxes, references = self._led(self.samples.limits.proven())
        rises = rise_bounds(boxes.shifted(references), np.zeros(boxes.count), refined=refined)
        return np.where(self.samples.leaders, 0.0, rises)

    def shortfall(self, agents: list[int]) -> tuple[str, tuple[NextExperiment, ...]]:
        """Say which bracket is missing for these agents, and what would supply it."""
        samples, boxes = self.samples, self.samples.own
        surrogate = Surrogate(self.problem, samples)
        rests = (boxes.largest(boxes.u - boxes.du) >= 0) & (boxes.least(boxes.u + boxes.du) <= 0)
        middle = (boxes.largest(boxes.y) + boxes.least(boxes.y)) / 2
        beyond = self.references + 0.1 * (self.references - middle) - surrogate.origin
        feedback = np.where(rests, 1e3, 1e-3) * surrogate.slopes
        past_zero = -0.1 * (boxes.largest(boxes.u) + boxes.least(boxes.u))
        aims = surrogate.curves.cross(np.where(rests, 0.0, past_zero), beyond, feedback)
        inputs, outputs = np.clip(aims.u, samples.low, samples.high), aims.y + surrogate.origin
        wanted = tuple(
            NextExperiment(samples.names[i], float(inputs[i]), float(outputs[i])) for i in agents
        )
        agent = agents[0]
        if samples.measurable[agent] and not samples.willing[agent]:
            return samples.restless(agent), wanted
        if samples.limits.flat[agent]:
            return f"The samples cannot bound m. {samples.flat_stretch(agent)}", ()
        if rests[agent]:
            missing = f"the output y* = {self.references[agent]:.6g}"
            remedy = "Choose a reference that it can reach, or use"
        else:
            missing = f"a steady state at the input {samples.lab.given_input(agent, 0.0):.6g}"
            remedy = "An integrator, for one, has none that can be bracketed. Use"
        return (
            f"The samples of agent {samples.names[agent]!r} do not bracket {missing}, so they "
            f'cannot bound m. {remedy} method = "certified", which needs no such bracket.'
        ), wanted

    def _led(self, boxes: Boxes) -> tuple[Boxes, Floats]:
        return follow_leaders(self.problem.wiring, self.samples, boxes, self.references)

    def _span(self) -> Floats:
        distances = np.abs(self.references - self._rest)
        return np.maximum(distances, max(0.1 * float(distances.mean()), self.problem.epsilon))

    def _balanced_references(self) -> Floats:
        """The formation at which the surrogate's inputs sum to zero, which makes its m least."""
        wiring = self.problem.wiring
        surrogate = Surrogate(replace(self.problem, controller=Proportional()), self.samples)
        rigid = 1e3 * wiring.agent_count * wiring.hops.max() * surrogate.overall_slope
        levels = surrogate.solve(np.full(wiring.edge_count, rigid)).points.y
        return surrogate.origin + wiring.part_means(levels)

    def _further(self, boxes: Boxes, references: Floats, attempt: int) -> Floats:
        """The output to aim at for a missing upper bracket, or NaN where there is none to get."""
        highest, largest = boxes.largest(boxes.y - boxes.dy), boxes.largest(boxes.u - boxes.du)
        past_reference = references + 0.1 * 1.5**attempt * self._span()
        aims = np.where(highest < references, past_reference, np.nan)
        aims = np.where(largest < 0, np.fmax(aims, highest + 3.0**attempt * self._span()), aims)
        # A sample at the input limit brackets nothing: one between it and y* must.
        inside = np.isfinite(boxes.mirrored.staircase.floor_at(np.arange(boxes.count), -references))
        between = references + 0.25 ** (attempt + 1) * (highest - references)
        at_limit = np.where((highest > references) & ~inside, between, np.nan)
        return np.where(np.isinf(largest), at_limit, aims)

    def _pull(self, which: Bools, outputs: Floats, firmness: float = 1.0) -> None:
        """Aim at these outputs, with feedback that is strong against each agent's slope."""
        which = which & ~self.samples.leaders
        if not which.any():
            return
        surrogate = Surrogate(self.problem, self.samples)
        points, overall = surrogate.points, surrogate.overall_slope
        rise = points.largest(points.u) - points.least(points.u)
        run = points.largest(points.y) - points.least(points.y)
        slopes = np.clip(rise / np.maximum(run, 1e-3 * self._span()), 0.01 * overall, 1e3 * overall)
        outputs = np.where(which, outputs, self.references)
        inputs = surrogate.curves.cross(0 * outputs, outputs - surrogate.origin, 100 * slopes).u
        resolution = PRECISION * self._span() / firmness
        self.samples.measure(which, inputs, outputs, 10 * firmness * slopes, resolution)
