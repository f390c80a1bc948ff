"""Parse Modelica's declarations, by appendix A of its specification. rumoca offers no tree."""

from collections.abc import Iterator
from dataclasses import replace

from fmu_tools.export.language.syntax import (
    Argument,
    Class,
    Component,
    Element,
    Extends,
    Import,
    Modification,
)
from fmu_tools.export.language.tokens import (
    CLOSING,
    OPENING,
    BadSyntax,
    Token,
    Tokens,
    split,
    texts_of,
    tokenize,
)
from fmu_tools.export.sources import SourceFile

_KINDS = {"class", "model", "block", "connector", "record", "function", "package", "type"}
_CLASS_PREFIXES = {"encapsulated", "partial", "expandable", "operator", "pure", "impure"}
_ELEMENT_PREFIXES = {"redeclare", "each", "final", "inner", "outer", "replaceable"}
_TYPE_PREFIXES = {"flow", "stream", "discrete", "parameter", "constant", "input", "output"}
_SECTIONS = {"equation", "algorithm", "public", "protected", "external"}
_HEADERS = {"if": "then", "elseif": "then", "when": "then", "elsewhen": "then", "while": "loop"}
_UNARY = {"+", "-", ".+", ".-", "not"}
_BINARY = {
    "+", "-", "*", "/", "^", ".+", ".-", ".*", "./", ".^", "<", "<=", ">", ">=", "==", "<>", "and",
    "or", ":", ".",
}  # fmt: skip


def parse(file: SourceFile) -> tuple[list[str], list[Class]]:
    """Return the package that the file is `within`, and its classes."""
    return _Parser(file).stored_definition()


def annotation(element: Element, name: str) -> list[Modification]:
    """Return what the element's annotations say under `name`."""
    return [
        argument.modification
        for token in element.annotations
        for argument in _Parser(token.file, token.offset + len(token.text)).arguments()
        if argument.name.text == name
    ]


def says(element: Element, name: str) -> str | None:
    """Return the value of an annotation such as `Evaluate = true`, as written."""
    return next(("".join(texts_of(said.value)) for said in annotation(element, name)), None)


class _Parser:
    def __init__(self, file: SourceFile, start: int = 0) -> None:
        self._stream = tokenize(file, start)
        self._taken: list[Token] = []
        self._next, self._second = next(self._stream), next(self._stream)

    def _take(self) -> Token:
        self._taken.append(self._next)
        self._next, self._second = self._second, next(self._stream)
        return self._taken[-1]

    def _accept(self, text: str) -> bool:
        return self._next.text == text and bool(self._take())

    def _fail(self, expected: str) -> BadSyntax:
        found = repr(self._next.text[:40]) if self._next.text else "the end of the file"
        return BadSyntax(f"expected {expected}, and found {found}", self._next)

    def _expect(self, text: str) -> Token:
        if self._next.text != text:
            raise self._fail(repr(text))
        return self._take()

    def _identifier(self) -> Token:
        if not self._next.is_name:
            raise self._fail("a name")
        return self._take()

    def _name(self) -> Tokens:
        start = len(self._taken)
        self._accept(".")
        self._identifier()
        while self._next.text == "." and self._second.is_name:
            self._take(), self._take()
        return self._taken[start:]

    def _prefixes(self, allowed: set[str]) -> frozenset[str]:
        found = set()
        while self._next.text in allowed:
            found.add(self._take().text)
        return frozenset(found)

    def _bracketed(self) -> Tokens:
        """Take a bracket with all that is in it, and return the inside."""
        start, depth = len(self._taken), 0
        while depth or len(self._taken) == start:
            if not self._next.text:
                raise BadSyntax("this bracket is never closed", self._taken[start])
            text = self._take().text
            depth += (text in OPENING) - (text in CLOSING)
        return self._taken[start + 1 : -1]

    def _expression(self) -> Tokens:
        """Take operands and operators in turn. What is inside brackets is left to rumoca."""
        start, open_ifs = len(self._taken), 0
        while True:
            while self._next.text in _UNARY or self._next.text in ("if", "."):
                open_ifs += self._take().text == "if"
            first = self._next
            is_literal = first.is_string or first.text.lstrip(".")[:1].isdigit()
            if (
                first.is_name
                or is_literal
                or first.text in ("true", "false", "break", "return")
                or (first.text in ("der", "initial", "connect") and self._second.text == "(")
            ):
                self._take()
            elif first.text in OPENING:
                self._bracketed()
            else:
                raise self._fail("an expression")
            while self._next.text in ("(", "["):
                self._bracketed()
            goes_on = self._next.text
            if goes_on not in _BINARY and not (open_ifs and goes_on in ("then", "elseif", "else")):
                return self._taken[start:]
            open_ifs -= self._take().text == "else"

    def _dimensions(self) -> list[Tokens]:
        sizes = split(self._bracketed(), ",") if self._next.text == "[" else []
        if not all(sizes):
            raise BadSyntax("a size is missing in these brackets", self._taken[-1])
        return sizes

    def _description(self) -> Tokens:
        start = len(self._taken)
        while self._next.is_string:
            self._take()
            self._accept("+")
        return self._taken[start:]

    def _comment(self, element: Element | None = None) -> None:
        description = self._description()
        annotations = [self._take()] if self._next.text == "annotation" else []
        if element:
            element.description = description or element.description
            element.annotations += annotations

    def stored_definition(self) -> tuple[list[str], list[Class]]:
        within: list[str] = []
        if self._accept("within"):
            within = [] if self._next.text == ";" else texts_of(self._name())[::2]
            self._expect(";")
        classes = []
        while self._next.text:
            classes.append(self._class(self._prefixes({"final"}), within))
            self._expect(";")
        return within, classes

    def _is_class(self) -> bool:
        return self._next.text in _KINDS or (
            self._next.text in _CLASS_PREFIXES
            and (not self._next.is_name or self._second.text in ("function", "operator"))
        )

    def _class(self, prefixes: frozenset[str], within: list[str]) -> Class:
        start = len(self._taken)
        prefixes |= self._prefixes(_CLASS_PREFIXES)
        if self._next.text not in _KINDS and "operator" not in prefixes:
            raise self._fail("a class, such as a model or a package")
        kind = self._take().text if self._next.text in _KINDS else "package"
        in_place = self._accept("extends")
        name = self._identifier()
        path = [*within, name.text]
        found = Class(name=name, kind=kind, prefixes=prefixes, full_name=".".join(path))
        if not in_place and self._accept("="):
            self._short_class(found)
        else:
            if in_place:
                found.body.append(Extends((), Modification(self.arguments())))
            found.description = self._description()
            self._composition(found, path)
            self._expect("end")
            self._expect(name.text)
        found.tokens = self._taken[start:]
        return found

    def _short_class(self, found: Class) -> None:
        found.is_short = True
        if self._accept("enumeration"):
            items = split(self._bracketed(), ",")
            found.literals = [item[0] for item in items if item and item[0].is_name]
        elif self._next.text == "der":
            found.body.append(Extends([self._take()], Modification()))
            self._bracketed()
        else:
            prefixes = self._prefixes({"input", "output"})
            name, dimensions = self._name(), self._dimensions()
            found.body.append(Extends(name, Modification(self.arguments()), prefixes, dimensions))
        self._comment(found)

    def _composition(self, found: Class, path: list[str]) -> None:
        section, depth = "public", 0
        while depth or self._next.text != "end":
            if self._next.text == "initial" and self._second.text in ("equation", "algorithm"):
                section = f"{self._take().text} {self._take().text}"
            elif self._next.text == "annotation":
                found.annotations.append(self._take())
                self._expect(";")
            elif self._next.text == "external":
                start = len(self._taken)
                while self._next.text not in (";", "annotation", ""):
                    self._take()
                found.external = self._taken[start:]
                self._comment()
                self._expect(";")
            elif self._next.text in _SECTIONS:
                section = self._take().text
            elif section in ("public", "protected"):
                self._element(found, frozenset({section} - {"public"}), path)
                self._expect(";")
            else:
                statement = self._statement()
                first = statement[0].text
                depth += (first in ("if", "for", "when", "while")) - (first == "end")
                found.statements.append((section, statement))

    def _statement(self) -> Tokens:
        """Take an equation or a statement, or else one header or end of an if, for or when."""
        start, first = len(self._taken), self._next.text
        if first in _HEADERS:
            self._take(), self._expression(), self._expect(_HEADERS[first])
        elif first == "for":
            while self._next.text in ("for", ","):
                self._take(), self._identifier(), self._accept("in") and self._expression()
            self._expect("loop")
        elif not self._accept("else"):
            if self._accept("end"):
                if not self._prefixes({"if", "for", "when", "while"}):
                    raise self._fail("the end of an if, for, when or while")
            elif self._expression() and (self._accept("=") or self._accept(":=")):
                self._expression()
            statement = self._taken[start:]
            self._comment()
            return [*statement, self._expect(";")]
        return self._taken[start:]

    def _element(self, found: Class, visibility: frozenset[str], path: list[str]) -> None:
        if self._accept("import"):
            found.imports += self._imports()
            self._comment()
        elif self._accept("extends"):
            found.body.append(Extends(self._name(), Modification(self.arguments()), visibility))
            self._comment()
        else:
            prefixes = visibility | self._prefixes(_ELEMENT_PREFIXES)
            found.body += self._declarations(prefixes, path, several=True)

    def _imports(self) -> Iterator[Import]:
        path = self._name()
        if self._accept("="):
            yield Import(self._name(), path[0].text)
        elif self._accept(".*") or (self._accept(".") and self._accept("*")):
            yield Import(path, None)
        elif self._next.text == "{":
            for name in self._bracketed()[::2]:
                yield Import([*path, *name.saying("."), name], name.text)
        else:
            yield Import(path, path[-1].text)

    def _declarations(
        self, prefixes: frozenset[str], path: list[str], *, several: bool
    ) -> list[Element]:
        elements: list[Element] = []
        if self._is_class():
            elements.append(self._class(prefixes, path))
        else:
            prefixes |= self._prefixes(_TYPE_PREFIXES)
            kind, shared = self._name(), self._dimensions()
            while not elements or (several and self._accept(",")):
                component = Component(
                    name=self._identifier(),
                    prefixes=prefixes,
                    type=kind,
                    dimensions=self._dimensions() + shared,
                    modification=self._modification(),
                    condition=self._expression() if self._accept("if") else (),
                )
                self._comment(component)
                elements.append(component)
        if self._accept("constrainedby"):
            self._name()
            constraint = Modification(self.arguments())
            self._comment(elements[-1])
            elements = [replace(element, constraint=constraint) for element in elements]
        return elements

    def _modification(self) -> Modification:
        arguments = self.arguments()
        has_value = self._accept("=") or self._accept(":=")
        return Modification(arguments, self._expression() if has_value else ())

    def arguments(self) -> list[Argument]:
        arguments: list[Argument] = []
        if self._accept("("):
            while self._next.text != ")" and (not arguments or self._accept(",")):
                arguments.append(self._argument())
            if not self._accept(")"):
                raise self._fail("',' or ')'")
        return arguments

    def _argument(self) -> Argument:
        if self._next.text == "break":
            argument = Argument(self._take(), Modification())
            self._expression()
            return argument
        prefixes = self._prefixes(_ELEMENT_PREFIXES)
        if prefixes & {"redeclare", "replaceable"}:
            (element,) = self._declarations(prefixes, [], several=False)
            return Argument(element.name, Modification(), prefixes, element)
        first, *others = (token for token in self._name() if token.is_name)
        modification = self._modification()
        self._description()
        # In `each final a.b = 1`, the `each` is about a, and the `final` about b.
        last = prefixes & {"final"}
        for name in reversed(others):
            modification, last = Modification([Argument(name, modification, last)]), frozenset()
        return Argument(first, modification, prefixes - {"final"} | last)
