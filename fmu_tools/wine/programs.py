"""The two programs that a Windows FMU needs: Wine, which is found, and the host, which is built."""

import functools
import hashlib
import logging
import os
import platform
import shutil
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.files import cache_folder

SETTING = "PASSIVENET_WINE"
INSTALL_COMMAND = "sudo apt-get install wine64"

# Debian keeps its 64-bit loader off the PATH. Since Wine 10 the loader may be called `wine`.
_USUAL = ("/usr/lib/wine/wine64", "wine64", "wine")
_FOLDERS = (Path(__file__).parent, Path(__file__).parents[1] / "native")
_STACK_BYTES = 8 << 20  # as on Linux
_FLAGS = ("-ffp-contract=off", "-Wl,--subsystem,console", f"-Wl,--stack,{_STACK_BYTES}")

_log = logging.getLogger(__name__)


def require_wine(place: str) -> None:
    """Raise InputError, with the command that installs it, for what the FMU at `place` lacks."""
    try:
        wine_program()
        host_program()
    except InputError as error:
        cause = f"the FMU has only a Windows binary, to be run under Wine, but {error.cause}"
        # On a cluster, it may be a worker that lacks it.
        cause += f" (on the machine {platform.node()})"
        raise InputError(cause, place=place, remedy=error.remedy) from error


def wine_program() -> str:
    chosen = os.environ.get(SETTING, "").strip()
    for name in [chosen] if chosen else _USUAL:
        if found := shutil.which(name):
            # Wine finds its parts by its own name. A link to another program, as snap's, must stay.
            target = Path(found).resolve()
            return str(target if target.name.startswith("wine") else Path(found).absolute())
    install = f"install Wine with: {INSTALL_COMMAND}"
    raise InputError(
        f"{SETTING} names {chosen!r}, which is no program" if chosen else "Wine is not installed",
        place="this machine",
        remedy=f"Correct {SETTING}, or unset it and {install}"
        if chosen
        else f"Name its program in {SETTING}, or {install}",
    )


def host_program() -> Path:
    """Return the host, which is compiled on first use so that the wheel stays pure Python."""
    path = cache_folder("native") / f"host-{_digest()}.exe"
    if not path.is_file():
        from fmu_tools.toolchain import compile_for_windows

        _log.info("Compiling the host for Windows FMUs, once")
        compile_for_windows(_sources("*.c"), path, flags=[*_FLAGS, f"-I{_FOLDERS[1]}"])
    return path


def _sources(pattern: str) -> list[Path]:
    return [path for folder in _FOLDERS for path in sorted(folder.glob(pattern))]


@functools.cache
def _digest() -> str:
    code = b"".join(path.read_bytes() for path in _sources("*.[ch]"))
    return hashlib.sha256(code + repr(_FLAGS).encode()).hexdigest()[:16]
