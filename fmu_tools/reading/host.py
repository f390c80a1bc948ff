"""This machine as FMI names it, and the standard's files on it."""

import importlib.util
import platform
import sys
from pathlib import Path
from typing import NamedTuple

_SYSTEMS = {"win32": "windows", "darwin": "darwin"}
_SUFFIXES = {"windows": ".dll", "darwin": ".dylib", "linux": ".so"}
# For a program of 32 bits, and of 64.
_FAMILIES = {
    ("x86", "x86_64"): ("x86", "amd64", "i386", "i486", "i586", "i686"),
    ("aarch32", "aarch64"): ("arm", "aarch"),
}


class Platform(NamedTuple):
    """As a string, it is FMI 3's platform tuple."""

    processor: str
    system: str

    def __str__(self) -> str:
        return f"{self.processor}-{self.system}"

    @property
    def suffix(self) -> str:
        return _SUFFIXES[self.system]

    @property
    def own_folders(self) -> tuple[str, ...]:
        """Those under `binaries` that the standards give to this platform and no other."""
        return tuple(dict.fromkeys(map(self.folder, (3, 2))))

    @property
    def folders(self) -> tuple[str, ...]:
        """Those that may hold its libraries. Many tools use FMI 2's names for any processor."""
        return str(self), self._short_name

    def folder(self, fmi_version: int) -> str:
        """Where an export belongs. FMI 2.0.4 keeps names such as linux64 for x86."""
        return self._short_name if fmi_version == 2 and "x86" in self.processor else str(self)

    @property
    def _short_name(self) -> str:
        bits = 32 if self.processor in ("x86", "aarch32") else 64
        return f"{self.system.removesuffix('dows')}{bits}"


def this_platform() -> Platform:
    """That of this Python, which may have 32 bits on a machine of 64, or be emulated."""
    machine = platform.machine().lower()
    if sys.platform == "win32":
        machine = "arm64" if "(ARM" in sys.version else "x86"
    families = (names for names, starts in _FAMILIES.items() if machine.startswith(starts))
    processor = next(families, (machine, machine))[sys.maxsize > 2**32]
    return Platform(processor, _SYSTEMS.get(sys.platform, "linux"))


HERE = this_platform()
WINDOWS = Platform("x86_64", "windows")
PLATFORM, LIBRARY_SUFFIX = str(HERE), HERE.suffix


def fmpy_folder() -> Path:
    """Return where FMPy keeps the standard's headers and schemas, without its slow import."""
    spec = importlib.util.find_spec("fmpy")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("FMPy is not installed", name="fmpy")
    return Path(spec.origin).parent
