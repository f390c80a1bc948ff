"""The longest sample period at which the measured models of the plain sampled loop are stable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from passivenet_fmi.analysis.dynamics import Complexes, listed
from passivenet_fmi.analysis.matrices import eigenvalues
from passivenet_fmi.analysis.sampled.bound import LoopBound
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.loop import SampledLoop

# Loops with more states than this get a sufficient test in place of their eigenvalues.
MOST_DENSE_STATES = 200
# The share of the models' limit that is tried. At the limit itself nothing would be seen to decay.
SAFETY = 0.96
# A loop gain above this at the top of the tested band rests on dynamics that nobody saw.
MOST_UNSEEN_GAIN = 8.0
# The first period of a scan, and one for barely damped loops, over the loop's fastest time scale.
_SHORT, _SHORTEST = 1e-3, 1e-5


@dataclass(frozen=True)
class SamplePeriod:
    """Whether, by the models, a sampled controller keeps the steady state stable.

    It does at every period up to `seconds` ("limited"), at every period at all ("unlimited"), or
    not even at very short ones ("none"). `why` explains "none" and "unknown". A limit is
    `doubtful` where the models' errors could move it far. None of this is stated before it is run.
    """

    kind: Literal["limited", "unlimited", "none", "unknown"]
    seconds: float | None = None
    why: str = ""
    doubtful: bool = False


def longest_period(identified: IdentifiedLoop, *, ticks: int = 0) -> SamplePeriod:
    """Each input is applied `ticks` periods after its sample."""
    if identified.gap is not None:
        return SamplePeriod("unknown", why=identified.gap)
    loop, rate = replace(identified.cautious, ticks=ticks), identified.rate
    limit = _limit(loop, rate, identified.fastest_crossover)
    if limit == 0:
        return _never_stable(identified)
    if limit == np.inf:
        return SamplePeriod("unlimited")
    if unseen := identified.strong_at(identified.tops, MOST_UNSEEN_GAIN):
        return SamplePeriod(
            "unknown",
            why=f"at these gains the loop is faster than {listed(unseen)} could be measured, for "
            "noise or step size",
        )
    # A hold delays by half a period.
    allowance = identified.timing_error(limit * (ticks + 0.5)) / (ticks + 0.5)
    doubtful = allowance > limit / 4 or bool(identified.strong_at(identified.tops, 1.0))
    return SamplePeriod("limited", SAFETY * (limit - min(allowance, limit / 4)), doubtful=doubtful)


def unchecked_frequency(identified: IdentifiedLoop) -> float | None:
    """The fastest swing that the continuous loop may not damp, unless the models rule it out."""
    suspect, loop = identified.suspect_frequency, identified.cautious
    if suspect and identified.gap is None and identified.timing_error(0.0) == 0:
        period = 1e-3 / suspect
        if loop.state_count(period) <= MOST_DENSE_STATES:
            cleared = loop.is_stable(period)
        else:
            bound = LoopBound(loop, identified.rate)
            cleared = bound.is_stable(period, bound.degree_loads)
        suspect = 0.0 if cleared else suspect
    return max(suspect, identified.unexplained) or None


def _never_stable(identified: IdentifiedLoop) -> SamplePeriod:
    loop = identified.loop
    direct = loop.wiring.weighted_degrees(loop.edges.d) + loop.feedback
    through = np.zeros(len(direct))
    for group in loop.groups:
        through[group.agents] = (
            np.abs(eigenvalues(group.feedthrough)).max(axis=1) * direct[group.agents]
        )
    # A Laplacian's largest eigenvalue lies between the largest degree and twice that.
    if culprits := [loop.wiring.names[a] for a in np.flatnonzero(through >= 0.5)]:
        return SamplePeriod(
            "none",
            why=f"the input of {listed(culprits)} reaches the output at once, and at these gains "
            "each sample overcorrects the last. Add [deployment], whose filter mends that, or use "
            'the lag controller: [controller] kind = "lag", with a time_constant well above the '
            "period",
        )
    return SamplePeriod("unknown", why="the measured dynamics do not show any period to be stable")


def _limit(loop: SampledLoop, rate: float, crossover: float) -> float:
    """The limit, or zero if a period far below every time scale is unstable too."""
    room = MOST_DENSE_STATES - loop.state_count(np.inf)
    # Periods far below a dead time take too many states, and differ only by a little delay.
    first = max(_SHORT / rate, 2 * loop.total_delay / max(room, 1))
    if room >= 0 and first * crossover < 0.5:
        if loop.is_stable(first):
            return _scan(loop.is_stable, loop, rate, first)
        if not loop.total_delay:
            return _first_limit(loop.is_stable, loop, rate)
    return _bounded_limit(loop, rate)


def _bounded_limit(loop: SampledLoop, rate: float) -> float:
    """Load the agents by their degrees; then go on with loads that suit what each can bear."""
    bound = LoopBound(loop, rate)
    limit = _first_limit(partial(bound.is_stable, loads=bound.degree_loads), loop, rate)
    shape = bound.tolerances(limit) if 0 < limit < np.inf else None
    if shape is None:
        return limit
    stable = partial(bound.is_stable, loads=bound.loads(shape))
    return _scan(stable, loop, rate, limit) if stable(1.02 * limit) else limit


def _first_limit(stable: Callable[[float], bool], loop: SampledLoop, rate: float) -> float:
    for period in (_SHORT / rate, _SHORTEST / rate):
        if stable(period):
            return _scan(stable, loop, rate, period)
    return 0.0


def _scan(stable: Callable[[float], bool], loop: SampledLoop, rate: float, period: float) -> float:
    """Lengthen a stable period until it first fails, and narrow that down."""
    decay = -loop.poles.real.max(initial=-rate)
    # Far beyond the slowest time constant, each period sees the same static network.
    end = 1e3 * (1 / decay + loop.total_delay) if decay > 0 else 1e15 / rate
    ringing = loop.poles[loop.poles.imag > 0.5 * np.abs(loop.poles.real)]
    ringing = np.unique(ringing.astype(np.complex64))
    while period < end:
        longer = min(period * (3.0 if period * rate < 0.05 else 1.4), _next_near(ringing, period))
        if not stable(longer):
            return last_stable(stable, period, longer)
        period = longer
    return np.inf


def last_stable(stable: Callable[[float], bool], low: float, high: float) -> float:
    """Narrow down, to 1 %, where `stable` ends between a value that is and one that is not."""
    while high > 1.01 * low:
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if stable(middle) else (low, middle)
    return low


def _next_near(ringing: Complexes, period: float) -> float:
    """The next period to try, so as not to step over one that a resonance upsets.

    Such ranges are about as narrow as the damping ratio, and worst at whole half cycles.
    """
    ringing = ringing[(-ringing.real * period < 4) & (ringing.imag * period < 16 * np.pi)]
    turn = ringing.imag.astype(np.float64) * period
    damping = np.abs(ringing.real / ringing.imag)
    ratio = np.where(turn < 1.5, np.maximum(1.1, 0.2 / turn), 1 + np.clip(damping / 2, 0.01, 0.1))
    if len(ringing) <= 100:
        ratio = np.minimum(ratio, np.pi * np.floor(turn / np.pi + 1.001) / turn)
    return period * float(ratio.min(initial=np.inf))
