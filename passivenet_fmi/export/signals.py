"""A result's agents port by port, in the order of the controller's arrays."""

from typing import Any, Literal, NamedTuple

from passivenet_fmi.report.record import AgentResult, Range
from passivenet_fmi.report.result import Result


class Signal(NamedTuple):
    """One port of one agent. `input` and `output` are its FMU's names, where it has one."""

    agent: AgentResult
    port: int
    input: str
    output: str
    input_unit: str | None
    output_unit: str | None
    output_factor: float
    output_offset: float
    formation: float
    input_offset: float
    sign: int
    input_range: Range


def signals_of(result: Result) -> list[Signal]:
    return [
        Signal(agent, port, *(v[port] if isinstance(v, list) else v for v in _fields(agent)))
        for agent in result.agents
        for port in range(len(result.port_weights))
    ]


def columns(result: Result, side: Literal["input", "output"]) -> list[str]:
    """The signals' names, as in the header of inputs.csv or trajectory.csv."""
    if len(result.port_weights) == 1:
        return [agent.name for agent in result.agents]
    return [
        f"{signal.agent.name}.{getattr(signal, side) or getattr(result.ports[signal.port], side)}"
        for signal in signals_of(result)
    ]


def has_every_port(result: Result) -> bool:
    """Whether each list has an entry for each port, and each port a positive weight."""
    ports = len(result.port_weights)
    values: list[object] = [edge.error for edge in result.edges]
    values += [result.ports] if ports > 1 else []
    for agent in result.agents:
        values += [*_fields(agent), agent.setpoint, agent.rate]
        names = (agent.origin.input, agent.origin.output) if agent.origin else ()
        values += [[name] for name in names if isinstance(name, str)]
    lists = (value for value in values if isinstance(value, list))
    return min(result.port_weights, default=0) > 0 and all(len(one) == ports for one in lists)


def _fields(agent: AgentResult) -> tuple[Any, ...]:
    """Those of a `Signal`, from `input` on. What is no list holds for all ports."""
    own = agent.formation, agent.input_offset, agent.sign, agent.input_range
    if (origin := agent.origin) is None:
        return "", "", None, None, 1.0, 0.0, *own
    names = origin.input, origin.output, origin.input_unit, origin.output_unit
    return *names, origin.output_factor, origin.output_offset, *own
