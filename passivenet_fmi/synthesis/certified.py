"""`certified`: the least gain that the bracket certificate proves, with adaptive experiments."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Bools
from passivenet_fmi.network.steady_state import SteadyState
from passivenet_fmi.synthesis.campaign import Campaign, Target
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.per_edge import leanest_shape
from passivenet_fmi.synthesis.problem import Method, Problem
from passivenet_fmi.synthesis.surrogate import NO_COUPLING, Surrogate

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
    max_experiments: int = 12

    name = "certified"
    needs = "lab"

    def __post_init__(self) -> None:
        self._require_choice("gains", ("uniform", "per-edge"))
        self._require_count("max_experiments", 1)

    def _design(self, problem: Problem) -> Design:
        campaign = Campaign(self.name, problem, self._lab(problem), self.max_experiments)
        search = GainSearch(campaign, per_edge=self.gains == "per-edge")
        for target in (search.target, search.high_target):
            if objection := campaign.run(target):
                return campaign.refusal(objection)
            if search.least == math.inf:
                return campaign.refusal(_out_of_range(campaign))
            if campaign.balance.lacking.any():
                break
            if state := search.first_proven(search.ideal.state):
                return _proven(campaign, search, state)
        reason = f"No gain is proven. {campaign.shortfall(search.ideal)}"
        return campaign.refusal(reason, campaign.wanted(search.ideal))


def _proven(campaign: Campaign, search: "GainSearch", state: SteadyState) -> Design:
    if search.least == 0:
        return campaign.design(state, NO_COUPLING)
    excess = float(state.gains.max()) / search.least
    if excess <= LOOSE:
        return campaign.design(state)
    warning = f"The gain is about {excess:.3g} times the least that works."
    if state is search.ideal.state:
        return campaign.design(state, f"{warning} {SATURATED}")
    design = campaign.design(state, f"{warning} {campaign.shortfall(search.ideal)}")
    return replace(design, next_experiments=campaign.wanted(search.ideal))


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
        """The `ideal` target, or the higher gain that coarse tables leave the others to prove."""
        ideal = self._ideal(surrogate)
        if ideal is None:
            return None
        self.ideal = ideal
        tabled = ~self._campaign.samples.measurable
        state = (
            self.first_proven(ideal.state, tabled) if tabled.any() and not tabled.all() else None
        )
        return ideal if state is None else self._target(surrogate, float(state.gains.max()))

    def high_target(self, surrogate: Surrogate) -> Target | None:
        """A gain so high that any samples on both sides of its operating point prove it."""
        target = self.target(surrogate)
        return target and self._target(surrogate, 1e4 * float(target.state.gains.max()))

    def _ideal(self, surrogate: Surrogate) -> Target | None:
        small, limits = surrogate.small_gain, self._limits(surrogate)
        self.least = surrogate.least_scale(self._shape, self._epsilon, self.least or small, limits)
        if self.least == math.inf:
            return None
        if self.least == 0:
            self._shape = np.ones_like(self._shape)
            return self._target(surrogate, small)
        if self._per_edge:
            self._reshape(surrogate, limits)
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

        This scans, since the bound is not monotone in the gain.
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
            state = campaign.surrogate.solve(scale * self._shape) if growth else start
            if suffices(state):
                break
            failed = scale
        else:
            campaign.surrogate.resume_from(start)
            return None
        while scale > 1.002 * failed:
            middle = math.sqrt(scale * failed)
            trial = campaign.surrogate.solve(middle * self._shape)
            if suffices(trial):
                scale, state = middle, trial
            else:
                failed = middle
        return state

    def _target(self, surrogate: Surrogate, scale: float) -> Target:
        state = surrogate.solve(scale * self._shape)
        room = (1 - 1e-8) * self._epsilon - state.error
        return Target(state, max(room, 1e-7 * self._epsilon))

    def _has_room(self, target: Target, rung: int) -> bool:
        """Whether the proof can close with samples of a precision that experiments reach."""
        state, radius = target
        if rung == 0 and radius < 0.004 * self._epsilon:
            return False
        slopes = self._campaign.problem.controller.least_slope(state.edge_errors, radius)
        return bool(slopes.min() > 1e-7 * self._campaign.surrogate.controller_slope)

    def _limits(self, surrogate: Surrogate) -> tuple[float, float]:
        """The scales past which the gains count as none, and as unbounded."""
        largest_flow = self._campaign.problem.wiring.agent_count * surrogate.input_reach
        ample = largest_flow / (surrogate.controller_slope * self._epsilon)
        return 1e-9 * min(surrogate.small_gain, ample), 1e4 * ample

    def _reshape(self, surrogate: Surrogate, limits: tuple[float, float]) -> None:
        """A new shape moves the operating point, so it must pay and leave room to measure."""
        campaign = self._campaign
        if campaign.rounds >= campaign.budget - 4 and self._shape.min() < 1:
            return
        shape, least = leanest_shape(surrogate, self._shape, self.least, limits)
        if least * np.linalg.norm(shape) < 0.999 * self.least * np.linalg.norm(self._shape):
            self._shape, self.least = shape, least


def _out_of_range(campaign: Campaign) -> str:
    surrogate, samples = campaign.surrogate, campaign.samples
    points, parts = surrogate.points, campaign.problem.wiring.parts
    tops = np.where(surrogate.capped, points.largest(points.y), np.inf)
    bottoms = np.where(surrogate.floored, points.least(points.y), -np.inf)
    lowest_tops = np.full(len(parts), np.inf)
    np.minimum.at(lowest_tops, parts, tops)
    high = int(np.argmax(bottoms - lowest_tops[parts]))
    low = int(np.argmin(np.where(parts == parts[high], tops, np.inf)))
    if not bottoms[high] > tops[low]:
        return "No gain meets the goal on the measured curves. Allow a larger epsilon."
    top = samples.pair(low, samples.high[low], tops[low] + surrogate.origin[low])
    bottom = samples.pair(high, samples.low[high], bottoms[high] + surrogate.origin[high])
    return (
        f"No gain meets the goal within the input ranges: agent {samples.names[low]!r} can go no "
        f"higher than ({top}), and agent {samples.names[high]!r} no lower than ({bottom}). "
        "Widen their input_range, or change the formation or epsilon."
    )
