"""Every steady state of a small network of piecewise linear curves, under proportional edges.

The inputs are linear in the outputs, so the steady states form a union of polytopes, and the norm
of the error is largest at a corner of one. All corners are found by trying every choice of as many
boundary lines as there are agents. Nothing here uses the product's code.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tests.support.truth import Curve

# Outputs are followed this far, where the curves' own are of the order of one.
FAR = 1e4


@dataclass(frozen=True)
class Polyline:
    """A rising curve through `knots` of (u, y). Its end pieces go on for ever."""

    knots: tuple
    low: float = -math.inf
    high: float = math.inf

    @property
    def curve(self):
        knots = np.array(self.knots, dtype=float)

        def point(t):
            place = t + (len(knots) - 1) / 2
            i = min(max(math.floor(place), 0), len(knots) - 2)
            return tuple((knots[i] + (place - i) * (knots[i + 1] - knots[i])).tolist())

        return Curve(point, (self.low, self.high))

    def pieces(self):
        """Each piece as its start, its unit direction, and the range of distances along it."""
        knots = np.array(self.knots, dtype=float)
        for i, (start, step) in enumerate(zip(knots, np.diff(knots, axis=0), strict=False)):
            length = np.hypot(*step)
            ends = (-math.inf if i == 0 else 0.0, math.inf if i == len(knots) - 2 else length)
            yield start, step / length, ends

    def lines(self):
        """The rows (a, b, c) of all lines a·u + b·y = c that bound the clipped curve."""
        rows = [(dy, -du, dy * u - du * y) for (u, y), (du, dy), _ in self.pieces()]
        for limit in filter(math.isfinite, (self.low, self.high)):
            rows.append((1.0, 0.0, limit))
            for (u, y), (du, dy), (first, last) in self.pieces():
                if du and first - 1e-12 <= (limit - u) / du <= last + 1e-12:
                    rows.append((0.0, 1.0, y + dy * (limit - u) / du))
        return rows

    def holds(self, u, y, rounding):
        u, on = np.clip(u, self.low, self.high), np.zeros(len(u), dtype=bool)
        for (u0, y0), (du, dy), ends in self.pieces():
            along = np.clip((u - u0) * du + (y - y0) * dy, *ends)
            miss = np.hypot(u - u0 - along * du, y - y0 - along * dy)
            on |= miss <= 1e-9 * (1 + np.abs(u)) + rounding * dy
        return on


def steady_errors(polylines, edges, offsets, gains, outputs=None, order=2):
    """The error at every corner of the set of steady states, with `outputs` as their ranges."""
    count = len(polylines)
    outputs = np.clip(outputs or [(-FAR, FAR)] * count, -FAR, FAR)
    incidence = np.zeros((count, len(edges)))
    for edge, (tail, head) in enumerate(edges):
        incidence[[tail, head], edge] = 1, -1
    coupling = -(incidence * gains) @ incidence.T
    rows = []
    for i, polyline in enumerate(polylines):
        for a, b, c in [*polyline.lines(), *((0.0, 1.0, end) for end in outputs[i])]:
            row = np.append(a * coupling[i] + b * np.eye(count)[i], c - b * offsets[i])
            rows.append(row / np.linalg.norm(row[:-1]))
    systems = np.unique(rows, axis=0)
    systems = systems[np.array(list(combinations(range(len(systems)), count)))]
    systems = systems[np.abs(np.linalg.det(systems[..., :-1])) > 1e-15]
    levels = np.linalg.solve(systems[..., :-1], systems[..., -1:])[..., 0]
    for i, polyline in enumerate(polylines):
        y = levels[:, i] + offsets[i]
        u = -(levels @ incidence * gains) @ incidence[i]
        inside = (outputs[i, 0] - 1e-9 <= y) & (y <= outputs[i, 1] + 1e-9)
        # A large gain magnifies the rounding of the outputs in the inputs.
        rounding = 1e-14 * np.max(gains) * np.abs(levels).max(axis=1)
        levels = levels[inside & polyline.holds(u, y, rounding)]
    return np.linalg.norm(levels @ incidence, order, axis=1)
