"""Find a C compiler, and build shared libraries with it."""

import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from fmu_tools.errors import InputError, RunError
from fmu_tools.files import cache_folder

StrPath = str | os.PathLike[str]

INSTALL_COMMAND = "python -m pip install ziglang"
_TIMEOUT = 900.0  # seconds; a vendor's generated sources can be very large
_MESSAGE_LIMIT = 4000  # characters
_CORRECT = "Correct the C source, or choose another compiler with the environment variable CC."


def library_suffix() -> str:
    """Return the file name suffix of shared libraries on this platform."""
    return {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def find_compiler() -> list[str]:
    """Return the command that compiles C: `$CC`, else the system's compiler, else ziglang."""
    if chosen := os.environ.get("CC", "").strip():
        return _chosen_compiler(chosen)
    system, zig = _system_compiler(), _zig()
    # A compiler on the PATH of Windows often cannot link outside its own developer shell.
    command = (zig or system) if sys.platform == "win32" else (system or zig)
    if command is None:
        raise InputError(
            "no C compiler was found",
            place="this machine",
            remedy=f"Install one with: {INSTALL_COMMAND}",
        )
    return command


def has_compiler() -> bool:
    """Tell whether `compile_library` has a compiler to call."""
    try:
        find_compiler()
    except InputError:
        return False
    return True


def compile_library(
    sources: Iterable[StrPath],
    out: StrPath,
    *,
    include_dirs: Iterable[StrPath] = (),
    defines: Iterable[str] = (),
    flags: Sequence[str] = (),
    libraries: Sequence[str] = (),
) -> None:
    """Compile and link `sources` into the shared library `out`, which appears whole or not at all.

    Each of `defines` is `NAME` or `NAME=VALUE`; `flags` take GCC's form, as do `libraries`, which
    follow the sources. Raises InputError where there is no compiler, and RunError, with the
    compiler's message, where it fails.
    """
    target = Path(out).absolute()
    files = [str(Path(source).absolute()) for source in sources]
    compiler = find_compiler()
    # Linkers leave import libraries and debug files beside their output.
    with tempfile.TemporaryDirectory(prefix=".compile-", dir=target.parent) as scratch:
        command = [
            *compiler,
            *_compile_flags(include_dirs, defines),
            *_link_flags(),
            *flags,
            *files,
            *libraries,
            "-o",
            f"./{target.name}",
            "-lm",
        ]
        place = files[0] if len(files) == 1 else target.name
        if not (compiler == _zig() and _links_without_zig_runtime(command, Path(scratch))):
            _run(command, Path(scratch), place=place)
        (Path(scratch) / target.name).replace(target)


def compile_object(
    source: Path,
    out: Path,
    *,
    include_dirs: Iterable[StrPath] = (),
    defines: Iterable[str] = (),
    flags: Sequence[str] = (),
    folder: Path,
) -> None:
    """Compile one source for `compile_library` to link. Paths in `flags` start from `folder`."""
    options = [*_compile_flags(include_dirs, defines), *flags]
    files = [str(source.absolute()), "-o", str(out.absolute())]
    _run([*find_compiler(), *options, "-c", *files], folder, place=str(source))


def compile_for_windows(sources: Iterable[Path], out: Path, *, flags: Sequence[str] = ()) -> None:
    """Cross-compile an .exe or a .dll for win64 with ziglang. It appears whole or not at all.

    It may use the C runtime that Windows has, but gets no start-up code, which zig would take
    minutes to build. So its entry point is its function `start`.
    """
    zig = _zig()
    if zig is None:
        raise InputError(
            "ziglang, which compiles for Windows, is not installed",
            place="this machine",
            remedy=f"Install it with: {INSTALL_COMMAND}",
        )
    headers = Path(zig[0]).parent / "lib/libc/include/any-windows-any"
    command = [
        *zig,
        *("-target", "x86_64-windows-gnu", "-O2", "-g0", "-nostdlib", "-mno-stack-arg-probe"),
        *("-D_UCRT", "-isystem", str(headers), *(["-shared"] if out.suffix == ".dll" else [])),
        *("-Wl,--entry=start", *flags),
        *(str(source.absolute()) for source in sources),
        *("-lkernel32", "-lucrtbase", "-o", f"./{out.name}"),
    ]
    with tempfile.TemporaryDirectory(prefix=".compile-", dir=out.parent) as scratch:
        remedy = "Install the latest ziglang with: python -m pip install --upgrade ziglang"
        _run(command, Path(scratch), place=out.name, remedy=remedy)
        (Path(scratch) / out.name).replace(out)


def _chosen_compiler(chosen: str) -> list[str]:
    if path := shutil.which(chosen):  # also a path with spaces in it
        return [str(Path(path).absolute())]
    try:
        words = [word.strip('"') for word in shlex.split(chosen, posix=sys.platform != "win32")]
    except ValueError:
        words = []
    if words and (path := shutil.which(words[0])):
        return [str(Path(path).absolute()), *words[1:]]
    raise InputError(
        f"the C compiler {chosen!r} was not found",
        place="the environment variable CC",
        remedy=f"Correct CC, or unset it and install a compiler with: {INSTALL_COMMAND}",
    )


def _system_compiler() -> list[str] | None:
    for name in ("cc", "gcc", "clang"):
        path = shutil.which(name)
        if path and not _is_apple_placeholder(path):
            return [str(Path(path).absolute())]
    return None


def _is_apple_placeholder(path: str) -> bool:
    """Without the developer tools, macOS has a `cc` that only offers to install them."""
    if platform.system() != "Darwin" or not path.startswith("/usr/bin/"):
        return False
    asked = subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True, check=False)
    return asked.returncode != 0


def _zig() -> list[str] | None:
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        return None
    program = Path(spec.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    # Zig tunes for the machine that it runs on, and FMUs are handed on to other machines.
    return [str(program), "cc", "-mcpu=baseline"] if program.is_file() else None


def _links_without_zig_runtime(command: list[str], folder: Path) -> bool:
    """Zig takes seconds to build its support library on first use. Most C has no need of it."""
    if platform.system() == "Windows":
        return False
    no_missing_symbols = ["-Wl,-z,defs"] if platform.system() == "Linux" else []
    try:
        _run([*command, "-rtlib=none", *no_missing_symbols], folder, place="")
    except RunError:
        return False  # the full command reports any fault that remains
    return True


def _compile_flags(include_dirs: Iterable[StrPath], defines: Iterable[str]) -> list[str]:
    return [
        "-O2",
        "-g0",
        *([] if sys.platform == "win32" else ["-fPIC"]),
        *(f"-I{Path(folder).absolute()}" for folder in include_dirs),
        *(f"-D{define}" for define in defines),
    ]


def _link_flags() -> list[str]:
    # Without -Bsymbolic, a call to a model's own `step` or `index` goes to the C library's.
    elf = ["-shared", "-Wl,-Bsymbolic"]
    return {"win32": ["-shared"], "darwin": ["-dynamiclib"]}.get(sys.platform, elf)


def _run(command: list[str], folder: Path, *, place: str, remedy: str = _CORRECT) -> None:
    environment = dict(os.environ)
    if Path(command[0]).stem == "zig":  # which would keep a cache under the user's home
        for name in "ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR":
            environment.setdefault(name, str(cache_folder("zig")))
    try:
        done = subprocess.run(
            command,
            env=environment,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=_TIMEOUT,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        why = error.strerror if isinstance(error, OSError) else f"no end after {_TIMEOUT:g} s"
        raise RunError(
            f"the C compiler {command[0]} could not be run: {why}", place=place, remedy=remedy
        ) from error
    if done.returncode != 0:
        message = done.stdout.decode(errors="replace").strip()
        # Warnings may precede the first error by pages.
        found = re.search(r"error:|undefined|multiple definition|cannot find", message)
        first_error = message.rfind("\n", 0, found.start() if found else 0) + 1
        raise RunError(
            f"the C compiler {command[0]} failed with status {done.returncode}:\n"
            f"{message[first_error : first_error + _MESSAGE_LIMIT]}",
            place=place,
            remedy=remedy,
        )
