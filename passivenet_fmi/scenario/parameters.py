"""Parameter values from text: a table's columns, or NAME=VALUE. The FMU says what type each has."""

import tomllib
from collections.abc import Iterable, Sequence

from fmu_tools.archive import Fmu, Port
from fmu_tools.errors import InputError
from fmu_tools.shard import Value
from fmu_tools.text import nearest
from passivenet_fmi.scenario.asides import is_remarks, report_ignored
from passivenet_fmi.scenario.numerals import parse_number
from passivenet_fmi.scenario.quantities import Quantity
from passivenet_fmi.scenario.table import Table, column_key, split_unit

_MOST_LISTED = 12


def read_columns(
    table: Table, columns: Iterable[int], fmu: Fmu, others: Sequence[str], warnings: list[str]
) -> dict[str, Sequence[Value]]:
    """Return the values in these columns, under the names and in the units of the FMU."""
    found = match_columns(table, columns, fmu, others, warnings)
    return {name: _values(quantity, fmu, name, warnings) for name, quantity in found.items()}


def match_columns(
    table: Table,
    columns: Iterable[int],
    fmu: Fmu,
    others: Sequence[str],
    warnings: list[str],
    offered: Sequence[str] = (),
) -> dict[str, Quantity]:
    """The columns by the settable variables that they stand for, without those of remarks.

    For a wrong name, the `offered` ones are suggested, or else all that can be set. `others` are
    further words that are known.
    """
    settable = [variable.name for variable in fmu.variables if variable.settable]
    found: dict[str, Quantity] = {}
    remarks, unknown = [], []
    for column in columns:
        header = table.headers[column]
        bare = split_unit(header)[0]
        try:
            whole = _variable_name(header, fmu, settable)
            name = whole or _variable_name(bare, fmu, settable)
        except InputError as error:
            raise table.header_error(error.cause, error.remedy) from None
        if name is None and is_remarks(table, column, [*settable, *others]):
            remarks.append(column)
        elif name is None:
            unknown.append(header)
        elif name in found:
            raise table.header_error(f"two columns set {name!r}", "Keep only one.")
        else:
            found[name] = Quantity.of(table, column, is_name=bool(whole))
    if unknown:
        raise _unknown_columns(table, unknown, offered or settable, others)
    report_ignored(table, remarks, warnings)
    return found


def _unknown_columns(
    table: Table, headers: Sequence[str], parameters: Sequence[str], others: Sequence[str]
) -> InputError:
    shown, several = headers[:_MOST_LISTED], len(headers) > 1
    guesses = {header: nearest(split_unit(header)[0], [*parameters, *others]) for header in shown}
    remedies = [
        f"Did you mean {guess!r}{f' for {header!r}' * several}?"
        for header, guess in guesses.items()
        if guess
    ]
    if several or not remedies:
        choices = [*parameters[:_MOST_LISTED], *["..."] * (len(parameters) > _MOST_LISTED), *others]
        remedies.append(f"To have a column read, choose from: {', '.join(choices)}.")
    named = ", ".join(map(repr, shown)) + ", ..." * (len(headers) > len(shown))
    return table.header_error(
        f"the columns {named} are not parameters of the model"
        if several
        else f"the column {named} is not a parameter of the model",
        " ".join([*remedies, "If one is only a remark, begin its header with #."]),
    )


def unit_of(fmu: Fmu, name: str) -> Port:
    """The variable as a port, which is what units are converted between."""
    variable = fmu.lookup.variable_of(name)
    assert variable is not None
    return Port(
        repr(name),
        variable.unit,
        unit_definition=variable.unit_definition,
        relative=variable.relative,
    )


def _variable_name(header: str, fmu: Fmu, settable: Sequence[str]) -> str | None:
    """An exact name comes first, since c and C may be two parameters."""

    def error(cause: str, remedy: str) -> InputError:
        return InputError(cause, place=header, remedy=remedy)

    located = fmu.lookup.variable_of(header)
    if located and located.settable:
        return header
    key = column_key(header)
    alike = list(dict.fromkeys(name for name in settable if column_key(name) == key))
    if len(alike) > 1:
        raise error(
            f"the column {header!r} is ambiguous: it may be {' or '.join(map(repr, alike))}",
            "Spell the header exactly as the model does.",
        )
    if located:
        raise error(
            f"the column {header!r} names a variable that cannot be set",
            f"Did you mean {alike[0]!r}?" if alike else "Remove the column.",
        )
    return alike[0] if alike else None


def _values(quantity: Quantity, fmu: Fmu, name: str, warnings: list[str]) -> Sequence[Value]:
    table, column, variable = quantity.table, quantity.column, fmu.lookup.variable_of(name)
    assert variable is not None
    if variable.type in ("String", "Binary"):
        return table.texts(column)
    if variable.type == "Boolean":
        return table.truths(column)
    if variable.items:
        return [int(cell) if cell.isdecimal() else cell for cell in table.texts(column)]
    if variable.type.startswith("Float"):
        return quantity.values(lambda: unit_of(fmu, name), warnings)
    if quantity.unit:
        quantity.values(lambda: None, warnings)  # It warns that there is no unit to convert to.
    return table.integers(column)


def read_settings(settings: Iterable[str], fmu: Fmu) -> dict[str, Value]:
    """Read NAME=VALUE. A value is written as in a scenario, except that text needs no quotes."""
    values: dict[str, Value] = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not name or not equals or name in values:
            raise InputError(
                f"{name!r} is set twice" if name in values else "this is not NAME=VALUE",
                place=f"--set {setting}",
                remedy="Give each parameter once, such as --set tank.area=2.0.",
            )
        located = fmu.lookup.variable_of(name)
        is_text = located is not None and located.type in ("String", "Binary")
        values[name] = text if is_text and not text.startswith(('"', "[")) else _literal(text)
    return values


def _literal(text: str) -> Value:
    """Text that is no literal stays text, for the FMU's own check to accept or refuse."""
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    try:
        value: Value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        number = None if "," in text else parse_number(text)
        return text if number is None else number
    return value
