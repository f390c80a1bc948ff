"""Draw a figure with no script, so that it shows in any notebook, also offline or untrusted."""

import math
from html import escape, unescape
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.plots.traces import Figure

_WIDTH, _HEIGHT, _LEFT, _BELOW, _RIGHT = 340, 200, 66, 38, 16
_DASHES = {"dash": "6 4", "dot": "2 3", "dashdot": "6 3 2 3"}
_LINE_HEIGHT, _LETTER_WIDTH = 15, 6.2
_LARGEST = 1e300


class _Scale:
    """From an axis's values to pixels, from `start` to `end`."""

    def __init__(self, figure: Figure, side: str, start: float, end: float) -> None:
        settings = figure["layout"][f"{side}axis"]
        self.title: str = settings["title"]["text"]
        self._is_log, self._start, self._end = settings.get("type") == "log", start, end
        seen = self._plain([value for trace in figure["data"] for value in trace[side]])
        seen = seen[np.isfinite(seen)]
        low, high = (seen.min(), seen.max()) if seen.size else (0.0, 1.0)
        room = 0.04 * (high - low) + 1e-9 * abs(high) if high > low else 0.1 * abs(high) or 1.0
        self._low, self._high = settings.get("range", (low - room, high + room))

    def __call__(self, values: list[float | None]) -> Floats:
        shares = (self._plain(values) - self._low) / (self._high - self._low or 1.0)
        return np.asarray(self._start + shares.clip(-50, 50) * (self._end - self._start))

    def ticks(self) -> list[tuple[float, str]]:
        low, high = self._low, self._high
        if self._is_log and high - low >= 2:
            chosen = 10.0 ** _round_numbers(low, high, least=1.0)
        elif self._is_log and high - low >= 0.7:
            chosen = np.outer(10.0 ** np.arange(math.floor(low), high), [1, 2, 5]).ravel()
        else:
            chosen = _round_numbers(*((10**low, 10**high) if self._is_log else (low, high)))
        pairs = zip(self(chosen.tolist()), chosen, strict=True)
        ends = sorted((self._start, self._end))
        return [(at, f"{value + 0.0:.9g}") for at, value in pairs if ends[0] <= at <= ends[1]]

    def _plain(self, values: list[float | None]) -> Floats:
        numbers = np.array(values, dtype=np.float64).clip(-_LARGEST, _LARGEST)
        return np.log10(np.where(numbers > 0, numbers, np.nan)) if self._is_log else numbers


def _round_numbers(low: float, high: float, least: float = 0.0) -> Floats:
    rough = max((high - low) / 6, least, 1 / _LARGEST)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= rough)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1, dtype=np.float64) * step


def svg(figure: Figure) -> str:
    across, up = _Scale(figure, "x", 0, _WIDTH), _Scale(figure, "y", _HEIGHT, 0)
    shapes = figure["layout"].get("shapes", [])
    legend, top = _legend([*figure["data"], *shapes])
    grid = 'stroke="#8888" stroke-width="0.4"'
    frame = [
        *(f'<path d="M{x:.1f},0V{_HEIGHT}" {grid}/>' for x, _ in across.ticks()),
        *(f'<path d="M0,{y:.1f}H{_WIDTH}" {grid}/>' for y, _ in up.ticks()),
        *(_text(x, _HEIGHT + 14, text) for x, text in across.ticks()),
        *(_text(-5, y + 4, text, "end") for y, text in up.ticks()),
        _text(_WIDTH / 2, _HEIGHT + 31, across.title),
        f'<g transform="rotate(-90)">{_text(-_HEIGHT / 2, 12 - _LEFT, up.title)}</g>',
    ]
    drawn = [_shape(shape, across) for shape in shapes]
    drawn += [_trace(trace, across(trace["x"]), up(trace["y"])) for trace in figure["data"]]
    return (
        f'<svg width="{_LEFT + _WIDTH + _RIGHT}" height="{top + _HEIGHT + _BELOW}" font-size="11" '
        f'font-family="sans-serif" fill="currentColor">{legend}'
        f'<g transform="translate({_LEFT},{top})">{"".join(frame)}'
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" style="overflow:hidden">{"".join(drawn)}</svg>'
        "</g></svg>"
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(unescape(text))}</text>'


def _stroke(style: dict[str, Any]) -> str:
    dash = _DASHES.get(style.get("dash", ""), "none")
    return f'stroke="{style["color"]}" stroke-width="{style["width"]}" stroke-dasharray="{dash}"'


def _trace(trace: Figure, x: Floats, y: Floats) -> str:
    known, parts = np.isfinite(x + y), []
    if "lines" in trace["mode"]:
        onward = "H{:.1f}V{:.1f}" if trace["line"].get("shape") == "hv" else "L{:.1f},{:.1f}"
        joined = np.append(False, known)[:-1]
        path = "".join(
            (onward if joined[i] else "M{:.1f},{:.1f}").format(x[i], y[i])
            for i in np.flatnonzero(known)
        )
        fill = trace.get("fillcolor", "none")
        parts.append(f'<path d="{path}" fill="{fill}" {_stroke(trace["line"])}/>')
    if "markers" in trace["mode"]:
        parts += [_marker(a, b, trace["marker"]) for a, b in zip(x[known], y[known], strict=True)]
    return f'<g opacity="{trace.get("opacity", 1)}">{"".join(parts)}</g>'


def _marker(x: float, y: float, marker: dict[str, Any]) -> str:
    symbol, colour, r = marker.get("symbol", "circle"), marker["color"], marker["size"] / 2
    paint = f'stroke="{colour}" fill="{"none" if symbol.endswith("-open") else colour}"'
    if symbol.startswith("diamond"):
        return f'<path d="M{x - r:.1f},{y:.1f}l{r},{-r}l{r},{r}l{-r},{r}z" {paint}/>'
    if symbol == "x":
        d = 2 * r
        return f'<path d="M{x - r:.1f},{y - r:.1f}l{d},{d}m0,{-d}l{-d},{d}" {paint}/>'
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{r - 0.5}" {paint}/>'


def _shape(shape: Figure, across: _Scale) -> str:
    left, right = across([shape["x0"], shape["x1"]])
    if shape["type"] == "line":
        return f'<path d="M{left:.1f},0V{_HEIGHT}" {_stroke(shape["line"])}/>'
    return f'<path d="M{left:.1f},0V{_HEIGHT}H{right:.1f}V0z" fill="{shape["fillcolor"]}"/>'


def _legend(entries: list[Figure]) -> tuple[str, int]:
    """The legend in as many rows as it needs, and its height."""
    parts, x, y = [], 8.0, 9
    for entry in entries:
        if not entry.get("showlegend", True):
            continue
        width = 32 + _LETTER_WIDTH * len(unescape(entry["name"]))
        if x + width > _LEFT + _WIDTH + _RIGHT:
            x, y = 8.0, y + _LINE_HEIGHT
        if entry.get("mode") == "markers":
            parts.append(_marker(x + 9, y, entry["marker"]))
        elif "fillcolor" in entry and entry.get("type") != "line":
            parts.append(f'<path d="M{x:.1f},{y - 5}h18v10h-18z" fill="{entry["fillcolor"]}"/>')
        else:
            parts.append(f'<path d="M{x:.1f},{y}h18" {_stroke(entry["line"])}/>')
        parts.append(_text(x + 22, y + 4, entry["name"], "start"))
        x += width
    return "".join(parts), y + _LINE_HEIGHT
