"""Find the FMU's library for this platform, or compile it from the FMU's sources."""

import hashlib
import importlib.util
import logging
import platform
import sys
from pathlib import Path

from fmu_tools.errors import InputError, PassivenetError
from fmu_tools.files import whole_file
from fmu_tools.reading.description import Interface

_SYSTEM, _FMI2_SYSTEM, LIBRARY_SUFFIX = {
    "win32": ("windows", "win", ".dll"),
    "darwin": ("darwin", "darwin", ".dylib"),
}.get(sys.platform, ("linux", "linux", ".so"))
_BITS = 64 if sys.maxsize > 2**32 else 32
_ARM = platform.machine().lower() in ("aarch64", "arm64")

PLATFORM = f"{'aarch64' if _ARM else 'x86_64' if _BITS == 64 else 'x86'}-{_SYSTEM}"
_PLATFORM_FOLDERS = (PLATFORM, f"{_FMI2_SYSTEM}{_BITS}")
_BUILD_SCRIPTS = ("configure", "configure.ac", "Makefile", "Makefile.in", "CMakeLists.txt")


def fmpy_folder() -> Path:
    """Return where FMPy keeps the standard's headers and schemas, without its slow import."""
    spec = importlib.util.find_spec("fmpy")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("FMPy is not installed", name="fmpy")
    return Path(spec.origin).parent


def platforms(files: Path) -> tuple[str, ...]:
    """Return the platforms that the FMU unpacked in `files` has libraries for."""
    libraries = (p for p in files.glob("binaries/*/*") if p.suffix in (".so", ".dll", ".dylib"))
    return tuple(sorted({library.parent.name for library in libraries}))


def shipped_library(files: Path, interface: Interface) -> Path | None:
    """Return the library named after the model identifier, or else the one that can be meant."""
    libraries = [
        library
        for name in _PLATFORM_FOLDERS
        for library in sorted((files / "binaries" / name).glob(f"*{LIBRARY_SUFFIX}"))
    ]
    for library in libraries:
        if library.stem == interface.identifier:
            return library
    if len(libraries) > 1:
        symbols = (b"fmi2Instantiate", b"fmi3Instantiate")
        libraries = [path for path in libraries if any(s in path.read_bytes() for s in symbols)]
    return libraries[0] if len(libraries) == 1 else None


def source_files(files: Path, interface: Interface) -> list[Path]:
    """Return the sources to compile: those that the FMU lists, or else those that it holds."""
    folder = files / "sources"
    if interface.sources.files:
        return [folder / name.replace("\\", "/") for name in interface.sources.files]
    return sorted(folder.glob("all.c")) or sorted(folder.glob("*.c"))


def find_library(files: Path, interface: Interface, place: str) -> Path:
    """Return a library to load, compiling it on first use where there are only sources."""
    shipped = shipped_library(files, interface)
    if shipped is not None:
        return shipped
    key = hashlib.sha256(repr(interface.sources).encode()).hexdigest()[:12]
    built = files.parent / "built" / PLATFORM / f"{key}{LIBRARY_SUFFIX}"
    if built.is_file():
        return built
    found = platforms(files)
    lack = f"the FMU has no binary for this platform ({' or '.join(_PLATFORM_FOLDERS)})"
    if any(name in _PLATFORM_FOLDERS for name in found):
        lack = f"none of the FMU's libraries is named {interface.identifier}{LIBRARY_SUFFIX}"
    elif found:
        lack += f", only for {', '.join(found)}"
    remedy = "Ask its vendor for an FMU with a binary for this platform, or with C sources."
    if not source_files(files, interface):
        raise InputError(lack, place=place, remedy=remedy)
    if found and _needs_own_build(files):
        raise InputError(
            f"{lack}, and its sources need their vendor's build scripts",
            place=place,
            remedy="Export the FMU on this platform, or ask its vendor for one built for it.",
        )

    from fmu_tools.toolchain import has_compiler

    logging.getLogger(__name__).info("Compiling the sources of %s", place)
    try:
        _compile(files, interface, built)
    except PassivenetError as error:
        raise InputError(
            f"{lack}, and its sources cannot be compiled: {error.cause}",
            place=place,
            remedy=remedy if has_compiler() else error.remedy,
        ) from error
    return built


def _needs_own_build(files: Path) -> bool:
    """Whether the sources are set up for the vendor's platform, with flags that they do not list.

    Compiled without those flags, they could give another model than the one that was tested.
    """
    names = {path.name for path in files.glob("sources/*")}
    return "buildDescription.xml" not in names and not names.isdisjoint(_BUILD_SCRIPTS)


def _compile(files: Path, interface: Interface, out: Path) -> None:
    from fmu_tools.toolchain import compile_library

    folder = files / "sources"
    sources = source_files(files, interface)
    includes = [folder, *(folder / name for name in interface.sources.include_dirs)]
    for path in (*sources, *includes):
        if not path.resolve().is_relative_to(files.resolve()):
            raise InputError(f"{path.name} lies outside the FMU", place=str(files), remedy="")
    out.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(out) as partial:
        compile_library(
            sources,
            partial,
            include_dirs=[*includes, fmpy_folder() / "c-code"],
            defines=interface.sources.defines,
        )
