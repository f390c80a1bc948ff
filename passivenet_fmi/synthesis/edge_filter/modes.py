"""Predict what many filters would do to a network, from a few single loops.

A network of like agents falls apart into one loop for each eigenvalue of its Laplacian. Here a
typical agent stands in for all of them in the slow modes, and the hardest ones in the fastest.
Polynomials are in δ = (z − 1)/period, highest power first.
"""

from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import Complexes, roots
from passivenet_fmi.analysis.laplacian import least_eigenvalue
from passivenet_fmi.analysis.sampled.bound import LoopBound
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.loop import Group, decays
from passivenet_fmi.model.goal import REACHED

# A longer delay is predicted with a longer period, and as much less delay as its hold adds.
_MOST_TICKS = 10
_EIGENVALUES = 5
# The inputs are predicted at these ticks.
_TICKS = np.unique(np.geomspace(1, 1e7, 90).astype(np.int64) - 1)


class Prediction(NamedTuple):
    """For each filter: when the error comes to its final value, which is infinite if it does not,
    and the peak input as a share of the unfiltered first one."""

    time: Floats
    peak: Floats


class _Agent(NamedTuple):
    model: Group
    feedback: float
    load: float


class Modes:
    """`offset` is the error at the start, in multiples of epsilon."""

    def __init__(self, identified: IdentifiedLoop, period: float, delay: float, offset: float):
        self._period, self._delay, self._offset = period, delay, offset
        loop = identified.cautious
        weights, *self._edge = identified.edge_weights
        bound = LoopBound(loop, identified.rate)
        loads = bound.degree_loads / bound.weights.max()
        agents = {
            int(agent): _Agent(group.take(np.array([row])), loop.feedback[agent], loads[agent])
            for group in loop.groups
            for row, agent in enumerate(group.agents)
            if group.residues[row].any() or group.feedthrough[row]
        }
        self.lateness = period + delay + max(float(group.delays.max()) for group in loop.groups)
        self._hardest = [agents[a] for a in self._hard_ones(identified, agents)]
        self._typical = agents[self._typical_one(identified, agents)]
        unmoved = ~np.isin(np.arange(loop.wiring.agent_count), list(agents))
        least = least_eigenvalue(loop.wiring, weights, unmoved)
        largest = float(np.median(loads[list(agents)]))
        self._eigenvalues = np.geomspace(min(least, largest), largest, _EIGENVALUES)

    def predict(self, leads: Floats, lags: Floats) -> Prediction:
        time, peak = np.zeros((2, len(leads)))
        for load in self._eigenvalues:
            loop = self._closed(self._typical._replace(load=load), leads, lags, 1.0, 0.0)
            time = np.maximum(time, loop.time(self._offset))
        for agent in self._hardest:
            loop = self._closed(agent, leads, lags, 1.0, 0.0)
            time, peak = np.maximum(time, loop.time(self._offset)), np.maximum(peak, loop.peak())
        return Prediction(time, peak)

    def is_stable(self, leads: Floats, lags: Floats, boost: float, later: float = 0.0) -> Bools:
        """With the gains times `boost`, and this much more delay."""
        agents = [*self._hardest, self._typical._replace(load=self._eigenvalues[0])]
        loops = (self._closed(agent, leads, lags, boost, later) for agent in agents)
        return np.asarray(np.all([decays(loop.poles, loop.period) for loop in loops], axis=0))

    def _closed(
        self, agent: _Agent, leads: Floats, lags: Floats, boost: float, later: float
    ) -> "_Loop":
        delay = self._delay + later
        period = max(self._period, (delay + float(agent.model.delays[0])) / _MOST_TICKS)
        shift = (period - self._period) / 2
        model = agent.model._replace(delays=np.maximum(agent.model.delays + delay - shift, 0.0))
        (top,), (bottom,), (ticks,) = model.discretised(period, 0.0)
        for _ in range(ticks):
            bottom = np.convolve(bottom, [period, 1.0])
        edge_top, edge_bottom = (_backward(row, period) for row in self._edge)
        own = np.polyadd(bottom, boost * agent.feedback * top)
        ahead, behind = (
            np.column_stack([times + period - shift, np.ones(len(times))])
            for times in (leads, lags)
        )
        return _Loop(
            period,
            _times(behind, np.convolve(edge_bottom, top)),
            _times(behind, np.convolve(edge_bottom, own)),
            _times(ahead, boost * agent.load * np.convolve(edge_top, top)),
            _times(ahead, np.convolve(edge_top, own)) / np.abs(edge_top).max(),
            gain=agent.load * edge_top[0] / edge_bottom[0],
            first=edge_top[0] / edge_bottom[0] / np.abs(edge_top).max(),
        )

    def _hard_ones(self, identified: IdentifiedLoop, agents: dict[int, _Agent]) -> list[int]:
        """Those with the most gain, the most lag, the longest dead time and the highest peak."""
        numbers, loop = np.array(list(agents)), identified.cautious
        scores = np.zeros((4, loop.wiring.agent_count))
        loads = np.zeros(loop.wiring.agent_count)
        loads[numbers] = [agent.load for agent in agents.values()]
        for group in loop.groups:
            fast, slow = (_response(group, share / self.lateness) for share in (1.0, 0.03))
            peaks = (
                np.abs(group.residues)
                * (group.poles.imag > 0)
                / (1e-9 - group.poles.real.clip(max=0))
            )
            scores[:, group.agents] = abs(fast), -slow.real, group.delays, peaks.sum(axis=1)
        scores = (scores * loads)[:, numbers]
        return sorted({int(numbers[row.argmax()]) for row in scores if row.max() > 0})

    def _typical_one(self, identified: IdentifiedLoop, agents: dict[int, _Agent]) -> int:
        """Slow modes feel the mean of the agents' inverse responses."""
        numbers = np.array(list(agents))
        responses = np.zeros(identified.loop.wiring.agent_count, dtype=np.complex128)
        for group in identified.loop.groups:
            responses[group.agents] = _response(group, 0.03 / self.lateness)
        inverses = 1 / responses[numbers]
        return int(numbers[np.abs(np.log(inverses / inverses.mean())).argmin()])


class _Loop:
    """One loop under each filter. Over the characteristic polynomial, `loaded` leads from a load
    to the output, `rest` from an offset of the output to the error, and `asked` to the input.

    `gain` is the loop's unfiltered gain at a tick, and `first` that of `asked`.
    """

    def __init__(
        self,
        period: float,
        loaded: Floats,
        rest: Floats,
        fed: Floats,
        asked: Floats,
        *,
        gain: float,
        first: float,
    ) -> None:
        self.period, self._gain, self._first = period, gain, first
        self._loaded, self._rest, self._asked = loaded, rest, asked
        self._whole = rest + np.pad(fed, ((0, 0), (rest.shape[1] - fed.shape[1], 0)))
        self.poles = roots(self._whole / self._whole[:, :1])

    def time(self, offset: float) -> Floats:
        sizes = self._gain * abs(self._residues(self._loaded))
        sizes += offset * abs(self._residues(self._rest))
        lengths = np.abs(self.poles)
        squares = self.period * (2 * self.poles.real + self.period * lengths**2)
        rates = -np.log1p(squares.clip(min=-1 + 1e-12)) / (2 * self.period)
        times = np.log(np.maximum(sizes / (REACHED - 1), 1.0)) / np.maximum(rates, 1e-300)
        return np.where(decays(self.poles, self.period), times.max(axis=1), np.inf)

    def peak(self) -> Floats:
        steps = 1 + self.period * self.poles
        powers = (steps / np.maximum(np.abs(steps), 1.0))[..., np.newaxis] ** _TICKS
        moving = np.einsum("fp,fpk->fk", self._residues(self._asked), powers).real
        final = self._asked[:, -1:] / (self._whole[:, -1:] + 1e-300)
        return np.asarray(np.abs(final + moving).max(axis=1) / self._first)

    def _residues(self, numerator: Floats) -> Complexes:
        """Of the response to a step."""
        slopes = self._whole[:, :-1] * np.arange(self._whole.shape[1] - 1, 0, -1)
        below = self.poles * _at(slopes, self.poles)
        return np.asarray(_at(numerator, self.poles) / np.where(below == 0, np.inf, below))


def _at(polynomials: Floats, x: Complexes) -> Complexes:
    values = np.zeros_like(x)
    for column in polynomials.T:
        values = values * x + column[:, np.newaxis]
    return values


def _times(lines: Floats, polynomial: Floats) -> Floats:
    """Each row's line times the polynomial."""
    return np.asarray(lines @ [np.append(polynomial, 0.0), np.append(0.0, polynomial)])


def _backward(polynomial: Floats, period: float) -> Floats:
    """Put δ/(1 + period·δ) for s, as backward Euler does, and clear the fractions."""
    result, factor = np.zeros(0), np.ones(1)
    for coefficient in polynomial:
        result = np.append(result, 0.0) + coefficient * factor
        factor = np.convolve(factor, [period, 1.0])
    return result


def _response(group: Group, frequency: float) -> Complexes:
    terms = group.residues / (1j * frequency - group.poles)
    return np.asarray(group.feedthrough + terms.sum(axis=1))
