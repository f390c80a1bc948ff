"""The cells of one sheet of an .xlsx workbook, as text."""

import datetime
import re
import warnings as python_warnings
import zipfile
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from fmu_tools.errors import InputError
from fmu_tools.text import MEBIBYTE, nearest
from fmu_tools.unit_spellings import read_unit
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.table import Stored, Summary, Unreadable, clip, trim

_WITH_SHEET = re.compile(r"(.*?\.xls[xm])#(.*)", re.IGNORECASE | re.DOTALL)
_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
_ZIP, _COMPOUND = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AGAIN = "Open it in a spreadsheet, and save it as .xlsx with no password, or as CSV."
_OF_A_COLUMN = re.compile(r"(?:SUM|AVERAGE|MEDIAN|SUBTOTAL)\((?:\d+,)?([A-Z]+)\d+:\1\d+\)")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_UNIT_IN_FORMAT = re.compile(r'[#0,.]*[#0](?:\\? )?"([^"]+)"')
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')


@dataclass
class Sheet:
    """The filled cells by row and column, both counted from one, and the merged ranges."""

    source: str
    cells: dict[int, dict[int, str]] = field(default_factory=dict)
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    hidden: list[int] = field(default_factory=list)

    def records(self) -> list[tuple[int, list[str]]]:
        """The rows that are not empty, all of one length, each with its number."""
        columns = range(1, max(map(max, self.cells.values()), default=0) + 1)
        self._check_size(len(columns) * len(self.cells))
        return [
            (row, [self.cells[row].get(column, "") for column in columns])
            for row in sorted(self.cells)
        ]

    def fill_merged(self, records: list[tuple[int, list[str]]]) -> None:
        """Give each merged cell that starts within `records` the value that is shown across it."""
        numbers, filled = [row for row, _ in records], 0
        for left, top, right, bottom in self.merged:
            value = self.cells.get(top, {}).get(left)
            if value is None or not numbers or top < numbers[0]:
                continue
            for _, cells in records[bisect_left(numbers, top) : bisect_right(numbers, bottom)]:
                width = len(cells[left - 1 : right])
                cells[left - 1 : right] = [value] * width
                self._check_size(filled := filled + width + 1)

    def _check_size(self, cells: int) -> None:
        if cells > limits.WORKBOOK_CELLS:
            raise InputError(
                f"the sheet spans more than the limit of {limits.WORKBOOK_CELLS:,} cells",
                place=self.source,
                remedy="Clear what lies outside the table, or save the sheet as CSV.",
            )


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """Part `fleet.xlsx#Sheet 2` into the file and the name of the sheet."""
    found = _WITH_SHEET.fullmatch(path.name)
    return (path.with_name(found[1]), found[2]) if found else (path, None)


def is_workbook(path: Path) -> bool:
    """Text that merely bears a workbook's suffix is none."""
    file, sheet = split_sheet(path)
    if file.suffix.lower() not in _SUFFIXES:
        return False
    try:
        with file.open("rb") as opened:
            return sheet is not None or opened.read(4) in (_ZIP, _COMPOUND)
    except (OSError, ValueError):
        return False  # The reader of text reports it.


def read_sheet(path: Path) -> Sheet:
    """Read the sheet that `path` names, or else the first that is not hidden."""
    import openpyxl

    file, name = split_sheet(path)
    try:
        with file.open("rb") as opened, python_warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would not write back.
            python_warnings.simplefilter("ignore")
            is_calculated = _check_archive(opened, file)
            book = openpyxl.load_workbook(opened, read_only=True, data_only=True, keep_links=False)
            return _read_cells(_choose(book.worksheets, name, file), file, is_calculated)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage shows as any exception of zipfile, XML or openpyxl.
        detail = clip(str(error).partition("\n")[0] or type(error).__name__)
        cause = f"this is not an .xlsx workbook, or it is damaged or has a password ({detail})"
        raise InputError(cause, place=str(file), remedy=_SAVE_AGAIN) from error


def _check_archive(opened: Any, file: Path) -> bool:
    """Refuse a large workbook before it is unpacked. Return whether it was ever calculated."""
    size = file.stat().st_size
    if size <= limits.WORKBOOK_BYTES:
        with zipfile.ZipFile(opened) as archive:
            # zipfile unpacks no more than an entry declares, if it is stored or deflated.
            if any(entry.compress_type > zipfile.ZIP_DEFLATED for entry in archive.infolist()):
                raise zipfile.BadZipFile("unusual compression")
            size = sum(entry.file_size for entry in archive.infolist())
            if size <= limits.WORKBOOK_BYTES:
                for entry in archive.infolist():
                    with archive.open(entry) as part:
                        part.read(entry.file_size + 1)  # Too small a size fails its checksum here.
                books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
                return not any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
    raise InputError(
        f"the workbook is larger than the limit of {limits.WORKBOOK_BYTES // MEBIBYTE} MiB, "
        "packed or unpacked",
        place=str(file),
        remedy="Save the sheet as CSV, or copy it into a workbook of its own.",
    )


def _choose(sheets: list[Any], name: str | None, file: Path) -> Any:
    for sheet in sheets:
        if (
            trim(sheet.title).casefold() == trim(name).casefold()
            if name
            else sheet.sheet_state == "visible"
        ):
            return sheet
    titles = [sheet.title for sheet in sheets]
    guess = nearest(name or "", titles)
    raise InputError(
        f"the workbook has no sheet {name!r}" if name else "the workbook shows no sheet of cells",
        place=str(file),
        remedy=(f"Did you mean {guess!r}? " if guess else "")
        + f"After #, name one of its sheets: {', '.join(map(repr, titles[:12])) or 'it has none'}.",
    )


def _read_cells(worksheet: Any, file: Path, is_calculated: bool) -> Sheet:
    # openpyxl's public readers either hide formulas, merged cells and hidden rows, or make an
    # object of every cell that a range spans. The parser beneath both does neither.
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    @cache
    def suffix(style: int) -> str:
        return _shown_unit(ReadOnlyCell(worksheet, 1, 1, None, "n", style).number_format or "")

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell: Any = super().parse_cell(element)
            formula, value = element.findtext(FORMULA_TAG), cell["value"]
            # Programs that write formulas without calculating them store nothing, or a zero.
            is_missing = value is None and element.get("t") != "str"
            if formula is not None and (is_missing or (value == 0 and not is_calculated)):
                return cell["column"], _no_value(formula)
            text = _text(value, cell["data_type"], suffix(cell["style_id"] or 0))
            summed = _OF_A_COLUMN.fullmatch((formula or "").replace("$", ""))
            is_summary = summed and summed[1] == get_column_letter(cell["column"])
            return cell["column"], Summary(text) if is_summary and type(text) is Stored else text

    book, sheet = worksheet.parent, Sheet(f"{file}, sheet {worksheet.title!r}")
    with worksheet._get_source() as source:
        parser: Any = Parser(
            source,
            worksheet._shared_strings,
            data_only=True,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for row, cells in parser.parse():
            if filled := {column: text for column, text in cells if trim(text)}:
                sheet.cells.setdefault(row, {}).update(filled)
    ranges = parser.merged_cells.mergeCell if parser.merged_cells else ()
    sheet.merged = [merged.bounds for merged in ranges]
    for row, attributes in parser.row_dimensions.items():
        if attributes.get("hidden") in ("1", "true"):
            sheet.hidden.append(int(float(row)))
    return sheet


def _shown_unit(number_format: str) -> str:
    """The percent sign or the unit that a cell's format puts after its number."""
    if "%" in _LITERALS.sub("", number_format):
        return "%"
    found = _UNIT_IN_FORMAT.match(number_format)
    return f" {found[1].strip()}" if found and read_unit(found[1]) else ""


def _text(value: Any, kind: str, suffix: str) -> str:
    if kind == "e":
        return _unreadable(str(value), f"the cell holds the error {value}", "Correct its formula.")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        digits = f"{100 * value:.15g}" if suffix == "%" else repr(value).removesuffix(".0")
        return Stored(digits + suffix)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" * (value.days < 0)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).removesuffix(" 00:00:00" * (kind == "d"))


def _no_value(formula: str) -> Unreadable:
    return _unreadable(
        f"={formula}",
        f"the workbook stores no value for the formula {clip('=' + formula)!r}",
        "Open the workbook in a spreadsheet, have it calculated, and save it again.",
    )


def _unreadable(text: str, cause: str, remedy: str) -> Unreadable:
    cell = Unreadable(text)
    cell.cause, cell.remedy = cause, remedy
    return cell
