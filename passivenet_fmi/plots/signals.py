"""Many agents' signals over time, in a plot that stays small and readable."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.plots.traces import (
    COLOURS,
    PALE,
    Figure,
    area,
    axis,
    figure,
    label,
    line,
    lines,
)

# Above this many, the agents that are not named are drawn as the range that they fill.
MOST_LINES = 36
# The rows drawn of the first view, and of the rest of the run.
_ROWS_IN_VIEW, _ROWS_BEYOND = 700, 150
_FURTHEST = 4


def thinned(time: Floats, end: float) -> Ints:
    """Rows evenly spaced in the first view, up to `end`, and beyond it; and more of the first."""
    last = len(time) - 1
    edge = min(int(np.searchsorted(time, end)), last)
    parts = [
        np.linspace(0, edge, _ROWS_IN_VIEW),
        np.geomspace(1, max(edge, 1), _ROWS_BEYOND).clip(max=last),
        np.linspace(edge, last, _ROWS_BEYOND),
    ]
    return np.unique(np.concatenate(parts).round().astype(np.intp))


def with_peaks(rows: Ints, series: Floats) -> Ints:
    return np.union1d(rows, [series.argmin(), series.argmax()])


def furthest(signals: Floats) -> dict[int, str]:
    """A colour for each of a few columns, or for those of many that move furthest."""
    with np.errstate(over="ignore", invalid="ignore"):
        ranked = np.argsort(-np.ptp(signals, axis=0), kind="stable")
    chosen = ranked if len(ranked) <= len(COLOURS) else ranked[:_FURTHEST]
    return dict(zip(sorted(chosen.tolist()), COLOURS, strict=False))


def signal_traces(
    time: Floats,
    signals: Floats,
    rows: Ints,
    names: Sequence[str],
    colours: Mapping[int, str],
    *,
    held: bool = False,
    most_lines: int = MOST_LINES,
) -> list[Figure]:
    """A named line for each column that has a colour, over the others in grey."""
    shape = "hv" if held else "linear"

    def drawn(series: Floats) -> tuple[Floats, Floats]:
        kept = with_peaks(rows, series)
        return time[kept], series[kept]

    data = []
    others = [column for column in range(len(names)) if column not in colours]
    if others and len(names) > most_lines:
        top, bottom = np.array(drawn(signals.max(axis=1))), np.array(drawn(signals.min(axis=1)))
        if held:
            top, bottom = _stairs(top), _stairs(bottom)
        x, y = np.hstack([top, bottom[:, ::-1]])
        data.append(area(line(x, y, "all agents", PALE, width=0.5), "#e4e9f0"))
    elif others:
        data.append(lines((drawn(signals[:, c]) for c in others), "others", shape=shape))
    for column, colour in colours.items():
        x, y = drawn(signals[:, column])
        data.append(line(x, y, label(names[column]), colour, width=1.6, shape=shape))
    return data


def column_figures(
    time: Floats, signals: Floats, names: Sequence[str], title: str, units: Sequence[str | None]
) -> list[Figure]:
    """A figure for each port, where an agent's ports are neighbouring columns."""
    if not len(time):
        return []
    ports, rows, figures = len(units), thinned(time, float(time[-1])), []
    for port, unit in enumerate(units):
        own = signals[:, port::ports]
        data = signal_traces(time, own, rows, names[port::ports], furthest(own), most_lines=12)
        figures.append(figure(data, axis("time", "s"), axis(title, unit)))
    return figures


def _stairs(curve: Floats) -> Floats:
    times, levels = curve.repeat(2, axis=1)
    return np.array([times[1:], levels[:-1]])
