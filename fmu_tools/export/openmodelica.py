"""Export through OpenModelica, by a script. Unlike omc's server, a script also runs as root."""

import contextlib
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from fmu_tools.errors import InputError, RunError
from fmu_tools.export import omc_child
from fmu_tools.export.libraries import STANDARD, Libraries, essentials, find_omc
from fmu_tools.export.sources import identifier
from fmu_tools.export.staging import Staging

TIMEOUT = 900.0  # seconds; a small model takes about 15
_COMPILERS = 2  # at once; by itself omc starts one for each core of the host, even in a container
_BUILD_TOOLS = "cmake", "make", "zip"  # on Windows, OpenModelica brings its own

# The class's name goes into the script as it is.
_PLAIN_NAME = re.compile(r"(\w+|'[\w +-]+')(\.(\w+|'[\w +-]+'))*", re.ASCII)
_LOCATION = re.compile(r"^\[(.*?):(\d+):\d+-\d+:\d+:\w+\] ", re.MULTILINE)
_NEXT_MESSAGE = re.compile(r"\n(?=(?:\[.*?\] )?(?:Error|Warning|Notification)\b)")
_OF_BUILDING = re.compile(r"Error building simulator|version from cmake")
_COMPILER = re.compile(r"-DCMAKE_C_COMPILER='?([^\s']+)")
_FAILURE = re.compile(r"(?i:\berror\b)|undefined reference|: not found|cannot find|No such file")
_LEVEL = re.compile(r"(?:^|: )(Error|Warning|Notification)\b")


class Job:
    def __init__(self, model: str, source: Path, libraries: Libraries, fmi_version: int) -> None:
        if not (omc := find_omc()):
            raise InputError(
                "OpenModelica's omc is neither on the PATH nor under OPENMODELICAHOME",
                place="this machine",
                remedy="Install OpenModelica from https://openmodelica.org, or use the back end "
                "'builtin'.",
            )
        if not _PLAIN_NAME.fullmatch(model):
            raise InputError(
                "this name cannot be passed to omc safely",
                place=model,
                remedy="Extend the class by one with a plain name, and export that.",
            )
        self._omc, self._model, self._version = omc, model, fmi_version
        # conda-forge keeps omc's compiler and build tools beside it.
        self._path = os.pathsep.join([*os.get_exec_path(), str(omc.resolve().parent)])
        self._place = f"{source}, class {model}"
        self._libraries = libraries
        self._staging = Staging(model, source, libraries)
        self.warnings = self._staging.warnings + libraries.warnings

    def digest(self) -> str:
        """Identify what the build depends on: omc, the Modelica text, and resource files."""
        omc = self._omc.stat()
        parts = self._omc, omc.st_size, omc.st_mtime_ns, self._staging.digest()
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def export(self, out: Path) -> list[str]:
        """Write the FMU to `out`, and return omc's warnings."""
        with tempfile.TemporaryDirectory(prefix="passivenet-", ignore_cleanup_errors=True) as name:
            folder = Path(name).resolve()
            entries = self._staging.write(folder / "sources")
            work = folder / "work"
            work.mkdir()
            (work / "export.mos").write_bytes(
                self._script(entries).encode(errors="surrogateescape")
            )
            output = self._run(folder, work)
            answers = {
                path.stem: self._staging.with_real_paths(_read(path), folder / "sources")
                for path in sorted(work.glob("*.answer"))
            }
            if "end" not in answers:
                raise self._failure("omc failed", output)
            messages = [
                _LOCATION.sub(r"\1, line \2: ", text).strip()
                for step in ("load", "build")
                for text in _NEXT_MESSAGE.split(answers.get(step, ""))
                if text.strip()
            ]
            fmu = work / f"{identifier(self._model)}.fmu"
            errors = [text for text in messages if _level(text) == "Error"]
            if errors or not fmu.is_file():
                raise self._rejection(errors, was_built="build" in answers)
            shutil.copyfile(fmu, out)
        warnings = dict.fromkeys(text for text in messages if _level(text) == "Warning")
        return [f"OpenModelica warns of {self._model}: {text}" for text in warnings]

    def _script(self, entries: list[Path]) -> str:
        model = self._model
        return "\n".join(
            [
                # The FMU's default solver is one Euler step, whatever the step's length.
                f'setCommandLineOptions("--fmiFlags=s:cvode -n={_COMPILERS}");',
                # To find an unknown class, or to follow `uses`, omc would download an index.
                'setCommandLineOptions("--loadMissingLibraries=false");',
                *(f"loadFile({_quoted(path.as_posix())}, uses=false);" for path in entries),
                *_answer("load"),
                f"if isModel({model}) or isBlock({model}) or isClass({model}) then",
                f'buildModelFMU({model}, version="{self._version}.0", fmuType="me_cs", '
                f'fileNamePrefix="{identifier(model)}");',
                *_answer("build"),
                "end if;",
                'writeFile("end.answer", "");\n',
            ]
        )

    def _run(self, folder: Path, work: Path) -> str:
        """Return what omc has printed."""
        temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder))
        command = [str(self._omc), "export.mos"]
        with (
            (folder / "omc.log").open("wb") as log,
            subprocess.Popen(
                [sys.executable, "-P", omc_child.__file__, str(folder), *command],
                cwd=work,
                env={**os.environ, **temporary, "PATH": self._path},
                stdin=subprocess.PIPE,  # its end tells the child that we have died
                stdout=log,
                stderr=log,
                start_new_session=True,
            ) as child,
        ):
            try:
                child.wait(TIMEOUT)
            except subprocess.TimeoutExpired:
                cause = f"omc gave no answer in {TIMEOUT:g} s"
                raise self._failure(cause, _read(folder / "omc.log")) from None
            finally:
                with contextlib.suppress(ProcessLookupError, PermissionError):  # all have ended
                    omc_child.end_process_tree(child.pid)
        return _read(folder / "omc.log")

    def _failure(self, cause: str, output: str) -> RunError:
        return RunError(
            "\n".join([cause, *output.strip().splitlines()[-5:]]),
            place=str(self._omc),
            remedy="Check that OpenModelica can export this model by itself, as in OMEdit.",
        )

    def _rejection(self, errors: list[str], *, was_built: bool) -> InputError:
        unknown = "it wrote no FMU" if was_built else f"there is no model {self._model}"
        cause = "OpenModelica says: " + ("\n".join(map(_abridged, errors)) or unknown)
        tools = [*_BUILD_TOOLS, *_COMPILER.findall("".join(errors))[:1]]
        lacking = [tool for tool in tools if not shutil.which(tool, path=self._path)]
        is_in_build = was_built and all(map(_OF_BUILDING.search, errors))
        if is_in_build and lacking and sys.platform != "win32":
            return InputError(
                f"omc needs {' and '.join(lacking)} to build an FMU, which the PATH lacks. {cause}",
                place="this machine",
                remedy=f"Install {' and '.join(lacking)} with the system's package manager.",
            )
        remedy = "Correct the model as OpenModelica's message says."
        standard = self._libraries.chosen.get(STANDARD)
        absent = [STANDARD] if standard and standard.parent == essentials() else []
        absent = [name for name in self._staging.missing if f" {name}." in cause] + absent
        if absent and "not found" in cause:
            why, remedy = self._libraries.advice(absent[0])
            cause += f"\nIf that is a class of {absent[0]}, {why or 'that library was not found'}."
        elif "Unknown FMU version 3" in cause:
            remedy = "Ask for FMI 2: OpenModelica 1.26 does not export FMI 3."
        return InputError(cause, place=self._place, remedy=remedy)


def _answer(step: str) -> list[str]:
    """As an argument of another call, `getErrorString()` would lose the messages."""
    return ["omcSaid := getErrorString();", f'writeFile("{step}.answer", omcSaid);']


def _abridged(message: str) -> str:
    """Of the log of a failed build, which has hundreds of lines, keep those on the failure."""
    head, _, log = message.partition(" Build log: ")
    lines = dict.fromkeys(line.strip() for line in log.splitlines()[1:] if _FAILURE.search(line))
    return "\n".join([head, *list(lines)[:10]]) if lines else message


def _level(message: str) -> str:
    found = _LEVEL.search(message)
    return found[1] if found else "Error"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _read(path: Path) -> str:
    """omc passes on the bytes of the source, and may cut a message in the middle of a letter."""
    return path.read_bytes().decode(errors="replace")
