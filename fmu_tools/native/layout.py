"""The memory that Python shares with the batch step. It mirrors batch.h, field for field."""

import ctypes
from ctypes import c_double, c_int32, c_int64, c_size_t, c_uint32, c_void_p
from enum import IntEnum
from pathlib import Path

Status = IntEnum(
    "Status",
    "OK WARNING DISCARD FAILED FATAL PENDING NOT_FINITE TERMINATED RETURNED_EARLY SOLVER_FAILED "
    "ENDLESS PAST_STOP BAD_INPUT NO_INSTANCE",
    start=0,
)

# Those from LOAD on are made only from Python.
Call = IntEnum(
    "Call",
    "NONE SET_INPUT DO_STEP GET_OUTPUT SET_TIME SET_STATES GET_STATES GET_NOMINALS "
    "GET_DERIVATIVES GET_INDICATORS COMPLETE_STEP ENTER_EVENT UPDATE_DISCRETE ENTER_CONTINUOUS "
    "SET_CLOCK GET_STATUS LOAD INSTANTIATE SET_LOGGING CONFIGURE SET_VALUES GET_VALUES SET_UP "
    "ENTER_INITIALIZATION EXIT_INITIALIZATION TERMINATE FREE UNLOAD",
    start=0,
)


class Trace(ctypes.Structure):
    """The call in progress, which the supervisor reads after a crash or during a hang."""

    file: Path  # the one that it is mapped from

    _fields_ = (("count", c_int64), ("time", c_double), ("position", c_int32), ("call", c_int32))


class PlaceSlot(ctypes.Structure):
    _fields_ = (("port", c_uint32), ("index", c_uint32))


class TransferSlot(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("references", "values", "places")),
        *((name, c_uint32) for name in ("reference_count", "value_count", "place_count")),
        *((name, c_uint32) for name in ("single_precision", "continuous")),
    )


class SideSlot(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("for_double", "for_single", "transfers")),
        *((name, c_uint32) for name in ("count", "lone")),
    )


class ClockSlot(ctypes.Structure):
    _fields_ = (
        ("first", c_double),
        ("interval", c_double),
        ("ticks", c_int64),
        ("reference", c_uint32),
    )


class Slot(ctypes.Structure):
    """All that stepping needs to know of one instance."""

    _fields_ = (
        *((name, c_void_p) for name in ("instance", "do_step", "get_status", "solver", "clocks")),
        ("held", c_void_p),
        ("input", SideSlot),
        ("output", SideSlot),
        *((name, c_double) for name in ("origin", "stop", "time_unit", "time", "max_step")),
        *((name, c_double) for name in ("shortfall", "wanted")),
        *((name, c_int64) for name in ("ticks", "ticks_per_call", "clock_count")),
        ("next_event", c_double),
        *((name, c_int32) for name in ("position", "version", "constant_step", "ports")),
        *((name, c_int32) for name in ("live", "status", "call", "under_wine")),
    )


class Batch(ctypes.Structure):
    _fields_ = (
        ("slots", c_void_p),
        ("count", c_size_t),
        ("ports", c_size_t),
        *((name, c_void_p) for name in ("inputs", "steps", "outputs", "trace")),
        ("step", c_double),
        ("under_wine", c_int64),
    )


class CallFailed(Exception):
    """An instance has failed. Its slot says in which call."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status


def check(status: int) -> None:
    """Raise unless a call returned OK or Warning. A status unknown to the standard is Error."""
    if status not in (0, 1):
        raise CallFailed(status if 0 < status <= Status.PENDING else Status.FAILED)
