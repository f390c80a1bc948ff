"""`three-experiment`: the paper's Algorithms 1 and 2, with checked brackets and a sound M."""

from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.network.boxes import Boxes
from passivenet_fmi.network.controllers import Proportional
from passivenet_fmi.synthesis.design import Design, NextExperiment
from passivenet_fmi.synthesis.logbook import MONOTONE, Logbook
from passivenet_fmi.synthesis.potential_gain import design_for_rise, refusal, rise_bounds
from passivenet_fmi.synthesis.problem import Method, Problem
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

    def __post_init__(self) -> None:
        self._require_number("reference", positive=False)
        self._require_count("max_experiments", 3)
        self._require_choice("spacing", ("even", "random"))
        self._require_count("seed", 0)

    def _design(self, problem: Problem) -> Design:
        logbook = Logbook(self._lab(problem), problem.wiring.names, reuse=False)
        survey = Survey(problem, logbook, self.reference)
        design = self._survey(survey)
        return replace(design, extra_experiments=tuple(survey.extra.tolist()))

    def _survey(self, survey: "Survey") -> Design:
        problem, logbook = survey.problem, survey.logbook
        for step in (survey.straddle_rest, survey.pass_reference, survey.widen):
            step()
            if objection := logbook.objection():
                return refusal(self.name, problem, logbook, objection)
        unbounded = np.flatnonzero(np.isinf(survey.rises(refined=True)))
        if len(unbounded):
            return refusal(self.name, problem, logbook, *survey.shortfall(unbounded.tolist()))

        count = self.max_experiments - 3
        shares = np.arange(1, count + 1)[:, np.newaxis] / (count + 1)
        if self.spacing == "random":
            shares = np.random.default_rng(self.seed).random((count, 1))
        for share in shares:
            survey.measure_between(share)
            if objection := logbook.objection():
                return refusal(self.name, problem, logbook, objection)
        rises = survey.rises(refined=count > 0)
        rises = np.where(logbook.measurable, rises, survey.rises(refined=True))
        return design_for_rise(self.name, problem, logbook, float(rises.sum()), MONOTONE)


class Survey:
    """The experiments of Algorithm 1, on each agent's own scale. `references` is y*."""

    def __init__(self, problem: Problem, logbook: Logbook, level: float | None) -> None:
        self.problem = problem
        self.logbook = logbook
        self.extra = np.zeros(problem.wiring.agent_count, dtype=np.intp)
        self._level_is_free = level is None
        wiring = problem.wiring
        self.references = first_levels(wiring, logbook) if level is None else level + wiring.offsets
        self._rest = np.where(logbook.measurable, logbook.hints.resting_output, self.references)

    def straddle_rest(self) -> None:
        """The first two experiments, which should lie on either side of u = 0."""
        span, zeros = self._span(), np.zeros(len(self._rest))
        for side in (1, -1):
            outputs = self._rest + side * span / 2
            self.logbook.measure(
                self.logbook.willing, zeros, outputs, self.logbook.hints.slope, PRECISION * span
            )
        if not self.logbook.own.counts.all():
            self.logbook.measure(
                self.logbook.willing & (self.logbook.own.counts == 0),
                zeros, self._rest, 10 * self.logbook.hints.slope, PRECISION * span,
            )  # fmt: skip

    def pass_reference(self) -> None:
        """The third experiment, which should lie a little beyond y*."""
        if self._level_is_free:
            self.references = self._balanced_references()
        side = np.where(self.references >= self._rest, 1.0, -1.0)
        self._pull(self.logbook.willing, self.references + 0.1 * side * self._span())

    def widen(self) -> None:
        """Go further out until u = 0 and y = y* both lie between samples."""
        logbook = self.logbook
        for attempt in range(MAX_WIDENINGS):
            boxes = logbook.as_clipped(logbook.own)
            up = self._further(boxes, self.references, attempt)
            down = -self._further(boxes.mirrored, -self.references, attempt)
            which = logbook.willing & ~(np.isnan(up) & np.isnan(down))
            if not which.any() or logbook.objection():
                return
            upward = np.isnan(down) | (~np.isnan(up) & (attempt % 2 == 0))
            self._pull(which, np.where(upward, up, down), 4.0**attempt)
            self.extra += which

    def measure_between(self, share: Floats) -> None:
        self._pull(self.logbook.willing, self._rest + share * (self.references - self._rest))

    def rises(self, *, refined: bool) -> Floats:
        boxes = self.logbook.as_clipped(self.logbook.own).shifted(self.references)
        return rise_bounds(boxes, np.zeros(boxes.count), refined=refined)

    def shortfall(self, agents: list[int]) -> tuple[str, tuple[NextExperiment, ...]]:
        """Say which bracket is missing for these agents, and what would supply it."""
        logbook, boxes = self.logbook, self.logbook.own
        surrogate = Surrogate(self.problem, logbook)
        rests = (boxes.largest(boxes.u - boxes.du) >= 0) & (boxes.least(boxes.u + boxes.du) <= 0)
        middle = (boxes.largest(boxes.y) + boxes.least(boxes.y)) / 2
        beyond = self.references + 0.1 * (self.references - middle) - surrogate.origin
        feedback = np.where(rests, 1e3, 1e-3) * surrogate.slopes
        past_zero = -0.1 * (boxes.largest(boxes.u) + boxes.least(boxes.u))
        aims = surrogate.curves.cross(np.where(rests, 0.0, past_zero), beyond, feedback)
        inputs, outputs = np.clip(aims.u, logbook.low, logbook.high), aims.y + surrogate.origin
        wanted = tuple(
            NextExperiment(logbook.names[i], float(inputs[i]), float(outputs[i])) for i in agents
        )
        agent = agents[0]
        if logbook.measurable[agent] and not logbook.willing[agent]:
            return logbook.restless(agent), wanted
        if rests[agent]:
            missing = f"the output y* = {self.references[agent]:.6g}"
            remedy = "Choose a reference that it can reach, or use"
        else:
            missing = f"a steady state at the input {logbook.lab.given_input(agent, 0.0):.6g}"
            remedy = "An integrator, for one, has none that can be bracketed. Use"
        return (
            f"The samples of agent {logbook.names[agent]!r} do not bracket {missing}, so they "
            f'cannot bound m. {remedy} method = "certified", which needs no such bracket.'
        ), wanted

    def _span(self) -> Floats:
        distances = np.abs(self.references - self._rest)
        return np.maximum(distances, max(0.1 * float(distances.mean()), self.problem.epsilon))

    def _balanced_references(self) -> Floats:
        """The formation at which the surrogate's inputs sum to zero, which makes its m least."""
        wiring = self.problem.wiring
        surrogate = Surrogate(replace(self.problem, controller=Proportional()), self.logbook)
        rigid = 1e3 * wiring.agent_count * wiring.hops.max() * surrogate.overall_slope
        levels = surrogate.solve(np.full(wiring.edge_count, rigid)).points.y
        return surrogate.origin + wiring.part_means(levels)

    def _further(self, boxes: Boxes, references: Floats, attempt: int) -> Floats:
        """The output to aim at for a missing upper bracket, or NaN where there is none to get."""
        highest, largest = boxes.largest(boxes.y - boxes.dy), boxes.largest(boxes.u - boxes.du)
        past_reference = references + 0.1 * 1.5**attempt * self._span()
        aims = np.where(highest < references, past_reference, np.nan)
        aims = np.where(largest < 0, np.fmax(aims, highest + 3.0**attempt * self._span()), aims)
        return np.where(np.isinf(largest), np.nan, aims)

    def _pull(self, which: Bools, outputs: Floats, firmness: float = 1.0) -> None:
        """Aim at these outputs, with feedback that is strong against each agent's slope."""
        if not which.any():
            return
        surrogate = Surrogate(self.problem, self.logbook)
        points, overall = surrogate.points, surrogate.overall_slope
        rise = points.largest(points.u) - points.least(points.u)
        run = points.largest(points.y) - points.least(points.y)
        slopes = np.clip(rise / np.maximum(run, 1e-3 * self._span()), 0.01 * overall, 1e3 * overall)
        outputs = np.where(which, outputs, self.references)
        inputs = surrogate.curves.cross(0 * outputs, outputs - surrogate.origin, 100 * slopes).u
        resolution = PRECISION * self._span() / firmness
        self.logbook.measure(which, inputs, outputs, 10 * firmness * slopes, resolution)
