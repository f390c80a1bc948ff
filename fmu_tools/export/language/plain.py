"""Write a model again as plain Modelica, which leaves rumoca nothing to decide about names.

rumoca's flattener is silently wrong on many forms of modification, redeclaration, inheritance and
look-up. So it never sees them. Each component gets a class of its own, with all that it inherits
written out. Only the modifier that decides a value is kept, on a component of the class whose
names it uses. Functions, records and constants move to the top, under names of their own.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from fmu_tools.export.language.guards import MISFIT, element_guards, size_guards, with_misfits
from fmu_tools.export.language.modifiers import ATTRIBUTES, deciding
from fmu_tools.export.language.names import is_marked, plain_name
from fmu_tools.export.language.parser import says
from fmu_tools.export.language.rewriting import BUILT_IN, Rewriter
from fmu_tools.export.language.scopes import Member, Scope
from fmu_tools.export.language.settings import (
    Setting,
    added_settings,
    all_settings,
    check,
    lacks_value,
    spelt_out,
)
from fmu_tools.export.language.tokens import Fault, Token, Tokens, Untrusted, texts_of

_MOST_CLASSES = 20_000
_LONGEST_IN_PLACE = 500  # words; a chain of constants can double with each link
_CONSTANTS = "Constants__0"
_PREFIXES = (
    "final", "inner", "outer", "flow", "stream", "discrete", "parameter", "constant", "input",
    "output",
)  # fmt: skip


@dataclass(frozen=True)
class Line:
    """A declaration, an equation or a statement."""

    section: str
    tokens: Tokens
    trail: Tokens  # the declarations and uses that lead here from the model


@dataclass
class Written:
    kind: str
    name: str
    header: Tokens
    trail: Tokens
    lines: list[Line] = field(default_factory=list)
    path: tuple[str, ...] = ()  # of the component that it is the class of
    is_short: bool = False
    is_optional: bool = False  # it is, or is used by, a conditional component


class Writer:
    def __init__(self, model: Scope) -> None:
        at = model.definition.name
        self._constants = Written("package", _CONSTANTS, at.saying("package", _CONSTANTS), [at])
        self.classes = [self._constants]
        self.originals: dict[str, str] = {}  # the full name behind each new one
        self._names: dict[object, str] = {}
        self._settings_of: dict[Member, list[Setting]] = {}
        self._constant_words: dict[Member, list[str]] = {}
        self._enumerations: set[str] = set()
        self._trail: list[Token] = []
        self._is_optional = False
        with self._following(at):
            self.name = self._class(model)[0]

    @contextmanager
    def _following(self, *tokens: Token) -> Iterator[None]:
        length = len(self._trail)
        self._trail += tokens
        try:
            yield
        except Fault as fault:
            fault.trail = fault.trail or list(self._trail)
            raise
        finally:
            del self._trail[length:]

    def _new_name(self, key: object, name: Token, full_name: str) -> str:
        stem = name.text if name.text.isidentifier() else "quoted"
        new = self._names[key] = f"{stem}__{len(self._names) + 1}"
        self.originals[new] = full_name or name.text
        return new

    def _begin(self, key: object, scope: Scope, *words: str) -> Written:
        """Start a class. `words` end with its kind."""
        definition = scope.definition
        if len(self.classes) > _MOST_CLASSES:
            raise Untrusted(f"a model of more than {_MOST_CLASSES:,} components", definition.name)
        name = self._new_name(key, definition.name, definition.full_name)
        header = definition.name.saying(*words, name)
        written = Written(words[-1], name, header, list(self._trail), is_optional=self._is_optional)
        self.classes.append(written)
        return written

    def _class(self, instance: Scope, key: object = None) -> tuple[str, list[Setting]]:
        """Write the class of one instance. Return also the settings that belong further out."""
        definition = instance.definition
        check(instance)
        lineage = list(instance.lineage())
        own = lineage[: 1 + next(k for k, s in enumerate(lineage) if not s.definition.is_short)]
        prefixes = frozenset[str]().union(*(scope.definition.prefixes for scope in own))
        if "operator" in prefixes and definition.kind != "function":
            raise Untrusted(f"the operator record {definition.name.text}", self._trail[-1])
        if (
            definition.kind == "function"
            and sum(bool(s.definition.statements) for s in lineage) > 1
        ):
            raise Fault(f"{definition.name.text} inherits a second algorithm", definition.name)
        words = [word for word in ("partial", "expandable", "impure") if word in prefixes]
        written = self._begin(key or instance, instance, *words, definition.kind)
        written.header = [*written.header, *definition.description]
        outside = (scope.component for scope in instance.enclosing_instances())
        written.path = tuple(component.name.text for component in outside if component)[::-1]
        # Without this, rumoca would take the package in an assert for a component.
        imports = definition.name.saying("import", _CONSTANTS, ";")
        written.lines.append(Line("public", imports, written.trail))
        rising = self._components(instance, written)
        # A class that is inherited twice brings its equations once.
        for scope in reversed({scope.definition: scope for scope in lineage}.values()):
            with self._following(*_inherited_through(scope)):
                statements = self._rewriter(scope, instance).statements(scope.definition.statements)
                for section, statement in with_misfits(statements, written.name):
                    for tokens in statement, *element_guards(statement):
                        written.lines.append(Line(section, tokens, list(self._trail)))
                if external := scope.definition.external:
                    tokens = [*external[1:], *external[0].saying(";")]
                    written.lines.append(Line("external", tokens, list(self._trail)))
        written.lines += [*self._size_guards(instance), *self._misfits(written, instance)]
        return written.name, rising

    def _size_guards(self, instance: Scope) -> Iterator[Line]:
        for member in filter(is_marked, instance.components()):
            is_variable = member.prefixes.isdisjoint({"parameter", "constant"})
            if is_variable and member.instance.primitive and not member.condition:
                sizes = [self._rewrite(*size, instance) for size in member.dimensions]
                no_number = {":", "Boolean", *self._enumerations}
                sizes = [() if size[0].text in no_number else size for size in sizes]
                for tokens in size_guards(member.name.saying(plain_name(member))[0], sizes):
                    yield Line("equation", tokens, [*self._trail, *_inherited_through(member.home)])

    def _misfits(self, written: Written, instance: Scope) -> Iterator[Line]:
        for name, token in {t.text: t for line in written.lines for t in line.tokens}.items():
            if misfit := MISFIT.fullmatch(name):
                sizes = str([0] * int(misfit[1]))
                words = token.saying(self._connector(instance, "Real"), name, sizes, ";")
                yield Line("protected", words, written.trail)

    def _components(self, instance: Scope, written: Written) -> list[Setting]:
        rising: list[Setting] = []
        seen: dict[str, Member] = {}
        inherited = self._extend_records(instance, written)
        for member in instance.components():
            with self._following(*_inherited_through(member.home), member.name):
                instance.member(member.name.text)  # a class may have the same name
                if (first := seen.setdefault(member.name.text, member)) is not member:
                    if self._meaning(first) != self._meaning(member):
                        cause = f"{member.name.text} is inherited, and is declared again otherwise"
                        raise Fault(cause, min(first, member, key=lambda m: len(m.home.via)).name)
                    continue
                if member in inherited:
                    continue
                was_optional = self._is_optional
                self._is_optional |= bool(member.condition)
                settings = self._settings(member)
                staying = [setting for setting in settings if not setting.must_leave(instance)]
                rising += [s.under(plain_name(member)) for s in settings if s not in staying]
                tokens = self._declaration(member, plain_name(member), staying, instance)
                section = "protected" if "protected" in member.prefixes else "public"
                written.lines.append(Line(section, tokens, list(self._trail)))
                self._is_optional = was_optional
        return rising

    def _extend_records(self, instance: Scope, written: Written) -> set[Member]:
        """Only a record keeps its `extends`, without which rumoca would not let it stand for its
        base. Return the fields that come that way."""
        inherited: set[Member] = set()
        for base in instance.bases if instance.definition.kind == "record" else ():
            fields, at = list(base.components()), instance.definition.name
            is_first = fields == list(instance.components())[len(inherited) :][: len(fields)]
            settings = list(added_settings(base))
            # In an extends clause, rumoca merges modifiers only two levels deep.
            is_shallow = all(len(setting.path) <= 2 for setting in settings)
            if fields and is_first and is_shallow and base.definition.kind == "record":
                modifier = self._modifier(settings, at, instance)
                tokens = [*at.saying("extends", self._shared(base.unmodified)), *modifier]
                written.lines.append(Line("public", [*tokens, *at.saying(";")], written.trail))
                inherited.update(fields)
        return inherited

    def _meaning(self, member: Member) -> object:
        """Return what must be equal in two declarations of one name."""
        sizes = [self._rewrite(*size, member.home.root) for size in member.dimensions]
        values = [
            (s.path, texts_of(self._rewrite(value, s.layer.scope, s.layer.scope.root)))
            for s in all_settings(member)
            for value in [s.layer.modification.value]
        ]
        condition = member.condition and texts_of(member.condition[0])
        kind = member.type.primitive or member.type
        return kind.definition, member.prefixes, list(map(texts_of, sizes)), condition, values

    def _settings(self, member: Member) -> list[Setting]:
        """Write the component's class, and return the values that are not written in it."""
        if member in self._settings_of:
            return self._settings_of[member]
        instance = member.instance
        whole = deciding(member.layers, member.name)
        if member.stands_for:
            if whole or any(layer.modification.arguments for layer in member.layers):
                raise Fault(f"{member.name.text} is outer, and has a modifier", member.name)
            if _kind_of_value(member) != _kind_of_value(member.stands_for):
                cause = f"the outer {member.name.text} and the inner one differ in type"
                raise Fault(cause, member.name)
            settings = []
        elif instance.primitive:
            settings = list(all_settings(member))
        elif instance.definition.kind == "record":  # which shares its class with its like
            settings = [s.on(member) for s in added_settings(spelt_out(instance))]
            settings += [Setting(whole)] if whole else []
        elif instance.definition.kind in ("function", "package"):
            raise Untrusted(f"a {instance.definition.kind} as an argument", member.name)
        else:
            settings = [setting.on(member) for setting in self._class(instance)[1]]
            settings += [Setting(whole)] if whole else []
        if whole and not instance.primitive:  # the value of the whole replaces those of its parts
            settings = [s for s in settings if not s.path or s.path[-1][1] in ATTRIBUTES]
        self._settings_of[member] = settings
        return settings

    def _type_name(self, member: Member) -> str:
        if member.stands_for:
            if member.stands_for.instance not in self._names:
                self._settings(member.stands_for)
            return self._type_name(member.stands_for)
        instance, kind = member.instance, member.type.definition.kind
        if not instance.primitive:
            is_record = kind == "record"
            return (
                self._shared(spelt_out(instance).unmodified) if is_record else self._names[instance]
            )
        name = self._primitive_name(instance.primitive, member.name)
        if kind != "connector":
            return name
        return self._connector(instance, *_causality(instance), name)

    def _connector(self, named_after: Scope, *words: str) -> str:
        if words not in self._names:
            self._short(self._begin(words, named_after, "connector"), *words)
        return self._names[words]

    def _short(self, written: Written, *words: str) -> None:
        written.header = [*written.header, *written.header[0].saying("=", *words, ";")]
        written.is_short = True

    def _primitive_name(self, primitive: Scope, used_as: Token) -> str:
        definition = primitive.definition
        if definition.name.text in ("ExternalObject", "Clock") and definition.literals is None:
            what = "the clock" if definition.name.text == "Clock" else "the external object"
            raise Untrusted(f"{what} {used_as.text}", used_as)
        if definition.literals is None:
            return definition.name.text
        if definition not in self._names:
            texts = texts_of(definition.literals)
            for k, literal in enumerate(definition.literals):
                if literal.text in texts[:k]:
                    raise Fault(f"{literal.text} is declared twice", literal)
            literals = ", ".join(texts)
            self._short(self._begin(definition, primitive, "type"), f"enumeration({literals})")
            self._enumerations.add(self._names[definition])
        return self._names[definition]

    def _shared(self, scope: Scope) -> str:
        """Write a function or a record, once. Another name for one is the same class."""
        plain = spelt_out(scope)
        if not any(layer.modification.arguments for layer in plain.layers if scope is not plain):
            scope = plain.unmodified
        return self._names.get(scope) or self._class(scope.instantiate(), scope)[0]

    def _declaration(
        self, member: Member, name: str, settings: list[Setting], instance: Scope | None
    ) -> list[Token]:
        say, element = member.name.saying, member.element
        prefixes = member.prefixes if instance else {"constant"}
        if member.type.definition.kind != "connector" or not member.instance.primitive:
            prefixes = {*prefixes, *_causality(member.instance)}
            if member.stands_for and member.instance.primitive and "constant" not in prefixes:
                # Each use goes to the `inner` one, yet rumoca would count a variable as unknown.
                prefixes = {"outer", "parameter"}
        tokens = say(*(word for word in _PREFIXES if word in prefixes))
        tokens += say(self._type_name(member), name)
        for k, size in enumerate(member.dimensions):
            tokens += [*say("," if k else "["), *self._rewrite(*size, instance)]
        tokens += say("]") if member.dimensions else []
        tokens += self._modifier(settings, member.name, instance)
        if member.condition:
            tokens += [*say("if"), *self._rewrite(*member.condition, instance)]
        tokens += element.description
        if says(element, "Evaluate") == "true":
            tokens += say("annotation(Evaluate = true)")
        return [*tokens, *say(";")]

    def _modifier(self, settings: Sequence[Setting], at: Token, instance: Scope | None) -> Tokens:
        groups: dict[tuple[bool, str], list[Setting]] = {}
        for setting in (setting for setting in settings if setting.path):
            groups.setdefault(setting.path[0], []).append(replace(setting, path=setting.path[1:]))
        tokens: list[Token] = []
        for (is_each, name), group in groups.items():
            if (not is_each, name) in groups:
                raise Untrusted(f"modifiers of {name} both with and without each", at)
            is_final = any(setting.layer.is_final and not setting.path for setting in group)
            tokens += at.saying("," if tokens else "(", *["each"] * is_each, *["final"] * is_final)
            tokens += [*at.saying(name), *self._modifier(group, at, instance)]
        tokens += at.saying(")") if tokens else []
        for layer in (setting.layer for setting in settings if not setting.path):
            value = layer.modification.value
            if value[0].text == "break":
                raise Untrusted("a modifier with break", value[0])
            tokens += [*at.saying("="), *self._rewrite(value, layer.scope, instance)]
        return tokens

    def _rewrite(self, tokens: Tokens, scope: Scope, instance: Scope | None) -> Tokens:
        return self._rewriter(scope, instance).expression(tokens)

    def _rewriter(self, scope: Scope, instance: Scope | None) -> Rewriter:
        """Return the rewriter for text from `scope` that goes into the class of `instance`."""

        def naming(member: Member, at: Token, is_call: bool) -> Tokens:
            if member.is_component and is_call:
                raise Untrusted("a function as an argument", at)
            if member.is_component and lacks_value(member.inner or member):
                raise Fault(f"the constant {member.name.text} has no value", at)
            if member.is_component and member.home.root is instance:
                return at.saying(plain_name(member))
            with self._following(at):
                if member.is_component:
                    return at.saying(*self._constant(member.inner or member, at))
                return at.saying(self._callable(member.as_class(at), at, is_call))

        return Rewriter(scope, naming)

    def _callable(self, scope: Scope, at: Token, is_call: bool) -> str:
        if scope.primitive:
            return self._primitive_name(scope.primitive, at)
        kind = scope.definition.kind
        if kind == "function" and not is_call:
            raise Untrusted("a function as an argument", at)
        if kind not in ("function", "record") or not is_call:
            raise Fault(f"{scope.definition.name.text} is a {kind}, and has no value", at)
        # The Standard Library's Math.sin and its like are the built-in functions.
        for external in (texts_of(base.definition.external) for base in scope.lineage()):
            name = external[4] if external[4:] else scope.definition.name.text
            if external[1:2] == ['"builtin"'] and name in BUILT_IN:
                return name
        return self._shared(scope)

    def _constant(self, member: Member, at: Token) -> list[str]:
        """Return the words for a constant of a package, or of a class around the one using it."""
        if member not in self._constant_words:
            if not member.is_constant:
                raise Untrusted(f"a use of {member.name.text}, no constant, outside its class", at)
            settings = self._settings(member)
            outside = member.home.enclosing_instances()
            arrays = {s.depth for s in outside if s.component and s.component.dimensions}
            if any(arrays.intersection(setting.layer.spread) for setting in settings):
                raise Untrusted(f"the constant {at.text}, which differs along an array", at)
            if not (words := self._in_place(member)):
                name = self._new_name(member, member.name, "")
                tokens = self._declaration(member, name, settings, None)
                self._constants.lines.append(Line("public", tokens, list(self._trail)))
                words = [_CONSTANTS, ".", name]
            self._constant_words[member] = words
        return self._constant_words[member]

    def _in_place(self, constant: Member) -> list[str]:
        """Return a scalar's value. rumoca overlooks a constant that only an assert uses."""
        primitive, layer = constant.instance.primitive, deciding(constant.layers, constant.name)
        if not primitive or not layer or constant.dimensions:
            return []
        value = texts_of(self._rewrite(layer.modification.value, layer.scope, None))
        if len(value) > _LONGEST_IN_PLACE:
            return []
        if primitive.definition.name.text == "Real":
            return ["(", "1.0", "*", "(", *value, ")", ")"]
        # As a size, rumoca cannot evaluate `size()` of a package's array.
        return [] if _CONSTANTS in value else ["(", *value, ")"]


def _inherited_through(scope: Scope) -> Iterator[Token]:
    return (clause.name[0] for clause in scope.via if clause.name)


def _causality(instance: Scope) -> list[str]:
    """Return the prefix of a type such as `connector RealInput = input Real`."""
    clauses = [clause for scope in instance.lineage() for clause in scope.via]
    return [word for word in ("input", "output") if any(word in c.prefixes for c in clauses)]


def _kind_of_value(member: Member) -> str:
    if not (primitive := member.instance.primitive):
        return "structured"
    return primitive.definition.name.text if primitive.definition.literals is None else "enumerated"
