"""Agents with other values than the scenario's own, and whether their FMUs take those."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from fmu_tools.errors import InputError
from fmu_tools.shard import Value
from fmu_tools.text import nearest
from passivenet_fmi.model.changes import Change, Event, Robustness, Spread
from passivenet_fmi.plant.prepare import driven, plain_value, require_tunable
from passivenet_fmi.plant.prepared import Prepared


def varied(agent: Prepared, values: Mapping[str, Value]) -> Prepared:
    """The same agent, with these values in place of its own."""
    assert agent.spec is not None
    # A whole array replaces the elements that were given one by one.
    kept = {k: v for k, v in agent.spec.values.items() if k.rpartition("[")[0] not in values}
    merged = kept | {name: plain_value(value) for name, value in values.items()}
    return replace(agent, spec=replace(agent.spec, values=merged))


def check_changes(agents: Sequence[Prepared], changes: Sequence[Change]) -> None:
    """Raise InputError for a value that an FMU would not take, or not take then."""
    by_name = {agent.name: agent for agent in agents}
    for change in changes:
        for name, values in change.parameters.items():
            if by_name[name].spec is None:
                continue
            spec = varied(by_name[name], values).spec
            assert spec is not None
            with _within(change, name):
                for port in driven(spec, values):
                    raise InputError(
                        f"{port!r} is the input that the network drives",
                        place=name,
                        remedy="Change a parameter, or another input such as a load.",
                    )
                spec.fmu.check_values(spec.values)
                if isinstance(change, Event):
                    require_tunable(spec, list(values))


@contextmanager
def _within(change: Change, agent: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise change.error(f"agent {agent!r}: {error.cause}", error.remedy) from None


def nominal_value(agent: Prepared, name: str) -> float | None:
    """The agent's value of a real number that can be set, or None if it has no such thing."""
    if (spec := agent.spec) is None or name in spec.inputs:
        return None
    lookup = spec.fmu.lookup
    variable, index = lookup.locate(name, spec.values) or (None, None)
    if variable is None or not (variable.settable and variable.type.startswith("Float")):
        return None
    if variable.dimensions and index is None:
        return None
    given = lookup.resolve(spec.values).get(variable.name)
    return float((given or lookup.start_elements(variable, spec.values))[index or 0])


def check_spread(agents: Sequence[Prepared], robustness: Robustness) -> None:
    """Raise InputError for a spread that no agent has, that is empty, or that leaves a range."""
    for name, spread in robustness.spreads.items():
        try:
            _check_one_spread(agents, name, spread)
        except InputError as error:
            place = f"{robustness.place}, spread" if robustness.place else "spread"
            raise InputError(error.cause, place=place, remedy=error.remedy) from None


def _check_one_spread(agents: Sequence[Prepared], name: str, spread: Spread) -> None:
    nominals = [(a, value) for a in agents if (value := nominal_value(a, name)) is not None]
    if not nominals:
        fmus = {agent.spec.fmu for agent in agents if agent.spec}
        meant = nearest(
            name, {v.name for fmu in fmus for v in fmu.variables if v.settable} - {name}
        )
        remedy = f"Did you mean {meant!r}?" if meant else "`passivenet inspect` lists them."
        raise InputError(f"no agent has a real parameter {name!r}", place=name, remedy=remedy)
    if spread.relative and not any(value for _, value in nominals):
        cause = f"{name!r} is zero for every agent, and so is any share of it"
        raise InputError(cause, place=name, remedy="Give its spread as a number, such as 0.5.")
    for agent, value in nominals:
        assert agent.spec is not None
        for end in (-1.0, 1.0):
            try:
                agent.spec.fmu.check_values({**agent.spec.values, name: spread.about(value, end)})
            except InputError as error:
                cause = f"at the end of its spread in agent {agent.name!r}, {error.cause}"
                raise InputError(cause, place=name, remedy="Give a smaller spread.") from None
