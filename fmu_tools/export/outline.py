"""The classes in a source, as tokens. rumoca offers no syntax tree, and no lines for its nodes."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fmu_tools.export.model import Span
from fmu_tools.export.sources import IDENTIFIER, SourceFile, Sources

_TOKEN = re.compile(
    rb'//[^\n]*|/\*.*?\*/|("(?:[^"\\]|\\.)*+"|%b|\d+\.?\d*(?:[eE][+-]?\d+)?|[:<>=]=|\S)'
    % IDENTIFIER.encode(),
    re.DOTALL,
)
_NAME = re.compile(IDENTIFIER)
_CLASS_KINDS = {"class", "model", "block", "connector", "record", "function", "package", "type"}
_OPENING, _CLOSING = {"(", "[", "{"}, {")", "]", "}"}
_SECTIONS = {"equation", "algorithm", "public", "protected", "external"}
_SUSPECTS = {
    "when": "a when-equation",
    "external": "an external function",
    "algorithm": "an algorithm section outside a function",
    "while": "a while loop",
    "break": "a break statement",
    "stream": "a stream variable",
    "expandable": "an expandable connector",
}


class Token(NamedTuple):
    text: str
    start: int
    end: int
    annotation: str = ""  # the one before it, without strings or spaces


@dataclass
class Class:
    """A class with its own tokens: those of nested classes and of annotations are left out."""

    name: str
    kind: str
    file: SourceFile
    parent: "Class | None" = None
    tokens: list[Token] = field(default_factory=list)

    @property
    def annotations(self) -> list[tuple[int, str]]:
        return [(token.start, token.annotation) for token in self.tokens if token.annotation]

    def place(self, offset: int) -> str:
        line = self.file.text.encode().count(b"\n", 0, offset) + 1
        return f"{self.file.path}, line {line}, class {self.name}"

    def statements(self) -> Iterator[tuple[str, list[str], Span]]:
        """Yield runs of tokens with their section. A run also ends after `then` and `loop`."""
        section, depth = "public", 0
        run: list[Token] = []
        for token in self.tokens:
            depth += (token.text in _OPENING) - (token.text in _CLOSING)
            if depth == 0 and token.text in _SECTIONS:
                section, run = token.text, []
                continue
            run.append(token)
            is_header = run[0].text in ("if", "elseif", "for", "when", "elsewhen")
            if depth == 0 and (
                token.text == ";"
                or (is_header and token.text in ("then", "loop"))
                or (token.text == "else" and len(run) == 1)
            ):
                yield section, [token.text for token in run], (run[0].start, run[-1].end)
                run = []


class Outline:
    """The classes that a model may use: each whose name is mentioned, in a class that is used."""

    def __init__(self, sources: Sources, model: str) -> None:
        self._model = model
        self._sources = sources
        self.classes: list[Class] = []
        self.used: list[Class] = []
        unread = {}  # a library can be large, and its files are named after their classes
        for file in (file for file in sources.files if file.staged.endswith(".mo")):
            under, *parts = file.staged.removesuffix(".mo").removesuffix("/package").split("/")
            if under == "source":
                self.classes += _classes(file)
            else:
                unread[".".join(parts)] = file

        words, scopes = set(_NAME.findall(model)), {""}
        if not sources.entries[-1].endswith("/package.mo"):  # a lone file may say `within`
            scopes |= {c.name.rpartition(".")[0] for c in self.classes if c.parent is None}

        def is_reached(name: str) -> bool:
            last = _NAME.findall(name)[-1:]
            scope = name.removesuffix(*last or [""]).removesuffix(".")
            return name not in scopes and scope in scopes and words.issuperset(last)

        while True:
            for name in list(filter(is_reached, unread)):
                self.classes += _classes(unread.pop(name))
            reached = [found for found in self.classes if is_reached(found.name)]
            if not reached:
                break
            self.used += reached
            for found in reached:
                scopes.add(found.name)
                texts = ["", *(token.text for token in found.tokens)]
                words.update(b for a, b in itertools.pairwise(texts) if a not in _CLASS_KINDS)
        self.used.sort(key=lambda found: found.name != model)

    def place(self, span: Span | None) -> str:
        """Name the file, line and class of a span, or else the model."""
        for found in self.used if span else ():
            starts = {token.start for token in found.tokens}
            if span and span[0] in starts and any(t.end == span[1] for t in found.tokens):
                return found.place(span[0])
        for found in self.used if span else ():  # a whole function, or an annotated declaration
            if span and any(token.start == span[0] for token in found.tokens):
                return found.place(span[0])
        file = self.used[0].file.path if self.used else self._sources.place
        return f"{file}, class {self._model}"

    def suspect(self) -> tuple[str, str] | None:
        """Return a construct outside the subset and its place, for when the front end gives up."""
        for found in self.used:
            for token in found.tokens:
                is_function_body = (token.text, found.kind) == ("algorithm", "function")
                if token.text in _SUSPECTS and not is_function_body:
                    return _SUSPECTS[token.text], found.place(token.start)
        return None


def with_depth(texts: list[str]) -> Iterator[tuple[int, str]]:
    depth = 0
    for text in texts:
        depth += (text in _OPENING) - (text in _CLOSING)
        yield depth, text


def _tokens(file: SourceFile) -> list[Token]:
    tokens: list[Token] = []
    annotation: list[str] = []
    depth = None  # of brackets inside an annotation
    for match in _TOKEN.finditer(file.text.encode()):
        if match[1] is None:
            continue
        text = match[1].decode(errors="replace")
        if depth is not None:
            depth = depth + (text in _OPENING) - (text in _CLOSING) or None
            annotation += [] if text.startswith('"') else [text]
        elif text == "annotation":
            depth = 0
        else:
            tokens.append(Token(text, match.start(), match.end(), "".join(annotation)))
            annotation = []
    return tokens


def _classes(file: SourceFile) -> list[Class]:
    tokens = _tokens(file)
    texts = [token.text for token in tokens] + [";"] * 3
    within = "".join(texts[1 : texts.index(";")]) if texts[0] == "within" else ""
    classes: list[Class] = []
    current: Class | None = None
    k = 0
    while k < len(tokens):
        at = k + 1 + (texts[k + 1] == "extends")
        # A short class definition, `model A = B`, stays among the tokens of its parent.
        is_kind = texts[k] in _CLASS_KINDS or (texts[k] == "operator" and texts[at][0] == "'")
        if is_kind and texts[at + 1] != "=":
            prefix = current.name if current else within
            current = Class(f"{prefix}.{texts[at]}".lstrip("."), texts[k], file, current)
            classes.append(current)
            if at > k + 1:  # `model extends A` mentions its base
                current.tokens += tokens[k + 1 : at + 1]
            k = at + 1
        elif current and texts[k] == "end" and f".{current.name}".endswith(f".{texts[k + 1]}"):
            current = current.parent
            k += 2
        elif is_kind and current is None:
            classes.append(Class(f"{within}.{texts[at]}".lstrip("."), texts[k], file))
            end = texts.index(";", k)
            classes[-1].tokens += tokens[k : end + 1]
            k = end
        else:
            if current:
                current.tokens.append(tokens[k])
            k += 1
    return classes
