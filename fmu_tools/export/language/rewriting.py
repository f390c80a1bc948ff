"""Rewrite expressions and statements, so that no name in them is left for rumoca to look up."""

from collections.abc import Callable, Iterator, Sequence

from fmu_tools.export.language.catalogue import PREDEFINED
from fmu_tools.export.language.modifiers import deciding
from fmu_tools.export.language.names import plain_name
from fmu_tools.export.language.scopes import Member, Scope, descend
from fmu_tools.export.language.tokens import (
    OPENING,
    Fault,
    Token,
    Tokens,
    Untrusted,
    closing,
    split,
    texts_of,
)

BUILT_IN = frozenset({
    "abs", "sign", "sqrt", "div", "mod", "rem", "ceil", "floor", "integer", "min", "max", "sum",
    "product", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp",
    "log", "log10", "smooth", "noEvent", "homotopy", "semiLinear", "size", "vector", "zeros",
    "ones", "fill", "cat", "identity", "diagonal", "linspace", "transpose", "outerProduct", "cross",
    "array", "assert", "time", "pure", "cardinality", "getInstanceName", "Connections",
})  # fmt: skip
UNSUPPORTED_BUILT_IN = frozenset({
    "pre", "edge", "change", "reinit", "sample", "terminal", "terminate", "delay", "inStream",
    "actualStream", "spatialDistribution", "ndims", "scalar", "matrix", "symmetric", "skew",
    "promote", "rooted", "previous", "hold", "subSample", "superSample", "shiftSample",
    "backSample", "noClock", "interval", "firstTick", "transition", "initialState", "activeState",
    "ticksInState", "timeInState",
})  # fmt: skip
_KNOWN = BUILT_IN | UNSUPPORTED_BUILT_IN | set(PREDEFINED)
_ERROR = "Modelica.Utilities.Streams.error"

# Gives the words that stand for a member, where it is named at this token, and called or not.
Naming = Callable[[Member, Token, bool], Tokens]


class Rewriter:
    """Looks names up in `scope`, where they were written."""

    def __init__(self, scope: Scope, naming: Naming) -> None:
        self._scope = scope
        self._naming = naming

    def expression(self, tokens: Tokens, iterators: frozenset[str] = frozenset()) -> list[Token]:
        result: list[Token] = []
        owner: Member | None = None  # the component that was named last
        k = 0
        while k < len(tokens):
            token, before = tokens[k], tokens[k - 1].text if k else ""
            follows = tokens[k + 1].text if k + 1 < len(tokens) else ""
            end = k + 1
            if token.text in OPENING:
                end = closing(tokens, k) + 1
                result += [
                    token,
                    *self._inside(tokens[k + 1 : end - 1], iterators),
                    tokens[end - 1],
                ]
            elif token.text == "function":
                raise Untrusted("a function as an argument", token)
            elif token.is_name or token.text == ".":
                while end < len(tokens) and "." in (tokens[end].text, tokens[end - 1].text):
                    end += 1
                is_field = token.text == "." and before in ("]", ")")
                is_label = follows == "=" and (before == "," or not k) and tokens[-1].text != ";"
                is_call = texts_of(tokens[end : end + 1]) == ["("]
                if is_label or token.text in iterators:
                    words, owner = tokens[k:end], None
                elif is_field:
                    words, owner = _fields(
                        owner if before == "]" else None, tokens[k + 1 : end : 2]
                    )
                else:
                    words, owner = self._reference(tokens[k:end], is_call)
                result += words
            else:
                result.append(token)
            k = end
        return result

    def _inside(self, tokens: Tokens, iterators: frozenset[str]) -> list[Token]:
        body, *indices = split(tokens, "for")
        if len(indices) != 1:
            return self.expression(tokens, iterators)
        header, iterators = self._indices(indices[0], body, iterators)
        return [*self.expression(body, iterators), tokens[len(body)], *header]

    def _indices(
        self, tokens: Tokens, body: Tokens, iterators: frozenset[str]
    ) -> tuple[list[Token], frozenset[str]]:
        result: list[Token] = []
        for name, *given in filter(None, split(tokens, ",")):
            values = self.expression(given[1:] or _implicit_range(name, body), iterators)
            result += [*name.saying(","), name, *name.saying("in"), *values]
            iterators |= {name.text}
        return result[1:], iterators

    def _resolve(self, path: Tokens, is_call: bool) -> tuple[Member, Tokens] | None:
        """Return the member that `path` starts with and the names that follow, unless built in."""
        names = [token for token in path if token.text != "."]
        if not names:
            return None
        first = (self._scope.outermost if path[0].text == "." else self._scope).find(names[0])
        # Diagrams have blocks named `sum` or `max`, beside calls of those functions.
        is_free = not first or (first.is_component and is_call and len(names) == 1)
        if is_free and names[0].text in _KNOWN:
            return None
        found, rest = descend(first, names)
        is_moved = found.home.root is not self._scope.root or not found.home.root.is_instance
        while rest and found.is_component and (is_call or (is_moved and _is_given_by_parts(found))):
            found, rest = descend((found.inner or found).instance.member(rest[0].text), rest)
        return found, rest

    def _reference(self, path: Tokens, is_call: bool) -> tuple[Tokens, Member | None]:
        if not (resolved := self._resolve(path, is_call)):
            return path[path[0].text == "." :], None
        found, rest = resolved
        fields, last = _fields(found if found.is_component else None, rest)
        return [*self._naming(found, path[0], is_call), *fields], last

    def statements(self, statements: Sequence[tuple[str, Tokens]]) -> Iterator[tuple[str, Tokens]]:
        loops = [frozenset[str]()]
        statements = list(self._errors_as_asserts(statements))
        for k, (section, tokens) in enumerate(statements):
            if tokens[0].text == "for":
                body = _body_of_loop(statements[k + 1 :])
                header, iterators = self._indices(tokens[1:-1], body, loops[-1])
                loops.append(iterators)
                yield section, [tokens[0], *header, tokens[-1]]
                continue
            if texts_of(tokens[:2]) == ["end", "for"]:
                loops = loops[:-1] or loops
            yield section, self.expression(tokens, loops[-1])

    def _errors_as_asserts(
        self, statements: Sequence[tuple[str, Tokens]]
    ) -> Iterator[tuple[str, Tokens]]:
        """The Standard Library's `error` is external, and means `assert(false, ...)`."""
        k = 0
        while k < len(statements):
            section, tokens = statements[k]
            first, *others = (tokens for _, tokens in statements[k : k + 3])
            condition, at = first[0].saying("false"), first[0]
            is_short_if = at.text == "if" and others[1:] and others[1][0].text == "end"
            if is_short_if and self._error_message(others[0]):
                # rumoca drops an assert under an if, so the condition moves into it.
                condition = [*at.saying("not", "("), *first[1:-1], *at.saying(")")]
                first, k = others[0], k + 2
            if message := self._error_message(first):
                opening, comma = at.saying("assert", "("), at.saying(",")
                tokens = [*opening, *condition, *comma, *message, *at.saying(")", ";")]
            yield section, tokens
            k += 1

    def _error_message(self, statement: Tokens) -> Tokens:
        texts = texts_of(statement)
        path = statement[: texts.index("(")] if "(" in texts else ()
        if not path or not all(token.is_name or token.text == "." for token in path):
            return ()
        found = self._resolve(path, is_call=True)
        if not found or found[0].is_component or found[0].type.definition.full_name != _ERROR:
            return ()
        return split(statement[len(path) + 1 : -2], "=")[-1]


def _fields(owner: Member | None, names: Tokens) -> tuple[Tokens, Member | None]:
    """Return `.a.b` for the names after a component, and the component that they lead to."""
    words: list[Token] = []
    for name in names:
        scope = (owner.stands_for or owner).instance if owner else None
        owner = scope.member(name.text) if scope else None
        if scope and not owner and "expandable" not in scope.definition.prefixes:
            raise Fault(f"{scope.definition.name.text} has no {name.text}", name)
        if owner and not owner.is_component:
            raise Untrusted(f"the class {name.text} as a part of a component", name)
        words += name.saying(".", plain_name(owner) if owner else name.text)
    return words, owner


def _is_given_by_parts(record: Member) -> bool:
    """rumoca knows no constant records in packages, so each field is moved on its own."""
    is_whole = record.dimensions or deciding(record.layers, record.name)
    return record.is_constant and not is_whole


def _body_of_loop(statements: Sequence[tuple[str, Tokens]]) -> Tokens:
    body: list[Token] = []
    depth = 1
    for _, tokens in statements:
        depth += (tokens[0].text == "for") - (texts_of(tokens[:2]) == ["end", "for"])
        if not depth:
            break
        body += tokens
    return body


def _implicit_range(iterator: Token, body: Tokens) -> Tokens:
    """`for i loop` runs over what i subscripts. With the largest size, a misfit is noticed."""
    say, sizes = iterator.saying, []
    for k, text in enumerate(texts_of(body)):
        if text != "[" or not k or not body[k - 1].is_name:
            continue
        start = k - 1
        while start > 1 and body[start - 1].text == "." and body[start - 2].is_name:
            start -= 2
        for axis, subscript in enumerate(split(body[k + 1 : closing(body, k)], ","), 1):
            if texts_of(subscript) == [iterator.text] and body[start - 1].text != ".":
                sizes.append([*say("size", "("), *body[start:k], *say(",", str(axis), ")")])
    if not sizes:
        raise Untrusted(f"this iterator {iterator.text} without a range", iterator)
    largest = sizes[0]
    for size in sizes[1:]:
        largest = [*say("max", "("), *largest, *say(","), *size, *say(")")]
    return [*say("1", ":"), *largest]
