"""This machine as FMI names it, and the standard's files on it."""

import importlib.util
import platform
import sys
from pathlib import Path

_SYSTEM, _FMI2_SYSTEM, LIBRARY_SUFFIX = {
    "win32": ("windows", "win", ".dll"),
    "darwin": ("darwin", "darwin", ".dylib"),
}.get(sys.platform, ("linux", "linux", ".so"))
_BITS = 64 if sys.maxsize > 2**32 else 32
_ARM = platform.machine().lower() in ("aarch64", "arm64")

PLATFORM = f"{'aarch64' if _ARM else 'x86_64' if _BITS == 64 else 'x86'}-{_SYSTEM}"
PLATFORM_FOLDERS = (PLATFORM, f"{_FMI2_SYSTEM}{_BITS}")


def fmpy_folder() -> Path:
    """Return where FMPy keeps the standard's headers and schemas, without its slow import."""
    spec = importlib.util.find_spec("fmpy")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("FMPy is not installed", name="fmpy")
    return Path(spec.origin).parent
