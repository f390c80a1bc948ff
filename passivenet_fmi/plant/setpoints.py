"""Set points among the running agents."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import FmuError
from fmu_tools.shard import Value
from passivenet_fmi.model.ports import PortLayout
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.plant.interface import Plant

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

    def __init__(self, plant: Plant, names: Sequence[str], ramps: Mapping[int, Ramp]) -> None:
        count, self._plant = len(names), plant
        self._layout = layout = PortLayout(count, plant.limits.ports)
        leads = layout.spread(np.isin(np.arange(count), list(ramps)))
        self._own, self._theirs = np.flatnonzero(leads), np.flatnonzero(~leads)
        self._leaders = np.array(sorted(ramps), dtype=np.intp)
        self._others = np.delete(np.arange(count), self._leaders)
        self._inner = {agent: inner for inner, agent in enumerate(self._others.tolist())}
        self._levels, self._rates = (
            np.array([ramps[agent][field] for agent in sorted(ramps)], dtype=float).ravel()
            for field in (0, 1)
        )
        self._times = np.zeros(len(ramps))
        self.limits = plant.limits.mapped(
            partial(_widened, layout.signals, self._theirs),
            partial(_widened, count, self._others),
            names=tuple(names),
        )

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
        self._times[slice(None) if which is None else which[self._leaders]] = 0.0
        chosen = None if which is None else which[self._others]
        inputs, max_steps = inputs[self._theirs], max_steps[self._others]
        return self._all(self._plant.start(inputs, max_steps, which=chosen, tolerant=tolerant))

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        own, theirs = (h[self._leaders], h[self._others]) if isinstance(h, np.ndarray) else (h, h)
        self._times += own
        return self._all(self._plant.step(inputs[self._theirs], theirs, tolerant=tolerant))

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._plant.set({self._inner[agent]: own for agent, own in values.items()})

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        found = self._plant.read({self._inner[agent]: own for agent, own in names.items()})
        return {agent: found[self._inner[agent]] for agent in names}

    def _all(self, others: Floats) -> Floats:
        outputs = np.empty(self._layout.signals)
        outputs[self._theirs] = others
        outputs[self._own] = self._levels + self._rates * self._layout.spread(self._times)
        return outputs


def _widened(size: int, places: Ints, name: str, values: Any) -> Any:
    column = np.full(size, _UNLIMITED.get(name, np.inf))
    column[places] = values
    return column
