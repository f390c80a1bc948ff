"""Asserts that are added to the plain text, since rumoca does not heed the bounds of arrays.

It drops a `connect` whose subscript is out of range, and it enlarges an array to fit the subscripts
in a for-equation. It does unroll asserts, so the reader can check these, and then leaves them out.
"""

from collections.abc import Iterator, Sequence

from fmu_tools.export.language.tokens import Token, Tokens, closing, split, texts_of

SIZE, ELEMENT = "<size guard>", "<element guard>"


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
    for side in split(statement[2:-2], ",") if statement[0].text == "connect" else ():
        message = say(f'"{ELEMENT}"')
        for k, part in enumerate(split(side, ".")):
            is_plain = part and not part[0].text.startswith("'")
            if not is_plain or not {":", "{", "end"}.isdisjoint(texts_of(part)):
                break
            message += say("+", f'"{"." * bool(k)}{part[0].text}"')
            for axis, subscript in enumerate(
                split(part[2 : closing(part, 1)], ",") if part[1:] else ()
            ):
                opening = '","' if axis else '"["'
                message += [*say("+", opening, "+", "String", "("), *subscript, *say(")")]
            if part[1:]:
                message += say("+", '"]"')
                yield [*say("assert", "(", "time", ">", "0", ","), *message, *say(")", ";")]
