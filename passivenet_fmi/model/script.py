"""A network's events and signals, checked against it and numbered as its agents and edges are."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.shard import Value
from fmu_tools.text import nearest
from passivenet_fmi.model.agents import RunnableAgent, SampledAgent, SetpointAgent
from passivenet_fmi.model.changes import MOST_EVENTS, Change, Event
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.ports import are_numbers, for_each_port, is_list, packed
from passivenet_fmi.model.setpoints import PortSetpoints, Setpoint, key_and_port
from passivenet_fmi.model.signals import LARGEST, Signal
from passivenet_fmi.model.wiring import Wiring

Values = Mapping[int, Mapping[str, Value]]


@dataclass(frozen=True, eq=False)
class Stage:
    """The network from `time` on. `values` are those that are new then, and `cut` edges are out."""

    time: float
    offsets: Floats
    setpoints: Mapping[int, Setpoint | PortSetpoints]
    values: Values = field(default_factory=dict)
    cut: frozenset[int] = frozenset()

    def wiring(self, whole: Wiring) -> Wiring:
        """All agents, with the edges that remain."""
        live = whole.remaining(self.cut)
        return replace(
            whole, tails=whole.tails[live], heads=whole.heads[live], offsets=self.offsets
        )


@dataclass(frozen=True, eq=False)
class Script:
    """`stages` has the start, and then one for each event. `signals` are those of FMUs."""

    stages: tuple[Stage, ...]
    signals: Mapping[int, Mapping[str, Signal]]
    records: Mapping[int, Sequence[str]]

    @property
    def every_signal(self) -> Iterator[tuple[int, str, Signal]]:
        of_setpoints = {agent: one.signals for agent, one in self.stages[0].setpoints.items()}
        for agent, signals in sorted({**self.signals, **of_setpoints}.items()):
            for name, signal in signals.items():
                yield agent, name, signal

    @property
    def end(self) -> float:
        """From then on, nothing changes."""
        return max([self.stages[-1].time, *(float(s.times[-1]) for _, _, s in self.every_signal)])

    @property
    def has_changes(self) -> bool:
        return len(self.stages) > 1 or self.end > 0

    @property
    def has_rates(self) -> bool:
        setpoints = (one for stage in self.stages for one in stage.setpoints.values())
        return any(one.moves for one in setpoints)

    def record_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{names[a]}.{name}" for a, own in self.records.items() for name in own)


def write_script(network: Network, events: Sequence[Event] = ()) -> Script:
    require_all(events, Event, "events", MOST_EVENTS)
    agents = list(enumerate(network.agents))
    setpoints = {i: a.path(network.ports) for i, a in agents if isinstance(a, SetpointAgent)}
    stages, editor = [Stage(0.0, network.wiring.offsets, setpoints)], Editor(network)
    for event in events:
        if event.at < stages[-1].time:
            raise event.error(
                f"time goes backwards: the event before it is at {stages[-1].time:.12g} s",
                "List the events in order of time.",
            )
        stages.append(editor.apply(stages[-1], event, float(event.at)))
    running = [(i, agent) for i, agent in agents if isinstance(agent, RunnableAgent)]
    return Script(
        tuple(stages),
        {i: agent.signals for i, agent in running if agent.signals},
        {i: tuple(agent.record) for i, agent in running if agent.record},
    )


def require_all(items: Any, kind: type, what: str, most: int) -> None:
    if not isinstance(items, Sequence) or not all(isinstance(item, kind) for item in items):
        remedy = f"Pass a list of {kind.__name__} objects."
        raise InputError(f"{what} is {items!r:.80}", place=what, remedy=remedy)
    if len(items) > most:
        raise InputError(
            f"there are {len(items):,} {what}, and the limit is {most:,}",
            place=what,
            remedy="Use a signal for a value that changes often, and a spread for tolerances.",
        )


class Editor:
    """Applies changes to stages of one network, and refuses those that make no sense there.

    Until the network's number of ports is known, a list is checked and has no effect.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._numbers = {name: agent for agent, name in enumerate(network.wiring.names)}
        self._edges: dict[frozenset[int], int] = {}

    def apply(self, stage: Stage, change: Change, time: float) -> Stage:
        offsets = stage.offsets.copy() if change.formation else stage.offsets
        for name, offset in self._table(change, "formation", change.formation).items():
            agent = self._agent(change, name)
            if self._fits(change, f"{name}'s offset", offset, shared=False):
                offsets[agent] = packed(np.ravel(offset).tolist())
        values, setpoints = {}, dict(stage.setpoints)
        for name, given in self._table(change, "parameters", change.parameters).items():
            agent = self._agent(change, name)
            self._check_values(change, agent, self._table(change, f"parameters.{name}", given))
            if agent in setpoints:
                own = {k: v for k, v in given.items() if self._fits(change, f"{name}'s {k}", v)}
                setpoints[agent] = setpoints[agent].changed(time, own)
            elif given:
                values[agent] = dict(given)
        return Stage(time, offsets, setpoints, values, self._rewired(stage.cut, change))

    def _rewired(self, before: frozenset[int], change: Change) -> frozenset[int]:
        cut = set(before)
        for pair in change.cut:
            if (edge := self._edge(change, pair)) in cut:
                cause = f"the edge from {pair[0]!r} to {pair[1]!r} is cut twice"
                raise change.error(cause, "Cut it once, or join it in between.")
            cut.add(edge)
        for pair in change.join:
            if (edge := self._edge(change, pair)) not in before & cut:
                raise change.error(
                    f"the edge from {pair[0]!r} to {pair[1]!r} is joined, and was not cut before",
                    "Join only what an earlier event has cut. An edge that starts open is one of "
                    "the graph, cut by an event at 0.",
                )
            cut.remove(edge)
        return frozenset(cut)

    def _check_values(self, change: Change, number: int, values: Mapping[str, Any]) -> None:
        agent = self._network.agents[number]
        if isinstance(agent, SampledAgent):
            cause = f"agent {agent.name!r} has only samples, and no parameters"
            raise change.error(cause, "Give it an FMU or a model.")
        signals = set(getattr(agent, "signals", ()))
        if isinstance(agent, SetpointAgent):
            signals = {found[0] for found in map(key_and_port, signals) if found}
        for name in values:
            if isinstance(agent, SetpointAgent) and name not in ("setpoint", "rate"):
                cause = f"the set point {agent.name!r} has no parameter {name!r}"
                raise change.error(cause, "Give setpoint or rate.")
            if isinstance(change, Event) and name in signals:
                cause = f"{name!r} of agent {agent.name!r} follows a signal"
                raise change.error(cause, "Put the change into the signal's table, as a step.")

    def _agent(self, change: Change, name: object) -> int:
        if not isinstance(name, str) or name not in self._numbers:
            meant, first = nearest(str(name), self._numbers), next(iter(self._numbers))
            remedy = f"Did you mean {meant!r}?" if meant else f"Use a name such as {first!r}."
            raise change.error(f"there is no agent {name!r}", remedy)
        return self._numbers[name]

    def _edge(self, change: Change, pair: Any) -> int:
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise change.error(f"{pair!r:.80} is no edge", 'Give a list of pairs: [["a", "b"]].')
        wiring = self._network.wiring
        if not self._edges:
            pairs = np.column_stack([wiring.tails, wiring.heads]).tolist()
            self._edges = {frozenset(ends): edge for edge, ends in enumerate(pairs)}
        tail, head = (self._agent(change, name) for name in pair)
        if (edge := self._edges.get(frozenset((tail, head)))) is None:
            near = [repr(wiring.names[min(e - {tail})]) for e in self._edges if tail in e]
            raise change.error(
                f"the graph has no edge from {pair[0]!r} to {pair[1]!r}",
                f"Choose among the neighbours of {pair[0]!r}: {', '.join(near[:8])}.",
            )
        return edge

    @staticmethod
    def _table(change: Change, key: str, given: Any) -> Mapping[str, Any]:
        if not isinstance(given, Mapping):
            example = "{ car1 = 1.0 }" if key == "formation" else "{ car1 = { w = 1.0 } }"
            remedy = f"Give the values by agent, such as {key.partition('.')[0]} = {example}."
            raise change.error(f"{key} is {given!r:.80}", remedy)
        return given

    def _fits(self, change: Change, what: str, value: Any, *, shared: bool = True) -> bool:
        if not are_numbers(value, LARGEST):
            raise change.error(f"{what} is {value!r:.80}", f"Give a number within ±{LARGEST:g}.")
        if (ports := self._network.ports) is not None:
            for_each_port(what, value, ports, change.error, shared=shared)
        return ports is not None or not is_list(value)
