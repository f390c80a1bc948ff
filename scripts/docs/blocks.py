"""Blocks of a page that a script fills: `<!-- KIND: NAME -->`, the content, `<!-- end -->`."""

import re
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def filled(text: str, kind: str, content: Callable[[str], str]) -> str:
    """The text, with each block of this kind holding `content(NAME)`."""
    block = re.compile(rf"^(<!-- {kind}: ([^\n]+) -->\n).*?^(?=<!-- end -->)", re.M | re.S)
    return block.sub(lambda found: f"{found[1]}\n{content(found[2]).strip()}\n\n", text)


def fill(page: Path, kind: str, content: Callable[[str], str]) -> None:
    text = filled(page.read_text(encoding="utf-8"), kind, content)
    page.write_text(text, encoding="utf-8", newline="\n")
