"""What the goal leaves open: where the outputs end, and how near the inputs come to their ends."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.report.ports import ports_of, resting_inputs, table
from passivenet_fmi.report.scene import Scene

if TYPE_CHECKING:
    from passivenet_fmi.report.record import PortResult, RunRecord


class Ending(NamedTuple):
    """Of one port. `gap` is the largest, less the formation, between agents that a path joins."""

    port: PortResult
    outputs: Floats
    gap: float
    between: tuple[str, str]


class Approach(NamedTuple):
    """An input, before clipping, and an `end` of its range. `room` is a share of that range."""

    agent: str
    port: PortResult
    is_upper: bool
    value: float
    end: float
    room: float


def endings(result: RunRecord) -> list[Ending]:
    """As co-simulated, or else as predicted. Empty where neither is known."""
    if result.convergence == "observed":
        # Results of earlier releases have only the plain network's, from before any script.
        is_plain = result.script_end is None
        found = [
            a.output if a.final_output is None and is_plain else a.final_output
            for a in result.agents
        ]
    elif result.convergence == "assumed" and result.script_end is None:
        found = [agent.predicted_output for agent in result.agents]
    else:
        return []
    if None in found:
        return []
    ports, wiring = ports_of(result), Scene.of(result).stages[-1][1]
    outputs, parts, each = table(found, len(ports)), wiring.parts, []
    levels = outputs - wiring.offsets.reshape(outputs.shape)
    for port, own, level in zip(ports, outputs.T, levels.T, strict=True):
        lowest = np.full(parts.max() + 1, np.inf)
        np.minimum.at(lowest, parts, level)
        high = int((level - lowest[parts]).argmax())
        low = int(np.where(parts == parts[high], level, np.inf).argmin())
        names = wiring.names[high], wiring.names[low]
        each.append(Ending(port, own, float(level[high] - level[low]), names))
    return each


def approaches(result: RunRecord) -> Iterator[Approach]:
    """The input with the least room below an upper end, and that with the least above a lower.

    They are over the run that is shown, or else at rest.
    """
    ports = ports_of(result)
    agents = [agent for agent in result.agents if agent.setpoint is None]
    ends = np.empty((len(agents), len(ports), 2))
    inputs = resting_inputs(agents, len(ports))[..., np.newaxis].repeat(2, axis=-1)
    for row, agent in enumerate(agents):
        ends[row] = np.array(agent.input_range, dtype=np.float64)
        if agent.input_span is not None:
            inputs[row] = agent.input_span
    # A range with an open end has no width, so the size of its port's inputs stands in.
    sizes = np.nan_to_num(np.abs([inputs, ends])).max(axis=(0, 1, 3), initial=0.0)
    widths = ends[..., 1] - ends[..., 0]
    widths = np.where(widths > 0, widths, np.where(sizes > 0, sizes, 1.0))
    rooms = (ends - inputs) * [-1, 1] / widths[..., np.newaxis]
    for side in (1, 0):
        if not np.isnan(rooms[..., side]).all():
            row, port = divmod(int(np.nanargmin(rooms[..., side])), len(ports))
            figures = (float(array[row, port, side]) for array in (inputs, ends, rooms))
            yield Approach(agents[row].name, ports[port], bool(side), *figures)
