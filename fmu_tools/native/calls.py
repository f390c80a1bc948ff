"""Calls into one instance from Python, where the supervisor can see them."""

import ctypes
import functools
import math
import sys
from typing import Any

from fmu_tools.native.faults import die_if_crashed
from fmu_tools.native.layout import (
    Call,
    CallFailed,
    ClockSlot,
    PortSlot,
    Slot,
    Status,
    Trace,
    check,
)
from fmu_tools.native.library import Library
from fmu_tools.native.space import Space
from fmu_tools.native.values import accessor
from fmu_tools.reading.description import Scalar, Variable
from fmu_tools.shard import InstanceSpec

_FMI2_TERMINATED = 3

_c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
_float_environment = (ctypes.c_uint64 * 16)()  # room for any platform's fenv_t
_c_library.fegetenv(_float_environment)
_restore_floats = functools.partial(_c_library.fesetenv, _float_environment)


class _Port:
    """The arguments that set or get a port, together with the rest of its array."""

    def __init__(
        self,
        space: Space,
        verb: str,
        variable: Variable,
        index: int,
        elements: tuple[Scalar, ...],
        version: int,
    ) -> None:
        name, c_type = accessor(variable, version)
        count = len(elements)
        self.function = verb + name
        self.index = index
        self.continuous = variable.variability == "continuous"
        self.values = space.allocate(c_type * count)
        self.values[:] = elements
        self.arguments = (ctypes.pointer(ctypes.c_uint32(variable.reference)), 1, self.values)
        self.arguments += (count,) if version == 3 else ()  # type: ignore[assignment]
        array = space.address(self.values) if count > 1 else None
        single = variable.type == "Float32"
        self._slot = PortSlot(None, array, variable.reference, count, index, single)
        self._library: Library | None = None

    def holds(self, variable: Variable) -> bool:
        return bool(self._slot.reference == variable.reference)

    def slot(self, library: Library) -> PortSlot:
        if library is not self._library:
            self._slot.function = library.space.address(library[self.function])
            self._library = library
        return self._slot


# The values are filled in just before each call, so instances can share one.
_shared_port = functools.lru_cache(maxsize=256)(_Port)


class Caller:
    """What stepping needs of an instance. `Instance` adds its life from start to end."""

    library: Library

    def __init__(
        self,
        spec: InstanceSpec,
        slot: Slot,
        trace: Trace,
        space: Space,
        given: dict[str, list[Scalar]],
    ) -> None:
        """The array of an input that is one element of it is taken out of `given`."""
        self.spec = spec
        self.slot = slot
        self.trace = trace
        self.space = space
        self.version = slot.version = spec.fmu.fmi_version
        self.handle: int | None = None
        self._input = self._port("input", given)
        self._output = self._port("output", given)
        slot.continuous_input = self._input.continuous
        self.clocks: Any = ()
        if clocks := spec.fmu.description.clocks:
            self.clocks = space.allocate(ClockSlot * len(clocks))
            self.clocks[:] = [
                ClockSlot(spec.origin + c.shift, c.interval, 0, c.reference) for c in clocks
            ]
            slot.clocks, slot.clock_count = space.address(self.clocks), len(clocks)

    def call(self, call: int, function: Any, *arguments: Any) -> Any:
        """Make a call into the FMU, and undo what it did to the floating-point environment."""
        trace, slot = self.trace, self.slot
        trace.position = slot.position
        trace.time = slot.time
        trace.call = slot.call = call
        trace.count += 1
        try:
            return function(*arguments)
        except OSError as error:
            die_if_crashed(error)
            raise
        finally:
            _restore_floats()

    def require(self, call: int, name: str, *arguments: Any) -> None:
        """Call the instance's function `name`, and raise CallFailed unless it succeeds."""
        status = self.call(call, self.library[name], self.handle, *arguments)
        if status:
            check(status)

    def set_input(self, value: float) -> None:
        port = self._input
        port.values[port.index] = value
        self.require(Call.SET_INPUT, port.function, *port.arguments)

    def get_output(self) -> float:
        port = self._output
        self.require(Call.GET_OUTPUT, port.function, *port.arguments)
        output: float = port.values[port.index]
        if not math.isfinite(output):
            raise CallFailed(Status.NOT_FINITE)
        return output

    def do_step(self, h: float, end: float) -> None:
        event, terminate, early = (ctypes.c_bool() for _ in range(3))
        results = [ctypes.byref(flag) for flag in (event, terminate, early, ctypes.c_double(end))]
        step = (self.slot.time, h, True, *(results if self.version == 3 else ()))
        status = self.call(Call.DO_STEP, self.library["DoStep"], self.handle, *step)
        if status == Status.DISCARD and (terminate or self._asks_to_end()):
            raise CallFailed(Status.TERMINATED)
        check(status)
        if terminate or early:
            raise CallFailed(Status.TERMINATED if terminate else Status.RETURNED_EARLY)
        self.slot.time = end

    def _asks_to_end(self) -> bool:
        if not self.slot.get_status:
            return False
        ended, ask = ctypes.c_int(), self.library["GetBooleanStatus"]
        status = self.call(Call.GET_STATUS, ask, self.handle, _FMI2_TERMINATED, ctypes.byref(ended))
        self.slot.call = Call.DO_STEP
        return bool(status == Status.OK and ended)

    def _port(self, side: str, given: dict[str, list[Scalar]]) -> _Port:
        spec, lookup = self.spec, self.spec.fmu.lookup
        name = spec.input if side == "input" else spec.output
        variable, index = lookup.locate_port(name, side, spec.values)
        elements: list[Scalar] = [0.0]
        if side == "input" and variable.dimensions:
            elements = given.pop(variable.name, []) or lookup.start_elements(variable, spec.values)
        elif variable.dimensions:
            elements *= math.prod(lookup.shape(variable, spec.values))
        verb = "Set" if side == "input" else "Get"
        return _shared_port(self.space, verb, variable, index or 0, tuple(elements), self.version)
