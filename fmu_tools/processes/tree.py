"""End all that a process has started. Each way finds some that the others miss."""

import contextlib
import ctypes
import os
import signal
import sys

import psutil

# From winnt.h.
_EXTENDED_LIMIT_INFORMATION = 9
_KILL_ON_JOB_CLOSE = 0x2000
_LIMITS_WORDS = 36 if sys.maxsize > 2**32 else 28  # of 32 bits
_FLAGS_WORD = 4


def bind_descendants() -> None:
    """Have Windows, which has no groups, kill all that this process starts when it ends."""
    if sys.platform == "win32":
        from ctypes.wintypes import HANDLE

        kernel = ctypes.WinDLL("kernel32", use_last_error=True)
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = HANDLE
        # The job's only handle stays open for as long as this process lives.
        job, own = HANDLE(kernel.CreateJobObjectW(None, None)), HANDLE(kernel.GetCurrentProcess())
        limits = (ctypes.c_uint32 * _LIMITS_WORDS)()
        limits[_FLAGS_WORD] = _KILL_ON_JOB_CLOSE
        information = _EXTENDED_LIMIT_INFORMATION, limits, ctypes.sizeof(limits)
        if not (
            kernel.SetInformationJobObject(job, *information)
            and kernel.AssignProcessToJobObject(job, own)
        ):
            raise ctypes.WinError(ctypes.get_last_error())


def kill_descendants(pid: int) -> None:
    """Kill those that can be traced to a living process, even if they have left its group."""
    with contextlib.suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                descendant.kill()


def kill_group(leader: int) -> None:
    """Kill a process group, with its orphans."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
