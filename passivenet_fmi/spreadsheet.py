"""Names in CSV cells, kept from being run as formulas when a spreadsheet opens the file.

An apostrophe goes before whatever would start a formula. That includes text after a semicolon or
a tab, where a spreadsheet with other regional settings splits the cell. Apostrophes that were
there already get one more, so that `unguard` undoes `guard` exactly.
"""

import re

_START = r"(^|[;\t\r\n])"
_FORMULA = r"(?=[ ']*[=+\-@\t\r\n＝＋－＠])"
_UNGUARDED = re.compile(_START + _FORMULA)
_GUARDED = re.compile(_START + "'" + _FORMULA)


def guard(text: str) -> str:
    return _UNGUARDED.sub(r"\1'", text)


def unguard(text: str) -> str:
    return _GUARDED.sub(r"\1", text) if "'" in text else text
