"""Text as people save it, and text that is safe to show."""

import codecs
import difflib
import re
from collections.abc import Iterable
from pathlib import Path

from fmu_tools.errors import InputError

MEBIBYTE = 2**20

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# Control characters, direction overrides and lone surrogates.
_UNPRINTABLE = "[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"


def read_text(path: Path, *, limit: int, warnings: list[str] | None = None) -> str:
    """Return a file of at most `limit` bytes as text with plain line feeds.

    It may be in UTF-8, UTF-16, UTF-32 or Windows-1252. The last is a guess, and adds a warning.
    """
    try:
        with path.open("rb") as file:
            data = None if path.stat().st_size > limit else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"the file cannot be read: {getattr(error, 'strerror', None) or error}",
            place=str(path),
            remedy="Give the path of a file that exists and that you may read.",
        ) from error
    if data is None or len(data) > limit:
        raise InputError(
            f"the file is larger than the limit of {limit / MEBIBYTE:g} MiB",
            place=str(path),
            remedy="Check that this is the file that you meant, or split it.",
        )
    return decode(data, place=str(path), warnings=warnings)


def decode(data: bytes, *, place: str, warnings: list[str] | None = None) -> str:
    """Decode the contents of a text file, as `read_text` does."""
    if data.startswith(_ARCHIVES):
        raise InputError(
            "this is a workbook or an archive, not a text file",
            place=place,
            remedy="Unpack it, or save the sheet as CSV.",
        )
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = _decode_legacy(data, error, place, warnings) if encoding is None else "\0"
    if "\0" in text:
        raise InputError(
            "this is not a text file, or it is damaged",
            place=place,
            remedy="Check the path, or save the file again as UTF-8.",
        )
    # DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes beside each Latin letter.
    start = data[:1024]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 4:
        return "utf-16-be"
    return None


def _decode_legacy(
    data: bytes, error: UnicodeDecodeError, place: str, warnings: list[str] | None
) -> str:
    line = data.count(b"\n", 0, error.start) + 1
    if not data.decode(errors="ignore").isascii():
        raise InputError(
            "the text is partly UTF-8, and partly in another encoding",
            place=f"{place}, line {line}",
            remedy="Check the letters on this line, and save the file again as UTF-8.",
        ) from error
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        raise InputError(
            "the text is in none of UTF-8, UTF-16 and Windows-1252",
            place=f"{place}, line {line}",
            remedy="Save the file again as UTF-8.",
        ) from error
    if warnings is not None:
        warnings.append(
            f"{place} is not UTF-8 (see line {line}), and was read as Windows-1252. "
            "If letters look wrong, save it as UTF-8."
        )
    return text


def printable(text: str) -> str:
    """Spell out the characters that a terminal would act on. Tabs and line feeds stay."""
    return re.sub(_UNPRINTABLE, lambda match: ascii(match[0])[1:-1], text)


def nearest(word: str, known: Iterable[str]) -> str | None:
    """Return the known word that `word` is most likely a misspelling of, if there is one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(word.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None
