"""What a supervisor and its child share: framed messages, and the files in the scratch folder."""

import mmap
import struct
from pathlib import Path
from typing import BinaryIO

from fmu_tools.native.layout import Trace

LOG_FILE = "log"
TRACE_FILE = "trace"
TRACE_BYTES = 64

_LENGTH = struct.Struct("<Q")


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
        return Trace.from_buffer(mmap.mmap(file.fileno(), TRACE_BYTES))
