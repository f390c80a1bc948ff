"""The one reader of tables. It takes CSV as people and spreadsheets save it."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.text import read_text
from passivenet_fmi.scenario import limits, numerals
from passivenet_fmi.spreadsheet import unguard

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100
_SEP_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_FILLED_LINE = re.compile(r"\w.*")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_NAMES = ("name", "from", "to")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def trim(cell: str) -> str:
    """A cell without the spaces around it, or the invisible marks that pasting leaves."""
    return (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()


def column_key(header: str) -> str:
    """A header without regard to case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", trim(header)).casefold()


@dataclass(frozen=True)
class Table:
    """Cells as text. Every row is as long as `headers`, and `lines` says where each begins."""

    source: str
    delimiter: str
    header_line: int
    headers: list[str]
    rows: list[list[str]]
    lines: list[int]

    def find(self, name: str) -> int | None:
        """The position of the column with this name, however its header is spelt."""
        found = [i for i, text in enumerate(self.headers) if column_key(text) == column_key(name)]
        if len(found) > 1:
            raise self.header_error(f"there are {len(found)} columns {name!r}", "Keep only one.")
        return found[0] if found else None

    def column(self, name: str) -> int:
        found = self.find(name)
        if found is None:
            raise self.header_error(f"there is no column {name!r}", "Add it.")
        return found

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}"

    def header_error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=f"{self.source}, line {self.header_line}", remedy=remedy)

    def cell_error(self, row: int, column: int, cause: str, remedy: str) -> InputError:
        place = f"{self.place(row)}, column {self.headers[column]!r}"
        return InputError(cause, place=place, remedy=remedy)

    def texts(self, column: int, *, strip: bool = True) -> list[str]:
        cells = [unguard(row[column]) for row in self.rows]
        return [trim(cell) for cell in cells] if strip else cells

    def names(self, column: int) -> list[str]:
        names = self.texts(column)
        if "" in names:
            raise self.cell_error(names.index(""), column, "the cell is empty", "Give a name.")
        return names

    def numbers(self, column: int) -> list[float]:
        values = []
        for row, cell in enumerate(self._numerals(column)):
            value = numerals.parse_number(cell)
            if value is None:
                raise self._unreadable(
                    row, column, "a number", "such as 1.5 or -2e-3, with no unit"
                )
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
            if cell not in _TRUTHS:
                raise self._unreadable(row, column, "a Boolean", "true or false")
        return [_TRUTHS[cell] for cell in cells]

    def _unreadable(self, row: int, column: int, kind: str, example: str) -> InputError:
        cell = self.rows[row][column].strip()
        cause = f"{_clip(cell)!r} is not {kind}" if cell else "the cell is empty"
        return self.cell_error(row, column, cause, f"Write {kind}, {example}.")

    def _numerals(self, column: int) -> Iterator[str]:
        for row, cell in enumerate(self.texts(column)):
            mark = numerals.doubtful_mark(cell)
            if mark and mark != self._decimal_mark:
                whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
                raise self.cell_error(
                    row,
                    column,
                    f"{cell!r} is ambiguous: its {mark!r} may be a decimal mark or group thousands",
                    f"Write {whole} for the one or {decimal}0 for the other, or save the table "
                    "with one decimal mark and no thousands separators.",
                )
            yield cell

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the other cells use, or else the one that goes with the delimiter."""
        columns = [i for i, text in enumerate(self.headers) if column_key(text) not in _NAMES]
        marks = numerals.decimal_marks(row[column] for row in self.rows for column in columns)
        if not marks:
            return "," if self.delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None


def read_table(
    path: Path, required: Sequence[str], *, most_rows: int, warnings: list[str] | None = None
) -> Table:
    """Read a table whose header has the `required` columns."""
    text = read_text(path, limit=limits.TABLE_BYTES, warnings=warnings)
    return parse_table(text, required, most_rows=most_rows, source=str(path))


def parse_table(text: str, required: Sequence[str], *, most_rows: int, source: str) -> Table:
    declared = _SEP_LINE.match(text)
    delimiters = declared[1] if declared and declared[1] != '"' else _DELIMITERS
    delimiter, header_line, skipped = _find_header(text, required, delimiters, source)

    text = text[skipped:]
    # Counting lines is far quicker than parsing them, and exact where no quote joins two.
    plainly_long = text.count("\n") > most_rows and '"' not in text
    if plainly_long and next(islice(_FILLED_LINE.finditer(text), most_rows + 1, None), None):
        raise _too_long(most_rows, source)
    records = _records(text, delimiter, header_line, source)
    headers = [trim(unguard(cell)) for cell in next(records)[1]]
    width = len(headers)
    rows: list[list[str]] = []
    lines = []
    for line, cells in records:
        if len(rows) == most_rows:
            raise _too_long(most_rows, source)
        if "".join(cells[width:]).strip():
            raise InputError(
                f"the row has {len(cells)} cells, and the header has {width}",
                place=f"{source}, line {line}",
                remedy=f"Remove the extra cells, or put cells that hold {delimiter!r}, such as "
                "numbers with a decimal comma, in double quotes.",
            )
        rows.append(cells[:width] + [""] * (width - len(cells)))
        lines.append(line)
    if not rows:
        raise InputError(
            "there are no rows below the header",
            place=f"{source}, line {header_line}",
            remedy="Add at least one row.",
        )
    return _without_unnamed_columns(Table(source, delimiter, header_line, headers, rows, lines))


def _too_long(most_rows: int, source: str) -> InputError:
    return InputError(
        f"the table has more than the limit of {most_rows:,} rows",
        place=source,
        remedy="Check that this is the file that you meant, or split it.",
    )


def _find_header(
    text: str, required: Sequence[str], delimiters: str, source: str
) -> tuple[str, int, int]:
    """Return the delimiter, and the header's line and offset.

    The header is the first of the widest lines that name all required columns, since a title
    above it may happen to name them too.
    """
    wanted = {column_key(name) for name in required}
    start = list(islice(io.StringIO(text[: 2**22]), _HEADER_WITHIN))
    best, widest, offset = None, 0, 0
    for number, line in enumerate(start, start=1):
        for delimiter in delimiters:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except (csv.Error, ValueError):
                continue
            keys = [key for key in map(column_key, cells) if key]
            is_header = wanted.issubset(keys) and not any(map(numerals.parse_number, cells))
            if is_header and len(keys) > widest:
                best, widest = (delimiter, number, offset), len(keys)
        offset += len(line)
    if best is None:
        first = next((line.strip() for line in start if line.strip()), None)
        raise InputError(
            f"no header has the {'columns' if len(required) > 1 else 'column'} "
            f"{' and '.join(map(repr, required))}; "
            + (f"the file begins with {_clip(first)!r}" if first else "the file is empty"),
            place=source,
            remedy=f"Begin the table with a header such as: {','.join(required)}",
        )
    return best


def _records(
    text: str, delimiter: str, first_line: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not empty, each with its line."""
    # A quote that is never closed swallows this last line, and so gives itself away.
    end = "\0"
    reader = csv.reader(
        chain(io.StringIO(text), ["\n", end]), delimiter=delimiter, skipinitialspace=True
    )
    line = first_line
    try:
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(end):
                break
            if trim("".join(cells)):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error:
        cause = "a cell is too long, or its double quote is never closed"
    else:
        cause = "a double quote is never closed"
    raise InputError(cause, place=f"{source}, line {line}", remedy="Close or remove the quote.")


def _without_unnamed_columns(table: Table) -> Table:
    """Drop empty columns, and the row numbers that pandas and R put first."""
    kept = [column for column, header in enumerate(table.headers) if header]
    if len(kept) == len(table.headers):
        return table
    for column in (column for column, header in enumerate(table.headers) if not header):
        cells = table.texts(column)
        if column == 0 and all(cell.isdigit() for cell in cells):
            continue
        for row, cell in enumerate(cells):
            if cell:
                raise InputError(
                    f"{_clip(cell)!r} stands in column {column + 1}, which has no header",
                    place=table.place(row),
                    remedy="Name the column, or empty it.",
                )
    headers, *rows = ([cells[column] for column in kept] for cells in (table.headers, *table.rows))
    return Table(table.source, table.delimiter, table.header_line, headers, rows, table.lines)


def _clip(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."
