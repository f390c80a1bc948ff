"""Open an FMU file: check it, unpack it once by content, and describe it.

The cache holds a folder for each content, named by its SHA-256: `model.fmu` is the file itself,
`files` is what it unpacks to, and the pickles are its parsed description.
"""

import functools
import hashlib
import os
import pickle
import shutil
import stat
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from fmu_tools.errors import InputError
from fmu_tools.files import cache_folder
from fmu_tools.reading import binaries
from fmu_tools.reading.description import Description, Interface, Kind, Port, Variable
from fmu_tools.reading.host import HERE, WINDOWS
from fmu_tools.reading.variables import Variables
from fmu_tools.wine.programs import require_wine

__all__ = [
    "UNDER_WINE",
    "Fmu",
    "Port",
    "Variable",
    "add_to_cache",
    "cached_folder",
    "is_cached",
    "open_fmu",
    "read_fmu",
]

UNDER_WINE = "it has nothing that runs on Linux, so its Windows binary runs under Wine"
# Raise the number when the classes in `reading.description` or their meaning change.
_CACHE_PART = "unpacked-3"
_ABANDONED_AFTER_SECONDS = 3600


@dataclass(frozen=True)
class Fmu:
    """A checked FMU, and the side of it that will be run. Small enough to send anywhere.

    `from_sources` means that its sources are compiled in place of a binary that cannot be loaded.
    `under_wine` means that it has only a Windows binary, which Wine runs.
    """

    path: Path
    sha256: str
    kind: Kind
    description: Description = field(compare=False, repr=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)
    from_sources: bool = False
    under_wine: bool = False

    def __hash__(self) -> int:
        return hash(self.sha256)

    @property
    def fmi_version(self) -> int:
        return self.description.fmi_version

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The sides that the FMU offers."""
        return tuple(interface.kind for interface in self.description.interfaces)

    @functools.cached_property
    def interface(self) -> Interface:
        return self.description.interfaces[self.kinds.index(self.kind)]

    @property
    def mishandles_events(self) -> bool:
        """Whether the model has events that only the FMU's other side gets right.

        OpenModelica's co-simulation side finds state events only at the ends of steps, so a mass
        creeps that friction should hold. It fails where a step ends too near a sample.
        """
        if self.kind != "co-simulation" or "model-exchange" not in self.kinds:
            return False
        return self.description.tool.startswith("OpenModelica") and (
            self.description.indicator_count > 0
            or any(v.variability == "discrete" and v.causality != "input" for v in self.variables)
        )

    @property
    def constant_step(self) -> bool:
        """Whether an instance moves only by whole steps of one length, from start to end."""
        return not self.interface.variable_step or self.internal_step is not None

    @property
    def internal_step(self) -> float | None:
        """The fixed step of the FMU's own solver in seconds, where it declares one."""
        return self._seconds(self.interface.internal_step)

    @property
    def suggested_step(self) -> float | None:
        """In seconds."""
        return self.internal_step or self._seconds(self.description.default_step)

    @property
    def declared_duration(self) -> float | None:
        """How long the FMU's default experiment lasts, in seconds."""
        start, stop = self.description.default_start, self.description.default_stop
        return None if stop is None or stop <= start else self._seconds(stop - start)

    def _seconds(self, time: float | None) -> float | None:
        return None if time is None else time * self.description.time_unit

    @property
    def folder(self) -> Path:
        """The FMU's folder in this machine's cache, which is filled again if it was emptied."""
        folder = cached_folder(self.sha256)
        if not _is_whole(folder) and _unpack_once(self.path) != self.sha256:
            raise InputError(
                "the file has changed since it was opened",
                place=str(self.path),
                remedy="Run again.",
            )
        return folder

    @property
    def archive(self) -> Path:
        """The cached copy of the file, which keeps this content whatever happens to `path`."""
        return self.folder / "model.fmu"

    @property
    def files(self) -> Path:
        return self.folder / "files"

    @property
    def lookup(self) -> Variables:
        return _variables(self)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.lookup.all

    def library(self) -> Path:
        """Return the shared library that is run, having compiled whatever that takes."""
        if self.under_wine and (
            dll := binaries.shipped_library(self.files, self.interface, WINDOWS)
        ):
            require_wine(str(self.path))
            return dll
        find = binaries.built_library if self.from_sources else binaries.find_library
        return find(self.files, self.interface, str(self.path))

    def port(
        self,
        name: str | None,
        causality: Literal["input", "output"],
        values: Mapping[str, object] | None = None,
    ) -> Port:
        """Return the port called `name`, or the only one where `name` is None.

        Structural parameters among `values` may change the size of the port's array.
        """
        return self.lookup.port(name, causality, values or {})

    def ports(
        self,
        names: str | Sequence[str] | None,
        causality: Literal["input", "output"],
        values: Mapping[str, object] | None = None,
    ) -> list[Port]:
        """Return the ports called `names`, where an array stands for its elements, row by row.

        None means the only port, or the only array. A port that is named twice is refused.
        """
        return self.lookup.ports(names, causality, values or {})

    def check_values(self, values: Mapping[str, object]) -> None:
        """Raise InputError for a value that is unknown, unsettable, mistyped or out of range."""
        self.lookup.resolve(values)


def open_fmu(path: str | os.PathLike[str], *, kind: Kind | None = None) -> Fmu:
    """Return the FMU at `path`, or raise InputError if it is none or is not for this platform.

    Co-simulation is taken where the FMU offers it, unless `kind` says otherwise or the FMU has
    input clocks, which are ticked only in model exchange.
    """
    path = Path(path).absolute()
    return _open(path, kind, _identity(path))


def read_fmu(path: str | os.PathLike[str], *, kind: Kind | None = None) -> Fmu:
    """Like `open_fmu`, but also for an FMU that cannot run on this platform."""
    path = Path(path).absolute()
    _identity(path)
    sha256 = _unpack_once(path)
    folder = cached_folder(sha256)
    description: Description = pickle.loads((folder / "description.pickle").read_bytes())
    offered = [side for side in description.interfaces if kind in (None, side.kind)]
    if not offered:
        raise InputError(
            f"the FMU does not offer {kind}",
            place=str(path),
            remedy=f"Leave `interface` out, or export the FMU for {kind}.",
        )
    if description.clocks:
        offered.sort(key=lambda side: side.kind != "model-exchange")
    files, place = folder / "files", str(path)
    side, under_wine = _choose_side(files, offered, place)
    warnings = list(description.warnings)
    library = binaries.shipped_library(files, side, WINDOWS if under_wine else HERE)
    if library is not None and library.stem != side.identifier:
        warnings.append(
            f"the library {library.name} is not named after the model identifier {side.identifier}"
        )
    fault = None
    if under_wine:
        warnings.append(UNDER_WINE)
    elif library is not None:
        fault = binaries.fault_mended_by_sources(library, files, side, place)
    if fault:
        warnings.append(f"its binary {fault}, so its sources are compiled and run instead")
    named = tuple(f"{path.name}: {warning}" for warning in warnings)
    return Fmu(path, sha256, side.kind, description, named, bool(fault), under_wine)


def cached_folder(sha256: str) -> Path:
    """Return where the content with this hash is kept on this machine, if it was ever opened."""
    return cache_folder(_CACHE_PART) / sha256


def is_cached(sha256: str) -> bool:
    """Whether this machine has the content with this hash."""
    archive = cached_folder(sha256) / "model.fmu"
    return archive.is_file() and _unpack_once(archive) == sha256


def add_to_cache(content: bytes) -> None:
    """Keep an FMU that came from another machine."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "model.fmu"
        path.write_bytes(content)
        _unpack_once(path)


def _choose_side(files: Path, offered: list[Interface], place: str) -> tuple[Interface, bool]:
    """Return the first side that can be run, and whether that takes Wine."""
    for side in offered:
        if binaries.shipped_library(files, side):
            return side, False
    side = next((s for s in offered if binaries.shipped_library(files, s, WINDOWS)), offered[0])
    return (side, True) if binaries.needs_wine(files, side, place) else (offered[0], False)


@functools.lru_cache(maxsize=256)
def _open(path: Path, kind: Kind | None, identity: object) -> Fmu:
    fmu = read_fmu(path, kind=kind)
    fmu.library()
    return fmu


@functools.lru_cache(maxsize=256)
def _variables(fmu: Fmu) -> Variables:
    variables = pickle.loads((fmu.folder / "variables.pickle").read_bytes())
    return Variables(variables, fmu.fmi_version, str(fmu.path))


def _identity(path: Path) -> tuple[int, ...]:
    """Return what changes when the file does, so that a thousand agents hash it once."""
    remedy = "Give the path of an .fmu file."
    try:
        status = path.stat()
    except FileNotFoundError as error:
        raise InputError("there is no such file", place=str(path), remedy=remedy) from error
    except (OSError, ValueError) as error:
        raise InputError(f"it cannot be read: {error}", place=str(path), remedy=remedy) from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is a folder or a device, not a file", place=str(path), remedy=remedy)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_whole(folder: Path, entries: Iterable[str] = ("modelDescription.xml",)) -> bool:
    """Whether nothing is missing. Programs that clean caches remove files one by one."""
    names = ("model.fmu", "description.pickle", "variables.pickle")
    return all((folder / name).is_file() for name in names) and all(
        (folder / "files" / entry).exists() for entry in entries
    )


def _unpack_once(path: Path) -> str:
    from fmu_tools.reading.unpacking import check_archive

    try:
        entries = check_archive(path, str(path))
        sha256 = _sha256(path)
        if not _is_whole(cached_folder(sha256), entries):
            sha256 = _unpack(path)
    except OSError as error:
        raise InputError(
            f"the FMU cannot be read or unpacked: {error}",
            place=str(path),
            remedy="Check that you may read the file, and that the cache folder "
            "(PASSIVENET_CACHE) has room and can be written.",
        ) from error
    return sha256


def _unpack(path: Path) -> str:
    from fmu_tools.reading.model_xml import read_description
    from fmu_tools.reading.unpacking import check_archive, unpack

    cache, place = cache_folder(_CACHE_PART), str(path)
    _remove_abandoned(cache)
    with tempfile.TemporaryDirectory(dir=cache, prefix=".partial-") as scratch:
        staged = Path(scratch) / "fmu"
        staged.mkdir()
        # All else is taken from the copy, in case the file is being written to.
        copy = Path(shutil.copyfile(path, staged / "model.fmu"))
        entries = check_archive(copy, place)
        warnings = unpack(copy, staged / "files", place)
        description, variables = read_description(staged / "files", place)
        description = replace(description, warnings=(*warnings, *description.warnings))
        (staged / "description.pickle").write_bytes(pickle.dumps(description))
        (staged / "variables.pickle").write_bytes(pickle.dumps(variables))
        folder = cache / _sha256(copy)
        if folder.exists() and not _is_whole(folder, entries):
            shutil.rmtree(folder, ignore_errors=True)
        try:
            staged.rename(folder)
        except OSError:
            # Another process may have unpacked the same content meanwhile.
            if not _is_whole(folder):
                raise
    return folder.name


def _remove_abandoned(cache: Path) -> None:
    """Remove what a process left when it was killed while unpacking."""
    for partial in cache.glob(".partial-*"):
        try:
            abandoned = time.time() - partial.stat().st_mtime > _ABANDONED_AFTER_SECONDS
        except FileNotFoundError:
            continue
        if abandoned:
            shutil.rmtree(partial, ignore_errors=True)
