"""The folders in which an FMU expects files: the working folder, and its resources.

A process that holds one FMU can have stand-ins for both. They offer what the true ones hold, and
keep what is written to themselves.
"""

import contextlib
import functools
import os
import shutil
from pathlib import Path

from fmu_tools.archive import Fmu
from fmu_tools.files import cache_folder
from fmu_tools.shard import InstanceSpec

# A file that an earlier run left must not be written through a link. Such files are small and few,
# and copies of everything could be huge.
_LARGEST_COPY = 1 << 18
_MOST_COPIES = 100

_stand_ins: dict[str, Path] = {}


class Workspace:
    """Makes the stand-ins in `scratch`, and moves this process into them for good."""

    def __init__(self, scratch: Path, spec: InstanceSpec) -> None:
        fmu, files, here = spec.fmu, scratch / "fmu", Path.cwd()
        # A file name among the values may lead out of the working folder.
        levels = max((str(value).count("..") for value in spec.values.values()), default=0)
        self._working = scratch / "working"
        for inner in reversed([here, *here.parents][:-1][:levels]):
            _mirror(inner.parent, self._working, but=inner.name)
            self._working /= inner.name
        self._resources = _stand_ins[fmu.sha256] = files / "resources"
        _mirror(here, self._working)
        files.mkdir()
        _mirror(fmu.files / "resources", self._resources)
        for name in ("binaries", "modelDescription.xml"):
            _link(fmu.files / name, files / name)
        resources.cache_clear()
        os.environ["PASSIVENET_CACHE"] = str(cache_folder(""))  # It may be a relative path.
        os.chdir(self._working)
        self._before = self._state()

    def was_written(self) -> bool:
        """Whether a file has been made, changed or removed, or the working folder left."""
        return self._state() != self._before or not self._working.samefile(".")

    def _state(self) -> dict[Path, int]:
        # Python's bytecode is no state of a model that is written in Python.
        kept = (path for path in self._resources.iterdir() if path.name != "__pycache__")
        paths = (self._working, *self._working.iterdir(), *kept)
        return {path: path.lstat().st_mtime_ns for path in paths}


@functools.cache
def resources(fmu: Fmu) -> tuple[Path, bytes]:
    """Return the folder of resources, and the way in which the FMU is told of it."""
    folder = _stand_ins.get(fmu.sha256) or fmu.files / "resources"
    return folder, os.fsencode(folder.as_uri() if fmu.fmi_version == 2 else f"{folder}{os.sep}")


def _mirror(source: Path, target: Path, but: str = "") -> None:
    target.mkdir()
    entries: list[Path] = []
    # An FMU need not have resources, and what we may not read, it may not read either.
    with contextlib.suppress(OSError):
        entries = [entry for entry in source.iterdir() if entry.name != but]
    small: dict[Path, float] = {}
    for entry in entries:
        with contextlib.suppress(OSError):
            if entry.is_file() and (status := entry.stat()).st_size <= _LARGEST_COPY:
                small[entry] = status.st_mtime
    copied = set(sorted(small, key=small.__getitem__, reverse=True)[:_MOST_COPIES])
    for entry in entries:
        with contextlib.suppress(OSError):
            (shutil.copy2 if entry in copied else _link)(entry, target / entry.name)
    # The file system's clock is too coarse to tell a change from the making of the folder.
    os.utime(target, (0, 0))


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source)
    except OSError:
        # Windows lets few users make links.
        if source.is_file():
            shutil.copy2(source, target)
