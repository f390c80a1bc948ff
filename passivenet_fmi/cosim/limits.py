"""Find by trials how far a setting of the sampled loop may go: its period, and its margins."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.trials import Trials

# The shares of a proposed value that are tried in turn.
_SHARES = (1.0, 0.8, 0.4, 0.15, 0.05, 0.015, 0.005, 0.001)
# A gap between a value that works and one that does not is halved until it is within this factor.
_CLOSE = 1.2
# Gains beyond the models' margin are tried at this ratio, in at most this many runs.
_RUNG, _MOST_RUNGS = 1.08, 12


class Proposal(NamedTuple):
    """A period to try, with inputs that apply `ticks` periods late.

    Where it is `doubtful`, the models do not vouch for shorter periods, so half of it is run too.
    """

    period: float
    ticks: int = 0
    doubtful: bool = False


class Confirmed(NamedTuple):
    """The `period` that worked, for this many `ticks` from the start. Or else `why` none did."""

    period: float | None
    ticks: int | None = None
    why: str = ""


def confirm_periods(trials: Trials, proposals: Sequence[Proposal]) -> list[Confirmed]:
    """For each proposal, the longest period up to it that works from the start and from rest."""
    # The loop is at rest now, and a run from the start would lose that.
    for proposed, ticks, doubtful in proposals:
        whole = _runnable(proposed, trials.constant_step)
        for period in filter(None, (whole, _runnable(doubtful * whole / 2, trials.constant_step))):
            trials.from_rest(Timing(period, ticks * period))
    return [_confirmed(trials, proposal) for proposal in proposals]


def _confirmed(trials: Trials, proposal: Proposal) -> Confirmed:
    step, tried = trials.constant_step, {}

    def decays(period: float) -> bool:
        timing = Timing(period, proposal.ticks * period)
        tried[period] = trials.from_start(timing).decays and trials.from_rest(timing).decays
        return bool(tried[period])

    def works(period: float) -> bool:
        if not (period := _runnable(period, step)) or None in tried.values() or not decays(period):
            return False
        half = _runnable(period / 2, step)
        return not (half and (proposal.doubtful or False in tried.values())) or decays(half)

    if period := _runnable(_largest(works, proposal.period), step):
        return Confirmed(period, trials.from_start(Timing(period, proposal.ticks * period)).ticks)
    if None in tried.values():
        return Confirmed(None, why="an agent's stop_time leaves no time to run the sampled loop")
    if not tried:
        return Confirmed(
            None,
            why=f"by the measured dynamics it is shorter than an agent's constant step of "
            f"{step:.3g} s, so it cannot be run. A plain loop at that step is likely to be "
            "unstable. The verdict is for controllers that act more often",
        )
    span = " to ".join(f"{period:.3g}" for period in sorted({min(tried), max(tried)}))
    return Confirmed(None, why=f"the sampled loop was run at {span} s, and did not settle")


def confirm_margins(
    trials: Trials, timing: Timing, gain: float, delay: float, *, required: float
) -> tuple[float, float]:
    """The largest factor on the gains, and further delay, up to these, that the loop bears."""

    def bears(boost: float) -> bool:
        return bool(trials.from_rest(timing._replace(boost=boost)).decays)

    # A loop can be stable again beyond a range of gains, so the way up has no long leaps where
    # the models do not vouch for it.
    first = max(min(gain, required), 1.0)
    count = min(math.ceil(math.log(required / first, _RUNG)), _MOST_RUNGS) + 1
    borne = 1.0
    for boost in [*np.geomspace(first, required, count).tolist(), max(gain, required)]:
        if boost > borne and not bears(boost):
            borne = _narrowed(bears, borne, boost)
            break
        borne = boost

    def waits(more: float) -> bool:
        return bool(trials.from_rest(timing._replace(delay=timing.delay + more)).decays)

    return borne, _largest(waits, delay) if delay else 0.0


def _largest(works: Callable[[float], bool], proposed: float) -> float:
    """The proposed value, or a smaller one that works, or zero."""
    failed = proposed
    for value in (share * proposed for share in _SHARES):
        if works(value):
            return _narrowed(works, value, failed)
        failed = value
    return 0.0


def _narrowed(works: Callable[[float], bool], low: float, high: float) -> float:
    while high > _CLOSE * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if works(middle) else (low, middle)
    return low


def _runnable(period: float, step: float) -> float:
    """Rounded down to whole constant steps, or else to three digits: what is shown was run."""
    if not period:
        return 0.0
    unit = step or 10.0 ** (math.floor(math.log10(period)) - 2)
    return float(f"{math.floor(period / unit * (1 + 1e-9)) * unit:.12g}")
