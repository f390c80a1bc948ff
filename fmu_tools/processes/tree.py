"""End all that a process has started. Each of the two ways finds some that the other misses."""

import contextlib
import os
import signal
import sys

import psutil


def kill_descendants(pid: int) -> None:
    """Kill those that can be traced to a living process, even if they have left its group."""
    with contextlib.suppress(psutil.Error):
        for descendant in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                descendant.kill()


def kill_group(leader: int) -> None:
    """Kill a process group, with its orphans. Windows cannot."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
