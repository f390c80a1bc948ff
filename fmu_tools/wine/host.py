"""Start the host, and call functions in it. Whatever they are to see lies in shared memory."""

import ctypes
import mmap
import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from ctypes import c_char, c_uint32, c_uint64
from pathlib import Path
from typing import Any, NoReturn

import psutil

from fmu_tools.errors import InputError
from fmu_tools.wine import endings, prefix
from fmu_tools.wine.programs import host_program, wine_program

# The file is sparse, so only what is used takes room. An array may have 80 MB.
_SHARED_BYTES = 1 << 30
_ALIGNMENT = 16
_POLL_MILLISECONDS = 200
_PR_SET_PDEATHSIG = 1


class _Exchange(ctypes.Structure):
    """Mirrors host.h."""

    _fields_ = (
        *((name, c_uint64) for name in ("base", "trace", "program", "find", "function")),
        ("arguments", c_uint64 * 12),
        ("result", c_uint64),
        *((name, c_uint32) for name in ("error", "exception", "dialog")),
        ("detail", c_char * 1024),
    )


class Host:
    """One Windows process. Integers stand for the addresses in it.

    It maps the file `trace` too, and prints to this process's standard error, of which `read_log`
    gives the end. If it ends, `on_loss` is told how and with which last words, and must not return.
    """

    def __init__(
        self, trace: Path, read_log: Callable[[], bytes], on_loss: Callable[[str, bytes], NoReturn]
    ) -> None:
        self._read_log, self._on_loss = read_log, on_loss
        environment = prefix.session()
        with tempfile.NamedTemporaryFile(prefix="shared-") as file:
            file.truncate(_SHARED_BYTES)
            self._memory = mmap.mmap(file.fileno(), _SHARED_BYTES)
            paths = {"SHARED": Path(file.name), "TRACE": trace, "TEMP": Path(file.name).parent}
            for name, path in paths.items():
                environment[f"PASSIVENET_{name}"] = str(prefix.windows_path(path))
            self._process = _launch(environment)
            if not prefix.has_answered(self._process, prefix.START_SECONDS):
                raise prefix.failure("does not start the host", read_log())
        assert self._process.stdin and self._process.stdout
        self._requests, self._replies = self._process.stdin.fileno(), self._process.stdout.fileno()
        self._poll = select.poll()
        self._poll.register(self._replies, select.POLLIN)
        self.top = 0
        self._exchange = self.allocate(_Exchange)
        self._arguments = self._exchange.arguments
        self._shift = self._exchange.base - ctypes.addressof(self._exchange)
        self._texts: dict[bytes, int] = {}
        self._modules = {"host": self._exchange.program}
        self._functions: dict[tuple[str, str], int] = {}
        self.pid = self._process.pid
        self.trace: int = self._exchange.trace

    def allocate(self, c_type: Any) -> Any:
        """Return a zeroed object in shared memory, which lasts until `top` is set back."""
        start, size = self.top, ctypes.sizeof(c_type)
        if start + size > _SHARED_BYTES:
            raise MemoryError("the memory that is shared with Wine is used up")
        self.top += -(-size // _ALIGNMENT) * _ALIGNMENT
        fresh = c_type.from_buffer(self._memory, start)
        if start:
            ctypes.memset(ctypes.addressof(fresh), 0, size)
        return fresh

    def address(self, shared: Any) -> int:
        """Return where the host sees an object that lies in shared memory."""
        return int(ctypes.addressof(shared) + self._shift)

    def text(self, content: bytes) -> int:
        """Return the address of a copy that lasts, since FMUs keep the strings that they get."""
        if content not in self._texts:
            copy = self.allocate(c_char * (len(content) + 2))
            copy.raw = content
            self._texts[content] = self.address(copy)
        return self._texts[content]

    def call(self, function: int, *arguments: int) -> int:
        """Return all 64 bits of the result. A double is passed as its bits, and is never first."""
        self._exchange.function = function
        self._arguments[: len(arguments)] = arguments
        try:
            os.write(self._requests, b"\0")
        except BrokenPipeError:
            self._lose()
        # A process that the FMU has started may keep the pipe open after the host's death.
        while not self._poll.poll(_POLL_MILLISECONDS):
            if self._process.poll() is not None:
                self._lose()
        if not os.read(self._replies, 1):
            self._lose()
        result: int = self._exchange.result
        return result

    def load(self, library: Path, place: str) -> int:
        """Return the library's handle, or raise InputError with the reason."""
        path = str(prefix.windows_path(library)).encode("utf-16-le", "surrogatepass")
        before = self._read_log()
        handle = self.call(self._loader, self.text(path))
        if not handle:
            said = self._read_log().removeprefix(before)
            cause, remedy = endings.load_failure(self._exchange.error, said)
            raise InputError(cause, place=place, remedy=remedy)
        return handle

    def find(self, handle: int, symbol: str) -> int:
        """Return a function's address, or zero."""
        return self.call(self._exchange.find, handle, self.text(symbol.encode()))

    def function(self, module: str, symbol: str) -> int:
        """Return a function of the "host", or of a library of Windows."""
        if module not in self._modules:
            self._modules[module] = self.call(self._loader, self.text(module.encode("utf-16-le")))
        if (module, symbol) not in self._functions:
            self._functions[module, symbol] = self.find(self._modules[module], symbol)
        return self._functions[module, symbol]

    def read(self, address: int, size: int | None = None) -> bytes:
        """Return bytes of the host's own memory. Without a `size`, they end at the first zero."""
        if size is None:
            size = self.call(self.function("ucrtbase", "strlen"), address)
        copy, top = self.function("ucrtbase", "memcpy"), self.top
        buffer = self.allocate(c_char * size)
        self.call(copy, self.address(buffer), address, size)
        self.top = top
        return bytes(buffer)

    def cpu_seconds(self) -> float:
        # As clock_getcpuclockid numbers it. psutil counts whole ticks of 10 ms.
        return time.clock_gettime(~self.pid << 3 | 2)

    def resources(self) -> tuple[int, int, int]:
        """Its resident memory, its open files, and the first of its thread keys that is free."""
        key = self.call(self.function("kernel32", "TlsAlloc")) & 0xFFFFFFFF
        self.call(self.function("kernel32", "TlsFree"), key)
        process = psutil.Process(self.pid)
        return process.memory_info().rss, process.num_fds(), key

    def disown(self) -> None:
        """In a fork, let go of the other process's host."""
        for pipe in self._process.stdin, self._process.stdout:
            assert pipe is not None
            pipe.close()
        self._process.returncode = 0

    @property
    def _loader(self) -> int:
        return self.function("host", "load")

    def _lose(self) -> NoReturn:
        status, exchange = self._process.wait(), self._exchange
        if exchange.dialog:
            self._on_loss("opened a dialog box, which nobody can answer", exchange.detail)
        if exchange.exception:
            detail = exchange.detail.decode(errors="replace")
            self._on_loss(endings.crash(exchange.exception, detail), b"")
        self._on_loss(endings.ending_under_wine(status, self._read_log()), b"")


def _launch(environment: dict[str, str]) -> subprocess.Popen[bytes]:
    prctl = ctypes.CDLL(None).prctl

    def prepare() -> None:
        prefix.fix_addresses()
        # A host that hangs would not notice that this process was killed for it.
        prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    try:
        return subprocess.Popen(
            [wine_program(), str(prefix.windows_path(host_program()))],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            preexec_fn=prepare,
        )
    except OSError as error:
        raise prefix.failure(f"cannot be run: {error.strerror}") from error
