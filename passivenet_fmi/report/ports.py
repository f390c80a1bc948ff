"""Read a record port by port, whether it has one port or several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.report.record import PortResult

if TYPE_CHECKING:
    from passivenet_fmi.report.record import Number, ProbeRecord, RunRecord


def each(value: Number) -> list[float]:
    return value if isinstance(value, list) else [value]


def table(values: Sequence[Number | None], ports: int) -> Floats:
    """A row for each value and a column for each port. None gives NaN."""
    rows = [v if isinstance(v, list) else [v] * ports for v in values]
    return np.array(rows, dtype=np.float64).reshape(-1, ports)


def ports_of(result: RunRecord | ProbeRecord) -> list[PortResult]:
    """Results of earlier releases name no ports, and know only the output's unit."""
    return result.ports or [PortResult(input="input", output="output", output_unit=result.unit)]


def edge_sizes(result: RunRecord) -> Floats:
    """Each edge's settled error in the goal's norm and the first port's unit, or else NaN."""
    errors = table([edge.error for edge in result.edges], len(result.port_weights))
    weighted = np.abs(errors) * np.sqrt(result.port_weights)
    return np.asarray((np.maximum if result.norm == "max" else np.hypot).reduce(weighted, axis=1))
