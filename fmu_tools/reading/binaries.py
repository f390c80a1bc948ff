"""Find the FMU's library for this platform, or compile it from the FMU's sources."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
from pathlib import Path

from fmu_tools.errors import InputError, PassivenetError
from fmu_tools.reading.description import Interface
from fmu_tools.reading.host import LIBRARY_SUFFIX, PLATFORM, PLATFORM_FOLDERS, fmpy_folder

__all__ = [
    "LIBRARY_SUFFIX",
    "PLATFORM",
    "built_library",
    "fault_mended_by_sources",
    "find_library",
    "fmpy_folder",
    "has_sources",
    "platforms",
    "shipped_library",
]

_BUILD_SCRIPTS = ("configure", "configure.ac", "Makefile", "Makefile.in", "CMakeLists.txt")
_ASK_VENDOR = "Export the FMU on this platform, or ask its vendor for one built for it."

_log = logging.getLogger(__name__)


def platforms(files: Path) -> tuple[str, ...]:
    """Return the platforms that the FMU unpacked in `files` has libraries for."""
    libraries = (p for p in files.glob("binaries/*/*") if p.suffix in (".so", ".dll", ".dylib"))
    return tuple(sorted({library.parent.name for library in libraries}))


def shipped_library(files: Path, interface: Interface) -> Path | None:
    """Return the library named after the model identifier, or else the one that can be meant."""
    libraries = [
        library
        for name in PLATFORM_FOLDERS
        for library in sorted((files / "binaries" / name).glob(f"*{LIBRARY_SUFFIX}"))
    ]
    for library in libraries:
        if library.stem == interface.identifier:
            return library
    symbols = (b"fmi2Instantiate", b"fmi3Instantiate")
    distinct = {path.resolve(): path for path in libraries if path.is_file()}.values()
    libraries = [path for path in distinct if any(s in path.read_bytes() for s in symbols)]
    return libraries[0] if len(libraries) == 1 else None


def has_sources(files: Path) -> bool:
    return any(path.suffix in (".c", ".cc", ".cpp", ".cxx") for path in files.glob("sources/**/*"))


def find_library(files: Path, interface: Interface, place: str) -> Path:
    """Return a library to load, compiling it on first use where there are only sources."""
    if shipped := shipped_library(files, interface):
        return shipped
    found = platforms(files)
    lack = f"the FMU has no binary for this platform ({' or '.join(PLATFORM_FOLDERS)})"
    if any(name in PLATFORM_FOLDERS for name in found):
        lack = f"none of the FMU's libraries is named {interface.identifier}{LIBRARY_SUFFIX}"
    elif found:
        lack += f", only for {', '.join(found)}"
    if not (has_sources(files) or (files / "sources" / "buildDescription.xml").is_file()):
        remedy = "Ask its vendor for an FMU with a binary for this platform, or with C sources."
        raise InputError(lack, place=place, remedy=remedy)
    if found and _needs_own_build(files):
        cause = f"{lack}, and its sources need their vendor's build scripts"
        raise InputError(cause, place=place, remedy=_ASK_VENDOR)
    try:
        return built_library(files, interface, place)
    except PassivenetError as error:
        # The toolchain's own advice is for those who wrote the sources.
        remedy = error.remedy if isinstance(error, InputError) else ""
        raise InputError(
            f"{lack}, and its sources cannot be compiled: {error.cause}",
            place=place,
            remedy=remedy or _ASK_VENDOR,
        ) from error


def built_library(files: Path, interface: Interface, place: str) -> Path:
    """Return the library that is compiled from the sources, once for each machine."""
    key = hashlib.sha256(repr((interface.identifier, interface.listed_sources)).encode())
    built = files.parent / "built" / PLATFORM / f"{key.hexdigest()[:12]}{LIBRARY_SUFFIX}"
    if not built.is_file():
        from fmu_tools.reading.building import build
        from fmu_tools.reading.recipe import read_recipe

        _log.info("Compiling the sources of %s", place)
        build(read_recipe(files, interface, place), files, built)
    return built


def fault_mended_by_sources(
    library: Path, files: Path, interface: Interface, place: str
) -> str | None:
    """Say why the shipped library cannot be loaded, if it cannot and the sources do build."""
    if _needs_own_build(files) or not has_sources(files):
        return None
    if fault := _load_fault(library):
        try:
            built_library(files, interface, place)
        except PassivenetError as error:
            # Loading the binary will then fail, with the cause that the user can act on.
            _log.info("The sources are no way out: %s", error.cause.partition("\n")[2][:300])
            return None
    return fault


def _load_fault(library: Path) -> str | None:
    """Ask the system's loader, which runs none of the library's code for this."""
    if (ldd := shutil.which("ldd")) is None or LIBRARY_SUFFIX != ".so":
        return None
    path = os.pathsep.join(filter(None, [str(library.parent), os.environ.get("LD_LIBRARY_PATH")]))
    environment = {**os.environ, "LD_LIBRARY_PATH": path, "LC_ALL": "C"}
    done = subprocess.run([ldd, library], env=environment, capture_output=True, check=False)
    said = (done.stdout + done.stderr).decode(errors="replace")
    if missing := re.search(r"(\S+) => not found|version `(\S+)' not found", said):
        return f"needs {missing[1] or missing[2]}, which is not on this machine"
    return "is not for this processor" if "not a dynamic executable" in said else None


def _needs_own_build(files: Path) -> bool:
    """Whether the sources are set up for the vendor's platform, with flags that they do not list.

    Compiled without those flags, they could give another model than the one that was tested.
    """
    names = {path.name for path in files.glob("sources/*")}
    return "buildDescription.xml" not in names and not names.isdisjoint(_BUILD_SCRIPTS)
