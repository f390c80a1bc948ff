"""A design as C. The controller's files, the coupling FMU and the archive all hold this text."""

import hashlib
import math
import re
from collections.abc import Iterable
from string import Template
from typing import NamedTuple

from passivenet_fmi.export.packing import SOURCES
from passivenet_fmi.export.signals import Signal, signals_of
from passivenet_fmi.report.record import FilterResult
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
    design, ports = _design(result), len(result.port_weights)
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
        filled("controller.c.in", ports, design=design, guard=guard, header=header_name),
        filled("controller.h.in", ports, guard=guard, **fields),
    )


def delay_of(result: Result) -> float:
    return result.deployment.delay if result.deployment else 0.0


def filled(template: str, ports: int, **fields: object) -> str:
    """Lines that begin with 1| are only for one port, and those with P| only for several."""
    text = (SOURCES / template).read_text(encoding="ascii")
    own, other = "1P" if ports == 1 else "P1"
    text = re.sub(rf"^({own}\||{other}\|.*\n)", "", text, flags=re.MULTILINE)
    return Template(text).substitute(_words(ports), ports=ports, **fields)


def _words(ports: int) -> dict[str, str]:
    if ports == 1:
        return {"signals": "PASSIVENET_AGENTS", "channels": "PASSIVENET_EDGES", "gain": "gains[e]"}
    return {"signals": "PASSIVENET_SIGNALS", "channels": "PASSIVENET_CHANNELS", "gain": "gain"}


def _design(result: Result) -> str:
    ports = len(result.port_weights)
    first = {agent.name: position * ports for position, agent in enumerate(result.agents)}
    channels = [(first[e.tail] + j, first[e.head] + j) for e in result.edges for j in range(ports)]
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
        f"static const Agent AGENTS[{_words(ports)['signals']}] = {{",
        *(f"    {{{_literals(_row(signal))}}}," for signal in signals_of(result)),
        "};",
        f"static const Edge EDGES[{_words(ports)['channels']}] = {{",
        *(f"    {{{tail}, {head}}}," for tail, head in channels),
        "};",
        "static const double GAINS[PASSIVENET_EDGES] = {",
        *(f"    {edge.gain!r}," for edge in result.edges),
        "};",
    ]
    if ports > 1:
        weights = _literals(result.port_weights)
        lines.append(f"static const double PORT_WEIGHTS[PASSIVENET_PORTS] = {{{weights}}};")
    return "\n".join(lines)


def _row(signal: Signal) -> tuple[float, ...]:
    """The fields of `Agent` in the C."""
    (low, high), feedback = signal.input_range, signal.agent.feedback
    return (
        signal.output_factor,
        signal.output_offset,
        signal.formation,
        feedback.gain if feedback else 0.0,
        feedback.centre if feedback else 0.0,
        signal.input_offset,
        signal.sign,
        -math.inf if low is None else low,
        math.inf if high is None else high,
    )


def _literals(values: Iterable[float]) -> str:
    return ", ".join(map(_literal, values))


def _literal(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")
