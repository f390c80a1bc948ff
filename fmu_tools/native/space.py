"""The address space in which an FMU's code runs: this process, unless it needs Wine."""

import _ctypes
import contextlib
import ctypes
import functools
import os
import re
import sys
from collections.abc import Callable, Hashable
from pathlib import Path, PurePath
from typing import Any, Protocol

import fmpy
from fmpy import fmi2, fmi3

from fmu_tools.archive import Fmu
from fmu_tools.errors import InputError
from fmu_tools.native import global_data, linking
from fmu_tools.native.compiled import compiled_batch
from fmu_tools.native.faults import write_log
from fmu_tools.reading.binaries import windows_instead

# The type of a function's result, and those of its arguments.
Prototype = tuple[Any, list[Any]]

_MISSING = re.compile(r"([^\s:]+): cannot open shared object file|Library not loaded: (\S+)")


class Space(Hashable, Protocol):
    """Functions are called as those of ctypes are. Memory that they keep must be allocated here."""

    def allocate(self, c_type: Any) -> Any:
        """Return a zeroed ctypes object that both Python and the code can see."""

    def address(self, target: Any) -> int | None:
        """Return where the code sees an allocated object, or a function."""

    def path(self, path: Path) -> PurePath:
        """Return the name by which the code knows a file."""

    def load(self, path: Path, neighbours: Path, fmu: Fmu) -> Any:
        """Load the FMU's library or a copy of it, or raise InputError. Return a handle."""

    def unload(self, handle: Any) -> None: ...

    def find(self, handle: Any, symbol: str, prototype: Prototype) -> Any:
        """Return a function of the library, or None."""

    def checksum_of_globals(self, handle: Any, file: Path) -> int: ...

    def callbacks(self, version: int) -> Any:
        """Return FMI 2's callback functions, or FMI 3's logger."""

    def sundials(self, parts: tuple[str, ...]) -> list[Any]:
        """Load these libraries of SUNDIALS, and return their handles."""

    def compiled(self, symbol: str) -> Any:
        """Return a function of batch.c or exchange.c, or None where they cannot be built."""

    def stepper(self, batch: Any) -> Callable[[], int] | None:
        """Return the compiled `step_batch`, bound to an allocated batch."""


class ThisProcess:
    """Implements `Space`."""

    def allocate(self, c_type: Any) -> Any:
        return c_type()

    def address(self, target: Any) -> int | None:
        if callable(target):
            return ctypes.c_void_p.from_buffer(target).value
        return None if target is None else ctypes.addressof(target)

    def path(self, path: Path) -> PurePath:
        return path

    def load(self, path: Path, neighbours: Path, fmu: Fmu) -> ctypes.CDLL:
        return _load(path, neighbours, fmu)

    def unload(self, handle: ctypes.CDLL) -> None:
        getattr(_ctypes, "FreeLibrary" if sys.platform == "win32" else "dlclose")(handle._handle)

    def find(self, handle: ctypes.CDLL, symbol: str, prototype: Prototype) -> Any:
        try:
            function = handle[symbol]
        except AttributeError:
            return None
        function.restype, function.argtypes = prototype
        return function

    def checksum_of_globals(self, handle: ctypes.CDLL, file: Path) -> int:
        return global_data.checksum(handle._handle, file)

    def callbacks(self, version: int) -> Any:
        return _callbacks(version)

    def sundials(self, parts: tuple[str, ...]) -> list[Any]:
        from fmpy.sundials import libraries

        return [getattr(libraries, f"sundials_{part}") for part in parts]

    def compiled(self, symbol: str) -> Any:
        return getattr(compiled_batch(), symbol, None)

    def stepper(self, batch: Any) -> Callable[[], int] | None:
        step_batch = self.compiled("step_batch")
        return None if step_batch is None else functools.partial(step_batch, ctypes.byref(batch))


THIS_PROCESS = ThisProcess()


@functools.cache
def _callbacks(version: int) -> Any:
    """The cache keeps them alive."""
    if version == 3:
        # An instance's environment is the address of its name.
        return fmi3.fmi3LogMessageCallback(
            lambda name, status, category, message: write_log(
                ctypes.string_at(name) if name else None, status, message
            )
        )
    functions = fmi2.fmi2CallbackFunctions()
    functions.logger = fmi2.fmi2CallbackLoggerTYPE(
        lambda environment, name, status, category, message: write_log(name, status, message)
    )
    functions.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(
        THIS_PROCESS.address(fmpy.calloc)
    )
    functions.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(THIS_PROCESS.address(fmpy.free))
    # The proxy fills in a message's variadic arguments. FMPy does not have it on all platforms.
    with contextlib.suppress(OSError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(functions))
    return ctypes.pointer(functions)


def _load(path: Path, neighbours: Path, fmu: Fmu, wanted: tuple[str, ...] = ()) -> ctypes.CDLL:
    if sys.platform == "win32":
        os.add_dll_directory(str(neighbours))
    try:
        return ctypes.CDLL(str(path), linking.load_mode(fmu))
    except OSError as error:
        match = _MISSING.search(str(error))
        missing = Path(match[1] or match[2]).name if match else None
        way_out = windows_instead(fmu.files, fmu.interface)
        if missing is None or missing == path.name:
            raise InputError(
                f"the FMU's library cannot be loaded: {str(error).removeprefix(f'{path}: ')}",
                place=str(fmu.path),
                remedy="Ask its vendor for an FMU that is built for this system, or has C "
                f"sources.{way_out}",
            ) from error
        if missing in wanted or not (neighbours / missing).is_file():
            raise InputError(
                f"the FMU needs the shared library {missing}, which is not on this machine",
                place=str(fmu.path),
                remedy=f"Install the package that provides {missing}, or ask the vendor for an "
                f"FMU that includes it.{way_out}",
            ) from error
    # The FMU ships what it needs, but does not tell the loader to look beside it.
    _load(neighbours / missing, neighbours, fmu, (*wanted, missing))
    return _load(path, neighbours, fmu, (*wanted, missing))
