"""Measure what FMUs leak into their process, or its host under Wine: memory, files, thread keys."""

import ctypes
import functools
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import psutil

from fmu_tools.wine.host import Host

_RESERVED_KEYS = 32
_ALL_KEYS = 1 << 16


class Usage(NamedTuple):
    memory: int
    files: int
    thread_keys: int

    def exceeds(self, before: "Usage", allowance: "Usage") -> bool:
        return any(
            now - then > most for now, then, most in zip(self, before, allowance, strict=True)
        )


# Each process's host, with what that had used before any FMU was loaded.
_hosts: dict[int, tuple[Host, Usage, float]] = {}


def count_in(host: Host) -> None:
    """From now on, what the host uses counts as this process's."""
    _hosts[os.getpid()] = host, Usage(*host.resources()), host.cpu_seconds()


def cpu_seconds() -> float:
    """Like `time.process_time`."""
    if os.getpid() not in _hosts:
        return time.process_time()
    host, _, before = _hosts[os.getpid()]
    return time.process_time() + host.cpu_seconds() - before


def usage() -> Usage:
    # Memory that has been freed is no leak, but counts as resident until it is handed back.
    if sys.platform == "linux" and hasattr(_libc(), "malloc_trim"):
        _libc().malloc_trim(0)
    process = psutil.Process()
    files = process.num_handles() if sys.platform == "win32" else process.num_fds()
    own = Usage(process.memory_info().rss, files, first_free_thread_key())
    if os.getpid() not in _hosts:
        return own
    host, before, _ = _hosts[os.getpid()]
    return Usage(*(a + b - c for a, b, c in zip(own, host.resources(), before, strict=True)))


def first_free_thread_key() -> int:
    """Return a number that grows with each thread key that is leaked."""
    keys = _take_keys(_RESERVED_KEYS + 1)
    _release_keys(keys)
    return 0 if sys.platform == "win32" else keys[-1] if len(keys) > _RESERVED_KEYS else _ALL_KEYS


@contextmanager
def reserve_thread_keys() -> Iterator[None]:
    """Keep a few thread keys from the instances that are made in this block.

    OpenModelica's FMUs leak a key with each instance. They go on working when the process has
    none left, but the next library to be loaded crashes.
    """
    keys = _take_keys(_RESERVED_KEYS)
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
