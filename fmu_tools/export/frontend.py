"""Flatten plain Modelica with rumoca."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from fmu_tools.export.diagnosis import diagnose, syntax_error
from fmu_tools.export.language.names import unmarked
from fmu_tools.export.model import Json
from fmu_tools.export.outline import Outline

_TIMEOUT = 300.0  # seconds; most models take under one
_LARGEST_FLAT_MODEL = 256 * 2**20  # bytes of JSON


def flatten(outline: Outline) -> Json:
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        folder = Path(scratch).resolve()
        (folder / "Plain.mo").write_bytes(outline.text)
        message = _run_child(outline.name, folder)
        if (flat := folder / "flat.json").exists() and not message:
            try:
                if flat.stat().st_size <= _LARGEST_FLAT_MODEL:
                    return json.loads(unmarked(flat.read_text(encoding="utf-8")))
                message = "the flat model is too large"
            except RecursionError:
                message = "an expression is nested too deeply"
        elif (report := folder / "failure.json").exists():
            failure = json.loads(report.read_bytes())
            message = failure["message"]
            if failure["is_syntax"]:
                raise syntax_error(message, outline)
    raise diagnose(message, outline)


def _run_child(model: str, folder: Path) -> str:
    """Return why the child gave no answer, if it gave none."""
    try:
        done = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("flatten_child.py"))],
            input=model.encode(),
            cwd=folder,
            capture_output=True,
            timeout=_TIMEOUT,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return f"the front end did not finish in {_TIMEOUT:g} s"
    tail = done.stderr.decode(errors="replace").strip()[-500:]
    return f"the front end ended with status {done.returncode}: {tail}" if done.returncode else ""
