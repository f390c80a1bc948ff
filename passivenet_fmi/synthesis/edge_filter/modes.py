"""Predict what many filters would do to a network, from a few single loops.

A network of like agents falls apart into one loop for each eigenvalue of its Laplacian. Here a
typical agent stands in for all of them in the slow modes, and the hardest ones in the fastest.
Polynomials are in δ = (z − 1)/period, highest power first. With several ports, their
coefficients are matrices.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import Complexes, companions, is_copy, roots
from passivenet_fmi.analysis.laplacian import least_eigenvalue
from passivenet_fmi.analysis.matrices import diagonals, inverses, least_real_part, magnitudes
from passivenet_fmi.analysis.sampled.bound import LoopBound
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.loop import Group, decays
from passivenet_fmi.model.goal import REACHED

# A longer delay is predicted with a longer period, and as much less delay as its hold adds.
_MOST_TICKS = 10
_EIGENVALUES = 5
# Of an agent with more ports, this many stand in for the rest.
_MOST_PORTS = 6
# Modes within this share of each other are one.
_REPEATED = 1e-5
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
            if group.residues[row].any() or group.feedthrough[row].any()
        }
        self.lateness = period + delay + max(float(group.delays.max()) for group in loop.groups)
        self._hardest = [
            _reduced(agents[a], self.lateness) for a in self._hard_ones(identified, agents)
        ]
        self._typical = _reduced(agents[self._typical_one(identified, agents)], self.lateness)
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
        return np.asarray(np.all([loop.is_stable() for loop in loops], axis=0))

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
        top, unit = np.moveaxis(top, 2, 0), np.eye(model.ports)
        own = bottom[:, np.newaxis, np.newaxis] * unit
        own[-len(top) :] += boost * agent.feedback * top
        ahead, behind = (
            np.column_stack([times + period - shift, np.ones(len(times))])
            for times in (leads, lags)
        )
        return _Loop(
            period,
            _times(behind, _product(edge_bottom, top)),
            _times(behind, _product(edge_bottom, own)),
            _times(ahead, boost * agent.load * _product(edge_top, top)),
            _times(ahead, _product(edge_top, own)) / np.abs(edge_top).max(),
            gain=agent.load * edge_top[0] / edge_bottom[0],
            first=edge_top[0] / edge_bottom[0] / np.abs(edge_top).max(),
            spare=model.spare_modes(period),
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
                magnitudes(np.moveaxis(group.residues, 3, 1))
                * (group.poles.imag > 0)
                / (1e-9 - group.poles.real.clip(max=0))
            )
            lag = -least_real_part(slow)
            scores[:, group.agents] = magnitudes(fast), lag, group.delays, peaks.sum(axis=1)
        scores = (scores * loads)[:, numbers]
        return sorted({int(numbers[row.argmax()]) for row in scores if row.max() > 0})

    def _typical_one(self, identified: IdentifiedLoop, agents: dict[int, _Agent]) -> int:
        """Slow modes feel the mean of the agents' inverse responses."""
        numbers = np.array(list(agents))
        wiring = identified.loop.wiring
        responses = np.zeros((wiring.agent_count, wiring.ports), dtype=np.complex128)
        for group in identified.loop.groups:
            responses[group.agents] = diagonals(_response(group, 0.03 / self.lateness))
        slopes = 1 / responses[numbers]
        return int(numbers[np.abs(np.log(slopes / slopes.mean(axis=0))).sum(axis=1).argmin()])


def _reduced(agent: _Agent, lateness: float) -> _Agent:
    """Keep its weakest port, its strongest, and some between."""
    if (model := agent.model).ports <= _MOST_PORTS:
        return agent
    ranked = np.argsort(np.abs(diagonals(_response(model, 1 / lateness)[0])))
    kept = ranked[np.linspace(0, model.ports - 1, _MOST_PORTS).astype(np.intp)]
    residues, feedthrough = (
        model.residues[:, kept][:, :, kept],
        model.feedthrough[:, kept][..., kept],
    )
    return agent._replace(model=model._replace(residues=residues, feedthrough=feedthrough))


class _Loop:
    """One loop under each filter. Over the characteristic polynomial, `loaded` leads from a load
    to the output, `rest` from an offset of the output to the error, and `asked` to the input.

    `gain` is the loop's unfiltered gain at a tick, and `first` that of `asked`. The `spare`
    modes belong to the polynomials, and not to the agent.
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
        spare: Complexes,
    ) -> None:
        self.period, self._gain, self._first = period, gain, first
        self._loaded, self._rest, self._asked = loaded, rest, asked
        self._whole, self._spare = rest.copy(), spare
        self._whole[:, -fed.shape[1] :] += fed
        # The loop is open at the highest power, so that coefficient is a plain number.
        self._leading = self._whole[:, :1, :1, :1]

    def is_stable(self) -> Bools:
        poles = roots(self._whole / self._leading)
        return decays(poles * ~is_copy(poles, self._spare), self.period)

    @cached_property
    def _modes(self) -> tuple[Complexes, Complexes, Complexes]:
        """The poles, and the column and the row whose product is each one's residue in 1/whole."""
        monic, (length, ports) = self._whole / self._leading, self._whole.shape[1:3]
        if ports == 1:
            poles = roots(monic)
            powers = np.arange(length - 1, 0, -1)[:, np.newaxis, np.newaxis]
            slopes = _at(self._whole[:, :-1] * powers, poles)[..., 0]
            inverse = np.asarray(1 / np.where(slopes == 0, np.inf, slopes), dtype=np.complex128)
            return poles, np.ones_like(slopes), inverse
        # Like ports give repeated roots, which only the eigenvectors tell apart.
        poles, vectors = (part.astype(np.complex128) for part in np.linalg.eig(companions(monic)))
        sizes = np.abs(vectors).max(axis=2, keepdims=True)
        rows = _solved(vectors / sizes, np.eye(poles.shape[1], ports) / sizes)
        poles *= ~is_copy(poles, self._spare)
        return poles, vectors[:, -ports:].mT, rows / self._leading[:, 0]

    @property
    def poles(self) -> Complexes:
        return self._modes[0]

    def time(self, offset: float) -> Floats:
        sizes = self._gain * self._sizes(self._loaded)
        sizes += offset * self._sizes(self._rest)
        lengths = np.abs(self.poles)
        squares = self.period * (2 * self.poles.real + self.period * lengths**2)
        rates = -np.log1p(squares.clip(min=-1 + 1e-12)) / (2 * self.period)
        times = np.log(np.maximum(sizes / (REACHED - 1), 1.0)) / np.maximum(rates, 1e-300)
        return np.where(decays(self.poles, self.period), times.max(axis=1), np.inf)

    def peak(self) -> Floats:
        steps = 1 + self.period * self.poles
        powers = (steps / np.maximum(np.abs(steps), 1.0))[..., np.newaxis] ** _TICKS
        moving = np.einsum(
            "fpij,fpk->fkij", self._residues(self._asked), powers, optimize=True
        ).real
        final = self._asked[:, -1:] @ inverses(self._whole[:, -1:] + 1e-300)
        return np.asarray(np.abs(final + moving).max(axis=(1, 2, 3)) / self._first)

    def _sizes(self, numerator: Floats) -> Floats:
        """How large each mode is after a step. Only the sum of repeated ones means anything."""
        residues, poles = self._residues(numerator), self.poles[..., np.newaxis]
        if numerator.shape[2] > 1:
            same = np.abs(poles - poles.mT) <= _REPEATED * np.abs(poles)
            residues = (same @ residues.reshape(*same.shape[:2], -1)).reshape(residues.shape)
        return magnitudes(residues)

    def _residues(self, numerator: Floats) -> Complexes:
        """Of the response to a step."""
        poles, columns, rows = self._modes
        rows = rows / np.where(poles == 0, np.inf, poles)[..., np.newaxis]
        return np.asarray(_at(numerator, poles) @ columns[..., np.newaxis] * rows[:, :, np.newaxis])


def _solved(matrices: Complexes, right: Floats) -> Complexes:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        # Modes that no input reaches can share an eigenvector.
        return np.asarray(inverses(matrices) @ right)


def _at(polynomials: Floats, x: Complexes) -> Complexes:
    values = np.zeros((*x.shape, *polynomials.shape[2:]), dtype=np.complex128)
    for column in polynomials.swapaxes(0, 1):
        values = values * x[..., np.newaxis, np.newaxis] + column[:, np.newaxis]
    return values


def _times(lines: Floats, polynomial: Floats) -> Floats:
    """Each row's line times the polynomial."""
    both = np.array([_product(np.array(line), polynomial) for line in ((1.0, 0.0), (0.0, 1.0))])
    return (lines @ both.reshape(2, -1)).reshape(len(lines), *both.shape[1:])


def _product(plain: Floats, polynomial: Floats) -> Floats:
    """A polynomial of numbers times one of matrices."""
    result = np.zeros((len(plain) + len(polynomial) - 1, *polynomial.shape[1:]))
    for power, coefficient in enumerate(plain):
        result[power : power + len(polynomial)] += coefficient * polynomial
    return result


def _backward(polynomial: Floats, period: float) -> Floats:
    """Put δ/(1 + period·δ) for s, as backward Euler does, and clear the fractions."""
    result, factor = np.zeros(0), np.ones(1)
    for coefficient in polynomial:
        result = np.append(result, 0.0) + coefficient * factor
        factor = np.convolve(factor, [period, 1.0])
    return result


def _response(group: Group, frequency: float) -> Complexes:
    return group.combined(1 / (1j * frequency - group.poles[:, np.newaxis]))[:, 0]
