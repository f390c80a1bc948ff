"""How an FMU's sources are to be built on this platform."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.reading.description import Interface
from fmu_tools.reading.host import HERE
from fmu_tools.reading.xml_files import EXPORT_AGAIN, Element, flag, parse_xml

_CPP_SUFFIXES = (".cc", ".cpp", ".cxx", ".c++", ".C")
_LANGUAGE = re.compile(r"C(\+\+)?(\d\d)?", re.IGNORECASE)


@dataclass(frozen=True)
class SourceSet:
    """Files that are compiled alike. `options` take GCC's form."""

    files: tuple[Path, ...]
    include_dirs: tuple[Path, ...] = ()
    defines: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    language: str = ""

    def is_cpp(self, file: Path) -> bool:
        return file.suffix in _CPP_SUFFIXES or self.language.upper().startswith("C++")

    def language_options(self, file: Path) -> list[str]:
        """GNU's dialects, since sources that state a standard still expect M_PI and strdup."""
        stated, cpp = _LANGUAGE.fullmatch(self.language), self.is_cpp(file)
        if stated and stated[2] and bool(stated[1]) == cpp:
            standard = f"-std=gnu{stated[1] or ''}{stated[2]}"
        else:
            # The newest compilers default to C23, which gives `bool` and `f()` new meanings.
            standard = "-std=gnu++17" if cpp else "-std=gnu17"
        return ["-x", "c++" if cpp else "c", standard]


@dataclass(frozen=True)
class Recipe:
    """`libraries` are in the FMU, and the machine must have the `external` ones."""

    sets: tuple[SourceSet, ...]
    libraries: tuple[Path, ...] = ()
    external: tuple[str, ...] = ()


def read_recipe(files: Path, interface: Interface, place: str) -> Recipe:
    """Follow buildDescription.xml, or else FMI 2's list of files, or else take what is there."""
    reader = _Reader(files, place)
    description = files / "sources" / "buildDescription.xml"
    every = parse_xml(description, place, []) if description.is_file() else None
    builds = [
        build
        for build in ([] if every is None else every.findall("BuildConfiguration"))
        if build.get("modelIdentifier") == interface.identifier
    ]
    return reader.described(builds) if builds else reader.listed(interface.listed_sources)


@dataclass(frozen=True)
class _Reader:
    files: Path
    place: str

    def described(self, builds: list[Element]) -> Recipe:
        ours = [b for b in builds if (b.get("platform") or "").startswith(HERE.own_folders)]
        usable = ours or [build for build in builds if not build.get("platform")]
        if not usable:
            platforms = ", ".join(dict.fromkeys(build.get("platform") for build in builds))
            raise self._error(f"its build description is only for {platforms}", "")
        build = min(usable, key=lambda b: sum(map(_is_for_microsoft, b.findall("SourceFileSet"))))
        libraries = [(e.get("name", ""), flag(e.get("external"))) for e in build.findall("Library")]
        return Recipe(
            tuple(map(self._source_set, build.findall("SourceFileSet"))),
            tuple(self._library(name) for name, external in libraries if not external),
            tuple(name for name, external in libraries if external),
        )

    def listed(self, names: tuple[str, ...]) -> Recipe:
        """FMI 2 has no place for flags. The INTO-CPS tools keep them in two files of their own."""
        folder = self.files / "sources"
        paths = [self._path(name) for name in names]
        if not paths:
            held = (path for path in folder.iterdir() if _is_source(path))
            paths = sorted(folder.glob("all.c")) or sorted(held)
        includes = [self._path(name) for name in self._lines("includes.txt")]
        includes += [path.parent for path in paths if path.suffix in (".h", ".hpp")]
        sources = self._sources(paths)
        if not sources:
            raise self._error("it does not say which of its files to compile", "")
        includes = list(dict.fromkeys(includes))
        return Recipe((SourceSet(sources, tuple(includes), self._lines("defines.def")),))

    def _source_set(self, element: Element) -> SourceSet:
        def paths(tag: str) -> list[Path]:
            return [self._path(item.get("name", "")) for item in element.findall(tag)]

        language = element.get("language", "").strip()
        if language and not language.upper().startswith("C"):
            raise self._error(f"they are in {language}, and only C and C++ are built", "")
        defines = tuple(
            item.get("name", "") + ("" if item.get("value") is None else f"={item.get('value')}")
            for item in element.findall("PreprocessorDefinition")
            if not flag(item.get("optional"))
        )
        files, includes = self._sources(paths("SourceFile")), tuple(paths("IncludeDirectory"))
        return SourceSet(files, includes, defines, self._options(element), language)

    def _options(self, element: Element) -> tuple[str, ...]:
        text = element.get("compilerOptions", "")
        try:
            options = shlex.split(text)
        except ValueError as error:
            raise self._error(f"the compiler options {text!r} cannot be read: {error}") from error
        if _is_for_microsoft(element):
            # Of Microsoft's options, these decide what the sources say. The rest tune its compiler.
            return tuple(f"-{word[1:]}" for word in options if re.match(r"[/-][DUI].", word))
        return tuple(options)

    def _sources(self, paths: list[Path]) -> tuple[Path, ...]:
        """Tools list headers and build scripts too, and some files twice."""
        sources = tuple(dict.fromkeys(filter(_is_source, paths)))
        for path in sources:
            if not path.is_file():
                raise self._error(f"it lists {path.name}, which is not in the archive")
        return sources

    def _library(self, name: str) -> Path:
        endings = ("", ".a", ".lib", ".so", ".dylib")
        wanted = [f"{prefix}{name}{ending}" for ending in endings for prefix in ("", "lib")]
        # The folder of a static library may also name a compiler: x86_64-linux-gcc11.
        folders = (f"binaries/{platform}*/*" for platform in HERE.own_folders)
        held = [path for folder in folders for path in sorted(self.files.glob(folder))]
        if found := [path for path in held if path.name in wanted and path.is_file()]:
            return min(found, key=lambda path: wanted.index(path.name))
        raise self._error(f"they need the library {name!r}, which it lacks for this platform", "")

    def _path(self, name: str) -> Path:
        path = (self.files / "sources" / name.replace("\\", "/")).resolve()
        if not path.is_relative_to(self.files.resolve()):
            raise self._error(f"{path.name} lies outside the FMU")
        return path

    def _lines(self, name: str) -> tuple[str, ...]:
        path = self.files / "sources" / name
        text = path.read_text("utf-8-sig", errors="replace") if path.is_file() else ""
        return tuple(filter(None, map(str.strip, text.splitlines())))

    def _error(self, cause: str, remedy: str = EXPORT_AGAIN) -> InputError:
        return InputError(cause, place=self.place, remedy=remedy)


def _is_source(path: Path) -> bool:
    return path.suffix in (".c", *_CPP_SUFFIXES)


def _is_for_microsoft(source_set: Element) -> bool:
    compiler = source_set.get("compiler", "").lower()
    named = compiler == "cl" or compiler.startswith(("visual", "msvc"))
    return bool(named or source_set.get("compilerOptions", "").lstrip().startswith("/"))
