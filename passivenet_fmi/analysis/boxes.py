"""The samples of many agents, and where they leave room for a monotone curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.model.controllers import ROUNDING
from passivenet_fmi.model.samples import Sample


@dataclass(frozen=True, eq=False)
class Staircase:
    """The least input that each output allows: above `bottom` and up to `top`, u ≥ `floor`.

    Each agent's steps are in order, and cover all outputs.
    """

    agent: Ints
    bottom: Floats
    top: Floats
    floor: Floats

    def floor_at(self, agents: Ints, outputs: Floats) -> Floats:
        steps = ragged.keys(self.agent, self.bottom)
        return self.floor[np.searchsorted(steps, ragged.keys(agents, outputs)) - 1]


@dataclass(frozen=True, eq=False)
class Boxes:
    """Each entry says that the curve of `agent` has a point within (u ± du, y ± dy).

    There are `count` agents. An infinite u says that the curve has no higher, or no lower, output.
    With an `input_range`, the staircase is that of the network's u, before it is clipped to that.
    """

    count: int
    agent: Ints
    u: Floats
    y: Floats
    du: Floats
    dy: Floats
    input_range: tuple[Floats, Floats] | None = None

    @classmethod
    def of(cls, samples: Sequence[Sequence[Sample]]) -> "Boxes":
        agents = np.repeat(np.arange(len(samples)), [len(own) for own in samples])
        return cls.listed(len(samples), agents, list(chain.from_iterable(samples)))

    @classmethod
    def listed(cls, count: int, agents: Ints, samples: Sequence[Sample]) -> "Boxes":
        table = np.fromiter(chain.from_iterable(samples), dtype=np.float64).reshape(-1, 4)
        return cls(count, agents, *np.ascontiguousarray(table.T))

    def samples(self) -> tuple[tuple[Sample, ...], ...]:
        lists: list[list[Sample]] = [[] for _ in range(self.count)]
        rows = np.column_stack([self.u, self.y, self.du, self.dy]).tolist()
        for agent, row in zip(self.agent.tolist(), rows, strict=True):
            lists[agent].append(Sample(*row))
        return tuple(map(tuple, lists))

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.agent, minlength=self.count)

    def select(self, which: Bools | Ints) -> "Boxes":
        return Boxes(
            self.count, self.agent[which], self.u[which], self.y[which], self.du[which],
            self.dy[which], self.input_range,
        )  # fmt: skip

    def joined(self, other: "Boxes") -> "Boxes":
        return Boxes(
            self.count,
            np.concatenate([self.agent, other.agent]),
            np.concatenate([self.u, other.u]),
            np.concatenate([self.y, other.y]),
            np.concatenate([self.du, other.du]),
            np.concatenate([self.dy, other.dy]),
            self.input_range,
        )

    def shifted(self, origin: Floats) -> "Boxes":
        """Count outputs from each agent's `origin`, and widen the boxes to allow for rounding."""
        start = origin[self.agent]
        return replace(
            self,
            y=self.y - start,
            du=self.du + 2 * ROUNDING * np.where(np.isfinite(self.u), np.abs(self.u), 0.0),
            dy=self.dy + 2 * ROUNDING * (np.abs(self.y) + np.abs(start)),
        )

    @cached_property
    def mirrored(self) -> "Boxes":
        """The curves turned by half a circle, so that lower limits become upper ones."""
        limits = self.input_range and (-self.input_range[1], -self.input_range[0])
        return replace(self, u=-self.u, y=-self.y, input_range=limits)

    @cached_property
    def transposed(self) -> "Boxes":
        return Boxes(self.count, self.agent, self.y, self.u, self.dy, self.du)

    @cached_property
    def staircase(self) -> Staircase:
        unlimited = np.full(self.count, -np.inf)
        agents = np.concatenate([np.arange(self.count), self.agent])
        bottoms = np.concatenate([unlimited, self.y + self.dy])
        positions = ragged.order(agents, bottoms)
        agents, bottoms = agents[positions], bottoms[positions]
        floors = np.concatenate([unlimited, self.u - self.du])[positions]
        if self.input_range is not None:
            # Every u below the range is clipped to an input that is no less than such a floor.
            floors = np.where(floors > self.input_range[0][agents], floors, -np.inf)
        tops = np.append(np.where(agents[1:] == agents[:-1], bottoms[1:], np.inf), np.inf)
        return Staircase(agents, bottoms, tops, ragged.running_max(agents, floors))

    def least_inputs(self) -> Floats:
        """For each box, the least input that the boxes wholly below it allow."""
        return self.staircase.floor_at(self.agent, self.y - self.dy)

    def conflicts(self) -> Bools:
        """The boxes that have more output and less input than another of the same agent."""
        return self.least_inputs() > self.u + self.du

    def conflicting_pair(self) -> tuple[int, int]:
        """Two boxes of the first agent with `conflicts`: the lower output first."""
        conflicts = self.conflicts()
        own = self.agent == self.agent[conflicts].min()
        higher = int(np.argmax(np.where(own & conflicts, self.y, -np.inf)))
        below = own & (self.y + self.dy < self.y[higher] - self.dy[higher])
        return int(np.argmax(np.where(below, self.u - self.du, -np.inf))), higher

    def largest(self, values: Floats, empty: float = -np.inf) -> Floats:
        """The largest of `values`, which has an entry for each box, for each agent."""
        return ragged.largest(self.count, self.agent, values, empty)

    def least(self, values: Floats, empty: float = np.inf) -> Floats:
        return ragged.least(self.count, self.agent, values, empty)

    def holding_inputs(self) -> tuple[Floats, Floats]:
        """The range of inputs common to all of an agent's boxes. It is empty unless it is flat."""
        return self.largest(self.u - self.du), self.least(self.u + self.du)
