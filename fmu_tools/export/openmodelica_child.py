"""Run as a script, in a process group of its own: have omc export one model, through OMPython."""

import contextlib
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

_START_TIMEOUT = 60.0  # seconds


class _Warnings(logging.Handler):
    """OMPython passes on omc's warnings only as log records."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno == logging.WARNING and ":warning:" in text:
            self.texts.append(text.partition(":warning:")[2].partition("] ")[2])


def end_process_tree(pid: int) -> None:
    """End the leader of a process group, with omc and any compiler under it."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True, check=False)
    else:
        os.killpg(pid, signal.SIGKILL)


def _die_with_parent(scratch: str) -> None:
    while os.read(sys.stdin.fileno(), 1):
        pass
    shutil.rmtree(scratch, ignore_errors=True)
    end_process_tree(os.getpid())


def _die_with_omc(omc: subprocess.Popen[bytes]) -> None:
    """OMPython would wait for ever for the answer of an omc that has crashed."""
    omc.wait()
    time.sleep(1)  # after `quit()`, the main thread ends first
    os._exit(1)


def _export(request: dict[str, Any]) -> dict[str, Any]:
    from OMPython import ModelicaSystemError, ModelicaSystemOMC, OMCSessionLocal

    session = OMCSessionLocal(timeout=_START_TIMEOUT, omhome=request["home"])
    omc = session._omc_process
    assert omc is not None
    threading.Thread(target=_die_with_omc, args=[omc], daemon=True).start()
    try:
        # The default solver in the FMU is one Euler step, whatever the step's length.
        system = ModelicaSystemOMC(
            session=session,
            work_directory=request["work"],
            command_line_options=["--fmiFlags=s:cvode"],
        )
        system.model(model_name=request["model"], libraries=request["libraries"], build=False)
        # For a name that it does not know, omc would try to download a package index.
        questions = (f"{name}({request['model']})" for name in ("isModel", "isBlock", "isClass"))
        if not any(map(system.sendExpression, questions)):
            return {"rejected": f"there is no model {request['model']}"}
        fmu = system.convertMo2Fmu(
            version=request["version"], fmuType="me_cs", fileNamePrefix=request["prefix"]
        )
        return {"fmu": str(fmu)}
    except ModelicaSystemError as error:
        return {"rejected": str(error)}
    finally:
        session.sendExpression("quit()")
        with contextlib.suppress(subprocess.TimeoutExpired):  # the parent then ends it
            omc.wait(2)


def main() -> None:
    request = json.loads(Path("request.json").read_bytes())
    threading.Thread(target=_die_with_parent, args=[request["scratch"]], daemon=True).start()
    warnings = _Warnings()
    logging.getLogger("OMPython").addHandler(warnings)
    answer = _export(request)
    Path("answer.json").write_text(json.dumps({**answer, "warnings": warnings.texts}))


if __name__ == "__main__":
    main()
