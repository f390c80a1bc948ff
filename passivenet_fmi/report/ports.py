"""Read a record port by port, whether it has one port or several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.plots.traces import label, per
from passivenet_fmi.report.record import PortResult

if TYPE_CHECKING:
    from passivenet_fmi.report.record import AgentResult, Number, ProbeRecord, RunRecord

# Plots that are drawn port by port show this many. The tables on disk hold them all.
MOST_PORTS_DRAWN = 6
# A co-simulation does not resolve errors below this share of the tolerance.
RESOLUTION = 1e-4


def each(value: Number) -> list[float]:
    return value if isinstance(value, list) else [value]


def table(values: Sequence[Number | None], ports: int) -> Floats:
    """A row for each value and a column for each port. None gives NaN."""
    rows = [v if isinstance(v, list) else [v] * ports for v in values]
    return np.array(rows, dtype=np.float64).reshape(-1, ports)


def resting_inputs(agents: Sequence[AgentResult], ports: int) -> Floats:
    """As co-simulated, or else as predicted."""
    return table([a.predicted_input if a.input is None else a.input for a in agents], ports)


def sample_columns(agent: AgentResult, side: int, ports: int) -> tuple[Floats, Floats]:
    """The inputs (side 0) or the outputs (1) of its samples, and their uncertainties."""
    values = table([sample[side] for sample in agent.samples], ports)
    margins = table([margin[side] for margin in agent.uncertainties], ports)
    return values, margins if len(margins) else np.zeros_like(values)


def ports_of(result: RunRecord | ProbeRecord) -> list[PortResult]:
    """Results of earlier releases name no ports, and know only the output's unit."""
    return result.ports or [PortResult(input="input", output="output", output_unit=result.unit)]


def axis_names(ports: Sequence[PortResult], port: int) -> tuple[str, str]:
    """Of a port's input and output. A bare u or y says little, so one port has the words too."""
    own = ports[port]
    inlet, outlet = (
        label(name if len(ports) > 1 or name == word else f"{word} {name}")
        for word, name in (("input", own.input), ("output", own.output))
    )
    return inlet, outlet


def port_gain_unit(port: PortResult, controller: str) -> str | None:
    """A gain turns the controller's output into an input."""
    others = {"integral": port.output_unit and f"{port.output_unit}·s", "custom": None}
    return per(port.input_unit, others.get(controller, port.output_unit))


def gain_unit(result: RunRecord) -> str | None:
    return port_gain_unit(ports_of(result)[0], result.controller.kind)


def shared_input_unit(result: RunRecord) -> str | None:
    """For a figure that is the largest of all ports, each in its own unit."""
    units = [port.input_unit for port in ports_of(result)]
    return " or ".join(dict.fromkeys(filter(None, units))) if all(units) else None


def edge_ends(result: RunRecord) -> tuple[Ints, Ints]:
    numbers = {agent.name: number for number, agent in enumerate(result.agents)}
    return (
        np.array([numbers[edge.tail] for edge in result.edges], dtype=np.intp),
        np.array([numbers[edge.head] for edge in result.edges], dtype=np.intp),
    )


def edge_sizes(result: RunRecord) -> Floats:
    """Each edge's settled error in the goal's norm and the first port's unit, or else NaN."""
    errors = table([edge.error for edge in result.edges], len(result.port_weights))
    weighted = np.abs(errors) * np.sqrt(result.port_weights)
    return np.asarray((np.maximum if result.norm == "max" else np.hypot).reduce(weighted, axis=1))
