"""Running agents, as probing and the master see them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.shard import Value as Value
from passivenet_fmi.model.ports import PortLayout

Column = Callable[[str, Any], Any]


@dataclass(frozen=True, eq=False)
class Limits:
    """What the agents' data sheets say about driving them, in terms of the network's u.

    `input_nominal` is a typical size of the input. `max_step` is the user's limit, or infinity.
    `suggested_step` is the agent's own default, or NaN. Where `constant_step` is set, the agent
    keeps one communication step from start to end. Where `has_model_exchange` is set, that side is
    used if its steps prove inaccurate. `usual_duration` is how long its maker runs it.
    It may not be run past `stop_time`. All times are in seconds from the agent's start.
    `setpoints` marks those whose output is known to ignore their input. The three fields about
    inputs have an entry for each signal, and the others for each agent.
    """

    names: tuple[str, ...]
    input_low: Floats
    input_high: Floats
    input_nominal: Floats
    max_step: Floats
    suggested_step: Floats
    constant_step: Bools
    has_model_exchange: Bools | bool = False
    usual_duration: Floats | float = 0.0
    stop_time: Floats | float = math.inf
    ports: int = 1
    setpoints: Bools | bool = False

    @property
    def layout(self) -> PortLayout:
        return PortLayout(len(self.names), self.ports)

    def mapped(self, by_signal: Column, by_agent: Column, **others: Any) -> "Limits":
        """Each array through a function of its name and its values, and `others` as given."""
        arrays: dict[str, Any] = {}
        for name in {field.name for field in fields(self)} - {"names", "ports"}:
            if name.startswith("input_"):
                arrays[name] = by_signal(name, getattr(self, name))
            else:
                arrays[name] = by_agent(name, np.broadcast_to(getattr(self, name), len(self.names)))
        return replace(self, **arrays | others)


class Plant(Protocol):
    """A group of black boxes, each with inputs u and as many outputs y.

    The calls and their order are those of `fmu_tools.shard.Shard`. Inputs must lie within the
    limits; offsets, signs and units are applied behind this interface.
    """

    @property
    def limits(self) -> Limits: ...

    @property
    def faults(self) -> dict[int, FmuError]: ...

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats: ...

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats: ...

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None: ...

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]: ...
