"""The records of small steps, and how closely a model must follow each sample."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Bools, Floats, Ints

# The misfit that a model may have, as a share of how far the output has moved by then.
TOLERANCE = 1e-3
# The motion of a port that does not move at all.
STILL = 1e-100


@dataclass(frozen=True, eq=False)
class StepData:
    """Unit step responses on one `grid` of times, by agent, entry and time.

    The entries are those of the agent's matrix, row by row. Each is valid up to its `lengths`.
    """

    grid: Floats
    values: Floats
    errors: Floats
    lengths: Ints

    def take(self, rows: Ints | Bools) -> StepData:
        return StepData(self.grid, self.values[rows], self.errors[rows], self.lengths[rows])

    def trimmed(self) -> StepData:
        end = self.lengths.max()
        values, errors = self.values[..., :end], self.errors[..., :end]
        return StepData(self.grid[:end], values, errors, self.lengths)

    @property
    def ports(self) -> int:
        return math.isqrt(self.values.shape[1])

    def square(self, by_entry: NDArray[Any]) -> NDArray[Any]:
        """With the entries as matrices, in the last two axes."""
        last = np.moveaxis(by_entry, 1, -1)
        return last.reshape(*last.shape[:-1], self.ports, self.ports)

    @cached_property
    def valid(self) -> Bools:
        return np.arange(len(self.grid)) < self.lengths[..., np.newaxis]

    @cached_property
    def horizon(self) -> Floats:
        return self.grid[self.lengths.max(axis=1) - 1, np.newaxis]

    @cached_property
    def envelope(self) -> Floats:
        """How far each entry has moved. A coupling counts as no less than the ports it joins."""
        own = np.maximum.accumulate(np.abs(self.values) * self.valid, axis=2)
        if self.ports == 1:
            return own
        sizes = np.sqrt(own[:, :: self.ports + 1])
        joined = (sizes[:, :, np.newaxis] * sizes[:, np.newaxis]).reshape(own.shape)
        return np.asarray(np.maximum(np.maximum(own, joined), STILL))

    @cached_property
    def worth(self) -> Floats:
        """What a misfit in each entry counts for, beside the first's. Noisy ones count less."""
        tolerated = self.errors[..., 0] + TOLERANCE * self.envelope[..., -1]
        return np.asarray(tolerated[:, :1] / tolerated)

    def total(self, by_entry: Floats) -> Floats:
        return np.asarray((by_entry * self.worth).sum(axis=1))

    @cached_property
    def allowance(self) -> Floats:
        """The misfit that each sample allows."""
        allowed = self.errors + TOLERANCE * self.envelope + 1e-10 * self.envelope[..., -1:]
        return np.where(self.valid, allowed, np.inf)

    @cached_property
    def roughness(self) -> Floats:
        """How badly a cubic through its neighbours predicts each sample, or those beside it."""
        t, y = self.grid, self.values
        middle = np.arange(2, len(t) - 2)
        gap = y[..., 2:-2].copy()
        around = (-2, -1, 1, 2)
        for i in around:
            others = [t[middle + j] for j in around if j != i]
            weight = np.prod([(t[middle] - o) / (t[middle + i] - o) for o in others], axis=0)
            gap -= weight * y[..., 2 + i : len(t) - 2 + i]
        recent = np.pad(np.abs(gap) * self.valid[..., 4:], ((0, 0), (0, 0), (4, 4)))
        return np.asarray(np.max([recent[..., k : k + len(t)] for k in range(3)], axis=0))

    @cached_property
    def least_order(self) -> Ints:
        """Fewer poles cannot fit, since the entries have this many independent shapes."""
        if self.ports == 1:
            return np.zeros(len(self.values), dtype=np.intp)
        moved = self.envelope[..., -1:]
        shapes = (self.values - self.values[..., :1]) / moved
        shapes /= 2 * (self.allowance / moved).max(axis=1, keepdims=True)
        strengths = np.linalg.svd(shapes, compute_uv=False)
        return np.asarray((strengths**2 > self.lengths.sum(axis=1, keepdims=True)).sum(axis=1))
