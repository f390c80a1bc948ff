"""The address space of this process's host under Wine, which is started when it is first needed."""

import ctypes
import functools
import os
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

from fmu_tools.archive import Fmu
from fmu_tools.native import global_data
from fmu_tools.native.faults import die, read_log
from fmu_tools.native.layout import Trace
from fmu_tools.native.leaks import count_in
from fmu_tools.native.space import Prototype
from fmu_tools.reading.host import WINDOWS, fmpy_folder
from fmu_tools.wine.functions import Function
from fmu_tools.wine.host import Host
from fmu_tools.wine.prefix import windows_path

_running: list["WineSpace"] = []


def wine_space(trace: Trace, log: Path) -> "WineSpace":
    if not _running:
        # An FMU that ends its host ends this process too, as it would if it ran here.
        _running.append(WineSpace(Host(trace.file, functools.partial(read_log, log), die)))
    return _running[0]


def _forget() -> None:
    while _running:
        _running.pop().host.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


class WineSpace:
    """Implements `Space`."""

    def __init__(self, host: Host) -> None:
        self.host = host
        self._as_loaded: dict[int, bytes] = {}
        names = ("host", "log_fmi2"), ("ucrtbase", "calloc"), ("ucrtbase", "free")
        functions = host.allocate(ctypes.c_uint64 * 5)  # fmi2CallbackFunctions
        functions[:3] = [host.function(*name) for name in names]
        self._callbacks = {2: host.address(functions), 3: host.function("host", "log_fmi3")}
        count_in(host)

    def allocate(self, c_type: Any) -> Any:
        return self.host.allocate(c_type)

    def address(self, target: Any) -> int | None:
        if isinstance(target, Function):
            return target.address
        return None if target is None else self.host.address(target)

    def path(self, path: Path) -> PurePath:
        return windows_path(path)

    def load(self, path: Path, neighbours: Path, fmu: Fmu) -> int:
        handle = self.host.load(path, str(fmu.path))
        if path.parent == neighbours:  # Only the shared library is ever asked for its globals.
            self._as_loaded[handle] = global_data.of_dll(handle, self.host.read)
        return handle

    def unload(self, handle: int) -> None:
        self.host.call(self.host.function("kernel32", "FreeLibrary"), handle)

    def find(self, handle: int, symbol: str, prototype: Prototype) -> Function | None:
        address = self.host.find(handle, symbol)
        return Function(self.host, address, *prototype) if address else None

    def checksum_of_globals(self, handle: int, file: Path) -> int:
        now = global_data.of_dll(handle, self.host.read)
        return global_data.checksum_of_changes(self._as_loaded[handle], now, self.host.pid)

    def callbacks(self, version: int) -> int:
        return self._callbacks[version]

    def sundials(self, parts: tuple[str, ...]) -> list[Any]:
        folder = fmpy_folder() / "sundials" / str(WINDOWS)
        paths = (folder / f"sundials_{part}.dll" for part in parts)
        return [self.host.load(path, str(path)) for path in paths]

    def compiled(self, symbol: str) -> Function:
        return Function(self.host, self.host.function("host", symbol), ctypes.c_int, [])

    def stepper(self, batch: Any) -> Callable[[], int]:
        call, words = (
            self.host.call,
            (self.compiled("step_batch").address, self.host.address(batch)),
        )
        return lambda: ctypes.c_int(call(*words)).value
