"""Start a child process, watch the FMU calls in it, and leave nothing behind when it ends.

The first child leads a process group, which holds its own children and whatever the FMUs start.
Ctrl-C does not reach that group: the parent ends it. If the parent is killed, the child does.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import BinaryIO, ClassVar

import psutil

from fmu_tools.errors import RunError
from fmu_tools.native.faults import last_words, read_log
from fmu_tools.native.layout import Trace
from fmu_tools.processes.channel import (
    LOG_FILE,
    TRACE_BYTES,
    TRACE_FILE,
    hang_up,
    map_trace,
    open_pipe,
    read_message,
    write_message,
)
from fmu_tools.processes.protocols import ChildLost
from fmu_tools.processes.session import serve
from fmu_tools.processes.tree import kill_descendants, kill_group
from fmu_tools.wine.endings import ending
from fmu_tools.wine.keeper import SCRATCH_VARIABLE, end_session, session_prefix

_POLL_SECONDS = 0.1
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class LocalChild:
    """Implements `Child`. A `nested` child is started by a child, and joins its process group.

    With `fork`, a nested child starts as a copy of this process where that is safe, which takes
    milliseconds, not most of a second.
    """

    def __init__(self, timeout: float, *, nested: bool = False, fork: bool = False) -> None:
        self._timeout = timeout
        self._nested = nested
        self._lock = threading.RLock()
        self._process: subprocess.Popen[bytes] | None = None
        self._code: int | None = None
        self._lost: ChildLost | None = None
        self._hung = False
        self._seen = (0, time.monotonic())
        self._folder = Path(tempfile.mkdtemp(prefix="passivenet-"))
        try:
            (self._folder / TRACE_FILE).write_bytes(bytes(TRACE_BYTES))
            self._trace = map_trace(self._folder)
            self._launch(fork and _can_fork())
        except BaseException as error:
            shutil.rmtree(self._folder, ignore_errors=True)
            if not isinstance(error, OSError):
                raise
            raise RunError(
                f"a process for the FMUs cannot be started: {error}",
                place=str(self._folder.parent),
                remedy="Free some memory or disk space, or use fewer workers.",
            ) from error
        _Watchdog.add(self)

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError, ValueError):
            write_message(self._requests, message)

    def receive(self) -> bytes:
        with contextlib.suppress(OSError, ValueError):
            message = read_message(self._replies)
            if message is not None:
                return message
        raise self._end()

    def close(self) -> None:
        self._end()

    def watch(self) -> None:
        """Kill the child if one call has taken too long, and its group if it has died."""
        with self._lock:
            if self._lost is not None:
                return
            count, now = self._trace.count, time.monotonic()
            if count != self._seen[0] or not self._trace.call:
                self._seen = (count, now)
            elif now - self._seen[1] > self._timeout:
                self._hung = True
            # A process that the child started may hold the pipe open after the child's death.
            if self._hung or self._has_ended():
                self._kill()

    def _launch(self, fork: bool) -> None:
        child_reads, requests = open_pipe()
        replies, child_writes = open_pipe()
        self._requests: BinaryIO = os.fdopen(requests, "wb", buffering=0)
        self._replies: BinaryIO = os.fdopen(replies, "rb")
        log = os.open(self._folder / LOG_FILE, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        try:
            (self._fork if fork else self._spawn)(child_reads, child_writes, log)
        finally:
            for descriptor in (child_reads, child_writes, log):
                os.close(descriptor)

    def _spawn(self, reads: int, writes: int, log: int) -> None:
        environment = {
            **os.environ,
            **dict.fromkeys(_ONE_THREAD, "1"),
            **dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self._folder)),
            **({} if self._nested else {SCRATCH_VARIABLE: str(self._folder)}),
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        arguments = (self._folder, os.getpid(), self._timeout)
        self._process = subprocess.Popen(
            # -u also unbuffers C's standard output, so an FMU's last words survive its crash.
            [sys.executable, "-uPm", "fmu_tools.processes.child", *map(str, arguments)],
            stdin=reads,
            stdout=writes,
            stderr=log,
            env=environment,
            start_new_session=not self._nested,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._pid = self._process.pid

    def _fork(self, reads: int, writes: int, log: int) -> None:
        parent = os.getpid()
        with warnings.catch_warnings():
            # The other threads only poll, and the copy uses none of their locks.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = os.fork()
        if self._pid == 0:
            try:
                _Watchdog.forget()
                for target, source in enumerate((reads, writes, log)):
                    os.dup2(source, target)
                tempfile.tempdir = os.environ["TMPDIR"] = str(self._folder)
                serve(self._folder, parent, self._timeout)
            finally:
                os._exit(1)

    def _has_ended(self, wait: bool = False) -> bool:
        if self._code is None and self._process is not None:
            self._code = self._process.wait() if wait else self._process.poll()
        elif self._code is None:
            pid, status = os.waitpid(self._pid, 0 if wait else os.WNOHANG)
            self._code = os.waitstatus_to_exitcode(status) if pid else None
        return self._code is not None

    def _kill(self) -> None:
        """Kill the child and its group, once, while their number cannot have been reused."""
        if not _Watchdog.remove(self):
            return
        if self._code is None:
            if not self._nested:
                kill_descendants(self._pid)
            with contextlib.suppress(psutil.Error):
                psutil.Process(self._pid).kill()
        if not self._nested:
            kill_group(self._pid)
            if session_prefix(self._folder).exists():
                end_session(self._folder)
        hang_up(self._requests)
        hang_up(self._replies)

    def _end(self) -> ChildLost:
        with self._lock:
            if self._lost is None:
                self._kill()
                self._has_ended(wait=True)
                self._lost = self._explain()
                self._trace = Trace()
                self._requests.close()
                self._replies.close()
                _remove(self._folder)
            return self._lost

    def _explain(self) -> ChildLost:
        log = read_log(self._folder / LOG_FILE)
        if self._hung:
            cause = f"did not return within the timeout of {self._timeout:g} s"
        else:
            cause = last_words(log) or ending(self._code or 0)
        trace = self._trace
        return ChildLost(
            cause if trace.call else f"it {cause}",
            position=trace.position if trace.call else None,
            call=trace.call,
            time=trace.time,
            log=log,
            hung=self._hung,
        )


def _can_fork() -> bool:
    """A copy would lack the threads that an FMU has started, and wait for them for ever."""
    if sys.platform != "linux":
        return False
    return bool(psutil.Process().num_threads() <= threading.active_count())


def _remove(folder: Path) -> None:
    # The rest of the group has been killed, but may still be creating a file as it goes.
    for _ in range(20):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(0.01)


class _Watchdog:
    """One thread that looks in on all children of this process, for as long as there are any."""

    _children: ClassVar[set[LocalChild]] = set()
    _lock = threading.Lock()
    _running = False

    @classmethod
    def add(cls, child: LocalChild) -> None:
        with cls._lock:
            cls._children.add(child)
            if not cls._running:
                cls._running = True
                threading.Thread(target=cls._run, name="FMU watchdog", daemon=True).start()

    @classmethod
    def remove(cls, child: LocalChild) -> bool:
        with cls._lock:
            watched = child in cls._children
            cls._children.discard(child)
            return watched

    @classmethod
    def forget(cls) -> None:
        """After a fork, the children and the thread are the other process's."""
        cls._children, cls._lock, cls._running = set(), threading.Lock(), False

    @classmethod
    def _run(cls) -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            with cls._lock:
                children = list(cls._children)
                if not children:
                    cls._running = False
                    return
            for child in children:
                child.watch()
