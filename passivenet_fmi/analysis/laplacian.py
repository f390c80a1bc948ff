"""Sparse solves with a graph's weighted Laplacian, and the agents that it couples."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbtrf, dgbtrs, dpbtrf, dpbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import cg, splu

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.model.wiring import Wiring

_MAX_BANDWIDTH, _INVERSE_ITERATIONS = 128, 12


class Laplacian:
    """Factors diag(diagonal) + E·diag(weights)·Eᵀ, which is symmetric and positive definite.

    Paths, cycles and grids can be ordered into a narrow band, where LAPACK's Cholesky costs far
    less for each call than a general sparse solver. Where all agents are a few hops apart and the
    graph has many cycles, any factors fill in, and conjugate gradients converge quickly.
    """

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        pattern = sparse.csr_array(wiring.incidence @ wiring.incidence.T)
        self._order = np.asarray(reverse_cuthill_mckee(pattern, symmetric_mode=True), dtype=np.intp)
        self._rank = np.argsort(self._order)
        tails, heads = self._rank[wiring.tails], self._rank[wiring.heads]
        self._band_places = np.abs(tails - heads), np.minimum(tails, heads)
        self._bandwidth = int(self._band_places[0].max())
        count = wiring.agent_count
        self._iterate = (
            self._bandwidth > _MAX_BANDWIDTH
            and wiring.edge_count > count + 1000
            and wiring.hops.max() < 4 * np.log2(count)
        )

    def factor(self, diagonal: Floats, weights: Floats) -> Callable[[Floats], Floats]:
        """Return a function that solves the system for a right-hand side."""
        degrees = self._wiring.weighted_degrees(weights)
        # A diagonal that rounding would swallow leaves the matrix singular.
        main = degrees + np.maximum(diagonal, 1e-14 * degrees)
        if self._bandwidth <= _MAX_BANDWIDTH:
            band = np.zeros((self._bandwidth + 1, len(main)), order="F")
            band[0] = main[self._order]
            band[self._band_places] = -weights
            cholesky, failed = dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                order, rank = self._order, self._rank
                return lambda right: dpbtrs(cholesky, right[order], 1)[0][rank]
        return self._factor_sparse(main, weights)

    def _factor_sparse(self, main: Floats, weights: Floats) -> Callable[[Floats], Floats]:
        wiring = self._wiring
        agents = np.arange(wiring.agent_count)
        rows = np.concatenate([agents, wiring.tails, wiring.heads])
        columns = np.concatenate([agents, wiring.heads, wiring.tails])
        matrix = sparse.csc_array((np.concatenate([main, -weights, -weights]), (rows, columns)))

        @cache
        def factored() -> Callable[[Floats], Floats]:
            options = {"SymmetricMode": True}
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
            return lambda right: np.asarray(factors.solve(right))

        def solve(right: Floats) -> Floats:
            if self._iterate:
                scaling = sparse.diags_array(1 / main)
                solution, failed = cg(matrix, right, rtol=1e-11, maxiter=1000, M=scaling)
                if not failed:
                    return np.asarray(solution)
                self._iterate = False
            return factored()(right)

        return solve


class PortLoop:
    """Factors I + E·diag(weights)·Eᵀ·S, where S has a square block for each agent.

    The wiring has a node for each signal. Skew terms leave the matrix unsymmetric, so this is LU.
    """

    def __init__(self, wiring: Wiring, ports: int) -> None:
        self._wiring, self._ports, nodes = wiring, ports, np.arange(wiring.agent_count)
        # Each entry of the Laplacian meets one row of a block of S.
        self._rows = np.concatenate([nodes, wiring.tails, wiring.heads])
        self._through = np.concatenate([nodes, wiring.heads, wiring.tails])
        rows = np.repeat(self._rows, ports)
        columns = np.ravel((self._through // ports * ports)[:, None] + np.arange(ports))
        self._places, self._diagonal = (rows, columns), np.flatnonzero(rows == columns)
        agents = sparse.csr_array((np.ones(len(rows)), (rows // ports, columns // ports)))
        order = np.asarray(reverse_cuthill_mckee(agents, symmetric_mode=True), dtype=np.intp)
        self._order = np.ravel(ports * order[:, None] + np.arange(ports))
        self._rank = np.argsort(self._order)
        below = self._rank[rows] - self._rank[columns]
        self._bandwidth = int(np.abs(below).max())
        self._band_places = 2 * self._bandwidth + below, self._rank[columns]

    def factor(
        self, blocks: Floats, weights: Floats, held: Bools | None = None
    ) -> Callable[[Floats], Floats]:
        """Return a function that solves the system. The solution is zero where it is `held`."""
        free = np.ones(self._wiring.agent_count) if held is None else 1.0 * ~held
        laplacian = np.concatenate([self._wiring.weighted_degrees(weights), -weights, -weights])
        values = blocks.reshape(-1, self._ports)[self._through]
        values = (values * (laplacian * free[self._rows])[:, None]).ravel()
        values[self._diagonal] += 1.0
        if (width := self._bandwidth) > _MAX_BANDWIDTH:
            matrix = sparse.csc_array((values, self._places))
            options = {"SymmetricMode": True}
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
            return lambda right: free * factors.solve(free * right)
        band = np.zeros((3 * width + 1, len(free)), order="F")
        band[self._band_places] = values
        lu, pivots, _ = dgbtrf(band, width, width, overwrite_ab=1)
        order, rank = self._order, self._rank
        return lambda right: free * dgbtrs(lu, width, width, (free * right)[order], pivots)[0][rank]


def least_eigenvalue(wiring: Wiring, weights: Floats, grounded: Bools) -> float:
    """About the least of the weighted Laplacian that is not zero, by inverse iteration."""
    diagonal = np.where(grounded, 1e10, 1e-10) * wiring.weighted_degrees(weights) + 1e-300
    solve, floating = Laplacian(wiring).factor(diagonal, weights), ~wiring.part_has(grounded)
    shape = np.random.default_rng(0).standard_normal(wiring.agent_count) * (wiring.degrees > 0)
    for _ in range(_INVERSE_ITERATIONS):
        shape = solve(shape - floating * wiring.part_means(shape))
        shape -= floating * wiring.part_means(shape)
        shape /= np.linalg.norm(shape)
    return float(weights @ (shape[wiring.tails] - shape[wiring.heads]) ** 2)


def grounded_solve(wiring: Wiring, weights: Floats, grounded: Bools, right: Floats) -> Floats:
    """Solve the weighted Laplacian for `right`, with the `grounded` agents held at zero.

    In a part that has none, an agent near its middle is held.
    """
    held = grounded.copy()
    held[wiring.middles] |= ~wiring.part_has(grounded)[wiring.middles]
    rows = wiring.incidence[np.flatnonzero(~held)]
    solution = np.zeros(wiring.agent_count)
    if not held.all():
        matrix = sparse.csc_array(rows @ sparse.diags_array(weights) @ rows.T)
        solution[~held] = splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(right[~held])
    return solution
