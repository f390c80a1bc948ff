"""Curves that a user hands over: functions, tables of samples, or a mix."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.polylines import CurvePoints, Tails, interpolate, monotone_points
from passivenet_fmi.model.samples import Sample

Curve = Callable[[float], float] | Sequence[Sequence[float]] | Floats


class GivenCurves:
    """`anchors` holds the output at which each K* is zero: 0, or a table's lowest output."""

    def __init__(self, names: Sequence[str], curves: Sequence[Curve]) -> None:
        self._names = names
        self._functions = {i: curve for i, curve in enumerate(curves) if callable(curve)}
        # The tables are solved together. Functions hold their places there with a stand-in.
        stand_in = [Sample(0.0, 0.0)]
        boxes = Boxes.of(
            [
                stand_in if callable(curve) else self._rows(i, curve)
                for i, curve in enumerate(curves)
            ]
        )
        for agent in boxes.agent[boxes.conflicts()]:
            raise self._error(agent, "the samples are not monotone", "Give a curve that rises.")
        self._points = points = monotone_points(boxes)
        self.anchors = points.least(points.y)
        inputs = float(np.abs(points.u).max()) or 1.0
        outputs = float((points.largest(points.y) - self.anchors).max()) or 1.0
        never = np.zeros(len(names), dtype=bool)
        slopes = np.full(len(names), inputs / outputs)
        self._lines = interpolate(points, Tails(inputs, outputs, slopes, never, never))

    def cross(self, u: Floats, y: Floats, feedback: Floats) -> CurvePoints:
        points = self._lines.cross(u, y, feedback)
        for agent in self._functions:
            line = (float(u[agent]), float(y[agent]), float(feedback[agent]))
            points.u[agent], points.y[agent], points.slope[agent] = self._meet(agent, *line)
        return points

    def output_integrals(self, points: CurvePoints) -> Floats:
        """Each agent's K*: the integral of u from its anchor to its output."""
        lines = self._lines
        agents = np.repeat(np.arange(len(self.anchors)), np.diff(lines.starts))
        u = np.minimum(lines.u, points.u[agents])
        y = np.clip(lines.y, self.anchors[agents], np.maximum(points.y, self.anchors)[agents])
        areas = np.where(np.diff(agents) == 0, np.diff(y) * (u[1:] + u[:-1]) / 2, 0.0)
        integrals = np.asarray(np.bincount(agents[1:], areas), dtype=np.float64)
        for agent, function in self._functions.items():
            integrals[agent] = _integral(function, float(points.y[agent]))
        return integrals

    def require_covered(self, points: CurvePoints) -> None:
        """Refuse an answer that rests on extrapolation."""
        own = self._points
        outside = np.zeros(own.count, dtype=bool)
        for value, known, blur in ((points.u, own.u, own.du), (points.y, own.y, own.dy)):
            margin = 1e-6 * np.abs(known - known.mean()).max() + 1e-12 * np.abs(known).max()
            outside |= value < own.least(known - blur) - margin
            outside |= value > own.largest(known + blur) + margin
        outside[list(self._functions)] = False
        for agent in np.flatnonzero(outside):
            raise self._error(
                agent,
                f"the steady state lies outside the samples, near u = {points.u[agent]:.6g} and "
                f"y = {points.y[agent]:.6g}",
                "Add samples on both sides of that point.",
            )

    def _meet(self, agent: int, u: float, y: float, feedback: float) -> tuple[float, float, float]:
        """Where the function meets a falling line, and its slope there. It may jump."""

        def excess(at: float) -> float:
            return self._input(agent, at) - u - feedback * (y - at)

        miss = excess(y)
        # A rising function meets the line within this reach; start nearer, for steep ones.
        reach = 2 * abs(miss) / feedback + 4 * math.ulp(y)
        step = min(reach, 1e-3 * (abs(y) or 1.0))
        while miss * excess(y - math.copysign(step, miss)) > 0:
            if step >= reach:
                raise self._error(agent, f"u falls as y rises near {y:.6g}", "Give a rising curve.")
            step = min(4 * step, reach)
        met = y
        if miss != 0:
            ends = sorted((y, y - math.copysign(step, miss)))
            met = brentq(excess, *ends, xtol=1e-16 * step + 1e-300, maxiter=500)
        h = 1e-7 * max(abs(met), abs(u) / feedback * 1e-3, 1e-9)
        below, above = self._input(agent, met - h), self._input(agent, met + h)
        on_line, on_curve = u + feedback * (y - met), self._input(agent, met)
        if abs(on_line - on_curve) > 1e-3 * abs(above - below) + 1e-12 * (
            abs(u) + feedback * abs(y)
        ):
            return on_line, met, math.inf
        return on_curve, met, max(above - below, 0.0) / (2 * h)

    def _input(self, agent: int, y: float) -> float:
        u = float(self._functions[agent](y))
        if not math.isfinite(u):
            raise self._error(agent, f"u is {u} at y = {y:.6g}", "Define it for every output.")
        return u

    def _rows(self, agent: int, rows: object) -> list[Sample]:
        try:
            table = np.array(rows, dtype=np.float64)
        except (TypeError, ValueError):
            table = np.zeros(0)
        if (
            table.ndim != 2
            or table.shape[1] not in (2, 4)
            or len(table) < 2
            or not np.isfinite(table).all()
            or (table[:, 2:] < 0).any()
        ):
            raise self._error(
                agent,
                "this is no curve",
                "Give a function from y to u, or at least two finite rows of (u, y).",
            )
        return [Sample(*row) for row in table.tolist()]

    def _error(self, agent: int | np.intp, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=f"curves, agent {self._names[int(agent)]!r}", remedy=remedy)


def _integral(function: Callable[[float], float], end: float) -> float:
    return float(quad(function, 0.0, end, epsabs=0.0, epsrel=1e-10, limit=200, full_output=1)[0])
