"""The operating conditions that one design must serve. In each, nothing changes over time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Literal, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats, Ints
from fmu_tools.shard import Value
from passivenet_fmi.model.changes import MOST_CASES, Case
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.ports import Vector
from passivenet_fmi.model.script import Editor, Script, Stage, Values, require_all
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.model.wiring import Wiring

Kind = Literal["plain", "case", "event", "signal", "script", "lost edge"]
PLAIN, WHOLE_SCRIPT = "plain", "the whole script"
# This many of the longest stretches in which all signals hold still are conditions.
_MOST_STILL = 100


class Layout(NamedTuple):
    """The edges that remain and the agents that they join, with their numbers in the network."""

    wiring: Wiring
    agents: Ints
    edges: Ints


@dataclass(frozen=True, eq=False)
class Condition:
    """`values` are what differs from the plain network, and `cut` edges are out.

    `ramps` has each set point's level and rate. The first of them has `travelled` this far.
    """

    name: str
    kind: Kind
    values: Values
    ramps: Mapping[int, Ramp]
    offsets: Floats
    cut: frozenset[int] = frozenset()
    travelled: float | Vector = 0.0

    @cached_property
    def key(self) -> object:
        """Equal for conditions that are the same in all but name."""
        values = sorted((agent, sorted(own.items())) for agent, own in self.values.items())
        return repr((values, self.ramps)), sha256(self.offsets.tobytes()).digest(), self.cut

    @property
    def has_rates(self) -> bool:
        return any(ramp.moves for ramp in self.ramps.values())

    def layout(self, whole: Wiring) -> Layout:
        edges = np.delete(np.arange(whole.edge_count), list(self.cut))
        tails, heads = whole.tails[edges], whole.heads[edges]
        joined = np.bincount(np.concatenate([tails, heads]), minlength=whole.agent_count) > 0
        agents, numbers = np.flatnonzero(joined), np.cumsum(joined) - 1
        names = whole.names if joined.all() else tuple(whole.names[agent] for agent in agents)
        wiring = Wiring(
            names, numbers[tails], numbers[heads], self.offsets[agents], whole.port_weights
        )
        return Layout(wiring, agents, edges)


def list_conditions(
    network: Network, script: Script, cases: Sequence[Case] = (), lost_edges: int = 0
) -> list[Condition]:
    """The plain network, the cases, the states that the script leads to, and the lost edges.

    The script itself follows its states, as the condition that it ends in.
    """
    require_all(cases, Case, "cases", MOST_CASES)
    start, at_start = script.stages[0], _with_signals({}, script, 0.0, before=False)
    plain = Condition(PLAIN, "plain", at_start, _ramps(start, 0.0), start.offsets)
    conditions, editor = [plain, *_along(script, network)], Editor(network)
    if script.has_changes:
        conditions.append(replace(conditions[-1], name=WHOLE_SCRIPT, kind="script"))
    for edge, (tail, head) in enumerate(network.edges if lost_edges else ()):
        name = f"without {tail} - {head}"
        conditions.append(replace(plain, name=name, kind="lost edge", cut=frozenset([edge])))
    taken, place = {condition.name for condition in conditions}, 1
    for case in cases:
        if case.name in taken:
            raise case.error("another case has that name", "Give each case a name of its own.")
        stage = editor.apply(start, case, 0.0)
        values, ramps = _merged(at_start, stage.values), _ramps(stage, 0.0)
        conditions.insert(
            place, Condition(case.name, "case", values, ramps, stage.offsets, stage.cut)
        )
        taken.add(case.name)
        place += 1
    return conditions


def _along(script: Script, network: Network) -> Iterator[Condition]:
    """In order of time. The last is where the script ends."""
    stages, values = script.stages[1:], dict[int, Mapping[str, Value]]()
    moments: dict[tuple[float, bool], tuple[str, Kind]] = {
        (stage.time, True): (f"after the event at {stage.time:.12g} s", "event") for stage in stages
    }
    for moment, name in _turning_points(script, network.wiring.names):
        moments.setdefault(moment, (name, "signal"))
    for time in _still_from(script):
        moments.setdefault((time, True), (f"with the signals held, from {time:.12g} s", "signal"))
    stage, waiting = script.stages[0], list(reversed(stages))
    for (time, after), (name, kind) in sorted(moments.items()):
        while waiting and (waiting[-1].time < time or (after and waiting[-1].time == time)):
            stage = waiting.pop()
            values = _merged(values, stage.values)
        now = _with_signals(values, script, time, before=not after)
        ramps = _ramps(stage, time, before=not after)
        travelled = next((one.travel(time) for one in stage.setpoints.values()), 0.0)
        yield Condition(name, kind, now, ramps, stage.offsets, stage.cut, travelled)


def _turning_points(
    script: Script, names: Sequence[str]
) -> Iterator[tuple[tuple[float, bool], str]]:
    """The end and the extremes of the signals: a time, and whether it is just after that."""
    if script.end > script.stages[-1].time:
        yield (script.end, True), f"where the signals end, at {script.end:.12g} s"
    seen = set()
    for agent, key, signal in script.every_signal:
        if id(signal) in seen or not (rows := np.flatnonzero(signal.times > 0)).size:
            continue
        seen.add(id(signal))
        for word, sign in (("highest", 1), ("lowest", -1)):
            row = rows[np.argmax(sign * signal.values[rows])]
            time, value = float(signal.times[row]), float(signal.values[row])
            if sign * value > sign * signal.at(0.0):
                name = f"with {names[agent]}.{key} at its {word}, at {time:.12g} s"
                yield (time, value == signal.at(time)), name


def _still_from(script: Script) -> list[float]:
    """When the longest stretches begin in which nothing changes, one for each set of values."""
    signals = list({signal: 0 for _, _, signal in script.every_signal})
    events = np.array([stage.time for stage in script.stages])
    changes = [np.stack([events, events])]
    for signal in signals:
        rows = np.flatnonzero(np.diff(signal.values))
        changes.append(np.stack([signal.times[rows], signal.times[rows + 1]]))
    starts, ends = np.concatenate(changes, axis=1)
    order = np.argsort(starts, kind="stable")
    since = np.maximum.accumulate(ends[order])[:-1]
    lengths = np.where(since > 0, starts[order][1:] - since, 0.0)
    longest = np.argsort(-lengths, kind="stable")[: min((lengths > 0).sum(), 10 * _MOST_STILL)]
    found: dict[object, float] = {}
    for time in since[longest].tolist():
        stage = events.searchsorted(time, "right")
        found.setdefault((stage, *(signal.at(time) for signal in signals)), time)
    return list(found.values())[:_MOST_STILL]


def _merged(values: Values, new: Values) -> dict[int, Mapping[str, Value]]:
    return {**values, **{agent: {**values.get(agent, {}), **own} for agent, own in new.items()}}


def _with_signals(values: Values, script: Script, time: float, *, before: bool) -> Values:
    read = {
        agent: {key: signal.at(time, before=before) for key, signal in signals.items()}
        for agent, signals in script.signals.items()
    }
    return _merged(values, read)


def _ramps(stage: Stage, time: float, *, before: bool = False) -> dict[int, Ramp]:
    return {
        agent: Ramp(one.output(time, before=before), one.rate_at(time, before=before))
        for agent, one in stage.setpoints.items()
    }
