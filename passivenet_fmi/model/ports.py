"""Which entries of the flat arrays of inputs and outputs belong to which agent."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Floats


@dataclass(frozen=True)
class PortLayout:
    """Every agent has `ports` pairs of an input and an output, and its signals lie side by side.

    Steps, clocks and faults have an entry for each agent; inputs and outputs, for each signal.
    """

    agents: int
    ports: int = 1

    @property
    def signals(self) -> int:
        return self.agents * self.ports

    def spread(self, by_agent: NDArray[Any]) -> NDArray[Any]:
        """Repeat each agent's value for each of its signals."""
        return by_agent if self.ports == 1 else np.repeat(by_agent, self.ports)

    def largest(self, by_signal: Floats) -> Floats:
        """The largest value among each agent's signals."""
        return by_signal if self.ports == 1 else by_signal.reshape(-1, self.ports).max(axis=1)
