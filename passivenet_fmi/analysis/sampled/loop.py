"""The network under a sampled controller, linearised about its steady state.

At each tick the outputs are read, the edges' states take one backward Euler step with that
sample, and the inputs are held until the next tick. Discrete systems are written in
δ = (z − 1)/period, which keeps its digits however short the period is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.analysis.dynamics import (
    Complexes,
    LinearModel,
    companions,
    polynomials,
)
from passivenet_fmi.model.compensation import Washout
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.edge_law import EdgeLaw
from passivenet_fmi.model.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Edges:
    """dx/dt = a·x + b·z and m = c·x + d·z for each edge, from its error z to its flow m."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats

    @classmethod
    def linearised(
        cls, controller: Controller, gains: Floats, errors: Floats, washout: Washout | None
    ) -> Edges:
        jacobian = EdgeLaw(controller, washout).linearised(errors, gains)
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


def grouped(models: Sequence[LinearModel], factors: Floats) -> list[Group]:
    """The models in arrays, each multiplied by its factor."""
    kinds = np.array([2 * len(model.poles) + bool(model.feedthrough) for model in models])
    groups = []
    for kind in np.unique(kinds):
        agents = np.flatnonzero(kinds == kind)
        members = [models[agent] for agent in agents.tolist()]
        poles = np.array([model.poles for model in members], dtype=np.complex128)
        residues = np.array([model.residues for model in members], dtype=np.complex128)
        feedthrough = np.array([model.feedthrough for model in members]) * factors[agents]
        groups.append(Group(agents, poles, residues * factors[agents, np.newaxis], feedthrough))
    return groups


@dataclass(frozen=True, eq=False)
class SampledLoop:
    """`feedback` is each agent's ν. With `delay`, the inputs are applied one tick late."""

    wiring: Wiring
    groups: Sequence[Group]
    edges: Edges
    feedback: Floats
    delay: bool

    @property
    def state_count(self) -> int:
        return self.edges.b.size + sum(
            group.poles.size + len(group.agents) * (int(group.feedthrough.any()) + self.delay)
            for group in self.groups
        )

    @cached_property
    def poles(self) -> Complexes:
        """Those of the agents and the edges, uncoupled and in continuous time."""
        parts = [group.poles for group in self.groups] + [self.edges.poles]
        return np.concatenate([part.ravel() for part in parts])

    def fractions(self, period: float) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Each group's exact transfer functions in δ, from the held input to the next sample."""
        for agents, poles, residues, feedthrough in self.groups:
            x = np.where(poles == 0, 1e-100, poles * period)
            rise = np.expm1(x.real.clip(max=50.0) + 1j * x.imag)
            poles, residues = np.where(poles == 0, 0.0, rise / period), residues * rise / x
            tick = np.full((len(agents), 1), 1 / period)
            if feedthrough.any():
                # A sample is taken before the input changes, so feedthrough arrives a tick late.
                poles = np.hstack([poles, -tick])
                residues = np.hstack([residues, feedthrough[:, np.newaxis] * tick])
            numerator, denominator = polynomials(poles, residues)
            if self.delay:
                before, after = ((0, 0), (1, 0)), ((0, 0), (0, 1))
                numerator = np.pad(numerator, before) * tick
                denominator = np.pad(denominator, after) + np.pad(denominator, before) * tick
            yield agents, numerator, denominator

    def is_stable(self, period: float) -> bool:
        """Whether no mode grows, by the eigenvalues of the whole loop. For small networks."""
        blocks: list[Floats] = []
        owners, readings, driven = [], [], []
        for agents, numerator, denominator in self.fractions(period):
            order = denominator.shape[1] - 1
            blocks.extend(companions(denominator))
            owners.append(np.repeat(agents, order))
            readings.append(numerator[:, 1:].ravel())
            driven.append(np.tile(np.arange(order) == 0, len(agents)))
        owned = np.concatenate(owners) == np.arange(self.wiring.agent_count)[:, np.newaxis]
        read, drive = owned * np.concatenate(readings), (owned * np.concatenate(driven)).T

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

        modes = np.linalg.eigvals(matrix)
        size = np.abs(modes)
        # Modes that stay put, such as the common level of integrators, are no sign of instability.
        rounding = 1e-9 * size + 1e-13 * size.max(initial=0.0)
        return bool((modes.real + period * size**2 / 2 <= rounding).all())
