"""Agents' measured steady states, in one plot for many."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.plots.traces import (
    BLUE,
    PALE,
    Figure,
    area,
    axis,
    figure,
    label,
    line,
    lines,
    marks,
    unlisted,
    values,
)

_MOST_SAMPLES = 400
# Boxes of more agents than this hide each other.
_MOST_BOXED = 4


class Curve(NamedTuple):
    """`samples` and `margins` have a row of input and output for each steady state.

    An agent with no `colour` is not named. `sign` is −1 where its output falls as its input rises.
    """

    name: str
    colour: str | None
    samples: Floats
    margins: Floats
    sign: int = 1

    def in_order(self) -> "Curve":
        # Neither coordinate alone orders a curve with flat and vertical stretches.
        spans = np.maximum(np.ptp(self.samples, axis=0), 10 * self.margins.max(axis=0))
        order = np.argsort(self.samples / np.where(spans > 0, spans, 1.0) @ [self.sign, 1])
        order = order[np.unique(np.linspace(0, len(order) - 1, _MOST_SAMPLES).round().astype(int))]
        return self._replace(samples=self.samples[order], margins=self.margins[order])


def curve_traces(curves: Sequence[Curve], *, monotone: bool) -> list[Figure]:
    """Only samples of one `monotone` curve are joined: a few by boxes, and many by lines."""
    curves = [curve.in_order() for curve in curves if len(curve.samples)]
    boxed, data = monotone and len(curves) <= _MOST_BOXED, []
    if others := [curve.samples for curve in curves if curve.colour is None]:
        x, y = np.vstack(others).T
        if monotone:
            data.append(unlisted(lines((samples.T for samples in others), "others")))
        data.append(marks(x, y, "others", PALE, size=4))
    for name, colour, samples, margins, _ in curves:
        if colour is None:
            continue
        if boxed:
            outline = line(*_boxes(samples, margins), "box", colour, width=0.6)
            data.append(unlisted(area(outline, colour)) | {"opacity": 0.16})
        dots = marks(samples[:, 0], samples[:, 1], label(name), colour)
        if monotone and not boxed:
            dots |= {"mode": "lines+markers", "line": {"color": colour, "width": 1.5}}
        bars = {"width": 0, "thickness": 1, "color": colour}
        for side, sizes in zip(("error_x", "error_y"), margins.T, strict=True):
            dots[side] = bars | {"array": values(sizes, 3)}
        data.append(dots)
    return data


def sample_figures(agents: Sequence[Sequence[Any]], title: str) -> list[Figure]:
    """A figure for each port, of agents with no names. A sample begins with input and output."""
    tables = [
        np.array([sample[:2] for sample in own]).reshape(len(own), 2, -1) for own in agents if own
    ]
    ports, figures = tables[0].shape[2] if tables else 0, []
    for port in range(ports):
        number = f" {port + 1}" * (ports > 1)
        curves = [Curve("", None, own[..., port], 0 * own[..., port]) for own in tables]
        *joined, dots = curve_traces(curves, monotone=ports == 1)
        dots |= {"name": "samples", "marker": {"color": BLUE, "size": 5}}
        figures.append(figure([*joined, dots], axis(f"input{number}"), axis(title + number)))
    return figures


def _boxes(samples: Floats, margins: Floats) -> tuple[Floats, Floats]:
    """Between neighbouring samples, a monotone curve cannot leave the box that they span."""
    lows, highs = samples - margins, samples + margins
    left, bottom = np.minimum(lows[:-1], lows[1:]).T
    right, top = np.maximum(highs[:-1], highs[1:]).T
    gap = np.full(len(left), np.nan)
    return (
        np.column_stack([left, right, right, left, left, gap]).ravel(),
        np.column_stack([bottom, bottom, top, top, bottom, gap]).ravel(),
    )
