"""A network whose agents have several ports, and the coordinates that proofs work in.

Port j has the gain a·w[j], and its error counts √w[j] times. So with outputs multiplied by √w and
inputs divided by it, all ports have the gain a and count alike, and each product u·y is unchanged.
*Levels* are outputs in these coordinates, counted from the formation.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import InputError
from passivenet_fmi.analysis.laplacian import Laplacian
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.model.controllers import ROUNDING, Controller, require_linear
from passivenet_fmi.model.goal import Norm
from passivenet_fmi.model.wiring import Wiring


class Leader(NamedTuple):
    """An output that no input moves. Each field is one number for all ports, or one for each."""

    setpoint: ArrayLike
    rate: ArrayLike = 0.0


class Part(NamedTuple):
    """A connected part, with its agents and edges numbered anew in `wiring`."""

    agents: Ints
    edges: Ints
    wiring: Wiring
    laplacian: Laplacian


@dataclass(frozen=True, eq=False)
class PortNetwork:
    """`wiring.offsets` is the formation, with a row for each agent; all zeros may have any shape.

    There is one of `port_weights` for each port. The `norm` is over all ports of all edges.
    `leaders` is keyed by the agent's number. With `moving`, samples are of inputs and rates.
    """

    wiring: Wiring
    controller: Controller
    port_weights: Floats
    norm: Norm = "euclidean"
    leaders: Mapping[int, Leader] = field(default_factory=dict)
    moving: bool = False

    def __post_init__(self) -> None:
        require_linear(self.controller)
        weights, offsets = np.asarray(self.port_weights), self.wiring.offsets
        if weights.ndim != 1 or not (weights.size and (np.isfinite(weights) & (weights > 0)).all()):
            raise InputError(
                f"the port weights are {weights.tolist()}",
                place="epsilon",
                remedy="Give a positive number for each port.",
            )
        if offsets.any() and offsets.shape not in (self.shape, (self.shape[0] * self.ports,)):
            raise InputError(
                f"it has the shape {offsets.shape}, and the agents have {self.ports} ports",
                place="formation",
                remedy=f"Give each agent {self.ports} offsets.",
            )
        self._of_leaders("setpoint")
        for agent in np.flatnonzero(self.leader_rates.any(axis=1) & (not self.moving)):
            raise InputError(
                "it has a rate, and the formation may not travel",
                place=f"agent {self.wiring.names[agent]!r}",
                remedy="Set moving = true.",
            )

    @property
    def ports(self) -> int:
        return len(self.port_weights)

    @property
    def shape(self) -> tuple[int, int]:
        return self.wiring.agent_count, self.ports

    @cached_property
    def scales(self) -> Floats:
        return np.sqrt(np.asarray(self.port_weights, dtype=np.float64))

    @cached_property
    def formation(self) -> Floats:
        offsets = self.wiring.offsets
        return offsets.reshape(self.shape) if offsets.any() else np.zeros(self.shape)

    @cached_property
    def origin(self) -> Floats:
        """What the samples' outputs are counted from. A formation does not shift a rate."""
        return np.zeros(self.shape) if self.moving else self.formation

    @cached_property
    def leads(self) -> Bools:
        return np.isin(np.arange(self.wiring.agent_count), list(self.leaders))

    @cached_property
    def leader_levels(self) -> Floats:
        """The rows of other agents are zero, here and in `leader_rates`."""
        levels = self.scales * (self._of_leaders("setpoint") - self.formation)
        return np.where(self.leads[:, None], levels, 0.0)

    @cached_property
    def leader_rates(self) -> Floats:
        return self.scales * self._given_rates

    @cached_property
    def _given_rates(self) -> Floats:
        return self._of_leaders("rate")

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        whole, parts = self.wiring, []
        for number in range(whole.parts.max() + 1):
            agents = np.flatnonzero(whole.parts == number)
            edges = np.flatnonzero(whole.parts[whole.tails] == number)
            tails, heads = (
                np.searchsorted(agents, end[edges]) for end in (whole.tails, whole.heads)
            )
            names = tuple(whole.names[agent] for agent in agents)
            wiring = Wiring(names, tails, heads, np.zeros(len(agents)))
            parts.append(Part(agents, edges, wiring, Laplacian(wiring)))
        return tuple(parts)

    def leaders_disagree(self, part: Part) -> bool:
        """Whether the part has leaders with different rates. Scaling might round that away."""
        rates = self._given_rates[part.agents[self.leads[part.agents]]]
        return bool((rates != rates[:1]).any())

    def scaled(self, boxes: PortBoxes) -> PortBoxes:
        """The samples of all but the leaders in these coordinates, widened for rounding."""
        boxes = boxes.select(~self.leads[boxes.agent])
        u, du = boxes.u / self.scales, boxes.du / self.scales
        y, dy = (boxes.y - self.origin[boxes.agent]) * self.scales, boxes.dy * self.scales
        du, dy = du + 8 * ROUNDING * (np.abs(u) + du), dy + 8 * ROUNDING * (np.abs(y) + dy)
        return PortBoxes(boxes.count, boxes.agent, u, y, du, dy)

    def _of_leaders(self, key: str) -> Floats:
        values = np.zeros(self.shape)
        for agent, leader in self.leaders.items():
            given = np.asarray(getattr(leader, key), dtype=np.float64)
            if given.shape not in ((), (self.ports,)) or not np.isfinite(given).all():
                raise InputError(
                    f"{key} is {given.tolist()}",
                    place=f"agent {self.wiring.names[agent]!r}",
                    remedy=f"Give one finite number, or one for each of the {self.ports} ports.",
                )
            values[agent] = given
        return values
