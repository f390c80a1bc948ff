"""Set and read variables of every type, with one call for each type."""

import ctypes
import functools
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


class Assignment(NamedTuple):
    """One call of a setter, ready to be made for each fresh instance."""

    function: str
    arguments: tuple[Any, ...]


def accessor(variable: Variable, version: int) -> tuple[str, Any]:
    """Return what follows Get or Set in the function's name, and the C type of the values."""
    if version == 2:
        name = _FMI2_NAMES.get(variable.type, variable.type)
        return name, ctypes.c_int if name == "Boolean" else _C_TYPES[name]
    name = "Int64" if variable.type == "Enumeration" else variable.type
    return name, _C_TYPES.get(name)


def assignments(
    values: Iterable[tuple[Variable, Sequence[Scalar]]], version: int
) -> list[Assignment]:
    groups: dict[tuple[str, Any], tuple[list[int], list[Any]]] = {}
    for variable, elements in values:
        references, flat = groups.setdefault(accessor(variable, version), ([], []))
        references.append(variable.reference)
        flat += elements
    return [
        Assignment(
            f"Set{name}",
            (_references(*references), len(references), *_encode(name, c_type, flat))
            + ((len(flat),) if version == 3 else ()),
        )
        for (name, c_type), (references, flat) in groups.items()
    ]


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
        # The cast keeps the array alive, and the array the bytes.
        pointers = (ctypes.c_char_p * len(blobs))(*blobs)
        return sizes, ctypes.cast(pointers, ctypes.POINTER(ctypes.POINTER(ctypes.c_uint8)))
    if name == "String":
        flat = [text.encode(errors="replace") for text in flat]
    return ((c_type * len(flat))(*flat),)
