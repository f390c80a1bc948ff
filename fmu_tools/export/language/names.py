"""The names of components in the plain text.

rumoca lets a modifier such as `b(a(k = 1))` also reach `b.c.a.k`. So a component's name carries its
depth, and no two on one path are alike. The marks are taken off the flat model again.
"""

import re

from fmu_tools.export.language.scopes import Member

_MARK = re.compile(r"__depth\d+_")


def plain_name(component: Member) -> str:
    name = component.name.text
    if not is_marked(component):
        return name
    mark = f"__depth{component.depth}_"
    return f"{name[:-1]}{mark}'" if name.endswith("'") else name + mark


def is_marked(component: Member) -> bool:
    """Fields, arguments and `inner` components are matched by name with those of other classes."""
    is_shared = component.home.root.definition.kind in ("record", "connector", "function")
    return not is_shared and component.prefixes.isdisjoint({"inner", "outer"})


def has_namesake_above(component: Member) -> bool:
    """Tell whether a modifier that is meant for another component could reach this one."""
    outside = [] if is_marked(component) else list(component.home.enclosing_instances())[1:]
    namesakes = (scope.member(component.name.text) for scope in outside)
    is_composite_field = not component.instance.primitive and "outer" not in component.prefixes
    return any(
        (is_composite_field and "inner" not in other.prefixes) or _is_modified_inside(other)
        for other in namesakes
        if other and other.is_component and not is_marked(other)
    )


def _is_modified_inside(component: Member) -> bool:
    """The modifier on a component's own declaration stays with it."""
    outer = (layer for layer in component.layers if layer.scope.root is not component.home.root)
    return any(layer.modification.arguments for layer in outer)


def unmarked(text: str) -> str:
    return _MARK.sub("", text)
