"""One lifecycle over FMI 2 and FMI 3, for co-simulation and model exchange.

The order of calls is: instantiate; structural parameters, in Configuration Mode; parameters and
start values; Initialization Mode, with the inputs; the first output; steps; terminate; free.
An instance is never reset or rolled back, as too many FMUs get those wrong.
"""

import ctypes
import functools
import math
from collections.abc import Mapping
from typing import Any

from fmu_tools.native import python_modules
from fmu_tools.native.layout import (
    STOP_TIME,
    Call,
    CallFailed,
    PortSlot,
    Slot,
    Status,
    Trace,
    check,
)
from fmu_tools.native.library import Library, address, callbacks, shared_library
from fmu_tools.native.values import Assignment, accessor, assignments, read_numbers
from fmu_tools.reading.description import Scalar, Variable
from fmu_tools.reading.variables import Variables
from fmu_tools.shard import InstanceSpec


class _Port:
    """The arguments that set or get a port, together with the rest of its array."""

    def __init__(
        self, verb: str, variable: Variable, index: int, elements: tuple[Scalar, ...], version: int
    ) -> None:
        name, c_type = accessor(variable, version)
        count = len(elements)
        self.function = verb + name
        self.index = index
        self.continuous = variable.variability == "continuous"
        self.values = (c_type * count)(*elements)
        self.arguments = (ctypes.pointer(ctypes.c_uint32(variable.reference)), 1, self.values)
        self.arguments += (count,) if version == 3 else ()  # type: ignore[assignment]
        array = ctypes.addressof(self.values) if count > 1 else None
        single = variable.type == "Float32"
        self._slot = PortSlot(None, array, variable.reference, count, index, single)
        self._library: Library | None = None

    def slot(self, library: Library) -> PortSlot:
        if library is not self._library:
            self._slot.function, self._library = address(library[self.function]), library
        return self._slot


# The values are filled in just before each call, so instances can share one.
_shared_port = functools.lru_cache(maxsize=256)(_Port)


class Instance:
    """One agent's place in a shard. Each `start` makes a new instance of the FMU."""

    def __init__(
        self, spec: InstanceSpec, name: bytes, slot: Slot, trace: Trace, *, private: bool
    ) -> None:
        self.spec = spec
        self.slot = slot
        self.trace = trace
        self.version = slot.version = spec.fmu.fmi_version
        self.handle: int | None = None
        self.solver: Any = None
        self._name = ctypes.c_char_p(name)
        self._private = private
        self._loaded = False
        slot.constant_step = spec.fmu.constant_step

        lookup = spec.fmu.lookup
        resolved = lookup.resolve(spec.values)
        self._input = self._port(lookup, "input", resolved)
        self._output = self._port(lookup, "output", resolved)
        slot.continuous_input = self._input.continuous
        phases: dict[str, list[tuple[Variable, list[Scalar]]]] = {}
        for variable_name, elements in resolved.items():
            variable = lookup.by_name[variable_name]
            late_or_early = variable.causality in ("input", "structuralParameter")
            phase = variable.causality if late_or_early else "parameter"
            phases.setdefault(phase, []).append((variable, elements))
        self._values = {phase: assignments(given, self.version) for phase, given in phases.items()}

    def call(self, call: int, function: Any, *arguments: Any) -> Any:
        """Make a call into the FMU where the supervisor can see it, and return its result."""
        trace, slot = self.trace, self.slot
        trace.position = slot.position
        trace.time = slot.time
        trace.call = slot.call = call
        trace.count += 1
        return function(*arguments)

    def require(self, call: int, name: str, *arguments: Any) -> None:
        """Call the instance's function `name`, and raise CallFailed unless it succeeds."""
        status = self.call(call, self.library[name], self.handle, *arguments)
        if status:
            check(status)

    def load(self) -> None:
        """Load the library, unless it is loaded. A private copy serves one instance only."""
        if self._loaded:
            return
        fmu, slot = self.spec.fmu, self.slot
        slot.time = 0.0
        loader = functools.partial(Library, private=True) if self._private else shared_library
        self.library: Library = self.call(Call.LOAD, loader, fmu)
        self._loaded = True
        slot.input = self._input.slot(self.library)
        slot.output = self._output.slot(self.library)
        if fmu.kind == "co-simulation":
            slot.do_step = address(self.library["DoStep"])
        else:
            from fmu_tools.native.exchange import solver_for

            self.solver = solver_for(self)
            slot.solver = self.solver.address

    def start(self, first_input: float, max_step: float) -> float:
        """Make and initialise an instance, after `load`, and return its output at time zero."""
        slot = self.slot
        slot.time = slot.wanted = slot.ticks = slot.status = 0
        slot.max_step = max_step
        # The first step sets the input again, as some FMUs forget what they were initialised with.
        slot.held = math.nan
        if not math.isfinite(first_input):
            slot.call = Call.SET_INPUT
            raise CallFailed(Status.BAD_INPUT)
        self._instantiate()
        if "structuralParameter" in self._values:
            self.require(Call.CONFIGURE, "EnterConfigurationMode")
            self._assign(self._values["structuralParameter"])
            self.require(Call.CONFIGURE, "ExitConfigurationMode")
        self._assign(self._values.get("parameter", []))
        experiment = (False, 0.0, 0.0, True, STOP_TIME)
        if self.version == 2:
            self.require(Call.SET_UP, "SetupExperiment", *experiment)
            self.require(Call.ENTER_INITIALIZATION, "EnterInitializationMode")
        else:
            self.require(Call.ENTER_INITIALIZATION, "EnterInitializationMode", *experiment)
        self._assign(self._values.get("input", []))
        self.set_input(first_input)
        self.require(Call.EXIT_INITIALIZATION, "ExitInitializationMode")
        if self.solver is not None:
            self.solver.finish_event(self)
        output = self.get_output()
        slot.live = True
        return output

    def free(self) -> None:
        """End the instance, if there is one. One that has failed is only freed."""
        if self.handle is not None:
            terminate = self.library.optional("Terminate")
            if self.slot.live and terminate is not None:
                status = self.call(Call.TERMINATE, terminate, self.handle)
                # Its results are in, so nothing short of Fatal matters any more.
                if status == Status.FATAL:
                    raise CallFailed(status)
            self.slot.live = False
            free = self.library.optional("FreeInstance")
            if free is not None:
                self.call(Call.FREE, free, self.handle)
            self.handle = None
        if self._private and self._loaded:
            self._loaded = False
            self.call(Call.UNLOAD, self.library.unload)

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
        if self.version == 2:
            self.require(Call.DO_STEP, "DoStep", self.slot.time, h, True)
        else:
            event, terminate, early = (ctypes.c_bool() for _ in range(3))
            results = [ctypes.byref(flag) for flag in (event, terminate, early)]
            results.append(ctypes.byref(ctypes.c_double(end)))
            self.require(Call.DO_STEP, "DoStep", self.slot.time, h, True, *results)
            if terminate or early:
                raise CallFailed(Status.TERMINATED if terminate else Status.RETURNED_EARLY)
        self.slot.time = end

    def read(self, counts: Mapping[Variable, int]) -> dict[str, list[float]]:
        """Return what the FMU will tell of these variables. If it refuses one, it has failed."""
        found: dict[str, list[float]] = {}
        if not self.slot.live:
            return found
        status = self.call(Call.GET_VALUES, read_numbers, self.library, self.handle, counts, found)
        self.trace.call = Call.NONE
        self.slot.live = self.slot.live and status < Status.FAILED
        if status == Status.FATAL:
            self.handle = None
        return found

    def _instantiate(self) -> None:
        fmu, library, name = self.spec.fmu, self.library, self._name
        token, logger = fmu.description.token.encode(), callbacks(self.version)
        cosimulation = fmu.kind == "co-simulation"
        resources = library.resource_location
        python_modules.activate(library.resources)
        arguments: tuple[Any, ...]
        if self.version == 2:
            function = library["Instantiate"]
            arguments = (cosimulation, token, resources, logger, False, False)
        elif cosimulation:
            # No event mode, no early return and no intermediate updates.
            function = library["InstantiateCoSimulation"]
            no_updates = function.argtypes[-1]()
            options = (False, False, False, False, None, 0)
            arguments = (token, resources, *options, name, logger, no_updates)
        else:
            function = library["InstantiateModelExchange"]
            arguments = (token, resources, False, False, name, logger)
        self.handle = self.slot.instance = self.call(Call.INSTANTIATE, function, name, *arguments)
        if self.handle is None:
            raise CallFailed(Status.NO_INSTANCE)

    def _assign(self, prepared: list[Assignment]) -> None:
        for function, arguments in prepared:
            self.require(Call.SET_VALUES, function, *arguments)

    def _port(self, lookup: Variables, side: str, resolved: dict[str, list[Scalar]]) -> _Port:
        spec = self.spec
        name = spec.input if side == "input" else spec.output
        variable, index = lookup.locate_port(name, side, spec.values)
        elements: list[Scalar] = [0.0]
        if side == "input" and variable.dimensions:
            elements = resolved.pop(variable.name, []) or lookup.start_elements(
                variable, spec.values
            )
        elif variable.dimensions:
            elements *= math.prod(lookup.shape(variable, spec.values))
        verb = "Set" if side == "input" else "Get"
        return _shared_port(verb, variable, index or 0, tuple(elements), self.version)
