"""Try the models' best filters on the agents, until one keeps the margin and the limits."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.goal import Goal, Transient
from passivenet_fmi.synthesis.edge_filter.candidates import Candidates

_MOST_CORRECTIONS, _MOST_TRIALS = 5, 14
# A loop that does not settle is tried again with this many times the margin.
_RETREAT = 3.0
# A correction aims this much beyond the limit that was broken.
_BEYOND = 1.04
# A peak input within this factor of its limit makes good use of it.
_NEAR = 1.15
# The first and the last factor by which a neighbour's lead or lag differs.
_WIDE, _NARROW = 1.6, 1.1


class Observed(NamedTuple):
    """`transient` is None where the loop did not settle. `resting_input` is the largest |u|."""

    transient: Transient | None
    gain_margin: float = 0.0
    resting_input: float = 0.0


def broken_limits(goal: Goal, transient: Transient) -> dict[str, float]:
    """Each limit that is broken, with its figure over the limit. One never reached is infinite."""
    figures = {key: getattr(transient, key) for key in goal.limits}
    ratios = {k: math.inf if f is None else f / goal.limits[k] for k, f in figures.items()}
    return {key: ratio for key, ratio in ratios.items() if ratio > 1}


def search_filter(
    candidates: Candidates,
    trial: Callable[[EdgeFilter | None], Observed],
    goal: Goal,
    deployment: Deployment,
    first_input: float,
) -> EdgeFilter | None:
    """The best of the filters that `trial` has run. `first_input` is the peak with no filter."""
    seen: dict[EdgeFilter | None, Observed] = {}
    required = deployment.gain_margin

    def faults(chosen: EdgeFilter | None) -> tuple[float, ...]:
        """Zeros where all is well. Settling comes first, then the margin, then the limits."""
        transient, margin, _ = seen[chosen] = seen.get(chosen) or trial(chosen)
        if transient is None:
            return (1.0, 0.0, 0.0)
        broken = broken_limits(goal, transient).values()
        return 0.0, max(required / margin - 1, 0.0), sum(math.log(min(r, 1e9)) for r in broken)

    margin, most_peak = required, (goal.peak_input or math.inf) / max(first_input, 1e-300)
    for _ in range(_MOST_CORRECTIONS):
        faults(chosen := candidates.fastest(margin, most_peak))
        transient, found, resting = seen[chosen]
        limit, peak = goal.peak_input or math.inf, candidates.peak(chosen)
        if transient is None:
            margin *= _RETREAT
        elif found < required:
            margin *= _BEYOND * required / found
        elif resting < limit and not 1 <= limit / transient.peak_input < _NEAR:
            # The prediction was off. A filter that is needlessly gentle is corrected too.
            if limit > transient.peak_input and peak * _NEAR < most_peak:
                break
            most_peak = min(most_peak, peak) * limit / transient.peak_input / _BEYOND
        elif limit <= resting and most_peak < math.inf:
            # No filter changes the steady state, so nothing is gained by a slow one.
            most_peak = math.inf
        else:
            break

    # Of filters that are equally good, the last was aimed best.
    best, factor = min(reversed(seen), key=faults), _WIDE
    while any(faults(best)) and _may_improve(seen[best], goal) and factor > _NARROW:
        before = best
        for other in _neighbours(best, factor, deployment.period):
            if len(seen) < _MOST_TRIALS and candidates.margins(other)[0] >= required:
                best = min(best, other, key=faults)
            if best != before:
                break
        factor = factor if best != before else math.sqrt(factor)
    return best


def _may_improve(observed: Observed, goal: Goal) -> bool:
    """Whether the fault is one of the transient, and not of the steady state."""
    if observed.transient is None or observed.transient.time_to_goal is None:
        return False
    return observed.resting_input < (goal.peak_input or math.inf)


def _neighbours(centre: EdgeFilter | None, factor: float, period: float) -> Iterator[EdgeFilter]:
    ahead, behind = (period + centre.lead, period + centre.lag) if centre else (2 * period,) * 2
    for up, down in ((-1, -1), (1, 1), (1, 0), (0, -1), (0, 1), (-1, 0)):
        lead, lag = ahead * factor**up - period, behind * factor**down - period
        if lag > 0:
            yield EdgeFilter(float(f"{max(lead, 0.0):.4g}"), float(f"{lag:.4g}"))
