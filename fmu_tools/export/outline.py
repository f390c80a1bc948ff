"""A model as the plain text that rumoca gets, with the way back to what the user wrote."""

import bisect
import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.export.language.catalogue import Catalogue
from fmu_tools.export.language.names import unmarked
from fmu_tools.export.language.plain import Line, Writer, Written
from fmu_tools.export.language.scopes import Member, Scope
from fmu_tools.export.language.syntax import Class
from fmu_tools.export.language.tokens import (
    BadSyntax,
    Fault,
    Missing,
    Token,
    Tokens,
    Untrusted,
    texts_of,
)
from fmu_tools.export.libraries import STANDARD_PARTS, Libraries
from fmu_tools.export.refusal import USE_OPENMODELICA, Refusal, Span
from fmu_tools.export.sources import IDENTIFIER, LIBRARY, library_folder, package_files

_MODEL_KINDS = "model", "block", "class"
_DOTTED = re.compile(rf"{IDENTIFIER}(\.{IDENTIFIER})*")
_IF_VALID = f"Correct the model. If you hold it to be valid: {USE_OPENMODELICA}"


@dataclass(frozen=True)
class Statement:
    """A line of the plain text."""

    owner: Written
    section: str
    tokens: Tokens
    texts: list[str]
    starts: list[int]  # of each text
    span: Span


class Outline:
    """Raises InputError, or Refusal, where the source cannot be written plainly."""

    def __init__(self, model: str, source: Path, libraries: Libraries) -> None:
        self.model = model
        self.catalogue = Catalogue(source, libraries)
        self.statements: list[Statement] = []
        self._parts: list[bytes] = []
        self._starts = [0]
        self._origins: list[Tokens] = []  # for each part, the way to it and then itself
        try:
            self.instance = self._find(model).instantiate()
            writer = Writer(self.instance)
        except Fault as fault:
            raise self.explain(fault) from fault
        except RecursionError as error:
            cause = "the model's classes or expressions are circular, or nested too deeply"
            raise Refusal(
                cause, place=f"{source}, class {model}", remedy=USE_OPENMODELICA
            ) from error
        self.name, self._originals = writer.name, writer.originals
        for written in writer.classes:
            self._add_class(written)
        self.text = b"".join(self._parts)

    @property
    def warnings(self) -> list[str]:
        of_files = [warning for file in self.catalogue.files for warning in file.warnings]
        return of_files + self.catalogue.libraries.warnings

    def _find(self, model: str) -> Scope:
        classes = self.catalogue.open()
        scope, names = Scope.top(self.catalogue), re.findall(IDENTIFIER, model)
        for name in names:
            member = scope.member(name)
            if not member or member.is_component:
                raise self._no_such_class(names[0], classes)
            scope = member.type
        definition = scope.definition
        if names[0] == LIBRARY and not self.catalogue.is_own(definition.name.file):
            raise InputError(
                f"there is no class {model} in this source",
                place=str(self.catalogue.source),
                remedy="Leave out the source to use a class of the shipped library.",
            )
        if definition.kind not in _MODEL_KINDS or scope.primitive:
            kind = "type" if scope.primitive else definition.kind
            raise Fault(f"{model} is a {kind}, and not a model", definition.name)
        return scope

    def _no_such_class(self, library: str, classes: list[Class]) -> InputError:
        source, model = self.catalogue.source, self.model
        models = [name for found in classes for name in _models_in(found)]
        nearest = [name for name in models if name.endswith(f".{model}")]
        nearest = nearest or difflib.get_close_matches(model, models, n=1)
        cause, remedy = f"there is no class {model}", ""
        if library in STANDARD_PARTS and all(found.name.text != library for found in classes):
            why, remedy = self.catalogue.libraries.advice(library)
            cause = f"{cause}: {why}"
        elif nearest:
            remedy = f"Did you mean {nearest[0]}?"
        elif library == LIBRARY and source != library_folder():
            remedy = "Leave out the source to use a class of the shipped library."
        listed = f"Name one of its models in full: {', '.join(models[:12]) or 'it has none'}."
        return InputError(cause, place=str(source), remedy=remedy or listed)

    def _add_class(self, written: Written) -> None:
        self._add(written, Line("header", written.header, written.trail))
        say, section = written.header[0].saying, "public"
        for line in written.lines:
            if line.section != section:
                section = line.section
                self._add(written, Line("header", say(section), written.trail))
            self._add(written, line)
        if not written.is_short:
            self._add(written, Line("header", say("end", written.name, ";"), written.trail))

    def _add(self, written: Written, line: Line) -> None:
        texts, first = texts_of(line.tokens), len(self._parts)
        for token, following in zip(line.tokens, [*texts[1:], None], strict=True):
            gap = "\n" if following is None else "" if "." in (token.text, following) else " "
            self._parts.append((token.text + gap).encode(errors="replace"))
            self._starts.append(self._starts[-1] + len(self._parts[-1]))
            self._origins.append((*line.trail, token))
        span = self._starts[first], self._starts[-1]
        self.statements.append(
            Statement(
                written,
                line.section,
                line.tokens,
                [*map(unmarked, texts)],
                self._starts[first:-1],
                span,
            )
        )

    def member(self, names: list[str]) -> list[Member]:
        """Return the components on the way to a variable, as far as they are declared."""
        found, scope = [], self.instance
        for name in names:
            if not (member := scope.member(name)) or not member.is_component:
                break
            found.append(member)
            scope = member.instance
        return found

    def in_users_words(self, text: str) -> str:
        text = unmarked(text).replace("Constants__0.", "")
        return re.sub(r"\w+__\d+", lambda match: self._originals.get(match[0], match[0]), text)

    def refusal(self, cause: str, span: Span | None, remedy: str = USE_OPENMODELICA) -> Refusal:
        """Refuse what is at `span` of the plain text, or else the model as a whole."""
        trail: Tokens = [self.instance.definition.name]
        if span:
            trail = self._origins[min(bisect.bisect(self._starts, span[0]), len(self._origins)) - 1]
        place, detail = self._locate(trail)
        return Refusal(self.in_users_words(cause) + detail, place=place, remedy=remedy)

    def invalid(self, cause: str, span: Span | None) -> Refusal:
        return self.refusal(f"the model is invalid: {cause}", span, _IF_VALID)

    def explain(self, fault: Fault) -> InputError:
        place, detail = self._locate([*fault.trail, fault.token])
        if isinstance(fault, BadSyntax):
            remedy = "Correct the source there, or look for a missing semicolon nearby."
            return InputError(
                f"syntax error: {fault.cause}", place=fault.token.place, remedy=remedy
            )
        if isinstance(fault, Untrusted):
            cause = f"the built-in exporter does not support {fault.cause}{detail}"
            return Refusal(cause, place=place, remedy=USE_OPENMODELICA)
        if isinstance(fault, Missing):
            libraries, name = self.catalogue.libraries, fault.library
            is_library = name in libraries.chosen and ("." in fault.cause or name in STANDARD_PARTS)
            why, remedy = libraries.advice(name) if is_library else ("", "Correct the name.")
            cause = f"{fault.cause} is missing{why and ': '}{why}{detail}"
            # OpenModelica may know a name that we do not, but it has no other libraries.
            return (InputError if is_library else Refusal)(cause, place=place, remedy=remedy)
        return Refusal(
            f"the model is invalid: {fault.cause}{detail}", place=place, remedy=_IF_VALID
        )

    def _locate(self, trail: Tokens) -> tuple[str, str]:
        """Return the user's last place on the way, and what in a library it leads to."""
        last = trail[-1]
        own = [token for token in trail if self.catalogue.is_own(token.file)] or [last]
        if own[-1] is last:
            return self._place(last), ""
        names = _DOTTED.match(own[-1].file.text, own[-1].offset)
        way = f", which comes with {names[0] if names else own[-1].text} (from {self._place(last)})"
        return self._place(own[-1]), way

    def _place(self, token: Token) -> str:
        name = self.catalogue.class_at(token)
        return f"{token.place}, class {name}" if name else token.place


def _models_in(definition: Class) -> Iterator[str]:
    """Yield names for a suggestion. Files are taken for models without being read."""
    if definition.kind in _MODEL_KINDS:
        yield definition.full_name
    for item in definition.body:
        yield from _models_in(item) if isinstance(item, Class) else ()
    for path in package_files(definition.folder) if definition.folder else ():
        if definition.folder and path.suffix == ".mo" and path.name != "package.mo":
            parts = path.relative_to(definition.folder).with_suffix("").parts
            yield ".".join([definition.full_name, *parts])
