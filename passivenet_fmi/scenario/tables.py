"""Tables of gains and of samples."""

import os
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fmu_tools.archive import Port
from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from fmu_tools.text import nearest
from fmu_tools.units import conversion
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import counted, packed
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.asides import report_ignored
from passivenet_fmi.scenario.names import Names
from passivenet_fmi.scenario.numerals import parse_number
from passivenet_fmi.scenario.ports import ScenarioPorts, Side
from passivenet_fmi.scenario.quantities import Quantity, Wanted
from passivenet_fmi.scenario.sheet import read_table
from passivenet_fmi.scenario.table import ENDS, Table, split_unit
from passivenet_fmi.scenario.workbook import split_sheet

_SIDES: tuple[Side, Side] = ("input", "output")


def read_gains(
    path: str | PathLike[str],
    wiring: Wiring,
    *,
    unit: Wanted = lambda: None,
    warnings: list[str] | None = None,
) -> Floats:
    """Read `from,to,gain` into the order of the wiring's edges. Either direction will do."""
    names, warnings = Names(wiring.names), [] if warnings is None else warnings
    forms = [(*ends, "gain") for ends in ENDS]
    table = read_table(Path(path), *forms, most_rows=limits.EDGES, warnings=warnings, agents=names)
    pairs = list(zip(wiring.tails.tolist(), wiring.heads.tolist(), strict=True))
    edges = {pair: edge for edge, pair in enumerate(pairs)}
    tails, heads = (_agents_in(table, end, names) for end in table.ends())
    column = table.column("gain")
    used = (*table.ends(), column)
    report_ignored(table, [c for c in range(len(table.headers)) if c not in used], warnings)
    values = Quantity.of(table, column).values(unit, warnings, difference=True)
    gains = np.full(wiring.edge_count, np.nan)
    for row, (tail, head, gain) in enumerate(zip(tails, heads, values, strict=True)):
        edge = edges.get((tail, head), edges.get((head, tail)))
        if edge is None or not np.isnan(gains[edge]):
            problem = "is not in the graph" if edge is None else "is given twice"
            raise InputError(
                f"the edge from {wiring.names[tail]!r} to {wiring.names[head]!r} {problem}",
                place=table.place(row),
                remedy="Give one row for each edge of the scenario's graph."
                + (" The gains of parallel edges add up." if edge is not None else ""),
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


def read_gain_argument(
    text: str, wiring: Wiring, *, unit: Wanted, warnings: list[str]
) -> float | Floats:
    """Read --gain: a number, or the path of a table."""
    gain = None if "," in text else parse_number(text)
    if gain is None and text and os.path.exists(split_sheet(Path(text))[0]):  # noqa: PTH110
        return read_gains(text, wiring, unit=unit, warnings=warnings)
    if gain is None:
        raise InputError(
            f"{text!r} is neither a number nor a file",
            place="--gain",
            remedy="Give a number with a decimal point, or the path of a gains.csv.",
        )
    return gain


def _agents_in(table: Table, column: int, names: Names) -> list[int]:
    cells = table.texts(column, strip=False)
    for row, cell in enumerate(cells):
        if cell not in names:
            cause = f"there is no agent {cell.strip()!r}"
            raise table.cell_error(row, column, cause, names.remedy(cell))
    return [names.numbers[names.resolve(cell)] for cell in cells]


def read_samples(
    path: str | PathLike[str],
    *,
    ports: ScenarioPorts | None = None,
    warnings: list[str] | None = None,
) -> list[Any]:
    """Read steady states. A table with no uncertainty gives bare (input, output) pairs.

    Units are converted to those of the `ports`.
    """
    warnings = [] if warnings is None else warnings
    forms = _SIDES, ("input1", "output1")
    table = read_table(Path(path), *forms, most_rows=limits.SAMPLES, warnings=warnings)
    numbers = _port_numbers(table)
    _check_other_columns(table, numbers, warnings)
    values: dict[Side, list[list[float]]] = {side: [] for side in _SIDES}
    margins: dict[Side, list[list[float]]] = {side: [] for side in _SIDES}
    is_uncertain = any(table.numbered(f"{side}_uncertainty") for side in _SIDES)
    for side in _SIDES:
        for port, number in enumerate(numbers):
            quantity = Quantity.of(table, table.column(side + number))
            wanted = partial(_sample_unit, quantity, ports, side, port, warnings)
            values[side].append(quantity.values(wanted, warnings))
            if side == "output" and ports and not quantity.unit:
                warnings += _unstated(quantity, ports.unit(side, port))
            if is_uncertain:
                margins[side].append(_uncertainties(quantity, side, number, wanted, warnings))
    fields = [*values.values(), *(margins.values() if is_uncertain else ())]
    rows = zip(*(map(packed, zip(*field, strict=True)) for field in fields), strict=True)
    kind: Any = Sample if len(numbers) == 1 else PortSample
    return [kind(*row) for row in rows] if is_uncertain else list(rows)


def _unstated(quantity: Quantity, unit: Port | None) -> list[str]:
    if unit is None or unit.unit in (None, "1"):
        return []
    return [
        f"{quantity.table.source}: its outputs state no unit, and are taken to be in {unit.unit}, "
        f"as {unit.name} is. If they are not, add theirs to the header, in square brackets."
    ]


def _port_numbers(table: Table) -> list[str]:
    """What follows `input` and `output` in the headers of each port."""
    if all(table.find(side) is not None for side in _SIDES):
        return [""]
    inputs, outputs = (table.numbered(side) for side in _SIDES)
    count = max(*inputs, *outputs)
    for name in (f"{side}{number}" for number in range(1, count + 1) for side in _SIDES):
        if table.find(name) is None:
            raise table.header_error(
                f"the columns are for {counted(count)}, and there is no column {name!r}",
                "Give an input and an output for each port, numbered from 1.",
            )
    return [str(number) for number in range(1, count + 1)]


def _check_other_columns(table: Table, numbers: list[str], warnings: list[str]) -> None:
    """Notes beside the samples are fine, but a misspelt uncertainty would void the certificate."""
    stems = [f"{side}_uncertainty" for side in _SIDES]
    names = [*(stem + number for stem in (*_SIDES, *stems) for number in numbers), *stems]
    known = set(map(table.find, names))
    others = [column for column in range(len(table.headers)) if column not in known]
    absent = {
        stem: stem + number
        for stem in stems
        for number in reversed(numbers)
        if table.find(stem + number) is None and (table.find(stem) is None or number)
    }
    for header in (table.headers[column] for column in others):
        if (guess := nearest(split_unit(header)[0], stems)) in absent and header[0] != "#":
            raise table.header_error(
                f"unknown column {header!r}",
                f"Did you mean {absent[guess]!r}? If not, begin its header with #.",
            )
    report_ignored(table, others, warnings)


def _sample_unit(
    quantity: Quantity,
    ports: ScenarioPorts | None,
    side: Side,
    port: int,
    warnings: list[str],
) -> Port | None:
    if ports is None:
        return None
    own = Port(f"the {side}s in {quantity.table.source}", quantity.unit)
    if (unit := ports.unit(side, port)) is None:
        if quantity.unit and quantity.suffix != "%":
            ports.benches[side, port] = own
        return ports.benches.get((side, port))
    rule = conversion(own, unit)
    if rule is None and side == "input":
        return own  # Agents may be driven by different quantities.
    if rule and rule != (1.0, 0.0):
        keys = ", with this agent's input_offset and input_range," if side == "input" else ""
        warnings.append(
            f"{quantity.table.source}: {side}s in {own.unit} are converted to {unit.unit}, the "
            f"unit of {unit.name}. The scenario{keys} and the results are in {unit.unit}: "
            f"100 {own.unit} is written as {100 * rule[0] + rule[1]:.6g}."
        )
    return unit


def _uncertainties(
    measured: Quantity, side: Side, number: str, wanted: Wanted, warnings: list[str]
) -> list[float]:
    """An uncertainty that states no unit is in that of the column that it belongs to."""
    table, stem = measured.table, f"{side}_uncertainty"
    column = table.find(stem + number)
    column = table.find(stem) if column is None else column
    if column is None:
        warnings.append(
            f"{table.source} has no {stem}{number}, so its {side}s are taken as exact"
            + (f" at port {number}." if number else ".")
        )
        return [0.0] * len(table.rows)
    quantity = Quantity.of(table, column)
    if "%" in (quantity.unit or "") and measured.unit != "%":
        raise quantity.error(
            "is in percent, which may be of each reading or of the range",
            f"Give it in the unit of the {side}.",
        )
    unit = wanted() if quantity.unit or measured.unit else None
    if unit is None and measured.unit:
        unit = Port(f"the {side}", "1" if measured.suffix == "%" else measured.unit)
    if unit is None and quantity.unit:
        raise quantity.error(f"has a unit, and the {side} has none", "Give a unit to both.")
    values = quantity.in_unit(measured.unit).values(lambda: unit, warnings, difference=True)
    for row, value in enumerate(values):
        if value < 0:
            raise table.cell_error(row, column, f"{value:g} is negative", "Give zero or more.")
    return values
