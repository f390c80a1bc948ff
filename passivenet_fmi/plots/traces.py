"""The parts of a figure, as the plain data that Plotly's JavaScript draws."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Figure = dict[str, Any]

BLUE, ORANGE, GREEN, RED, GREY = "#2a6fbb", "#d9730d", "#1f7a4d", "#b3382c", "#66717f"
# For agents that are not named in a plot.
PALE = "#b4c0cf"
# For those that are. Red is kept for what fails.
COLOURS = (BLUE, ORANGE, "#2e8b57", "#7759b3", "#1b96a3", "#c2559b", "#8a6d3b", "#30394a")


def label(text: str) -> str:
    """Plotly reads tags in its labels, and users' text must stay text."""
    return escape(text if len(text) <= 40 else text[:39] + "…", quote=False)


def values(array: ArrayLike, digits: int = 8) -> list[float | None]:
    """Short numbers for JSON, with a gap in the line wherever one is not finite."""
    numbers = np.asarray(array, dtype=np.float64)
    with np.errstate(all="ignore"):
        scales = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(numbers)))).clip(0, 300)
        rounded = np.rint(numbers * scales) / scales
    listed: list[float | None] = np.where(np.isfinite(rounded), rounded, np.array(None)).tolist()
    return listed


def per(unit: str | None, other: str | None) -> str | None:
    """The unit of a ratio. It is unknown if either is."""
    if not unit or not other:
        return None
    if other in (unit, "1"):
        return "1" if unit == other else unit
    return f"per {other}" if unit == "1" else f"{unit} per {other}"


def axis(title: str, unit: str | None = None, **settings: Any) -> dict[str, Any]:
    text = f"{title} ({label(unit)})" if unit and unit != "1" else title
    return {"title": {"text": text}, **settings}


def log_axis(title: str, unit: str | None, data: list[Figure], side: str) -> dict[str, Any]:
    """Plotly's own ticks crowd a logarithmic axis that spans only a few decades."""
    shown = [value for trace in data for value in trace[side] if value and value > 0]
    decades = np.ptp(np.log10(shown)) if shown else 0.0
    ticks = {"dtick": "D2"} if 0.7 < decades < 3 else {"dtick": 1} if 3 <= decades < 8 else {}
    return axis(title, unit, type="log", minorloglabels="complete", tickformat="~g", **ticks)


def figure(data: list[Figure], across: dict[str, Any], up: dict[str, Any], **layout: Any) -> Figure:
    return {"data": data, "layout": {"xaxis": across, "yaxis": up, "showlegend": True, **layout}}


def line(x: ArrayLike, y: ArrayLike, name: str, colour: str, **style: Any) -> Figure:
    drawn = {"width": 2, "color": colour, **style}
    return {"x": values(x), "y": values(y), "name": name, "mode": "lines", "line": drawn}


def lines(curves: Iterable[ArrayLike], name: str, colour: str = PALE, **style: Any) -> Figure:
    """Many curves, each of its x and its y, as one trace: a browser draws that much faster."""
    parts = [np.append(np.array(curve, dtype=float), [[np.nan]] * 2, axis=1) for curve in curves]
    x, y = np.hstack([np.empty((2, 0)), *parts])
    return line(x, y, name, colour, **{"width": 1, **style}) | {"hoverinfo": "skip"}


def marks(x: ArrayLike, y: ArrayLike, name: str, colour: str, **style: Any) -> Figure:
    marker = {"color": colour, "size": 6, **style}
    return {"x": values(x), "y": values(y), "name": name, "mode": "markers", "marker": marker}


def unlisted(trace: Figure) -> Figure:
    """Leave the trace out of the legend."""
    return trace | {"showlegend": False}


def area(outline: Figure, colour: str) -> Figure:
    return outline | {"fill": "toself", "fillcolor": colour, "hoverinfo": "skip"}


def level(x: ArrayLike, y: float, name: str, colour: str = RED, dash: str = "dash") -> Figure:
    return line(x, np.full(np.shape(x), y), name, colour, dash=dash, width=1.5)


def upright(x: float, name: str, colour: str, dash: str) -> Figure:
    """A shape: a line from the bottom of the plot to its top."""
    style = {"color": colour, "dash": dash, "width": 1.5}
    return strip(x, x, name, colour) | {"type": "line", "line": style, "layer": "above"}


def strip(left: float, right: float, name: str, colour: str) -> Figure:
    """A shape: the plot's whole height, shaded between two values."""
    place = {"x0": left, "x1": right, "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
    style = {"fillcolor": colour, "line": {"width": 0}}
    return {"type": "rect", "name": name, "showlegend": True} | place | style


def listed_once(shapes: list[Figure]) -> list[Figure]:
    """Of shapes with one name, the legend lists the first."""
    firsts = {shape["name"]: shape for shape in reversed(shapes)}
    return [shape if firsts[shape["name"]] is shape else unlisted(shape) for shape in shapes]
