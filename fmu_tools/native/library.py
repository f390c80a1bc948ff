"""Load an FMU's shared library, and bind its functions with FMPy's prototypes.

FMPy's own classes load and unload the library with each instance, and need every function of the
standard to be there. Here a library is loaded once, and a function is bound when first used.
"""

import _ctypes
import contextlib
import ctypes
import functools
import itertools
import os
import re
import shutil
import sys
import tempfile
import typing
from pathlib import Path
from typing import Any

import fmpy
from fmpy import fmi2, fmi3

from fmu_tools.archive import Fmu
from fmu_tools.errors import InputError
from fmu_tools.native import global_data, linking
from fmu_tools.native.faults import write_log

_CLASSES = (fmi2.FMU2Slave, fmi2.FMU2Model, fmi3.FMU3Slave, fmi3.FMU3Model)
_MISSING = re.compile(r"([^\s:]+): cannot open shared object file|Library not loaded: (\S+)")
_copy_numbers = itertools.count()


class Library:
    """One loaded copy of an FMU's code. A private copy has global variables of its own."""

    def __init__(self, fmu: Fmu, *, private: bool = False) -> None:
        self.fmu = fmu
        self.version = fmu.fmi_version
        original = linking.library_path(fmu)
        linking.loaded.add(fmu)
        self._functions: dict[str, Any] = {}
        self._copy = _private_copy(original) if private else None
        self._dll = _load(self._copy or original, original.parent, fmu)
        if self._copy is not None and sys.platform != "win32":
            self._copy.unlink()

    def optional(self, name: str) -> Any:
        """Return the function fmi2NAME or fmi3NAME, or None where the library lacks it."""
        if name not in self._functions:
            symbol = f"fmi{self.version}{name}"
            function = self._find(symbol)
            if function is not None:
                function.restype, function.argtypes = _prototype(symbol)
            self._functions[name] = function
        return self._functions[name]

    def __getitem__(self, name: str) -> Any:
        function = self._functions.get(name) or self.optional(name)
        if function is None:
            raise InputError(
                f"the FMU's library lacks fmi{self.version}{name}, which is needed to run it",
                place=str(self.fmu.path),
                remedy="Export the FMU again, or ask its vendor for a sound copy.",
            )
        return function

    def missing_functions(self) -> list[str]:
        """Return the functions that the standard asks of this side of the FMU, and it lacks."""
        owner = _CLASSES[2 * (self.version - 2) + (self.fmu.kind == "model-exchange")]
        symbols = [name for name in dir(owner) if name.startswith(f"fmi{self.version}")]
        return [symbol for symbol in symbols if self._find(symbol) is None]

    def checksum_of_globals(self) -> int:
        return global_data.checksum(self._dll._handle, linking.library_path(self.fmu))

    def unload(self) -> None:
        """Unload a private copy whose instance has been freed."""
        release = getattr(_ctypes, "FreeLibrary" if sys.platform == "win32" else "dlclose")
        release(self._dll._handle)
        if self._copy is not None:
            # Windows keeps the file while anything holds it. It goes with the scratch folder.
            with contextlib.suppress(OSError):
                self._copy.unlink()

    def _find(self, symbol: str) -> Any:
        # Code that is compiled from an FMU's sources carries the model identifier as a prefix.
        prefixed = f"{self.fmu.interface.identifier}_{symbol}"
        return getattr(self._dll, symbol, None) or getattr(self._dll, prefixed, None)


@functools.cache
def shared_library(fmu: Fmu) -> Library:
    """Return the copy that instances share. It is never unloaded: many FMUs cannot stand that."""
    return Library(fmu)


def address(function: Any) -> int | None:
    return None if function is None else ctypes.c_void_p.from_buffer(function).value


@functools.cache
def callbacks(version: int) -> Any:
    """Return FMI 2's callback functions, or FMI 3's logger. The cache keeps them alive."""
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
    functions.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(address(fmpy.calloc))
    functions.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(address(fmpy.free))
    # The proxy fills in a message's variadic arguments. FMPy does not have it on all platforms.
    with contextlib.suppress(OSError):
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(functions))
    return ctypes.pointer(functions)


@functools.cache
def _prototype(symbol: str) -> tuple[Any, list[Any]]:
    method = next(getattr(owner, symbol) for owner in _CLASSES if hasattr(owner, symbol))
    types = dict(method.__annotations__)
    result = types.pop("return")
    arguments = [(*typing.get_args(declared), declared)[0] for declared in types.values()]
    return {int: ctypes.c_int, bytes: ctypes.c_char_p}.get(result, result), arguments


def _private_copy(original: Path) -> Path:
    # A name is never used twice, as a library that refuses to unload would be found again.
    name = f"{original.stem}-{os.getpid()}-{next(_copy_numbers)}{original.suffix}"
    return Path(shutil.copy(original, _mirror(original.parent, os.getpid()) / name))


@functools.cache
def _mirror(folder: Path, process: int) -> Path:
    """Return a scratch folder from which a library finds what lies around it in `folder`."""
    root = Path(tempfile.mkdtemp(prefix="copies-"))
    mirror = root / folder.parent.name / folder.name
    mirror.mkdir(parents=True)
    if sys.platform != "win32":
        (root / "resources").symlink_to(folder.parent.parent / "resources")
        for neighbour in folder.iterdir():
            (mirror / neighbour.name).symlink_to(neighbour)
    return mirror


def _load(path: Path, neighbours: Path, fmu: Fmu, wanted: tuple[str, ...] = ()) -> ctypes.CDLL:
    if sys.platform == "win32":
        os.add_dll_directory(str(neighbours))
    try:
        return ctypes.CDLL(str(path), linking.load_mode(fmu))
    except OSError as error:
        match = _MISSING.search(str(error))
        missing = Path(match[1] or match[2]).name if match else None
        if missing is None or missing == path.name:
            raise InputError(
                f"the FMU's library cannot be loaded: {str(error).removeprefix(f'{path}: ')}",
                place=str(fmu.path),
                remedy="Ask its vendor for an FMU that is built for this system, or has C sources.",
            ) from error
        if missing in wanted or not (neighbours / missing).is_file():
            raise InputError(
                f"the FMU needs the shared library {missing}, which is not on this machine",
                place=str(fmu.path),
                remedy=f"Install the package that provides {missing}, or ask the vendor for an "
                "FMU that includes it.",
            ) from error
    # The FMU ships what it needs, but does not tell the loader to look beside it.
    _load(neighbours / missing, neighbours, fmu, (*wanted, missing))
    return _load(path, neighbours, fmu, (*wanted, missing))
