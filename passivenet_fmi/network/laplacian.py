"""Sparse solves with a graph's weighted Laplacian plus a diagonal."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from fmu_tools.arrays import Floats
from passivenet_fmi.network.wiring import Wiring

Solve = Callable[[Floats], Floats]


class Laplacian:
    """Solves (diag(slopes) + E·diag(weights)·Eᵀ)·x = b, for many slopes and weights."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        count = wiring.agent_count
        rows = np.concatenate([np.arange(count), wiring.tails, wiring.heads])
        columns = np.concatenate([np.arange(count), wiring.heads, wiring.tails])
        self._order = np.lexsort((rows, columns))
        self._matrix = sparse.csc_array(
            (
                np.ones(len(rows)),
                rows[self._order].astype(np.int32),
                np.searchsorted(columns[self._order], np.arange(count + 1)).astype(np.int32),
            ),
            shape=(count, count),
        )
        # Where all agents are a few hops apart, the factors fill in and iteration is quick.
        self._iterate = count > 500 and wiring.hops.max() < 4 * np.log2(count)

    def factor(self, slopes: Floats, weights: Floats) -> Solve:
        """Return a solver that holds until the next call."""
        # The excess keeps the matrix regular where every slope is zero.
        diagonal = slopes + (1 + 1e-13) * self._wiring.weighted_degrees(weights)
        matrix = self._matrix
        matrix.data[:] = np.concatenate([diagonal, -weights, -weights])[self._order]
        factors: list[Solve] = []

        def solve(b: Floats) -> Floats:
            if self._iterate:
                x, failed = cg(
                    matrix, b, rtol=1e-9, maxiter=600, M=sparse.diags_array(1 / diagonal)
                )
                if not failed:
                    return np.asarray(x)
                self._iterate = False
            if not factors:
                factors.append(
                    splu(
                        matrix,
                        permc_spec="MMD_AT_PLUS_A",
                        diag_pivot_thresh=0.0,
                        options={"SymmetricMode": True},
                    ).solve
                )
            return factors[0](b)

        return solve
