"""The network under a sampled controller, linearised about its steady state.

At each tick the outputs are read, the edges' states take one backward Euler step with that
sample, and the inputs are held until the next tick. Discrete systems are written in
δ = (z − 1)/period, which keeps its digits however short the period is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.dynamics import (
    Complexes,
    LinearModel,
    companions,
    polynomials,
)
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
    """Agents with the same number of poles, all with feedthrough or all without."""

    agents: Ints
    poles: Complexes
    residues: Complexes
    feedthrough: Floats
    delays: Floats

    def take(self, rows: Ints) -> Group:
        return Group._make(column[rows] for column in self)

    def scaled(self, factors: Floats) -> Group:
        """With each response multiplied by its agent's entry."""
        own = factors[self.agents]
        return self._replace(
            residues=self.residues * own[:, np.newaxis], feedthrough=self.feedthrough * own
        )

    def discretised(self, period: float, delay: float) -> tuple[Floats, Floats, Ints]:
        """The exact transfer functions from a held input to the samples, with `delay` added.

        Each is a fraction in δ, and a number of whole ticks by which it comes later.
        """
        late = (self.delays + delay) / period
        ticks = np.floor(late + _WHOLE).astype(np.intp)
        rises = rise(self.poles, period)
        poles, residues = rises * self.poles / period, self.residues * rises / period
        if not (self.feedthrough.any() or (late - ticks > _WHOLE).any()):
            return *polynomials(poles, residues), ticks
        # The sample is then the one of the next tick, taken early. One that falls on a change of
        # the input is taken before it, so feedthrough arrives a tick late.
        early = rise(self.poles, period * (1 + ticks - late)[:, np.newaxis])
        numerator, denominator = polynomials(poles, residues * (1 + early * self.poles))
        direct = self.feedthrough + (self.residues * early).sum(axis=1).real
        return numerator + direct[:, np.newaxis] * denominator, denominator, ticks + 1


def rise(poles: Complexes, time: float | Floats) -> Complexes:
    """The step response of 1/(s − pole) at this time."""
    x = np.where(poles == 0, 1e-100, poles * time)
    return np.asarray(time * np.expm1(x.real.clip(max=50.0) + 1j * x.imag) / x)


def grouped(models: Sequence[LinearModel]) -> list[Group]:
    kinds = np.array([2 * len(model.poles) + bool(model.feedthrough) for model in models])
    groups = []
    for kind in np.unique(kinds):
        agents = np.flatnonzero(kinds == kind)
        members = [models[agent] for agent in agents.tolist()]
        poles = np.array([model.poles for model in members], dtype=np.complex128)
        residues = np.array([model.residues for model in members], dtype=np.complex128)
        feedthrough, delays = np.array([(m.feedthrough, m.delay) for m in members]).T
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
    """`feedback` is each agent's ν. Inputs apply `delay` seconds and `ticks` periods late."""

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
        feedback = interconnection.compensation.feedback
        return cls(
            interconnection.wiring,
            grouped(models),
            Edges.linearised(interconnection.edge_law, gains, edge_errors),
            np.zeros(len(models)) if feedback is None else feedback.gains,
        )

    def scaled(self, factors: Floats | float) -> SampledLoop:
        """With the gain round each agent multiplied by its factor."""
        each = np.broadcast_to(factors, self.wiring.agent_count)
        return replace(self, groups=[group.scaled(each) for group in self.groups])

    @cached_property
    def total_delay(self) -> float:
        """The sum over the agents, which takes a state for each period in it."""
        return sum(float((group.delays + self.delay).sum()) for group in self.groups)

    def state_count(self, period: float) -> float:
        late = self.total_delay > 0
        own = sum(
            group.poles.size + len(group.agents) * (late | bool(group.feedthrough.any()))
            for group in self.groups
        )
        return self.edges.b.size + own + self.ticks * len(self.feedback) + self.total_delay / period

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
        blocks, owners, readings = [], [], []
        for agents, numerators, denominators, ticks in self.fractions(period):
            for row, agent in enumerate(agents):
                block, reading = _realised(numerators[row], denominators[row], ticks[row], period)
                blocks.append(block)
                readings.append(reading)
                owners.append(np.full(len(block), agent))
        owned = np.concatenate(owners) == np.arange(self.wiring.agent_count)[:, np.newaxis]
        driven = np.concatenate([np.arange(len(block)) == 0 for block in blocks])
        read, drive = owned * np.concatenate(readings), (owned * driven).T

        edges, count = self.edges, self.wiring.edge_count
        implicit = np.linalg.inv(np.eye(edges.b.shape[1]) - period * edges.a)
        into = np.einsum("eij,ej->ei", implicit, edges.b)
        out_of = np.einsum("ei,eij->ej", edges.c, implicit)
        direct = edges.d + period * (edges.c * into).sum(axis=1)
        edge_of = np.repeat(np.arange(count), into.shape[1])

        incidence = self.wiring.incidence
        errors, push = incidence.T @ read, -(incidence.T @ drive.T).T
        matrix = linalg.block_diag(*blocks, *(implicit @ edges.a))
        split = read.shape[1]
        matrix[:split, :split] += (push * direct) @ errors - (drive * self.feedback) @ read
        matrix[:split, split:] = push[:, edge_of] * out_of.ravel()
        matrix[split:, :split] = into.reshape(-1, 1) * errors[edge_of]
        return bool(decays(np.linalg.eigvals(matrix).astype(np.complex128), period))


def _realised(
    numerator: Floats, denominator: Floats, ticks: int, period: float
) -> tuple[Floats, Floats]:
    """The state matrix in δ, whose input drives the first state, and the row that reads it."""
    order = len(denominator) - 1
    own = companions(denominator[np.newaxis])[0]
    reading = (numerator - numerator[0] * denominator)[1:]
    if not ticks:
        return own, reading
    # The first states hand the input on. They hold it times the period.
    matrix = linalg.block_diag((np.eye(ticks, k=-1) - np.eye(ticks)) / period, own)
    matrix[ticks : ticks + min(order, 1), ticks - 1] = 1 / period
    return matrix, np.concatenate([np.zeros(ticks - 1), numerator[:1] / period, reading])
