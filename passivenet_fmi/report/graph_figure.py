"""The drawing of the graph, with edges coloured by their error or by their gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.plots.traces import GREY, Figure, axis, label, values
from passivenet_fmi.report.layout import positions
from passivenet_fmi.report.ports import edge_ends, edge_sizes, gain_unit
from passivenet_fmi.report.record import RunRecord
from passivenet_fmi.report.wording import number, outputs_text, with_unit

# A browser draws this many edges at once, as a few long paths with one colour each.
_MOST_EDGES = 25_000
_WORST_EDGES = 2_000
_MOST_HOVERS = 500
_MOST_DOTS = 400
_MOST_NAMES = 40
_WARM = ("#d5dbe3", "#e3d3b8", "#f0c07f", "#eea24d", "#e27c2e", "#cb5327", "#a72c26", "#741420")
_COOL = ("#cfe0f2", "#b0cdea", "#8db6df", "#689dd2", "#4683c3", "#2a69ae", "#1a5090", "#10386b")


@dataclass(frozen=True)
class GraphViews:
    """A figure for each colouring, how many edges they show, and the plot's size class."""

    figures: dict[str, Figure]
    edge_count: int
    size: str


def graph_views(result: RunRecord) -> GraphViews:
    errors = edge_sizes(result)
    gains = np.array([edge.gain for edge in result.edges], dtype=np.float64)
    ranking = np.argsort(-np.nan_to_num(errors), kind="stable")
    shown = ranking[: _WORST_EDGES if len(ranking) > _MOST_EDGES else None]
    tails, heads = edge_ends(result)
    agents, ends = np.unique(np.concatenate([tails[shown], heads[shown]]), return_inverse=True)
    tails, heads = ends[: len(shown)], ends[len(shown) :]
    points = positions(len(agents), tails, heads)

    marks = [_edge_hovers(result, shown, (points[tails] + points[heads]) / 2)]
    if len(agents) <= _MOST_DOTS:
        marks.append(_dots(result, agents, points))
    layout = _layout(points, max(len(result.agents[agent].name) for agent in agents))
    colourings = {
        "edge error": (errors[shown], _WARM, result.unit),
        "gain": (gains[shown], _COOL, gain_unit(result)),
    }
    if np.ptp(gains) == 0:
        del colourings["gain"]
    figures = {
        title: {
            "data": [
                *_coloured(points[tails], points[heads], sizes, colours, axis(title, unit)),
                *marks,
            ],
            "layout": layout,
        }
        for title, (sizes, colours, unit) in colourings.items()
        if np.isfinite(sizes).all()
    }
    if not figures:
        plain = _path(points[tails], points[heads], GREY, _width(len(shown)))
        figures["graph"] = {"data": [plain, *marks], "layout": layout}
    size = "low" if _is_flat(points) else "tall" if len(agents) > 6 else ""
    return GraphViews(figures, len(shown), size)


def _width(edge_count: int) -> float:
    return float(np.clip(36 / np.sqrt(edge_count), 1.6, 7.0))


def _path(starts: Floats, ends: Floats, colour: str, width: float) -> Figure:
    corners = np.stack([starts, ends, np.full_like(starts, np.nan)], axis=1).reshape(-1, 2)
    return {
        "x": values(corners[:, 0].round(4)),
        "y": values(corners[:, 1].round(4)),
        "mode": "lines",
        "line": {"color": colour, "width": width, "simplify": False},
        "hoverinfo": "skip",
    }


def _coloured(
    starts: Floats, ends: Floats, sizes: Floats, colours: tuple[str, ...], named: dict[str, Any]
) -> list[Figure]:
    top = float(sizes.max()) or 1.0
    shades = np.minimum(sizes / top * len(colours), len(colours) - 1).astype(int)
    paths = [
        _path(starts[shades == shade], ends[shades == shade], colours[shade], _width(len(sizes)))
        for shade in np.unique(shades)
    ]
    steps = [[(i + end) / len(colours), shade] for i, shade in enumerate(colours) for end in (0, 1)]
    bar = {
        "title": named["title"] | {"side": "right"},
        "thickness": 12,
        "len": 0.8,
        "outlinewidth": 0,
    }
    marker = {"color": [0], "cmin": 0, "cmax": top, "colorscale": steps, "colorbar": bar}
    return [*paths, {"x": [None], "y": [None], "mode": "markers", "marker": marker}]


def _edge_hovers(result: RunRecord, shown: Ints, middles: Floats) -> Figure:
    edges = [result.edges[edge] for edge in shown[:_MOST_HOVERS]]
    return _hovers(
        middles[:_MOST_HOVERS],
        [
            f"{label(edge.tail)} – {label(edge.head)}<br>"
            f"gain {label(with_unit(number(edge.gain), gain_unit(result)))}<br>"
            f"error {label(outputs_text(edge.error, result))}"
            for edge in edges
        ],
        {"size": 10, "color": "rgba(0,0,0,0)"},
    )


def _dots(result: RunRecord, numbers: Ints, points: Floats) -> Figure:
    agents = [result.agents[agent] for agent in numbers]
    size = float(np.clip(70 / np.sqrt(len(agents)), 4, 16))
    dots = _hovers(
        points,
        [
            f"{label(agent.name)}<br>output {label(outputs_text(agent.output, result, 6))}"
            for agent in agents
        ],
        {"size": size, "color": "white", "line": {"color": "#1c2430", "width": 1.5}},
    )
    if len(agents) > _MOST_NAMES:
        return dots
    outward = points - points.mean(axis=0)
    reach = 0.3 * np.abs(outward).max()
    sides = [
        f"{'bottom' if y < -reach else 'middle' if y < reach and not _is_flat(points) else 'top'} "
        f"{'center' if abs(x) < reach or _is_flat(points) else 'left' if x < 0 else 'right'}"
        for x, y in outward
    ]
    return dots | {
        "mode": "markers+text",
        "text": [label(agent.name) for agent in agents],
        "textposition": [side.replace("middle center", "top right") for side in sides],
        "textfont": {"size": 13 if len(agents) <= 12 else 11},
        "cliponaxis": False,
    }


def _is_flat(points: Floats) -> bool:
    return bool(np.ptp(points[:, 1]) == 0)


def _hovers(points: Floats, texts: list[str], marker: dict[str, Any]) -> Figure:
    return {
        "x": values(points[:, 0], 4),
        "y": values(points[:, 1], 4),
        "mode": "markers",
        "marker": marker,
        "hovertext": texts,
        "hoverinfo": "text",
    }


def _layout(points: Floats, longest_name: int) -> dict[str, Any]:
    named = len(points) <= _MOST_NAMES
    margin = np.array([0.03 + 0.018 * min(longest_name, 20), 0.08] if named else [0.02, 0.02])
    (left, bottom), (right, top) = points.min(axis=0) - margin, points.max(axis=0) + margin
    return {
        "xaxis": {"visible": False, "range": [left, right]},
        "yaxis": {"visible": False, "range": [bottom, top], "scaleanchor": "x"},
        "showlegend": False,
        "margin": {"l": 8, "r": 8, "t": 8, "b": 8},
    }
