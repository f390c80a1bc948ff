"""Parameter values from text: a table's columns, or NAME=VALUE. The FMU says what type each has."""

import tomllib
from collections.abc import Iterable, Sequence

from fmu_tools.archive import Fmu, Variable
from fmu_tools.errors import InputError
from fmu_tools.shard import Value
from fmu_tools.text import nearest
from passivenet_fmi.scenario.numerals import parse_number
from passivenet_fmi.scenario.sheet import Table, column_key


def read_columns(table: Table, columns: Iterable[int], fmu: Fmu) -> dict[str, Sequence[Value]]:
    """Return the values in these columns, under the names that the FMU has for them."""
    found: dict[str, Sequence[Value]] = {}
    for column in columns:
        try:
            name = variable_name(table.headers[column], fmu, ["formation"])
        except InputError as error:
            raise table.header_error(error.cause, error.remedy) from None
        variable = fmu.lookup.variable_of(name)
        assert variable is not None
        if name in found:
            raise table.header_error(f"two columns set {name!r}", "Keep only one.")
        found[name] = _values(table, column, variable)
    return found


def variable_name(
    header: str, fmu: Fmu, others: Sequence[str] = (), *, offered: Sequence[str] | None = None
) -> str:
    """The settable variable that a column stands for. `others` are further words that are known.

    An exact name comes first, since c and C may be two parameters. For a wrong name, the
    `offered` ones are suggested, or else all that can be set.
    """

    def error(cause: str, remedy: str) -> InputError:
        return InputError(cause, place=header, remedy=remedy)

    located = fmu.lookup.variable_of(header)
    if located and located.settable:
        return header
    settable = {variable.name: variable for variable in fmu.variables if variable.settable}
    alike = [name for name in settable if column_key(name) == column_key(header)]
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
    if alike:
        return alike[0]
    offered = offered or list(settable)
    guess = nearest(header, [*offered, *others])
    some = ", ".join(offered[:12]) + (", ..." if len(offered) > 12 else "")
    raise error(
        f"the column {header!r} is not a parameter of the model",
        f"Did you mean {guess!r}?" if guess else f"Remove it, or choose from: {some}.",
    )


def _values(table: Table, column: int, variable: Variable) -> Sequence[Value]:
    if variable.type in ("String", "Binary"):
        return table.texts(column)
    if variable.type == "Boolean":
        return table.truths(column)
    if variable.items:
        return [int(cell) if cell.isdecimal() else cell for cell in table.texts(column)]
    return table.numbers(column) if variable.type.startswith("Float") else table.integers(column)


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
