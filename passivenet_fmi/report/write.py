"""The files in a results folder. Each appears whole or not at all."""

from __future__ import annotations

import json
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from fmu_tools.errors import InputError
from fmu_tools.files import whole_file
from fmu_tools.text import MEBIBYTE, read_text
from passivenet_fmi.report.folder import (
    OVER_TIME,
    SET_ASIDE,
    SIMULATION_PAGE,
    has_verdict,
    make_room_for_run,
    mark_simulated,
    probe_report,
)
from passivenet_fmi.spreadsheet import guard

if TYPE_CHECKING:
    from fmu_tools.arrays import Floats
    from passivenet_fmi.cosim.trajectory import Trajectory
    from passivenet_fmi.report.invocation import Invocation
    from passivenet_fmi.report.record import Number, Record
    from passivenet_fmi.report.result import ProbeResult, Result
    from passivenet_fmi.report.scene import Scene

log = logging.getLogger(__name__)

_RESULT_BYTES = 4096 * MEBIBYTE
_NUMBERS_AT_ONCE = 200_000
_NEEDS_QUOTES = re.compile(r'[",;\t|\r\n]|^\s|\s$')


def clear_results(folder: str | PathLike[str]) -> None:
    """Set an earlier verdict aside, so that a failed run cannot be taken for a good one.

    The tables stay, since this run may be about to read them.
    """
    folder = Path(folder)
    check_writable(folder)
    if not has_verdict(folder):
        return
    with _writing(folder):
        for name, previous in SET_ASIDE.items():
            if (folder / name).is_file():
                (folder / name).replace(folder / previous)


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot take results before the work, and not after it."""
    with _writing(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{existing} is {'read-only' if existing.is_dir() else 'a file, not a folder'}",
            place=str(folder),
            remedy="Choose another folder with --out.",
        )


def write_run(
    folder: str | PathLike[str],
    result: Result,
    trajectory: Trajectory | None,
    invocation: Invocation | None = None,
) -> None:
    """Write the files of `run`. The last is result.json, which so vouches for the others."""
    from passivenet_fmi.report.page import run_page

    folder = Path(folder)
    clear_results(folder)
    with _writing(folder):
        make_room_for_run(folder)
    gains = [(edge.tail, edge.head, edge.gain) for edge in result.edges if edge.gain is not None]
    _write(folder / "gains.csv", _csv([("from", "to", "gain"), *gains]))
    for name, (columns, rows) in zip(OVER_TIME, _over_time(trajectory), strict=True):
        if trajectory is None or rows is None:
            with _writing(folder):
                (folder / name).unlink(missing_ok=True)
        else:
            with trajectory_writer(folder / name, columns) as writer:
                writer.write(trajectory.time, rows)
    _write(folder / "report.html", run_page(result, trajectory, invocation))
    _write(folder / "result.json", to_json(result))
    with _writing(folder):
        for previous in SET_ASIDE.values():
            (folder / previous).unlink(missing_ok=True)


def _over_time(trajectory: Trajectory | None) -> list[tuple[Sequence[str], Floats | None]]:
    import numpy as np

    if trajectory is None:
        return [((), None)] * len(OVER_TIME)
    names, recorded = trajectory.names, trajectory.recorded
    table = np.column_stack(list(recorded.values())) if recorded else None
    inputs = trajectory.input_names or names, trajectory.inputs
    return [(names, trajectory.outputs), inputs, (list(recorded), table)]


def write_probe(
    folder: str | PathLike[str], result: ProbeResult, invocation: Invocation | None = None
) -> None:
    """Write samples.csv, in the form that a scenario's `samples` reads, and the report.

    In the folder of a run, the report goes into the subfolder `probe`.
    """
    from passivenet_fmi.report.page import probe_page
    from passivenet_fmi.report.ports import ports_of, table

    folder = Path(folder)
    agent = result.agent
    header = ["input", "output"]
    parts: Sequence[tuple[Number, ...]] = agent.samples
    if agent.uncertainties:
        header += ["input_uncertainty", "output_uncertainty"]
        parts = [a + b for a, b in zip(agent.samples, agent.uncertainties, strict=True)]
    if (ports := len(ports_of(result))) > 1:
        # The table may be coupled with agents whose outputs are in other units.
        units = [f" [{port.output_unit}]" if port.output_unit else "" for port in result.ports]
        header = [
            f"{name}{port}{unit * name.startswith('output')}"
            for name in header
            for port, unit in enumerate(units or [""] * ports, start=1)
        ]
    rows = [table(row, ports).ravel().tolist() for row in parts]
    _write(folder / "samples.csv", _csv([header, *sorted(rows)]))
    report = probe_report(folder)
    _write(report, probe_page(result, invocation))
    if report.parent != folder:
        log.warning("%s is the folder of a run, so the probe's report is %s.", folder, report)


class TrajectoryWriter:
    """Appends rows to an open trajectory.csv or inputs.csv."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file = file
        self._path = path

    def write(self, times: Floats, outputs: Floats) -> None:
        """Add a row for each time. Outputs keep every digit."""
        import numpy as np
        from pydantic_core import to_json as fast_json

        # Multiples of an interval should read 0.3, not 0.30000000000000004.
        times = np.array([float(f"{time:.15g}") for time in times])
        block = max(1, _NUMBERS_AT_ONCE // outputs.shape[-1])
        for start in range(0, len(times), block):
            rows = np.column_stack([times[start : start + block], outputs[start : start + block]])
            # This prints floats several times faster than repr, and a JSON row is a CSV row.
            text = fast_json(rows.tolist())[2:-2].replace(b"],[", b"\n")
            with _writing(self._path):
                self._file.write(text + b"\n")
                self._file.flush()


@contextmanager
def trajectory_writer(
    path: str | PathLike[str], names: Sequence[str]
) -> Iterator[TrajectoryWriter]:
    """Stream a trajectory to `path`, which is replaced only if the block ends without an error."""
    with _new_file(Path(path)) as file:
        file.write(_csv([("time", *names)]).encode())
        yield TrajectoryWriter(file, Path(path))


@contextmanager
def simulation_writers(
    folder: Path,
    names: Sequence[str],
    recorded: Sequence[str] = (),
    *,
    input_names: Sequence[str] | None = None,
) -> Iterator[list[TrajectoryWriter]]:
    """Stream the tables of `simulate` into its `simulation_folder`."""
    headers = dict(zip(OVER_TIME, (names, input_names or names, recorded), strict=True))
    with ExitStack() as stack:
        yield [
            stack.enter_context(trajectory_writer(folder / file, header))
            for file, header in headers.items()
            if header
        ]
        with _writing(folder):
            if not recorded:
                (folder / OVER_TIME[-1]).unlink(missing_ok=True)
            (folder / SIMULATION_PAGE).unlink(missing_ok=True)
            mark_simulated(folder)


def write_simulation_page(
    folder: Path,
    scene: Scene,
    trajectory: Trajectory,
    settings: Sequence[tuple[str, str]],
    invocation: Invocation,
) -> None:
    """Write it beside the tables that `simulation_writers` have finished."""
    from passivenet_fmi.report.simulation_page import simulation_page

    _write(folder / SIMULATION_PAGE, simulation_page(scene, trajectory, settings, invocation))


def to_json(record: Record) -> str:
    """Strict JSON with a line for each edge and agent, so that results compare well as text."""

    def dump(value: object) -> str:
        return json.dumps(value, allow_nan=False)

    entries = []
    for key, value in record.model_dump().items():
        if isinstance(value, list) and value:
            items = ",\n    ".join(map(dump, value))
            entries.append(f"  {dump(key)}: [\n    {items}\n  ]")
        else:
            entries.append(f"  {dump(key)}: {dump(value)}")
    return "{\n" + ",\n".join(entries) + "\n}\n"


def read_result(folder: str | PathLike[str]) -> Result:
    """Read the result.json of a finished run, given the file or its folder."""
    from pydantic import ValidationError

    from passivenet_fmi.report.record import FORMAT
    from passivenet_fmi.report.result import Result

    path = Path(folder) if Path(folder).is_file() else Path(folder) / "result.json"
    again = "Give the folder that `passivenet run` wrote, or run the scenario again."
    if not path.is_file():
        raise InputError("there is no result.json", place=str(folder), remedy=again)
    try:
        data = json.loads(read_text(path, limit=_RESULT_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON: {error}", place=str(path), remedy=again) from None
    found = data.get("format") if isinstance(data, dict) else None
    if not isinstance(found, int) or found < 1:
        raise InputError("this is not a run's result", place=str(path), remedy=again)
    if found > FORMAT:
        raise InputError(
            f"the result has format {found}, and this release reads formats up to {FORMAT}",
            place=str(path),
            remedy="Upgrade passivenet-fmi, or run the scenario again with this release.",
        )
    try:
        return Result.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        place = f"{path}, {'.'.join(map(str, first['loc']))}"
        raise InputError(
            f"the result is damaged: {first['msg']}", place=place, remedy=again
        ) from None


def read_baseline(folder: str | PathLike[str]) -> Result:
    try:
        return read_result(folder)
    except InputError as error:
        raise InputError(
            error.cause, place=f"baseline {error.place}", remedy=error.remedy
        ) from None


def _csv(rows: Iterable[Sequence[str | float]]) -> str:
    return "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: str | float) -> str:
    if not isinstance(value, str):
        return repr(float(value))
    text = guard(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write(path: Path, text: str) -> None:
    with _new_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


@contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as partial, partial.open("wb") as file:
            yield file


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"the results cannot be written: {error.strerror or error}",
            place=str(path),
            remedy="Close programs that hold the file open, free some space, or choose another "
            "folder with --out.",
        ) from error
