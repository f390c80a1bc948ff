"""Which gains keep the loop stable, by the models that were fitted at its operating point."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import Complexes
from passivenet_fmi.analysis.sampled.bound import LoopBound
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.loop import Edges, Group, SampledLoop
from passivenet_fmi.analysis.sampled.period import MOST_DENSE_STATES, last_stable
from passivenet_fmi.model.deployment import Deployment

# The factors on the gains that are tried. A range that lies between two of them is missed.
FACTORS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
# Beside the loop's fastest time scale: a lag that stands for none, and a period that does.
_NO_LAG, _NO_PERIOD = 1e-3, 1e-6
# Padé's approximant of this order has a dead time's phase within 0.1 % up to half a cycle.
_PADE_ORDER = 5


class UnstableRanges(NamedTuple):
    """Ranges of factors on the gains. Unless `certain`, they are only not shown to be stable."""

    ranges: list[tuple[float, float]]
    certain: bool


def unstable_ranges(
    identified: IdentifiedLoop, edges_at: Callable[[float], Edges], deployment: Deployment | None
) -> UnstableRanges:
    """`edges_at` linearises the edges with their gains times a factor."""
    if deployment is None:
        loop, period = _continuous(identified)
    else:
        loop, period = replace(identified.loop, delay=deployment.delay), deployment.period
    certain = loop.state_count(period) <= MOST_DENSE_STATES

    def is_stable(factor: float) -> bool:
        scaled = replace(loop, edges=edges_at(factor))
        if certain:
            return scaled.is_stable(period)
        bound = LoopBound(scaled, identified.rate)
        return bound.is_stable(period, bound.degree_loads)

    stable = {factor: is_stable(factor) for factor in FACTORS}
    ends = [] if stable[FACTORS[0]] else [FACTORS[0]]
    for low, high in pairwise(FACTORS):
        if stable[low] and not stable[high]:
            ends.append(last_stable(is_stable, low, high))
        elif stable[high] and not stable[low]:
            ends.append(1 / last_stable(lambda inverse: is_stable(1 / inverse), 1 / high, 1 / low))
    ends += [] if stable[FACTORS[-1]] else [FACTORS[-1]]
    return UnstableRanges(list(zip(ends[::2], ends[1::2], strict=True)), certain)


def _continuous(identified: IdentifiedLoop) -> tuple[SampledLoop, float]:
    """A sampled loop, and a period so short that it behaves as the continuous one.

    At such a period a dead time would take a state for each tick, and sampling a feedthrough is
    unstable however fast it is. So both give way to lags.
    """
    lag = _NO_LAG / identified.rate
    loop = replace(
        identified.loop,
        groups=[part for group in identified.loop.groups for part in _with_lags(group, lag)],
    )
    return loop, _NO_PERIOD / float(np.abs(loop.poles).max(initial=identified.rate))


def _with_lags(group: Group, lag: float) -> Iterator[Group]:
    late, prompt = (
        group.take(np.flatnonzero(rows)) for rows in (group.delays > 0, group.delays == 0)
    )
    if len(late.agents):
        yield _in_series(late, late.delays, _PADE_ORDER)
    if len(prompt.agents):
        lags = np.full(len(prompt.agents), lag)
        yield _in_series(prompt, lags, 1) if prompt.feedthrough.any() else prompt


def _in_series(group: Group, times: Floats, order: int) -> Group:
    """Each model without its dead time, times the strictly proper approximant of exp(−s·time)."""
    top, bottom = (
        np.poly1d([sign**k * comb(n, k) * factorial(2 * order - 1 - k) for k in range(n, -1, -1)])
        for sign, n in ((-1.0, order - 1), (1.0, order))
    )
    roots: Complexes = bottom.roots.astype(np.complex128)
    poles, residues = roots / times[:, None], top(roots) / bottom.deriv()(roots) / times[:, None]
    passed = top(group.poles * times[:, None]) / bottom(group.poles * times[:, None])
    gaps = poles[:, :, np.newaxis] - group.poles[:, np.newaxis]
    responses = group.combined(np.asarray(1 / gaps, dtype=np.complex128))
    parts = (
        group.residues * passed[:, None, None],
        np.moveaxis(responses, 1, -1) * residues[:, None, None],
    )
    return Group(
        group.agents,
        np.hstack([group.poles, poles]),
        np.concatenate(parts, axis=-1),
        np.zeros_like(group.feedthrough),
        np.zeros_like(group.delays),
    )
