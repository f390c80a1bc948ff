"""Run the `passivenet` command as a user does."""

import os
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

COMMAND = [sys.executable, "-m", "passivenet_fmi"]


def passivenet(*arguments, cwd, timeout=300):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        env=user_environment(),
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def user_environment():
    """That of an activated virtual environment, with nothing of the pytest that runs this."""
    environment = {key: text for key, text in os.environ.items() if not key.startswith("PYTEST_")}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), environment["PATH"]])
    environment["PYTHONIOENCODING"] = "utf-8"
    # A checkout that is only on the path has no entry point to load its plugin.
    if not entry_points(group="pytest11", name="passivenet"):
        environment["PYTEST_PLUGINS"] = "passivenet_fmi.pytest_plugin"
    return environment
