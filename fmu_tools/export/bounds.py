"""Check the asserts that `language/guards.py` has added to the plain text."""

import re

from fmu_tools.export.language.guards import ELEMENT, SIZE
from fmu_tools.export.model import Invalid, Json, span_of, tagged
from fmu_tools.export.operators import array
from fmu_tools.export.translation import Scope, Translator


class Guards:
    def __init__(self, translator: Translator, names: list[str]) -> None:
        self._translator = translator
        # The beginnings of names that end in or before a subscript: `a[`, `a[2`, `a[2].b[`.
        self._elements = {n[: m.end()] for n in names for m in re.finditer(r"\[|(?=[],])", n)}

    def check(self, node: Json, scope: Scope) -> bool:
        """Return whether this assert is a guard. Raise Invalid if it is one that fails."""
        translator, first = self._translator, node["message"]
        while "Binary" in first:
            first = first["Binary"]["lhs"]
        mark, span = first.get("Literal", {}).get("value", {}).get("String"), span_of(node)
        if mark == SIZE and not translator.constant(
            translator.expression(node["condition"], scope)
        ):
            raise Invalid("a for-equation has a subscript beyond the size of this array", span)
        if mark == ELEMENT:
            _, *parts = translator.message(node["message"], scope)
            texts = (p if isinstance(p, str) else str(translator.integer(array(p))) for p in parts)
            name = f"{tagged(node['origin'])[1]['component']}.{''.join(texts)}".lstrip(".")
            # A conditional array may be absent as a whole.
            if name[: name.rindex("[") + 1] in self._elements and name[:-1] not in self._elements:
                raise Invalid(f"{name} is connected, and is outside its array", span)
        return mark in (SIZE, ELEMENT)
