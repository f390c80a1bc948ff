"""The functions of SUNDIALS that model exchange needs, from the libraries that FMPy ships."""

import ctypes
import functools
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any

from fmu_tools.native.space import Space

Doubles = ctypes.POINTER(c_double)
_PROTOTYPES: dict[str, tuple[Any, ...]] = {
    "SUNContext_Create": (c_int, c_int, c_void_p),
    "N_VNew_Serial": (c_void_p, c_int64, c_void_p),
    "N_VGetArrayPointer": (Doubles, c_void_p),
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


@functools.cache
def sundials(space: Space) -> dict[str, Any]:
    loaded = space.sundials(("core", "nvecserial", "sunmatrixdense", "sunlinsoldense", "cvode"))
    functions = {}
    for name, (result, *arguments) in _PROTOTYPES.items():
        found = (space.find(library, name, (result, arguments)) for library in loaded)
        functions[name] = next(filter(None, found))
    return functions
