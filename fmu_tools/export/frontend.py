"""Parse and flatten Modelica with rumoca."""

import difflib
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.export.model import Json
from fmu_tools.export.outline import Outline
from fmu_tools.export.refusal import USE_OPENMODELICA, Refusal
from fmu_tools.export.sources import LIBRARY, Sources, library_folder

_TIMEOUT = 300.0  # seconds; a model from the Modelica Standard Library takes 5 to 15
_LARGEST_FLAT_MODEL = 256 * 2**20  # bytes of JSON


def flatten(model: str, sources: Sources, outline: Outline) -> Json:
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        folder = Path(scratch).resolve()
        sources.stage(folder)
        message = _run_child(model, sources, folder)
        if (flat := folder / "flat.json").exists() and not message:
            try:
                if flat.stat().st_size <= _LARGEST_FLAT_MODEL:
                    return json.loads(flat.read_bytes())
                message = "the flat model is too large"
            except RecursionError:
                message = "an expression is nested too deeply"
        elif (report := folder / "failure.json").exists():
            failure = json.loads(report.read_bytes())
            if failure["file"]:
                raise _syntax_error(failure["message"], failure["file"], sources)
            message = sources.with_real_paths(failure["message"], folder)
    _check_class_exists(model, sources, outline)
    message = message.split("\nRelated failures")[0]
    message = re.sub(r"^.*? (?:failed in \w+|could not be compiled): ", "", message)
    remedy = "Correct the model, if it is at fault."
    if "unresolved" in message:
        remedy += " If it uses a library, add the folder that holds it to MODELICAPATH."
    suspect, place = outline.suspect() or ("", outline.place(None))
    raise Refusal(
        f"the built-in exporter cannot compile the model{suspect and f', which has {suspect}'}: "
        f"{message}",
        place=place,
        remedy=f"{remedy} Otherwise: {USE_OPENMODELICA}",
    )


def _run_child(model: str, sources: Sources, folder: Path) -> str:
    """Return why the child gave no answer, if it gave none."""
    try:
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("flatten_child.py"))],
            input=json.dumps({"model": model, "entry": sources.entries[-1]}).encode(),
            cwd=folder,
            capture_output=True,
            timeout=_TIMEOUT,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return f"the front end did not finish in {_TIMEOUT:g} s"
    tail = done.stderr.decode(errors="replace").strip()[-500:]
    return f"the front end ended with status {done.returncode}: {tail}" if done.returncode else ""


def _syntax_error(report: str, staged: str, sources: Sources) -> InputError:
    path = next(file.path for file in sources.files if file.staged == staged)
    what = re.search(r"(?:×|\bx) (.+)", report)
    where = re.search(r"\.mo:(\d+):\d+\]", report)
    return InputError(
        f"syntax error: {what[1] if what else report.strip()}",
        place=f"{path}, line {where[1]}" if where else str(path),
        remedy="Correct the source there, or look for a missing semicolon nearby.",
    )


def _check_class_exists(model: str, sources: Sources, outline: Outline) -> None:
    own = [found for found in outline.classes if found.file.staged.startswith("source/")]
    names = [found.name for found in outline.classes]
    short_name = re.escape(model.rpartition(".")[2])
    short_definition = re.compile(rf"\b(?:model|block|class)\s+{short_name}\s*=")
    if model in names or any(short_definition.search(file.text) for file in sources.files):
        return
    models = [found.name for found in own if found.kind in ("model", "block", "class")]
    nearest = [name for name in models if name.endswith(f".{model}")]
    nearest = nearest or difflib.get_close_matches(model, models, n=1)
    if model.startswith(f"{LIBRARY}.") and sources.place != library_folder() and not nearest:
        raise InputError(
            f"there is no class {model} in this source",
            place=str(sources.place),
            remedy="Leave out the source to use a class of the shipped library.",
        )
    raise InputError(
        f"there is no class {model}",
        place=str(sources.place),
        remedy=f"Did you mean {nearest[0]}?"
        if nearest
        else f"Name one of its models in full: {', '.join(models[:12]) or 'it has none'}.",
    )
