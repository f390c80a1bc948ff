"""A scenario's TOML, checked against the schema, with the line of every key for messages."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fmu_tools.errors import InputError
from fmu_tools.text import nearest, read_text
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.schema import FORMS, SECTIONS, ScenarioFile
from passivenet_fmi.scenario.workbook import split_sheet

Key = tuple[str | int, ...]

_HEADER = re.compile(r"\s*(\[\[?)\s*([A-Za-z_][\w. -]*)\]\]?\s*(?:#.*)?")
_ASSIGNMENT = re.compile(r"""\s*([\w.-]+|"[^"]*"|'[^']*')\s*=""")
_PATH_KEYS = {"fmu", "source", "table", "samples", "file", "gain", "signals"}
_QUOTED_VALUE = re.compile(r'([^=]*=\s*")(.*?)("\s*(?:#.*)?)')
_BACKSLASH = re.compile(r'(\\\\|\\"|\\u[0-9a-fA-F]{4}|\\U[0-9a-fA-F]{8})|\\')
_TOML_PLACE = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
_WITH_UNIT = re.compile(r"\s*[-+−]?[\d.,]++(?:[eE][-+]?\d+)?+\s*[^\d\s].*")

_MISSING = {
    "agents": "Add an [[agents]] entry for each agent.",
    "graph": 'Add [graph] with, for example, kind = "cycle".',
    "period": "Under [deployment], add period = the seconds between two ticks.",
    "at": "Give each [[events]] entry at = its time in seconds.",
    "name": 'Give each [[cases]] entry name = "NAME".',
}
_LISTS = ("agents", "events", "cases")
_UNITS = {
    "the outputs' unit, which the first FMU declares": "epsilon peak_error formation setpoint "
    "limit reference",
    "the outputs' unit per second": "rate",
    "the input's unit": "input_offset input_range peak_input",
    "seconds": "time_to_goal period delay lead lag at step time_constant",
}
_WANTED = {
    "float_type": "a number, without quotes",
    "finite_number": "a finite number",
    "int_type": "a whole number, without quotes",
    "bool_type": "true or false, without quotes",
    "string_type": "text in quotes",
    "string_too_short": "text that is not empty",
    "list_type": "a list in square brackets",
    "dict_type": "a table, such as { name = 1.0 }",
    "greater_than": "a positive number",
}


@dataclass(frozen=True)
class Document:
    """A scenario file. `warnings` collects remarks on it and on the files that it names."""

    path: Path
    lines: Mapping[Key, int]
    warnings: list[str]

    def where(self, *key: str | int) -> str:
        """The file, and the line of this key or of the nearest section around it."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.lines:
                return f"{self.path}, line {self.lines[key[:length]]}"
        return str(self.path)

    def place(self, *key: str | int) -> str:
        return f"{self.where(*key)}, {'.'.join(part for part in key if isinstance(part, str))}"

    def error(self, key: Key, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=self.place(*key), remedy=remedy)

    def file(self, key: Key, text: str) -> Path:
        """The file or folder that a key names. Backslashes separate folders on any platform."""
        for spelling in (text, text.replace("\\", "/")):
            path = self.path.parent / os.path.expanduser(spelling)  # noqa: PTH111
            # Unlike Path.exists, this takes a name that is too long for one that is absent.
            if os.path.exists(split_sheet(path)[0]):  # noqa: PTH110
                return path
        path = split_sheet(path)[0]
        guess = nearest(path.name, _names_beside(path))
        raise self.error(
            key,
            f"there is no file {text!r}; looked for {path.absolute()}",
            (f"Did you mean {guess!r}? " if guess else "Correct the path. ")
            + "Paths are relative to the scenario file.",
        )


@contextmanager
def placed(place: str) -> Iterator[None]:
    """Move bad input to the place in the scenario where it was given."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, place=place, remedy=error.remedy) from None


@contextmanager
def within(place: str) -> Iterator[None]:
    """Name both the scenario's key and the place in the file that it points to."""
    try:
        yield
    except InputError as error:
        error.place = f"{place}: {error.place}"
        raise


def _names_beside(path: Path) -> list[str]:
    try:
        return [other.name for other in path.parent.iterdir()]
    except (OSError, ValueError):
        return []


def read_document(path: Path) -> tuple[Document, ScenarioFile]:
    if path.suffix.lower() in (".fmu", ".mo"):
        raise InputError(
            "this is a model, not a scenario",
            place=str(path),
            remedy="Give a TOML scenario. `passivenet init` writes one to start from.",
        )
    warnings: list[str] = []
    rows = read_text(path, limit=limits.SCENARIO_BYTES, warnings=warnings).split("\n")
    lines: dict[Key, int] = {}
    for index, key in _keys(rows):
        lines.setdefault(key, index + 1)
        if key[-1] in _PATH_KEYS and "parameters" not in key:
            rows[index] = _with_literal_backslashes(rows[index])
    document = Document(path, lines, warnings)
    data = _parse(path, rows)
    changes = [one for key in _LISTS[1:] if isinstance(data.get(key), list) for one in data[key]]
    for section in (data.get("goal"), *changes):
        if isinstance(section, dict) and isinstance(section.get("formation"), dict):
            section["formation"] = dotted(section["formation"])
    try:
        return document, ScenarioFile.model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, and is the better message.
        first = min(error.errors(), key=lambda details: details["type"] != "extra_forbidden")
        raise _explain(document, first) from None


def dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """Undo TOML's reading of an unquoted name such as tank.area as nested tables."""
    flat: dict[str, Any] = {}
    pending = list(table.items())
    for name, value in pending:
        if isinstance(value, dict):
            pending.extend((f"{name}.{inner}", item) for inner, item in value.items())
        else:
            flat[name] = value
    return flat


def _keys(rows: list[str]) -> Iterator[tuple[int, Key]]:
    """Yield the sections and keys that begin a row, since tomllib keeps no positions."""
    section: Key = ()
    entries: Counter[str] = Counter()
    for index, row in enumerate(rows):
        if header := _HEADER.fullmatch(row):
            first, *rest = (part.strip() for part in header[2].split("."))
            if header[1] == "[[" and not rest:
                entries[first] += 1
                yield index, (first,)
            section = (first, entries[first] - 1, *rest) if entries[first] else (first, *rest)
            yield index, section
        elif assignment := _ASSIGNMENT.match(row):
            yield index, (*section, assignment[1].strip("\"'"))


def _with_literal_backslashes(row: str) -> str:
    r"""In a path, "vendor\tank.fmu" means a folder and a file, and never a tab."""
    match = _QUOTED_VALUE.fullmatch(row) if "\\" in row else None
    if match is None:
        return row
    return match[1] + _BACKSLASH.sub(lambda escape: escape[1] or "\\\\", match[2]) + match[3]


def _parse(path: Path, rows: list[str]) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(rows))
    except (ValueError, RecursionError) as error:
        match = _TOML_PLACE.fullmatch(str(error))
        cause, place, row = match[1] if match else str(error), str(path), ""
        if match:
            line = int(match[2]) if match[2] else len("\n".join(rows).rstrip().split("\n"))
            place, row = f"{path}, line {line}", rows[line - 1].strip()
        raise InputError(
            f"this is not valid TOML: {cause}" + (f", in: {row[:80]}" if row else ""),
            place=place,
            remedy=_syntax_remedy(cause, row),
        ) from None


def _syntax_remedy(cause: str, row: str) -> str:
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "Give each key and section once. Begin each agent with [[agents]]."
    if re.search("[“”„‘’]", row):
        return 'Use straight quotes: ".'
    if re.search("[−–\xa0]", row):
        return "Use a plain minus, -, and plain spaces."
    if re.search(r"=\s*-?\d+,\d", row):
        return "Write numbers with a decimal point."
    if "\\" in row:
        return "Write / or \\\\ for a backslash, or put the text in single quotes."
    return 'Write key = value, with text in quotes and numbers as 0.5, such as kind = "cycle".'


def _explain(document: Document, details: ErrorDetails) -> InputError:
    kind, value = details["type"], details["input"]
    key = tuple(part for part in details["loc"] if part not in FORMS or kind == "extra_forbidden")
    if key[:2] == ("synthesis", "gain"):
        remedy = "Give a positive number, or the path of a gains.csv."
        return document.error(key[:2], f"gain is {value!r}", remedy)
    name = next(part for part in reversed(key) if isinstance(part, str))
    if kind == "extra_forbidden":
        return document.error(key, f"unknown key {name!r}", _suggest_key(key, name))
    if kind == "missing" or (key == ("agents",) and kind == "too_short"):
        owner = str(key[0]).removesuffix("s") if key[0] in _LISTS[1:] else "scenario"
        return document.error(key, f"the {owner} has no {name}", _MISSING[name])
    if (len(key) == 1 and name in _LISTS) or kind == "model_type":
        remedy = f"Write {_header(name)} on a line of its own, with its keys below."
        return document.error(key, f"{name} has the wrong form", remedy)
    if kind == "literal_error":
        choices = str(details["ctx"]["expected"])
        guess = nearest(str(value), re.findall("'(.*?)'", choices))
        remedy = (f"Did you mean {guess!r}? " if guess else "") + f"Give {choices}."
    elif kind in ("too_short", "too_long"):
        is_pair = 2 in details["ctx"].values() and details["ctx"].get("min_length") != 1
        remedy = "Give a list of two." if is_pair else "Give a list that is not empty."
    elif kind == "float_type" and isinstance(value, str) and _WITH_UNIT.fullmatch(value):
        remedy = (
            "A scenario's numbers carry no unit, and are not converted. Convert it yourself to "
            f"{_unit_of(key)}, and give that number without quotes."
        )
    elif kind == "greater_than_equal":
        remedy = f"Give at least {details['ctx']['ge']}."
    else:
        remedy = f"Give {_WANTED[kind]}." if kind in _WANTED else f"{details['msg']}."
    verb = "holds" if isinstance(key[-1], int) else "is"
    return document.error(key, f"{name} {verb} {value!r:.80}", remedy)


def _unit_of(key: Key) -> str:
    named = (unit for part in key for unit, keys in _UNITS.items() if part in keys.split())
    return next(named, "the unit that the manual gives for this key")


def _header(section: str) -> str:
    return f"[[{section}]]" if section in _LISTS else f"[{section}]"


def _suggest_key(key: Key, name: str) -> str:
    section = SECTIONS[str(key[0])] if len(key) > 1 else ScenarioFile
    for home, other in SECTIONS.items():
        if name in other.model_fields:
            return f"It belongs under {_header(home)}."
    guess = nearest(name, section.model_fields)
    known = f"The keys here are: {', '.join(section.model_fields)}."
    return f"Did you mean {guess!r}?" if guess else known
