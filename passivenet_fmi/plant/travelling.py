"""Agents as seen from a frame that travels with each of them."""

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.views import View


class TravellingPlant(View):
    """The frames stand still from each start until they are told to `follow` a rate."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant, plant.limits)
        self._layout = plant.limits.layout
        self._rates, self._ways = np.zeros((2, self._layout.signals))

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
        return super().start(inputs, max_steps, which=which, tolerant=tolerant)

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        lengths = self._layout.spread(h) if isinstance(h, np.ndarray) else h
        self._ways = self._ways + lengths * self._rates
        return super().step(inputs, h, tolerant=tolerant) - self._ways
