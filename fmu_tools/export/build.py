"""Choose a back end, and keep what it builds under a key made of everything that went in."""

import functools
import hashlib
import json
import logging
import os
import re
import shutil
import sys
import tempfile
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

from fmu_tools import toolchain
from fmu_tools.errors import InputError
from fmu_tools.export import openmodelica
from fmu_tools.export.refusal import Refusal
from fmu_tools.export.sources import IDENTIFIER, Sources, gather, identifier
from fmu_tools.files import cache_folder, whole_file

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
) -> Build:
    """Export the Modelica class `model` as a co-simulation FMU, or find it in the cache.

    `source` is a `.mo` file or a package's folder; the default is the shipped library. The FMU is
    copied to `out` if that is given. `auto` tries the built-in exporter, and hands what that
    refuses to OpenModelica if `omc` is installed.
    """
    _check_arguments(model, backend, fmi_version)
    sources = gather(model, None if source is None else Path(source))
    job = _Job(model, sources, fmi_version)
    build = job.automatic() if backend == "auto" else job.cached(backend)
    build = replace(build, warnings=(*sources.warnings, *build.warnings))
    return build if out is None else replace(build, path=_copy(build.path, Path(out), sources))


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
    files = [*here.glob("*.py"), *here.glob("runtime/*.[ch]"), Path(toolchain.__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


@dataclass(frozen=True)
class _Job:
    model: str
    sources: Sources
    fmi_version: int

    def automatic(self) -> Build:
        if not openmodelica.find_omc():
            return self.cached("builtin")
        if build := _stored(self._folder("builtin")) or _stored(self._folder("auto")):
            return build
        try:
            return self.cached("builtin")
        except Refusal as refusal:
            return self.cached("auto", f"OpenModelica exported {self.model}, as {refusal.cause}.")

    def cached(self, key: str, *warnings: str) -> Build:
        """`key` is a back end, or `auto` for OpenModelica in place of the built-in exporter."""
        folder = self._folder(key)
        if build := _stored(folder):
            return build
        backend = "builtin" if key == "builtin" else "openmodelica"
        _log.info("Exporting %s (%s)", self.model, backend)
        name = f"{identifier(self.model)}.fmu"
        with tempfile.TemporaryDirectory(prefix=".building-", dir=folder.parent) as scratch:
            entry = Path(scratch) / "entry"
            entry.mkdir()
            warnings = (*warnings, *self._export(backend, entry / name))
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

    def _folder(self, key: str) -> Path:
        parts = [self.model, self.sources.digest(), key, self.fmi_version, _exporter_digest()]
        parts += [sys.platform, toolchain.architecture()]
        if key != "builtin":
            parts.append(openmodelica.fingerprint(self.sources))
        return cache_folder("builds") / hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def _export(self, backend: str, out: Path) -> list[str]:
        from fmu_tools.export import builtin  # slow to import, and a cache hit has no need of it

        export = builtin.export if backend == "builtin" else openmodelica.export
        return export(self.model, self.sources, self.fmi_version, out)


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


def _copy(fmu: Path, out: Path, sources: Sources) -> Path:
    remedy = "Name a .fmu file in a folder that you can write to."
    if any(out.resolve() == file.path.resolve() for file in sources.files):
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
