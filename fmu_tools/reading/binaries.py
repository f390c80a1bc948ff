"""Find the FMU's library for this platform, or compile it from the FMU's sources."""

import contextlib
import hashlib
import logging
import os
import re
import shutil
import subprocess
from pathlib import Path

from fmu_tools.errors import InputError, PassivenetError, RunError
from fmu_tools.reading.description import Interface
from fmu_tools.reading.host import HERE, LIBRARY_SUFFIX, PLATFORM, WINDOWS, Platform, fmpy_folder
from fmu_tools.reading.processors import processors

__all__ = [
    "LIBRARY_SUFFIX",
    "PLATFORM",
    "built_library",
    "fault_mended_by_sources",
    "find_library",
    "fmpy_folder",
    "has_sources",
    "needs_wine",
    "platforms",
    "shipped_library",
    "windows_instead",
]

_BUILD_SCRIPTS = ("configure", "configure.ac", "Makefile", "Makefile.in", "CMakeLists.txt")
_WINE_RUNS = WINDOWS._replace(system="linux") == HERE
_WIN32 = {"win32", "x86-windows"}
_ASK_VENDOR = "Export the FMU on this platform, or ask its vendor for one built for it."

_log = logging.getLogger(__name__)


def platforms(files: Path) -> tuple[str, ...]:
    """Return the platforms that the FMU unpacked in `files` has libraries for."""
    return tuple(sorted({library.parent.name for library in _libraries(files)}))


def shipped_library(files: Path, interface: Interface, platform: Platform = HERE) -> Path | None:
    """Return the library named after the model identifier, or else the one that can be meant."""
    libraries = [
        library
        for name in platform.folders
        for library in _libraries(files, name)
        if library.suffix.lower() == platform.suffix and _fits(library, platform)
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


def needs_wine(files: Path, interface: Interface, place: str) -> bool:
    """Whether there is a win64 library that Wine could run here, and nothing else to run."""
    if not _WINE_RUNS or shipped_library(files, interface):
        return False
    if shipped_library(files, interface, WINDOWS) is None:
        return False
    built = _built_path(files, interface)
    # Large sources may take minutes to fail, so that is found out only once.
    failed = built.with_suffix(".failed")
    if not _offers_sources(files) or _needs_own_build(files) or failed.exists():
        return not built.is_file()
    try:
        built_library(files, interface, place)
    except PassivenetError as error:
        _log.info("The sources of %s do not build: %s", place, error.cause[:500])
        if isinstance(error, RunError):
            with contextlib.suppress(OSError):
                failed.write_text(error.cause, encoding="utf-8")
        return True
    return False


def windows_instead(files: Path, interface: Interface) -> str:
    """Add to the remedy for a library that cannot be loaded, if Wine could run another."""
    own = shipped_library(files, interface)
    if not (_WINE_RUNS and own and shipped_library(files, interface, WINDOWS)):
        return ""
    return (
        " It also has a Windows binary, which Wine can run. To have that used, take the Linux one "
        f"out of a copy of the FMU: zip -d copy.fmu 'binaries/{own.parent.name}/*'"
    )


def find_library(files: Path, interface: Interface, place: str) -> Path:
    """Return a library to load, compiling it on first use where there are only sources."""
    if shipped := shipped_library(files, interface):
        return shipped
    found = platforms(files)
    lack, hint = _lack(files, interface)
    if not _offers_sources(files):
        remedy = "Ask its vendor for an FMU with a binary for this platform, or with C sources."
        raise InputError(lack, place=place, remedy=remedy + hint)
    if found and _needs_own_build(files):
        cause = f"{lack}, and its sources need their vendor's build scripts"
        raise InputError(cause, place=place, remedy=_ASK_VENDOR + hint)
    try:
        return built_library(files, interface, place)
    except PassivenetError as error:
        # The toolchain's own advice is for those who wrote the sources.
        remedy = error.remedy if isinstance(error, InputError) else ""
        raise InputError(
            f"{lack}, and its sources cannot be compiled: {error.cause}",
            place=place,
            remedy=remedy or _ASK_VENDOR + hint,
        ) from error


def built_library(files: Path, interface: Interface, place: str) -> Path:
    """Return the library that is compiled from the sources, once for each machine."""
    built = _built_path(files, interface)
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


def _libraries(files: Path, folder: str = "*") -> list[Path]:
    paths = files.glob(f"binaries/{folder}/*")
    return sorted(path for path in paths if path.suffix.lower() in (".so", ".dll", ".dylib"))


def _fits(library: Path, platform: Platform) -> bool:
    named = processors(library)
    return not named or platform.processor in named


def _offers_sources(files: Path) -> bool:
    return has_sources(files) or (files / "sources" / "buildDescription.xml").is_file()


def _built_path(files: Path, interface: Interface) -> Path:
    key = hashlib.sha256(repr((interface.identifier, interface.listed_sources)).encode())
    return files.parent / "built" / PLATFORM / f"{key.hexdigest()[:12]}{LIBRARY_SUFFIX}"


def _lack(files: Path, interface: Interface) -> tuple[str, str]:
    """Say why no library is of use here, and add to the remedy what bears on Windows binaries."""
    if any(_fits(library, HERE) for name in HERE.folders for library in _libraries(files, name)):
        return f"none of the FMU's libraries is named {interface.identifier}{HERE.suffix}", ""
    offers = {name: _true_platform(files, name) for name in platforms(files)}
    lack = f"the FMU has no binary for this platform ({' or '.join(HERE.own_folders)})"
    if offers:
        lack += ", only for " + ", ".join(
            name if true == name else f"{true} (in {name})" for name, true in offers.items()
        )
    names = set(offers.values())
    if not names.isdisjoint(WINDOWS.folders):
        return lack, "" if _WINE_RUNS else " Wine runs its Windows binary only on Linux for x86_64."
    if (_WINE_RUNS or HERE == WINDOWS) and not names.isdisjoint(_WIN32):
        return f"{lack}, whose 32-bit code cannot be run", " One for win64 would do."
    return lack, ""


def _true_platform(files: Path, folder: str) -> str:
    """The folder's name, unless the libraries in it are for another processor than it says."""
    named = {name for library in _libraries(files, folder) for name in processors(library)}
    system = {"win": "windows", "lin": "linux", "dar": "darwin"}.get(folder.split("-")[-1][:3])
    true = [Platform(processor, system) for processor in sorted(named) if system]
    return folder if not true or any(folder in one.own_folders for one in true) else str(true[0])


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
