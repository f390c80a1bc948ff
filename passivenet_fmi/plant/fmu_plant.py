"""A shard of FMU instances, seen as a plant."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.shard import Shard
from passivenet_fmi.plant.interface import Limits
from passivenet_fmi.plant.views import View


class Adapter(NamedTuple):
    """How one port is driven. `low` and `high` limit the value that the agent itself is given."""

    input_offset: float
    sign: int
    low: float
    high: float
    nominal: float = 1.0
    output_factor: float = 1.0
    output_offset: float = 0.0
    max_step: float = np.inf
    suggested_step: float = np.nan
    constant_step: bool = False
    has_model_exchange: bool = False
    usual_duration: float = 0.0
    stop_time: float = np.inf

    @property
    def input_range(self) -> tuple[float, float]:
        """The range of the network's u."""
        one, other = self.network_input(self.low), self.network_input(self.high)
        return min(one, other), max(one, other)

    def given_input(self, u: float) -> float:
        return self.input_offset + self.sign * u

    def network_input(self, given: float) -> float:
        return self.sign * (given - self.input_offset)


class FmuPlant(View):
    """Applies each agent's offset, sign, range and unit around a shard.

    There is one of `adapters` for each signal.
    """

    def __init__(self, shard: Shard, names: Sequence[str], adapters: Sequence[Adapter]) -> None:
        table: dict[str, Floats] = dict(
            zip(Adapter._fields, np.array(adapters, dtype=float).T.copy(), strict=True)
        )
        low, high = np.array([adapter.input_range for adapter in adapters], dtype=float).T.copy()
        ports = len(adapters) // len(names)
        timing = {field: np.ascontiguousarray(values[::ports]) for field, values in table.items()}
        limits = Limits(
            names=tuple(names),
            input_low=low,
            input_high=high,
            input_nominal=table["nominal"],
            max_step=timing["max_step"],
            suggested_step=timing["suggested_step"],
            constant_step=timing["constant_step"] != 0,
            has_model_exchange=timing["has_model_exchange"] != 0,
            usual_duration=timing["usual_duration"],
            stop_time=timing["stop_time"],
            ports=ports,
        )
        super().__init__(shard, limits)
        self._table: dict[str, Floats] = table
        self._maps_inputs = bool(table["input_offset"].any() or (table["sign"] != 1).any())
        self._maps_outputs = bool(
            table["output_offset"].any() or (table["output_factor"] != 1).any()
        )

    def _given(self, inputs: Floats) -> Floats:
        if not self._maps_inputs:
            return inputs
        table = self._table
        # Rounding in the sum must not carry an input at its limit past it.
        return np.clip(table["input_offset"] + table["sign"] * inputs, table["low"], table["high"])

    def _seen(self, outputs: Floats) -> Floats:
        if not self._maps_outputs:
            return outputs
        return outputs * self._table["output_factor"] + self._table["output_offset"]
