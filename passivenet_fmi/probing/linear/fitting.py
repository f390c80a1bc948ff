"""Fit sums of exponentials to many step responses at once, each with the lowest order that fits.

This is vector fitting in the time domain: each round moves the poles to the zeros of a weighting
function that comes from linear least squares. It needs no good first guess, and copes with poles
that are repeated or many decades apart. All entries of an agent's matrix share their poles.
Time is counted in each agent's shortest step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.dynamics import Complexes
from passivenet_fmi.analysis.matrices import outer
from passivenet_fmi.probing.linear.step_data import TOLERANCE, StepData

# For one port. Each further port adds two poles, up to twice as many.
MAX_ORDER = 8
# An order is worth having if it lowers the unexplained part by this factor.
ORDER_PRICE = 8.0
# Samples too far apart to follow an oscillation are brought in by degrees, round by round.
DISTRUST = (1, 1, 1, 1, 1, 1, 1, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 0, 0, 0)
RIDGE = 1e-13
# However well a model fits, it is trusted no further than to this share of the tolerance.
_LEAST_USED = 1e-2


@dataclass(frozen=True, eq=False)
class Fit:
    """Models of one order for the `rows` of the data. `floor` is the misfit left unexplained.

    An agent's entries share the poles. All else is by agent and entry.
    """

    rows: Ints
    poles: Complexes
    residues: Complexes
    feedthrough: Floats
    floor: Floats

    def response(self, frequencies: Floats) -> Complexes:
        gaps = 1j * frequencies[..., np.newaxis] - self.poles[:, np.newaxis]
        terms = self.residues[:, :, np.newaxis] / gaps[:, np.newaxis]
        return np.asarray(self.feedthrough[..., np.newaxis] + terms.sum(axis=3))

    def misfit(self, data: StepData) -> Floats:
        terms = _step_shapes(data, self.poles, slopes=False)[0] * self.residues[:, :, np.newaxis]
        fitted = self.feedthrough[..., np.newaxis] + terms.sum(axis=3)
        return np.asarray(np.abs(data.values - fitted.real) * data.valid)

    def uncertainty(self, data: StepData, frequencies: Floats) -> Floats:
        """How far `response` moves if the samples move by their errors, and by what is not fitted.

        That is the share of the tolerance that the model makes use of, and its floor.
        """
        tolerated = data.allowance - data.errors
        used = (np.maximum(self.misfit(data) - data.errors, 0.0) / tolerated).max(axis=2)
        spread = data.errors + np.clip(used, _LEAST_USED, 1.0)[..., np.newaxis] * tolerated
        weights = 1 / (spread + self.floor[..., np.newaxis])
        shapes, changes = _step_shapes(data, self.poles)
        poles, residues = self.poles[:, None, None], self.residues[:, :, np.newaxis]
        columns = _columns(weights, 1.0, _real(shapes, poles), _real(residues * changes, poles))
        triangle, norms = _triangle(columns)
        pull = np.zeros((*weights.shape[:2], frequencies.shape[1], columns.shape[3]), np.complex128)
        order, pull[..., 0] = poles.shape[3], 1.0
        for side in (1, -1):
            # A real column's transform mixes the complex one's at ω and at −ω.
            lag = 1 / (side * 1j * frequencies[:, np.newaxis, :, np.newaxis] - poles)
            turn = np.where(poles.imag < 0, -1j, 1)
            for start, part in ((1, turn * lag), (1 + order, turn * residues * lag**2)):
                pull[..., start : start + order] += (part if side == 1 else part.conj()) / 2
        return np.asarray(np.linalg.norm(np.linalg.solve(triangle.mT, (pull / norms).mT), axis=2))


def most_poles(ports: int) -> int:
    return min(MAX_ORDER + 2 * (ports - 1), 2 * MAX_ORDER)


def fit_steps(data: StepData, max_order: int) -> Iterator[Fit]:
    """Fit every row, and yield the rows in groups of equal order."""
    count = len(data.values)
    cost = np.full(count, np.inf)
    orders, starts = np.zeros(count, dtype=np.intp), np.minimum(data.least_order, max_order)
    chosen = np.zeros((count, max_order), dtype=np.complex128)
    latest, going = chosen.copy(), np.ones(count, dtype=bool)
    for order in range(max_order + 1):
        if order > 1 and len(rows := np.flatnonzero(starts == order)):
            latest[rows, : order - 1] = _spread_poles(data.take(rows), order - 1)
        if not len(rows := np.flatnonzero(going & (starts <= order))):
            continue
        part = data.take(rows)
        poles: Complexes = latest[rows, : max(order - 1, 0)]
        if order:
            poles, floor = _best_of_order(part, poles)
        else:
            floor = part.total(_floor(part, poles))
        price, latest[rows, :order] = floor * ORDER_PRICE**order, poles
        better = price < cost[rows]
        cost[rows[better]], orders[rows[better]] = price[better], order
        chosen[rows[better], :order] = poles[better]
        # Go on where the model leaves something unexplained, and more poles could still pay.
        noise = (part.allowance.min(axis=2) * part.worth).min(axis=1)
        more = (cost[rows] > noise * ORDER_PRICE**order) & (part.lengths > 3 * (order + 1)).all(1)
        more &= (order < orders[rows] + 3) | (
            floor > part.total(TOLERANCE * part.envelope[..., -1])
        )
        going[rows] = more
    for order in range(max_order, 1, -1):
        if len(rows := np.flatnonzero((orders == order) & (starts < order))):
            chosen[rows, :order], orders[rows] = _pruned(data.take(rows), chosen[rows, :order])
    for order in np.unique(orders):
        rows = np.flatnonzero(orders == order)
        yield _simplest(data.take(rows), rows, chosen[rows, :order])


def _pruned(data: StepData, poles: Complexes) -> tuple[Complexes, Ints]:
    """Move the weakest mode to the end, and count it out if the others fit as well without it.

    The search can pass the true order before it converges, and leave a pole that means nothing.
    """
    floor, order = _floor(data, poles), poles.shape[1]
    weights = 1 / (data.allowance + floor[..., np.newaxis])
    residues = _residues(data, poles, weights)[0][:, :, np.newaxis]
    parts = _step_shapes(data, poles, slopes=False)[0] * residues
    weakest = (np.abs(parts) * weights[..., np.newaxis]).max(axis=(1, 2)).argmin(axis=1)
    pole = np.take_along_axis(poles, weakest[:, np.newaxis], 1)
    weak = (poles == pole) | (poles == pole.conj())
    poles = np.take_along_axis(poles, np.argsort(weak, axis=1, kind="stable"), 1)
    left, orders = order - weak.sum(axis=1), np.full(len(poles), order)
    for count in np.unique(left[left > 0]):
        rows = np.flatnonzero(left == count)
        fewer, lower = _relocate(data.take(rows), poles[rows, :count])
        as_good = lower <= 2 * data.total(floor)[rows]
        poles[rows[as_good], :count], orders[rows[as_good]] = fewer[as_good], count
    return poles, orders


def _span(data: StepData) -> tuple[Floats, Floats]:
    """When the first port is under way, and when the last has gone most of its way."""
    values, valid = data.values[:, :: data.ports + 1], data.valid[:, :: data.ports + 1]
    moved = np.abs(values - values[..., :1]) * valid
    share = moved / np.maximum(moved.max(axis=2, keepdims=True), 1e-300)
    early, late = (data.grid[np.argmax(share >= level, axis=2)] for level in (0.05, 0.7))
    return early.min(axis=1), late.max(axis=1)


def _spread_poles(data: StepData, order: int) -> Complexes:
    early, late = _span(data)
    return np.asarray(-1 / np.geomspace(early / 2, 2 * late, order, axis=1), dtype=np.complex128)


def _best_of_order(data: StepData, lower: Complexes) -> tuple[Complexes, Floats]:
    """Start from the poles of the order below and one more; failing that, start afresh."""
    if lower.shape[1]:
        misfit = np.abs(_residues(data, lower, 1 / data.allowance)[2]) / data.allowance
        added = data.grid[misfit.max(axis=1).argmax(axis=1)]
    else:
        added = _span(data)[1]
    poles, floor = _relocate(data, np.hstack([lower, -1.01 / added[:, np.newaxis]]))
    again = np.flatnonzero(floor > 0)
    if lower.shape[1] and len(again):
        part = data.take(again)
        other, other_floor = _relocate(part, _spread_poles(part, poles.shape[1]))
        better = other_floor < floor[again]
        poles[again[better]], floor[again[better]] = other[better], other_floor[better]
    return poles, floor


def _relocate(data: StepData, poles: Complexes) -> tuple[Complexes, Floats]:
    """Improve the poles, and return the best that were met, with their total unexplained misfit."""
    best, least = poles.copy(), np.full(len(poles), np.inf)
    least_ratio = np.full(len(poles), np.inf)
    rows = np.arange(len(poles))
    # The large features come first. The floor then falls as far as the model can follow.
    floor = TOLERANCE * data.envelope[..., -1]
    for distrust in DISTRUST:
        weights = 1 / (data.allowance + floor[..., np.newaxis] + 10 * distrust * data.roughness)
        residues, _, misfit = _residues(data, poles, weights)
        excess = np.abs(misfit) - data.allowance
        unexplained = data.total(np.maximum(excess.max(axis=2), 0.0))
        ratio = (np.abs(misfit) / data.allowance).max(axis=(1, 2))
        done = (unexplained == 0) & ((ratio < 0.01) | (ratio > 0.8 * least_ratio[rows]))
        better = (unexplained < least[rows]) | ((unexplained == 0) & (ratio < least_ratio[rows]))
        best[rows[better]], least[rows[better]] = poles[better], unexplained[better]
        least_ratio[rows[better]] = ratio[better]
        floor = np.clip((excess - 10 * distrust * data.roughness).max(axis=2), 0.0, floor)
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
    factors = residues if poles.imag.any() else residues.real
    filtered = factors[:, :, np.newaxis] * changes + _filtered(data, poles, misfit)
    wide = poles[:, np.newaxis, np.newaxis]
    triangle, norms = _triangle(
        _columns(weights, 1.0, _real(shapes, wide), _real(filtered, wide), misfit[..., np.newaxis])
    )
    if data.ports > 1:
        # The last rows are what each entry asks of the shift, once its own residues are free.
        asked = (triangle * norms)[..., -order - 1 : -1, -order - 1 :]
        triangle, norms = _triangle(asked.reshape(len(poles), 1, -1, order + 1))
    shift = _solved(triangle, norms)[:, 0, -order:]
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
    """Drop what the data do not call for, so that zero is exactly zero.

    That is damping, feedthrough, and further modes at a pole that does not decay.
    """
    floor = _floor(data, poles)
    weights = 1 / (data.allowance + floor[..., np.newaxis])

    def fits(misfit: Floats) -> Bools:
        return np.asarray((np.abs(misfit) * weights).max(axis=2) < np.where(floor > 0, 1.5, 1.0))

    undamped = np.where(np.abs(poles.real) * data.horizon < 0.1, 1j * poles.imag, poles)
    lossless = np.asarray(fits(_residues(data, undamped, weights)[2]).all(axis=1))
    poles = np.where(lossless[:, np.newaxis], undamped, poles)
    residues, feedthrough, _ = _residues(data, poles, weights)
    proper, _, misfit = _residues(data, poles, weights, feedthrough=False)
    strict = fits(misfit)
    residues[strict], feedthrough[strict] = proper[strict], 0.0
    if data.ports > 1:
        residues = _least_rank(data, poles, residues, weights)
    return Fit(rows, poles, residues, feedthrough, floor)


def _least_rank(
    data: StepData, poles: Complexes, residues: Complexes, weights: Floats
) -> Complexes:
    """Cut each residue matrix whose pole does not decay to the directions that the record shows.

    Any other would be a mode that the inputs hardly reach, and that no loop could steady.
    """
    if not (lasting := poles.real >= 0).any():
        return residues
    shapes = np.abs(_step_shapes(data, poles, slopes=False)[0])
    visible = data.square((shapes * weights[..., np.newaxis]).max(axis=2))[lasting]
    units = outer(np.sqrt(data.envelope[:, :: data.ports + 1, -1]))[np.nonzero(lasting)[0]]
    matrices = data.square(residues).copy()
    left, strengths, right = np.linalg.svd(matrices[lasting] / units)
    parts = np.einsum("njr,nr,nrk,njk->nrjk", left, strengths, right, units)
    shown = (np.abs(parts) * visible[:, np.newaxis]).max(axis=(2, 3)) > 1
    cut = (parts * shown[..., np.newaxis, np.newaxis]).sum(axis=1)
    matrices[lasting] = np.where(shown.all(axis=1)[:, None, None], matrices[lasting], cut)
    return matrices.reshape(*poles.shape, -1).mT


def _floor(data: StepData, poles: Complexes) -> Floats:
    """The least constants that, added to the allowance, let a model with these poles fit."""
    floor = data.envelope[..., -1]
    for _ in range(4):
        weights = 1 / (data.allowance + floor[..., np.newaxis])
        excess = np.abs(_residues(data, poles, weights)[2]) - data.allowance
        floor = np.clip(excess.max(axis=2), 0.0, floor)
        if not floor.any():
            break
    return floor


def _residues(
    data: StepData, poles: Complexes, weights: Floats, *, feedthrough: bool = True
) -> tuple[Complexes, Floats, Floats]:
    """The best residues and feedthrough for these poles, and the misfit."""
    wide = poles[:, np.newaxis]
    shapes = _real(_step_shapes(data, poles, slopes=False)[0], wide[:, np.newaxis])
    joined = _columns(weights, float(feedthrough), shapes, data.values[..., np.newaxis])
    solution = _solved(*_triangle(joined))
    columns = np.concatenate([np.full((*shapes.shape[:3], 1), float(feedthrough)), shapes], axis=3)
    misfit = (data.values - (columns @ solution[..., np.newaxis])[..., 0]) * data.valid
    real = solution[..., 1:]
    upper = (real + 1j * np.roll(real, -1, axis=2)) / 2
    lower = np.roll(upper, 1, axis=2).conj()
    residues = np.where(wide.imag > 0, upper, np.where(wide.imag < 0, lower, real))
    return residues, solution[..., 0], misfit


def _step_shapes(
    data: StepData, poles: Complexes, *, slopes: bool = True
) -> tuple[Complexes, Complexes]:
    """The step responses of 1/(s − p) and, with `slopes`, their derivatives by p."""
    times = np.minimum(data.grid, data.horizon)[:, np.newaxis, :, np.newaxis]
    x = times * (poles if poles.imag.any() else poles.real)[:, np.newaxis, np.newaxis]
    x[x == 0] = 1e-100
    rise = np.expm1(x)
    shapes = times * rise / x
    if not slopes:
        return shapes, shapes
    bend = np.where(np.abs(x) < 1e-4, 0.5 + x / 3, (x * (rise + 1) - rise) / x**2)
    return shapes, times**2 * bend


def _filtered(data: StepData, poles: Complexes, signal: Floats) -> Complexes:
    """Pass the signal, joined by straight lines, through each 1/(s − p)."""
    rates = (poles if poles.imag.any() else poles.real).T[..., np.newaxis]
    signal, valid = np.moveaxis(signal, 2, 0).copy(), np.moveaxis(data.valid, 2, 0).copy()
    result = np.zeros((len(signal), len(rates), *signal.shape[1:]), dtype=rates.dtype)
    state, before, last = result[0], signal[0], 0.0
    for k, h in enumerate(np.diff(data.grid, prepend=0.0)):
        if h != last:
            x = rates * np.minimum(h, data.horizon)
            x = np.where(np.abs(x) < 1e-6, -1e-6, x)
            rise, last = np.expm1(x), h
            decay, held, ramp = rise + 1, h * rise / x, h * (rise / x - 1) / x
        state = (decay * state + held * before + ramp * (signal[k] - before)) * valid[k]
        result[k], before = state, signal[k]
    return np.asarray(result.transpose(2, 3, 0, 1))


def _real(columns: Complexes, poles: Complexes) -> Floats:
    """A real basis: of a conjugate pair, the real part of one and the imaginary of the other."""
    return np.where(poles.imag < 0, columns.imag, columns.real)


def _columns(weights: Floats, constant: float, *blocks: Floats) -> Floats:
    """The constant and the blocks side by side, with each sample's row weighted."""
    ends = np.cumsum([1, *(block.shape[3] for block in blocks)])
    # Each column is kept in one piece, as the factorisation wants it.
    columns = np.empty((*weights.shape[:2], ends[-1], weights.shape[2]))
    columns[:, :, 0] = constant * weights
    for block, start, end in zip(blocks, ends[:-1], ends[1:], strict=True):
        np.multiply(block.mT, weights[:, :, np.newaxis], out=columns[:, :, start:end])
    return columns.mT


def _triangle(columns: Floats) -> tuple[Floats, Floats]:
    """The R of a QR factorisation with columns of unit length and a small ridge; their norms."""
    *stack, length, width = columns.shape
    norms = np.sqrt(np.einsum("...jk,...jk->...k", columns, columns))[..., np.newaxis, :] + 1e-150
    ridged = np.empty((*stack, width, length + width)).mT
    np.divide(columns, norms, out=ridged[..., :length, :])
    ridged[..., length:, :] = RIDGE * np.eye(width)
    return np.asarray(np.linalg.qr(ridged, mode="r")), norms


def _solved(triangle: Floats, norms: Floats) -> Floats:
    """The multiples of the other columns that come nearest to the last."""
    scaled = np.linalg.solve(triangle[..., :-1, :-1], triangle[..., :-1, -1:])[..., 0]
    return np.asarray(scaled * norms[..., 0, -1:] / norms[..., 0, :-1])
