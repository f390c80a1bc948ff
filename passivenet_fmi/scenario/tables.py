"""Tables of gains, of samples and of signals."""

import os
from os import PathLike
from pathlib import Path

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.text import nearest
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.signals import MOST_ROWS, RowError, Signal
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.names import Names
from passivenet_fmi.scenario.numerals import parse_number
from passivenet_fmi.scenario.sheet import Table, column_key, read_table

_UNCERTAINTIES = ("input_uncertainty", "output_uncertainty")

# Three years: a signal that starts later has Unix times.
_CALENDAR = 1e8


def read_gains(
    path: str | PathLike[str], wiring: Wiring, *, warnings: list[str] | None = None
) -> Floats:
    """Read `from,to,gain` into the order of the wiring's edges. Either direction will do."""
    table = read_table(
        Path(path), ("from", "to", "gain"), most_rows=limits.EDGES, warnings=warnings
    )
    pairs = list(zip(wiring.tails.tolist(), wiring.heads.tolist(), strict=True))
    edges = {pair: edge for edge, pair in enumerate(pairs)}
    tails, heads = (_agents_in(table, end, Names(wiring.names)) for end in ("from", "to"))
    column = table.column("gain")
    gains = np.full(wiring.edge_count, np.nan)
    for row, (tail, head, gain) in enumerate(zip(tails, heads, table.numbers(column), strict=True)):
        edge = edges.get((tail, head), edges.get((head, tail)))
        if edge is None or not np.isnan(gains[edge]):
            problem = "is not in the graph" if edge is None else "is given twice"
            raise InputError(
                f"the edge from {wiring.names[tail]!r} to {wiring.names[head]!r} {problem}",
                place=table.place(row),
                remedy="Give one row for each edge of the scenario's graph.",
            )
        if gain <= 0:
            raise table.cell_error(row, column, f"the gain is {gain:g}", "Give a positive gain.")
        gains[edge] = gain
    missing = np.flatnonzero(np.isnan(gains))
    if missing.size:
        tail, head = pairs[missing[0]]
        raise InputError(
            f"there is no gain for the edge from {wiring.names[tail]!r} to {wiring.names[head]!r}"
            + (f", nor for {missing.size - 1:,} more" if missing.size > 1 else ""),
            place=table.source,
            remedy="Give one row for each edge of the scenario's graph.",
        )
    return gains


def read_gain_argument(text: str, wiring: Wiring, *, warnings: list[str]) -> float | Floats:
    """Read --gain: a number, or the path of a table."""
    gain = None if "," in text else parse_number(text)
    if gain is None and os.path.exists(text):  # noqa: PTH110
        return read_gains(text, wiring, warnings=warnings)
    if gain is None:
        raise InputError(
            f"{text!r} is neither a number nor a file",
            place="--gain",
            remedy="Give a number with a decimal point, or the path of a gains.csv.",
        )
    return gain


def _agents_in(table: Table, header: str, names: Names) -> list[int]:
    column = table.column(header)
    cells = table.texts(column, strip=False)
    for row, cell in enumerate(cells):
        if cell not in names:
            cause = f"there is no agent {cell.strip()!r}"
            raise table.cell_error(row, column, cause, names.remedy(cell))
    return [names.numbers[names.resolve(cell)] for cell in cells]


def read_samples(
    path: str | PathLike[str], *, warnings: list[str] | None = None
) -> list[Sample] | list[tuple[float, float]]:
    """Read steady states. A table with neither uncertainty gives bare (input, output) pairs."""
    warnings = [] if warnings is None else warnings
    table = read_table(Path(path), ("input", "output"), most_rows=limits.SAMPLES, warnings=warnings)
    _check_other_columns(table, warnings)
    inputs, outputs = (table.numbers(table.column(name)) for name in ("input", "output"))
    if all(table.find(name) is None for name in _UNCERTAINTIES):
        return list(zip(inputs, outputs, strict=True))
    uncertainties = (_uncertainties(table, name, warnings) for name in _UNCERTAINTIES)
    return [Sample(*row) for row in zip(inputs, outputs, *uncertainties, strict=True)]


def _check_other_columns(table: Table, warnings: list[str]) -> None:
    """Notes beside the samples are fine, but a misspelt uncertainty would void the certificate."""
    known = {column_key(name) for name in ("input", "output", *_UNCERTAINTIES)}
    absent = [name for name in _UNCERTAINTIES if table.find(name) is None]
    others = [header for header in table.headers if column_key(header) not in known]
    for header in others:
        guess = nearest(header, _UNCERTAINTIES)
        if guess in absent:
            raise table.header_error(
                f"unknown column {header!r}", f"Did you mean {guess!r}? If not, remove the column."
            )
    if others:
        warnings.append(f"{table.source}: ignored the columns {', '.join(map(repr, others))}.")


def _uncertainties(table: Table, name: str, warnings: list[str]) -> list[float]:
    column = table.find(name)
    if column is None:
        side = name.partition("_")[0]
        warnings.append(f"{table.source} has no {name}, so its {side}s are taken as exact.")
        return [0.0] * len(table.rows)
    values = table.numbers(column)
    for row, value in enumerate(values):
        if value < 0:
            raise table.cell_error(row, column, f"{value:g} is negative", "Give zero or more.")
    return values


def read_signals(
    path: str | PathLike[str], *, warnings: list[str] | None = None
) -> dict[str, Signal]:
    """Read a table with a column `time`, in seconds. Each other column is a signal of that name."""
    table = read_table(Path(path), ("time",), most_rows=MOST_ROWS, warnings=warnings)
    times, signals = table.numbers(first := table.column("time")), {}
    if len(times) and times[0] > _CALENDAR:
        raise table.cell_error(
            0,
            first,
            f"the first time is {times[0]:.12g} s, which looks like a date",
            "Give seconds from the start of the run: subtract the first time from each.",
        )
    for column, header in enumerate(table.headers):
        if header in signals:
            raise table.header_error(f"there are two columns {header!r}", "Keep only one.")
        if column == first:
            continue
        cells = table.texts(column)
        if "" in cells:
            raise table.cell_error(
                cells.index(""),
                column,
                "the signal has a gap: the cell is empty",
                "Give a value, or remove the row. Between two rows a signal is a straight line.",
            )
        try:
            values = (
                table.truths(column)
                if cells[0].casefold() in ("true", "false", "yes", "no")
                else table.numbers(column)
            )
            signals[header] = Signal(times, values)
        except RowError as error:
            raise InputError(
                error.cause, place=table.place(error.row), remedy=error.remedy
            ) from None
    if not signals:
        raise table.header_error("there is no column but time", "Add one for each signal.")
    return signals
