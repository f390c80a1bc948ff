"""`certified`: the least gain that the bracket certificate proves, with adaptive experiments."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.synthesis.bench import attainable
from passivenet_fmi.synthesis.campaign import Campaign, Target
from passivenet_fmi.synthesis.design import Design, NextExperiment
from passivenet_fmi.synthesis.diagnosis import (
    next_experiments,
    out_of_reach,
    rows_past_flat_stretches,
    shortfall,
)
from passivenet_fmi.synthesis.per_edge import leanest_shape, leanest_within
from passivenet_fmi.synthesis.ports.methods import design_ports
from passivenet_fmi.synthesis.problem import LEAST_ROOM, Method, Problem, experiment_budget
from passivenet_fmi.synthesis.surrogate import Surrogate
from passivenet_fmi.synthesis.travelling import Travel

# The gain to certify, over the least that works on the surrogate: the first that leaves the proof
# enough room. All but the first two serve controllers that are deep in saturation.
MARKUPS = (1.01, 1.02, 1.04, 1.08, 1.15, 1.3, 1.6, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# A gain further above the surrogate's least than this gets a warning and a list of experiments.
LOOSE = 1.05
# The share of the allowance that tables may take, where other agents can be measured.
TABLES_SHARE = 0.95

SATURATED = (
    "With less, the controller is so deep in saturation that samples can prove nothing. A larger "
    "limit would help."
)


@dataclass(frozen=True, kw_only=True)
class Certified(Method):
    gains: str = "uniform"
    max_experiments: int | None = None

    name = "certified"
    needs = "lab"
    serves_ports = True

    def __post_init__(self) -> None:
        self._require_choice("gains", ("uniform", "per-edge"))
        if self.max_experiments is not None:
            self._require_count("max_experiments", 1)

    def _design(self, problem: Problem) -> Design:
        per_edge = self.gains == "per-edge"
        budget = self.max_experiments or experiment_budget(problem.wiring.ports)
        if problem.wiring.ports > 1:
            return design_ports(problem, self._lab(problem), per_edge=per_edge, budget=budget)
        if problem.travels:
            travel = Travel(self.name, problem, self._lab(problem), budget)
            objection = travel.review()
            return travel.refusal(objection) if objection else travel.least_gains(per_edge=per_edge)
        campaign = Campaign(self.name, problem, self._lab(problem), budget)
        kind = EachEdgeSearch if per_edge and problem.norm == "max" else GainSearch
        search = kind(campaign, per_edge=per_edge)
        for target in (search.target, search.high_target):
            if objection := campaign.run(target):
                return campaign.refusal(objection)
            if search.least == math.inf:
                return campaign.refusal(out_of_reach(campaign), rows_past_flat_stretches(campaign))
            if campaign.balance.lacking.any():
                break
            if state := search.first_proven(search.ideal.state):
                return _proven(campaign, search, state)
        cause, wanted = _shortfall(campaign, search)
        return campaign.refusal(f"No gain is proven. {cause}", wanted)


def _proven(campaign: Campaign, search: "GainSearch", state: SteadyState) -> Design:
    if search.least == 0:
        if state is search.ideal.state:
            return campaign.design(state, campaign.surrogate.no_least_gain())
        warning = "The samples show no need for a gain this large, and prove no smaller one."
    elif (excess := search.excess(state.gains)) <= LOOSE:
        return campaign.design(state)
    else:
        warning = f"The gain is about {excess:.3g} times the least that works."
    if state is search.ideal.state:
        return campaign.design(state, f"{warning} {SATURATED}")
    design = campaign.design(state)
    cause, wanted = _shortfall(campaign, search)
    warnings = (f"{warning} {cause}", *design.warnings)
    return replace(design, warnings=warnings, next_experiments=wanted)


def _shortfall(campaign: Campaign, search: "GainSearch") -> tuple[str, tuple[NextExperiment, ...]]:
    target = attainable(campaign, search.ideal)
    cause = shortfall(campaign, target, f"Raise max_experiments above {campaign.budget}.")
    return cause, next_experiments(campaign, target)


class GainSearch:
    """Chooses gains as a scale times a `shape` whose largest entry is one.

    `least` is the scale at which the surrogate just meets the goal. It is zero where no coupling
    is needed, and infinite where no gain suffices. `ideal` is the target that perfect samples would
    prove.
    """

    ideal: Target

    def __init__(self, campaign: Campaign, *, per_edge: bool) -> None:
        self._campaign = campaign
        self._per_edge = per_edge
        self._epsilon = campaign.problem.epsilon
        self._shape = np.ones(campaign.problem.wiring.edge_count)
        self._rung = 0
        self.least = 0.0

    def target(self, surrogate: Surrogate) -> Target | None:
        """The `ideal` target, or the higher gain that tables and flat stretches call for."""
        ideal = self._ideal(surrogate)
        if ideal is None:
            return None
        self.ideal = ideal
        samples = self._campaign.samples
        settled = ~samples.measurable | samples.limits.flat
        state = (
            self.first_proven(ideal.state, settled) if settled.any() and not settled.all() else None
        )
        return ideal if state is None else self._target(surrogate, float(state.gains.max()))

    def high_target(self, surrogate: Surrogate) -> Target | None:
        """A gain so high that any samples on both sides of its operating point prove it."""
        target = self.target(surrogate)
        return target and self._target(surrogate, 1e4 * float(target.state.gains.max()))

    def excess(self, gains: Floats) -> float:
        """The norm of `gains`, over that of the least that work."""
        return float(np.linalg.norm(gains) / np.linalg.norm(self._shape)) / self.least

    def _gains(self, scale: float) -> Floats:
        return scale * self._shape

    def _ideal(self, surrogate: Surrogate) -> Target | None:
        small = surrogate.small_gain
        self.least = surrogate.least_scale(self._shape, self.least or small)
        if self.least == math.inf:
            return None
        if self.least == 0:
            self._shape = np.ones_like(self._shape)
            return self._target(surrogate, small)
        if self._per_edge:
            self._reshape(surrogate)
        for rung in range(self._rung, len(MARKUPS)):
            target = self._target(surrogate, MARKUPS[rung] * self.least)
            if self._has_room(target, rung):
                break
        # Later rounds never go back, since each change moves the point that they close in on.
        if self._campaign.rounds > 3:
            self._rung = rung
        return target

    def first_proven(self, start: SteadyState, agents: Bools | None = None) -> SteadyState | None:
        """The first state from `start` upwards that is proven, or whose `agents` leave room for it.

        This scans, since the certificate loosens as its anchor moves away from the samples.
        """
        campaign = self._campaign

        def suffices(state: SteadyState) -> bool:
            certificate = campaign.certificate(state)
            if agents is None:
                return certificate.proves(self._epsilon)
            radius = self._epsilon - state.error
            return radius > 0 and (
                certificate.slack(radius)[agents].sum()
                < TABLES_SHARE * certificate.allowance(radius)
            )

        first = failed = float(start.gains.max())
        for growth in (0.0, *np.geomspace(0.005, 1e7, 32)):
            scale = first * (1 + growth)
            state = campaign.surrogate.solve(self._gains(scale)) if growth else start
            if suffices(state):
                break
            failed = scale
        else:
            campaign.surrogate.resume_from(start)
            return None
        while scale > 1.002 * failed:
            middle = math.sqrt(scale * failed)
            trial = campaign.surrogate.solve(self._gains(middle))
            if suffices(trial):
                scale, state = middle, trial
            else:
                failed = middle
        return state

    def _target(self, surrogate: Surrogate, scale: float) -> Target:
        state = surrogate.solve(self._gains(scale))
        room = (1 - 1e-8) * self._epsilon - state.error
        return Target(state, max(room, 1e-7 * self._epsilon))

    def _has_room(self, target: Target, rung: int) -> bool:
        """Whether the proof can close with samples of a precision that experiments reach."""
        state, radius = target
        if rung == 0 and radius < LEAST_ROOM * self._epsilon:
            return False
        slopes = self._campaign.problem.controller.least_slope(state.edge_errors, radius)
        return bool(slopes.min() > 1e-7 * self._campaign.surrogate.controller_slope)

    def _reshape(self, surrogate: Surrogate) -> None:
        """A new shape moves the operating point, so it must pay and leave room to measure."""
        campaign = self._campaign
        if campaign.rounds >= campaign.budget - 4 and self._shape.min() < 1:
            return
        shape, least = leanest_shape(surrogate, self._shape, self.least)
        if least * np.linalg.norm(shape) < 0.999 * self.least * np.linalg.norm(self._shape):
            self._shape, self.least = shape, least


class EachEdgeSearch(GainSearch):
    """Per-edge gains for the largest single error.

    Scaling such gains makes no room for the proof, since the error of a weak edge may rise with
    them. So they are chosen for a goal that is tighter by the first markup, and any further gain
    is added to all edges alike.
    """

    _lean: Floats | None = None

    def _gains(self, scale: float) -> Floats:
        chosen = MARKUPS[0] * self.least
        return chosen * self._shape + (scale - chosen)

    def _ideal(self, surrogate: Surrogate) -> Target | None:
        self._shape = np.ones_like(self._shape)
        return super()._ideal(surrogate)

    def _reshape(self, surrogate: Surrogate) -> None:
        """New gains move the operating point, so the last ones stay while their room is right."""

        def room(gains: Floats) -> float:
            return 1 - surrogate.solve(gains).error / self._epsilon

        lean, uniform = self._lean, MARKUPS[0] * self.least * self._shape
        if lean is None or not LEAST_ROOM <= room(lean) <= 4 * LEAST_ROOM:
            start = uniform if lean is None else lean
            lean = self._lean = leanest_within(surrogate, start, self._epsilon / MARKUPS[0])
        if room(lean) >= LEAST_ROOM and np.linalg.norm(lean) < np.linalg.norm(uniform):
            self._shape, self.least = lean / lean.max(), float(lean.max()) / MARKUPS[0]
