"""Say, in the user's terms, why rumoca gave up on a model."""

import re
from collections.abc import Iterator
from itertools import takewhile

from fmu_tools.errors import InputError
from fmu_tools.export.language.guards import MISFIT
from fmu_tools.export.language.names import unmarked
from fmu_tools.export.language.rewriting import UNSUPPORTED_BUILT_IN
from fmu_tools.export.language.tokens import with_depth
from fmu_tools.export.outline import Outline, Statement
from fmu_tools.export.refusal import USE_OPENMODELICA, Span

_LOCATION = re.compile(r" ?\[[^\[\]]*Plain\.mo:(\d+):(\d+)\]")
_KEYWORDS = {
    "when": "a when-equation",
    "stream": "a stream variable",
    "expandable": "an expandable connector",
    "Connections": "an overdetermined connection graph",
}
# What rumoca's messages mean. The first that fits counts.
_LIMITS = {
    MISFIT.pattern: "a connect with this kind of subscript, or under this kind of condition",
    "function return": "a return before all outputs of a function are set",
    "function loop": "a loop in a function that ends on a computed condition",
    "function statement": "a while loop or a break in this function",
    "derivative expression": "der() of an expression",
    r"Expression\(Boolean\)": "an array that is indexed by Boolean",
    "colon dimension|unresolved component dimension": "a size `:` for a computed value",
    "comprehension domain`: range": "a constructor or reduction whose range is not constant",
    "for-equation range|comprehension domain": "a range other than `a:b` or `a:step:b` of Integers",
    "connection subscript": "the subscript `:` in a connect",
    "multi-output equation": "a list of results that is shorter than the function's",
    "String conversion currently": "String() of an enumeration",
    "numeric expression, found Enumeration": "an enumeration as a number",
    r"connector .* is unbalanced": "a connector with parameters, or with unpaired flow variables",
    r"unresolved Flat reference `.*Constants__0": "this use of a package's array or record",
}  # fmt: skip


def syntax_error(report: str, outline: Outline) -> InputError:
    what = re.search(r"(?:×|\bx) (.+)", report)
    found = outline.refusal("", _span(report, outline))
    return InputError(
        f"syntax error: {what[1] if what else report.strip()}{found.cause}",
        place=found.place.rpartition(", class ")[0],
        remedy="Correct the source there, or look for a missing comma or bracket nearby.",
    )


def diagnose(message: str, outline: Outline) -> InputError:
    message = message.split("\nRelated failures")[0]
    message = re.sub(r"^.*? (?:failed in \w+|could not be compiled): ", "", message)
    if counts := re.search(r"unbalanced model: (\d+) equations, (\d+) unknowns", message):
        message = f"it has {counts[1]} equations, {counts[2]} unknowns"
    suspects = [
        (statement.owner.is_optional, construct, (start, start))
        for statement in outline.statements
        for construct, start in _outside_subset(statement)
    ]
    span: Span | None
    # One in a conditional component may not be there at all.
    for is_optional, construct, span in sorted(suspects, key=lambda suspect: suspect[0]):
        if not is_optional or not counts:
            return outline.refusal(f"the built-in exporter does not support {construct}", span)
    span = _span(message, outline)
    for pattern, construct in _LIMITS.items():
        if re.search(pattern, message):
            return outline.refusal(f"the built-in exporter does not support {construct}", span)
    first = _LOCATION.split(message)[0]
    return outline.refusal(
        f"the built-in exporter cannot compile the model: {first}",
        span,
        f"Correct the model, if it is at fault. Otherwise: {USE_OPENMODELICA}",
    )


def _outside_subset(statement: Statement) -> Iterator[tuple[str, int]]:
    """Yield each construct that the exporter would refuse, had rumoca passed it on."""
    owner, texts = statement.owner, statement.texts
    if statement.section == "external":
        yield f"the external function {owner.name}", statement.span[0]
    if statement.section.endswith("algorithm") and owner.kind != "function":
        is_initial = statement.section.startswith("initial")
        what = "an initial algorithm" if is_initial else "an algorithm section outside a function"
        yield what, statement.span[0]
    for before, text, after, start in zip(
        ["", *texts], texts, [*texts[1:], ""], statement.starts, strict=False
    ):
        if text in _KEYWORDS and before not in (".", "end"):
            yield _KEYWORDS[text], start
        elif after == "(" and (text in UNSUPPORTED_BUILT_IN or text == "initial"):
            is_modified = statement.section in ("public", "protected") and before not in "=+-*/"
            if not is_modified and before != ".":
                yield f"the built-in function {text}()", start


def _span(message: str, outline: Outline) -> Span | None:
    """Return the place that a message gives, or else the first use of a name that it quotes."""
    if misfit := MISFIT.search(message):
        return next(s.span for s in outline.statements if misfit[0] in s.texts)
    if where := _LOCATION.search(message):
        lines = outline.text.split(b"\n")[: int(where[1])]
        start = sum(len(line) + 1 for line in lines[:-1]) + min(int(where[2]) - 1, len(lines[-1]))
        return start, start
    for words, find in _FINDERS.items():
        if words in message and (span := next(find(outline), None)):
            return span
    for quoted in re.findall(r"[`'](\w[\w.]*)[`'\[]", unmarked(message)):
        name = quoted.rpartition(".")[2]
        for statement in outline.statements:
            if name in statement.texts and (statement.section == "header" or "__" not in name):
                return statement.span
    return None


def _iterator_ranges(outline: Outline) -> Iterator[Span]:
    """Yield each statement with a constructor or reduction whose range uses another's iterator."""
    loops: list[set[str]] = []
    for statement in outline.statements:
        texts = statement.texts
        own = {texts[k - 1] for k, text in enumerate(texts) if text == "in"}
        if texts[0] == "for":
            loops.append(own)
        elif texts[:2] == ["end", "for"]:
            del loops[-1:]
        else:
            for k in (k for k, text in enumerate(texts) if text == "in"):
                if own.union(*loops).intersection(text for _, text in _to_bracket(texts[k:])):
                    yield statement.span


def _derivatives_of_expressions(outline: Outline) -> Iterator[Span]:
    for statement in outline.statements:
        for k in (k for k, text in enumerate(statement.texts) if text == "der"):
            outside = (text for depth, text in _to_bracket(statement.texts[k + 2 :]) if not depth)
            if not all(re.fullmatch(r"[.\]]|[A-Za-z_'].*", text) for text in outside):
                yield statement.span


def _connects_with_colons(outline: Outline) -> Iterator[Span]:
    for statement in outline.statements:
        if statement.texts[0] == "connect" and re.search(r"[\[,]:", "".join(statement.texts)):
            yield statement.span


def _to_bracket(texts: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each text with its depth, up to the bracket that closes around them."""
    return takewhile(lambda mark: mark[0] >= 0, with_depth(texts))


# For rumoca's messages that give neither a place nor a name.
_FINDERS = {
    "comprehension domain`: range": _iterator_ranges,
    "derivative expression": _derivatives_of_expressions,
    "connection subscript": _connects_with_colons,
}
