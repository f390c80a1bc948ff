"""The best filter by the identified models, and the margins that they give it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.period import MOST_DENSE_STATES, SAFETY, last_stable
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.synthesis.edge_filter.modes import Modes

# The first grid has this many points to a decade. Each later one has these steps about the best.
_PER_DECADE, _ZOOMS, _NEAR = 3, (0.15, 0.06, 0.02), np.arange(-3, 4)
# A lead multiplies the sensors' noise by lead/lag, so that is limited.
_MOST_LEAD = 50.0
# Of filters that are about as fast, the gentler is better: twice the peak input costs 2 % in time.
# No filter at all is worth this much more time.
_PEAK_PRICE, _SIMPLICITY = 0.03, 1.1
# A filter this many times faster than the best is worth a closer look, though it breaks a limit.
_FAR_FASTER = 4.0
# Margins are not looked for beyond this multiple of the required gain margin, or of the delay.
_AMPLE = 10.0
# They are looked for at this ratio, or at the second where a resonance can upset narrow ranges.
_COARSE, _FINE, _PHASES = 2.0, 1.07, 24


class Candidates:
    """`offset` is the error at the start, in multiples of epsilon."""

    def __init__(self, identified: IdentifiedLoop, deployment: Deployment, offset: float) -> None:
        self._identified, self._deployment = identified, deployment
        self._modes = Modes(identified, deployment.period, deployment.delay, offset)
        # How many times the whole network's gain margin is that of its stand-ins.
        self._calibration = 1.0
        self._ratio = _FINE if identified.fastest_swing else _COARSE
        self._is_stable = cache(self._work_out_stability)
        lateness = self._modes.lateness
        poles = np.abs(identified.loop.poles)
        slow = max(lateness, 1 / np.median(poles[poles > 0]) if poles.any() else 0.0)
        slow = max(slow, 1 / identified.fastest_crossover if identified.fastest_crossover else 0.0)
        excess = identified.loop_gains_at(np.full(len(identified.tops), 1 / lateness)).max()
        decades = np.log10(np.array([1.0, max(excess, 1.0)]) * 300 * slow / deployment.period)
        axes = (np.linspace(0.0, top, min(int(_PER_DECADE * top), 30) + 1) for top in decades)
        self._grid = self._predicted(*np.meshgrid(*axes))

    def fastest(self, margin: float, most_peak: float = np.inf) -> EdgeFilter | None:
        """The filter that keeps this gain margin and this `peak`, or comes nearest to that."""
        for _ in range(3):
            chosen = self._best(margin / SAFETY / self._calibration, most_peak)
            rough, whole = (self._gain_margin(chosen, margin, exact) for exact in (False, True))
            before, self._calibration = self._calibration, whole / rough if whole * rough else 1.0
            if whole >= margin / SAFETY and self._calibration < 1.1 * before:
                break
        return chosen

    def peak(self, chosen: EdgeFilter | None) -> float:
        """The largest input, as a share of the first one that there would be with no filter."""
        return float(self._modes.predict(*_columns(chosen)).peak[0])

    def margins(self, chosen: EdgeFilter | None) -> tuple[float, float]:
        """The factor on the gains, and the further delay, that are worth trying on the agents."""
        gain = self._gain_margin(chosen, self._deployment.gain_margin, exact=True)
        lateness = self._modes.lateness
        stable = partial(self._is_stable, chosen, True, 1.0)
        delays = _ladder(lateness / 16, _AMPLE * lateness, self._ratio)
        if swing := self._identified.fastest_swing:
            # Delay turns a resonance's phase round and round, so one turn shows what it can do.
            turn = np.linspace(0, 2 * np.pi / swing, _PHASES + 1)[1:]
            delays = np.union1d(delays, turn[turn < delays[-1]])
        return SAFETY * gain, SAFETY * _reach(stable, delays)

    def _gain_margin(self, chosen: EdgeFilter | None, wanted: float, exact: bool) -> float:
        boosts = _ladder(1.0, _AMPLE * wanted, self._ratio)
        return _reach(lambda boost: self._is_stable(chosen, exact, boost, 0.0), boosts)

    def _work_out_stability(
        self, chosen: EdgeFilter | None, exact: bool, boost: float, later: float
    ) -> bool:
        period = self._deployment.period
        if exact and self._identified.cautious.state_count(period) <= MOST_DENSE_STATES:
            loop = replace(
                self._identified.with_filter(chosen).cautious, delay=self._deployment.delay + later
            )
            if loop.state_count(period) <= MOST_DENSE_STATES:
                return loop.scaled(boost).is_stable(period)
        return bool(self._modes.is_stable(*_columns(chosen), boost, later)[0])

    def _best(self, boost: float, most_peak: float) -> EdgeFilter | None:
        def costs(table: Floats) -> Floats:
            leads, lags, time, peak = table
            cost = np.log(time + self._modes.lateness) + _PEAK_PRICE * np.log(peak + 1e-300)
            cost -= np.log(_SIMPLICITY) * (lags == 0)
            # What is broken costs more than any time, and the more the further it is off.
            cost += 1e2 * np.log(np.maximum(peak / most_peak, 1.0))
            usable = np.flatnonzero(np.isfinite(cost))
            for factor in np.geomspace(1, boost, 4)[:0:-1]:
                usable = usable[~self._modes.is_stable(leads[usable], lags[usable], factor)]
                cost[usable] += 1e4
            return np.where(np.isnan(cost), np.inf, cost)

        def zoomed(start: int) -> Floats:
            best = self._grid[:, start, np.newaxis]
            for step in _ZOOMS:
                centre = np.log10(1 + best[:2, 0] / self._deployment.period)
                near = self._predicted(*np.meshgrid(*(centre[:, np.newaxis] + step * _NEAR)))
                near = np.hstack([best, near])
                best = near[:, costs(near).argmin(), np.newaxis]
            return best

        # The fast filters that keep the margin may all lie between the points of the grid.
        rough = costs(self._grid)
        faster = np.where(
            self._grid[2] < self._grid[2, rough.argmin()] / _FAR_FASTER, rough, np.inf
        )
        starts = [rough.argmin(), *([faster.argmin()] if faster.min() < np.inf else [])]
        table = np.hstack([zoomed(int(start)) for start in starts])
        lead, lag = (float(f"{value:.4g}") for value in table[:2, costs(table).argmin()])
        return EdgeFilter(lead, lag) if lag else None

    def _predicted(self, *logs: Floats) -> Floats:
        """Rows of leads, lags, times and peaks. The grid is of log₁₀(1 + time/period)."""
        leads, lags = self._deployment.period * (10 ** np.array(logs).reshape(2, -1).clip(0) - 1)
        kept = (leads <= _MOST_LEAD * lags) & ((leads != lags) | (lags == 0))
        return np.array([leads[kept], lags[kept], *self._modes.predict(leads[kept], lags[kept])])


def _columns(chosen: EdgeFilter | None) -> tuple[Floats, Floats]:
    return np.array([chosen.lead if chosen else 0.0]), np.array([chosen.lag if chosen else 0.0])


def _ladder(first: float, last: float, ratio: float) -> Floats:
    return np.geomspace(first, last, math.ceil(math.log(last / first, ratio)) + 1)


def _reach(stable: Callable[[float], bool], values: Floats) -> float:
    """How far `stable` holds through these rising values, or zero."""
    before = 0.0
    for value in map(float, values):
        if not stable(value):
            return before and last_stable(stable, before, value)
        before = value
    return before
