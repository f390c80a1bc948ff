"""The classes in a source, as tokens. rumoca offers no syntax tree, and no lines for its nodes."""

import re
from collections import defaultdict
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


@dataclass
class Class:
    """A class with its own tokens: those of nested classes and of annotations are left out."""

    name: str
    kind: str
    file: SourceFile
    parent: "Class | None" = None
    tokens: list[Token] = field(default_factory=list)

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
    """The classes that a model may use, judged by the names that they mention."""

    def __init__(self, sources: Sources, model: str) -> None:
        self._model = model
        self._sources = sources
        files = (file for file in sources.files if file.staged.endswith(".mo"))
        self.classes = [found for file in files for found in _classes(file)]
        self.used = self._reach()

    def _reach(self) -> list[Class]:
        by_ending = defaultdict(list)
        for found in self.classes:
            parts = tuple(_NAME.findall(found.name))
            for length in {1, min(2, len(parts))}:
                by_ending[parts[-length:]].append(found)
        by_name = {found.name: found for found in self.classes}
        parts = tuple(_NAME.findall(self._model))
        exact = [by_name[self._model]] if self._model in by_name else []
        used = exact or [found for part in parts for found in by_ending[(part,)]]
        seen = set(map(id, used))
        for found in used:
            enclosing = found.parent or by_name.get(found.name.rpartition(".")[0])
            mentioned = [enclosing] if enclosing else []
            texts = [token.text for token in found.tokens]
            for k, text in enumerate(texts):
                qualified = k > 1 and texts[k - 1] == "." and by_ending.get((texts[k - 2], text))
                mentioned += qualified or by_ending.get((text,), [])
            for other in mentioned:
                if id(other) not in seen:
                    seen.add(id(other))
                    used.append(other)
        return used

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
    tokens, depth = [], None  # the depth of brackets inside an annotation
    for match in _TOKEN.finditer(file.text.encode()):
        if match[1] is None:
            continue
        text = match[1].decode(errors="replace")
        if depth is not None:
            depth = depth + (text in _OPENING) - (text in _CLOSING) or None
        elif text == "annotation":
            depth = 0
        else:
            tokens.append(Token(text, match.start(), match.end()))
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
