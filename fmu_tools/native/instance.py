"""One lifecycle over FMI 2 and FMI 3, for co-simulation and model exchange.

The order of calls is: instantiate; structural parameters, in Configuration Mode; parameters and
start values; Initialization Mode, with the inputs; all values read back; the first output; steps;
terminate; free. An instance is never reset or rolled back, as too many FMUs get those wrong.
"""

import ctypes
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from fmu_tools.archive import Fmu
from fmu_tools.native import python_modules, workspace
from fmu_tools.native.access import Access
from fmu_tools.native.calls import Caller
from fmu_tools.native.exchange import RELATIVE_TOLERANCE, Binding, solver_for
from fmu_tools.native.layout import Call, CallFailed, Slot, Status, Trace
from fmu_tools.native.library import Library, shared_library
from fmu_tools.native.space import Space
from fmu_tools.native.values import (
    Assignment,
    Given,
    Loss,
    Reading,
    assignments,
    read_numbers,
    readings,
)
from fmu_tools.reading.description import Variable
from fmu_tools.shard import InstanceSpec, Value

# Enough to make a call's own cost vanish, and few enough for a slow FMU to return in time.
_MOST_TICKS_PER_CALL = 1024


class Instance(Caller):
    """One agent's place in a shard. Each `start` makes a new instance of the FMU.

    `reset` lists the values that initialisation lost, and `lost` those that are beyond repair.
    """

    def __init__(
        self,
        spec: InstanceSpec,
        name: bytes,
        slot: Slot,
        trace: Trace,
        space: Space,
        *,
        private: bool,
    ) -> None:
        lookup = spec.fmu.lookup
        resolved = lookup.resolve(spec.values)
        spec.check_ports()
        spec.check_timing()
        super().__init__(spec, slot, trace, space, resolved)
        self.solver: Binding | None = None
        self.reset: list[Loss] = []
        self.lost: list[Loss] = []
        self._name = ctypes.c_char_p(name)
        self._private = private
        self._loaded = False
        slot.under_wine, slot.constant_step = spec.fmu.under_wine, spec.constant_step
        # Such an FMU is stopped halfway, where no rounding can make it take one step too many.
        slot.shortfall = 0.5 if spec.timing and spec.timing.overshoots else 0.0
        slot.origin, slot.stop = spec.origin, spec.stop
        slot.time_unit = spec.fmu.description.time_unit

        given: list[Given] = [(lookup.by_name[n], elements) for n, elements in resolved.items()]
        given += _other_inputs(spec, given)
        structural = [g for g in given if g[0].causality == "structuralParameter"]
        inputs = [g for g in given if g[0].causality == "input"]
        early = [g for g in given if g[0].causality not in ("structuralParameter", "input")]
        # A guess is for the FMU to improve on, and a start value holds only at the start.
        exact = [g for g in early if g[0].initial != "approx"]
        lasting = [g for g in exact if g[0].causality == "parameter"]
        self._structural = assignments(structural, self.version)
        self._early = assignments(early, self.version)
        again = exact if spec.setting == "again" else []
        self._initial = assignments(again + inputs, self.version)
        self._at_start: list[Reading] = []
        self.lasting: list[Reading] = []
        if spec.setting != "unread":
            self.lasting = self._at_start = readings(structural + lasting + inputs, self.version)
            if len(exact) > len(lasting):
                self._at_start = readings(structural + exact + inputs, self.version)
        self._access: Access | None = None
        self._as_given = self._inputs, self.lasting

    def load(self) -> None:
        """Load the library, unless it is loaded. A private copy serves one instance only."""
        if self._loaded:
            return
        fmu, slot = self.spec.fmu, self.slot
        slot.time = slot.origin
        loader = functools.partial(Library, private=True) if self._private else shared_library
        self.library = self.call(Call.LOAD, loader, fmu, self.space)
        self._loaded = True
        slot.input, slot.output = self._side(self._inputs), self._side(self._outputs)
        if fmu.kind == "co-simulation":
            slot.do_step = self.space.address(self.library["DoStep"])
            if self.version == 2:
                slot.get_status = self.space.address(self.library.optional("GetBooleanStatus"))
        else:
            self.solver = solver_for(self)
            slot.solver = self.solver.address

    def start(self, inputs: Sequence[float], max_step: float) -> list[float]:
        """Make and initialise an instance, after `load`, and return its first outputs."""
        slot = self.slot
        slot.time = slot.origin
        slot.wanted = slot.ticks = slot.status = 0
        if self._access is not None:
            self._access, (self._inputs, self.lasting) = None, self._as_given
            slot.input = self._side(self._inputs)
        for clock in self.clocks:
            clock.ticks = 0
        self._choose_step(max_step)
        # The first step sets the input again, as some FMUs forget what they were initialised with.
        self.held[0] = math.nan
        if not all(map(math.isfinite, inputs)):
            slot.call = Call.SET_INPUT
            raise CallFailed(Status.BAD_INPUT)
        self._instantiate()
        self._initialise(inputs)
        self.reset = self.losses(self._at_start)
        self.lost = [loss for loss in self.reset if not loss.variable.tunable]
        mendable = [(loss.variable, loss.given) for loss in self.reset if loss not in self.lost]
        repairs = assignments(mendable, self.version)
        if self.solver is not None:
            self._assign(repairs)
            self.solver.finish_event(self)
            outputs = self.get_outputs()
        else:
            # No get may follow a set without a step, so the check after that step must judge them.
            outputs = self.get_outputs()
            self._assign(repairs)
        slot.live = True
        return outputs

    @property
    def access(self) -> Access:
        self._access = self._access or Access(self)
        return self._access

    @property
    def awaits_step(self) -> bool:
        return self._access is not None and self._access.awaits_step

    def change(self, values: Mapping[str, Value]) -> None:
        """Set inputs and tunable parameters between two steps. They are what is read back next."""
        given = self.access.changed(values)
        if self.spec.setting != "unread":
            self.lasting = readings(given, self.version)
        for variable, elements in given:
            if variable.dimensions and self._inputs.holds(variable):
                if self._inputs is self._as_given[0]:  # which other instances share
                    self._inputs = self._inputs.copy()
                    self.slot.input = self._side(self._inputs)
                self._inputs.fill(variable, elements)
                self.held[0], self.lasting = math.nan, []
        if self.solver is not None:
            self.require(Call.ENTER_EVENT, "EnterEventMode")
        self._assign(assignments(given, self.version))
        if self.solver is not None:
            self.solver.finish_event(self)

    def losses(self, prepared: list[Reading]) -> list[Loss]:
        """Read values back, and return those that differ from what was set."""
        found = []
        for reading in prepared:
            if self.library.optional(reading.function) is not None:
                self.require(Call.GET_VALUES, reading.function, *reading.arguments())
                found += reading.losses()
        return found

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

    def _choose_step(self, max_step: float) -> None:
        slot, side = self.slot, self.spec.fmu.interface
        slot.max_step, slot.ticks_per_call = max_step / slot.time_unit, 1
        if self.spec.internal_step and side.variable_step:
            tick = side.internal_step or self.spec.internal_step / slot.time_unit
            multiple = round(slot.max_step / tick) if max_step < math.inf else 1
            slot.max_step = max(multiple, 1) * tick
            fitting = self.spec.longest_step / slot.time_unit / slot.max_step
            slot.ticks_per_call = max(math.floor(min(fitting, _MOST_TICKS_PER_CALL)), 1)

    def _instantiate(self) -> None:
        fmu, library, name, logging = self.spec.fmu, self.library, self._name, self.spec.logging
        token, logger = fmu.description.token.encode(), self.space.callbacks(self.version)
        cosimulation = fmu.kind == "co-simulation"
        folder, resources = workspace.resources(fmu, self.space)
        python_modules.activate(folder)
        arguments: tuple[Any, ...]
        if self.version == 2:
            function = library["Instantiate"]
            arguments = (cosimulation, token, resources, logger, False, logging)
        elif cosimulation:
            # No event mode, no early return and no intermediate updates.
            function = library["InstantiateCoSimulation"]
            no_updates = function.argtypes[-1]()
            options = (False, logging, False, False, None, 0)
            arguments = (token, resources, *options, name, logger, no_updates)
        else:
            function = library["InstantiateModelExchange"]
            arguments = (token, resources, False, logging, name, logger)
        self.handle = self.slot.instance = self.call(Call.INSTANTIATE, function, name, *arguments)
        if self.handle is None:
            raise CallFailed(Status.NO_INSTANCE)
        if logging and (switch := library.optional("SetDebugLogging")):
            # An empty list of categories means all of them.
            self.call(Call.SET_LOGGING, switch, self.handle, True, 0, None)

    def _initialise(self, inputs: Sequence[float]) -> None:
        if self._structural:
            self.require(Call.CONFIGURE, "EnterConfigurationMode")
            self._assign(self._structural)
            self.require(Call.CONFIGURE, "ExitConfigurationMode")
        self._assign(self._early)
        start, stop = self.slot.origin, self.slot.stop
        # A model's own iterations must be as accurate as the solver that integrates it.
        tolerance = (False, 0.0) if self.solver is None else (True, RELATIVE_TOLERANCE)
        experiment = (*tolerance, start, stop < math.inf, stop if stop < math.inf else 0.0)
        if self.version == 2:
            # Some FMUs use their parameters in this call, and others reset them in it.
            self.require(Call.SET_UP, "SetupExperiment", *experiment)
            self._assign(self._early)
            self.require(Call.ENTER_INITIALIZATION, "EnterInitializationMode")
        else:
            self.require(Call.ENTER_INITIALIZATION, "EnterInitializationMode", *experiment)
        self._assign(self._initial)
        self.set_inputs(inputs)
        self.require(Call.EXIT_INITIALIZATION, "ExitInitializationMode")

    def _assign(self, prepared: list[Assignment]) -> None:
        for function, arguments in prepared:
            self.require(Call.SET_VALUES, function, *arguments)


def _other_inputs(spec: InstanceSpec, given: list[Given]) -> list[Given]:
    """Return the declared start values of the inputs that nothing else sets.

    An FMU's code need not start them where its description says.
    """
    lookup = spec.fmu.lookup
    taken = {(v.type, v.reference) for v, _ in (*spec.locate("input"), *given)}
    return [
        (variable, lookup.start_elements(variable, spec.values))
        for key, variable in _declared_inputs(spec.fmu).items()
        if key not in taken
    ]


@functools.cache
def _declared_inputs(fmu: Fmu) -> dict[tuple[str, int], Variable]:
    """One for each value reference. Those on a clock have a value only at its ticks."""
    clocked = {reference for clock in fmu.description.clocks for reference in clock.clocked}
    return {
        (v.type, v.reference): v
        for v in fmu.variables
        if v.causality == "input" and v.settable and v.start and v.reference not in clocked
    }
