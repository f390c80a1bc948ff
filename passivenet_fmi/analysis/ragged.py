"""Arithmetic on flat arrays that hold a run of entries for each agent.

NumPy orders complex numbers by their real part first. With the agent as the real part, one sort,
search or running maximum therefore treats every agent's run on its own.
"""

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Floats, Ints


def keys(agents: Ints, values: Floats) -> NDArray[np.complex128]:
    paired = agents.astype(np.complex128)
    paired.imag = values
    return paired


def order(agents: Ints, values: Floats) -> Ints:
    """The positions that sort the entries by agent, and then by value."""
    return np.argsort(keys(agents, values), kind="stable")


def ranks(agents: Ints, values: Floats) -> Ints:
    """Each entry's place among those of its agent, counted from the least value."""
    positions = order(agents, values)
    in_order = agents[positions]
    places = np.empty_like(positions)
    places[positions] = np.arange(len(agents)) - np.searchsorted(in_order, in_order)
    return places


def running_max(agents: Ints, values: Floats) -> Floats:
    """The largest value so far within each run. `agents` must be sorted."""
    return np.ascontiguousarray(np.maximum.accumulate(keys(agents, values)).imag)


def largest(count: int, agents: Ints, values: Floats, empty: float = -np.inf) -> Floats:
    """The largest of each agent's values and `empty`."""
    result = np.full(count, empty)
    np.maximum.at(result, agents, values)
    return result


def least(count: int, agents: Ints, values: Floats, empty: float = np.inf) -> Floats:
    """The least of each agent's values and `empty`."""
    return -largest(count, agents, -values, -empty)
