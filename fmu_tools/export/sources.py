"""Gather the Modelica text that a build depends on, clean and in memory."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.text import MEBIBYTE, read_text

LIBRARY = "PassiveNet"
LARGEST_FILE = 16 * MEBIBYTE
LARGEST_TOTAL = 128 * MEBIBYTE
MOST_FILES = 20_000

IDENTIFIER = r"(?:[A-Za-z_][A-Za-z0-9_]*|'(?:[^'\\\n]|\\.)+')"
_COMMENT = r"//[^\n]*|/\*(?:[^*]|\*(?!/))*+\*/"
_GAP = rf"(?:\s|{_COMMENT})*+"
_PACKAGE = re.compile(rf"{_GAP}(?:within{_GAP};{_GAP})?(?:encapsulated\s+)?package\s+(\w+)")
_WITHIN = re.compile(rf"{_GAP}within\s+([A-Za-z_][\w.]*)\s*;")


@dataclass(frozen=True)
class SourceFile:
    path: Path  # where the user has it
    staged: str  # where a compiler gets its clean copy, under some folder
    text: str
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Sources:
    place: Path  # what the user named
    files: tuple[SourceFile, ...]
    entries: tuple[str, ...]  # the staged file that opens each library, and last the user's own

    @property
    def warnings(self) -> list[str]:
        return [warning for file in self.files for warning in file.warnings]

    def digest(self) -> str:
        content = repr([(file.staged, file.text) for file in self.files])
        return hashlib.sha256(content.encode(errors="backslashreplace")).hexdigest()

    def stage(self, folder: Path) -> None:
        for file in self.files:
            (folder / file.staged).parent.mkdir(parents=True, exist_ok=True)
            (folder / file.staged).write_bytes(file.text.encode())

    def resource_folders(self) -> Iterator[tuple[Path, str]]:
        """Yield each library's `Resources` folder, and where its copy belongs."""
        for file in self.files:
            if (
                file.staged in self.entries
                and (folder := file.path.with_name("Resources")).is_dir()
            ):
                yield folder, f"{file.staged.rpartition('/')[0]}/Resources"

    def with_real_paths(self, message: str, folder: Path) -> str:
        """Make a compiler's message point at the user's files, not at their copies."""
        paths = {}
        for file in self.files:
            copy = folder / file.staged
            for form in (file.staged, str(Path(file.staged)), str(copy), copy.as_posix()):
                paths[form] = str(file.path)
        forms = sorted((form for form in paths if form in message), key=len, reverse=True)
        pattern = "|".join(map(re.escape, forms))
        return re.sub(pattern, lambda match: paths[match[0]], message) if forms else message


def identifier(model: str) -> str:
    """Return a name for the binary that is safe in C and in any file system."""
    return re.sub(r"\W", "_", model, flags=re.ASCII)[-100:].lstrip("0123456789") or "Model"


def library_folder() -> Path:
    """Return the shipped library: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent / "modelica" / LIBRARY
    is_checkout = (package.parent / "pyproject.toml").is_file() and in_checkout.is_dir()
    return in_checkout if is_checkout else package / "modelica" / LIBRARY


def gather(model: str, source: Path | None) -> Sources:
    """Read `source`, and each library that it names: ours, or one on `MODELICAPATH`."""
    place = library_folder() if source is None else source
    top = _top_of_package(place)
    files = _read(top, "source")
    entries = [files[0].staged]
    own = _PACKAGE.match(files[0].text)
    unused = {name: path for name, path in _libraries() if not own or name != own[1]}
    for text in (texts := [file.text for file in files]):
        for name in [name for name in unused if _mentions(text, name)]:
            library = _read(unused.pop(name), "libraries")
            entries.insert(0, library[0].staged)
            files += library
            texts += (file.text for file in library)
    return Sources(place, tuple(files), tuple(entries))


def _mentions(text: str, library: str) -> bool:
    return library in text and bool(re.search(rf"(?<![\w.])\.?{library}\s*[.;]", text))


def _library_name(path: Path) -> str:
    return path.name.removesuffix(".mo").split(" ")[0]  # a version may follow


def _libraries() -> Iterator[tuple[str, Path]]:
    """Yield libraries by name. Of two with one name, the later is used."""
    for folder in reversed(os.environ.get("MODELICAPATH", "").split(os.pathsep)):
        for path in sorted(Path(folder).glob("*")) if folder else ():
            name = _library_name(path)
            if name.isidentifier() and (path.suffix == ".mo" or (path / "package.mo").is_file()):
                yield name, path
    yield LIBRARY, library_folder()


def _top_of_package(source: Path) -> Path:
    """Return the file or folder to load: a class inside a package needs all of that package."""
    if not source.exists():
        raise InputError(
            "there is no such Modelica file or folder",
            place=str(source),
            remedy="Correct the path of the source.",
        )
    path = source.resolve()
    if path.name == "package.mo":
        path = path.parent
    opening = path / "package.mo" if path.is_dir() else path
    if path.is_dir() and not opening.is_file():
        raise InputError(
            "this folder is not a Modelica package: it has no package.mo",
            place=str(source),
            remedy="Name the .mo file that holds the model, or the folder of its package.",
        )
    if within := _WITHIN.match(read_text(opening, limit=LARGEST_FILE)):
        for _ in within[1].split("."):
            if not (path.parent / "package.mo").is_file():
                break
            path = path.parent
    return path


def _read_file(path: Path, staged: str) -> SourceFile:
    warnings: list[str] = []
    text = read_text(path, limit=LARGEST_FILE, warnings=warnings)
    return SourceFile(path, staged, text, tuple(warnings))


def _read(top: Path, under: str) -> list[SourceFile]:
    """Read a file or a package, the file that opens it first."""
    if not top.is_dir():
        name = identifier(_library_name(top)) if under == "libraries" else "Source"
        return [_read_file(top, f"{under}/{name}.mo")]
    # Compilers want the folder to be named after the package.
    declared = _PACKAGE.match(read_text(top / "package.mo", limit=LARGEST_FILE))
    name = identifier(declared[1] if declared else _library_name(top))
    files, size = [], 0
    for path in _package_files(top, set()):
        files.append(_read_file(path, f"{under}/{name}/{path.relative_to(top).as_posix()}"))
        size += len(files[-1].text)
        if len(files) > MOST_FILES or size > LARGEST_TOTAL:
            raise InputError(
                f"the package has over {MOST_FILES:,} files or {LARGEST_TOTAL // MEBIBYTE} MiB",
                place=str(top),
                remedy="Move the model, and what it uses, to a smaller package.",
            )
    return files


def _package_files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # a link back into the package
        return
    seen.add(folder.resolve())
    yield folder / "package.mo"
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "package.mo":
            continue
        if (path / "package.mo").is_file():
            yield from _package_files(path, seen)
        elif path.is_file() and (path.suffix == ".mo" or path.name == "package.order"):
            yield path
