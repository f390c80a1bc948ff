"""The plots of a run over time: its outputs, its inputs and its error."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.report.figures import (
    BLUE,
    GREY,
    Figure,
    axis,
    edge_ends,
    label,
    line,
    log_axis,
    tolerance,
    values,
)
from passivenet_fmi.report.ports import ports_of, table
from passivenet_fmi.report.result import Result

# The rows drawn of the first view, and of the rest of the run.
_ROWS_IN_VIEW, _ROWS_BEYOND = 700, 150
# A linear axis spans at most this many times the fast motion.
_WIDEST_LINEAR_SPAN = 20
_NUMBERS_AT_ONCE = 1_000_000
_MOST_MARKS = 40


def motion_figures(
    result: Result, trajectory: Trajectory, names: Sequence[str]
) -> dict[str, Figure]:
    """The figures by title, on one time axis. Of the agents, those in `names` get a line."""
    time, limits = trajectory.time, result.limits
    distances, errors = _sizes(result, trajectory)
    across, end = _time_axis(result, time, distances, errors)
    rows = _thinned(time, end)
    ends = time[[0, -1]]

    ports, agents = ports_of(result), [agent.name for agent in result.agents]
    figures = {}
    for j, port in enumerate(ports):
        of = "" if len(ports) == 1 else f": {port.output}"
        outputs, title, up = trajectory.outputs[:, j :: len(ports)], "Outputs", "output"
        if result.moving:
            # On the scale of the whole way, the formation would be one line.
            first = next((i for i, a in enumerate(result.agents) if a.setpoint is not None), 0)
            outputs = outputs - outputs[:, [first]]
            title = "Outputs, seen from the formation"
            up = "output, less that of " + label(agents[first])
        data = _signals(time, agents, outputs, rows, names, "linear")
        figures[title + of] = _figure(data, across, axis(up, port.output_unit))

    for j, port in enumerate(ports):
        if trajectory.inputs is None:
            break
        data = _signals(time, agents, trajectory.inputs[:, j :: len(ports)], rows, names, "hv")
        if across.get("type") == "log":
            # Zero is off this axis, and the first input, often the largest, still holds here.
            for trace in data:
                trace["x"][0] = float(time[1]) / 2
        # The limit is on the network's u, which is what agents with no offset are given.
        if (peak := limits.peak_input) and not any(np.any(a.input_offset) for a in result.agents):
            data.append(_limit([*ends, np.nan, *ends], [peak, peak, np.nan, -peak, -peak], "input"))
        of = "" if len(ports) == 1 else f": {port.input}"
        figures["Inputs" + of] = _figure(data, across, axis("input", port.input_unit))

    rows = _with_peaks(rows, errors)
    # An error that passes through zero would stretch the axis over many empty decades.
    errors = np.where(errors < 1e-6 * result.epsilon, np.nan, errors)
    name = "largest edge error" if result.norm == "max" else "error"
    data = [line(time[rows], errors[rows], name, BLUE), tolerance(result, time[rows])]
    if limits.peak_error:
        data.append(_limit(time[rows], np.full(len(rows), limits.peak_error), "error"))
    figures["Error"] = _figure(data, across, log_axis(name, result.unit, data, "y"))
    marks = [(event.at, "event", "dot") for event in result.events[:_MOST_MARKS]]
    if limits.time_to_goal:
        starts = [0.0, *(at for at, _, _ in marks), time[-1]]
        dues = [(start + limits.time_to_goal, later) for start, later in pairwise(starts)]
        marks += [(due, "time limit", "dashdot") for due, later in dues if due <= later]
    if marks:
        firsts = {name: at for at, name, _ in reversed(marks)}
        figures["Error"]["layout"]["shapes"] = [
            {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": at, "x1": at, "name": name}
            | {
                "line": {"color": GREY, "dash": dash, "width": 1.5},
                "showlegend": at == firsts[name],
            }
            for at, name, dash in marks
        ]
    return figures


def _figure(data: list[Figure], across: dict[str, Any], up: dict[str, Any]) -> Figure:
    return {"data": data, "layout": {"xaxis": across, "yaxis": up, "showlegend": True}}


def _limit(x: Any, y: Any, figure: str) -> Figure:
    return line(x, y, f"limit on the peak {figure}", GREY, dash="dot", width=1.5)


def _signals(
    time: Floats, agents: list[str], signals: Floats, rows: Ints, names: Sequence[str], shape: str
) -> list[Figure]:
    """A line for each named agent, over the range of all."""
    drawn: list[tuple[Floats, str, float, Figure]] = []
    if len(names) < len(agents):
        band: Figure = {"hoverinfo": "skip", "fillcolor": "#e4e9f0"}
        drawn += [
            (signals.max(axis=1), "highest", 0.0, band | {"showlegend": False}),
            (signals.min(axis=1), "all agents", 0.0, band | {"fill": "tonexty"}),
        ]
    own = {"showlegend": len(names) <= 8}
    drawn += [(signals[:, agents.index(name)], label(name), 1.4, own) for name in names]
    data = []
    for series, name, width, more in drawn:
        kept = _with_peaks(rows, series)
        data.append(line(time[kept], series[kept], name, width=width, shape=shape) | more)
    return data


def _with_peaks(rows: Ints, series: Floats) -> Ints:
    return np.union1d(rows, [series.argmin(), series.argmax()])


def _sizes(result: Result, trajectory: Trajectory) -> tuple[Floats, Floats]:
    """At each row, how far the outputs are from their last, and the error in the goal's norm."""
    scales = np.sqrt(result.port_weights)
    offsets = table([agent.formation for agent in result.agents], len(scales))
    tails, heads = edge_ends(result)
    outputs = trajectory.outputs.reshape(-1, *offsets.shape)
    norm = np.inf if result.norm == "max" else 2
    numbers = {agent.name: number for number, agent in enumerate(result.agents)}
    # A row at an event's time shows what was there just before it.
    ends = np.searchsorted(trajectory.time, [e.at * (1 + 1e-9) for e in result.events], "right")
    distances, errors, live = [], [], np.ones(len(tails), dtype=bool)
    for rows, event in zip(np.split(outputs, ends), [None, *result.events], strict=True):
        if event is not None:
            offsets[[numbers[name] for name in event.formation]] = table(
                list(event.formation.values()), len(scales)
            )
            live = ~np.isin(np.arange(len(tails)), event.cut)
        for block in np.array_split(rows, 1 + len(rows) * len(tails) // _NUMBERS_AT_ONCE):
            # A diverging run overflows here, and its line then simply ends.
            with np.errstate(over="ignore", invalid="ignore"):
                levels, moves = (block - offsets) * scales, (block - outputs[-1]) * scales
                gaps = live[:, np.newaxis] * (levels[:, tails] - levels[:, heads])
                errors.append(np.linalg.norm(gaps.reshape(-1, len(tails) * len(scales)), norm, 1))
                distances.append(
                    (np.ptp(moves, axis=1) if result.moving else np.abs(moves).max(axis=1)).max(
                        axis=1
                    )
                )
    return np.concatenate(distances), np.concatenate(errors)


def _time_axis(
    result: Result, time: Floats, distances: Floats, errors: Floats
) -> tuple[dict[str, Any], float]:
    """The axis, and where its first view ends.

    The test of settling runs long after the motion ends, so the view begins on the motion. Where a
    slow mode would squeeze the fast motion against the axis, time is logarithmic. A sampled loop's
    view ends once the goal is reached, since its ticks are best read on a linear axis.
    """
    if result.convergence != "observed" or not distances.any():
        return axis("time", "s"), float(time[-1])

    def falls_below(sizes: Floats, level: float) -> float:
        above = np.flatnonzero(sizes > level)
        return float(time[above[-1] + 1]) if above.size else np.inf

    end = 1.5 * falls_below(distances, min(0.003 * distances.max(), 0.1 * result.epsilon))
    # The agents may drift together for long after their differences have settled.
    unsettled = np.abs(errors - errors[-1])
    fast = min(
        falls_below(distances, 0.1 * distances.max()),
        falls_below(unsettled, 0.1 * max(unsettled.max(), result.epsilon)),
    )
    reached = (result.transient and result.transient.time_to_goal) or 0.0
    if result.events or any(agent.signals for agent in result.agents):
        # A script's own stretch of time is what matters, however quick the first transient is.
        last = max([event.at for event in result.events], default=0.0)
        end = min(max(result.script_end or 0.0, last + max(1.5 * reached, last / 4)), time[-1])
        return axis("time", "s", range=values([time[0], end])), float(end)
    if result.deployment:
        end = min(end, _WIDEST_LINEAR_SPAN / 4 * fast)
    end, limit = max(end, 1.3 * reached), result.limits.time_to_goal
    end = min(max(end, 1.1 * limit) if limit and limit < 2 * end else end, float(time[-1]))
    if end < _WIDEST_LINEAR_SPAN * fast:
        return axis("time", "s", range=values([time[0], end])), end
    decades = values(np.log10([max(time[1] / 2, fast / 100), end]))
    return axis("time", "s", type="log", dtick=1, tickformat="~g", range=decades), end


def _thinned(time: Floats, end: float) -> Ints:
    """Rows evenly spaced in the first view and beyond it, and more of the very first."""
    last = len(time) - 1
    edge = min(int(np.searchsorted(time, end)), last)
    parts = [
        np.linspace(0, edge, _ROWS_IN_VIEW),
        np.geomspace(1, max(edge, 1), _ROWS_BEYOND).clip(max=last),
        np.linspace(edge, last, _ROWS_BEYOND),
    ]
    return np.unique(np.concatenate(parts).round().astype(np.intp))
