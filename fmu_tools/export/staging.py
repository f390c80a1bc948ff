"""What omc loads: clean copies of the user's packages, and the Standard Library where it lies."""

import hashlib
import itertools
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from fmu_tools.export.language.tokens import tokenize
from fmu_tools.export.libraries import STANDARD, STANDARD_PARTS, Libraries, uses_in
from fmu_tools.export.sources import (
    SourceFile,
    declared_package,
    identifier,
    opening_file,
    package_files,
    read_package,
    read_source,
)


@dataclass(frozen=True)
class _Package:
    top: Path
    name: str
    files: list[SourceFile]

    @property
    def resources(self) -> Path:
        return opening_file(self.top).with_name("Resources")

    def copy_of(self, path: Path) -> Path:
        """Compilers want a package's folder, or its one file, to be named after it."""
        if self.top.is_dir():
            return Path(self.name) / path.relative_to(self.top)
        return Path(self.name) / f"{self.name}.mo"


class Staging:
    def __init__(self, model: str, source: Path, libraries: Libraries) -> None:
        self._packages: list[_Package] = []
        self.standard: list[Path] = []
        pending, seen, first = [source], set[str](), model.partition(".")[0]
        for top in pending:
            files = read_package(top)
            libraries.note_uses(files[0].text)
            name = identifier(declared_package(files[0].text) or "Source")
            self._packages.insert(0, _Package(top, name, files))
            seen |= {name, *re.findall(rf"\bend\s+({re.escape(first)})\s*;", files[0].text)}
            names = {first}.union(uses_in(files[0].text), *map(_first_names, files))
            for other in sorted(names - seen):
                seen.add(other)
                if other in STANDARD_PARTS:
                    parts = STANDARD_PARTS if name != STANDARD else STANDARD_PARTS[:-1]
                    self.standard = [path for part in parts if (path := libraries.find(part))]
                elif path := libraries.find(other):
                    pending.append(path)
        # omc would try to download each library under `uses` that it has not been given.
        texts = [package.files[0].text for package in self._packages]
        texts += [read_source(opening_file(top)).text for top in self.standard]
        given = {first, *map(declared_package, texts)}
        self.missing = {
            name: version
            for text in texts
            for name, version in uses_in(text).items()
            if name not in given and not libraries.find(name)
        }

    @property
    def warnings(self) -> list[str]:
        return [text for p in self._packages for file in p.files for text in file.warnings]

    def digest(self) -> str:
        digest = hashlib.sha256()
        for package in self._packages:
            texts = [(package.copy_of(file.path), file.text) for file in package.files]
            digest.update(repr(texts).encode(errors="backslashreplace"))
            for path in sorted(filter(Path.is_file, package.resources.rglob("*"))):
                digest.update(repr(path.relative_to(package.resources)).encode())
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        for path in (path for top in self.standard for path in package_files(top)):
            digest.update(repr((path, path.stat().st_size, path.stat().st_mtime_ns)).encode())
        return digest.hexdigest()

    def write(self, folder: Path) -> list[Path]:
        """Make the copies. Return the files to load, with the user's own last."""
        entries = []
        for name, version in self.missing.items():
            entries.append(empty := folder / "missing" / f"{name}.mo")
            empty.parent.mkdir(parents=True, exist_ok=True)
            empty.write_bytes(
                f'package {name} annotation(version="{version}"); end {name};'.encode()
            )
        entries += [opening_file(top) for top in self.standard]
        for package in self._packages:
            for file in package.files:
                copy = folder / package.copy_of(file.path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(file.text.encode())
            entries.append(folder / package.copy_of(package.files[0].path))
            if package.resources.is_dir():
                resources = entries[-1].with_name("Resources")
                shutil.copytree(package.resources, resources, dirs_exist_ok=True)
        return entries

    def with_real_paths(self, message: str, folder: Path) -> str:
        """Make a compiler's message point at the user's files, not at their copies."""
        paths = {
            form: str(file.path)
            for package in self._packages
            for file in package.files
            for copy in [folder / package.copy_of(file.path)]
            for form in (str(copy), copy.as_posix())
            if form in message
        }
        pattern = "|".join(map(re.escape, sorted(paths, key=len, reverse=True)))
        return re.sub(pattern, lambda match: paths[match[0]], message) if paths else message


def _first_names(file: SourceFile) -> set[str]:
    """Return the names that could be those of libraries."""
    tokens = list(itertools.takewhile(lambda token: token.text, tokenize(file)))
    found = set()
    for earlier, before, token, after in zip(*(tokens[k:] for k in range(4)), strict=False):
        is_field = before.text == "." and (earlier.is_name or earlier.text == "]")
        is_package = after.text in (".", ".*") or before.text == "import"
        if not is_field and (is_package or token.text in STANDARD_PARTS):
            found.add(token.text)
    return {name for name in found if name.isidentifier()}
