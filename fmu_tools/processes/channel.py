"""What a supervisor and its child share: framed messages, and the files in the scratch folder."""

import contextlib
import mmap
import os
import socket
import struct
import sys
from pathlib import Path
from typing import BinaryIO

from fmu_tools.native.layout import Trace

LOG_FILE = "log"
TRACE_FILE = "trace"
TRACE_BYTES = 64

_LENGTH = struct.Struct("<Q")


def open_pipe() -> tuple[int, int]:
    """Return the ends for reading and for writing. Sockets serve, where they can be passed on."""
    if sys.platform == "win32":
        return os.pipe()
    reader, writer = socket.socketpair()
    reader.setblocking(True)
    writer.setblocking(True)
    return reader.detach(), writer.detach()


def hang_up(pipe: BinaryIO) -> None:
    """End all waiting on a pipe, even if some process that an FMU forked holds its other end."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError), socket.socket(fileno=os.dup(pipe.fileno())) as end:
            end.setblocking(True)
            end.shutdown(socket.SHUT_RDWR)


def write_message(pipe: BinaryIO, message: bytes) -> None:
    """Write one message to an unbuffered pipe, which a fork cannot make it send twice."""
    rest = memoryview(_LENGTH.pack(len(message)) + message)
    while rest:
        rest = rest[pipe.write(rest) :]


def read_message(pipe: BinaryIO) -> bytes | None:
    """Read one message from a buffered pipe, or return None at its end."""
    header = pipe.read(_LENGTH.size)
    if len(header) < _LENGTH.size:
        return None
    (length,) = _LENGTH.unpack(header)
    message = pipe.read(length)
    return message if len(message) == length else None


def map_trace(folder: Path) -> Trace:
    with (folder / TRACE_FILE).open("r+b") as file:
        trace = Trace.from_buffer(mmap.mmap(file.fileno(), TRACE_BYTES))
    trace.file = folder / TRACE_FILE
    return trace
