"""Find the Modelica libraries that a model uses, in the versions that it asks for."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.export.sources import (
    LIBRARY,
    declared_package,
    library_folder,
    opening_file,
    read_source,
)

STANDARD = "Modelica"
STANDARD_PARTS = "Complex", "ModelicaServices", STANDARD  # each needs those before it
WHERE_TO_PUT = (
    "name the folder that holds it with the agent's key `libraries`, the flag --library, or the "
    "environment variable MODELICAPATH"
)
HOW_TO_GET_STANDARD = (
    "Download the Modelica Standard Library from "
    f"https://github.com/modelica/ModelicaStandardLibrary/releases, unpack it, and {WHERE_TO_PUT}. "
    "One that OpenModelica has installed is found by itself."
)

_TEXT = re.compile(r'//[^\n]*|/\*.*?\*/|("[\w .+-]{1,40}")|"(?:[^"\\]++|\\.)*+"', re.DOTALL)
_USES = re.compile(r"\buses\s*\(((?:[^()]|\([^()]*\))*)\)")
_USED = re.compile(r'(\w+)\s*\([^()]*?\bversion\s*=\s*"([^"]+)"')
_BRACKETS = re.compile(r"\b(?:uses|from|to)\s*\((?:[^()]|\([^()]*\))*\)")


def find_omc() -> Path | None:
    """Return the `omc` on the PATH, or else the one under OPENMODELICAHOME."""
    home = os.environ.get("OPENMODELICAHOME")
    found = shutil.which("omc") or (home and shutil.which("omc", path=Path(home) / "bin"))
    return Path(found).absolute() if found else None


def essentials() -> Path:
    """Return our few definitions that stand in where there is no Standard Library."""
    return library_folder().with_name("Essentials")


class Libraries:
    """The search path: the `given` folders, then MODELICAPATH, then OpenModelica's folders."""

    def __init__(self, given: Sequence[str | os.PathLike[str]] = ()) -> None:
        self.warnings: list[str] = []
        self.chosen: dict[str, Path | None] = {}
        self._wanted: dict[str, str] = {}
        self._given = [Path(folder).resolve() for folder in given]
        for folder in self._given:
            if not folder.exists():
                raise InputError(
                    "there is no such folder of Modelica libraries",
                    place=str(folder),
                    remedy="Correct the path under `libraries`, or after --library.",
                )
        listed = os.environ.get("MODELICAPATH", "").split(os.pathsep)
        folders = [*self._given, *(Path(folder).resolve() for folder in listed if folder)]
        self._folders = [*folders, *_openmodelica_folders()]

    def note_uses(self, text: str) -> None:
        """Heed the `uses` annotations in a file. The first that names a library counts."""
        self._wanted = uses_in(text) | self._wanted

    def find(self, name: str) -> Path | None:
        if name not in self.chosen:
            self.chosen[name] = self._choose(name)
        return self.chosen[name]

    def _choose(self, name: str) -> Path | None:
        folders = self._given if name == LIBRARY else self._folders
        if name in STANDARD_PARTS and name != STANDARD and (standard := self.find(STANDARD)):
            folders = [standard.parent, *folders]
        found = [
            path
            for folder in folders
            for path in sorted(_named(folder, name), key=lambda p: _numbers(p.name), reverse=True)
        ]
        if not found:
            shipped = library_folder() if name == LIBRARY else essentials() / f"{name}.mo"
            return shipped if name in (LIBRARY, STANDARD, "ModelicaServices") else None
        if not (wanted := self._wanted.get(name)):
            return found[0]
        offers = {path: versions_of(path) for path in found}
        # The very version; then one that needs no conversion from it; then one of its generation.
        for count in 1, None:
            for path in found:
                if _release(wanted) in map(_release, offers[path][:count]):
                    return path
        best = min(found, key=lambda path: _numbers(offers[path][0])[:1] != _numbers(wanted)[:1])
        if offers[best][0] and name not in STANDARD_PARTS[:2]:
            self.warnings.append(
                f"The model uses {name} {wanted}, and only version {offers[best][0]} was found, "
                f"in {best}. Its classes may differ."
            )
        return best

    def advice(self, name: str) -> tuple[str, str]:
        """Say why a class of the library `name` is missing, and what to do."""
        path, wanted = self.find(name), self._wanted.get(name)
        title = "the Modelica Standard Library" if name in STANDARD_PARTS else name
        if name in STANDARD_PARTS and (not path or path.parent == essentials()):
            version = f" {wanted}" if wanted else ""
            return f"it needs {title}{version}, which was not found", HOW_TO_GET_STANDARD
        if path:
            where = f"it is not in {title} {versions_of(path)[0]}".rstrip() + f", in {path}"
            return where, "Correct the name, or give the version that the model was written for."
        return "", f"Correct the name. If {name} is a library, {WHERE_TO_PUT}."


def uses_in(text: str) -> dict[str, str]:
    """Return each library that a file's `uses` annotations name, with the first version given."""
    annotations = _USES.findall(_without_prose(text)) if "uses" in text else []
    return dict(reversed(_USED.findall(" ".join(annotations))))


def versions_of(library: Path) -> list[str]:
    """Return a library's version, which may be empty, and then those that it can stand for."""
    text = _BRACKETS.sub("", _without_prose(read_source(opening_file(library)).text))
    declared = re.findall(r'\bversion\s*=\s*"([^"]+)"', text)[-1:]
    own = declared or [library.name.removesuffix(".mo").partition(" ")[2]]
    return own + re.findall(r'\bnoneFromVersion\s*=\s*"([^"]+)"', text)


def _without_prose(text: str) -> str:
    """Leave out comments, and all strings but those that could be a version."""
    return _TEXT.sub(lambda match: match[1] or " ", text)


def _release(version: str) -> str:
    """`4.0.0+maint.om` is release 4.0.0, and so is `4.0`."""
    return re.sub(r"(\.0)+$", "", version.partition("+")[0].strip())


def _numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)]


def _named(folder: Path, name: str) -> Iterator[Path]:
    """Yield the libraries of that name in a folder, which may itself be one."""
    folder = folder.parent if folder.name == "package.mo" else folder  # what editors open
    try:
        if opening_file(folder).is_file():
            if declared_package(read_source(opening_file(folder)).text) == name:
                yield folder
            return
        paths = list(folder.iterdir())
    except OSError:  # search paths commonly list folders that are gone
        return
    for path in paths:
        is_library = path.suffix == ".mo" or os.access(path / "package.mo", os.F_OK)
        if path.name.removesuffix(".mo").split(" ")[0] == name and is_library:
            yield path


def _openmodelica_folders() -> Iterator[Path]:
    if user := os.environ.get("APPDATA" if sys.platform == "win32" else "HOME"):
        yield Path(user) / ".openmodelica" / "libraries"
    if home := os.environ.get("OPENMODELICAHOME"):
        yield Path(home) / "lib" / "omlibrary"
    if omc := find_omc():
        yield omc.resolve().parent.parent / "lib" / "omlibrary"
