"""Look-up, inheritance and redeclaration, by chapters 5 and 7 of Modelica's specification.

Everything is found on demand, so only the files that a model needs are ever read.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from fmu_tools.export.language.catalogue import PREDEFINED, Catalogue
from fmu_tools.export.language.modifiers import ATTRIBUTES, Layer
from fmu_tools.export.language.syntax import (
    Argument,
    Class,
    Component,
    Element,
    Extends,
    Modification,
)
from fmu_tools.export.language.tokens import Fault, Missing, Token, Tokens, Untrusted, texts_of

_RESERVED = "Real", "Integer", "Boolean", "String"
# A redeclaration keeps the original's prefix of each group, unless it has one itself.
_PREFIX_GROUPS = (
    {"flow", "stream"},
    {"discrete", "parameter", "constant"},
    {"input", "output"},
    {"inner", "outer"},
)


class Scope:
    """A class with the modifiers that reach it: on its own, as a base, or as a component's."""

    def __init__(
        self,
        definition: Class,
        outer: Scope | None,
        layers: Sequence[Layer[Scope]],
        catalogue: Catalogue,
        replaced: Scope | None = None,
    ) -> None:
        self.definition = definition
        self.outer = outer  # the class that it is written in
        self.layers = layers
        self.catalogue = catalogue
        self.replaced = replaced  # the base of `model extends A`
        self.unmodified = self  # the class as its name gives it
        self.root = self  # the most derived class
        self.via: tuple[Extends, ...] = ()  # from the root to here
        self.is_instance = False
        self.component: Member | None = None
        self._bases: list[Scope] | None = None
        self._members: dict[str, Member | None] = {}

    @classmethod
    def top(cls, catalogue: Catalogue) -> Scope:
        return cls(catalogue.top, None, (), catalogue)

    def _with(self, layers: Sequence[Layer[Scope]]) -> Scope:
        own = [replace(layer, covers=len(self.dimensions)) for layer in self.layers]
        scope = Scope(self.definition, self.outer, [*layers, *own], self.catalogue, self.replaced)
        scope.unmodified = self
        return scope

    @property
    def added(self) -> list[object]:
        """The origins of the modifiers that the class does not have by itself."""
        count = len(self.layers) - len(self.unmodified.layers)
        return [layer.origin for layer in self.layers[:count]]

    def instantiate(self, component: Member | None = None) -> Scope:
        instance = self._with(component.layers if component else ())
        instance.is_instance, instance.component = True, component
        return instance

    @property
    def depth(self) -> int:
        return self.root.component.depth if self.root.component else 0

    def enclosing_instances(self) -> Iterator[Scope]:
        """Yield this instance, the one that it is a component of, and so on."""
        scope: Scope | None = self.root
        while scope and scope.is_instance:
            yield scope
            scope = scope.component.home.root if scope.component else None

    @property
    def bases(self) -> list[Scope]:
        if self._bases is None:
            self._bases = []  # a base's name is looked up without what is yet to be inherited
            for item in self.definition.body:
                if isinstance(item, Extends):
                    self._bases.append(self._base(item))
        return self._bases

    def _base(self, clause: Extends) -> Scope:
        if clause in self.via:
            raise Fault(f"{self.definition.name.text} extends itself", self.definition.name)
        if texts_of(clause.name) == ["der"]:
            raise Untrusted("a partial derivative of a function", clause.name[0])
        target = self.find_class(clause.name) if clause.name else self.replaced
        assert target
        if target.definition is self.definition and target.outer is self.outer:
            raise Fault(f"{self.definition.name.text} extends itself", self.definition.name)
        arguments = [
            Argument(item.name, Modification(), item.prefixes, item)
            for item in self.definition.body
            if isinstance(item, Element) and _replaces(item)
        ]
        covers = len(clause.dimensions) + len(target.dimensions)
        base = target._with(
            [
                *self.layers,
                Layer(Modification(arguments), self, self.definition, covers=0),
                Layer(clause.modification, self.written_in, clause, covers=covers),
            ]
        )
        base.root, base.via = self.root, (*self.via, clause)
        return base

    @property
    def written_in(self) -> Scope:
        """A short class definition has no names of its own."""
        return self.outer if self.definition.is_short and self.outer else self

    def lineage(self) -> Iterator[Scope]:
        """Yield this class, and all that it inherits from."""
        yield self
        for base in self.bases:
            yield from base.lineage()

    @property
    def dimensions(self) -> list[tuple[Tokens, Scope]]:
        """Those of an array type."""
        return [
            (size, scope.written_in)
            for scope in self.lineage()
            for base in scope.bases
            for size in base.via[-1].dimensions
        ]

    @property
    def primitive(self) -> Scope | None:
        """Return the predefined type or the enumeration that this is a kind of, if any."""
        for scope in self.lineage():
            if scope.definition in PREDEFINED.values() or scope.definition.literals is not None:
                return scope
        return None

    def own(self, name: str) -> Member | None:
        if name not in self._members:
            found = [e for e in self.catalogue.elements(self.definition, name) if not _replaces(e)]
            if len(found) > 1:
                raise Fault(f"{name} is declared twice", found[1].name)
            self._members[name] = Member(found[0], self) if found else None
        return self._members[name]

    def member(self, name: str) -> Member | None:
        found = [member for scope in self.lineage() if (member := scope.own(name))]
        for other in found[1:]:
            first, second = found[0].element, other.element
            if texts_of(first.tokens) != texts_of(second.tokens):
                raise Fault(f"{name} is inherited, and is declared again otherwise", first.name)
        return found[0] if found else None

    def components(self) -> Iterator[Member]:
        """Yield them in order, each as often as it is inherited."""
        bases = iter(self.bases)
        for item in self.definition.body:
            if isinstance(item, Extends):
                yield from next(bases).components()
            elif isinstance(item, Component) and not _replaces(item):
                member = self.own(item.name.text)
                assert member
                yield member

    def check_modifiers(self) -> None:
        """Each must name something. A misspelt one would otherwise do nothing, silently."""
        modified = [(self, a.name) for layer in self.layers for a in layer.modification.arguments]
        for scope in self.lineage():
            body = scope.definition.body
            modified += [(scope, e.name) for e in body if isinstance(e, Element) and _replaces(e)]
            for base in scope.bases:
                inner = base.layers[len(scope.layers) + 1 :]
                modified += [(base, a.name) for m in inner for a in m.modification.arguments]
        for scope, name in modified:
            if name.text == "break":
                raise Untrusted("an extends clause with break", name)
            if not (name.text in ATTRIBUTES if self.primitive else scope.member(name.text)):
                owner = scope.definition.name.text
                raise Fault(f"{owner} has no {name.text} to modify or redeclare", name)

    def find(self, name: Token) -> Member | None:
        """Look a simple name up here, and then in each class around."""
        scope: Scope | None = self
        while scope:
            if found := scope.member(name.text) or scope._imported(name):
                if scope is not scope.root and found.is_replaced_only_for(scope.root):
                    raise Untrusted(f"`extends {name.text}` without redeclare", found.element.name)
                return found
            scope = None if "encapsulated" in scope.definition.prefixes else scope.outer
        return None

    def _imported(self, name: Token) -> Member | None:
        imports = self.definition.imports
        found = [self.find_global(item.path) for item in imports if item.alias == name.text]
        if not found:
            packages = (self.find_global(item.path) for item in imports if item.alias is None)
            found = [m for p in packages if (m := p.as_class(name).member(name.text))]
        if len(set(found)) > 1:
            raise Fault(f"{name.text} is imported from two places", name)
        return found[0] if found else None

    @property
    def outermost(self) -> Scope:
        return self.outer.outermost if self.outer else self

    def find_global(self, path: Tokens) -> Member:
        names = [token for token in path if token.text != "."]
        found, rest = descend(self.outermost.member(names[0].text), names)
        if rest and not found.is_component:
            raise Untrusted(f"an import of the enumeration literal {rest[0].text}", rest[0])
        if rest:
            raise Fault(f"{found.name.text} is a component, and not a package", rest[0])
        return found

    def find_class(self, path: Tokens) -> Scope:
        names = [token for token in path if token.text != "."]
        name = names[0].text
        if (
            len(names) == 1
            and name in PREDEFINED
            and (name in _RESERVED or not self.find(names[0]))
        ):
            return Scope(PREDEFINED[name], None, (), self.catalogue)
        if path[0].text == ".":
            return self.find_global(path).as_class(names[-1])
        return descend(self.find(names[0]), names)[0].as_class(names[-1])


def descend(first: Member | None, names: Tokens) -> tuple[Member, Tokens]:
    """Follow a dotted name through classes. Return also what follows a component or enumeration."""
    found, library = first, names[0].text
    for k, name in enumerate(names[1:], 1):
        if not found:
            break
        if found.is_component or found.as_class(name).primitive:
            return found, names[k:]
        package = found.as_class(name)
        library = package.definition.full_name.partition(".")[0]
        found = package.member(name.text)
    if not found:
        missing = Missing(".".join(texts_of(names)), names[0])
        missing.library = library
        raise missing
    return found, ()


def _replaces(element: Element) -> bool:
    is_in_place = isinstance(element, Class) and element.extends_in_place
    return is_in_place or "redeclare" in element.prefixes


class Member:
    """A class or component as it is in one scope, after all redeclarations."""

    def __init__(self, original: Element, home: Scope) -> None:
        self.home = home
        self.depth = home.depth + 1
        outside = [
            part for layer in home.layers for part in layer.below(original.name.text, home.depth)
        ]
        declared = Layer(
            Modification(), home, original, "final" in original.prefixes, redeclared=original
        )
        self._stack = [*outside, declared]
        # Each declaration with the place where it is written, the one that counts first.
        self._versions = [(layer.redeclared, layer) for layer in self._stack if layer.redeclared]
        self.element, self.scope = self._versions[0][0], self._versions[0][1].scope
        self.name = self.element.name
        self.is_component = isinstance(original, Component)
        for (new, outer), (old, inner) in zip(self._versions, self._versions[1:], strict=False):
            if outer.origin is inner.origin:
                raise Fault(f"{new.name.text} is redeclared twice in one modifier", new.name)
            if inner.is_final or type(new) is not type(old):
                raise Fault(f"{new.name.text} cannot be redeclared like this", new.name)

    def is_replaced_only_for(self, derived: Scope) -> bool:
        """Tools differ on whether a base sees `model extends A` that has no `redeclare`."""
        is_plain = "redeclare" not in self.element.prefixes and _replaces(self.element)
        return is_plain and self.scope is derived

    @cached_property
    def layers(self) -> list[Layer[Scope]]:
        """A replaced declaration leaves the modifier of its constraining type (section 7.3.2)."""
        layers = []
        for layer in self._stack:
            if not (element := layer.redeclared):
                layers.append(layer)
                continue
            layer = replace(layer, redeclared=None, origin=element)
            is_original = element is self._versions[-1][0]
            if element is self.element and isinstance(element, Component):
                layers.append(replace(layer, modification=element.modification))
            elif element is not self.element and is_original and element.constraint is None:
                layers.append(replace(layer, modification=_modification_of(element)))
            if element.constraint:
                constraint = element.constraint
                layers.append(replace(layer, modification=constraint, origin=constraint, covers=0))
        return layers

    @cached_property
    def prefixes(self) -> frozenset[str]:
        prefixes = self.element.prefixes - {"protected"}
        for element, _ in self._versions:
            for group in _PREFIX_GROUPS:
                prefixes |= set() if prefixes & group else element.prefixes & group
        inherited = (clause.prefixes for clause in self.home.via)
        return prefixes | self._versions[-1][0].prefixes.union(*inherited) & {"protected"}

    def _components(self) -> Iterator[tuple[Component, Scope]]:
        return ((e, layer.scope) for e, layer in self._versions if isinstance(e, Component))

    @property
    def dimensions(self) -> list[tuple[Tokens, Scope]]:
        own = ([(size, scope) for size in c.dimensions] for c, scope in self._components())
        return next(filter(None, own), []) + self.type.dimensions

    @property
    def condition(self) -> tuple[Tokens, Scope] | None:
        return next(((c.condition, scope) for c, scope in self._components() if c.condition), None)

    @property
    def is_constant(self) -> bool:
        record = self.home.root.component
        return "constant" in self.prefixes or bool(record and record.is_constant)

    @property
    def stands_for(self) -> Member | None:
        """Return the `inner` component, if this one is nothing but `outer`."""
        return None if "inner" in self.prefixes else self.inner

    @cached_property
    def inner(self) -> Member | None:
        """Return the element that an `outer` one stands for."""
        if "outer" not in self.prefixes:
            return None
        scope: Scope | None = self.home
        while scope and not scope.root.is_instance:  # it may be in a package inside a model
            scope = scope.outer
        for instance in scope.enclosing_instances() if scope else ():
            found = instance.member(self.name.text)
            if found and found is not self and "inner" in found.prefixes:
                return found
        return None

    def as_class(self, used_as: Token) -> Scope:
        if self.is_component:
            raise Fault(f"{self.name.text} is a component, where a class is needed", used_as)
        return self.inner.as_class(used_as) if self.inner else self.type

    @cached_property
    def type(self) -> Scope:
        """The class that this is, or that this is a component of."""
        if isinstance(self.element, Component):
            return self.scope.find_class(self.element.type)
        scope = None
        for element, layer in reversed(self._versions):
            assert isinstance(element, Class)
            layers = self.layers if element is self.element else ()
            scope = Scope(element, layer.scope, layers, self.home.catalogue, scope)
        assert scope
        return scope

    @cached_property
    def instance(self) -> Scope:
        return self.type.instantiate(self)

    def attribute(self, name: str) -> list[Layer[Scope]]:
        primitive = self.instance.primitive
        layers = primitive.layers if primitive else ()
        return [part for layer in layers for part in layer.below(name, self.depth)]


def _modification_of(element: Element) -> Modification:
    if isinstance(element, Component):
        return element.modification
    clauses = element.body if isinstance(element, Class) and element.is_short else []
    return next((c.modification for c in clauses if isinstance(c, Extends)), Modification())
