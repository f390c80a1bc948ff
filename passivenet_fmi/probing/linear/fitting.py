"""Fit sums of exponentials to many step responses at once, each with the lowest order that fits.

This is vector fitting in the time domain: each round moves the poles to the zeros of a weighting
function that comes from linear least squares. It needs no good first guess, and copes with poles
that are repeated or many decades apart. Time is counted in each agent's shortest step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.dynamics import Complexes

MAX_ORDER = 8
# The misfit that a model may have, as a share of how far the output has moved by then.
TOLERANCE = 1e-3
# An order is worth having if it lowers the unexplained part by this factor.
ORDER_PRICE = 8.0
# Samples too far apart to follow an oscillation are brought in by degrees, round by round.
DISTRUST = (1, 1, 1, 1, 1, 1, 1, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 0, 0, 0)
RIDGE = 1e-13
# However well a model fits, it is trusted no further than to this share of the tolerance.
_LEAST_USED = 1e-2


@dataclass(frozen=True, eq=False)
class StepData:
    """Unit step responses on one `grid` of times. Row i is valid up to `lengths[i]`."""

    grid: Floats
    values: Floats
    errors: Floats
    lengths: Ints

    def take(self, rows: Ints | Bools) -> StepData:
        return StepData(self.grid, self.values[rows], self.errors[rows], self.lengths[rows])

    def trimmed(self) -> StepData:
        end = self.lengths.max()
        return StepData(self.grid[:end], self.values[:, :end], self.errors[:, :end], self.lengths)

    @cached_property
    def valid(self) -> Bools:
        return np.arange(len(self.grid)) < self.lengths[:, np.newaxis]

    @cached_property
    def horizon(self) -> Floats:
        return self.grid[self.lengths - 1, np.newaxis]

    @cached_property
    def envelope(self) -> Floats:
        return np.maximum.accumulate(np.abs(self.values) * self.valid, axis=1)

    @cached_property
    def allowance(self) -> Floats:
        """The misfit that each sample allows."""
        allowed = self.errors + TOLERANCE * self.envelope + 1e-10 * self.envelope[:, -1:]
        return np.where(self.valid, allowed, np.inf)

    @cached_property
    def roughness(self) -> Floats:
        """How badly a cubic through its neighbours predicts each sample, or those beside it."""
        t, y = self.grid, self.values
        middle = np.arange(2, len(t) - 2)
        gap = y[:, middle].copy()
        around = (-2, -1, 1, 2)
        for i in around:
            others = [t[middle + j] for j in around if j != i]
            weight = np.prod([(t[middle] - o) / (t[middle + i] - o) for o in others], axis=0)
            gap -= weight * y[:, middle + i]
        padded = np.pad(np.abs(gap) * self.valid[:, 4:], ((0, 0), (2, 4)))
        recent = np.pad(padded, ((0, 0), (2, 0)))
        return np.asarray(np.max([recent[:, k : k + len(t)] for k in range(3)], axis=0))


@dataclass(frozen=True, eq=False)
class Fit:
    """Models of one order for the `rows` of the data. `floor` is the misfit left unexplained."""

    rows: Ints
    poles: Complexes
    residues: Complexes
    feedthrough: Floats
    floor: Floats

    def response(self, frequencies: Floats) -> Complexes:
        gaps = 1j * frequencies[..., np.newaxis] - self.poles[:, np.newaxis]
        terms = self.residues[:, np.newaxis] / gaps
        return np.asarray(self.feedthrough[:, np.newaxis] + terms.sum(axis=2))

    def misfit(self, data: StepData) -> Floats:
        shapes = _step_shapes(data, self.poles, slopes=False)[0]
        fitted = self.feedthrough[:, np.newaxis] + (shapes * self.residues[:, np.newaxis]).sum(2)
        return np.asarray(np.abs(data.values - fitted.real) * data.valid)

    def uncertainty(self, data: StepData, frequencies: Floats) -> Floats:
        """How far `response` moves if the samples move by their errors, and by what is not fitted.

        That is the share of the tolerance that the model makes use of, and its floor.
        """
        tolerated = data.allowance - data.errors
        used = (np.maximum(self.misfit(data) - data.errors, 0.0) / tolerated).max(axis=1)
        spread = data.errors + np.clip(used, _LEAST_USED, 1.0)[:, np.newaxis] * tolerated
        weights = 1 / (spread + self.floor[:, np.newaxis])
        shapes, changes = _step_shapes(data, self.poles)
        poles, residues = self.poles[:, np.newaxis], self.residues[:, np.newaxis]
        columns = _with_constant(_real(shapes, poles), _real(residues * changes, poles))
        triangle, norms = _triangle(columns * weights[..., np.newaxis])
        pull = np.zeros((*frequencies.shape, columns.shape[2]), dtype=np.complex128)
        for side in (1, -1):
            # A real column's transform mixes the complex one's at ω and at −ω.
            lag = 1 / (side * 1j * frequencies[..., np.newaxis] - poles)
            turn = np.where(poles.imag < 0, -1j, 1)
            both = _with_constant(turn * lag, turn * residues * lag**2)
            pull += (both if side == 1 else both.conj()) / 2
        return np.asarray(np.linalg.norm(np.linalg.solve(triangle.mT, (pull / norms).mT), axis=1))


def fit_steps(data: StepData, max_order: int = MAX_ORDER) -> Iterator[Fit]:
    """Fit every row, and yield the rows in groups of equal order."""
    count = len(data.values)
    cost = np.full(count, np.inf)
    orders = np.zeros(count, dtype=np.intp)
    chosen = np.zeros((count, max_order), dtype=np.complex128)
    rows = np.arange(count)
    poles: Complexes = np.zeros((count, 0), dtype=np.complex128)
    for order in range(max_order + 1):
        part = data.take(rows)
        poles, floor = _best_of_order(part, poles) if order else (poles, _floor(part, poles))
        price = floor * ORDER_PRICE**order
        better = price < cost[rows]
        cost[rows[better]], orders[rows[better]] = price[better], order
        chosen[rows[better], :order] = poles[better]
        # Go on where the model leaves something unexplained, and more poles could still pay.
        noise = part.allowance.min(axis=1)
        more = (cost[rows] > noise * ORDER_PRICE**order) & (part.lengths > 3 * (order + 1))
        more &= (order < orders[rows] + 3) | (floor > TOLERANCE * part.envelope[:, -1])
        rows, poles = rows[more], poles[more]
        if not len(rows):
            break
    for order in range(max_order, 1, -1):
        if len(rows := np.flatnonzero(orders == order)):
            chosen[rows, :order], orders[rows] = _pruned(data.take(rows), chosen[rows, :order])
    for order in np.unique(orders):
        rows = np.flatnonzero(orders == order)
        yield _simplest(data.take(rows), rows, chosen[rows, :order])


def _pruned(data: StepData, poles: Complexes) -> tuple[Complexes, Ints]:
    """Move the weakest mode to the end, and count it out if the others fit as well without it.

    The search can pass the true order before it converges, and leave a pole that means nothing.
    """
    floor, order = _floor(data, poles), poles.shape[1]
    weights = 1 / (data.allowance + floor[:, np.newaxis])
    parts = _step_shapes(data, poles, slopes=False)[0] * _residues(data, poles, weights)[0][:, None]
    weakest = (np.abs(parts) * weights[..., np.newaxis]).max(axis=1).argmin(axis=1)
    pole = np.take_along_axis(poles, weakest[:, np.newaxis], 1)
    weak = (poles == pole) | (poles == pole.conj())
    poles = np.take_along_axis(poles, np.argsort(weak, axis=1, kind="stable"), 1)
    left, orders = order - weak.sum(axis=1), np.full(len(poles), order)
    for count in np.unique(left[left > 0]):
        rows = np.flatnonzero(left == count)
        fewer, lower = _relocate(data.take(rows), poles[rows, :count])
        as_good = lower <= 2 * floor[rows]
        poles[rows[as_good], :count], orders[rows[as_good]] = fewer[as_good], count
    return poles, orders


def _best_of_order(data: StepData, lower: Complexes) -> tuple[Complexes, Floats]:
    """Start from the poles of the order below and one more; failing that, start afresh."""
    misfit = np.abs(_residues(data, lower, 1 / data.allowance)[2]) / data.allowance
    moved = np.abs(data.values - data.values[:, :1]) * data.valid
    share = moved / np.maximum(moved.max(axis=1, keepdims=True), 1e-300)
    early, late = (data.grid[np.argmax(share >= level, axis=1)] for level in (0.05, 0.7))
    added = data.grid[misfit.argmax(axis=1)] if lower.shape[1] else late
    poles, floor = _relocate(data, np.hstack([lower, -1.01 / added[:, np.newaxis]]))
    again = np.flatnonzero(floor > 0)
    if lower.shape[1] and len(again):
        spread = -1 / np.geomspace(early[again] / 2, 2 * late[again], poles.shape[1], axis=1)
        other, other_floor = _relocate(data.take(again), spread.astype(np.complex128))
        better = other_floor < floor[again]
        poles[again[better]], floor[again[better]] = other[better], other_floor[better]
    return poles, floor


def _relocate(data: StepData, poles: Complexes) -> tuple[Complexes, Floats]:
    """Improve the poles, and return the best that were met, with their unexplained misfit."""
    best, least = poles.copy(), np.full(len(poles), np.inf)
    least_ratio = np.full(len(poles), np.inf)
    rows = np.arange(len(poles))
    # The large features come first. The floor then falls as far as the model can follow.
    floor = TOLERANCE * data.envelope[:, -1]
    for distrust in DISTRUST:
        weights = 1 / (data.allowance + floor[:, np.newaxis] + 10 * distrust * data.roughness)
        residues, _, misfit = _residues(data, poles, weights)
        excess = np.abs(misfit) - data.allowance
        unexplained = np.maximum(excess.max(axis=1), 0.0)
        ratio = (np.abs(misfit) / data.allowance).max(axis=1)
        done = (unexplained == 0) & ((ratio < 0.01) | (ratio > 0.8 * least_ratio[rows]))
        better = (unexplained < least[rows]) | ((unexplained == 0) & (ratio < least_ratio[rows]))
        best[rows[better]], least[rows[better]] = poles[better], unexplained[better]
        least_ratio[rows[better]] = ratio[better]
        floor = np.clip((excess - 10 * distrust * data.roughness).max(axis=1), 0.0, floor)
        if done.all():
            break
        if done.any():
            keep = ~done
            data, rows, floor, poles = data.take(keep), rows[keep], floor[keep], poles[keep]
            residues, misfit, weights = residues[keep], misfit[keep], weights[keep]
        poles = _moved_poles(data, poles, residues, misfit, weights)
    return best, least


def _moved_poles(
    data: StepData, poles: Complexes, residues: Complexes, misfit: Floats, weights: Floats
) -> Complexes:
    # Vector fitting filters the data. The model's share of that is known exactly, so only the
    # misfit is interpolated, and the coarse grid leaves no bias once the model fits.
    order = poles.shape[1]
    shapes, changes = _step_shapes(data, poles)
    filtered = residues[:, np.newaxis] * changes + _filtered(data, poles, misfit)
    wide = poles[:, np.newaxis]
    columns = _with_constant(_real(shapes, wide), _real(filtered, wide))
    shift = _least_squares(columns, misfit, weights)[:, -order:]
    matrix = (poles.imag >= 0)[..., np.newaxis] * shift[:, np.newaxis]
    index = np.arange(order)
    matrix[:, index, index] += poles.real
    turning = np.maximum(poles.imag[:, :-1], 0.0)
    matrix[:, index[:-1], index[1:]] += turning
    matrix[:, index[1:], index[:-1]] -= turning
    moved = np.linalg.eigvals(np.nan_to_num(matrix, posinf=0.0, neginf=0.0))
    # Mirror what grows faster than the record could show, and bound what outruns the grid.
    growth = np.where(moved.real * data.horizon > 20, -moved.real, moved.real)
    return np.asarray(np.maximum(growth, -20.0) + 1j * np.clip(moved.imag, -np.pi, np.pi))


def _simplest(data: StepData, rows: Ints, poles: Complexes) -> Fit:
    """Drop damping and feedthrough that the data do not call for, so that zero is exactly zero."""
    floor = _floor(data, poles)
    weights = 1 / (data.allowance + floor[:, np.newaxis])

    def fits(misfit: Floats) -> Bools:
        return np.asarray((np.abs(misfit) * weights).max(axis=1) < np.where(floor > 0, 1.5, 1.0))

    undamped = np.where(np.abs(poles.real) * data.horizon < 0.1, 1j * poles.imag, poles)
    lossless = fits(_residues(data, undamped, weights)[2])
    poles = np.where(lossless[:, np.newaxis], undamped, poles)
    residues, feedthrough, _ = _residues(data, poles, weights)
    proper, _, misfit = _residues(data, poles, weights, feedthrough=False)
    strict = fits(misfit)
    residues[strict], feedthrough[strict] = proper[strict], 0.0
    return Fit(rows, poles, residues, feedthrough, floor)


def _floor(data: StepData, poles: Complexes) -> Floats:
    """The least constant that, added to the allowance, lets a model with these poles fit."""
    floor = data.envelope[:, -1]
    for _ in range(4):
        weights = 1 / (data.allowance + floor[:, np.newaxis])
        excess = np.abs(_residues(data, poles, weights)[2]) - data.allowance
        floor = np.clip(excess.max(axis=1), 0.0, floor)
        if not floor.any():
            break
    return floor


def _residues(
    data: StepData, poles: Complexes, weights: Floats, *, feedthrough: bool = True
) -> tuple[Complexes, Floats, Floats]:
    """The best residues and feedthrough for these poles, and the misfit."""
    columns = _with_constant(_real(_step_shapes(data, poles, slopes=False)[0], poles[:, None]))
    columns[..., 0] = feedthrough
    solution = _least_squares(columns, data.values, weights)
    misfit = (data.values - (columns @ solution[..., np.newaxis])[..., 0]) * data.valid
    real = solution[:, 1:]
    upper = (real + 1j * np.roll(real, -1, axis=1)) / 2
    lower = np.roll(upper, 1, axis=1).conj()
    residues = np.where(poles.imag > 0, upper, np.where(poles.imag < 0, lower, real))
    return residues, solution[:, 0], misfit


def _step_shapes(
    data: StepData, poles: Complexes, *, slopes: bool = True
) -> tuple[Complexes, Complexes]:
    """The step responses of 1/(s − p) and, with `slopes`, their derivatives by p."""
    times = np.minimum(data.grid, data.horizon)[..., np.newaxis]
    x = times * (poles if poles.imag.any() else poles.real)[:, np.newaxis]
    x[x == 0] = 1e-100
    rise = np.expm1(x)
    shapes = times * rise / x
    if not slopes:
        return shapes, shapes
    bend = np.where(np.abs(x) < 1e-4, 0.5 + x / 3, (x * (rise + 1) - rise) / x**2)
    return shapes, times**2 * bend


def _filtered(data: StepData, poles: Complexes, signal: Floats) -> Complexes:
    """Pass the signal, joined by straight lines, through each 1/(s − p)."""
    rates = poles if poles.imag.any() else poles.real
    result = np.zeros((len(data.grid), *poles.shape), dtype=rates.dtype)
    state, before, last = result[0], signal[:, :1], 0.0
    for k, h in enumerate(np.diff(data.grid, prepend=0.0)):
        if h != last:
            x = rates * np.minimum(h, data.horizon)
            x = np.where(np.abs(x) < 1e-6, -1e-6, x)
            rise, last = np.expm1(x), h
            decay, held, ramp = rise + 1, h * rise / x, h * (rise / x - 1) / x
        now = signal[:, k : k + 1]
        state = (decay * state + held * before + ramp * (now - before)) * data.valid[:, k : k + 1]
        result[k], before = state, now
    return np.asarray(result.transpose(1, 0, 2))


def _real(columns: Complexes, poles: Complexes) -> Floats:
    """A real basis: of a conjugate pair, the real part of one and the imaginary of the other."""
    return np.where(poles.imag < 0, columns.imag, columns.real)


def _with_constant(*blocks: Floats | Complexes) -> Floats:
    return np.concatenate([np.ones((*blocks[0].shape[:2], 1)), *blocks], axis=2)


def _triangle(columns: Floats) -> tuple[Floats, Floats]:
    """The R of a QR factorisation with columns of unit length and a small ridge; their norms."""
    count, _, width = columns.shape
    norms = np.sqrt(np.einsum("ijk,ijk->ik", columns, columns))[:, np.newaxis] + 1e-150
    ridge = np.broadcast_to(RIDGE * np.eye(width), (count, width, width))
    triangle = np.linalg.qr(np.concatenate([columns / norms, ridge], axis=1), mode="r")
    return np.asarray(triangle), norms


def _least_squares(columns: Floats, target: Floats, weights: Floats) -> Floats:
    joined = np.concatenate([columns, target[..., np.newaxis]], axis=2)
    triangle, norms = _triangle(joined * weights[..., np.newaxis])
    scaled = np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:])[..., 0]
    return np.asarray(scaled * norms[:, 0, -1:] / norms[:, 0, :-1])
