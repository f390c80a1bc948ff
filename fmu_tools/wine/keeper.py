"""End the Wine processes of one session. As a program, do so once its owner has died.

Wine's processes leave their parent and their group, so they are known by their prefix alone. The
program is `python -m fmu_tools.wine.keeper SCRATCH OWNER`, for when the owner's supervisor has been
killed, and cannot see to this.
"""

import contextlib
import os
import shutil
import sys
import time
from pathlib import Path

import psutil

# Names the scratch folder of the child that leads this process's group.
SCRATCH_VARIABLE = "PASSIVENET_SCRATCH"

_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 5.0


def session_prefix(scratch: Path) -> Path:
    return scratch / "wine"


def members(scratch: Path) -> list[psutil.Process]:
    """Return the living processes whose prefix is this session's."""
    prefix, found = str(session_prefix(scratch)), []
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if pid != os.getpid() and process.environ().get("WINEPREFIX") == prefix:
                found.append(process)
    return found


def is_server(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return bool(process.name().startswith("wineserver"))
    return False


def end_session(scratch: Path) -> None:
    """Kill them all, and those that they start meanwhile."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        found = members(scratch)
        if not found:
            return
        for process in found:
            with contextlib.suppress(psutil.Error):
                folder = Path(process.cwd()) if is_server(process) else None
                process.kill()
                # The server works beside its socket, which may be in /run/user or /tmp.
                if folder is not None and folder.name.startswith("server-"):
                    shutil.rmtree(folder, ignore_errors=True)
        time.sleep(_POLL_SECONDS / 50)


def _keep(scratch: Path, owner: int) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(owner)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    end_session(scratch)
    shutil.rmtree(session_prefix(scratch), ignore_errors=True)


if __name__ == "__main__":
    _keep(Path(sys.argv[1]), int(sys.argv[2]))
