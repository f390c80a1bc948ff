"""Modelica's declarations as a tree. Expressions and equations stay runs of tokens."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from fmu_tools.export.language.tokens import Token, Tokens


@dataclass(eq=False)
class Modification:
    """`(arguments) = value`. The argument `a.b = 1` is kept as `a(b = 1)`."""

    arguments: list[Argument] = field(default_factory=list)
    value: Tokens = ()


@dataclass(eq=False)
class Argument:
    name: Token
    modification: Modification
    prefixes: frozenset[str] = frozenset()
    redeclared: Element | None = None


@dataclass(eq=False, kw_only=True)
class Element:
    name: Token
    prefixes: frozenset[str] = frozenset()  # `protected` is one too
    constraint: Modification | None = None  # that of a constraining clause, if there is a clause
    description: Tokens = ()
    annotations: list[Token] = field(default_factory=list)
    tokens: Tokens = ()  # all of it


@dataclass(eq=False, kw_only=True)
class Component(Element):
    type: Tokens
    dimensions: list[Tokens]
    modification: Modification
    condition: Tokens = ()


@dataclass(eq=False)
class Extends:
    name: Tokens  # empty in `model extends A`, whose base is the class that it replaces
    modification: Modification
    prefixes: frozenset[str] = frozenset()
    dimensions: list[Tokens] = field(default_factory=list)


@dataclass(eq=False)
class Import:
    path: Tokens
    alias: str | None  # None for all that is in the package


@dataclass(eq=False, kw_only=True)
class Class(Element):
    """A short definition, `model A = B(k = 1)`, is a class with one `Extends` and nothing else."""

    kind: str
    full_name: str = ""
    is_short: bool = False
    body: list[Element | Extends] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    statements: list[tuple[str, Tokens]] = field(default_factory=list)  # each with its section
    literals: list[Token] | None = None  # of an enumeration
    external: Tokens = ()
    folder: Path | None = None  # where a package has more classes, in files

    @property
    def extends_in_place(self) -> bool:
        return any(isinstance(item, Extends) and not item.name for item in self.body[:1])
