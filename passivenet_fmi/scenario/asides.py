"""What a table holds beside its data: a row of units, rows of totals, and columns of remarks."""

import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from itertools import islice

from fmu_tools.errors import InputError
from fmu_tools.text import nearest
from fmu_tools.unit_spellings import read_unit
from passivenet_fmi.scenario.numerals import is_numeral
from passivenet_fmi.scenario.table import (
    NAME_KEYS,
    TRUTHS,
    Summary,
    Table,
    Unreadable,
    clip,
    split_unit,
    trim,
)
from passivenet_fmi.spreadsheet import unguard

_UNITS_LABELS = ("", "unit", "units", "einheit", "unité", "text")
_STARTS_AS_VALUE = re.compile(r"(?!1$|1 ?/)[-−+.,]*[0-9]")
_TOTALS = (
    "totals?|sub-?totals?|grandtotal|sums?|averages?|avg|means?|median|overall|m(?:ax|in)imum|"
    "std ?dev|summe|(?:gesamt|zwischen)summe|gesamt(?:ergebnis)?|insgesamt|mittelwert|"
    "durchschnitt|sous-total|somme|moyenne|totale|somma|suma|promedio|soma|totaal|totalt|summa|"
    "razem|celkem|toplam|итого|всего|合计|总计|合計|합계|σ|∑|ø|⌀"
)
# One such word, alone or at either end of a few others: `Total:`, `Fleet total`, `Sum (30 cars)`.
_TOTAL = re.compile(
    rf"[* ]*(?:(?:\w+ ){{0,2}}(?:{_TOTALS})|(?:{_TOTALS})(?: \w+){{1,2}})\W*(?:[(\[].*)?",
    re.IGNORECASE,
)
# `#3` and `# 3` are names, and `#N/A` is a spreadsheet's error.
_SKIPPED = re.compile(r"#\s+[^\d\s]")
_DOUBTFUL_TOTALS = ("min", "max", "all", "count", "std")
_REMARKS = re.compile("#.*|(?:note|remark|comment|description|info|information)s?")
_UNIT_COLUMN = re.compile("(?!#).*units?[0-9]*")
# Nearer than `location` is to `formation`.
_MISSPELT = 0.75
_ENOUGH_CELLS = 1000


def units_in(keys: Sequence[str], cells: Sequence[str], needed: Sequence[int]) -> list[str]:
    """The units in the row below the header, or none if that is data. `needed` are key columns."""
    texts = [trim(cell) for cell in cells]
    bare = [text[1:-1].strip() if text[:1] + text[-1:] in ("[]", "()") else text for text in texts]
    named = [column for column in needed if keys[column] in NAME_KEYS]
    if (
        any(bare[column].casefold().strip(":-–") not in _UNITS_LABELS for column in named)
        or any(_STARTS_AS_VALUE.match(text) for text in bare)
        or any(isinstance(cell, Unreadable) for cell in cells)
        or all(texts[column] == "1" for column in needed)
    ):
        return []
    units = ["" if column in named else unit for column, unit in enumerate(bare)]
    stated = (
        unit and (unit != text or (unit != "1" and read_unit(unit)))
        for unit, text in zip(units, texts, strict=True)
    )
    # An agent may be named `unit`, but no row of data lacks both its name and its numbers.
    may_be_data = any(texts[column] for column in named) or "1" in texts
    return units if any(stated if may_be_data else units) else []


def _labels(table: Table) -> list[str]:
    """A row is labelled by its name, or else by its first cell."""
    named = next((column for column, key in enumerate(table.keys) if key in NAME_KEYS), None)
    return [
        (named is not None and cells[named].strip()) or next(filter(str.strip, cells), "").strip()
        for cells in table.rows
    ]


def without_skipped(table: Table, agents: Container[str], warnings: list[str]) -> Table:
    """Drop the rows that are labelled like `# spare` or `#Total`, unless they name `agents`."""
    skipped = {
        row: label
        for row, label in enumerate(_labels(table))
        if label.startswith("#")
        and (_SKIPPED.match(label) or (len(label) < 60 and _TOTAL.fullmatch(label[1:])))
        and label not in agents
    }
    if not skipped:
        return table
    kept = [row for row in range(len(table.rows)) if row not in skipped]
    if not kept:
        raise table.header_error("every row below the header begins with #", "Add a row of data.")
    first, more = min(skipped), f", and {len(skipped) - 1:,} more" if len(skipped) > 1 else ""
    warnings.append(f"{table.place(first)}: ignored the row {clip(skipped[first])!r}{more}.")
    return replace(table, rows=[table.rows[r] for r in kept], lines=[table.lines[r] for r in kept])


def refuse_totals(table: Table, agents: Container[str], warnings: list[str]) -> None:
    """`agents` are no totals."""
    labels = _labels(table)
    totals = [
        row
        for row, label in enumerate(labels)
        if len(label) < 60 and _TOTAL.fullmatch(label) and unguard(label) not in agents
    ]
    if len(totals) == len(labels) > 1:
        totals = []  # There is nothing that they could sum.
    if not table.delimiter:
        totals += [row for row, cells in enumerate(table.rows) if Summary in map(type, cells)]
    if totals:
        raise InputError(
            f"the row {clip(labels[min(totals)])!r} is a total or an average of other rows",
            place=table.place(min(totals)),
            remedy="Delete the row, or label it '# Total' to have it ignored. If it is data like "
            "the others, give it another name.",
        )
    if labels[-1].casefold() in _DOUBTFUL_TOTALS and labels[-1] not in agents:
        warnings.append(f"{table.place(-1)}: the row {labels[-1]!r} is taken as data, not a total.")


def holds_text(table: Table, column: int) -> bool:
    """Whether most of its first filled cells are neither numbers nor truths."""
    cells = list(islice(filter(trim, (row[column] for row in table.rows)), _ENOUGH_CELLS))
    values = sum(
        isinstance(cell, Unreadable) or is_numeral(cell) or trim(cell).casefold() in TRUTHS
        for cell in cells
    )
    return 2 * values < max(len(cells), 1)


def is_remarks(table: Table, column: int, known: Iterable[str]) -> bool:
    """Whether a column that names nothing `known` can be ignored, and is no misspelling."""
    if _REMARKS.fullmatch(table.keys[column]):
        return True
    name = split_unit(table.headers[column])[0]
    guess = nearest(name, known) or ""
    is_close = SequenceMatcher(None, name.casefold(), guess.casefold()).ratio() >= _MISSPELT
    return not is_close and holds_text(table, column)


def report_ignored(
    table: Table, columns: Sequence[int], warnings: list[str], why: str = ""
) -> None:
    for column in (column for column in columns if _UNIT_COLUMN.fullmatch(table.keys[column])):
        for row, cells in enumerate(table.rows):
            if (unit := read_unit(cells[column])) and (unit.factor, unit.offset) != (1.0, 0.0):
                raise table.cell_error(
                    row,
                    column,
                    f"the unit {trim(cells[column])} would be ignored in a column of its own",
                    "Put it in the header of the column that it belongs to, in square brackets. "
                    "If it belongs to none that is read, begin this header with #.",
                )
    if columns:
        headers = ", ".join(repr(clip(table.headers[column])) for column in columns)
        warnings.append(f"{table.source}: ignored the columns {headers}.{why}")
