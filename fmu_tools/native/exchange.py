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
from fmu_tools.native.calls import Caller
from fmu_tools.native.layout import Call, CallFailed, ClockSlot, Status
from fmu_tools.native.library import Library
from fmu_tools.native.space import Space
from fmu_tools.native.sundials import Doubles, sundials

RELATIVE_TOLERANCE = 1e-9
ABSOLUTE_TOLERANCE = 1e-12  # times each state's nominal value
_MOST_STEPS = 2_000_000  # in one communication step
_MOST_ITERATIONS = 1000  # of one event
_MOST_STALLS = 10
_SAME_TICK = 1e-9
_GENTLE = 1e-2
_DENSEST_EVENTS = 1e-8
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
    "set_clock": ("", "SetClock"),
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


class _Layout(ctypes.Structure):
    """Mirrors `struct Solver` in exchange.c."""

    _fields_ = (
        *((name, c_void_p) for name in (*_FMU_FUNCTIONS, *_SOLVER_FUNCTIONS)),
        *((name, c_void_p) for name in ("memory", "states", "tolerances", "work")),
        *((name, c_size_t) for name in ("state_count", "indicator_count")),
        *((name, c_int64) for name in ("reports_steps", "most_steps", "most_iterations")),
        *((name, c_double) for name in ("relative_tolerance", "absolute_tolerance", "below_zero")),
        *((name, c_void_p) for name in ("trace", "slot")),
        *((name, c_double) for name in ("origin", "span", "end")),
        ("steps", c_int64),
    )


def solver_for(instance: Caller) -> "Binding":
    """Return the solver for a loaded instance."""
    fmu, values = instance.spec.fmu, instance.spec.values
    try:
        sundials(instance.space)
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
    return Binding(library, _solver(library.space, states, indicators))


@functools.cache
def _solver(space: Space, states: int, indicators: int) -> "Solver":
    return Solver(space, states, indicators)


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
        if not library.fmu.description.clocks:
            unused.add("set_clock")
        found = {
            role: library.optional(name) if role in unused else library[name]
            for role, name in self.names.items()
            if name
        }
        self.has_nominals = found["get_nominals"] is not None
        self.reports_steps = bool(library.fmu.interface.reports_steps and found["complete_step"])
        space = library.space
        self._layout = space.allocate(_Layout * 1)
        self._layout[0] = _Layout(
            **{role: space.address(function) for role, function in found.items()},
            **{
                role: space.address(sundials(space)[name])
                for role, name in _SOLVER_FUNCTIONS.items()
            },
            memory=solver.memory,
            states=solver.states,
            tolerances=solver.tolerances,
            work=space.address(solver.work),
            state_count=solver.state_count,
            indicator_count=solver.indicator_count,
            reports_steps=self.reports_steps,
            most_steps=_MOST_STEPS,
            most_iterations=_MOST_ITERATIONS,
            relative_tolerance=RELATIVE_TOLERANCE,
            absolute_tolerance=ABSOLUTE_TOLERANCE,
            below_zero=_BELOW_ZERO,
        )
        self.address = space.address(self._layout)

    def finish_event(self, instance: Caller) -> None:
        """Iterate until the discrete states rest, and go on to Continuous-Time Mode."""
        slot = instance.slot
        for clock in instance.clocks:
            if _next_tick(clock) <= slot.time + _SAME_TICK * clock.interval:
                clock.ticks += 1
                reference, active = ctypes.c_uint32(clock.reference), c_bool(True)
                instance.require(Call.SET_CLOCK, "SetClock", byref(reference), 1, byref(active))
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
                slot.next_event = min([slot.next_event, *map(_next_tick, instance.clocks)])
                instance.require(Call.ENTER_CONTINUOUS, "EnterContinuousTimeMode")
                return
        raise CallFailed(Status.ENDLESS)

    def integrate(self, instance: Caller, inputs: list[float], h: float) -> None:
        """Hold the inputs for the time `h`."""
        slot, solver = instance.slot, self.solver
        end, left = slot.time + h, h
        solver.instance, solver.binding = instance, self
        solver.steps = budget = _MOST_STEPS + int(min(2 * h / slot.max_step, 1e18))
        if inputs != instance.held[:]:
            instance.held[:] = inputs
            instance.require(Call.ENTER_EVENT, "EnterEventMode")
            instance.set_inputs(inputs)
            self.finish_event(instance)
        while left > 0:
            solver.origin = slot.time
            solver.span = slot.next_event - slot.time if slot.next_event < end else left
            solver.end = min(slot.next_event, end)
            elapsed, event = solver.run_stretch()
            left = end - slot.time if elapsed >= solver.span else left - elapsed
            if slot.time >= slot.next_event and elapsed >= _DENSEST_EVENTS * h:
                solver.steps = budget
            if event or slot.time >= slot.next_event:
                instance.require(Call.ENTER_EVENT, "EnterEventMode")
                self.finish_event(instance)
        instance.set_inputs(inputs, discrete_too=False)


def _next_tick(clock: ClockSlot) -> float:
    return float(clock.first + clock.ticks * clock.interval)


class Solver:
    """CVODE for one size of model. It starts anew at each step, so all instances share it."""

    def __init__(self, space: Space, state_count: int, indicator_count: int) -> None:
        self.state_count = state_count
        self.indicator_count = indicator_count
        self.instance: Caller
        self.binding: Binding
        self.origin = self.span = self.end = 0.0
        self.steps = 0
        self._cvode = cvode = sundials(space)
        self._elements = cvode["N_VGetArrayPointer"]
        # A model without states has one that never moves.
        self._size = size = max(state_count, 1)
        self.work = space.allocate(c_double * (5 * size + 2 * indicator_count))
        context = c_void_p()
        cvode["SUNContext_Create"](0, byref(context))
        self.states = cvode["N_VNew_Serial"](size, context)
        self.tolerances = cvode["N_VNew_Serial"](size, context)
        self.memory = memory = cvode["CVodeCreate"](_BDF, context)
        matrix = cvode["SUNDenseMatrix"](size, size, context)
        self._callbacks = (
            space.compiled("derivatives")
            or ctypes.CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)(self._derivatives),
            space.compiled("indicators")
            or ctypes.CFUNCTYPE(c_int, c_double, c_void_p, Doubles, c_void_p)(self._indicators),
        )
        linear = cvode["SUNLinSol_Dense"](self.states, matrix, context) if matrix else None
        if (
            cvode["CVodeInit"](memory, space.address(self._callbacks[0]), 0.0, self.states)
            or cvode["CVodeRootInit"](memory, indicator_count, space.address(self._callbacks[1]))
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
        self._read_states()
        if math.isfinite(instance.slot.next_event) and self.span <= instance.slot.max_step:
            self._spend_step()
            if self._cross_at_once():
                return self.span, self._complete_step()
        self._restart()
        while elapsed.value < self.span and not event:
            before = elapsed.value
            self._spend_step()
            flag = self._cvode["CVode"](
                self.memory, self.span, self.states, byref(elapsed), _ONE_STEP
            )
            if flag < 0:
                raise CallFailed(instance.slot.status or Status.SOLVER_FAILED)
            stalls = 0 if elapsed.value > before else stalls + 1
            if stalls == _MOST_STALLS:
                raise CallFailed(Status.SOLVER_FAILED)
            self._move_to(elapsed.value, self.states)
            event = self._complete_step() or flag == _ROOT_FOUND
        return elapsed.value, event

    def _spend_step(self) -> None:
        self.steps -= 1
        if self.steps < 0:
            raise CallFailed(Status.ENDLESS)

    def _complete_step(self) -> bool:
        """Return whether the FMU asks for an event."""
        if not self.binding.reports_steps:
            return False
        wanted, terminate = (c_int() if self.instance.version == 2 else c_bool() for _ in "ab")
        flags = (True, byref(wanted), byref(terminate))
        self.instance.require(Call.COMPLETE_STEP, "CompletedIntegratorStep", *flags)
        if terminate:
            raise CallFailed(Status.TERMINATED)
        return bool(wanted)

    def _cross_at_once(self) -> bool:
        """Try the stretch as one explicit step. If that is too crude, leave the states alone."""
        x = self._elements(self.states)
        start = x[: self._size]
        if self._explicit_step(x, start):
            return True
        if self.instance.slot.status:
            raise CallFailed(self.instance.slot.status)
        for i, value in enumerate(start):
            x[i] = value
        return False

    def _explicit_step(self, x: Any, start: list[float]) -> bool:
        h, states, tolerances = self.span, range(self._size), self._elements(self.tolerances)
        k1, k2, k3 = ((c_double * self._size)() for _ in range(3))
        before, after = ((c_double * self.indicator_count)() for _ in range(2))
        sizes = [_GENTLE * (abs(x[i]) + tolerances[i] / ABSOLUTE_TOLERANCE) for i in states]

        def gently(moves: list[float]) -> bool:
            for i in states:
                x[i] = start[i] + moves[i]
            return all(abs(x[i] - start[i]) <= sizes[i] for i in states)

        if (
            (self.indicator_count and self._indicators(0.0, self.states, before, 0))
            or self._rates_at(0.0, self.states, k1)
            or not gently([h * k1[i] for i in states])
            or self._rates_at(h, self.states, k2)
            or not gently([h * (k1[i] + k2[i]) / 4 for i in states])
            or self._rates_at(h / 2, self.states, k3)
        ):
            return False
        for i in states:
            x[i] = start[i] + h * (k1[i] + k2[i] + 4 * k3[i]) / 6
            error = h * (2 * k3[i] - k1[i] - k2[i]) / 3
            if not abs(error) <= RELATIVE_TOLERANCE * abs(x[i]) + tolerances[i]:
                return False
        return not self._indicators(h, self.states, after, 0) and all(
            (one > 0) == (other > 0) for one, other in zip(before, after, strict=True)
        )

    def _vector(self, call: Call, role: str, values: Any, count: int) -> None:
        if count:
            self.instance.require(call, self.binding.names[role], values, count)

    def _read_states(self) -> None:
        states, tolerances = self._elements(self.states), self._elements(self.tolerances)
        states[0] = 0.0
        for i in range(self._size):
            tolerances[i] = 1.0
        self._vector(Call.GET_STATES, "get_states", states, self.state_count)
        if self.binding.has_nominals:
            self._vector(Call.GET_NOMINALS, "get_nominals", tolerances, self.state_count)
        for i in range(self._size):
            nominal = abs(tolerances[i])
            tolerances[i] = ABSOLUTE_TOLERANCE * (nominal if 0 < nominal < math.inf else 1.0)

    def _restart(self) -> None:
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
        return self._rates_at(elapsed, states, self._elements(out))

    def _rates_at(self, elapsed: float, states: int, rates: Any) -> int:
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
