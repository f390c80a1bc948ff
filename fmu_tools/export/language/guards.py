"""Statements that are added to the plain text, to notice where rumoca goes wrong.

It drops a `connect` whose subscript is out of range, and it enlarges an array to fit the subscripts
in a for-equation. It does unroll asserts, so the reader can check these, and then leaves them out.
"""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from fmu_tools.export.language.tokens import Token, Tokens, closing, split, texts_of

SIZE, ELEMENT = "<size guard>", "<element guard>"
MISFIT = re.compile(r"misfit__\w+_([12])")  # an empty connector, with that many dimensions


def size_guards(name: Token, sizes: Sequence[Tokens]) -> Iterator[Tokens]:
    """The variable must have the sizes that it was declared with."""
    say = name.saying
    for axis, size in enumerate(sizes, 1):
        if size:
            asked = say("assert", "(", "size", "(", name.text, ",", str(axis), ")", "==", "(")
            yield [*asked, *size, *say(")", ",", f'"{SIZE}"', ")", ";")]


def element_guards(statement: Tokens) -> Iterator[Tokens]:
    """The message spells each element that a `connect` names, which must exist."""
    say = statement[0].saying
    is_connect = statement[0].text == "connect" and not MISFIT.match(statement[2].text)
    for side in split(statement[2:-2], ",") if is_connect else ():
        message = say(f'"{ELEMENT}"')
        for k, part in enumerate(split(side, ".")):
            is_plain = part and not part[0].text.startswith("'")
            subscripts = split(part[2 : closing(part, 1)], ",") if part[1:] else []
            lasts = [_last_of(subscript) for subscript in subscripts]
            if not is_plain or not all(lasts) or not {"{", "end"}.isdisjoint(texts_of(part)):
                break
            message += say("+", f'"{"." * bool(k)}{part[0].text}"')
            for axis, subscript in enumerate(lasts):
                opening = '","' if axis else '"["'
                message += [*say("+", opening, "+", "String", "("), *subscript, *say(")")]
            if part[1:]:
                message += say("+", '"]"')
                yield [*say("assert", "(", "time", ">", "0", ","), *message, *say(")", ";")]


def _last_of(subscript: Tokens) -> Tokens:
    """Return the subscript itself, or the end of `a:b`, or nothing for any other range."""
    first, *rest = split(subscript, ":")
    if not first or len(rest) != 1:
        return () if rest else first
    say = first[0].saying
    is_filled = [*say("("), *first, *say(")", "<=", "("), *rest[0], *say(")")]
    return [*say("if"), *is_filled, *say("then"), *rest[0], *say("else", "1")]


def with_misfits(
    statements: Iterable[tuple[str, Tokens]], owner: str
) -> Iterator[tuple[str, Tokens]]:
    """Add connections that fail just where rumoca cannot evaluate a condition or a subscript.

    It would make the connections of all branches, or connect the whole array.
    """
    conditions: list[list[Tokens]] = []  # those so far of each enclosing if-equation
    for section, tokens in statements:
        say = tokens[0].saying
        if tokens[0].text == "if":
            conditions.append([])
        if tokens[0].text in ("if", "elseif") and conditions:
            conditions[-1].append(tokens[1:-1])
        elif texts_of(tokens[:2]) == ["end", "if"]:
            conditions = conditions[:-1]
        elif tokens[0].text == "connect":
            name = f"misfit__{owner}_{tokens[0].offset}"  # by which an error leads back here
            misfit = say("connect", "(", f"{name}_1", ",", f"{name}_2")
            for condition in itertools.chain(*conditions):
                holds = [*say("("), *condition, *say(")")]
                yield section, [*say("if"), *holds, *say("and", "not"), *holds, *say("then")]
                yield section, [*misfit, *say(")", ";")]
                yield section, say("end", "if", ";")
            for subscript in _computed_subscripts(tokens):
                yield section, [*misfit, *say("["), *subscript, *say("]", ")", ";")]
        yield section, tokens


def _computed_subscripts(connect: Tokens) -> Iterator[Tokens]:
    """rumoca itself refuses a range that it cannot evaluate."""
    for part in (part for side in split(connect[2:-2], ",") for part in split(side, ".")):
        for subscript in split(part[2:-1], ",") if part[1:] else ():
            if len(split(subscript, ":")) == 1 and not "".join(texts_of(subscript)).isdigit():
                yield subscript
