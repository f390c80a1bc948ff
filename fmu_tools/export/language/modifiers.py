"""Modifiers in layers, the outermost first (section 7.2 of Modelica's specification)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from fmu_tools.export.language.syntax import Element, Modification
from fmu_tools.export.language.tokens import Fault, Token, texts_of

Where = TypeVar("Where")

ATTRIBUTES = frozenset({
    "quantity", "unit", "displayUnit", "min", "max", "start", "fixed", "nominal", "unbounded",
    "stateSelect",
})  # fmt: skip


@dataclass(frozen=True)
class Layer(Generic[Where]):
    """What one modifier, written in `scope`, says of one element."""

    modification: Modification
    scope: Where
    origin: object  # the same for all parts of one modifier
    is_final: bool = False
    redeclared: Element | None = None
    # How many of the element's last dimensions its arguments run over; None for all.
    covers: int | None = None
    # The same for the components on the way here that had no `each`, by their depth.
    spread: dict[int, int | None] = field(default_factory=dict)

    def below(self, name: str, depth: int) -> Iterator[Layer[Where]]:
        """Yield what this says of a part of the element, which is `depth` components down."""
        for argument in self.modification.arguments:
            if argument.name.text == name:
                is_repeated = "each" in argument.prefixes or self.covers == 0
                yield replace(
                    self,
                    modification=argument.modification,
                    is_final=self.is_final or "final" in argument.prefixes,
                    redeclared=argument.redeclared,
                    covers=None,
                    spread=self.spread if is_repeated else {**self.spread, depth: self.covers},
                )


def deciding(layers: Sequence[Layer[Where]], name: Token) -> Layer[Where] | None:
    """Return the layer that gives the element its value, if the layers have one meaning."""
    valued = [layer for layer in layers if layer.modification.value]
    for k, layer in enumerate(layers):
        value = layer.modification.value
        for outer in layers[:k]:
            other = outer.modification.value
            if outer.origin is layer.origin:
                if value and other:
                    raise Fault(f"{name.text} is given two values in one modifier", value[0])
            elif layer.is_final and other and texts_of(other) != texts_of(value):
                raise Fault(f"{name.text} is final, and is given another value", other[0])
            elif valued[:1] == [layer] and (part := _part_with_value(outer.modification)):
                raise Fault(f"{name.text} has a value as a whole, and so has its part", part)
    return valued[0] if valued else None


def _part_with_value(modification: Modification) -> Token | None:
    for argument in modification.arguments:
        if argument.modification.value and argument.name.text not in ATTRIBUTES:
            return argument.name
        if part := _part_with_value(argument.modification):
            return part
    return None
