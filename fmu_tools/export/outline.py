"""What the flat model does not tell, read from the tokens of the source.

The front end drops some statements without a word, uses up some parameters without a record, and
places nodes by offset alone. Where this module is unsure, it errs towards refusing.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fmu_tools.export.model import Span, Unsupported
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
_HANDLED_CALLS = ("connect", "reinit", "Connections")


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

    def statements(self) -> Iterator[tuple[str, list[Token]]]:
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
                yield section, run
                run = []


class Outline:
    """The classes that a model may use, judged by the names that they mention."""

    def __init__(self, sources: Sources, model: str) -> None:
        self._model = model
        self._sources = sources
        files = (file for file in sources.files if file.staged.endswith(".mo"))
        self.classes = [found for file in files for found in _classes(file)]
        self._used = self._reach()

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
        for found in self._used if span else ():
            starts = {token.start for token in found.tokens}
            if span and span[0] in starts and any(t.end == span[1] for t in found.tokens):
                return found.place(span[0])
        for found in self._used if span else ():  # a whole function, or an annotated declaration
            if span and any(token.start == span[0] for token in found.tokens):
                return found.place(span[0])
        file = self._used[0].file.path if self._used else self._sources.place
        return f"{file}, class {self._model}"

    def refuse_dropped(self, kept: list[Span]) -> None:
        """Refuse calls in equation sections, but for the asserts in or under the spans `kept`."""
        for found in self._used:
            conditions: list[Span] = []  # the headers of the enclosing if-equations
            for section, run in found.statements():
                texts = [token.text for token in run]
                span = run[0].start, run[-1].end
                if section != "equation":
                    continue
                if texts[0] in ("if", "when"):
                    conditions.append(span)
                elif texts[:2] in (["end", "if"], ["end", "when"]):
                    conditions = conditions[:-1]
                elif texts[0] == "assert":
                    is_kept = any(_overlap(a, b) for a in [span, *conditions[-1:]] for b in kept)
                    if conditions and not is_kept:
                        raise Unsupported("an assert inside an if-equation", span)
                elif _is_call(texts) and texts[0] not in _HANDLED_CALLS:
                    name = "".join(texts[: texts.index("(")])
                    raise Unsupported(f"the call of {name}() as an equation", span)

    def structural_names(self) -> tuple[set[str], set[str]]:
        """Return the names that may shape the model: as any type, and only as whole numbers."""
        any_type: set[str] = set()
        whole: set[str] = set()
        for found in self._used:
            if found.kind == "function":  # the flat model has these as they were written
                continue
            for section, run in found.statements():
                texts = [token.text for token in run]
                outer = _outermost(texts)
                if section != "equation" and outer.count("if") > outer.count("then"):
                    any_type.update(
                        texts[_last_outermost(texts, "if") :]
                    )  # a component's condition
                for k, text in enumerate(texts):
                    if text == "in" or (text == "fixed" and texts[k + 1 : k + 2] == ["="]):
                        any_type.update(_values(_argument(texts, k + 1, {",", "loop"})))
                    elif text == "[" and (texts[k - 1] == ")" or _NAME.fullmatch(texts[k - 1])):
                        inside = _values(_argument(texts, k + 1, set()))
                        (any_type if inside & {"integer", "if"} else whole).update(inside)
                    elif text in ("fill", "zeros", "ones", "identity", "linspace"):
                        whole.update(_values(_argument(texts, k + 2, set())))
        return any_type, whole


def _is_call(texts: list[str]) -> bool:
    return texts[-1] == ";" and "(" in texts and "=" not in _outermost(texts)


def _overlap(a: Span, b: Span) -> bool:
    return a[0] <= b[0] < a[1] or b[0] <= a[0] < b[1] <= a[1]


def _with_depth(texts: list[str]) -> Iterator[tuple[int, str]]:
    depth = 0
    for text in texts:
        depth += (text in _OPENING) - (text in _CLOSING)
        yield depth, text


def _outermost(texts: list[str]) -> list[str]:
    return [text for depth, text in _with_depth(texts) if depth == 0]


def _last_outermost(texts: list[str], word: str) -> int:
    """Return where the `if` that has no `then` begins."""
    open_ones: list[int] = []
    for k, (depth, text) in enumerate(_with_depth(texts)):
        if depth == 0 and text == word:
            open_ones.append(k)
        elif depth == 0 and text == "then" and open_ones:
            open_ones.pop()
    return open_ones[0]


def _argument(texts: list[str], start: int, stops: set[str]) -> list[str]:
    for k, (depth, text) in enumerate(_with_depth(texts[start:])):
        if depth < 0 or (depth == 0 and text in stops):
            return texts[start : start + k]
    return texts[start:]


def _values(texts: list[str]) -> set[str]:
    """Leave out arrays of which only the size is asked."""
    kept: set[str] = set()
    skip_to = 0
    for k, text in enumerate(texts):
        if text == "size":
            skip_to = max(skip_to, k + 2 + len(_argument(texts, k + 2, {","})))
        elif k >= skip_to:
            kept.add(text)
    return kept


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
            current.tokens += [tokens[k], *(tokens[at : at + 1] if at > k + 1 else [])]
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
