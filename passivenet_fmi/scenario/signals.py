"""A table of signals: a column `time`, and one for each value that changes."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from fmu_tools.archive import Fmu, Port, read_fmu
from fmu_tools.errors import InputError
from passivenet_fmi.model.setpoints import key_and_port
from passivenet_fmi.model.signals import MOST_ROWS, RowError, Signal
from passivenet_fmi.scenario.asides import is_remarks, report_ignored
from passivenet_fmi.scenario.parameters import match_columns, unit_of
from passivenet_fmi.scenario.ports import ScenarioPorts
from passivenet_fmi.scenario.quantities import SECONDS, Quantity
from passivenet_fmi.scenario.sheet import read_table
from passivenet_fmi.scenario.table import split_unit

# Three years: a signal that starts later has Unix times.
_CALENDAR = 1e8
_DURATION = re.compile(r"([0-9]{1,9}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")


def read_signals(
    path: str | PathLike[str],
    *,
    fmu: str | PathLike[str] | None = None,
    warnings: list[str] | None = None,
) -> dict[str, Signal]:
    """Read a table with a column `time`. Each other column is a signal of that name.

    Times are in seconds, unless their column states another unit. With `fmu`, the names are spelt
    as that FMU does, and the values are converted to its units. Without it, a column's unit stays
    in its name, as in `w [km/h]`.
    """
    table = SignalTable(Path(path), [] if warnings is None else warnings)
    return table.as_written() if fmu is None else table.for_fmu(read_fmu(fmu), [])


class SignalTable:
    """Agents that name one file share its signals, and so the work of playing them."""

    def __init__(self, path: Path, warnings: list[str]) -> None:
        self._warnings = warnings
        self._table = table = read_table(path, ("time",), most_rows=MOST_ROWS, warnings=warnings)
        self._times = self._read_times(first := table.column("time"))
        self._columns = [column for column in range(len(table.headers)) if column != first]
        self._signals: dict[tuple[int, Port | None], Signal] = {}
        self._matched: dict[Fmu, dict[str, Signal]] = {}

    def as_written(self) -> dict[str, Signal]:
        table, signals = self._table, {}
        for column in self._without_remarks(lambda column: False, ()):
            quantity, name = Quantity.of(table, column), table.headers[column]
            if quantity.unit and not split_unit(name)[1] and quantity.suffix != "%":
                name += f" [{quantity.unit}]"
            if name in signals:
                raise table.header_error(f"there are two columns {name!r}", "Keep only one.")
            signals[name] = self._signal(quantity, None)
        return self._some(signals)

    def for_fmu(self, fmu: Fmu, driven: list[str]) -> dict[str, Signal]:
        if fmu not in self._matched:
            tunable = [v.name for v in fmu.variables if v.tunable and v.name not in driven]
            found = match_columns(self._table, self._columns, fmu, [], self._warnings, tunable)
            self._matched[fmu] = self._some(
                {name: self._signal(column, unit_of(fmu, name)) for name, column in found.items()}
            )
        return self._matched[fmu]

    def for_setpoint(self, ports: ScenarioPorts) -> dict[str, Signal]:
        table, signals = self._table, {}
        known = ("setpoint", "rate")
        for column in self._without_remarks(lambda c: bool(key_and_port(table.keys[c])), known):
            name, quantity = table.keys[column], Quantity.of(table, column)
            if table.keys.count(name) > 1:
                raise table.header_error(f"there are two columns {name!r}", "Keep only one.")
            key, number = key_and_port(name) or (name, 1)
            if quantity.unit is None:
                signals[name] = self._signal(quantity, None)
                continue
            # One column for several ports may need another conversion for each.
            count = 1 if number else ports.count or 1
            for port in [number - 1] if number else range(count):
                own = name if count == 1 else f"{key}{port + 1}"
                if own != name and own in table.keys:
                    raise quantity.error(f"and {own!r} are for the same port", "Keep one of them.")
                signals[own] = self._signal(quantity, ports.path_unit(key, port))
        return self._some(signals)

    def _without_remarks(
        self, is_known: Callable[[int], bool], known: tuple[str, ...]
    ) -> list[int]:
        table = self._table
        remarks = [c for c in self._columns if not is_known(c) and is_remarks(table, c, known)]
        report_ignored(table, remarks, self._warnings)
        return [column for column in self._columns if column not in remarks]

    def _some(self, signals: dict[str, Signal]) -> dict[str, Signal]:
        if not signals:
            raise self._table.header_error(
                "there is no column but time and remarks", "Add one for each signal."
            )
        return signals

    def _read_times(self, column: int) -> list[float]:
        table = self._table
        cells = table.texts(column)
        if ":" not in cells[0]:
            times = Quantity.of(table, column).values(lambda: SECONDS, self._warnings)
        else:
            times = []
            for row, cell in enumerate(cells):
                if not (found := _DURATION.fullmatch(cell)):
                    raise table.cell_error(
                        row,
                        column,
                        f"{cell!r:.60} is not a time from the start of the run",
                        "Give a number of seconds, or hours:minutes:seconds, with no date.",
                    )
                hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups())
                times.append(3600 * hours + 60 * minutes + seconds)
        if times[0] > _CALENDAR:
            raise table.cell_error(
                0,
                column,
                f"the first time is {times[0]:.12g} s, which looks like a date",
                "Give seconds from the start of the run: subtract the first time from each.",
            )
        return times

    def _signal(self, quantity: Quantity, unit: Port | None) -> Signal:
        table, column = self._table, quantity.column
        key = column, unit if quantity.unit else None
        if key in self._signals:
            return self._signals[key]
        cells = table.texts(column)
        if "" in cells:
            raise table.cell_error(
                cells.index(""),
                column,
                "the signal has a gap: the cell is empty",
                "Give a value, or remove the row. Between two rows a signal is a straight line.",
            )
        values = (
            table.truths(column)
            if cells[0].casefold() in ("true", "false", "yes", "no")
            else quantity.values(lambda: unit, self._warnings)
        )
        try:
            self._signals[key] = Signal(self._times, values)
        except RowError as error:
            place = table.place(error.row)
            raise InputError(error.cause, place=place, remedy=error.remedy) from None
        return self._signals[key]
