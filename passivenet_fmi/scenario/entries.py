"""The agents that a scenario's [[agents]] entries stand for."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from passivenet_fmi.model.agents import (
    Agent,
    FmuAgent,
    ModelicaAgent,
    RunnableAgent,
    SampledAgent,
    SetpointAgent,
)
from passivenet_fmi.model.ports import PerPort, entries
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.document import Document, dotted, within
from passivenet_fmi.scenario.fleet import Fleet
from passivenet_fmi.scenario.ports import ScenarioPorts
from passivenet_fmi.scenario.schema import AgentEntry
from passivenet_fmi.scenario.signals import SignalTable
from passivenet_fmi.scenario.tables import read_samples

_SHARED = {"name", "input_offset", "sign", "input_range"}
_RUNNABLE = _SHARED | {"table", "input", "output", "parameters", "step", "passivate"}
_RUNNABLE |= {"interface", "start_time", "stop_time", "signals", "record"}
_KEYS = {
    "fmu": _RUNNABLE | {"fmu"},
    "model": _RUNNABLE | {"model", "source", "backend", "libraries"},
    "samples": _SHARED | {"samples"},
    "setpoint": {"name", "table", "setpoint", "rate", "signals"},
}


class Agents(NamedTuple):
    """The agents in the order given, the offsets that their tables hold, and their ports."""

    agents: list[Agent]
    formation: dict[str, PerPort]
    ports: ScenarioPorts


def read_agents(document: Document, given: list[AgentEntry]) -> Agents:
    agents, formation, ports = found = Agents([], {}, ScenarioPorts(document))
    # Tables are converted to the units of the FMUs, or else of the samples, so those come first.
    for index, entry in sorted(enumerate(given), key=lambda pair: pair[1].samples is not None):
        _check_keys(document, index, entry)
        ports.agents[index] = _agent(document, index, entry, ports)
    tables: dict[Path, SignalTable] = {}
    for index, entry in enumerate(given):
        if entry.signals is not None:
            path = document.file(("agents", index, "signals"), entry.signals)
            tables[path] = tables.get(path) or SignalTable(path, document.warnings)
            ports.agents[index] = _with_signals(document, index, tables[path], ports)
        if entry.table is not None:
            path = document.file(("agents", index, "table"), entry.table)
            fleet = Fleet(path, index, ports, document.warnings)
            agents += fleet.agents()
            formation |= fleet.formation()
        else:
            agents.append(ports.agents[index])
        place = document.where("agents", index)
        limits.check_count(len(agents), limits.AGENTS, "agents", place=place)
    return found


def _check_keys(document: Document, index: int, entry: AgentEntry) -> None:
    given = entry.model_fields_set
    kinds = [kind for kind in _KEYS if kind in given]
    if not kinds and given & {"rate", "signals", "table"} and given <= _KEYS["setpoint"]:
        kinds = ["setpoint"]
    if len(kinds) != 1:
        raise document.error(
            ("agents", index),
            f"the agent has {' and '.join(kinds) or 'no fmu, model, samples or setpoint'}",
            "Give exactly one of fmu, model, samples and setpoint.",
        )
    for key in sorted(given - _KEYS[kinds[0]]):
        cause = f"{key} does not apply to an agent given by {kinds[0]}"
        raise document.error(("agents", index, key), cause, "Remove the key.")
    if {"name", "table"} <= given:
        cause = "the agents in a table take their names from it"
        raise document.error(("agents", index, "name"), cause, "Remove name, or table.")
    if not {"name", "table"} & given:
        raise document.error(("agents", index), "the agent has no name", 'Add name = "NAME".')


def _agent(document: Document, index: int, entry: AgentEntry, ports: ScenarioPorts) -> Agent:
    """The entry's agent. That of a table is the pattern for its rows, and bears its name."""

    def file(key: str) -> Path:
        return document.file(("agents", index, key), getattr(entry, key))

    settings: dict[str, Any] = entry.model_dump(
        include=_RUNNABLE - {"table", "parameters", "signals"}, exclude_none=True
    )
    settings.setdefault("name", entry.table)
    settings["place"] = document.where("agents", index)
    if entry.input_range is not None:
        settings["input_range"] = tuple(
            tuple(ends) if isinstance(ends, list) else ends for ends in entry.input_range
        )
    if isinstance(entry.samples, list):
        return SampledAgent(entry.samples, **settings)
    if entry.samples is not None:
        samples = read_samples(file("samples"), ports=ports, warnings=document.warnings)
        units = ports.bench_units(len(entries(samples[0][0])) if samples else 0)
        return SampledAgent(samples, units=units, **settings)
    if not (entry.fmu or entry.model):
        return SetpointAgent(entry.setpoint, rate=entry.rate, **settings)
    settings["parameters"] = dotted(entry.parameters or {})
    if entry.model is None:
        return FmuAgent(file("fmu"), **settings)
    source = None if entry.source is None else file("source")
    settings["libraries"] = tuple(
        document.file(("agents", index, "libraries"), folder) for folder in entry.libraries or ()
    )
    return ModelicaAgent(entry.model, source=source, backend=entry.backend or "auto", **settings)


def _with_signals(
    document: Document, index: int, table: SignalTable, ports: ScenarioPorts
) -> Agent:
    agent = ports.agents[index]
    if isinstance(agent, SetpointAgent):
        return replace(agent, signals=table.for_setpoint(ports))
    assert isinstance(agent, RunnableAgent)
    fmu = ports.checked_fmu(index)
    inputs = [variable.name for variable in fmu.variables if variable.causality == "input"]
    driven = entries(agent.input) if agent.input or len(inputs) > 1 else inputs
    # Several entries may share the table, and it may fit the FMUs of the others.
    with within(document.place("agents", index, "signals")):
        return replace(agent, signals=table.for_fmu(fmu, driven))
