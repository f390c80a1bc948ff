"""Modelica's words, each of which knows its place, and the faults that are found at one."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fmu_tools.export.sources import IDENTIFIER, SourceFile

OPENING, CLOSING = frozenset("([{"), frozenset(")]}")
_KEYWORDS = frozenset({
    "algorithm", "and", "annotation", "block", "break", "class", "connect", "connector",
    "constant", "constrainedby", "der", "discrete", "each", "else", "elseif", "elsewhen",
    "encapsulated", "end", "enumeration", "equation", "expandable", "extends", "external", "false",
    "final", "flow", "for", "function", "if", "import", "in", "initial", "inner", "input", "loop",
    "model", "not", "operator", "or", "outer", "output", "package", "parameter", "partial",
    "protected", "public", "record", "redeclare", "replaceable", "return", "stream", "then",
    "true", "type", "when", "while", "within",
})  # fmt: skip
_COMMENT = r"//[^\n]*|/\*.*?\*/"
_STRING = r'"(?:[^"\\]++|\\.)*+"'
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TOKEN = re.compile(
    rf"(?:\s++|{_COMMENT})*+({_STRING}|{IDENTIFIER}|{_NUMBER}|[:<>=]=|<>|\.[-+*/^]|\S|\Z)", re.S
)
_BRACKET = re.compile(rf"""(?:[^()"'/]++|{_STRING}|{IDENTIFIER}|{_COMMENT}|[^()])*+([()])""", re.S)
_NAME = re.compile(IDENTIFIER)


class Token(NamedTuple):
    text: str
    offset: int
    file: SourceFile

    @property
    def place(self) -> str:
        line = self.file.text.count("\n", 0, self.offset) + 1
        return f"{self.file.path}, line {line}"

    @property
    def is_name(self) -> bool:
        return self.text not in _KEYWORDS and bool(_NAME.fullmatch(self.text))

    @property
    def is_string(self) -> bool:
        return len(self.text) > 1 and self.text[0] == '"'

    def saying(self, *texts: str) -> list["Token"]:
        """Return other words that count as written here."""
        return [Token(text, self.offset, self.file) for text in texts]


Tokens = Sequence[Token]


class Fault(Exception):
    """The source is invalid at `token`. `trail` leads there from the model."""

    def __init__(self, cause: str, token: Token) -> None:
        super().__init__(cause)
        self.cause = cause
        self.token = token
        self.trail: Tokens = ()


class BadSyntax(Fault):
    """The text is not Modelica."""


class Missing(Fault):
    """`cause` is a name, as written, that cannot be found in `library` or at all."""

    library = ""


class Untrusted(Fault):
    """`cause` is a construct that may be valid, and is outside the subset."""


def tokenize(file: SourceFile, start: int = 0) -> Iterator[Token]:
    """Yield tokens, and then empty ones. Annotations are most of a library, and are passed over."""
    text = file.text
    while match := _TOKEN.match(text, start):
        yield Token(match[1], match.start(1), file)
        start, depth = match.end(), 0
        while match[1] == "annotation" and (bracket := _BRACKET.match(text, start)):
            start, depth = bracket.end(), depth + (1 if bracket[1] == "(" else -1)
            if depth <= 0:
                break


def texts_of(tokens: Tokens) -> list[str]:
    return [token.text for token in tokens]


def with_depth(texts: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Yield each text with the number of brackets that are open after it."""
    depth = 0
    for text in texts:
        depth += (text in OPENING) - (text in CLOSING)
        yield depth, text


def split(tokens: Tokens, separator: str) -> list[Tokens]:
    """Split at each `separator` that is outside brackets."""
    marks = with_depth(texts_of(tokens))
    cuts = [k for k, mark in enumerate(marks) if mark == (0, separator)]
    return [tokens[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(tokens)], strict=True)]


def closing(tokens: Tokens, opening: int) -> int:
    """Return the position of the bracket that closes the one at `opening`."""
    depth = 0
    for k in range(opening, len(tokens)):
        depth += (tokens[k].text in OPENING) - (tokens[k].text in CLOSING)
        if depth == 0:
            return k
    raise BadSyntax("this bracket is never closed", tokens[opening])
