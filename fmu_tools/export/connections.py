"""Refuse a `connect` whose two sides do not fit. rumoca would drop what is left over."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fmu_tools.export.language.names import unmarked
from fmu_tools.export.language.tokens import Tokens, split, texts_of
from fmu_tools.export.model import Json, Unsupported
from fmu_tools.export.outline import Outline

_Indices = tuple[int, ...]
# One scalar of a side: its place in the side's array, its name in the connector, and if it flows.
_Scalar = tuple[_Indices, tuple[tuple[str, _Indices], ...], bool]
_Parts = list[tuple[str, _Indices]]
_Below = dict[tuple[str, ...], list[tuple[_Parts, bool]]]  # the scalars under each name


def check_connections(flat: Json, outline: Outline) -> None:
    below: _Below = defaultdict(list)
    for variable in flat["variables"].values():
        for parts in _scalars(variable):
            for k in range(len(parts)):
                below[tuple(name for name, _ in parts[: k + 1])].append((parts, variable["flow"]))
    for statement in (s for s in outline.statements if s.texts[0] == "connect"):
        path, sides = statement.owner.path, split(statement.tokens[2:-2], ",")
        is_sliced = ":" in statement.texts  # then rumoca compares lengths, but not their number
        if any(_leaves_out_subscripts(path, side, below) for side in sides):
            construct = "a connect that gives a component array only some of its subscripts"
            raise Unsupported(construct, statement.span)
        left, right = (_shapes(path, side, below, is_sliced) for side in sides)
        if any(left[owner].isdisjoint(right[owner]) for owner in left.keys() & right.keys()):
            names = " and ".join("".join(texts_of(side)) for side in sides)
            cause = f"{names} are connected, and differ in size or in their variables"
            raise outline.invalid(cause, statement.span)


def _scalars(variable: Json) -> Iterator[_Parts]:
    *parts, (name, _) = (
        (part["ident"], tuple(sub["Index"]["value"] - 1 for sub in part["subs"]))
        for part in variable["component_ref"]["parts"]
    )
    for position in np.ndindex(*variable["dims"]):
        yield [*parts, (name, position)]


def _subscripts(side: Tokens) -> list[list[Tokens]]:
    return [split(part[2:-1], ",") if part[1:] else [] for part in split(side, ".")]


def _names(side: Tokens) -> Iterator[str]:
    return (unmarked(part[0].text) for part in split(side, "."))


def _leaves_out_subscripts(path: tuple[str, ...], side: Tokens, below: _Below) -> bool:
    """rumoca would drop the connection."""
    return any(
        0 < len(given) < len(indices)
        for parts, _ in below.get((*path, *_names(side)), [])[:1]
        for (_, indices), given in zip(parts[len(path) : -1], _subscripts(side), strict=False)
    )


def _shapes(
    path: tuple[str, ...], side: Tokens, below: _Below, is_sliced: bool
) -> dict[object, set[frozenset[_Scalar]]]:
    """Return, for each instance of the class, what the side can be for any of its subscripts."""
    subscripts = _subscripts(side)
    counts = [len(given) for given in subscripts]
    ranges = sum(len(split(subscript, ":")) > 1 for given in subscripts for subscript in given)
    end = len(path) + len(counts)
    choices: dict[tuple[object, object], set[_Scalar]] = defaultdict(set)
    for parts, is_flow in below.get((*path, *_names(side)), ()):
        named = list(zip(parts[len(path) : end], counts, strict=True))
        chosen = tuple(indices[:count] for (_, indices), count in named)
        free = sum((indices[count:] for (_, indices), count in named), ())
        free = (0,) * (len(free) + ranges) if is_sliced else free
        choices[tuple(parts[: len(path)]), chosen].add((free, tuple(parts[end:]), is_flow))
    shapes = defaultdict(set)
    for (owner, _), scalars in choices.items():
        shapes[owner].add(frozenset(scalars))
    return shapes
