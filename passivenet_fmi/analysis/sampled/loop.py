"""The network under a sampled controller, linearised about its steady state.

At each tick the outputs are read, the edges' states take one backward Euler step with that
sample, and the inputs are held until the next tick. Discrete systems are written in
δ = (z − 1)/period, which keeps its digits however short the period is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.dynamics import (
    Complexes,
    LinearModel,
    companions,
    is_copy,
    polynomials,
    spare_poles,
)
from passivenet_fmi.analysis.matrices import outer
from passivenet_fmi.model.edge_law import EdgeLaw
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.wiring import Wiring

# A delay this near to a whole number of periods is one.
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class Edges:
    """dx/dt = a·x + b·z and m = c·x + d·z for each edge, from its error z to its flow m."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @classmethod
    def linearised(cls, law: EdgeLaw, gains: Floats, errors: Floats) -> Edges:
        jacobian = law.linearised(errors, gains)
        return cls(
            jacobian[:, :-1, :-1], jacobian[:, :-1, -1], jacobian[:, -1, :-1], jacobian[:, -1, -1]
        )

    @cached_property
    def poles(self) -> Complexes:
        return np.linalg.eigvals(self.a).astype(np.complex128)

    @cached_property
    def fractions(self) -> tuple[Floats, Floats]:
        """The edges' transfer functions, from c·(sI − a)⁻¹·b expanded in powers of 1/s."""
        denominator = polynomials(self.poles, np.zeros_like(self.poles))[1]
        numerator, column = self.d[:, np.newaxis] * denominator, self.b
        for power in range(1, denominator.shape[1]):
            markov = (self.c * column).sum(axis=1, keepdims=True)
            numerator[:, power:] += markov * denominator[:, :-power]
            column = np.einsum("eij,ej->ei", self.a, column)
        return numerator, denominator


class Group(NamedTuple):
    """Agents with the same number of poles, all with feedthrough or all without.

    The residues are by agent, output, input and pole, and the feedthrough by the first three.
    """

    agents: Ints
    poles: Complexes
    residues: Complexes
    feedthrough: Floats
    delays: Floats

    @property
    def ports(self) -> int:
        return int(self.feedthrough.shape[1])

    def take(self, rows: Ints) -> Group:
        return Group._make(column[rows] for column in self)

    def scaled(self, factors: Floats) -> Group:
        """With each response multiplied by its agent's entry."""
        return self.times(factors[self.agents, np.newaxis, np.newaxis])

    def times(self, factors: Floats) -> Group:
        """With each entry of the matrices multiplied by its factor."""
        residues = self.residues * factors[..., np.newaxis]
        return self._replace(residues=residues, feedthrough=self.feedthrough * factors)

    def combined(self, terms: Complexes) -> Complexes:
        """The matrices with these `terms` for 1/(s − poles), which are by agent, point and pole."""
        count, ports = len(self.agents), self.ports
        sums = terms @ self.residues.reshape(count, ports**2, terms.shape[2]).mT
        return np.asarray(
            sums.reshape(*terms.shape[:2], ports, ports) + self.feedthrough[:, np.newaxis]
        )

    def spare_modes(self, period: float) -> Complexes:
        """The `spare_poles` of all these agents, in δ."""
        rows = np.flatnonzero((self.poles.real >= 0).any(axis=1) & (self.ports > 1))
        parts = [spare_poles(self.poles[row], self.residues[row]) for row in rows]
        poles = np.concatenate([np.zeros(0, dtype=np.complex128), *parts])
        return np.asarray(rise(poles, period) * poles / period)

    def discretised(self, period: float, delay: float) -> tuple[Floats, Floats, Ints]:
        """The exact transfer functions from a held input to the samples, with `delay` added.

        Each is a matrix of numerators in δ, their denominator, and a number of whole ticks by which
        it comes later.
        """
        late = (self.delays + delay) / period
        ticks = np.floor(late + _WHOLE).astype(np.intp)
        rises = rise(self.poles, period)
        poles, residues = rises * self.poles / period, self.residues * rises[:, None, None] / period
        if not (self.feedthrough.any() or (late - ticks > _WHOLE).any()):
            return *polynomials(poles, residues), ticks
        # The sample is then the one of the next tick, taken early. One that falls on a change of
        # the input is taken before it, so feedthrough arrives a tick late.
        early = rise(self.poles, period * (1 + ticks - late)[:, np.newaxis])
        numerator, denominator = polynomials(
            poles, residues * (1 + early * self.poles)[:, None, None]
        )
        direct = self.combined(early[:, np.newaxis])[:, 0, ..., np.newaxis].real
        return numerator + direct * denominator[:, None, None], denominator, ticks + 1


def rise(poles: Complexes, time: float | Floats) -> Complexes:
    """The step response of 1/(s − pole) at this time."""
    x = np.where(poles == 0, 1e-100, poles * time)
    return np.asarray(time * np.expm1(x.real.clip(max=50.0) + 1j * x.imag) / x)


def grouped(models: Sequence[LinearModel], ports: int) -> list[Group]:
    """An agent that nothing moves may have a model of one port."""
    through = [
        any(m.feedthrough) if isinstance(m.feedthrough, tuple) else m.feedthrough for m in models
    ]
    kinds = 2 * np.array([len(model.poles) for model in models]) + np.array(through, dtype=bool)
    groups = []
    for kind in np.unique(kinds):
        agents = np.flatnonzero(kinds == kind)
        members = [models[agent] for agent in agents.tolist()]
        poles = np.array([model.poles for model in members], dtype=np.complex128)
        residues = np.array([model.residues for model in members], dtype=np.complex128)
        feedthrough = np.zeros((len(agents), ports, ports))
        if kind % 2:
            feedthrough += np.reshape([model.feedthrough for model in members], feedthrough.shape)
        residues = residues.reshape(*feedthrough.shape, kind // 2)
        delays = np.array([model.delay for model in members])
        groups.append(Group(agents, poles, residues, feedthrough, delays))
    return groups


def delayed(denominator: Floats, ticks: int, period: float) -> Floats:
    """Each row times (δ + 1/period) for each tick. The numerator is then over period**ticks."""
    for _ in range(ticks):
        before, after = ((0, 0), (1, 0)), ((0, 0), (0, 1))
        denominator = np.pad(denominator, after) + np.pad(denominator, before) / period
    return denominator.copy()


def decays(modes: Complexes, period: float) -> Bools:
    """Whether no mode in a row grows. One that stays put, as a common level does, is no harm."""
    size = np.abs(modes)
    rounding = 1e-9 * size + 1e-13 * size.max(axis=-1, keepdims=True, initial=0.0)
    return np.asarray((modes.real + period * size**2 / 2 <= rounding).all(axis=-1))


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """`feedback` is each agent's ν. Inputs apply `delay` seconds and `ticks` periods late.

    The `groups` have each output times its port's scale, and each input divided by it. In those
    units, all ports of an edge obey the one law in `edges`.
    """

    wiring: Wiring
    groups: Sequence[Group]
    edges: Edges
    feedback: Floats
    delay: float = 0.0
    ticks: int = 0

    @classmethod
    def linearised(
        cls,
        models: Sequence[LinearModel],
        interconnection: Interconnection,
        gains: Floats,
        edge_errors: Floats,
    ) -> SampledLoop:
        wiring, feedback = interconnection.wiring, interconnection.compensation.feedback
        return cls(
            wiring,
            [group.times(outer(wiring.port_scales)) for group in grouped(models, wiring.ports)],
            Edges.linearised(interconnection.edge_law, gains, edge_errors),
            np.zeros(len(models)) if feedback is None else feedback.gains,
        )

    def scaled(self, factors: Floats | float) -> SampledLoop:
        """With the gain round each agent multiplied by its factor."""
        each = np.broadcast_to(factors, self.wiring.agent_count)
        return replace(self, groups=[group.scaled(each) for group in self.groups])

    @cached_property
    def total_delay(self) -> float:
        """The sum over all inputs, which takes a state for each period in it."""
        return self.wiring.ports * sum(
            float((group.delays + self.delay).sum()) for group in self.groups
        )

    def state_count(self, period: float) -> float:
        late = self.total_delay > 0
        own = sum(
            group.poles.size + len(group.agents) * (late | bool(group.feedthrough.any()))
            for group in self.groups
        )
        each = self.edges.b.size + own + self.ticks * len(self.feedback)
        return self.wiring.ports * each + self.total_delay / period

    @cached_property
    def poles(self) -> Complexes:
        """Those of the agents and the edges, uncoupled and in continuous time."""
        parts = [group.poles for group in self.groups] + [self.edges.poles]
        return np.concatenate([part.ravel() for part in parts])

    def fractions(self, period: float) -> Iterator[tuple[Ints, Floats, Floats, Ints]]:
        """Each group's agents, and what `Group.discretised` gives."""
        for group in self.groups:
            numerator, denominator, ticks = group.discretised(period, self.delay)
            yield group.agents, numerator, denominator, ticks + self.ticks

    def is_stable(self, period: float) -> bool:
        """Whether no mode grows, by the eigenvalues of the whole loop. For small networks."""
        ports, signals = self.wiring.ports, self.wiring.signals
        realised = {
            int(agent): _realised(numerators[row], denominators[row], ticks[row], period)
            for agents, numerators, denominators, ticks in self.fractions(period)
            for row, agent in enumerate(agents)
        }
        blocks = [block for block, _ in realised.values()]
        read, driven = np.zeros((2, signals.agent_count, sum(map(len, blocks))))
        start = 0
        for agent, (block, reading) in realised.items():
            place = np.s_[agent * ports : (agent + 1) * ports, start : start + len(block)]
            read[place], driven[place] = reading, np.eye(ports, len(block))
            start += len(block)

        edges = Edges(*(np.repeat(part, ports, axis=0) for part in astuple(self.edges)))
        implicit = np.linalg.inv(np.eye(edges.b.shape[1]) - period * edges.a)
        into = np.einsum("eij,ej->ei", implicit, edges.b)
        out_of = np.einsum("ei,eij->ej", edges.c, implicit)
        direct = edges.d + period * (edges.c * into).sum(axis=1)
        edge_of = np.repeat(np.arange(signals.edge_count), into.shape[1])

        errors, push = signals.incidence.T @ read, -(signals.incidence.T @ driven).T
        matrix = linalg.block_diag(*blocks, *(implicit @ edges.a))
        split, fed = read.shape[1], driven.T * np.repeat(self.feedback, ports)
        matrix[:split, :split] += (push * direct) @ errors - fed @ read
        matrix[:split, split:] = push[:, edge_of] * out_of.ravel()
        matrix[split:, :split] = into.reshape(-1, 1) * errors[edge_of]
        modes = np.linalg.eigvals(matrix).astype(np.complex128)
        spare = np.concatenate([group.spare_modes(period) for group in self.groups])
        return bool(decays(modes[~is_copy(modes, spare)], period))


def _realised(
    numerator: Floats, denominator: Floats, ticks: int, period: float
) -> tuple[Floats, Floats]:
    """The state matrix in δ, whose inputs drive the first states, and the rows that read it."""
    order, ports = len(denominator) - 1, len(numerator)
    matrix = companions(denominator[np.newaxis])[0]
    reading = (numerator - numerator[..., :1] * denominator)[..., 1:]
    if ticks:
        # The first states hand the input on. They hold it times the period.
        matrix = linalg.block_diag((np.eye(ticks, k=-1) - np.eye(ticks)) / period, matrix)
        matrix[ticks : ticks + min(order, 1), ticks - 1] = 1 / period
        unread = np.zeros((ports, ports, ticks - 1))
        reading = np.concatenate([unread, numerator[..., :1] / period, reading], axis=2)
    # Each input has its own copy of these states.
    copies = matrix if ports == 1 else np.kron(matrix, np.eye(ports))
    return copies, reading.mT.reshape(ports, -1)
