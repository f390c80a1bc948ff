"""Choose a back end, and keep what it builds under a key made of everything that went in."""

import functools
import hashlib
import json
import logging
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fmu_tools import toolchain
from fmu_tools.errors import InputError
from fmu_tools.export import openmodelica
from fmu_tools.export.libraries import Libraries, find_omc
from fmu_tools.export.outline import Outline
from fmu_tools.export.refusal import Refusal
from fmu_tools.export.sources import IDENTIFIER, identifier, library_folder, top_of_package
from fmu_tools.files import cache_folder, whole_file
from fmu_tools.reading.host import PLATFORM

BACKENDS = ("auto", "builtin", "openmodelica")
_RECORD = "build.json"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Build:
    """An exported FMU, and the back end that made it: `builtin` or `openmodelica`."""

    path: Path
    backend: str
    warnings: tuple[str, ...] = ()


def build_fmu(
    model: str,
    *,
    source: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    fmi_version: int = 2,
    libraries: Sequence[str | os.PathLike[str]] = (),
) -> Build:
    """Export the Modelica class `model` as a co-simulation FMU, or find it in the cache.

    `source` is a `.mo` file or a package's folder; the default is the shipped library. `libraries`
    are folders of Modelica libraries, searched before `MODELICAPATH`. The FMU is copied to `out` if
    that is given. `auto` tries the built-in exporter, and hands what that refuses to OpenModelica
    if `omc` is installed.
    """
    _check_arguments(model, backend, fmi_version)
    top = top_of_package(library_folder() if source is None else Path(source))
    folders = [libraries] if isinstance(libraries, str | os.PathLike) else libraries
    job = _Job(model, top, folders, fmi_version)
    build = {"auto": job.automatic, "builtin": job.builtin, "openmodelica": job.external}[backend]()
    return build if out is None else replace(build, path=_copy(build.path, Path(out), top))


def _check_arguments(model: str, backend: str, fmi_version: int) -> None:
    if not re.fullmatch(rf"{IDENTIFIER}(\.{IDENTIFIER})*", model):
        raise InputError(
            f"{model!r} is not the name of a Modelica class",
            place="model",
            remedy="Give the class's full name, such as PassiveNet.Agents.Vehicle.",
        )
    if backend not in BACKENDS:
        raise InputError(
            f"there is no back end {backend!r}",
            place="backend",
            remedy=f"Choose one of: {', '.join(BACKENDS)}.",
        )
    if fmi_version not in (2, 3):
        raise InputError(
            f"FMI version {fmi_version!r} cannot be exported",
            place="fmi_version",
            remedy="Choose 2 or 3.",
        )


@functools.cache
def _exporter_digest() -> str:
    here = Path(__file__).parent
    files = [*here.rglob("*.py"), *here.glob("runtime/*.[ch]"), Path(toolchain.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


@dataclass(frozen=True)
class _Job:
    model: str
    source: Path
    libraries: Sequence[str | os.PathLike[str]]
    fmi_version: int

    def automatic(self) -> Build:
        try:
            return self.builtin()
        except Refusal as refusal:
            if not find_omc():
                raise
            remark = f"OpenModelica exported {self.model}, as {refusal.cause} ({refusal.place})."
        build = self.external()
        return replace(build, warnings=(remark, *build.warnings))

    def builtin(self) -> Build:
        outline = Outline(self.model, self.source, Libraries(self.libraries))

        def export(out: Path) -> list[str]:
            from fmu_tools.export import builtin  # slow to import, and a cache hit has no need

            return builtin.export(outline, self.fmi_version, out)

        build = self._cached("builtin", outline.catalogue.digest(), export)
        return replace(build, warnings=(*outline.warnings, *build.warnings))

    def external(self) -> Build:
        job = openmodelica.Job(self.model, self.source, Libraries(self.libraries), self.fmi_version)
        build = self._cached("openmodelica", job.digest(), job.export)
        return replace(build, warnings=(*job.warnings, *build.warnings))

    def _cached(self, backend: str, sources: str, export: Callable[[Path], list[str]]) -> Build:
        parts = [self.model, sources, backend, self.fmi_version, _exporter_digest()]
        parts += [PLATFORM]
        folder = cache_folder("builds") / hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
        if build := _stored(folder):
            return build
        _log.info("Exporting %s (%s)", self.model, backend)
        name = f"{identifier(self.model)}.fmu"
        with tempfile.TemporaryDirectory(prefix=".building-", dir=folder.parent) as scratch:
            entry = Path(scratch) / "entry"
            entry.mkdir()
            warnings = tuple(export(entry / name))
            record = {"file": name, "sha256": _sha256(entry / name), "backend": backend}
            (entry / _RECORD).write_text(json.dumps({**record, "warnings": warnings}))
            try:
                entry.rename(folder)  # of several builds at once, the first wins
            except OSError:
                if build := _stored(folder):
                    return build
                _log.warning("Replacing the damaged build in %s", folder)
                for file in name, _RECORD:
                    (entry / file).replace(folder / file)
        return Build(folder / name, backend, warnings)


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _stored(folder: Path) -> Build | None:
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        build = Build(folder / record["file"], record["backend"], tuple(record["warnings"]))
        return build if _sha256(build.path) == record["sha256"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _holds_no_fmu(path: Path) -> bool:
    """Whether there is something else to lose. An empty file only holds a place."""
    if not path.is_file() or not path.stat().st_size:
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "modelDescription.xml" not in archive.namelist()
    except zipfile.BadZipFile:
        return True


def _copy(fmu: Path, out: Path, source: Path) -> Path:
    remedy = "Name a .fmu file in a folder that you can write to."
    if out.resolve() == source:
        raise InputError("the FMU would overwrite its own source", place=str(out), remedy=remedy)
    try:
        if out.suffix.lower() != ".fmu" and _holds_no_fmu(out):
            raise InputError(
                "it would replace a file that is no FMU", place=str(out), remedy=remedy
            )
        out.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(out.absolute()) as partial:
            shutil.copyfile(fmu, partial)
    except OSError as error:
        cause = f"the FMU cannot be written: {error.strerror}"
        raise InputError(cause, place=str(out), remedy=remedy) from error
    return out
