"""A table's cells, and the names, numbers and truths in them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fmu_tools.errors import InputError
from passivenet_fmi.scenario import numerals
from passivenet_fmi.spreadsheet import unguard

# The headers of an edge's two ends.
ENDS = (("from", "to"), ("source", "target"), ("from_bus", "to_bus"))
TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_BRACKETED = re.compile(r"\[([^\[\]]*)\]$|\(((?:[^()]|\([^()]*\))*)\)$")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LONGEST_UNIT = 60
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?([./-])\d\d?\1\d{2,4}\b")


class Stored(str):
    """A number that a workbook holds as such, so that its point is a decimal point."""


class Summary(Stored):
    """The result of a formula that sums or averages its own column."""


class Unreadable(str):
    """A workbook's cell that has no value. It is refused only if its column is read."""

    cause: str
    remedy: str


def trim(cell: str) -> str:
    """A cell without the spaces around it, or the invisible marks that pasting leaves."""
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def clip(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def column_key(header: str) -> str:
    """A header without regard to case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", trim(header)).casefold()


def split_unit(header: str) -> tuple[str, str | None]:
    """Part `c [1/m]` or `c (1/m)` into a name and a unit. `c[1]` is an element of an array."""
    found = _BRACKETED.search(header.translate(_WIDE_BRACKETS), max(0, len(header) - _LONGEST_UNIT))
    if found is None:
        return header, None
    name, unit = header[: found.start()], (found[1] or found[2] or "").strip()
    if re.fullmatch(r"[\d, ]+", unit) and not (unit == "1" and not name[-1:].strip()):
        return header, None
    return name.rstrip(), unit or None


def name_key(header: str) -> str:
    """The `column_key` of a header without its unit."""
    return column_key(split_unit(trim(header))[0])


NAME_KEYS = frozenset(map(column_key, ("name", *(end for pair in ENDS for end in pair))))


@dataclass(frozen=True)
class Table:
    """Cells as text. Every row is as long as `headers`, and `lines` says where each begins.

    `units` are the cells of a row of units. A workbook has no `delimiter`.
    """

    source: str
    delimiter: str | None
    header_line: int
    headers: list[str]
    units: list[str]
    rows: list[list[str]]
    lines: list[int]

    def find(self, name: str) -> int | None:
        """The position of the column with this name, however spelt. One with no unit wins."""
        found = [i for i, key in enumerate(self.keys) if key == column_key(name)]
        found = [i for i in found if column_key(self.headers[i]) == column_key(name)] or found
        if len(found) > 1:
            raise self.header_error(f"there are {len(found)} columns {name!r}", "Keep only one.")
        return found[0] if found else None

    def column(self, name: str) -> int:
        found = self.find(name)
        if found is None:
            raise self.header_error(f"there is no column {name!r}", "Add it.")
        return found

    def numbered(self, stem: str) -> dict[int, int]:
        """The columns `stem1`, `stem2` and so on, by their numbers. `stem` itself has number 0."""
        pattern = re.compile(re.escape(column_key(stem)) + "([0-9]{0,4})")
        found: dict[int, int] = {}
        for match in filter(None, map(pattern.fullmatch, self.keys)):
            if not match[1].startswith("0"):
                found[int(match[1] or 0)] = self.column(stem + match[1])
        return found

    def ends(self) -> tuple[int, int]:
        """The columns that name the two ends of an edge."""
        tail, head = next(pair for pair in ENDS if set(map(column_key, pair)) <= set(self.keys))
        return self.column(tail), self.column(head)

    @cached_property
    def keys(self) -> list[str]:
        return list(map(name_key, self.headers))

    def only(self, columns: Sequence[int]) -> "Table":
        headers, units, *rows = (
            [cells[column] for column in columns]
            for cells in (self.headers, self.units, *self.rows)
        )
        return replace(self, headers=headers, units=units, rows=rows)

    def at_line(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"

    def place(self, row: int) -> str:
        return self.at_line(self.lines[row])

    def header_error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=self.at_line(self.header_line), remedy=remedy)

    def cell_error(self, row: int, column: int, cause: str, remedy: str) -> InputError:
        place = f"{self.place(row)}, column {self.headers[column]!r}"
        return InputError(cause, place=place, remedy=remedy)

    def texts(self, column: int, *, strip: bool = True) -> list[str]:
        for row, cells in enumerate(() if self.delimiter else self.rows):
            if isinstance(cell := cells[column], Unreadable):
                raise self.cell_error(row, column, cell.cause, cell.remedy)
        texts = [unguard(row[column]) for row in self.rows]
        return [trim(cell) for cell in texts] if strip else texts

    def names(self, column: int) -> list[str]:
        names = self.texts(column)
        if "" in names:
            raise self.cell_error(names.index(""), column, "the cell is empty", "Give a name.")
        return names

    def numbers(self, column: int, *, suffix: str = "", blank: float | None = None) -> list[float]:
        """Each cell must end in `suffix`. An empty one is refused, unless it stands for `blank`."""
        plain = None if suffix else numerals.plain_numbers([row[column] for row in self.rows])
        if plain is not None:
            return plain
        values = []
        for row, cell in enumerate(self._numerals(column, suffix)):
            value = numerals.parse_number(cell) if cell else blank
            if value is None:
                example = "such as 1.5 or -2e-3, and put any unit in the header"
                raise self._unreadable(row, column, "a number", example)
            values.append(value)
        return values

    def integers(self, column: int) -> list[int]:
        values = []
        for row, cell in enumerate(self._numerals(column)):
            value = numerals.parse_integer(cell)
            if value is None:
                raise self._unreadable(row, column, "a whole number", "such as 3")
            values.append(value)
        return values

    def truths(self, column: int) -> list[bool]:
        cells = [cell.casefold() for cell in self.texts(column)]
        for row, cell in enumerate(cells):
            if cell not in TRUTHS:
                raise self._unreadable(row, column, "a Boolean", "true or false")
        return [TRUTHS[cell] for cell in cells]

    def _unreadable(self, row: int, column: int, kind: str, example: str) -> InputError:
        cell = self.rows[row][column].strip()
        what = "a date, not" if _DATE.match(cell) else "not"
        cause = f"{clip(cell)!r} is {what} {kind}" if cell else "the cell is empty"
        return self.cell_error(row, column, cause, f"Write {kind}, {example}.")

    def _numerals(self, column: int, suffix: str = "") -> Iterator[str]:
        for row, cell in enumerate(self.texts(column)):
            if suffix and cell:
                if numerals.split_suffix(cell)[1] != suffix:
                    cause = f"{clip(cell)!r} is not a number in {suffix}, as the first cell is"
                    remedy = "Use one unit for the whole column, and put it in the header."
                    raise self.cell_error(row, column, cause, remedy)
                cell = numerals.split_suffix(cell)[0]
            mark = numerals.doubtful_mark(cell)
            if mark and mark != self._decimal_mark and not self._is_stored(row, column):
                whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
                raise self.cell_error(
                    row,
                    column,
                    f"{cell!r} is ambiguous: its {mark!r} may be a decimal mark or group thousands",
                    f"Write {whole} for the one or {decimal}0 for the other, or save the table "
                    "with one decimal mark and no thousands separators.",
                )
            yield cell

    def _is_stored(self, row: int, column: int) -> bool:
        return isinstance(self.rows[row][column], Stored)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the other cells use, or else the one that goes with the delimiter."""
        columns = [i for i, key in enumerate(self.keys) if key not in NAME_KEYS]
        cells = (row[column] for row in self.rows for column in columns)
        marks = numerals.decimal_marks(cell for cell in cells if not isinstance(cell, Stored))
        if not marks and self.delimiter:
            return "," if self.delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None
