"""Set and read variables of every type, with one call for each type."""

import ctypes
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fmu_tools.native.library import Library
from fmu_tools.reading.description import Scalar, Variable

_C_TYPES: dict[str, Any] = {
    "Real": ctypes.c_double,
    "Integer": ctypes.c_int,
    "Float64": ctypes.c_double,
    "Float32": ctypes.c_float,
    "Boolean": ctypes.c_bool,
    "String": ctypes.c_char_p,
    **{
        f"{sign}Int{bits}": getattr(ctypes, f"c_{sign.lower()}int{bits}")
        for sign in ("", "U")
        for bits in (8, 16, 32, 64)
    },
}
_FMI2_NAMES = {"Float64": "Real", "Int32": "Integer", "Enumeration": "Integer"}
# What an FMU's conversion to its own unit and back may do to a value.
_ROUNDING = 1e-12

Given = tuple[Variable, Sequence[Scalar]]


class Assignment(NamedTuple):
    """One call of a setter, ready to be made for each fresh instance."""

    function: str
    arguments: tuple[Any, ...]


class Loss(NamedTuple):
    """A variable that does not hold what it was given."""

    variable: Variable
    given: Sequence[Scalar]
    found: Sequence[Scalar]


class Reading:
    """One call of a getter, which shows whether variables of one type hold what they were given.

    The buffer is filled with the given values first, so a getter that does nothing objects to none.
    """

    def __init__(self, name: str, c_type: Any, given: list[Given], version: int) -> None:
        self.function = f"Get{name}"
        self._name, self._given = name, given
        flat = [element for _, elements in given for element in elements]
        self._sizes = (ctypes.c_size_t * len(flat))() if name == "Binary" else None
        self._buffer: Any = ((c_type or ctypes.POINTER(ctypes.c_uint8)) * len(flat))()
        if name not in ("String", "Binary"):
            self._buffer[:] = flat
        self._blank = bytes(self._buffer)
        self._arguments = (
            _references(*(variable.reference for variable, _ in given)),
            len(given),
            *(() if self._sizes is None else (self._sizes,)),
            self._buffer,
            *((len(flat),) if version == 3 else ()),
        )

    def arguments(self) -> tuple[Any, ...]:
        ctypes.memmove(self._buffer, self._blank, len(self._blank))
        return self._arguments

    def losses(self) -> list[Loss]:
        """Return what differed in the call that was just made."""
        if bytes(self._buffer) == self._blank:
            return []
        losses, at = [], 0
        for variable, given in self._given:
            found = [self._element(at + i, element) for i, element in enumerate(given)]
            at += len(given)
            if not all(map(_same, given, found)):
                losses.append(Loss(variable, given, found))
        return losses

    def _element(self, index: int, given: Scalar) -> Scalar:
        value = self._buffer[index]
        if self._sizes is not None:
            blob = ctypes.string_at(value, self._sizes[index]) if value else None
            return given if blob in (None, bytes.fromhex(str(given))) else bytes(blob or b"").hex()
        if self._name == "String":
            same = value in (None, str(given).encode(errors="replace"))
            return given if same else str(value.decode(errors="replace"))
        number: Scalar = bool(value) if self._name == "Boolean" else value
        return number


def _same(given: Scalar, found: Scalar) -> bool:
    if isinstance(given, float) and isinstance(found, float):
        # An FMU may keep a double in single precision.
        single = ctypes.c_float(given).value
        return found == single or math.isclose(given, found, rel_tol=_ROUNDING)
    return given == found


def accessor(variable: Variable, version: int) -> tuple[str, Any]:
    """Return what follows Get or Set in the function's name, and the C type of the values."""
    if version == 2:
        name = _FMI2_NAMES.get(variable.type, variable.type)
        return name, ctypes.c_int if name == "Boolean" else _C_TYPES[name]
    name = "Int64" if variable.type == "Enumeration" else variable.type
    return name, _C_TYPES.get(name)


def assignments(values: Iterable[Given], version: int) -> list[Assignment]:
    return [
        Assignment(f"Set{name}", _arguments(name, c_type, given, version))
        for (name, c_type), given in _by_type(values, version).items()
    ]


def readings(values: Iterable[Given], version: int) -> list[Reading]:
    return [Reading(*kind, given, version) for kind, given in _by_type(values, version).items()]


def _by_type(values: Iterable[Given], version: int) -> dict[tuple[str, Any], list[Given]]:
    groups: dict[tuple[str, Any], list[Given]] = {}
    for given in values:
        groups.setdefault(accessor(given[0], version), []).append(given)
    return groups


def _arguments(name: str, c_type: Any, given: list[Given], version: int) -> tuple[Any, ...]:
    flat = [element for _, elements in given for element in elements]
    references = _references(*(variable.reference for variable, _ in given))
    count = (len(flat),) if version == 3 else ()
    return (references, len(given), *_encode(name, c_type, flat), *count)


def read_numbers(
    library: Library, instance: int, counts: Mapping[Variable, int], found: dict[str, list[float]]
) -> int:
    """Put each numeric variable's elements in `found`. Return the status of any refusal."""
    for variable, count in counts.items():
        name, c_type = accessor(variable, library.version)
        getter = None if name in ("String", "Binary") else library.optional(f"Get{name}")
        if getter is None:
            continue
        values = (c_type * count)()
        extra = (count,) if library.version == 3 else ()
        status: int = getter(instance, _references(variable.reference), 1, values, *extra)
        if status not in (0, 1):
            return status
        found[variable.name] = list(values)
    return 0


@functools.lru_cache(maxsize=1024)
def _references(*references: int) -> Any:
    return (ctypes.c_uint32 * len(references))(*references)


def _encode(name: str, c_type: Any, flat: list[Any]) -> tuple[Any, ...]:
    if name == "Binary":
        blobs = [bytes.fromhex(text) for text in flat]
        sizes = (ctypes.c_size_t * len(blobs))(*map(len, blobs))
        arrays: list[Any] = [(ctypes.c_uint8 * len(blob)).from_buffer_copy(blob) for blob in blobs]
        return sizes, (ctypes.POINTER(ctypes.c_uint8) * len(blobs))(*arrays)
    if name == "String":
        flat = [text.encode(errors="replace") for text in flat]
    return ((c_type * len(flat))(*flat),)
