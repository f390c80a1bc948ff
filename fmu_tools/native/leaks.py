"""Measure what FMUs leak into their process: memory, open files and thread keys."""

import ctypes
import functools
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

_SPARE_KEYS = 32
_ALL_KEYS = 1 << 16


class Usage(NamedTuple):
    memory: int
    files: int
    thread_keys: int

    def exceeds(self, before: "Usage", allowance: "Usage") -> bool:
        return any(
            now - then > most for now, then, most in zip(self, before, allowance, strict=True)
        )


def usage() -> Usage:
    return Usage(_memory(), _open_files(), first_free_thread_key())


def first_free_thread_key() -> int:
    """Return a number that grows with each thread key that is leaked."""
    keys = _take_keys(_SPARE_KEYS + 1)
    _release_keys(keys)
    return 0 if sys.platform == "win32" else keys[-1] if len(keys) > _SPARE_KEYS else _ALL_KEYS


@contextmanager
def spare_thread_keys() -> Iterator[None]:
    """Keep a few thread keys from the instances that are made in this block.

    OpenModelica's FMUs leak a key with each instance. They go on working when the process has
    none left, but the next library to be loaded crashes.
    """
    keys = _take_keys(_SPARE_KEYS)
    try:
        yield
    finally:
        _release_keys(keys)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _take_keys(count: int) -> list[int]:
    keys: list[int] = []
    key = ctypes.c_ulong()
    while sys.platform != "win32" and len(keys) < count:
        if _libc().pthread_key_create(ctypes.byref(key), None) != 0:
            break
        keys.append(key.value)
    return keys


def _release_keys(keys: list[int]) -> None:
    for key in keys:
        _libc().pthread_key_delete(ctypes.c_ulong(key))


def _memory() -> int:
    if sys.platform == "linux":
        # Memory that has been freed is no leak, but counts as resident until it is handed back.
        if hasattr(_libc(), "malloc_trim"):
            _libc().malloc_trim(0)
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE
    if sys.platform == "win32":
        # PROCESS_MEMORY_COUNTERS: two 32-bit numbers, the peak, and then the working set.
        counters = (ctypes.c_uint64 * 9)()
        this_process = ctypes.c_void_p(-1)
        ctypes.windll.psapi.GetProcessMemoryInfo(this_process, counters, ctypes.sizeof(counters))
        return int(counters[2])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _open_files() -> int:
    if sys.platform == "win32":
        count = ctypes.c_uint32()
        ctypes.windll.kernel32.GetProcessHandleCount(ctypes.c_void_p(-1), ctypes.byref(count))
        return count.value
    with os.scandir("/dev/fd") as entries:
        return sum(1 for _ in entries)
