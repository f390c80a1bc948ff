"""Look at the global variables of a loaded library, which all its instances share."""

import ctypes
import struct
import sys
import zlib
from pathlib import Path

import numpy as np

# From the ELF specification, for 64 bits and little-endian.
_HEADER = struct.Struct("<32xQ16xH")  # where the segments are listed, and how many there are
_SEGMENT = struct.Struct("<II8xQ16xQ8x")  # type, flags, address and size in memory
_LOADED, _WRITABLE = 1, 2
_WORD = 8


def checksum(handle: int, file: Path) -> int:
    """Sum up the writable data of the library that dlopen gave this handle. Zero except on Linux.

    Addresses are left out, since they differ from one process to the next.
    """
    if sys.platform != "linux" or ctypes.sizeof(ctypes.c_void_p) != _WORD:
        return 0
    # A handle is the library's `link_map`, which begins with where it was loaded.
    base, total = ctypes.c_size_t.from_address(handle).value, 0
    maps = Path("/proc/self/maps").read_bytes().splitlines()
    ends = [int(end, 16) for line in maps for end in line.split()[0].split(b"-")]
    borders = np.array(ends, dtype=np.uint64)
    for address, size in _writable_segments(file):
        first, last = (base + address) // _WORD, -(-(base + address + size) // _WORD)
        words = np.ctypeslib.as_array(
            (ctypes.c_uint64 * (last - first)).from_address(first * _WORD)
        )
        used = words[words != 0]
        is_address = np.searchsorted(borders, used, side="right") % 2 == 1
        total = zlib.crc32(used[~is_address].tobytes(), total)
    return total


def _writable_segments(file: Path) -> list[tuple[int, int]]:
    with file.open("rb") as content:
        start, count = _HEADER.unpack(content.read(_HEADER.size))
        content.seek(start)
        segments = _SEGMENT.iter_unpack(content.read(count * _SEGMENT.size))
    return [
        (at, size) for kind, flags, at, size in segments if kind == _LOADED and flags & _WRITABLE
    ]
