"""Run as a script, in a process group of its own: run omc, and end it if our parent dies."""

import os
import shutil
import signal
import subprocess
import sys
import threading


def end_process_tree(pid: int) -> None:
    """End the leader of a process group, with omc and any compiler under it."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)
    else:
        os.killpg(pid, signal.SIGKILL)


def _die_with_parent(scratch: str) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    shutil.rmtree(scratch, ignore_errors=True)
    end_process_tree(os.getpid())


def main() -> None:
    scratch, *command = sys.argv[1:]
    threading.Thread(target=_die_with_parent, args=[scratch], daemon=True).start()
    sys.exit(subprocess.call(command, stdin=subprocess.DEVNULL) != 0)


if __name__ == "__main__":
    main()
