"""Modelica files and packages, as people store them."""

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


@dataclass(frozen=True, eq=False)
class SourceFile:
    path: Path
    text: str
    warnings: tuple[str, ...]


def read_source(path: Path) -> SourceFile:
    warnings: list[str] = []
    text = read_text(path, limit=LARGEST_FILE, warnings=warnings)
    return SourceFile(path, text, tuple(warnings))


def opening_file(path: Path) -> Path:
    """Return the file that opens a package's folder, or else the file itself."""
    return path / "package.mo" if path.is_dir() else path


def declared_package(text: str) -> str | None:
    """Return the name of the top-level package that `text` opens with."""
    match = _PACKAGE.match(text)
    return match[1] if match else None


def identifier(model: str) -> str:
    """Return a name for the binary that is safe in C and in any file system."""
    return re.sub(r"\W", "_", model, flags=re.ASCII)[-100:].lstrip("0123456789") or "Model"


def library_folder() -> Path:
    """Return the shipped library: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).resolve().parents[1]
    in_checkout = package.parent / "modelica" / LIBRARY
    is_checkout = (package.parent / "pyproject.toml").is_file() and in_checkout.is_dir()
    return in_checkout if is_checkout else package / "modelica" / LIBRARY


def top_of_package(source: Path) -> Path:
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
    opening = opening_file(path)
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


def read_package(top: Path) -> list[SourceFile]:
    """Read a file or a whole package, the file that opens it first."""
    files, size = [], 0
    for path in package_files(top):
        files.append(read_source(path))
        size += len(files[-1].text)
        if len(files) > MOST_FILES or size > LARGEST_TOTAL:
            raise InputError(
                f"the package has over {MOST_FILES:,} files or {LARGEST_TOTAL // MEBIBYTE} MiB",
                place=str(top),
                remedy="Move the model, and what it uses, to a smaller package.",
            )
    return files


def package_files(top: Path, seen: set[Path] | None = None) -> Iterator[Path]:
    seen = set() if seen is None else seen
    if top.resolve() in seen:  # a link back into the package
        return
    seen.add(top.resolve())
    yield opening_file(top)
    for path in sorted(top.iterdir()) if top.is_dir() else ():
        if path.name.startswith(".") or path.name == "package.mo":
            continue
        if (path / "package.mo").is_file():
            yield from package_files(path, seen)
        elif path.is_file() and (path.suffix == ".mo" or path.name == "package.order"):
            yield path
