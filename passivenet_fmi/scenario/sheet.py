"""The one reader of tables. It takes CSV and workbooks as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.text import read_text
from passivenet_fmi.scenario import limits, numerals
from passivenet_fmi.scenario.asides import holds_text, refuse_totals, units_in, without_skipped
from passivenet_fmi.scenario.table import Table, clip, column_key, name_key, trim
from passivenet_fmi.scenario.workbook import Sheet, is_workbook, read_sheet
from passivenet_fmi.spreadsheet import unguard

Record = tuple[int, list[str]]
# The columns that a header must have.
Form = Sequence[str]

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100
_SEP_LINE = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_FILLED_LINE = re.compile(r"\w.*")


def read_table(
    path: Path,
    *forms: Form,
    most_rows: int,
    warnings: list[str] | None = None,
    agents: Container[str] = (),
) -> Table:
    """Read a table whose header has the columns of one of the `forms`.

    A row of totals is refused. One that is named after one of the `agents` is none.
    """
    warnings = [] if warnings is None else warnings
    if is_workbook(path):
        table = _sheet_table(read_sheet(path), forms, most_rows, warnings)
        return _data(table, agents, warnings)
    text = read_text(path, limit=limits.TABLE_BYTES, warnings=warnings)
    return parse_table(
        text, *forms, most_rows=most_rows, source=str(path), warnings=warnings, agents=agents
    )


def parse_table(
    text: str,
    *forms: Form,
    most_rows: int,
    source: str,
    warnings: list[str] | None = None,
    agents: Container[str] = (),
) -> Table:
    declared = _SEP_LINE.match(text)
    delimiters = declared[1] if declared and declared[1] != '"' else _DELIMITERS
    start = list(islice(io.StringIO(text[: 2**22]), _HEADER_WITHIN))
    readings = [(row, mark) for row in range(len(start)) for mark in delimiters]
    found = _find_header((_split(start[row], mark) for row, mark in readings), forms)
    if found is None:
        raise _no_header(forms, (_split(start[row], mark) for row, mark in readings), source)
    row, delimiter = readings[found]

    text = text[sum(map(len, start[:row])) :]
    # Counting lines is far quicker than parsing them, and exact where no quote joins two.
    plainly_long = text.count("\n") > most_rows and '"' not in text
    if plainly_long and next(islice(_FILLED_LINE.finditer(text), most_rows + 2, None), None):
        raise _too_long(most_rows, source)
    table = _table(_records(text, delimiter, row + 1, source), forms, most_rows, source, delimiter)
    return _data(table, agents, [] if warnings is None else warnings)


def _sheet_table(sheet: Sheet, forms: Sequence[Form], most_rows: int, warnings: list[str]) -> Table:
    records = sheet.records()
    found = _find_header((cells for _, cells in records[:_HEADER_WITHIN]), forms)
    if found is None:
        error = _no_header(forms, (cells for _, cells in records[:_HEADER_WITHIN]), sheet.source)
        error.remedy += " For another sheet, write its name after the file's: FILE.xlsx#NAME"
        raise error
    table = _table(iter(records[found:]), forms, most_rows, sheet.source, None)
    sheet.fill_merged(list(zip(table.lines, table.rows, strict=True)))
    if hidden := sorted(set(sheet.hidden) & set(table.lines)):
        more = f", and so are {len(hidden) - 1:,} more" if len(hidden) > 1 else ""
        warnings.append(
            f"{table.at_line(hidden[0])} is hidden{more}. Hidden rows are read like the others, "
            "so delete those that you do not want."
        )
    return table


def _table(
    records: Iterator[Record],
    forms: Sequence[Form],
    most_rows: int,
    source: str,
    delimiter: str | None,
) -> Table:
    header_line, cells = next(records)
    headers = [trim(unguard(cell)) for cell in cells]
    width = len(headers)
    table = Table(source, delimiter, header_line, headers, [""] * width, [], [])
    form = _form_of(table.keys, forms)
    if form is None:
        raise table.header_error("a double quote in the header is out of place", "Remove it.")
    most_rows = min(most_rows, limits.TABLE_CELLS // width)
    for number, (line, cells) in enumerate(records):
        if len(table.rows) == most_rows:
            raise _too_long(most_rows, source)
        if "".join(cells[width:]).strip():
            raise InputError(
                f"the row has {len(cells)} cells, and the header has {width}",
                place=table.at_line(line),
                remedy=f"Remove the extra cells, or put cells that hold {delimiter!r}, such as "
                "numbers with a decimal comma, in double quotes.",
            )
        cells = cells[:width] + [""] * (width - len(cells))
        if number == 0 and (units := units_in(table.keys, cells, list(map(table.column, form)))):
            table = replace(table, units=units)
            continue
        table.rows.append(cells)
        table.lines.append(line)
    if not table.rows:
        raise table.header_error("there are no rows below the header", "Add at least one row.")
    return table


def _too_long(most_rows: int, source: str) -> InputError:
    return InputError(
        f"the table has more than the limit of {most_rows:,} rows",
        place=source,
        remedy="Check that this is the file that you meant, or split it.",
    )


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError):
        return []


def _form_of(keys: Sequence[str], forms: Sequence[Form]) -> Form | None:
    return next((form for form in forms if set(map(column_key, form)).issubset(keys)), None)


def _find_header(rows: Iterable[list[str]], forms: Sequence[Form]) -> int | None:
    """The first of the widest rows that fit a form, since a title may happen to fit one too."""
    best, widest = None, 0
    for number, cells in enumerate(rows):
        keys = [key for key in map(name_key, cells) if key]
        is_header = _form_of(keys, forms) and not any(map(numerals.parse_number, cells))
        if is_header and len(keys) > widest:
            best, widest = number, len(keys)
    return best


def _no_header(forms: Sequence[Form], rows: Iterable[list[str]], source: str) -> InputError:
    """The likeliest header is the first of the rows with the most cells of text."""
    filled = (cells for row in rows if (cells := list(filter(None, map(trim, row)))))
    likeliest = max(
        filled, key=lambda row: sum(not numerals.is_numeral(c) for c in row), default=[]
    )
    wanted = ", or ".join(" and ".join(map(repr, form)) for form in forms)
    return InputError(
        f"no header has the {'columns' if len(forms[0]) > 1 else 'column'} {wanted}; "
        + (
            f"the likeliest is {clip(', '.join(likeliest))!r}"
            if likeliest
            else "the table is empty"
        ),
        place=source,
        remedy="Use these very words in a header above the data.",
    )


def _records(text: str, delimiter: str, first_line: int, source: str) -> Iterator[Record]:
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


def _data(table: Table, agents: Container[str], warnings: list[str]) -> Table:
    """Drop unnamed columns: empty ones, remarks, and the row numbers of pandas and R."""
    table = without_skipped(table, agents, warnings)
    refuse_totals(table, agents, warnings)
    kept = [column for column, header in enumerate(table.headers) if header]
    for column in (column for column, header in enumerate(table.headers) if not header):
        cells = [trim(row[column]) for row in table.rows]
        if not any(cells) or (column == 0 and all(cell.isdigit() for cell in cells)):
            continue
        if not holds_text(table, column):
            row = next(row for row, cell in enumerate(cells) if cell)
            raise InputError(
                f"{clip(cells[row])!r} stands in column {column + 1}, which has no header",
                place=table.place(row),
                remedy="Name the column, or empty it.",
            )
        warnings.append(f"{table.source}: ignored column {column + 1}, which has no header.")
    if len(kept) == len(table.headers):
        return table
    table = table.only(kept)
    filled = [row for row, cells in enumerate(table.rows) if trim("".join(cells))]
    if not filled:
        raise table.header_error("there are no rows below the header", "Add at least one row.")
    rows, lines = [table.rows[row] for row in filled], [table.lines[row] for row in filled]
    return replace(table, rows=rows, lines=lines)
