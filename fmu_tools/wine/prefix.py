"""Wine's prefix, which is made once in the cache, and the session that a child runs from it.

A session has a server and a registry of its own, in the child's scratch folder, and links to the
cache's drive C. So runs side by side share no process, and a kill can spoil nothing that lasts.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import select
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

from fmu_tools.errors import InputError
from fmu_tools.files import cache_folder
from fmu_tools.wine import keeper
from fmu_tools.wine.programs import INSTALL_COMMAND, SETTING, host_program, wine_program

# A busy machine may need many times the usual ten seconds to make the prefix.
START_SECONDS = 600.0

# These would offer downloads, change the user's menus, and wait in a debugger after a crash.
# Wine's services take half a second to start, and serve devices that no FMU has.
_NEVER = "mscoree,mshtml,winemenubuilder.exe,winedbg.exe,services.exe"
_REGISTRY = ("system.reg", "user.reg", "userdef.reg")
_READY = "ready"
_LOG = "log"
_ADDR_NO_RANDOMIZE, _QUERY = 0x0040000, 0xFFFFFFFF

_log = logging.getLogger(__name__)
# Popen objects warn if they are dropped while their process runs.
_started: list[subprocess.Popen[bytes]] = []


def session() -> dict[str, str]:
    """Start this child's session unless it is running, and return the environment for a host."""
    prefix = keeper.session_prefix(_scratch())
    prefix.mkdir(exist_ok=True)
    with _locked(prefix / "lock"):
        if not (prefix / _READY).exists():
            _start(prefix)
            (prefix / _READY).touch()
    return _environment(prefix)


def windows_path(path: Path) -> PureWindowsPath:
    """The cache has a drive of its own, since many FMUs fail on a space or an accent."""
    path, cache = path.absolute(), cache_folder("")
    if path.is_relative_to(cache):
        return PureWindowsPath("P:/", path.relative_to(cache))
    return PureWindowsPath("Z:/", *path.parts[1:])


def fix_addresses() -> None:
    """Call between fork and exec. A random heap can land on an address that Wine must have."""
    personality = ctypes.CDLL(None).personality
    personality(personality(ctypes.c_ulong(_QUERY)) | _ADDR_NO_RANDOMIZE)


def has_answered(process: subprocess.Popen[bytes], seconds: float) -> bool:
    """Wait for the byte by which a host says that it has started."""
    assert process.stdout is not None
    poll, deadline = select.poll(), time.monotonic() + seconds
    poll.register(process.stdout, select.POLLIN)
    while time.monotonic() < deadline:
        if poll.poll(100):
            # A wrapper may print something first.
            said = os.read(process.stdout.fileno(), 4096)
            if not said or said.endswith(b"\0"):
                return bool(said)
        elif process.poll() is not None:
            break
    return False


def failure(what: str, said: bytes = b"") -> InputError:
    lines = said.decode(errors="replace").strip().splitlines()[-5:]
    return InputError(
        "\n  ".join([f"Wine {what}", *lines]),
        place=wine_program(),
        remedy="Check that the cache folder (PASSIVENET_CACHE) has 1 GB free, and that this is a "
        f"64-bit Wine. Name another in {SETTING}, or install Debian's with: {INSTALL_COMMAND}",
    )


def _scratch() -> Path:
    return Path(os.environ[keeper.SCRATCH_VARIABLE])


def _start(prefix: Path) -> None:
    program = [sys.executable, "-Pm", keeper.__name__, str(_scratch()), str(os.getpgrp())]
    # As an orphan, the keeper is spared when the owner kills its own descendants.
    orphaned = ["/bin/sh", "-c", '"$@" &', "sh", *program]
    _detach(orphaned, {**os.environ, "WINEPREFIX": str(prefix)}, subprocess.DEVNULL).wait()
    cached = cache_folder("wine") / _build_name(wine_program())
    try:
        cached.mkdir(exist_ok=True)
        _link_drives(prefix, cached)
        if not _is_whole(cached):
            _log.info("Setting up Wine in %s. This is done once, and takes about 10 s", cached)
            with _locked(cached / "lock"):
                if not _is_whole(cached):
                    _make(prefix, cached)
        for name in _REGISTRY:
            shutil.copyfile(cached / name, prefix / name)
        (prefix / ".update-timestamp").write_text("disable\n")
    except OSError as error:
        raise failure(f"cannot be set up in {cached}: {error}") from error
    _boot(prefix)


def _is_whole(cached: Path) -> bool:
    """Programs that clean caches remove files one by one."""
    names = (_READY, *_REGISTRY, "drive_c/windows/system32/ucrtbase.dll")
    return all((cached / name).exists() for name in names)


def _link_drives(prefix: Path, cached: Path) -> None:
    (prefix / "dosdevices").mkdir(exist_ok=True)
    links = {
        "drive_c": cached / "drive_c",
        "dosdevices/c:": Path("../drive_c"),
        "dosdevices/p:": cache_folder(""),
        "dosdevices/z:": Path("/"),
    }
    for name, target in links.items():
        (prefix / name).unlink(missing_ok=True)
        (prefix / name).symlink_to(target)


def _make(prefix: Path, cached: Path) -> None:
    """Wine fills an empty prefix as it boots, and writes the registry as its server ends."""
    (cached / _READY).unlink(missing_ok=True)
    shutil.rmtree(cached / "drive_c", ignore_errors=True)
    (cached / "drive_c").mkdir()
    first = _boot(prefix)
    first.kill()
    first.wait()
    deadline = time.monotonic() + START_SECONDS
    while any(map(keeper.is_server, keeper.members(_scratch()))):
        if time.monotonic() > deadline:
            raise failure("does not finish setting itself up")
        time.sleep(0.05)
    # Wine passes over files that it cannot write.
    if not shutil.disk_usage(cached).free:
        raise failure(f"has filled the disk of {cached}")
    for name in _REGISTRY:
        shutil.copyfile(prefix / name, cached / name)
    (cached / _READY).touch()


def _boot(prefix: Path) -> subprocess.Popen[bytes]:
    """Start a host with nothing to serve, which keeps the server running."""
    with (prefix / _LOG).open("wb") as log:
        command = [wine_program(), str(windows_path(host_program()))]
        process = _detach(command, _environment(prefix), log.fileno())
    if not has_answered(process, START_SECONDS):
        raise failure("does not start", (prefix / _LOG).read_bytes())
    return process


def _detach(command: list[str], environment: dict[str, str], log: int) -> subprocess.Popen[bytes]:
    try:
        process = subprocess.Popen(
            command,
            env=environment,
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
            preexec_fn=fix_addresses,
        )
    except OSError as error:
        raise failure(f"cannot be run: {error.strerror}") from error
    _started.append(process)
    return process


def _environment(prefix: Path) -> dict[str, str]:
    """The user's settings for Wine are for their own prefix, but WINEPATH leads to libraries."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if name == "WINEPATH" or not name.startswith(("WINE", "XDG_", "DISPLAY", "WAYLAND_"))
    }
    return {
        **kept,
        "WINEPREFIX": str(prefix),
        "WINEDLLOVERRIDES": f"{_NEVER}=d",
        # These are the messages that tell of a missing library and of a crash.
        "WINEDEBUG": "-all,err+module,err+seh,err+virtual",
        # Wine links its user's folders to the home folder, where there is one.
        "HOME": str(prefix / "no-home"),
        # Debian's server has its socket here.
        "TMPDIR": str(prefix),
        # For file names, and for the point in numbers.
        "LC_ALL": "C.UTF-8",
    }


@functools.cache
def _build_name(wine: str) -> str:
    """Another build of Wine would update the prefix under the feet of this one."""
    try:
        asked = subprocess.run([wine, "--version"], capture_output=True, timeout=START_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise failure(f"cannot be run: {error}") from error
    if not asked.stdout.strip():
        raise failure("does not tell its version", asked.stderr)
    return hashlib.sha256(os.fsencode(Path(wine).resolve()) + asked.stdout).hexdigest()[:16]


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system lifts the lock of a process that is killed."""
    assert sys.platform != "win32"
    import fcntl

    with path.open("ab") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        yield
