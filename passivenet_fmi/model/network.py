"""Agents, the graph that couples them, their formation and the edges' controller."""

import copy
import sys
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.text import nearest
from passivenet_fmi.model.agents import Agent, SetpointAgent
from passivenet_fmi.model.controllers import Controller, Proportional
from passivenet_fmi.model.ports import PerPort, are_numbers, entries, for_each_port, is_list
from passivenet_fmi.model.wiring import Wiring


class EdgeError(InputError):
    """A fault in the graph. `edge` is the position of the edge, counted from zero."""

    edge: int


class Network:
    """Agents, and the edges that couple them.

    `graph` is a NetworkX graph or a sequence of pairs. Its nodes are the agents' names, or their
    positions in `agents`. `formation` maps names to offsets, or lists one for each agent; the goal
    is y_i − y_j = offset_i − offset_j on every edge. With several ports, an offset is a list. The
    default controller is proportional.

    `edges` lists the pairs of names in the order that gains follow. `ports` is the number of ports
    of each agent. It is None until it is known, which may take a look into the FMUs.
    """

    def __init__(
        self,
        agents: Iterable[Agent],
        graph: Any,
        *,
        formation: Mapping[str, PerPort] | Sequence[PerPort] | None = None,
        controller: Controller | None = None,
    ) -> None:
        self.agents = tuple(agents)
        self.controller = Proportional() if controller is None else controller
        if not isinstance(self.controller, Controller):
            raise InputError(
                f"{controller!r} is not a controller",
                place="controller",
                remedy="Pass an instance of a Controller class, such as Saturating(limit=1.0).",
            )
        positions = _positions(self.agents)
        tails, heads = _edges(graph, positions)
        self._formation = _offsets(formation, positions)
        self.ports: int | None = None
        # Until the ports are known, the longest offset stands for them and the others are padded.
        width = max(map(len, self._formation.values()), default=1)
        self.wiring = Wiring(
            tuple(positions),
            np.array(tails, dtype=np.intp),
            np.array(heads, dtype=np.intp),
            self._offsets(width),
            np.ones(width),
        )
        for lone in np.flatnonzero(self.wiring.degrees == 0):
            raise self.agents[lone].error(
                "the agent has no edge", "Connect it in the graph, or remove it."
            )

    def with_ports(self, weights: Floats) -> "Network":
        """The same network, now that its agents are known to have a port for each weight."""
        for agent, offset in self._formation.items():
            error = self.agents[agent].error
            for_each_port("its offset in the formation", offset, len(weights), error, shared=False)
        network = copy.copy(self)
        network.ports, offsets = len(weights), self._offsets(len(weights))
        network.wiring = replace(self.wiring, offsets=offsets, port_weights=weights)
        return network

    def _offsets(self, ports: int) -> Floats:
        offsets = np.zeros((len(self.agents), ports))
        for agent, offset in self._formation.items():
            offsets[agent, : len(offset)] = offset
        return offsets.ravel() if ports == 1 else offsets

    @property
    def edges(self) -> tuple[tuple[str, str], ...]:
        """The edges by name, in the order that gains are given and returned."""
        names, wiring = self.wiring.names, self.wiring
        return tuple((names[i], names[j]) for i, j in zip(wiring.tails, wiring.heads, strict=True))

    def __repr__(self) -> str:
        return f"Network({len(self.agents)} agents, {self.wiring.edge_count} edges)"


def _positions(agents: Sequence[Agent]) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, agent in enumerate(agents):
        if not isinstance(agent, Agent):
            raise InputError(
                f"{agent!r} is not an agent",
                place=f"agents[{position}]",
                remedy="Use FmuAgent, ModelicaAgent, SampledAgent or SetpointAgent.",
            )
        if positions.setdefault(agent.name, position) != position:
            raise agent.error("the name is used twice", "Give each agent a name of its own.")
    if not agents:
        raise InputError("there are no agents", place="agents", remedy="Add at least two.")
    if all(isinstance(agent, SetpointAgent) for agent in agents):
        raise agents[0].error("all agents are set points", "Add one that an input moves.")
    return positions


def _position(node: Hashable, positions: Mapping[str, int], place: str) -> int:
    if isinstance(node, str) and node in positions:
        return positions[node]
    if isinstance(node, int | np.integer) and 0 <= node < len(positions):
        return int(node)
    meant = nearest(str(node), positions)
    raise InputError(
        f"there is no agent {node!r}",
        place=place,
        remedy=f"Did you mean {meant!r}?"
        if meant
        else f"Use an agent's name, such as {next(iter(positions))!r}.",
    )


def _edges(graph: Any, positions: Mapping[str, int]) -> tuple[list[int], list[int]]:
    edges: dict[frozenset[int], tuple[int, int]] = {}
    for number, edge in enumerate(graph.edges() if hasattr(graph, "edges") else graph):
        try:
            ends = _ends(edge, positions, edges)
        except InputError as error:
            placed = EdgeError(error.cause, place=error.place, remedy=error.remedy)
            placed.edge = number
            raise placed from None
        edges[frozenset(ends)] = ends
    return [tail for tail, _ in edges.values()], [head for _, head in edges.values()]


def _ends(
    edge: Any, positions: Mapping[str, int], earlier: Container[frozenset[int]]
) -> tuple[int, int]:
    place = f"graph, edge {edge!r}"
    if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) != 2:
        raise InputError("an edge needs two ends", place=place, remedy="Give pairs of names.")
    tail, head = (_position(node, positions, place) for node in edge)
    if tail == head:
        raise InputError("the edge joins an agent to itself", place=place, remedy="Remove it.")
    if frozenset((tail, head)) in earlier:
        raise InputError(
            "these agents are joined twice",
            place=place,
            remedy="Keep one of the two edges; edges act in both directions.",
        )
    return tail, head


def _offsets(
    formation: Mapping[str, PerPort] | Sequence[PerPort] | None, positions: Mapping[str, int]
) -> dict[int, list[float]]:
    offsets: dict[int, list[float]] = {}
    if formation is None:
        return offsets
    if not isinstance(formation, Mapping) and len(formation) != len(positions):
        raise InputError(
            f"there are {len(formation)} offsets for {len(positions)} agents",
            place="formation",
            remedy="Give one for each agent, or a mapping from names to offsets.",
        )
    for node, offset in (
        formation.items() if isinstance(formation, Mapping) else enumerate(formation)
    ):
        if not are_numbers(offset, sys.float_info.max):
            raise InputError(
                f"the offset of {node!r} is {offset}",
                place="formation",
                remedy=f"Give a finite number{' for each port' * is_list(offset)}.",
            )
        offsets[_position(node, positions, "formation")] = entries(offset)
    return offsets
