"""The paper's gain m/M (Algorithm 2), which `three-experiment` and `lti` share.

The steady state minimises K*(y) + gain·Γ(ζ). At any y* in formation Γ is zero, so gain·Γ(ζ) ≤ m,
the rise of K* from the resting outputs to y*. M is the least Γ at an error of epsilon.
"""

import math
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.model.controllers import ROUNDING, Controller, covered_share
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.design import Design, NextExperiment, SweepPoint
from passivenet_fmi.synthesis.problem import Problem
from passivenet_fmi.synthesis.sample_set import SAMPLES_HOLD, SampleSet
from passivenet_fmi.synthesis.surrogate import Surrogate
from passivenet_fmi.synthesis.sweep import tightened


def least_potential(controller: Controller, epsilon: float, edge_count: int) -> float:
    """A lower limit on the paper's M: ρ·ε²/2, with ρ the least γ(z)/z up to ε."""
    slope = float(controller.least_slope(np.zeros(edge_count), epsilon).min())
    return slope * epsilon**2 / 2 * covered_share(edge_count)


def rise_bounds(boxes: Boxes, references: Floats, *, refined: bool) -> Floats:
    """An upper limit on each agent's m, the integral of u from its resting output to y*.

    The plain limit is one rectangle (Algorithm 1), and the `refined` one a rectangle between each
    two samples (Proposition 2). Either is infinite where a bracket that it needs is missing.
    """
    return np.maximum(
        _fall(boxes, references, refined), _fall(boxes.mirrored, -references, refined)
    )


def _fall(boxes: Boxes, references: Floats, refined: bool) -> Floats:
    """The limit for agents that rest above y*, so that u is negative in between."""
    steps = boxes.staircase
    inside = (steps.floor < 0) & (steps.top > np.maximum(steps.bottom, references[steps.agent]))
    agents, depths = steps.agent[inside], -steps.floor[inside]
    lengths = steps.top[inside] - np.maximum(steps.bottom[inside], references[agents])
    if refined:
        return np.asarray(np.bincount(agents, depths * lengths, boxes.count), dtype=np.float64)
    deepest = np.zeros(boxes.count)
    np.maximum.at(deepest, agents, depths)
    return deepest * np.bincount(agents, lengths, boxes.count)


def follow_leaders(
    wiring: Wiring, samples: SampleSet, boxes: Boxes, references: Floats
) -> tuple[Boxes, Floats]:
    """Move y* to the output of each part's leader, which adds nothing to m there.

    That output is uncertain, and moving y* is the same as moving the other agents' samples, so
    their boxes grow by as much.
    """
    leaders, known = samples.leaders, samples.boxes
    low, high = (np.where(leaders, end, 0.0) for end in known.transposed.holding_inputs())
    levels = wiring.part_sums(np.where(leaders, (low + high) / 2 - wiring.offsets, 0.0))
    margins = wiring.part_sums((high - low) / 2 + ROUNDING * np.abs(high))
    return (
        replace(boxes, dy=boxes.dy + margins[boxes.agent]),
        np.where(wiring.part_has(leaders), levels + wiring.offsets, references),
    )


def rival_leaders(wiring: Wiring, samples: SampleSet) -> str | None:
    """No samples can show that two leaders are exactly in formation, so m has no limit."""
    leaders = samples.leaders
    rivals = np.flatnonzero(leaders & (wiring.part_sums(leaders.astype(np.float64)) > 1))
    if len(rivals) == 0:
        return None
    return (
        f"The inputs of {samples.listed(rivals.tolist())} have no effect, and m needs one common "
        'level. Use method = "certified", which does not.'
    )


def _leading(samples: SampleSet) -> list[str]:
    leaders = np.flatnonzero(samples.leaders).tolist()
    premise = f"No input of any size moves the output of {samples.listed(leaders)}."
    return [f"{premise} The samples agree with that, and cannot prove it."] if leaders else []


def refusal(
    method: str,
    problem: Problem,
    samples: SampleSet,
    reason: str,
    wanted: tuple[NextExperiment, ...] = (),
) -> Design:
    return Design(
        method=method,
        epsilon=problem.epsilon,
        gains=None,
        reason=reason,
        samples=samples.own.samples(),
        next_experiments=wanted,
        warnings=samples.warnings(),
    )


def design_for_rise(
    method: str, problem: Problem, samples: SampleSet, rise: float, *premises: str
) -> Design:
    """The design with the gain m/M, where m is `rise`, which holds under `premises`."""
    epsilon, edges = problem.epsilon, problem.wiring.edge_count
    potential = least_potential(problem.controller, epsilon, edges)
    if not potential > 0:
        reason = "The controller's least slope up to epsilon is zero, so M is too: choose another."
        return refusal(method, problem, samples, reason)
    surrogate = Surrogate(problem, samples)
    proven = SAFETY * rise / potential
    needless = (
        proven < 1e-3 * surrogate.small_gain
        and surrogate.solve(np.full(edges, 1e-9 * surrogate.small_gain)).error <= epsilon
    )
    gain = surrogate.small_gain if needless or proven == 0 else proven
    state = surrogate.solve(np.full(edges, gain))
    sweep = [
        SweepPoint(
            gain * factor,
            surrogate.solve(np.full(edges, gain * factor)).error,
            epsilon / math.sqrt(factor) if factor >= 1 else None,
        )
        for factor in (10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3)
    ]
    return Design(
        method=method,
        epsilon=epsilon,
        gains=state.gains,
        bound=epsilon,
        inputs=np.clip(state.inputs, samples.low, samples.high),
        outputs=state.points.y + surrogate.origin,
        samples=samples.own.samples(),
        sweep=tightened(sweep, state.gains, problem.controller),
        assumptions=(premises[0], SAMPLES_HOLD, *premises[1:], *_leading(samples)),
        warnings=((surrogate.no_least_gain(),) if needless else ()) + samples.warnings(),
    )
