"""The samples of many agents with several ports, as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import InputError
from passivenet_fmi.model.port_samples import PortSample


def sample_rows(sample: PortSample, ports: int, name: str) -> Floats:
    """The four fields of a sample of the named agent, as rows."""
    shapes = [np.shape(field) for field in sample]
    if shapes[:2] != [(ports,)] * 2 or not set(shapes[2:]) <= {(), (ports,)}:
        raise InputError(
            f"a sample does not have {ports} inputs and outputs: {tuple(sample)}",
            place=f"agent {name!r}",
            remedy="Give every agent the same number of ports, and each sample a value for each.",
        )
    rows = np.empty((4, ports))
    rows[0], rows[1], rows[2], rows[3] = sample
    if not np.isfinite(rows).all() or rows[2:].min() < 0:
        raise InputError(
            f"a sample is not finite, or has a negative uncertainty: {tuple(sample)}",
            place=f"agent {name!r}",
            remedy="Correct the sample, or leave it out.",
        )
    return rows


@dataclass(frozen=True, eq=False)
class PortBoxes:
    """Each row says that `agent` has a steady state within (u ± du, y ± dy), port by port.

    There are `count` agents, and the rows are in their order.
    """

    count: int
    agent: Ints
    u: Floats
    y: Floats
    du: Floats
    dy: Floats

    @classmethod
    def of(
        cls, samples: Sequence[Sequence[PortSample]], ports: int, names: Sequence[str]
    ) -> "PortBoxes":
        rows = [
            [sample_rows(sample, ports, name) for sample in own]
            for name, own in zip(names, samples, strict=True)
        ]
        return cls.stacked(rows, ports)

    @classmethod
    def stacked(cls, rows: Sequence[Sequence[Floats]], ports: int) -> "PortBoxes":
        """From each agent's `sample_rows`."""
        agents = np.repeat(np.arange(len(rows)), [len(own) for own in rows])
        table = np.array([each for own in rows for each in own]).reshape(-1, 4, ports)
        return cls(len(rows), agents, *np.ascontiguousarray(table.swapaxes(0, 1)))

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.agent, minlength=self.count)

    @cached_property
    def owners(self) -> sparse.csr_array:
        """Agents by rows, with a one where the row is the agent's."""
        rows = np.arange(len(self.agent))
        return sparse.csr_array((np.ones(len(rows)), (self.agent, rows)), (self.count, len(rows)))

    def sums(self, values: Floats) -> Floats:
        """For each agent, the sum of `values`, whose first axis runs over the rows."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return np.asarray(self.owners @ flat).reshape(self.count, *values.shape[1:])

    def select(self, which: Bools | Ints) -> "PortBoxes":
        fields = self.agent, self.u, self.y, self.du, self.dy
        return PortBoxes(self.count, self.agent[which], *(field[which] for field in fields[1:]))

    def of_agents(self, agents: Ints) -> "PortBoxes":
        """The rows of these agents, which are in order and are numbered anew."""
        own = self.select(np.isin(self.agent, agents))
        numbers = np.searchsorted(agents, own.agent)
        return PortBoxes(len(agents), numbers, own.u, own.y, own.du, own.dy)

    def product_limits(self) -> Floats:
        """For each row, an upper limit on u·y within its box."""
        spread = np.abs(self.u) * self.dy + np.abs(self.y) * self.du + self.du * self.dy
        return np.asarray((self.u * self.y + spread).sum(axis=1))
