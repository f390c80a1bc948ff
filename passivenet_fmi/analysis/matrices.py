"""Arithmetic on stacks of small square matrices, which lie in the last two axes.

Those of one port are plain numbers, and cost no more than that.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Bools, Floats

Complexes = NDArray[np.complexfloating[Any, Any]]
Matrices = NDArray[Any]


def diagonals(matrices: Matrices) -> Matrices:
    return matrices.diagonal(axis1=-2, axis2=-1)


def outer(values: Floats) -> Floats:
    return values[..., np.newaxis] * values[..., np.newaxis, :]


def paired(sizes: Floats) -> Floats:
    """The geometric mean of each entry and its mirror image. A loop passes through both."""
    return sizes if sizes.shape[-1] == 1 else np.sqrt(sizes * sizes.mT)


def paired_errors(sizes: Floats, errors: Floats) -> Floats:
    """How far these errors can raise the `paired` sizes."""
    return errors if sizes.shape[-1] == 1 else paired(sizes + errors) - paired(sizes)


def hermitian_part(matrices: Matrices) -> Matrices:
    return np.asarray((matrices + matrices.conj().mT) / 2)


def least_real_part(matrices: Matrices) -> Floats:
    """The least eigenvalue of the Hermitian part."""
    if matrices.shape[-1] == 1:
        return np.asarray(matrices[..., 0, 0].real)
    return np.asarray(np.linalg.eigvalsh(hermitian_part(matrices))[..., 0])


def has_positive_real_part(matrices: Matrices) -> Bools:
    """Whether the Hermitian part is positive definite, by its pivots.

    That is far quicker than its eigenvalues, and does not suffer from ports of unlike units.
    """
    ports = matrices.shape[-1]
    rest = {
        (j, k): matrices[..., j, k] + matrices[..., k, j].conj()
        for j in range(ports)
        for k in range(j)
    }
    pivots = [2 * matrices[..., j, j].real for j in range(ports)]
    positive = np.ones(matrices.shape[:-2], dtype=bool)
    for i in range(ports):
        positive &= pivots[i] > 0
        for j in range(i + 1, ports):
            factor = rest[j, i] / np.where(positive, pivots[i], np.inf)
            pivots[j] = pivots[j] - (factor * rest[j, i].conj()).real
            for k in range(i + 1, j):
                rest[j, k] -= factor * rest[k, i].conj()
    return positive


def eigenvalues(matrices: Matrices) -> Matrices:
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def inverses(matrices: Matrices) -> Matrices:
    """Of a singular matrix, the pseudo-inverse."""
    if matrices.shape[-1] == 1:
        return np.asarray(1 / matrices)
    return np.asarray(np.linalg.pinv(matrices, rcond=1e-15))


def magnitudes(matrices: Matrices) -> Floats:
    """An upper limit on the largest singular value, which is exact for ports that are uncoupled."""
    sizes = np.abs(matrices)
    if matrices.shape[-1] == 1:
        return np.asarray(sizes[..., 0, 0])
    rows, columns = (np.einsum(f"...jk->...{kept}", sizes).max(axis=-1) for kept in "jk")
    return np.asarray(np.sqrt(rows * columns))


def rank(matrix: Matrices) -> int:
    """To within rounding, whatever the units of its rows and columns."""
    for axis in (0, 1):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    return int(np.linalg.matrix_rank(matrix, tol=1e-9))
