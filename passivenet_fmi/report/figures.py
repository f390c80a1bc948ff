"""The report's plots, as the plain data that Plotly's JavaScript draws."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.report.ports import each, table
from passivenet_fmi.report.record import AgentResult, NextExperimentResult
from passivenet_fmi.report.result import Result
from passivenet_fmi.report.wording import gain_range

Figure = dict[str, Any]

BLUE, ORANGE, GREEN, RED, GREY = "#2a6fbb", "#d9730d", "#1f7a4d", "#b3382c", "#66717f"
_MOST_SAMPLES = 400


def label(text: str) -> str:
    """Plotly reads tags in its labels, and users' text must stay text."""
    return escape(text if len(text) <= 40 else text[:39] + "…", quote=False)


def values(array: Floats | Sequence[float | None], digits: int = 9) -> list[float | None]:
    """Numbers for JSON, with a gap in the line wherever one is not finite."""
    return [
        float(f"{value:.{digits}g}") if abs(value) < np.inf else None
        for value in np.asarray(array, dtype=np.float64).tolist()
    ]


def axis(title: str, unit: str | None = None, **settings: Any) -> dict[str, Any]:
    text = f"{title} ({label(unit)})" if unit and unit != "1" else title
    return {"title": {"text": text}, **settings}


def log_axis(title: str, unit: str | None, data: list[Figure], side: str) -> dict[str, Any]:
    """Plotly's own ticks crowd a logarithmic axis that spans only a few decades."""
    shown = [value for trace in data for value in trace[side] if value and value > 0]
    decades = np.ptp(np.log10(shown)) if shown else 0.0
    ticks = {"dtick": "D2"} if 0.7 < decades < 3 else {"dtick": 1} if 3 <= decades < 9 else {}
    return axis(title, unit, type="log", minorloglabels="complete", tickformat="~g", **ticks)


def edge_ends(result: Result) -> tuple[Ints, Ints]:
    numbers = {agent.name: number for number, agent in enumerate(result.agents)}
    return (
        np.array([numbers[edge.tail] for edge in result.edges], dtype=np.intp),
        np.array([numbers[edge.head] for edge in result.edges], dtype=np.intp),
    )


def line(x: Any, y: Any, name: str, colour: str | None = None, **style: Any) -> Figure:
    drawn = {"width": 2, **style} | ({"color": colour} if colour else {})
    return {"x": values(x), "y": values(y), "name": name, "mode": "lines", "line": drawn}


def _marks(x: Any, y: Any, name: str, **marker: Any) -> Figure:
    return {"x": values(x), "y": values(y), "name": name, "mode": "markers", "marker": marker}


def tolerance(result: Result, x: Any) -> Figure:
    return line(x, [result.epsilon] * len(x), "tolerance", RED, dash="dash", width=1.5)


def sweep_figure(result: Result) -> Figure:
    points = sorted(result.sweep, key=lambda point: point.gain)
    gains = [point.gain for point in points]
    data = [
        line(gains, [point.bound for point in points], "proven bound", ORANGE, width=3.5)
        | {"mode": "lines+markers", "marker": {"size": 7}},
        line(gains, [point.error for point in points], "predicted", BLUE, width=1.5),
        tolerance(result, gains),
    ]
    span = gain_range(result)
    if span and result.error is not None:
        settled = {"color": GREEN, "size": 11, "symbol": "diamond"}
        data.append(_marks([span[1]], [result.error], "co-simulated", **settled))
    title = "largest gain" if span and span[0] != span[1] else "gain"
    layout = {
        "xaxis": log_axis(title, None, data, "x"),
        "yaxis": log_axis("error", result.unit, data, "y"),
    }
    return {"data": data, "layout": layout}


def history_figures(result: Result) -> list[Figure]:
    steps = list(range(len(result.history)))
    norms = [step.gain_norm for step in result.history]
    met = [number for number, step in enumerate(result.history) if step.met]
    dots = {"mode": "lines+markers", "marker": {"size": 5}}
    data = [
        line(steps, norms, "norm of the gains", BLUE) | dots,
        _marks(met, [norms[number] for number in met], "goal met", color=GREEN, size=10),
    ]
    across = axis("iteration", dtick=1) if len(steps) < 8 else axis("iteration")
    figures = [{"data": data, "layout": {"xaxis": across, "yaxis": axis("norm of the gains")}}]
    errors = [step.error for step in result.history]
    if any(error is not None for error in errors):
        data = [line(steps, errors, "error", BLUE) | dots, tolerance(result, steps)]
        layout = {"xaxis": across, "yaxis": log_axis("error", result.unit, data, "y")}
        figures.append({"data": data, "layout": layout})
    return figures


def rate_figure(agent: AgentResult, unit: str | None) -> Figure:
    """The same as `agent_figure`, for an agent that travels."""
    rows = agent.rate_samples
    curve = agent.model_copy(
        update={
            "samples": [row[:2] for row in rows],
            "uncertainties": [row[2:] for row in rows],
            "output": agent.rate,
            "predicted_output": agent.rate,
        }
    )
    figure = agent_figure(curve, unit)
    figure["layout"]["yaxis"] |= axis("rate", f"{unit}/s" if unit and unit != "1" else "1/s")
    return figure


def agent_figure(
    agent: AgentResult,
    unit: str | None,
    *,
    boxes: bool = True,
    wanted: Sequence[NextExperimentResult] = (),
) -> Figure:
    """The samples, the boxes between them that hold a monotone curve, and the operating point."""
    ports = len(each(agent.samples[0][0])) if agent.samples else 1
    samples, margins = (
        table([half for pair in pairs for half in pair], ports)[:, 0].reshape(-1, 2)
        for pairs in (agent.samples, agent.uncertainties or [(0.0, 0.0)] * len(agent.samples))
    )
    data = []
    if len(samples):
        # Neither coordinate alone orders a curve with flat and vertical stretches.
        spans = np.maximum(np.ptp(samples, axis=0), 10 * margins.max(axis=0))
        order = np.argsort(samples / np.where(spans > 0, spans, 1.0) @ [np.ravel(agent.sign)[0], 1])
        order = order[np.unique(np.linspace(0, len(order) - 1, _MOST_SAMPLES).round().astype(int))]
        samples, margins = samples[order], margins[order]
        if boxes and ports == 1:
            data.append(_boxes(samples, margins))
        bars = {"width": 0, "thickness": 1, "color": BLUE}
        data.append(
            _marks(samples[:, 0], samples[:, 1], "sample", color=BLUE, size=6)
            | {"zorder": 1}
            | {"error_x": bars | {"array": values(margins[:, 0], 3)}}
            | {"error_y": bars | {"array": values(margins[:, 1], 3)}}
        )
    if agent.input is not None and agent.output is not None:
        style = {"color": ORANGE, "size": 13, "symbol": "diamond"}
        data.append(
            _marks(each(agent.input)[:1], each(agent.output)[:1], "operating point", **style)
        )
    elif agent.predicted_input is not None and agent.predicted_output is not None:
        style = {"color": ORANGE, "size": 13, "symbol": "diamond-open"}
        data.append(
            _marks(
                each(agent.predicted_input)[:1],
                each(agent.predicted_output)[:1],
                "predicted",
                **style,
            )
        )
    if wanted:
        inputs, outputs = [each(s.input)[0] for s in wanted], [each(s.output)[0] for s in wanted]
        data.append(_marks(inputs, outputs, "measure next", color=RED, size=9, symbol="x"))
    layout = {"xaxis": axis("input"), "yaxis": axis("output", unit), "showlegend": False}
    return {"data": data, "layout": layout}


def _boxes(samples: Floats, margins: Floats) -> Figure:
    lows, highs = samples - margins, samples + margins
    (left, bottom), (right, top) = (
        np.minimum(lows[:-1], lows[1:]).T,
        np.maximum(highs[:-1], highs[1:]).T,
    )
    gap = np.full(len(left), np.nan)
    x = np.column_stack([left, right, right, left, left, gap]).ravel()
    y = np.column_stack([bottom, bottom, top, top, bottom, gap]).ravel()
    fill = {"fill": "toself", "fillcolor": "rgba(42,111,187,0.11)", "hoverinfo": "skip"}
    return line(x, y, "box", "#a9c4e4", width=1) | fill
