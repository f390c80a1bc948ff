"""A sufficient test of a sampled loop's stability, whose cost grows only with the network's size.

Let the weighted Laplacian be at most diag(loads). A mode on the unit circle would put −1 in the
convex hull of zero and the points load·κ·G of all agents G, for some mean κ of the edges' transfer
functions. If that hull misses −1 at every frequency, no mode can cross the circle as the gains
grow from zero. For like agents under like edges the test is exact.

With several ports, an agent's points are v*·G·v for all unit vectors v: its numerical range.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.analysis.dynamics import Complexes, roots
from passivenet_fmi.analysis.matrices import (
    diagonals,
    has_positive_real_part,
    hermitian_part,
    least_real_part,
    outer,
)
from passivenet_fmi.analysis.sampled.loop import SampledLoop, delayed

# The contour passes this far outside the circle, relative to frequency, to go round lossless poles.
INDENT = 1e-6
MOST_POINTS = 1e7
MOST_HALVINGS = 20
QUICK_TURN = 0.4
_MOST_FED_TICKS = 12

Fractions = list[tuple[Ints, Floats, Floats, Ints]]


def evaluate(numerator: Floats, denominator: Floats, x: Complexes) -> Complexes:
    """Each row's fraction at the points x. The numerators may have further axes in front."""
    powers = np.vander(x, denominator.shape[1]).T.copy().view(np.float64)
    top, bottom = ((rows @ powers).view(np.complex128) for rows in (numerator, denominator))
    return np.asarray(top * (1 / bottom))


@dataclass(frozen=True, eq=False)
class LoopBound:
    """`rate` is a high frequency of the loop, at which the edges are weighed against each other."""

    loop: SampledLoop
    rate: float

    @cached_property
    def weights(self) -> Floats:
        weights = np.abs(evaluate(*self.loop.edges.fractions, np.array([1j * self.rate]))[:, 0])
        return np.asarray(np.maximum(weights, 1e-12 * weights.max() + 1e-300))

    @cached_property
    def _edge_kinds(self) -> tuple[Floats, Floats]:
        numerator, denominator = self.loop.edges.fractions
        joined = np.hstack([numerator / self.weights[:, np.newaxis], denominator])
        live = joined[self.weights > 2e-12 * self.weights.max()]
        kinds = np.unique(live.astype(np.float32), axis=0).astype(np.float64)
        return kinds[:, : numerator.shape[1]], kinds[:, numerator.shape[1] :]

    @cached_property
    def degree_loads(self) -> Floats:
        return self.loads(self.loop.wiring.weighted_degrees(self.weights))

    def loads(self, shape: Floats) -> Floats:
        """The least multiple of `shape` whose diagonal matrix bounds the Laplacian."""
        scaled = sparse.diags_array(shape**-0.5) @ self.loop.wiring.incidence
        laplacian = scaled @ sparse.diags_array(self.weights) @ scaled.T
        start = np.random.default_rng(0).standard_normal(len(shape))
        (largest,) = eigsh(laplacian, 1, which="LA", tol=1e-3, v0=start, return_eigenvectors=False)
        # Lanczos approaches from below, and no row sum is ever exceeded.
        return np.asarray(shape * min(1.01 * largest, abs(laplacian).sum(axis=1).max()))

    def tolerances(self, period: float) -> Floats | None:
        """About how much load each agent bears at a period that passed the test."""
        fractions, exponents = self._agents(period)
        points = self._points(fractions, period, _angles(fractions, exponents))
        reach = -least_real_part(points).min(axis=(0, 2))
        return 1 / np.maximum(reach, 1e-3 * reach.max()) if reach.max() > 0 else None

    def is_stable(self, period: float, loads: Floats) -> bool:
        fractions, exponents = self._agents(period)
        if (exponents.real > INDENT * np.abs(exponents.imag) + 1e-15).any():
            return False
        angles = _angles(fractions, exponents)
        ports = self.loop.wiring.ports
        if len(angles) * len(loads) * ports**2 > MOST_POINTS:
            return False

        def bearings(at: Floats) -> Floats | None:
            seen = loads[:, None, None, None] * self._points(fractions, period, at)
            seen += np.eye(ports)
            return _bearings(seen.reshape(-1, len(at), ports, ports))

        if (fresh := bearings(angles)) is None:
            return False
        low, high, at_low, at_high = angles[:-1], angles[1:], fresh[:, :-1], fresh[:, 1:]
        for _ in range(MOST_HALVINGS):
            # A bearing turns quickly where its point passes near −1, so look closer there.
            turn = np.abs(at_high - at_low).max(axis=0)
            quick = turn > QUICK_TURN
            if not quick.any():
                return True
            low, high = low[quick], high[quick]
            middle = (low + high) / 2
            if (fresh := bearings(middle)) is None:
                return False
            at_low = np.hstack([at_low[:, quick], fresh])
            at_high = np.hstack([fresh, at_high[:, quick]])
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
            if at_low.size > MOST_POINTS:
                return False
        # A jump that no halving removes is a crossing of the axis left of −1.
        return bool(turn.max() < np.pi / 2)

    def _agents(self, period: float) -> tuple[Fractions, Complexes]:
        """The sampled agents under their own feedback, and the logarithms of all poles."""
        loop = self.loop
        fractions, modes = [], [loop.edges.poles.ravel() * period]
        for group, fraction in zip(loop.groups, loop.fractions(period), strict=True):
            agents, numerator, denominator, ticks = fraction
            fractions.append(fraction)
            fed = loop.feedback[agents] > 0
            free = group.poles[~fed].ravel() * period
            modes.append(free.real + 1j * np.angle(np.exp(1j * free.imag)))
            for count in np.unique(ticks[fed]).tolist():
                rows = fed & (ticks == count)
                closed = delayed(denominator[rows], min(count, _MOST_FED_TICKS), period)
                gains = loop.feedback[agents[rows], np.newaxis] / period ** min(
                    count, _MOST_FED_TICKS
                )
                # Only agents with one port get feedback.
                closed[:, -numerator.shape[3] :] += gains * numerator[rows, 0, 0]
                change = roots(closed).ravel() * period
                modes.append(np.log1p(change[np.abs(1 + change) > 1e-3]))
                # With more delay than can be worked out, nothing is proved.
                modes.append(np.ones(int(count > _MOST_FED_TICKS), dtype=np.complex128))
        return fractions, np.concatenate(modes)

    def _points(self, fractions: Fractions, period: float, angles: Floats) -> Complexes:
        """κ·G by agent and angle, for each side of a sector that holds all κ."""
        step = np.expm1((INDENT + 1j) * angles)
        count, ports = self.loop.wiring.agent_count, self.loop.wiring.ports
        # The entries come first in memory, since they are worked on one by one.
        response = np.zeros((ports, ports, count, len(angles)), dtype=np.complex128)
        for agents, numerator, denominator, ticks in fractions:
            own = evaluate(np.moveaxis(numerator, 0, 2), denominator, step / period)
            if ticks.any():
                counts, kind = np.unique(ticks, return_inverse=True)
                own = own * np.exp(-(INDENT + 1j) * np.outer(counts, angles))[kind]
            if (feedback := self.loop.feedback[agents, np.newaxis]).any():
                own = own / (1 + feedback * own)
            response[:, :, agents] = own
        response = np.moveaxis(response, (0, 1), (2, 3))
        edges = evaluate(*self._edge_kinds, step / (1 + step) / period)
        if len(edges) <= 1:
            return np.asarray(response * edges.sum(axis=0)[:, None, None])[np.newaxis]
        phases = np.angle(edges)
        sides = np.array([phases.min(axis=0), phases.max(axis=0)])
        size = np.abs(edges).max(axis=0) / np.cos((sides[1] - sides[0]) / 2).clip(min=1e-12)
        return np.asarray(response * (size * np.exp(1j * sides))[:, None, :, None, None])


def _bearings(seen: Complexes) -> Floats | None:
    """The directions in which points lie from −1, or None if their hull with zero holds −1.

    `seen` has the matrices plus one, by agent and angle. Their diagonals are among the points, and
    the rest are looked for only where they stick out of the half plane that holds those so far.
    """
    count, ports = seen.shape[1], seen.shape[2]
    found = np.angle(np.moveaxis(diagonals(seen), 2, 0)).reshape(-1, count)
    low, high = found.min(axis=0, initial=0.0), found.max(axis=0, initial=0.0)
    open_, left = np.arange(count), seen
    for _ in range(MOST_HALVINGS):
        if not (high - low).max() < np.pi - 1e-9:
            return None
        if ports == 1:
            return np.asarray(found)
        turns = np.exp(-0.5j * (low + high)[open_, np.newaxis, np.newaxis])
        outside = ~has_positive_real_part(left * turns)
        if not (failing := outside.any(axis=0)).any():
            # A point that crosses the axis left of −1 turns the half plane round, as a jump.
            return np.vstack([found, (low + high) / 2])
        worst = left[outside.argmax(axis=0), np.arange(len(open_))][failing]
        open_, left = open_[failing], left[:, failing]
        worst = worst / outer(np.sqrt(np.abs(diagonals(worst))))
        vectors = np.linalg.eigh(hermitian_part(worst * turns[failing]))[1][..., 0]
        bearing = np.angle(np.einsum("nj,njk,nk->n", vectors.conj(), worst, vectors))
        low[open_], high[open_] = np.minimum(low[open_], bearing), np.maximum(high[open_], bearing)
    return None


def _angles(fractions: Fractions, exponents: Complexes) -> Floats:
    """Frequencies times the period: from below the slowest mode to π, and about each resonance.

    They are close enough to follow a delay through its first turns, where it does most harm.
    """
    ticks = max(int(fraction[-1].max()) for fraction in fractions)
    turning = np.arange(1, min(8 * ticks, 512)) * np.pi / 8 / max(ticks, 1)
    sizes = np.abs(exponents)
    lowest = 0.1 * sizes[sizes > 1e-15].min(initial=1e-3)
    below = np.geomspace(lowest, 0.3, int(5 * np.log10(0.3 / lowest)))
    ringing = exponents[np.abs(exponents.real) < 0.6 * exponents.imag][:, np.newaxis]
    widths = np.abs(ringing.real) + INDENT * ringing.imag
    # Rounding lets agents with neighbouring resonances share their frequencies.
    spacing = 2.0 ** np.floor(np.log2(widths / 3))
    near = ringing.imag + widths * np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
    near = (np.round(near / spacing) * spacing).ravel()
    near = near[(near > lowest) & (near < np.pi)]
    return np.unique(np.concatenate([below, np.linspace(0.45, np.pi, 12), near, turning]))
