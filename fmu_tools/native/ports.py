"""The calls that set an instance's inputs and get its outputs, from Python and from C."""

import ctypes
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from fmu_tools.native.layout import PlaceSlot, TransferSlot
from fmu_tools.native.space import Space
from fmu_tools.native.values import accessor
from fmu_tools.reading.description import Scalar, Variable
from fmu_tools.shard import InstanceSpec

# A port's variable, its index in that, and all elements of the variable.
_Located = tuple[Variable, int, tuple[Scalar, ...]]


class Transfer:
    """One call, for the ports of one type. FMI 3 passes an array whole, with any other elements.

    `places` pairs the number of each port with its index in `values`.
    """

    def __init__(
        self, space: Space, verb: str, ports: Mapping[int, _Located], version: int
    ) -> None:
        first = next(iter(ports.values()))[0]
        name, c_type = accessor(first, version)
        self.function = verb + name
        self.single_precision = first.type == "Float32"
        self.continuous = first.variability == "continuous"
        self.offsets: dict[int, int] = {}
        flat: list[Scalar] = []
        for variable, _, elements in ports.values():
            if variable.reference not in self.offsets:
                self.offsets[variable.reference] = len(flat)
                flat += elements
        self.places = [(k, self.offsets[v.reference] + at) for k, (v, at, _) in ports.items()]
        self.values = _filled(space, c_type, flat)
        references = _filled(space, ctypes.c_uint32, list(self.offsets))
        self._places = _filled(space, PlaceSlot, self.places)
        count = (len(flat),) if version == 3 else ()
        self.arguments = (references, len(references), self.values, *count)
        arrays = (references, self.values, self._places)
        self.slot = TransferSlot(
            *map(space.address, arrays), *map(len, arrays), self.single_precision, self.continuous
        )


class Ports:
    """All inputs of an instance, or all its outputs."""

    def __init__(self, space: Space, verb: str, ports: tuple[_Located, ...], version: int) -> None:
        self._made_from = space, verb, ports, version
        groups: dict[object, dict[int, _Located]] = {}
        for number, port in enumerate(ports):
            # In model exchange, discrete inputs may be set only at events.
            apart = verb == "Set" and port[0].variability != "continuous"
            groups.setdefault((port[0].type, apart), {})[number] = port
        self.transfers = [Transfer(space, verb, group, version) for group in groups.values()]
        self.lone = len(ports) == len(ports[0][2]) == 1 and ports[0][0].type == "Float64"
        self._slots = _filled(space, TransferSlot, [one.slot for one in self.transfers])
        self.address = space.address(self._slots)

    def copy(self) -> "Ports":
        return Ports(*self._made_from)

    def holds(self, variable: Variable) -> bool:
        return any(variable.reference in transfer.offsets for transfer in self.transfers)

    def fill(self, variable: Variable, elements: Sequence[Scalar]) -> None:
        """Change the elements that are passed along with the ports in an array."""
        for transfer in self.transfers:
            if (offset := transfer.offsets.get(variable.reference)) is not None:
                transfer.values[offset : offset + len(elements)] = elements


# The values are filled in just before each call, so instances can share them.
_shared_ports = functools.lru_cache(maxsize=256)(Ports)


def input_ports(spec: InstanceSpec, space: Space, given: dict[str, list[Scalar]]) -> Ports:
    """The arrays that hold an input are taken out of `given`."""
    lookup, located = spec.fmu.lookup, spec.locate("input")
    arrays = {
        v.reference: tuple(given.pop(v.name, []) or lookup.start_elements(v, spec.values))
        for v in dict.fromkeys(variable for variable, _ in located)
        if v.dimensions
    }
    ports = tuple((v, index or 0, arrays.get(v.reference, (0.0,))) for v, index in located)
    return _shared_ports(space, "Set", ports, spec.fmu.fmi_version)


def output_ports(spec: InstanceSpec, space: Space) -> Ports:
    shape = spec.fmu.lookup.shape
    ports = tuple(
        (variable, index or 0, (0.0,) * math.prod(shape(variable, spec.values)))
        for variable, index in spec.locate("output")
    )
    return _shared_ports(space, "Get", ports, spec.fmu.fmi_version)


def _filled(space: Space, c_type: Any, items: Sequence[Any]) -> Any:
    array = space.allocate(c_type * len(items))
    array[:] = items
    return array
