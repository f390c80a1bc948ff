"""Integrate model exchange FMUs with the CVODE that FMPy ships: BDF, with root finding.

`Solver` sets CVODE up for exchange.c. It also does that file's arithmetic in the same order, for
machines without a compiler.
"""

import ctypes
import functools
import math
from ctypes import byref, c_bool, c_double, c_int, c_int64, c_size_t, c_void_p
from typing import Any

from fmpy.fmi2 import fmi2EventInfo

from fmu_tools.errors import InputError
from fmu_tools.native.compiled import compiled_batch
from fmu_tools.native.instance import Instance
from fmu_tools.native.layout import Call, CallFailed, Status
from fmu_tools.native.library import Library, address

RELATIVE_TOLERANCE = 1e-9
ABSOLUTE_TOLERANCE = 1e-12  # times each state's nominal value
_MOST_STEPS = 2_000_000  # in one communication step
_MOST_ITERATIONS = 1000  # of one event
_MOST_STALLS = 10
_BELOW_ZERO = -1e-150
_BDF = _ONE_STEP = _ROOT_FOUND = 2

_FMU_FUNCTIONS = {
    "set_time": ("SetTime", "SetTime"),
    "set_states": ("SetContinuousStates", "SetContinuousStates"),
    "get_states": ("GetContinuousStates", "GetContinuousStates"),
    "get_nominals": ("GetNominalsOfContinuousStates", "GetNominalsOfContinuousStates"),
    "get_derivatives": ("GetDerivatives", "GetContinuousStateDerivatives"),
    "get_indicators": ("GetEventIndicators", "GetEventIndicators"),
    "complete_step": ("CompletedIntegratorStep", "CompletedIntegratorStep"),
    "update_discrete": ("NewDiscreteStates", "UpdateDiscreteStates"),
    "enter_event": ("EnterEventMode", "EnterEventMode"),
    "enter_continuous": ("EnterContinuousTimeMode", "EnterContinuousTimeMode"),
}
_SOLVER_FUNCTIONS = {
    "restart": "CVodeReInit",
    "set_tolerances": "CVodeSVtolerances",
    "set_stop": "CVodeSetStopTime",
    "set_max_step": "CVodeSetMaxStep",
    "solve": "CVode",
    "set_user_data": "CVodeSetUserData",
    "elements": "N_VGetArrayPointer",
}
_Doubles = ctypes.POINTER(c_double)
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "SUNContext_Create": (c_int, c_int, c_void_p),
    "N_VNew_Serial": (c_void_p, c_int64, c_void_p),
    "N_VGetArrayPointer": (_Doubles, c_void_p),
    "SUNDenseMatrix": (c_void_p, c_int64, c_int64, c_void_p),
    "SUNLinSol_Dense": (c_void_p, c_void_p, c_void_p, c_void_p),
    "CVodeCreate": (c_void_p, c_int, c_void_p),
    "CVodeInit": (c_int, c_void_p, c_void_p, c_double, c_void_p),
    "CVodeRootInit": (c_int, c_void_p, c_int, c_void_p),
    "CVodeSetUserData": (c_int, c_void_p, c_void_p),
    "CVodeSetLinearSolver": (c_int, c_void_p, c_void_p, c_void_p),
    "CVodeSetMaxErrTestFails": (c_int, c_void_p, c_int),
    "CVodeSetMaxConvFails": (c_int, c_void_p, c_int),
    "CVodeSetMaxHnilWarns": (c_int, c_void_p, c_int),
    "CVodeReInit": (c_int, c_void_p, c_double, c_void_p),
    "CVodeSVtolerances": (c_int, c_void_p, c_double, c_void_p),
    "CVodeSetStopTime": (c_int, c_void_p, c_double),
    "CVodeSetMaxStep": (c_int, c_void_p, c_double),
    "CVode": (c_int, c_void_p, c_double, c_void_p, c_void_p, c_int),
}


class _Layout(ctypes.Structure):
    """Mirrors `struct Solver` in exchange.c."""

    _fields_ = (
        *((name, c_void_p) for name in (*_FMU_FUNCTIONS, *_SOLVER_FUNCTIONS)),
        *((name, c_void_p) for name in ("memory", "states", "tolerances")),
        *((name, c_size_t) for name in ("state_count", "indicator_count")),
        *((name, c_int64) for name in ("reports_steps", "most_steps", "most_iterations")),
        *((name, c_double) for name in ("relative_tolerance", "absolute_tolerance", "below_zero")),
        *((name, c_void_p) for name in ("trace", "slot")),
        *((name, c_double) for name in ("origin", "span", "end")),
        ("steps", c_int64),
    )


@functools.cache
def _sundials() -> dict[str, Any]:
    from fmpy.sundials import libraries

    parts = ("core", "nvecserial", "sunmatrixdense", "sunlinsoldense", "cvode")
    loaded = [getattr(libraries, f"sundials_{part}") for part in parts]
    functions = {}
    for name, prototype in _PROTOTYPES.items():
        library = next(library for library in loaded if hasattr(library, name))
        functions[name] = ctypes.CFUNCTYPE(*prototype)((name, library))
    return functions


def solver_for(instance: Instance) -> "Binding":
    """Return the solver for a loaded instance."""
    fmu, values = instance.spec.fmu, instance.spec.values
    try:
        _sundials()
    except OSError as error:
        raise InputError(
            f"model exchange needs CVODE, which FMPy cannot load on this platform: {error}",
            place=str(fmu.path),
            remedy="Export the FMU for co-simulation.",
        ) from error

    def elements(names: tuple[str, ...]) -> int:
        return sum(math.prod(fmu.lookup.shape(fmu.lookup.by_name[n], values)) for n in names)

    facts = fmu.description
    states = facts.state_count + elements(facts.derivatives)
    return _binding(instance.library, states, facts.indicator_count + elements(facts.indicators))


@functools.lru_cache(maxsize=64)
def _binding(library: Library, states: int, indicators: int) -> "Binding":
    return Binding(library, _solver(states, indicators))


@functools.cache
def _solver(states: int, indicators: int) -> "Solver":
    return Solver(states, indicators)


class Binding:
    """A solver together with the functions of one loaded library."""

    def __init__(self, library: Library, solver: "Solver") -> None:
        self.solver = solver
        self.names = {role: names[library.version - 2] for role, names in _FMU_FUNCTIONS.items()}
        unused = {"get_nominals", "complete_step"}
        if not solver.state_count:
            unused |= {"set_states", "get_states", "get_derivatives"}
        if not solver.indicator_count:
            unused.add("get_indicators")
        found = {
            role: library.optional(name) if role in unused else library[name]
            for role, name in self.names.items()
        }
        self.has_nominals = found["get_nominals"] is not None
        self.reports_steps = bool(library.fmu.interface.reports_steps and found["complete_step"])
        self._layout = _Layout(
            **{role: address(function) for role, function in found.items()},
            **{role: address(_sundials()[name]) for role, name in _SOLVER_FUNCTIONS.items()},
            memory=solver.memory,
            states=solver.states,
            tolerances=solver.tolerances,
            state_count=solver.state_count,
            indicator_count=solver.indicator_count,
            reports_steps=self.reports_steps,
            most_steps=_MOST_STEPS,
            most_iterations=_MOST_ITERATIONS,
            relative_tolerance=RELATIVE_TOLERANCE,
            absolute_tolerance=ABSOLUTE_TOLERANCE,
            below_zero=_BELOW_ZERO,
        )
        self.address = ctypes.addressof(self._layout)

    def finish_event(self, instance: Instance) -> None:
        """Iterate until the discrete states rest, and go on to Continuous-Time Mode."""
        slot = instance.slot
        for _ in range(_MOST_ITERATIONS):
            if instance.version == 2:
                info = fmi2EventInfo()
                instance.require(Call.UPDATE_DISCRETE, "NewDiscreteStates", byref(info))
                again, terminate = info.newDiscreteStatesNeeded, info.terminateSimulation
                timed, time = info.nextEventTimeDefined, info.nextEventTime
            else:
                results: list[Any] = [*(c_bool() for _ in range(5)), c_double()]
                instance.require(Call.UPDATE_DISCRETE, "UpdateDiscreteStates", *map(byref, results))
                again, terminate, _, _, timed, time = (result.value for result in results)
            slot.next_event = time if timed and time > slot.time else math.inf
            if terminate:
                raise CallFailed(Status.TERMINATED)
            if not again:
                instance.require(Call.ENTER_CONTINUOUS, "EnterContinuousTimeMode")
                return
        raise CallFailed(Status.ENDLESS)

    def integrate(self, instance: Instance, value: float, h: float) -> None:
        """Hold the input at `value` for `h` seconds."""
        slot, solver = instance.slot, self.solver
        end, left = slot.time + h, h
        solver.instance = instance
        solver.steps = _MOST_STEPS + int(min(2 * h / slot.max_step, 1e18))
        if value != slot.held:
            slot.held = value
            instance.require(Call.ENTER_EVENT, "EnterEventMode")
            instance.set_input(value)
            self.finish_event(instance)
        while left > 0:
            solver.origin = slot.time
            solver.span = slot.next_event - slot.time if slot.next_event < end else left
            solver.end = min(slot.next_event, end)
            elapsed, event = solver.run_stretch()
            left = end - slot.time if elapsed >= solver.span else left - elapsed
            if event or slot.time >= slot.next_event:
                instance.require(Call.ENTER_EVENT, "EnterEventMode")
                self.finish_event(instance)
        if slot.continuous_input:
            instance.set_input(value)


class Solver:
    """CVODE for one size of model. It starts anew at each step, so all instances share it."""

    def __init__(self, state_count: int, indicator_count: int) -> None:
        self.state_count = state_count
        self.indicator_count = indicator_count
        self.instance: Instance
        self.origin = self.span = self.end = 0.0
        self.steps = 0
        self._cvode = cvode = _sundials()
        self._elements = cvode["N_VGetArrayPointer"]
        # A model without states has one that never moves.
        self._size = size = max(state_count, 1)
        context = c_void_p()
        cvode["SUNContext_Create"](0, byref(context))
        self.states = cvode["N_VNew_Serial"](size, context)
        self.tolerances = cvode["N_VNew_Serial"](size, context)
        self.memory = memory = cvode["CVodeCreate"](_BDF, context)
        matrix = cvode["SUNDenseMatrix"](size, size, context)
        native = compiled_batch()
        self._callbacks = (
            (native.derivatives, native.indicators)
            if native is not None
            else (
                ctypes.CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)(self._derivatives),
                ctypes.CFUNCTYPE(c_int, c_double, c_void_p, _Doubles, c_void_p)(self._indicators),
            )
        )
        linear = cvode["SUNLinSol_Dense"](self.states, matrix, context) if matrix else None
        if (
            cvode["CVodeInit"](memory, address(self._callbacks[0]), 0.0, self.states)
            or cvode["CVodeRootInit"](memory, indicator_count, address(self._callbacks[1]))
            or cvode["CVodeSetLinearSolver"](memory, linear, matrix)
            or linear is None
        ):
            raise MemoryError(f"CVODE cannot be set up for {state_count} states")
        # The first step of a very long stretch may have to shrink by many powers of ten.
        cvode["CVodeSetMaxErrTestFails"](memory, 30)
        cvode["CVodeSetMaxConvFails"](memory, 40)
        cvode["CVodeSetMaxHnilWarns"](memory, 1)

    def run_stretch(self) -> tuple[float, bool]:
        """Go to the end of the stretch or its first event. Return the time taken, and which."""
        instance = self.instance
        elapsed, event, stalls = c_double(), False, 0
        self._restart()
        while elapsed.value < self.span and not event:
            before = elapsed.value
            self.steps -= 1
            if self.steps < 0:
                raise CallFailed(Status.ENDLESS)
            flag = self._cvode["CVode"](
                self.memory, self.span, self.states, byref(elapsed), _ONE_STEP
            )
            if flag < 0:
                raise CallFailed(instance.slot.status or Status.SOLVER_FAILED)
            stalls = 0 if elapsed.value > before else stalls + 1
            if stalls == _MOST_STALLS:
                raise CallFailed(Status.SOLVER_FAILED)
            event = flag == _ROOT_FOUND
            self._move_to(elapsed.value, self.states)
            if instance.solver.reports_steps:
                wanted, terminate = (c_int() if instance.version == 2 else c_bool() for _ in "ab")
                flags = (True, byref(wanted), byref(terminate))
                instance.require(Call.COMPLETE_STEP, "CompletedIntegratorStep", *flags)
                if terminate:
                    raise CallFailed(Status.TERMINATED)
                event = event or bool(wanted)
        return elapsed.value, event

    def _vector(self, call: Call, role: str, values: Any, count: int) -> None:
        if count:
            self.instance.require(call, self.instance.solver.names[role], values, count)

    def _restart(self) -> None:
        states, tolerances = self._elements(self.states), self._elements(self.tolerances)
        states[0] = 0.0
        for i in range(self._size):
            tolerances[i] = 1.0
        self._vector(Call.GET_STATES, "get_states", states, self.state_count)
        if self.instance.solver.has_nominals:
            self._vector(Call.GET_NOMINALS, "get_nominals", tolerances, self.state_count)
        for i in range(self._size):
            nominal = abs(tolerances[i])
            tolerances[i] = ABSOLUTE_TOLERANCE * (nominal if 0 < nominal < math.inf else 1.0)
        cvode, memory, max_step = self._cvode, self.memory, self.instance.slot.max_step
        if (
            cvode["CVodeReInit"](memory, 0.0, self.states)
            or cvode["CVodeSVtolerances"](memory, RELATIVE_TOLERANCE, self.tolerances)
            or cvode["CVodeSetStopTime"](memory, self.span)
            or cvode["CVodeSetMaxStep"](memory, 0.0 if math.isinf(max_step) else max_step)
        ):
            raise CallFailed(Status.SOLVER_FAILED)

    def _move_to(self, elapsed: float, states: int) -> None:
        time = self.instance.slot.time = self.end if elapsed >= self.span else self.origin + elapsed
        self.instance.require(Call.SET_TIME, "SetTime", time)
        self._vector(Call.SET_STATES, "set_states", self._elements(states), self.state_count)

    def _derivatives(self, elapsed: float, states: int, out: int, _: int) -> int:
        rates = self._elements(out)
        rates[0] = 0.0
        try:
            self._move_to(elapsed, states)
            self._vector(Call.GET_DERIVATIVES, "get_derivatives", rates, self.state_count)
        except CallFailed as failure:
            if failure.status == Status.DISCARD:
                return 1
            self.instance.slot.status = failure.status
            return -1
        return 0 if all(map(math.isfinite, rates[: self.state_count])) else 1

    def _indicators(self, elapsed: float, states: int, out: Any, _: int) -> int:
        try:
            self._move_to(elapsed, states)
            self._vector(Call.GET_INDICATORS, "get_indicators", out, self.indicator_count)
        except CallFailed as failure:
            self.instance.slot.status = failure.status
            return -1
        for i in range(self.indicator_count):
            out[i] = out[i] or _BELOW_ZERO
        return 0
