"""The classes that a build can see. A file is read when a name first leads to it."""

import hashlib
from pathlib import Path

from fmu_tools.export.language.parser import parse
from fmu_tools.export.language.syntax import Class, Element
from fmu_tools.export.language.tokens import Fault, Token
from fmu_tools.export.libraries import Libraries
from fmu_tools.export.sources import SourceFile, opening_file, read_source

_NOWHERE = SourceFile(Path(), "", ())


def _made_up(name: str, kind: str = "package") -> Class:
    return Class(name=Token(name, 0, _NOWHERE), kind=kind, full_name=name)


PREDEFINED = {
    name: _made_up(name, "type")
    for name in (
        "Real", "Integer", "Boolean", "String", "StateSelect", "AssertionLevel", "Clock",
        "ExternalObject",
    )
}  # fmt: skip


class Catalogue:
    """`source` is the user's file or package. All else comes from `libraries`."""

    def __init__(self, source: Path, libraries: Libraries) -> None:
        self.top = _made_up("")
        self.source = source
        self.libraries = libraries
        self.files: dict[SourceFile, list[Class]] = {}
        self._named: dict[Class, dict[str, list[Element]]] = {}

    def open(self) -> list[Class]:
        """Read the source's own opening file, and return its classes."""
        within, classes = self._read(self.source)
        package = self.top
        for k, name in enumerate(within):
            if not (found := self.elements(package, name)):
                found.append(_made_up(".".join(within[: k + 1])))
            package = next((item for item in found if isinstance(item, Class)), package)
        own = self._index(package)
        for definition in classes:
            own[definition.name.text] = [c for c in classes if c.name.text == definition.name.text]
        return classes

    def is_own(self, file: SourceFile) -> bool:
        return file.path.is_relative_to(self.source)

    def digest(self) -> str:
        """Identify the text that has been read so far."""
        content = repr([file.text for file in self.files])
        return hashlib.sha256(content.encode(errors="backslashreplace")).hexdigest()

    def elements(self, definition: Class, name: str) -> list[Element]:
        """Return what `definition` itself declares under `name`."""
        named = self._index(definition)
        if name not in named:
            named[name] = []
            if path := self._path(definition, name):
                classes = self._read(path)[1]
                named[name] += [found for found in classes if found.name.text == name]
                if classes and not named[name]:
                    raise Fault(f"this file should hold the class {name}", classes[0].name)
        return named[name]

    def _index(self, definition: Class) -> dict[str, list[Element]]:
        if definition not in self._named:
            named = self._named[definition] = {}
            for item in definition.body:
                if isinstance(item, Element):
                    named.setdefault(item.name.text, []).append(item)
        return self._named[definition]

    def _path(self, definition: Class, name: str) -> Path | None:
        if not name.isidentifier():
            return None
        if definition is self.top:
            return self.libraries.find(name)
        # By the listing, since some file systems would also give Motor.mo for `motor`.
        for path in sorted(definition.folder.iterdir()) if definition.folder else ():
            if path.name in (name, f"{name}.mo") and opening_file(path).is_file():
                return path
        return None

    def _read(self, path: Path) -> tuple[list[str], list[Class]]:
        file = read_source(opening_file(path))
        self.files[file] = []
        within, classes = parse(file)
        self.files[file] = classes
        for definition in classes:
            definition.folder = path if path.is_dir() else None
        if not within or path == self.source:
            self.libraries.note_uses(file.text)
        return within, classes

    def class_at(self, token: Token) -> str:
        """Return the full name of the class that `token` is written in."""
        name, items = "", list[object](self.files.get(token.file, ()))
        while found := [
            item
            for item in items
            if isinstance(item, Class)
            and item.tokens[0].offset <= token.offset <= item.tokens[-1].offset
        ]:
            name, items = found[0].full_name, list(found[0].body)
        return name
