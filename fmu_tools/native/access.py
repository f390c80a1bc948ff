"""Set and read an instance's other variables while it runs."""

import ctypes
import math
from collections.abc import Mapping, Sequence
from typing import Any

from fmu_tools.native.calls import Caller
from fmu_tools.native.layout import Call
from fmu_tools.native.values import Given, accessor
from fmu_tools.shard import Value


class Access:
    """Serves one instance from its start to its end. `values` are all that it has been given."""

    def __init__(self, instance: Caller) -> None:
        self._instance, self._lookup = instance, instance.spec.fmu.lookup
        self.values: dict[str, Value] = dict(instance.spec.values)
        self.changed_names: set[str] = set()
        self._getters: dict[str, tuple[str, Any, int, tuple[Any, ...]]] = {}
        self._latest: dict[str, float] = {}
        self._set_at = math.nan

    @property
    def awaits_step(self) -> bool:
        """In co-simulation no get may follow a set without a step in between."""
        slot = self._instance.slot
        return bool(slot.time == self._set_at and not slot.solver)

    def changed(self, values: Mapping[str, Value]) -> list[Given]:
        """Note these values, and return the whole of each variable that they touch."""
        lookup, self._set_at = self._lookup, self._instance.slot.time
        touched = lookup.resolve({**self._sizes(), **values})
        arrays = {name for name in touched if lookup.by_name[name].dimensions}
        for name in arrays & values.keys():
            # A whole array replaces the elements that were given before.
            self.values = {k: v for k, v in self.values.items() if not k.startswith(f"{name}[")}
        self.values.update(values)
        self.changed_names.update(values)
        if arrays:
            touched |= {n: e for n, e in lookup.resolve(self.values).items() if n in arrays}
        return [
            (variable, elements)
            for name, elements in touched.items()
            if (variable := lookup.by_name[name]).causality != "structuralParameter"
        ]

    def read(self, names: Sequence[str]) -> list[float]:
        """The present values, or the last that were read while a step is awaited."""
        for name in () if self.awaits_step else names:
            if name not in self._getters:
                self._getters[name] = self._getter(name)
            function, values, index, arguments = self._getters[name]
            self._instance.require(Call.GET_VALUES, function, *arguments)
            self._latest[name] = float(values[index])
        return [self._latest.get(name, math.nan) for name in names]

    def _sizes(self) -> dict[str, Value]:
        by_name = self._lookup.by_name
        return {
            name: value
            for name, value in self._instance.spec.values.items()
            if name in by_name and by_name[name].causality == "structuralParameter"
        }

    def _getter(self, name: str) -> tuple[str, Any, int, tuple[Any, ...]]:
        version = self._instance.version
        variable, index = self._lookup.locate_number(name, self.values)
        kind, c_type = accessor(variable, version)
        values = (c_type * math.prod(self._lookup.shape(variable, self.values)))()
        count = (len(values),) if version == 3 else ()
        arguments = (ctypes.pointer(ctypes.c_uint32(variable.reference)), 1, values, *count)
        return f"Get{kind}", values, index or 0, arguments
