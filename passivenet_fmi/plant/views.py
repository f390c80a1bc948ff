"""A plant as seen in other units, one port at a time, or signal by signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.shard import Shard, Value
from passivenet_fmi.plant.interface import Limits, Plant


class View:
    """Passes all on to the `plant`. Subclasses map its inputs and its outputs."""

    def __init__(self, plant: Plant | Shard, limits: Limits) -> None:
        self.limits, self._plant = limits, plant

    @property
    def faults(self) -> dict[int, FmuError]:
        return self._plant.faults

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        given = self._given(inputs)
        return self._seen(self._plant.start(given, max_steps, which=which, tolerant=tolerant))

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        return self._seen(self._plant.step(self._given(inputs), h, tolerant=tolerant))

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._plant.set(values)

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        return self._plant.read(names)

    def _given(self, inputs: Floats) -> Floats:
        return inputs

    def _seen(self, outputs: Floats) -> Floats:
        return outputs


class ScaledPlant(View):
    """Each output is multiplied by its scale, and its input divided, which keeps their product."""

    def __init__(self, plant: Plant, scales: Floats) -> None:
        super().__init__(plant, plant.limits.mapped(lambda _, u: u / scales, _as_they_are))
        self._scales, self._range = scales, (plant.limits.input_low, plant.limits.input_high)

    def _given(self, inputs: Floats) -> Floats:
        # Rounding must not carry an input at its limit past it.
        return np.asarray((inputs * self._scales).clip(*self._range))

    def _seen(self, outputs: Floats) -> Floats:
        return outputs * self._scales


class SignalPlant(ScaledPlant):
    """For a shared clock: each port counts as an agent, and has its agent's name and steps."""

    def __init__(self, plant: Plant, scales: Floats) -> None:
        super().__init__(plant, scales)
        layout, names = plant.limits.layout, plant.limits.names
        self._ports = layout.ports
        self.limits = self.limits.mapped(
            _as_they_are,
            lambda _, values: layout.spread(values),
            names=tuple(name for name in names for _ in range(layout.ports)),
            ports=1,
        )

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        assert which is None
        return super().start(inputs, max_steps[:: self._ports].copy(), tolerant=tolerant)


class OnePort(View):
    """One input and one output of each agent. The other inputs stay at rest.

    The agents outside `which` are marked as set points, so that nothing is measured of them.
    """

    def __init__(self, plant: Plant, inlet: int, outlet: int, which: Bools) -> None:
        super().__init__(plant, limits := plant.limits)
        self._inlet, self._outlet = (slice(port, None, limits.ports) for port in (inlet, outlet))
        self._rest = np.clip(0.0, limits.input_low, limits.input_high)
        self.limits = limits.mapped(
            lambda _, u: u[self._inlet], _as_they_are, ports=1, setpoints=~which
        )

    def _given(self, inputs: Floats) -> Floats:
        given = self._rest.copy()
        given[self._inlet] = inputs
        return np.asarray(given)

    def _seen(self, outputs: Floats) -> Floats:
        return outputs[self._outlet].copy()


def _as_they_are(_: str, values: Any) -> Any:
    return values
