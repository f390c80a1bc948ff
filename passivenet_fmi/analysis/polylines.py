"""Monotone curves of straight pieces, and a smooth-looking one through noisy samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes

# An interval between samples becomes this many pieces; so do an agent's two tails and its end.
PIECES = 5


class CurvePoints(NamedTuple):
    """A point on each agent's curve. `slope` is du/dy, and is infinite on a vertical piece."""

    u: Floats
    y: Floats
    slope: Floats


@dataclass(frozen=True, eq=False)
class Polylines:
    """Agent i has the knots from `starts[i]` up to `starts[i + 1]`. Its end pieces never end."""

    starts: Ints
    u: Floats
    y: Floats

    @cached_property
    def _halvings(self) -> int:
        return int(np.diff(self.starts).max() - 2).bit_length()

    def cross(self, u: Floats, y: Floats, feedback: Floats) -> CurvePoints:
        """Meet each curve with the line through (u, y) that falls with the slope `feedback`."""
        low, high = self.starts[:-1], self.starts[1:] - 1
        for _ in range(self._halvings):
            middle = (low + high) // 2
            passed = (self.u[middle] - u) <= feedback * (y - self.y[middle])
            low, high = np.where(passed, middle, low), np.where(passed, high, middle)
        rise = np.maximum(self.u[low + 1] - self.u[low], 0.0)
        run = np.maximum(self.y[low + 1] - self.y[low], 0.0)
        # Measuring from the nearer knot keeps the digits when the other is far away.
        length = rise + feedback * run
        knot = low + (u - self.u[low] + feedback * (y - self.y[low]) > length / 2)
        share = (u - self.u[knot] + feedback * (y - self.y[knot])) / length
        slope = np.divide(rise, run, out=np.full(len(u), np.inf), where=run > 0)
        return CurvePoints(self.u[knot] + share * rise, self.y[knot] + share * run, slope)


def monotone_points(boxes: Boxes) -> Boxes:
    """Put consistent, finite boxes in order along each curve, and remove the noise's zigzags."""
    if len(boxes.agent) == 0:
        return boxes
    u, y = _tightened(boxes), _tightened(boxes.transposed)
    by_u, by_y = ragged.order(boxes.agent, u), ragged.order(boxes.agent, y)
    points = Boxes(boxes.count, boxes.agent[by_u], u[by_u], y[by_y], boxes.du[by_u], boxes.dy[by_y])
    while True:
        # The chord between two points that noise can hardly tell apart has no meaningful slope.
        twins = (
            (np.diff(points.agent) == 0)
            & (np.diff(points.u) <= 2 * (points.du[1:] + points.du[:-1]))
            & (np.diff(points.y) <= 2 * (points.dy[1:] + points.dy[:-1]))
        )
        if not twins.any():
            return points
        twins[1:] &= ~twins[:-1] | (np.arange(1, len(twins)) % 2 == 0)
        first = np.flatnonzero(twins)
        vaguer = np.where(points.dy[first] > points.dy[first + 1], first, first + 1)
        points = points.select(np.delete(np.arange(len(points.agent)), vaguer))


def _tightened(boxes: Boxes) -> Floats:
    """Move each input as far as more precise neighbours demand."""
    return np.clip(boxes.u, boxes.least_inputs(), -boxes.mirrored.least_inputs())


class Tails(NamedTuple):
    """How curves go on past their samples.

    A curve keeps its direction for at most `input_reach` and `output_reach`, and then takes the
    slope of their ratio, so that every network has a steady state not far beyond its samples.
    `slope` serves curves with one point. Those that are `capped` or `floored` go on vertically.
    """

    input_reach: float
    output_reach: float
    slope: Floats
    floored: Bools
    capped: Bools


def interpolate(points: Boxes, tails: Tails) -> Polylines:
    """Draw a curve through `monotone_points`, at least one for each agent.

    Each interval gets the once-halved control polygon of a cubic Bézier arc. Unlike PCHIP, that
    treats u and y alike, so it has room for flat and for vertical stretches.
    """
    u, y = points.u, points.y
    last = np.cumsum(points.counts) - 1
    first = last - points.counts + 1
    rise, run = np.diff(u, append=0.0), np.diff(y, append=0.0)
    rise[last], run[last] = 0.0, 0.0
    log_rise = np.log(np.maximum(rise, 1e-40 * tails.input_reach))
    log_run = np.log(np.maximum(run, 1e-40 * tails.output_reach))
    chords = log_rise - log_run
    tangents = _log_tangents(chords, log_rise + log_run, first, last, tails.slope)

    leaving = _logistic(tangents - chords)
    arriving = _logistic(np.roll(tangents, -1) - chords)
    knots_u = _knots(u, rise, leaving, arriving)
    knots_y = _knots(y, run, 1 - leaving, 1 - arriving)

    for end, side, vertical in ((first, -1, tails.floored), (last, 1, tails.capped)):
        slope = np.exp(tangents[end])
        along = np.where(vertical, 0.0, np.minimum(tails.output_reach, tails.input_reach / slope))
        up = np.where(vertical, tails.input_reach, along * slope)
        beyond = np.where(vertical, 0.0, tails.output_reach)
        knot = PIECES * end + 2
        knots_u[knot + side] = u[end] + side * up
        knots_y[knot + side] = y[end] + side * along
        knots_u[knot + 2 * side] = u[end] + side * (up + tails.input_reach)
        knots_y[knot + 2 * side] = y[end] + side * (along + beyond)
    return Polylines(PIECES * np.append(first, len(u)), knots_u, knots_y)


def _log_tangents(chords: Floats, areas: Floats, first: Ints, last: Ints, lone: Floats) -> Floats:
    """The log of the slope at each point: a mean of its two chords that favours the shorter."""
    before = np.roll(chords, 1)
    weight = _logistic((areas - np.roll(areas, 1)) / 2)
    tangents = weight * before + (1 - weight) * chords
    bent = last - first >= 2
    for end, chord, inner in ((first, chords[first], first + 1), (last, before[last], last - 1)):
        bend = np.clip(chord - tangents[inner % len(chords)], -np.log(2), np.log(2))
        tangents[end] = np.where(first == last, np.log(lone), chord + np.where(bent, bend, 0.0))
    return tangents


def _knots(values: Floats, spans: Floats, leaving: Floats, arriving: Floats) -> Floats:
    """One coordinate of all knots, with two places left free in front for the first tail."""
    near, far = 2 / 3 * leaving, 1 - 2 / 3 * arriving
    shares = np.column_stack(
        [
            np.zeros_like(near),
            near / 2,
            (2 * near + far) / 4,
            (near + 2 * far + 1) / 4,
            (far + 1) / 2,
        ]
    )
    return np.roll((values[:, np.newaxis] + shares * spans[:, np.newaxis]).ravel(), 2)


def _logistic(x: Floats) -> Floats:
    return np.asarray((1 + np.tanh(x / 2)) / 2)
