"""The agents that a scenario's [[agents]] entries stand for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from fmu_tools.archive import Fmu, open_fmu
from fmu_tools.errors import InputError
from passivenet_fmi.model.agents import Agent, FmuAgent, ModelicaAgent, SampledAgent, SetpointAgent
from passivenet_fmi.model.signals import Signal
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.document import Document, dotted
from passivenet_fmi.scenario.parameters import read_columns, variable_name
from passivenet_fmi.scenario.schema import AgentEntry
from passivenet_fmi.scenario.sheet import column_key, read_table
from passivenet_fmi.scenario.tables import read_samples, read_signals

_SHARED = {"name", "input_offset", "sign", "input_range"}
_RUNNABLE = _SHARED | {"table", "input", "output", "parameters", "step", "passivate"}
_RUNNABLE |= {"interface", "start_time", "stop_time", "signals", "record"}
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "average", "mean")
_KEYS = {
    "fmu": _RUNNABLE | {"fmu"},
    "model": _RUNNABLE | {"model", "source", "backend", "libraries"},
    "samples": _SHARED | {"samples"},
    "setpoint": {"name", "setpoint", "rate", "signals"},
}


def read_agents(
    document: Document, entries: list[AgentEntry]
) -> tuple[list[Agent], dict[str, float]]:
    """Return the agents in the order given, and the offsets that their tables hold."""
    agents: list[Agent] = []
    formation: dict[str, float] = {}
    signals: dict[Path, dict[str, Signal]] = {}
    for index, entry in enumerate(entries):
        _check_keys(document, index, entry)
        agent = _with_fmus_names(document, index, _agent(document, index, entry, signals))
        if entry.table is not None and isinstance(agent, FmuAgent | ModelicaAgent):
            path = document.file(("agents", index, "table"), entry.table)
            agents += _rows(document, index, agent, path, formation)
        else:
            agents.append(agent)
        limits.check_count(len(agents), limits.AGENTS, "agents", place=agent.place or "")
    return agents, formation


def _check_keys(document: Document, index: int, entry: AgentEntry) -> None:
    given = entry.model_fields_set
    kinds = [kind for kind in _KEYS if kind in given]
    if not kinds and given & {"rate", "signals"} and given <= _KEYS["setpoint"]:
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


def _agent(
    document: Document, index: int, entry: AgentEntry, signals: dict[Path, dict[str, Signal]]
) -> Agent:
    """The entry's agent. That of a table is the pattern for its rows, and bears its name."""

    def file(key: str) -> Path:
        return document.file(("agents", index, key), getattr(entry, key))

    settings = entry.model_dump(
        include=_RUNNABLE - {"table", "parameters", "signals"}, exclude_none=True
    )
    settings.setdefault("name", entry.table)
    settings["place"] = document.where("agents", index)
    if entry.input_range is not None:
        settings["input_range"] = tuple(entry.input_range)
    if entry.signals is not None:
        # Agents that name one file share its signals, and so the work of playing them.
        if (path := file("signals")) not in signals:
            signals[path] = read_signals(path, warnings=document.warnings)
        settings["signals"] = signals[path]
    if not (entry.samples or entry.fmu or entry.model):
        settings["signals"] = {column_key(k): s for k, s in settings.get("signals", {}).items()}
        return SetpointAgent(entry.setpoint, rate=entry.rate, **settings)
    if entry.samples is not None:
        return SampledAgent(read_samples(file("samples"), warnings=document.warnings), **settings)
    settings["parameters"] = dotted(entry.parameters or {})
    if entry.model is None:
        return FmuAgent(file("fmu"), **settings)
    source = None if entry.source is None else file("source")
    settings["libraries"] = tuple(
        document.file(("agents", index, "libraries"), folder) for folder in entry.libraries or ()
    )
    return ModelicaAgent(entry.model, source=source, backend=entry.backend or "auto", **settings)


def _with_fmus_names(document: Document, index: int, agent: Agent) -> Agent:
    """Spell the columns of its signals as its FMU does."""
    if not (isinstance(agent, FmuAgent | ModelicaAgent) and agent.signals):
        return agent
    fmu = _checked_fmu(agent, lambda key: document.place("agents", index, key))
    with placed(document.place("agents", index, "signals")):
        inputs = [v.name for v in fmu.variables if v.causality == "input"]
        driven = [agent.input] if agent.input or len(inputs) > 1 else inputs
        tunable = [v.name for v in fmu.variables if v.tunable and v.name not in driven]
        names = [variable_name(header, fmu, offered=tunable) for header in agent.signals]
        for name in (name for name in names if names.count(name) > 1):
            raise InputError(f"two columns set {name!r}", place=name, remedy="Keep only one.")
    return replace(agent, signals=dict(zip(names, agent.signals.values(), strict=True)))


def _rows(
    document: Document,
    index: int,
    pattern: FmuAgent | ModelicaAgent,
    path: Path,
    formation: dict[str, float],
) -> list[Agent]:
    table = read_table(path, ("name",), most_rows=limits.AGENTS, warnings=document.warnings)
    names = table.names(table.column("name"))
    if names[-1].casefold() in _SUMMARY_ROWS:
        document.warnings.append(
            f"{table.place(-1)}: the row {names[-1]!r} is taken as an agent, not as a summary."
        )
    offsets = table.find("formation")
    if offsets is not None:
        formation.update(zip(names, table.numbers(offsets), strict=True))
    fmu = _checked_fmu(pattern, lambda key: document.place("agents", index, key))
    others = sorted(set(range(len(table.headers))) - {table.column("name"), offsets})
    columns = read_columns(table, others, fmu)
    return [
        replace(
            pattern,
            name=name,
            place=table.place(row),
            parameters={
                **pattern.parameters,
                **{key: cells[row] for key, cells in columns.items()},
            },
        )
        for row, name in enumerate(names)
    ]


def _checked_fmu(pattern: FmuAgent | ModelicaAgent, place: Callable[[str], str]) -> Fmu:
    """Open a table's FMU. A mistake that all rows share belongs to the entry, not to a row."""
    if isinstance(pattern, FmuAgent):
        with _within(place("fmu")):
            fmu = open_fmu(pattern.fmu, kind=pattern.interface)
    else:
        from fmu_tools.export import build_fmu

        with _within(place("model")):
            built = build_fmu(
                pattern.model,
                source=pattern.source,
                backend=pattern.backend,
                libraries=pattern.libraries,
            )
            fmu = open_fmu(built.path)
    if any(variable.resizable for variable in fmu.variables):
        return fmu  # A row may change the sizes of arrays, so each is checked on its own.
    with placed(place("input")):
        fmu.port(pattern.input, "input")
    with placed(place("output")):
        fmu.port(pattern.output, "output")
    with placed(place("parameters")):
        fmu.check_values(pattern.parameters)
    return fmu


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Move bad input to the place in the scenario where it was given."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, place=place, remedy=error.remedy) from None


@contextmanager
def _within(place: str) -> Iterator[None]:
    """Name both the scenario's key and the place in the file that it points to."""
    try:
        yield
    except InputError as error:
        error.place = f"{place}: {error.place}"
        raise
