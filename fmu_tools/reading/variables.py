"""Look up ports and settable variables by name, and check the values that users give them.

Elements of arrays are counted from one, as in Modelica: `u[2]`, `gain[1,3]`.
"""

import difflib
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from fmu_tools.errors import InputError
from fmu_tools.reading.description import FLOAT_TYPES, Port, Scalar, Variable

_ELEMENT = re.compile(r"(.+)\[\s*(\d{1,9}(?:\s*,\s*\d{1,9})*)\s*\]", re.DOTALL)
_INTEGER = re.compile(r"(U?)Int(\d+)")
_LARGEST_FLOAT32 = 3.4028234663852886e38
_MOST_ELEMENTS = 10_000_000
_NO_VALUES: Mapping[str, Any] = {}


class Variables:
    """The variables of one FMU. Errors name `place`."""

    def __init__(self, variables: Sequence[Variable], fmi_version: int, place: str) -> None:
        self.all = tuple(variables)
        self.by_name = {variable.name: variable for variable in reversed(variables)}
        self._fmi_version = fmi_version
        self._place = place
        self._ports = [v for v in self.all if v.causality in ("input", "output")]

    def shape(self, variable: Variable, values: Mapping[str, Any] = _NO_VALUES) -> tuple[int, ...]:
        """Return the variable's sizes, which structural parameters in `values` may change."""
        shape = tuple(
            size
            if isinstance(size, int)
            else int(values.get(size, (*self.by_name[size].start, 0)[0]))
            for size in variable.dimensions
        )
        if math.prod(shape) > _MOST_ELEMENTS:
            raise self._error(
                f"{variable.name!r} has more than the limit of {_MOST_ELEMENTS:,} elements",
                "Export the FMU with a smaller array.",
            )
        return shape

    def locate(
        self, name: str, values: Mapping[str, Any] = _NO_VALUES
    ) -> tuple[Variable, int | None] | None:
        """Return the variable called `name`, with the row-major index where it is an element."""
        if name in self.by_name:
            return self.by_name[name], None
        match = _ELEMENT.fullmatch(name)
        variable = self.by_name.get(match[1]) if match else None
        if match is None or variable is None or not variable.dimensions:
            return None
        shape = self.shape(variable, values)
        indices = [int(index) for index in match[2].split(",")]
        if len(indices) != len(shape) or not all(
            1 <= index <= size for index, size in zip(indices, shape, strict=True)
        ):
            raise self._error(
                f"there is no element {name!r}: {variable.name!r} has the size {list(shape)}",
                "Count elements from 1." + _resizing([variable]),
            )
        flat = 0
        for index, size in zip(indices, shape, strict=True):
            flat = flat * size + index - 1
        return variable, flat

    def variable_of(self, name: str) -> Variable | None:
        """Like `locate`, for when the structural parameters are not known yet."""
        match = _ELEMENT.fullmatch(name)
        array = self.by_name.get(match[1]) if match else None
        if array is not None and array.resizable and name not in self.by_name:
            return array
        found = self.locate(name)
        return found[0] if found else None

    def port_names(self, causality: str, values: Mapping[str, Any] = _NO_VALUES) -> Iterator[str]:
        """Yield the names of the real inputs or outputs, element by element, without aliases.

        Where the FMU declares no real output, its local variables that can change stand in.
        """
        variables = self._declared(causality)
        if causality == "output" and not variables:
            variables = self._changing_locals()
        for variable in variables:
            yield from self._elements(variable, values)

    def _elements(self, variable: Variable, values: Mapping[str, Any]) -> Iterator[str]:
        for indices in itertools.product(*(range(1, n + 1) for n in self.shape(variable, values))):
            yield f"{variable.name}[{','.join(map(str, indices))}]" if indices else variable.name

    def declares(self, causality: str) -> bool:
        """Whether the FMU declares a real input, or a real output."""
        return bool(self._declared(causality))

    def _declared(self, causality: str) -> list[Variable]:
        first: dict[int, Variable] = {}
        for variable in self._ports:
            if variable.causality == causality and variable.type in FLOAT_TYPES:
                first.setdefault(variable.reference, variable)
        return list(first.values())

    def _changing_locals(self) -> list[Variable]:
        """Those at the model's top level come first, and derivatives last."""
        found = [
            variable
            for variable in self.all
            if variable.causality == "local"
            and variable.type in FLOAT_TYPES
            and variable.variability in ("continuous", "discrete")
        ]
        return sorted(found, key=lambda v: ("der(" in v.name, v.name.count(".")))

    def port(self, name: str | None, causality: str, values: Mapping[str, Any]) -> Port:
        if name is None:
            known = list(itertools.islice(self.port_names(causality, values), 2))
            declared = known and self.declares(causality)
            if not declared or len(known) != 1:
                count = f"several real {causality}s" if declared else f"no real {causality}"
                raise self._port_error(f"the FMU has {count}", causality, values)
            name = known[0]
        variable, index = self.locate_port(name, causality, values)
        start = variable.start[index or 0 :][:1] or variable.start[:1]
        return Port(
            name,
            variable.unit,
            variable.minimum,
            variable.maximum,
            variable.nominal,
            float(start[0]) if start else None,
            variable.unit_definition,
            variable.relative,
        )

    def ports(
        self, names: str | Sequence[str] | None, causality: str, values: Mapping[str, Any]
    ) -> list[Port]:
        if names is None:
            known = list(self.port_names(causality, values)) if self.declares(causality) else []
            stems = {match[1] if (match := _ELEMENT.fullmatch(name)) else name for name in known}
            if len(known) < 2 or len(stems) > 1:
                return [self.port(None, causality, values)]
            names = stems.pop()
        given = [names] if isinstance(names, str) else names
        if not given:
            raise self._port_error(f"the list of {causality}s is empty", causality, values)
        expanded = [element for name in given for element in self._expand(name, values)]
        self.check_distinct(expanded, causality, values)
        return [self.port(name, causality, values) for name in expanded]

    def _expand(self, name: str, values: Mapping[str, Any]) -> list[str]:
        """Return the elements of the array `name`. Any other name stands for itself."""
        if (variable := self.by_name.get(name)) is not None:
            elements = list(self._elements(variable, values))
            if not elements:
                remedy = "Name another port." + _resizing([variable])
                raise self._error(f"the array {name!r} has no elements", remedy)
            return elements if len(elements) > 1 else [name]
        # FMI 2 has no arrays, only scalars with names such as u[1].
        matches = map(_ELEMENT.fullmatch, (n for n in self.by_name if n.startswith(f"{name}[")))
        found = [(list(map(int, m[2].split(","))), m[0]) for m in matches if m and m[1] == name]
        return [element for _, element in sorted(found)] or [name]

    def check_distinct(
        self, names: Sequence[str], causality: str, values: Mapping[str, Any]
    ) -> None:
        """Raise InputError where two of these ports are one."""
        seen: dict[tuple[int, int], str] = {}
        for name in names:
            variable, index = self.locate_port(name, causality, values)
            if (first := seen.get(key := (variable.reference, index or 0))) is not None:
                alias = "" if first == name else f": {name!r} is another name for it"
                raise self._error(
                    f"the {causality} {first!r} is named twice{alias}",
                    f"Name each {causality} once. The name of an array stands for all of it.",
                )
            seen[key] = name

    def locate_port(
        self, name: str, causality: str, values: Mapping[str, Any]
    ) -> tuple[Variable, int | None]:
        found = self.locate(name, values)
        if found is None:
            raise self._port_error(f"the FMU has no {causality} {name!r}", causality, values, name)
        variable, index = found
        # Any real variable can be read, so one that the vendor left local may serve as the output.
        readable = causality == "output" and variable.causality == "local"
        if variable.causality != causality and not readable:
            cause = f"{name!r} is not an {causality}: its causality is {variable.causality}"
        elif variable.type not in FLOAT_TYPES:
            cause = f"{name!r} is of type {variable.type}, not a real number"
        elif variable.dimensions and index is None and math.prod(self.shape(variable, values)) != 1:
            cause = f"{name!r} is an array, and a port is one element of it"
        else:
            return found
        raise self._port_error(cause, causality, values)

    def locate_number(self, name: str, values: Mapping[str, Any]) -> tuple[Variable, int | None]:
        """Like `locate`, for a variable that is read as one number."""
        found = self.locate(name, values)
        if found is None:
            known = [variable.name for variable in self.all]
            remedy = _guess(name, known) + f"Choose from: {_some(known)}."
            raise self._error(f"the FMU has no variable {name!r}", remedy)
        variable, index = found
        if variable.type in ("String", "Binary", "Clock"):
            raise self._error(f"{name!r} is of type {variable.type}", "Choose a number.")
        if index is None and math.prod(self.shape(variable, values)) != 1:
            first = ",".join("1" * len(variable.dimensions))
            raise self._error(f"{name!r} is an array", f"Name an element, such as {name}[{first}].")
        return found

    def _port_error(
        self, cause: str, causality: str, values: Mapping[str, Any], misspelt: str = ""
    ) -> InputError:
        known = list(itertools.islice(self.port_names(causality, values), 2000))
        if not known:
            others = [f"{v.name} ({v.type})" for v in self._ports if v.causality == causality]
            if others and not self.declares(causality):
                cause += f". Its {causality}s are {_some(others)}"
            remedy = _resizing(self._declared(causality)).strip()
            export = f"Export the model with a real {causality} at its top level."
            return self._error(cause, remedy or export)
        among = "" if self.declares(causality) else " its local variables"
        choose = f"Choose the {causality} from{among}: {_some(known)}."
        if "several" in cause:
            choose += f" For several ports, give a list, or repeat --{causality}."
        return self._error(cause, _guess(misspelt, known) + choose)

    def resolve(self, values: Mapping[str, Any]) -> dict[str, list[Scalar]]:
        """Check `values`, and return all elements of each variable that they touch."""
        resolved: dict[str, list[Scalar]] = {}
        later = []
        for name, value in values.items():
            variable = self.by_name.get(name)
            if variable is not None and not variable.dimensions:
                resolved[name] = [self._checked(variable, name, value)]
            else:
                later.append(name)
        # Sizes are checked by now. Whole arrays go before single elements, which override them.
        for name in sorted(later, key=lambda name: name not in self.by_name):
            self._resolve_array(name, values, resolved)
        return resolved

    def start_elements(self, variable: Variable, values: Mapping[str, Any]) -> list[Scalar]:
        """Return the start value of every element, for setting an array that is given in part."""
        count = math.prod(self.shape(variable, values))
        if len(variable.start) == count:
            return list(variable.start)
        if len(set(variable.start)) == 1 or count == 1 or variable.causality == "input":
            return list(variable.start[:1] or (0,)) * count
        raise self._error(
            f"{variable.name!r} has no start values for its {count} elements",
            "Give the whole array.",
        )

    def _resolve_array(
        self, name: str, values: Mapping[str, Any], resolved: dict[str, list[Scalar]]
    ) -> None:
        value = values[name]
        found = self.locate(name, values)
        if found is None:
            # FMI 2 has no arrays, only scalars with names such as x[1].
            count = len(value) if _is_array(value) else 0
            names = [f"{name}[{number}]" for number in range(1, count + 2)]
            if not count or [n in self.by_name for n in names] != [True] * count + [False]:
                settable = [variable.name for variable in self.all if variable.settable]
                raise self._error(
                    f"the FMU has no parameter {name!r}",
                    _guess(name, settable) + "`passivenet inspect` lists what can be set.",
                )
            for element, item in zip(names, value, strict=False):
                resolved.setdefault(element, [self._checked(self.by_name[element], element, item)])
            return
        variable, index = found
        if index is not None:
            if variable.name not in resolved:
                resolved[variable.name] = self.start_elements(variable, values)
            resolved[variable.name][index] = self._checked(variable, name, value)
            return
        shape = self.shape(variable, values)
        flat = list(_flatten(value))
        if len(flat) != math.prod(shape):
            raise self._error(
                f"{name!r} has the size {list(shape)}, and is given {len(flat)} values",
                f"Give {math.prod(shape)} values, row by row, or one element such as {name}[1].",
            )
        resolved[name] = [self._checked(variable, name, item) for item in flat]

    def _checked(self, variable: Variable, name: str, value: Any) -> Scalar:
        if not variable.settable:
            what = "a constant" if variable.variability == "constant" else "calculated by the FMU"
            raise self._error(
                f"{name!r} cannot be set: it is {what}",
                "Set the parameters that it depends on. `passivenet inspect` lists them.",
            )
        converted = _convert(variable, value)
        if converted is None:
            raise self._error(
                f"{name!r} is of type {variable.type}, and is given {value!r}",
                f"Give {_wanted(variable)}.",
            )
        if not isinstance(converted, str | bool):
            low, high = self._range(variable)
            if not low <= converted <= high:
                raise self._error(
                    f"{name!r} is given {value!r}, outside its range [{low:g}, {high:g}]",
                    "Give a value in that range.",
                )
        return converted

    def _range(self, variable: Variable) -> tuple[float, float]:
        low: float = -math.inf
        high: float = math.inf
        if variable.type == "Float32":
            low, high = -_LARGEST_FLOAT32, _LARGEST_FLOAT32
        elif variable.type != "Float64":
            match = _INTEGER.fullmatch(variable.type)
            bits = int(match[2]) if match else 32 if self._fmi_version == 2 else 64
            low = 0 if match and match[1] else -(2 ** (bits - 1))
            high = low + 2**bits - 1
        return (
            low if variable.minimum is None else max(low, variable.minimum),
            high if variable.maximum is None else min(high, variable.maximum),
        )

    def _error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=self._place, remedy=remedy)


def _convert(variable: Variable, value: Any) -> Scalar | None:
    if type(value) is float and variable.type in FLOAT_TYPES:
        return value if math.isfinite(value) else None
    if hasattr(value, "dtype") and getattr(value, "ndim", 0) == 0:
        value = value.item()
    if variable.type == "String":
        return value if isinstance(value, str) and "\0" not in value else None
    if variable.type == "Binary":
        hexadecimal = isinstance(value, str) and re.fullmatch(r"([0-9a-fA-F]{2})*", value)
        return str(value) if hexadecimal else None
    if isinstance(value, str):
        return dict(variable.items).get(value)
    if not isinstance(value, int | float) or not abs(value) < 1e308:
        return None
    if variable.type == "Boolean":
        return bool(value) if float(value) in (0, 1) else None
    if isinstance(value, bool):
        return None
    if variable.type in FLOAT_TYPES:
        return float(value)
    whole = math.floor(value)
    allowed = not variable.items or any(whole == number for _, number in variable.items)
    return whole if whole == value and allowed else None


def _wanted(variable: Variable) -> str:
    if variable.items:
        return "one of " + _some([f"{name} ({number})" for name, number in variable.items])
    return {
        "Float64": "a finite number",
        "Float32": "a finite number",
        "Boolean": "true or false",
        "String": "text",
        "Binary": "text with two hexadecimal digits for each byte",
    }.get(variable.type, "a whole number")


def _is_array(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _flatten(value: Any) -> Iterator[Any]:
    if _is_array(value):
        for item in value:
            yield from _flatten(item)
    else:
        yield value


def _resizing(variables: Iterable[Variable]) -> str:
    sizes = [size for v in variables for size in v.dimensions if isinstance(size, str)]
    names = " and ".join(map(repr, dict.fromkeys(sizes)))
    return f" For more elements, raise {names} among the parameters." if sizes else ""


def _guess(name: str, known: Sequence[str]) -> str:
    lowered = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), lowered, n=1, cutoff=0.5)
    return f"Did you mean {lowered[nearest[0]]!r}? " if nearest else ""


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
