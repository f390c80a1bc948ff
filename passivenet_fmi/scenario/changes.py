"""A scenario's [[events]], [[cases]] and [robustness]."""

from collections.abc import Iterator, Mapping
from typing import Any

from passivenet_fmi.model.changes import Case, Event, Robustness
from passivenet_fmi.scenario.document import Document, dotted, placed
from passivenet_fmi.scenario.names import Names
from passivenet_fmi.scenario.schema import ChangeEntry, ScenarioFile


def read_events(document: Document, content: ScenarioFile, names: Names) -> Iterator[Event]:
    for index, entry in enumerate(content.events):
        with placed(document.place("events", index, "at")):
            yield Event(entry.at, place=document.where("events", index), **_keys(entry, names))


def read_cases(document: Document, content: ScenarioFile, names: Names) -> Iterator[Case]:
    for index, entry in enumerate(content.cases):
        with placed(document.place("cases", index, "name")):
            yield Case(entry.name, place=document.where("cases", index), **_keys(entry, names))


def read_robustness(document: Document, content: ScenarioFile) -> Robustness | None:
    if (entry := content.robustness) is None:
        return None
    keys: dict[str, Any] = entry.model_dump() | {"spread": dotted(entry.spread)}
    return Robustness(**keys, place=document.where("robustness", "spread"))


def _keys(entry: ChangeEntry, names: Names) -> dict[str, Any]:
    return {
        "parameters": _by_agent(entry.parameters, names),
        "cut": [tuple(map(names.resolve, pair)) for pair in entry.cut],
        "join": [tuple(map(names.resolve, pair)) for pair in entry.join],
        "formation": {names.resolve(name): offset for name, offset in entry.formation.items()},
    }


def _by_agent(parameters: Mapping[str, Any], names: Names) -> dict[str, Any]:
    """The names of agents and of parameters may both have dots, which TOML reads as tables."""
    found: dict[str, Any] = {}
    for first, given in parameters.items():
        for path, value in dotted({first: given}).items():
            splits = [(path[:i], path[i + 1 :]) for i, sign in enumerate(path) if sign == "."]
            known = [
                (agent, name)
                for agent, name in splits
                if agent in names and len(agent) >= len(first)
            ]
            if not (known or isinstance(given, dict)):
                found[first] = given
                continue
            agent, name = known[0] if known else (first, path[len(first) + 1 :])
            found.setdefault(names.resolve(agent), {})[name] = value
    return found
