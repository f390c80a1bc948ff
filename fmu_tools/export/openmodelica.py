"""Export through OpenModelica. OMPython waits for omc without limit, so it runs in a child."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from fmu_tools.errors import InputError, RunError
from fmu_tools.export import openmodelica_child
from fmu_tools.export.sources import Sources, identifier

TIMEOUT = 900.0  # seconds; a small model takes about 10

# OMPython pastes names and paths into omc's commands as they are.
_PLAIN_NAME = re.compile(r"(\w+|'[\w +-]+')(\.(\w+|'[\w +-]+'))*", re.ASCII)
_NOT_IN_STRING = re.compile(r'["\\\n]')
_MESSAGE = re.compile(r"^\d+: \[\w+:(\w+):\d+\] \[(.*?):(?:true|false):(\d+):[\d:]+\] ", re.M)


def find_omc() -> Path | None:
    """Return the `omc` on the PATH, or else the one under OPENMODELICAHOME."""
    home = os.environ.get("OPENMODELICAHOME")
    found = shutil.which("omc") or (home and shutil.which("omc", path=Path(home) / "bin"))
    if not found:
        return None
    # OMPython is told of a home folder, and runs bin/omc in it.
    return Path(found).absolute() if Path(found).parent.name == "bin" else Path(found).resolve()


def fingerprint(sources: Sources) -> str:
    """Identify what a build depends on beside the Modelica text: omc, and resource files."""
    omc = _require_omc()
    digest = hashlib.sha256(repr((omc, omc.stat().st_size, omc.stat().st_mtime_ns)).encode())
    for folder, staged in sources.resource_folders():
        for path in sorted(filter(Path.is_file, folder.rglob("*"))):
            digest.update(repr((staged, path.relative_to(folder))).encode())
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def export(model: str, sources: Sources, fmi_version: int, out: Path) -> list[str]:
    """Write the FMU to `out`, and return omc's warnings."""
    omc = _require_omc()
    if _is_root():
        raise InputError(
            "omc refuses to serve OMPython when it runs as root",
            place=str(omc),
            remedy="Build as another user; in a container, with `docker run --user`.",
        )
    if not _PLAIN_NAME.fullmatch(model):
        raise InputError(
            "this name cannot be passed to omc safely",
            place=model,
            remedy="Extend the class by one with a plain name, and export that.",
        )
    with tempfile.TemporaryDirectory(prefix="passivenet-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch).resolve()
        if _NOT_IN_STRING.search(folder.as_posix()):
            raise InputError(
                "this path cannot be passed to omc safely",
                place=str(folder.parent),
                remedy="Set TMPDIR to a folder with no quote or backslash in its path.",
            )
        sources.stage(folder)
        for resources, staged in sources.resource_folders():
            shutil.copytree(resources, folder / staged, dirs_exist_ok=True)
        (folder / "work").mkdir()
        request = {
            "home": str(omc.parents[1]),
            "scratch": str(folder),
            "work": (folder / "work").as_posix(),
            "libraries": [(folder / entry).as_posix() for entry in sources.entries],
            "model": model,
            "prefix": identifier(model),
            "version": f"{fmi_version}.0",
        }
        answer = _ask_child(request, folder, omc)
        if "rejected" in answer:
            message = sources.with_real_paths(_readable(answer["rejected"]), folder)
            remedy = "Correct the model as OpenModelica's message says."
            if fmi_version == 3:
                remedy += " If it cannot export FMI 3, ask for FMI 2."
            place = f"{sources.place}, class {model}"
            raise InputError(f"OpenModelica says: {message}", place=place, remedy=remedy)
        shutil.copyfile(answer["fmu"], out)
        texts = (sources.with_real_paths(text, folder) for text in answer["warnings"])
        return [f"OpenModelica warns of {model}: {text}" for text in dict.fromkeys(texts)]


def _require_omc() -> Path:
    if omc := find_omc():
        return omc
    raise InputError(
        "OpenModelica's omc is neither on the PATH nor under OPENMODELICAHOME",
        place="this machine",
        remedy="Install OpenModelica from https://openmodelica.org, or use the back end 'builtin'.",
    )


def _is_root() -> bool:
    return sys.platform != "win32" and os.geteuid() == 0


def _ask_child(request: dict[str, Any], folder: Path, omc: Path) -> Any:
    (folder / "request.json").write_text(json.dumps(request))
    # The session's log and port file then vanish with the folder.
    temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder))
    with (
        (folder / "child.log").open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-P", openmodelica_child.__file__],
            cwd=folder,
            env={**os.environ, **temporary},
            stdin=subprocess.PIPE,  # its end tells the child that we have died
            stdout=log,
            stderr=log,
            start_new_session=True,
        ) as child,
    ):
        try:
            child.wait(TIMEOUT)
            cause = "omc failed"
        except subprocess.TimeoutExpired:
            cause = f"omc gave no answer in {TIMEOUT:g} s"
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):  # all have ended
                openmodelica_child.end_process_tree(child.pid)
    if (answer := folder / "answer.json").exists():
        return json.loads(answer.read_bytes())
    logs = (path.read_text(errors="replace").strip() for path in sorted(folder.glob("*.log")))
    tails = "\n".join(line for text in logs for line in text.splitlines()[-1:])
    raise RunError(
        f"{cause}\n{tails}".strip(),
        place=str(omc),
        remedy="Check that OpenModelica can export this model by itself, for example in OMEdit.",
    )


def _readable(error: str) -> str:
    """Keep omc's own messages, each with its file and line, from OMPython's report."""
    first = _MESSAGE.search(error)
    return _MESSAGE.sub(
        lambda match: f"{match[2]}, line {match[3]}: " * bool(match[2]) + f"{match[1]}: ",
        error[first.start() if first else 0 :],
    )
