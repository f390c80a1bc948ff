"""What the dynamic linker would share between different FMUs in one process.

It loads one library of each name, and has one copy of each of C++'s unique symbols. It also lets
any symbol that is already global stand in for a library's own. The last is cured by how a library
is loaded, and the others only by separate processes.
"""

import ctypes
import functools
import mmap
import os
import re
import struct
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fmu_tools.archive import Fmu

# From the ELF specification, for 64 bits and little-endian. pyelftools would take seconds over the
# symbols of a large FMU, in each process.
_MAGIC = b"\x7fELF\x02\x01"
_HEADER = struct.Struct("<40xQ12xH")  # where the sections are listed, and how many there are
_SECTION = struct.Struct("<4xI16xQQI20x")  # type, offset, size, and the section with its names
_SYMBOL = np.dtype([("name", "<u4"), ("info", "u1"), ("", "u1"), ("section", "<u2"), ("", "V16")])
_DYNAMIC_SYMBOLS = 11
_GLOBAL, _UNIQUE = 1, 10
# What the linker and the C++ standard library put in every file is the same everywhere.
_COMMON = re.compile(r"_(?!Z)|_Z(GV|T[ISV])?Z?N?K?(S[tsaiod]|9__gnu_cxx)")

loaded: set[Fmu] = set()


@functools.cache
def library_path(fmu: Fmu) -> Path:
    return fmu.library()


def conflicting(fmus: Iterable[Fmu]) -> set[str]:
    """Return the hashes of the FMUs that claim a name of another, or of one that is loaded."""
    every = {*fmus, *loaded}
    if len({fmu.sha256 for fmu in every}) < 2:
        return set()
    claimants = defaultdict(set)
    for fmu in every:
        for name in _claims(fmu):
            claimants[name].add(fmu.sha256)
    return {sha256 for hashes in claimants.values() if len(hashes) > 1 for sha256 in hashes}


def load_mode(fmu: Fmu) -> int:
    """Return the flags for dlopen, by which the FMU gets its own functions and variables."""
    return _load_mode(fmu, len(loaded)) if sys.platform == "linux" else ctypes.DEFAULT_MODE


@functools.cache
def _load_mode(fmu: Fmu, generation: int) -> int:
    # Deep binding hides the program's own `environ` and allocator, so it is not for every FMU.
    everything = ctypes.CDLL(None)
    names = (
        name for path in (library_path(fmu), *_helpers(fmu)) for name in _symbols(path, _GLOBAL)
    )
    taken = any(hasattr(everything, name) for name in names)
    return ctypes.DEFAULT_MODE | (getattr(os, "RTLD_DEEPBIND", 0) if taken else 0)


@functools.cache
def _claims(fmu: Fmu) -> set[str]:
    if library_path(fmu).suffix.lower() == ".dll":
        # Windows knows a library by its name, in any case, and each has symbols of its own.
        return {path.name.lower() for path in (library_path(fmu), *_helpers(fmu))}
    claims = set(_symbols(library_path(fmu), _UNIQUE))
    for helper in _helpers(fmu):
        # The FMU may load a helper itself, and make its symbols global.
        claims |= {helper.name, *_symbols(helper, _GLOBAL), *_symbols(helper, _UNIQUE)}
    return claims


@functools.cache
def _helpers(fmu: Fmu) -> list[Path]:
    main = library_path(fmu)
    folders = (main.parent, fmu.files / "resources", fmu.files / "binaries")
    names = "*" + "".join(f"[{c.lower()}{c.upper()}]" for c in main.suffix) + "*"
    patterns = (f"**/{names}", f"**/{names}", names)
    found = (path for top, glob in zip(folders, patterns, strict=True) for path in top.glob(glob))
    own = {side.identifier for side in fmu.description.interfaces}
    shipped = (path for path in found if path.is_file() and path.is_relative_to(fmu.files))
    return [path for path in shipped if path != main and path.stem not in own]


@functools.cache
def _symbols(library: Path, binding: int) -> list[str]:
    """Return the names that an ELF file defines with this binding. Other files have none."""
    with library.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            return []
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            try:
                return _defined(content, binding)
            except (struct.error, IndexError, ValueError):
                # It is for the loader to say what is wrong with the file.
                return []


def _defined(content: mmap.mmap, binding: int) -> list[str]:
    start, count = _HEADER.unpack_from(content)
    sections = [_SECTION.unpack_from(content, start + i * _SECTION.size) for i in range(count)]
    names = []
    for kind, offset, size, link in sections:
        if kind == _DYNAMIC_SYMBOLS:
            table = np.frombuffer(content[offset : offset + size], _SYMBOL)
            chosen = table[(table["info"] >> 4 == binding) & (table["section"] != 0)]
            for at in chosen["name"].tolist():
                first = sections[link][1] + at
                names.append(content[first : content.find(b"\0", first)].decode(errors="replace"))
    return [name for name in names if name and not _COMMON.match(name)]
