"""A sufficient test of a sampled loop's stability, whose cost grows only with the network's size.

Let the weighted Laplacian be at most diag(loads). A mode on the unit circle would put −1 in the
convex hull of zero and the points load·κ·G of all agents G, for some mean κ of the edges' transfer
functions. If that hull misses −1 at every frequency, no mode can cross the circle as the gains
grow from zero. For like agents under like edges the test is exact.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from fmu_tools.arrays import Floats
from passivenet_fmi.probing.passivity.dynamics import Complexes, roots
from passivenet_fmi.probing.passivity.sampled_loop import SampledLoop

# The contour passes this far outside the circle, relative to frequency, to go round lossless poles.
INDENT = 1e-6
MOST_POINTS = 2e7


def evaluate(numerator: Floats, denominator: Floats, x: Complexes) -> Complexes:
    """Each row's fraction at the points x, which may be common or one row each."""
    top = bottom = np.zeros(1, dtype=np.complex128)
    for above, below in zip(numerator.T, denominator.T, strict=True):
        top, bottom = top * x + above[:, np.newaxis], bottom * x + below[:, np.newaxis]
    return top / bottom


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

    def loads(self, shape: Floats) -> Floats:
        """The least multiple of `shape` whose diagonal matrix bounds the Laplacian."""
        scaled = sparse.diags_array(shape**-0.5) @ self.loop.wiring.incidence
        laplacian = scaled @ sparse.diags_array(self.weights) @ scaled.T
        start = np.random.default_rng(0).standard_normal(len(shape))
        (largest,) = eigsh(laplacian, 1, which="LA", tol=1e-3, v0=start, return_eigenvectors=False)
        # Lanczos approaches from below, and no row sum is ever exceeded.
        return np.asarray(shape * min(1.01 * largest, abs(laplacian).sum(axis=1).max()))

    def tolerances(self, period: float) -> Floats | None:
        """About how much load each agent bears at this period."""
        points = self._points(period)
        if points is None:
            return None
        reach = np.max([-side.real.min(axis=1) for side in points], axis=0)
        return 1 / np.maximum(reach, 1e-3 * reach.max()) if reach.max() > 0 else None

    def is_stable(self, period: float, loads: Floats) -> bool:
        points = self._points(period)
        if points is None:
            return False
        angles = np.concatenate([np.angle(1 + loads[:, np.newaxis] * side) for side in points])
        spread = angles.max(axis=0, initial=0.0) - angles.min(axis=0, initial=0.0)
        # A jump is a crossing of the axis left of −1 between two frequencies.
        return bool(spread.max() < np.pi - 1e-9 and np.abs(np.diff(angles)).max() < np.pi)

    def _points(self, period: float) -> list[Complexes] | None:
        """κ·G at both sides of the sector that holds all κ, or None where the test cannot tell."""
        loop = self.loop
        fractions, modes = [], [loop.edges.poles.ravel() * period]
        for agents, numerator, denominator in loop.fractions(period):
            denominator = denominator + loop.feedback[agents, np.newaxis] * numerator
            fractions.append((agents, numerator, denominator))
            change = roots(denominator).ravel() * period
            modes.append(np.log1p(change[np.abs(1 + change) > 1e-3]))
        exponents = np.concatenate(modes)
        if (exponents.real > INDENT * np.abs(exponents.imag) + 1e-15).any():
            return None
        angles = _angles(exponents)
        if len(angles) * loop.wiring.agent_count > MOST_POINTS:
            return None
        step = np.expm1((INDENT + 1j) * angles)
        response = np.zeros((loop.wiring.agent_count, len(angles)), dtype=np.complex128)
        for agents, numerator, denominator in fractions:
            response[agents] = evaluate(numerator, denominator, step / period)

        edges = evaluate(*self._edge_kinds, step / (1 + step) / period)
        if len(edges) <= 1:
            return [response * edges.sum(axis=0)]
        phases = np.angle(edges)
        least, most = phases.min(axis=0), phases.max(axis=0)
        if (most - least).max() > 3:
            return None
        size = np.abs(edges).max(axis=0) / np.cos((most - least) / 2)
        sides = (least, most) if (most - least).max() > 1e-6 else (least,)
        return [response * size * np.exp(1j * side) for side in sides]


def _angles(exponents: Complexes) -> Floats:
    """Frequencies times the period: from below the slowest mode to π, and about each resonance."""
    sizes = np.abs(exponents)
    lowest = 1e-2 * sizes[sizes > 1e-15].min(initial=1e-3)
    even = [
        np.geomspace(lowest, 0.3, int(8 * np.log10(0.3 / lowest))),
        np.linspace(0.35, np.pi, 28),
    ]
    ringing = exponents[np.abs(exponents.real) < 0.4 * exponents.imag][:, np.newaxis]
    widths = np.abs(ringing.real) + INDENT * ringing.imag
    # Rounding lets agents with neighbouring resonances share their frequencies.
    spacing = 2.0 ** np.floor(np.log2(widths / 3))
    near = ringing.imag + widths * np.array([-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8])
    near = (np.round(near / spacing) * spacing).ravel()
    return np.unique(np.concatenate([*even, near[(near > lowest) & (near < np.pi)]]))
