"""Look at the global variables of a loaded library, which all its instances share."""

import ctypes
import os
import struct
import sys
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

# From the ELF specification, for 64 bits and little-endian.
_HEADER = struct.Struct("<32xQ16xH")  # where the segments are listed, and how many there are
_SEGMENT = struct.Struct("<II8xQ16xQ8x")  # type, flags, address and size in memory
_LOADED, _WRITABLE = 1, 2
_WORD = 8
# From the PE specification.
_PE_HEADER_AT = 60
_PE_HEADER = struct.Struct("<6xH12xH2x")  # how many sections there are, and what precedes them
_PE_SECTION = struct.Struct("<8xII20xI")  # size in memory, address and flags
_PE_WRITABLE = 0x80000000


def checksum(handle: int, file: Path) -> int:
    """Sum up the writable data of the library that dlopen gave this handle. Zero except on Linux.

    Addresses are left out, since they differ from one process to the next.
    """
    if sys.platform != "linux" or ctypes.sizeof(ctypes.c_void_p) != _WORD:
        return 0
    # A handle is the library's `link_map`, which begins with where it was loaded.
    base, words = ctypes.c_size_t.from_address(handle).value, []
    for address, size in _writable_segments(file):
        first, last = (base + address) // _WORD, -(-(base + address + size) // _WORD)
        words.append(np.frombuffer(ctypes.string_at(first * _WORD, (last - first) * _WORD), "<u8"))
    return _sum_up(np.concatenate(words), os.getpid()) if words else 0


def of_dll(base: int, read: Callable[[int, int], bytes]) -> bytes:
    """Return the writable sections of the Windows library that `read` finds at `base`."""
    header = base + int.from_bytes(read(base + _PE_HEADER_AT, 4), "little")
    count, skipped = _PE_HEADER.unpack(read(header, _PE_HEADER.size))
    table = read(header + _PE_HEADER.size + skipped, count * _PE_SECTION.size)
    return b"".join(
        read(base + at, -(-size // _WORD) * _WORD)
        for size, at, flags in _PE_SECTION.iter_unpack(table)
        if flags & _PE_WRITABLE
    )


def checksum_of_changes(before: bytes, after: bytes, pid: int) -> int:
    """Sum up what has changed in a Windows library. As it loads, it draws random numbers."""
    old, new = (np.frombuffer(content, "<u8") for content in (before, after))
    return _sum_up(new[new != old], pid)


def _sum_up(words: NDArray[np.uint64], pid: int) -> int:
    maps = Path(f"/proc/{pid}/maps").read_bytes().splitlines()
    ends = [int(end, 16) for line in maps for end in line.split()[0].split(b"-")]
    used = words[words != 0]
    is_address = np.searchsorted(np.array(ends, dtype=np.uint64), used, side="right") % 2 == 1
    return zlib.crc32(used[~is_address].tobytes())


def _writable_segments(file: Path) -> list[tuple[int, int]]:
    with file.open("rb") as content:
        start, count = _HEADER.unpack(content.read(_HEADER.size))
        content.seek(start)
        segments = _SEGMENT.iter_unpack(content.read(count * _SEGMENT.size))
    return [
        (at, size) for kind, flags, at, size in segments if kind == _LOADED and flags & _WRITABLE
    ]
