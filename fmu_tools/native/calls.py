"""Calls into one instance from Python, where the supervisor can see them."""

import ctypes
import functools
import math
import sys
from collections.abc import Sequence
from typing import Any

from fmu_tools.native.faults import die_if_crashed
from fmu_tools.native.layout import (
    Call,
    CallFailed,
    ClockSlot,
    SideSlot,
    Slot,
    Status,
    Trace,
    check,
)
from fmu_tools.native.library import Library
from fmu_tools.native.ports import Ports, input_ports, output_ports
from fmu_tools.native.space import Space
from fmu_tools.reading.description import Scalar
from fmu_tools.shard import InstanceSpec

_FMI2_TERMINATED = 3

_c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
_float_environment = (ctypes.c_uint64 * 16)()  # room for any platform's fenv_t
_c_library.fegetenv(_float_environment)
_restore_floats = functools.partial(_c_library.fesetenv, _float_environment)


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
        """The arrays that hold an input are taken out of `given`."""
        self.spec = spec
        self.slot = slot
        self.trace = trace
        self.space = space
        self.version = slot.version = spec.fmu.fmi_version
        self.handle: int | None = None
        slot.ports = spec.ports
        self._inputs = input_ports(spec, space, given)
        self._outputs = output_ports(spec, space)
        self.held: Any = [math.nan]
        if spec.fmu.kind == "model-exchange":
            self.held = space.allocate(ctypes.c_double * spec.ports)
            slot.held = space.address(self.held)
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

    def set_inputs(self, inputs: Sequence[float], *, discrete_too: bool = True) -> None:
        for transfer in self._inputs.transfers:
            if discrete_too or transfer.continuous:
                for port, index in transfer.places:
                    transfer.values[index] = inputs[port]
                self.require(Call.SET_INPUT, transfer.function, *transfer.arguments)

    def get_outputs(self) -> list[float]:
        outputs = [0.0] * self.slot.ports
        for transfer in self._outputs.transfers:
            for _, index in transfer.places:
                transfer.values[index] = 0.0
            self.require(Call.GET_OUTPUT, transfer.function, *transfer.arguments)
            for port, index in transfer.places:
                outputs[port] = transfer.values[index]
            if not all(map(math.isfinite, outputs)):
                raise CallFailed(Status.NOT_FINITE)
        return outputs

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

    def _side(self, ports: Ports) -> SideSlot:
        """Bind the ports to the library that is loaded."""
        functions: list[int | None] = [None, None]
        for one in ports.transfers:
            functions[one.single_precision] = self.space.address(self.library[one.function])
        return SideSlot(*functions, ports.address, len(ports.transfers), ports.lone)
