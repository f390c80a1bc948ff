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
from fmu_tools.native.space import Space
from fmu_tools.shard import InstanceSpec
from fmu_tools.wine import programs

# A file that an earlier run left must not be written through a link. Such files are small and few,
# and copies of everything could be huge.
_LARGEST_COPY = 1 << 18
_MOST_COPIES = 100
# Inner folders get stand-ins too, for as long as they hold no more than this many entries in all.
_MOST_INNER_ENTRIES = 256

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
        _mirror_tree(here, self._working)
        files.mkdir()
        _mirror_tree(fmu.files / "resources", self._resources)
        for name in ("binaries", "modelDescription.xml"):
            _link(fmu.files / name, files / name)
        resources.cache_clear()
        os.environ["PASSIVENET_CACHE"] = str(cache_folder(""))  # It may be a relative path.
        if fmu.under_wine:
            os.environ[programs.SETTING] = programs.wine_program()  # And so may this.
        os.chdir(self._working)
        self._before = self._state()

    def was_written(self) -> bool:
        """Whether a file has been made, changed or removed, or the working folder left."""
        return self._state() != self._before or not self._working.samefile(".")

    def _state(self) -> dict[Path, int]:
        state = {self._working: self._working.stat().st_mtime_ns}
        for top in (self._working, self._resources):
            for folder, inner, files in os.walk(top):
                # Python's bytecode is no state of a model that is written in Python.
                inner[:] = [name for name in inner if name != "__pycache__"]
                state |= dict.fromkeys((Path(folder, name) for name in inner), 0)
                paths = (Path(folder, name) for name in files)
                state |= {path: path.lstat().st_mtime_ns for path in paths}
        return state


@functools.cache
def resources(fmu: Fmu, space: Space) -> tuple[Path, bytes]:
    """Return the folder of resources, and the way in which the FMU is told of it."""
    folder = _stand_ins.get(fmu.sha256) or fmu.files / "resources"
    seen = space.path(folder)
    with_separator = str(seen / "_").removesuffix("_")
    return folder, os.fsencode(seen.as_uri() if fmu.fmi_version == 2 else with_separator)


def _mirror_tree(source: Path, target: Path) -> None:
    """Mirror the inner folders too: the shallowest first, and among those the latest changed."""
    _mirror(source, target)
    room, mirrored = _MOST_INNER_ENTRIES, [target]
    for folder in mirrored:
        changed: dict[Path, float] = {}
        for link in _entries(folder):
            with contextlib.suppress(OSError):
                if link.is_dir() and not link.name.startswith("."):
                    changed[link] = link.stat().st_mtime
        for link in sorted(changed, key=changed.__getitem__, reverse=True):
            true = link.resolve()
            # With TMPDIR in the working folder, the mirror would come to hold itself.
            if target.resolve().is_relative_to(true):
                continue
            if room and (size := 1 + len(_entries(true))) <= room:
                room -= size
                link.unlink()
                _mirror(true, link)
                mirrored.append(link)
    # The file system's clock is too coarse to tell a change from the making of the folder.
    os.utime(target, (0, 0))


def _entries(folder: Path) -> list[Path]:
    # An FMU need not have resources, and what we may not read, it may not read either.
    with contextlib.suppress(OSError):
        return list(folder.iterdir())
    return []


def _mirror(source: Path, target: Path, but: str = "") -> None:
    entries = [entry for entry in _entries(source) if entry.name != but]
    target.mkdir()
    small: dict[Path, float] = {}
    for entry in entries:
        with contextlib.suppress(OSError):
            if entry.is_file() and (status := entry.stat()).st_size <= _LARGEST_COPY:
                small[entry] = status.st_mtime
    copied = set(sorted(small, key=small.__getitem__, reverse=True)[:_MOST_COPIES])
    for entry in entries:
        with contextlib.suppress(OSError):
            (shutil.copy2 if entry in copied else _link)(entry, target / entry.name)


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source)
    except OSError:
        # Windows lets few users make links.
        if source.is_file():
            shutil.copy2(source, target)
