"""Who is coupled to whom, and the formation that they should reach."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import InputError
from passivenet_fmi.model.goal import Norm, size_of

if TYPE_CHECKING:
    from scipy import sparse


def checked_gains(gains: ArrayLike | None) -> Floats:
    """Return a positive number, or a row of them, as an array."""
    remedy = "Give a positive number, or one for each edge."
    if gains is None:
        raise InputError("there is no gain", place="gain", remedy=remedy)
    try:
        values = np.asarray(gains)
    except ValueError:
        values = np.array("rows of different lengths")
    if values.dtype.kind not in "iuf" or values.ndim > 1:
        raise InputError(f"gain is {gains!r}", place="gain", remedy=remedy)
    for value in values[~(np.isfinite(values) & (values > 0))]:
        raise InputError(f"{'a ' * values.ndim}gain is {value}", place="gain", remedy=remedy)
    return values.astype(np.float64)


@dataclass(frozen=True, eq=False)
class Wiring:
    """A graph with a formation. Edge e runs from agent `tails[e]` to agent `heads[e]`.

    Its error is (y - offsets)[tail] - (y - offsets)[head], the paper's ζ − ζ*. The graph has no
    loops, repeated edges or lone agents. It may have several connected parts.

    With several ports, offsets, outputs and errors have a row for each agent or edge. Port j of an
    edge has its gain times `port_weights[j]`, and its error counts `port_scales[j]` times.
    """

    names: tuple[str, ...]
    tails: Ints
    heads: Ints
    offsets: Floats
    port_weights: Floats = field(default_factory=lambda: np.ones(1))

    @property
    def ports(self) -> int:
        return len(self.port_weights)

    @property
    def port_scales(self) -> Floats:
        return np.sqrt(self.port_weights)

    @cached_property
    def signals(self) -> "Wiring":
        """One copy of the graph for each port: agent i has the nodes from i·ports on.

        Its edges are numbered in the same way, and their gains are the `signal_gains`.
        """
        if (ports := self.ports) == 1:
            return self
        tails, heads = (
            np.ravel(ports * ends[:, None] + np.arange(ports)) for ends in (self.tails, self.heads)
        )
        names = tuple(name for name in self.names for _ in range(ports))
        return Wiring(names, tails, heads, self.offsets.ravel())

    def signal_gains(self, gains: Floats) -> Floats:
        return np.outer(gains, self.port_weights).ravel()

    def error(self, outputs: Floats, norm: Norm) -> float:
        """The norm of the edge errors, in the first port's unit."""
        return size_of((self.edge_errors(outputs) * self.port_scales).ravel(), norm)

    @property
    def agent_count(self) -> int:
        return len(self.names)

    @property
    def edge_count(self) -> int:
        return len(self.tails)

    @cached_property
    def incidence(self) -> "sparse.csr_array":
        """The paper's E, agents by edges."""
        from scipy import sparse

        edges = np.tile(np.arange(self.edge_count), 2)
        signs = np.repeat([1.0, -1.0], self.edge_count)
        return sparse.csr_array(
            (signs, (np.concatenate([self.tails, self.heads]), edges)),
            shape=(self.agent_count, self.edge_count),
        )

    @cached_property
    def degrees(self) -> Floats:
        return self.weighted_degrees(np.ones(self.edge_count))

    @cached_property
    def parts(self) -> Ints:
        """The number of the connected part that each agent lies in."""
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self._adjacency, directed=False)[1], dtype=np.intp)

    @cached_property
    def hops(self) -> Floats:
        """For each agent, a number of edges that suffices between any two agents of its part."""
        from scipy.sparse.csgraph import dijkstra

        roots = np.unique(self.parts, return_index=True)[1]
        distances = dijkstra(self._adjacency, directed=False, indices=roots, min_only=True)
        farthest = np.zeros(len(roots))
        np.maximum.at(farthest, self.parts, distances)
        return np.minimum(2 * farthest[self.parts], self.part_sums(np.ones(self.agent_count)) - 1)

    @cached_property
    def middles(self) -> Ints:
        """For each part, an agent halfway between two that are far apart."""
        from scipy.sparse.csgraph import dijkstra

        def least(values: Floats) -> Ints:
            order = np.lexsort((values, self.parts))
            return order[np.unique(self.parts[order], return_index=True)[1]]

        distances = [np.zeros(self.agent_count)]
        for _ in range(3):
            ends = least(-distances[-1])
            distances.append(dijkstra(self._adjacency, directed=False, indices=ends, min_only=True))
        return least(np.maximum(*distances[-2:]))

    def part_sums(self, values: Floats) -> Floats:
        """For each agent, the sum of `values` over its connected part."""
        return np.asarray(np.bincount(self.parts, values), dtype=np.float64)[self.parts]

    def part_largest(self, values: Floats) -> Floats:
        largest = np.full(self.agent_count, -np.inf)
        np.maximum.at(largest, self.parts, values)
        return largest[self.parts]

    def part_has(self, flags: Bools) -> Bools:
        """For each agent, whether any agent of its part is flagged."""
        return self.part_sums(flags.astype(np.float64)) > 0

    def part_means(self, values: Floats) -> Floats:
        return self.part_sums(values) / np.bincount(self.parts)[self.parts]

    def edge_gains(self, gains: ArrayLike | None) -> Floats:
        """Check a user's gain, or gains, and return one for each edge."""
        values = checked_gains(gains)
        if values.ndim == 1 and len(values) != self.edge_count:
            raise InputError(
                f"there are {len(values)} gains for {self.edge_count} edges",
                place="gain",
                remedy="Give one number, or one for each edge.",
            )
        return values * np.ones(self.edge_count)

    def without_formation(self) -> "Wiring":
        """The same graph, for outputs from which the offsets have been taken."""
        return replace(self, offsets=np.zeros_like(self.offsets))

    def remaining(self, cut: frozenset[int]) -> Bools:
        """The edges that are not among these."""
        return ~np.isin(np.arange(self.edge_count), list(cut))

    def weighted_degrees(self, weights: Floats) -> Floats:
        """Sum the weights of each agent's edges."""
        return self._sum_at(self.tails, weights) + self._sum_at(self.heads, weights)

    def edge_errors(self, outputs: Floats) -> Floats:
        levels = outputs - self.offsets
        return levels[self.tails] - levels[self.heads]

    def inputs(self, flows: Floats) -> Floats:
        """The agents' inputs u = −E·flows, where an edge's flow is its gain times its μ."""
        return self._sum_at(self.heads, flows) - self._sum_at(self.tails, flows)

    @property
    def _adjacency(self) -> "sparse.csr_array":
        from scipy import sparse

        ends = (self.tails.astype(np.int32), self.heads.astype(np.int32))
        return sparse.csr_array((np.ones(self.edge_count), ends), shape=(self.agent_count,) * 2)

    def _sum_at(self, ends: Ints, values: Floats) -> Floats:
        return np.asarray(np.bincount(ends, values, len(self.names)), dtype=np.float64)
