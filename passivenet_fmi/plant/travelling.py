"""Agents as seen from a frame that travels with each of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.shard import Value
from passivenet_fmi.plant.interface import Plant


class TravellingPlant:
    """The frames stand still from each start until they are told to `follow` a rate."""

    def __init__(self, plant: Plant) -> None:
        self.limits, self._plant = plant.limits, plant
        self._rates, self._ways = np.zeros((2, len(plant.limits.names)))

    @property
    def faults(self) -> dict[int, FmuError]:
        return self._plant.faults

    def follow(self, rates: Floats) -> None:
        self._rates = rates

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        self._rates, self._ways = np.zeros((2, len(inputs)))
        return self._plant.start(inputs, max_steps, which=which, tolerant=tolerant)

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        self._ways = self._ways + h * self._rates
        return self._plant.step(inputs, h, tolerant=tolerant) - self._ways

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._plant.set(values)

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        return self._plant.read(names)
