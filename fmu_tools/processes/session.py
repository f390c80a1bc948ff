"""The inside of a child process.

A request is a pickled function and its arguments. The child calls it with the `Session` first,
and sends any number of "emit" and "log" messages, then one "return" or "raise".
"""

import contextlib
import logging
import os
import pickle
import shutil
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import cloudpickle
import psutil

from fmu_tools.errors import PassivenetError
from fmu_tools.processes.channel import LOG_FILE, map_trace, read_message, write_message
from fmu_tools.processes.tree import bind_descendants, kill_descendants, kill_group

_POLL_SECONDS = 0.2
_LOG_LIMIT = 4 << 20
_LOG_KEPT = 1 << 16
_leaving = threading.Lock()


class Session:
    """What the requests to one child share."""

    def __init__(self, folder: Path, timeout: float, replies: BinaryIO) -> None:
        self.folder = folder
        self.timeout = timeout
        self.log = folder / LOG_FILE
        self.trace = map_trace(folder)
        self.shard: Any = None
        self.workspace: Any = None
        self.first_usage: Any = None
        self._replies = replies
        self._lock = threading.Lock()

    def emit(self, value: object) -> None:
        self.post("emit", value)

    def post(self, kind: str, value: object) -> None:
        message = cloudpickle.dumps((kind, value))
        with self._lock:
            try:
                write_message(self._replies, message)
            except OSError:
                _leave(self.folder)

    def clear_log(self) -> None:
        os.ftruncate(2, 0)


class _Forwarder(logging.Handler):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session

    def emit(self, record: logging.LogRecord) -> None:
        ours = record.name.startswith(("fmu_tools", "passivenet"))
        if ours or record.levelno >= logging.ERROR:
            self._session.post("log", (record.name, record.levelno, record.getMessage()))


def serve(
    folder: Path, parent: int, timeout: float, warm_up: Callable[[], None] | None = None
) -> NoReturn:
    """Answer the requests on standard input until it ends or the parent does."""
    # From here on, whatever an FMU prints goes to the log, and whatever it reads is empty.
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    threading.Thread(target=_watch_parent, args=(folder, parent), daemon=True).start()
    _adjust_limits()
    bind_descendants()
    session = Session(folder, timeout, replies)
    logging.root.handlers = [_Forwarder(session)]
    logging.root.setLevel(logging.INFO)
    if warm_up is not None:
        warm_up()
    while (request := read_message(requests)) is not None:
        try:
            function, arguments = pickle.loads(request)
            session.post("return", function(session, *arguments))
        except BaseException as error:
            session.trace.call = 0
            session.post("raise", portable(error))
    _leave(folder)


def portable(error: BaseException) -> BaseException:
    """Return an error that the parent can unpickle, with the child's traceback as a note."""
    if isinstance(error, PassivenetError):
        return error
    details = "".join(traceback.format_exception(error))
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(f"In the process that runs the FMUs:\n{details}")
    return error


def _adjust_limits() -> None:
    if sys.platform != "win32":
        import resource

        # A crash is expected here, and must not leave a core file in the user's folder.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 1 << 16 if most == resource.RLIM_INFINITY else most
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def _watch_parent(folder: Path, parent: int) -> None:
    """Keep the log short while the parent lives, and then end this process."""
    while _parent_outlasts(parent, _POLL_SECONDS):
        with contextlib.suppress(OSError):
            if os.fstat(2).st_size > _LOG_LIMIT:
                with (folder / LOG_FILE).open("rb") as log:
                    log.seek(-_LOG_KEPT, os.SEEK_END)
                    tail = log.read(_LOG_KEPT)
                os.ftruncate(2, 0)
                os.write(2, tail)
    _leave(folder)


def _parent_outlasts(parent: int, seconds: float) -> bool:
    if sys.platform == "win32":
        # Windows gives an orphan no new parent.
        try:
            psutil.Process(parent).wait(seconds)
        except psutil.Error as error:
            return isinstance(error, psutil.TimeoutExpired)
        return False
    time.sleep(seconds)
    return os.getppid() == parent


def _leave(folder: Path) -> NoReturn:
    """End this process and its group, and remove the scratch folder, as the parent cannot."""
    _leaving.acquire()
    # Once it has another name, neither the job nor a nested child can add to the folder.
    with contextlib.suppress(OSError):
        folder = folder.rename(folder.with_name(folder.name + "-ending"))
    shutil.rmtree(folder, ignore_errors=True)
    if sys.platform == "win32" or os.getpgrp() == os.getpid():
        kill_descendants(os.getpid())
        kill_group(os.getpid())
    os._exit(0)
