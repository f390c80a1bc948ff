"""Set points among the running agents."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.shard import Value
from passivenet_fmi.plant.interface import Limits, Plant

_UNLIMITED = {
    "input_low": -np.inf,
    "input_nominal": 1.0,
    "suggested_step": np.nan,
    "constant_step": False,
    "has_model_exchange": False,
    "usual_duration": 0.0,
    "setpoints": True,
}


class WithSetpoints:
    """The agents of `plant`, and `ramps` between them: a level and a rate, by place in `names`."""

    def __init__(
        self, plant: Plant, names: Sequence[str], ramps: Mapping[int, tuple[float, float]]
    ) -> None:
        count, self._plant = len(names), plant
        self._leaders = np.array(list(ramps), dtype=np.intp)
        self._others = np.delete(np.arange(count), self._leaders)
        self._inner = {agent: inner for inner, agent in enumerate(self._others.tolist())}
        self._levels, self._rates = np.array(list(ramps.values()), dtype=float).T
        self._times = np.zeros(len(ramps))
        columns: dict[str, Any] = {}
        for name in {field.name for field in fields(Limits)} - {"names", "ports"}:
            columns[name] = np.full(count, _UNLIMITED.get(name, np.inf))
            columns[name][self._others] = getattr(plant.limits, name)
        self.limits = replace(plant.limits, names=tuple(names), **columns)

    @property
    def faults(self) -> dict[int, FmuError]:
        return {int(self._others[inner]): fault for inner, fault in self._plant.faults.items()}

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        others = self._others
        self._times[slice(None) if which is None else which[self._leaders]] = 0.0
        chosen = None if which is None else which[others]
        return self._all(
            self._plant.start(inputs[others], max_steps[others], which=chosen, tolerant=tolerant)
        )

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        own, theirs = (h[self._leaders], h[self._others]) if isinstance(h, np.ndarray) else (h, h)
        self._times += own
        return self._all(self._plant.step(inputs[self._others], theirs, tolerant=tolerant))

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._plant.set({self._inner[agent]: own for agent, own in values.items()})

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        found = self._plant.read({self._inner[agent]: own for agent, own in names.items()})
        return {agent: found[self._inner[agent]] for agent in names}

    def _all(self, others: Floats) -> Floats:
        outputs = np.empty(len(self.limits.names))
        outputs[self._others] = others
        outputs[self._leaders] = self._levels + self._rates * self._times
        return outputs
