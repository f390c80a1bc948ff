"""Samples that refute (u − u′)·(y − y′) ≥ 0, and other readings of the ports that they fit."""

from collections.abc import Iterator
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.model.controllers import ROUNDING

# Up to this many ports every pairing and sign is tried, and beyond it one swap or one sign.
EXHAUSTIVE = 6


class Conflict(NamedTuple):
    """Two of an agent's samples, numbered among its own, whose product is surely negative."""

    agent: int
    first: int
    second: int


class Reading(NamedTuple):
    """Output j is paired with the input `inputs[j]`, which is given `factors[j]` times its u."""

    inputs: tuple[int, ...]
    factors: tuple[float, ...]


def conflicts(boxes: PortBoxes) -> list[Conflict]:
    """The plainest conflict of each agent that has one."""
    starts = np.cumsum(boxes.counts) - boxes.counts
    worst = np.zeros(boxes.count)
    pairs = np.zeros((boxes.count, 2), dtype=np.intp)
    for apart in range(1, int(boxes.counts.max(initial=0))):
        first = np.flatnonzero(boxes.agent[apart:] == boxes.agent[:-apart])
        du, dy = _changes(boxes, first, first + apart)
        largest = (du[:, None] * dy).max(axis=(0, 1))
        products = largest.sum(axis=1) + ROUNDING * du.shape[2] * np.abs(largest).sum(axis=1)
        agents = boxes.agent[first]
        np.minimum.at(worst, agents, products)
        new = (products < 0) & (products == worst[agents])
        pairs[agents[new]] = (first - starts[agents])[new, None] + [0, apart]
    return [Conflict(int(agent), *pairs[agent].tolist()) for agent in np.flatnonzero(worst < 0)]


def other_reading(boxes: PortBoxes, agent: int) -> Reading | None:
    """A reading that all the agent's samples fit: with the fewest changes, and unscaled if any is.

    That the samples fit does not prove the agent monotone, least of all where they are few.
    """
    own = boxes.select(boxes.agent == agent)
    ports = own.u.shape[1]
    first, second = np.triu_indices(len(own.agent), 1)
    du, dy = _changes(own, first, second)
    # The ends of the range of each input's change times each output's, for each pair of samples.
    corners = du[:, None, :, :, None] * dy[None, :, :, None, :]
    least, most = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    outputs = np.arange(ports)
    signs = _signs(ports)

    def fit(inputs: tuple[int, ...], factors: Floats) -> Floats:
        """The rows of `factors` that no pair refutes."""
        weights = 1 / factors.T
        products = most[:, inputs, outputs] @ np.maximum(weights, 0.0)
        products += least[:, inputs, outputs] @ np.minimum(weights, 0.0)
        return np.asarray(factors[(products >= 0).all(axis=0)])

    unscaled = [
        Reading(inputs, tuple(fitting[0].tolist()))
        for inputs in _pairings(ports)
        if len(fitting := fit(inputs, signs))
    ]
    if unscaled:
        return min(unscaled, key=_changes_made)
    for inputs in _pairings(ports):
        factors = _widest_scaling((least + most)[:, inputs, outputs])
        if factors is None:
            continue
        for digits in (1, 2, 4):
            rounded = np.array([[float(f"{factor:.{digits}g}") for factor in factors]])
            if len(fit(inputs, rounded)):
                return Reading(inputs, tuple(rounded[0].tolist()))
    return None


def _changes(boxes: PortBoxes, first: Ints, second: Ints) -> tuple[Floats, Floats]:
    """The least and the largest change of u, and of y, from the first rows to the second."""

    def ends(values: Floats, doubts: Floats) -> Floats:
        change = values[second] - values[first]
        doubt = doubts[first] + doubts[second]
        # Values that were rounded to floats must not refute an agent that is only just monotone.
        doubt += 4 * ROUNDING * (np.abs(values[first]) + np.abs(values[second]))
        return np.array([change - doubt, change + doubt])

    return ends(boxes.u, boxes.du), ends(boxes.y, boxes.dy)


def _changes_made(reading: Reading) -> int:
    moved = sum(port != source for port, source in enumerate(reading.inputs))
    return moved + sum(factor < 0 for factor in reading.factors)


def _signs(ports: int) -> Floats:
    """Rows of signs, those with the fewest reversed first."""
    if ports > EXHAUSTIVE:
        return np.vstack([np.ones(ports), 1 - 2 * np.eye(ports), -np.ones(ports)])
    return np.array(sorted(product((1.0, -1.0), repeat=ports), key=sum, reverse=True))


def _pairings(ports: int) -> Iterator[tuple[int, ...]]:
    """The present pairing first."""
    if ports <= EXHAUSTIVE:
        yield from sorted(permutations(range(ports)), key=lambda o: _changes_made(Reading(o, ())))
        return
    yield tuple(range(ports))
    for one, other in combinations(range(ports), 2):
        yield tuple({one: other, other: one}.get(port, port) for port in range(ports))


def _widest_scaling(products: Floats) -> Floats | None:
    """The factors that leave the pairs' sums of `products` furthest above zero, if any do."""
    from scipy.optimize import linprog

    ports = products.shape[1]
    units = np.abs(products).max(axis=0)
    rows = products[products.any(axis=1)] / np.where(units > 0, units, 1.0)
    rows /= np.abs(rows).sum(axis=1, keepdims=True)
    found = linprog(
        np.append(np.zeros(ports), -1.0),
        np.column_stack([-rows, np.ones(len(rows))]),
        np.zeros(len(rows)),
        bounds=(-1, 1),
    )
    if not (found.success and found.x[-1] > 0 and found.x[:ports].all() and units.all()):
        return None
    factors = units / found.x[:ports]
    return np.asarray(factors / abs(factors[0]))
