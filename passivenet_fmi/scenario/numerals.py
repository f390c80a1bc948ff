"""Numbers as they are written in cells, with either decimal mark."""

import math
import re
from collections.abc import Iterable, Sequence

from fmu_tools.unit_spellings import read_unit

_SIGNS = str.maketrans("−–—‒‐‑﹣－＋", "--------+")
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}")
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9][0-9]{0,2}(?P<between>[.,'’ \xa0\u202f\u2009])[0-9]{3}"
    rf"(?:(?P=between)[0-9]{{3}})*)(?P<rest>(?:(?!(?P=between))[.,][0-9]*)?{_EXPONENT})"
)
# The mark in 1,234 or 1.234 may be a decimal mark, or may group thousands.
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_BEYOND_DOUBT = re.compile(
    rf"(?!{_TWO_WAYS.pattern}$)-?[0-9]{{1,99}}(?:\.[0-9]{{1,99}})?{_EXPONENT}"
)
_LONGEST = 400
_WITH_SUFFIX = re.compile(r"(.*?[0-9])\s*((?![eE][-+−]?[0-9])(?:[^\W\d_]|[%°℃℉]).{0,30})")


def doubtful_mark(cell: str) -> str | None:
    """Return the cell's mark if it could be a decimal mark or a thousands separator."""
    match = _TWO_WAYS.fullmatch(_tidy(cell))
    return match[1] if match else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks: set[str] = set()
    for cell in cells:
        for mark in ".,":
            if mark not in marks and mark in cell:
                number = split_suffix(cell)[0]
                if mark in _ungrouped(number) and not doubtful_mark(number):
                    marks.add(mark)
    return marks


def parse_number(cell: str) -> float | None:
    """Return a cell's finite value, or None. A doubtful mark is taken as a decimal mark."""
    digits = _ungrouped(cell)
    if not digits:
        return None
    value = float(digits.replace(",", "."))
    return value if math.isfinite(value) else None


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """A quick way for a column as programs write it. None if any cell needs a closer look."""
    if not all(map(_BEYOND_DOUBT.fullmatch, cells)):
        return None
    values = list(map(float, cells))
    return values if all(map(math.isfinite, values)) else None


def parse_integer(cell: str) -> int | None:
    """Return a cell's value if it is whole. Those too long for a float stay exact."""
    digits = _ungrouped(cell)
    if digits.lstrip("+-").isdigit():
        return int(digits)
    value = parse_number(cell)
    return int(value) if value is not None and value.is_integer() else None


def split_suffix(cell: str) -> tuple[str, str]:
    """Part `85 %` or `1.5 kN` into the number and a known unit. Other cells have no suffix."""
    found = _WITH_SUFFIX.fullmatch(cell.strip()) if len(cell) <= _LONGEST else None
    if found and _ungrouped(found[1]) and read_unit(found[2]):
        return found[1], found[2]
    return cell, ""


def is_numeral(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit."""
    return bool(_ungrouped(cell) or split_suffix(cell)[1])


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_SIGNS)).strip()


def _ungrouped(cell: str) -> str:
    """The cell without thousands separators, or "" where it is no number."""
    cell = _tidy(cell)
    if len(cell) > _LONGEST:
        return ""
    if _PLAIN.fullmatch(cell):
        return cell
    match = _GROUPED.fullmatch(cell)
    return match["whole"].replace(match["between"], "") + match["rest"] if match else ""
