"""The values that modifiers give inside a component, and where each can be written plainly."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fmu_tools.export.language.modifiers import ATTRIBUTES, Layer, deciding
from fmu_tools.export.language.names import has_namesake_above, plain_name
from fmu_tools.export.language.scopes import Member, Scope
from fmu_tools.export.language.tokens import Fault, Untrusted

_DEEPEST = 50  # components within components; beyond it, a class contains itself


@dataclass(frozen=True)
class Setting:
    """A value on its way up, from a variable to the declaration that it can be written on."""

    layer: Layer[Scope]
    path: tuple[tuple[bool, str], ...] = ()  # the names down to it, each with its `each`

    def on(self, member: Member) -> "Setting":
        """Return this as an argument of the modifier of `member`."""
        (_, name), *rest = self.path
        count = len(member.dimensions)
        covered = self.layer.spread.get(member.depth, 0)
        value = self.layer.modification.value
        is_text = len(value) == 1 and value[0].is_string
        if covered not in (None, 0, count) and not is_text:
            raise Untrusted("an array of an array type that has a modifier", member.name)
        return replace(self, path=((count > 0 and covered not in (None, count), name), *rest))

    def under(self, name: str) -> "Setting":
        return replace(self, path=((False, name), *self.path))

    def must_leave(self, instance: Scope) -> bool:
        """Tell whether it needs the names, or the whole array, of an instance further out."""
        outside = list(instance.enclosing_instances())
        arrays = (
            scope.depth for scope in outside if scope.component and scope.component.dimensions
        )
        return self.layer.scope.root in outside[1:] or any(d in self.layer.spread for d in arrays)


def check(instance: Scope) -> None:
    """Refuse an instance whose values cannot be told, or cannot be written safely."""
    instance.check_modifiers()
    for scope in instance.lineage():
        if scope.dimensions and len(scope.definition.body) > 1 and any(scope.components()):
            name = scope.definition.name
            raise Fault(f"{name.text} extends an array, and has other elements too", name)
    if not (member := instance.component):
        return
    if instance.depth > _DEEPEST:
        raise Fault(f"{member.name.text} contains itself", member.name)
    if has_namesake_above(member):
        construct = f"a field {member.name.text} below another field of the same name"
        raise Untrusted(construct, member.name)
    if _is_overridden_in_vain(member):
        construct = f"a value for a whole record whose class modifies the part {member.name.text}"
        raise Untrusted(construct, member.name)


def _is_overridden_in_vain(field: Member) -> bool:
    """In `record B A q(a = 5); end B`, rumoca keeps 5 whatever is bound to a whole B or to q."""
    outside = itertools.takewhile(_is_record, field.home.enclosing_instances())
    records = [record.component for record in outside if record.component]
    if not records or not _is_record(records[0].home.root):
        return False
    layer = deciding(field.layers, field.name)
    is_modified = layer and layer.origin in spelt_out(field.home.root).added
    return bool(is_modified) and any(deciding(r.layers, r.name) for r in records)


def _is_record(scope: Scope) -> bool:
    return scope.definition.kind == "record"


def spelt_out(scope: Scope) -> Scope:
    """Return the class that short definitions of a record or function lead to."""
    while scope.definition.is_short and scope.bases[0].definition.kind == scope.definition.kind:
        scope = scope.bases[0]
    return scope


def all_settings(member: Member) -> Iterator[Setting]:
    """Yield each value inside a component, wherever it is given."""
    instance = member.instance
    check(instance)
    if layer := deciding(member.layers, member.name):
        yield Setting(layer)
    for name in sorted(ATTRIBUTES) if instance.primitive else ():
        if layer := deciding(member.attribute(name), member.name.saying(name)[0]):
            yield Setting(layer).under(name).on(member)
    for part in instance.components():
        yield from (s.under(plain_name(part)).on(member) for s in all_settings(part))


def added_settings(record: Scope) -> Iterator[Setting]:
    """Yield the values of a record's fields that its own class does not give."""
    for part in record.components():
        if part.scope is not part.home:
            raise Untrusted("a redeclaration in a record", part.name)
        settings = (s for s in all_settings(part) if s.layer.origin in record.added)
        yield from (setting.under(plain_name(part)) for setting in settings)


def lacks_value(member: Member) -> bool:
    """A constant's start value would stand in for it, silently."""
    if not member.is_constant or not member.instance.primitive:
        return False
    around = (scope.component for scope in member.instance.enclosing_instances())
    is_in_record = member.home.root.definition.kind == "record" and member.depth == 1
    return not is_in_record and not any(m and deciding(m.layers, m.name) for m in around)
