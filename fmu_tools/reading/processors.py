"""Read from a library's header which processors it is for. Its folder's name may not tell."""

import struct
from pathlib import Path

# The numbers that each format's specification gives to the processors that FMI names.
_ELF = {3: "x86", 62: "x86_64", 40: "aarch32", 183: "aarch64"}
_PE = {0x14C: "x86", 0x8664: "x86_64", 0x1C4: "aarch32", 0xAA64: "aarch64"}
_MACH_O = {7: "x86", 0x1000007: "x86_64", 12: "aarch32", 0x100000C: "aarch64"}
_HEADER_BYTES = 4096


def processors(library: Path) -> set[str]:
    """Empty where the header names none that is known, which leaves it to the system's loader."""
    try:
        with library.open("rb") as file:
            return set(filter(None, _named(file.read(_HEADER_BYTES))))
    except (OSError, struct.error):
        return set()


def _named(head: bytes) -> list[str | None]:
    if head.startswith(b"\x7fELF"):
        return [_ELF.get(*struct.unpack_from("<H", head, 18))]
    if head.startswith(b"MZ"):
        signature, machine = struct.unpack_from("<4sH", head, *struct.unpack_from("<I", head, 60))
        return [_PE.get(machine)] if signature == b"PE\0\0" else []
    if head.startswith((b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")):
        return [_MACH_O.get(*struct.unpack_from("<I", head, 4))]
    if head.startswith(b"\xca\xfe\xba\xbe"):  # a universal binary, with 20 bytes on each part
        (count,) = struct.unpack_from(">I", head, 4)
        return [_MACH_O.get(*struct.unpack_from(">I", head, 8 + 20 * i)) for i in range(count)]
    return []
