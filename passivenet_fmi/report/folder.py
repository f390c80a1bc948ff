"""Whose files are whose, in a folder that `run`, `simulate` and `probe` may all write to.

A run keeps the plain names. Where another command's file would have the same name, that file goes
into a subfolder, whichever of the two commands came first.
"""

import logging
from itertools import count
from pathlib import Path

log = logging.getLogger(__name__)

# The files that state a run's verdict, and the names under which those of an earlier run wait.
SET_ASIDE = {"report.html": "report.previous.html", "result.json": "result.previous.json"}
# The outputs, the inputs and the recorded variables over time. All belong to one command.
OVER_TIME = ("trajectory.csv", "inputs.csv", "recorded.csv")
# The page of `simulate`, which goes where its tables go.
SIMULATION_PAGE = "simulation.html"
# Marks a trajectory.csv that lies beside a run's result, and is not that run's.
_SIMULATED = ".simulated"


def has_verdict(folder: Path) -> bool:
    return _is_file(folder / "result.json")


def holds_run(folder: Path) -> bool:
    return has_verdict(folder) or _is_file(folder / SET_ASIDE["result.json"])


def simulation_folder(folder: Path) -> Path:
    """Where `simulate` writes: in `folder`, unless a run's trajectory is there."""
    if _is_file(folder / "trajectory.csv") and not _is_simulated(folder):
        return simulation_folder(folder / "simulation")
    return folder


def mark_simulated(folder: Path) -> None:
    if holds_run(folder):
        (folder / _SIMULATED).touch()


def probe_report(folder: Path) -> Path:
    """Where `probe` writes its report: in `folder`, unless that is a run's."""
    return probe_report(folder / "probe") if holds_run(folder) else folder / "report.html"


def make_room_for_run(folder: Path) -> None:
    """Move the files of `simulate` and `probe` that a run would replace."""
    if _is_file(folder / "trajectory.csv") and _is_simulated(folder):
        for file in filter(_is_file, (folder / name for name in (*OVER_TIME, SIMULATION_PAGE))):
            _move(file, folder / "simulation", "simulate")
    (folder / _SIMULATED).unlink(missing_ok=True)
    probed = _is_file(folder / "report.html") and _is_file(folder / "samples.csv")
    if probed and not holds_run(folder):
        _move(folder / "report.html", folder / "probe", "probe")


def _is_simulated(folder: Path) -> bool:
    return not holds_run(folder) or _is_file(folder / _SIMULATED)


def _move(file: Path, into: Path, command: str) -> None:
    names = (file.name if n == 1 else f"{file.stem}-{n}{file.suffix}" for n in count(1))
    target = next(into / name for name in names if not (into / name).exists())
    into.mkdir(exist_ok=True)
    file.rename(target)
    log.warning("The %s that `%s` wrote is now %s.", file.name, command, target)


def _is_file(path: Path) -> bool:
    """A path that cannot be looked at is refused where it is written to, with its cause."""
    try:
        return path.is_file()
    except OSError:
        return False
