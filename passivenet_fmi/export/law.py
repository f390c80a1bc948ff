"""A design as C. The controller's files, the coupling FMU and the archive all hold this text."""

import hashlib
import math
from string import Template
from typing import NamedTuple

from passivenet_fmi.export.packing import SOURCES
from passivenet_fmi.report.record import AgentResult, FilterResult
from passivenet_fmi.report.result import Result

# The kinds of controller that the C has, and the parameter that each takes.
SETTINGS = {
    "proportional": None,
    "saturating": "limit",
    "cubic": "weight",
    "lag": "time_constant",
    "integral": None,
}


class Law(NamedTuple):
    source: str
    header: str


def law_in_c(result: Result, period: float | None, header_name: str) -> Law:
    """Of the result, only numbers go in. With no period, only the coupling FMU can run it."""
    design = _design(result)
    fields = {
        "agents": len(result.agents),
        "edges": len(result.edges),
        "period": _literal(period or 0.0),
        "delay": _literal(delay_of(result)),
    }
    # A header that is out of date would give the state the wrong size, and the agents' old order.
    names = [agent.name for agent in result.agents]
    digest = hashlib.sha256(ascii((design, fields, names)).encode()).hexdigest()
    guard = f"PASSIVENET_{digest[:12].upper()}_H"
    return Law(
        _template("controller.c.in").substitute(design=design, guard=guard, header=header_name),
        _template("controller.h.in").substitute(fields, guard=guard),
    )


def delay_of(result: Result) -> float:
    return result.deployment.delay if result.deployment else 0.0


def _template(name: str) -> Template:
    return Template((SOURCES / name).read_text(encoding="ascii"))


def _design(result: Result) -> str:
    index = {agent.name: position for position, agent in enumerate(result.agents)}
    setting = SETTINGS[result.controller.kind]
    edge_filter = result.deployment.filter if result.deployment else FilterResult()
    constants = {
        "SETTING": result.controller.parameters[setting] if setting else 1.0,
        "SIGMA": result.washout.sigma if result.washout else 0.0,
        "POLE": result.washout.pole if result.washout else 0.0,
        "FILTER_LEAD": edge_filter.lead,
        "FILTER_LAG": edge_filter.lag,
    }
    lines = [
        f"#define KIND {result.controller.kind.upper()}",
        *(f"#define {name} ({_literal(value)})" for name, value in constants.items()),
        "",
        "static const Agent AGENTS[PASSIVENET_AGENTS] = {",
        *(f"    {{{', '.join(map(_literal, _agent_row(agent)))}}}," for agent in result.agents),
        "};",
        "static const Edge EDGES[PASSIVENET_EDGES] = {",
        *(f"    {{{index[edge.tail]}, {index[edge.head]}}}," for edge in result.edges),
        "};",
        "static const double GAINS[PASSIVENET_EDGES] = {",
        *(f"    {edge.gain!r}," for edge in result.edges),
        "};",
    ]
    return "\n".join(lines)


def _agent_row(agent: AgentResult) -> tuple[float, ...]:
    """The fields of `Agent` in the C."""
    low, high = agent.input_range
    return (
        agent.origin.output_factor if agent.origin else 1.0,
        agent.origin.output_offset if agent.origin else 0.0,
        agent.formation,
        agent.feedback.gain if agent.feedback else 0.0,
        agent.feedback.centre if agent.feedback else 0.0,
        agent.input_offset,
        agent.sign,
        -math.inf if low is None else low,
        math.inf if high is None else high,
    )


def _literal(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")
