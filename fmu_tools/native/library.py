"""Load an FMU's shared library, and bind its functions with FMPy's prototypes.

FMPy's own classes load and unload the library with each instance, and need every function of the
standard to be there. Here a library is loaded once, and a function is bound when first used.
"""

import contextlib
import ctypes
import functools
import itertools
import os
import shutil
import sys
import tempfile
import typing
from pathlib import Path
from typing import Any

from fmpy import fmi2, fmi3

from fmu_tools.archive import Fmu
from fmu_tools.errors import InputError
from fmu_tools.native import linking
from fmu_tools.native.space import Prototype, Space

_CLASSES = (fmi2.FMU2Slave, fmi2.FMU2Model, fmi3.FMU3Slave, fmi3.FMU3Model)
_copy_numbers = itertools.count()


class Library:
    """One loaded copy of an FMU's code. A private copy has global variables of its own."""

    def __init__(self, fmu: Fmu, space: Space, *, private: bool = False) -> None:
        self.fmu = fmu
        self.space = space
        self.version = fmu.fmi_version
        original = linking.library_path(fmu)
        linking.loaded.add(fmu)
        self._functions: dict[str, Any] = {}
        self._copy = _private_copy(original) if private else None
        self._handle = space.load(self._copy or original, original.parent, fmu)
        if self._copy is not None and sys.platform != "win32":
            self._copy.unlink()

    def optional(self, name: str) -> Any:
        """Return the function fmi2NAME or fmi3NAME, or None where the library lacks it."""
        if name not in self._functions:
            symbol = f"fmi{self.version}{name}"
            self._functions[name] = self._find(symbol, _prototype(symbol))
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
        return [symbol for symbol in symbols if self._find(symbol, (None, [])) is None]

    def checksum_of_globals(self) -> int:
        return self.space.checksum_of_globals(self._handle, linking.library_path(self.fmu))

    def unload(self) -> None:
        """Unload a private copy whose instance has been freed."""
        self.space.unload(self._handle)
        if self._copy is not None:
            # Windows keeps the file while anything holds it. It goes with the scratch folder.
            with contextlib.suppress(OSError):
                self._copy.unlink()

    def _find(self, symbol: str, prototype: Prototype) -> Any:
        # Code that is compiled from an FMU's sources carries the model identifier as a prefix.
        names = symbol, f"{self.fmu.interface.identifier}_{symbol}"
        found = (self.space.find(self._handle, name, prototype) for name in names)
        return next(filter(None, found), None)


@functools.cache
def shared_library(fmu: Fmu, space: Space) -> Library:
    """Return the copy that instances share. It is never unloaded: many FMUs cannot stand that."""
    return Library(fmu, space)


@functools.cache
def _prototype(symbol: str) -> Prototype:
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
