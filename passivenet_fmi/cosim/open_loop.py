"""The algorithm with no feedback."""

from collections.abc import Callable

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.plant.interface import Plant


class OpenLoop:
    """Holds `inputs`, and gives step number k the length `steps(k)`."""

    def __init__(self, inputs: Floats, steps: Callable[[int], PerClock]) -> None:
        self._inputs, self._steps, self._count = inputs, steps, 0

    def step(self, plant: Plant, state: State, longest: PerClock) -> None:
        state.advance(plant, self._inputs, np.minimum(self._steps(self._count), longest))
        self._count += 1

    def restart(self) -> None:
        self._count = 0
