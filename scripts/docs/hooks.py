"""What the site needs beyond the plain Markdown. `mkdocs.yml` names this file."""

import logging
import posixpath
import re
import sys
from pathlib import Path

from mkdocs.structure.files import File

# MkDocs loads this file by its path, and restores the search path afterwards.
sys.path.insert(0, str(Path(__file__).parents[2]))
from scripts.docs.blocks import PAGES, ROOT, filled
from scripts.docs.generate import public_names

_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_FETCHED = re.compile(r'<(?:script|img|iframe|link)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)')
# Users override these methods. Other classes say all in their docstrings.
_MEMBERS = {"Controller": "{members: null, members_order: source}"}


def _in_site(path: Path) -> str:
    """Where a file of the checkout is in the site."""
    path = path.resolve()
    if path == ROOT / "CHANGELOG.md":
        return "changelog.md"
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    # With that ending, a browser shows a scenario or a model instead of saving it.
    return f"checkout/{path.relative_to(ROOT).as_posix()}.txt"


def on_files(files, config):
    """Add the changelog, and each file outside docs/ that a page links to."""
    for page in PAGES[1:]:
        for link in _LINK.findall(page.read_text(encoding="utf-8")):
            path = (page.parent / link).resolve()
            if path.is_file() and not files.get_file_from_path(_in_site(path)):
                files.append(File.generated(config, _in_site(path), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    source, folder = Path(page.file.abs_src_path), posixpath.dirname(page.file.src_uri)
    if page.file.src_uri == "reference/python.md":
        markdown = filled(markdown, "generated", _docstrings)
    return _LINK.sub(
        lambda link: posixpath.relpath(_in_site(source.parent / link[0]), folder or "."), markdown
    )


def _docstrings(_):
    parts = []
    for heading, members in public_names():
        parts.append(f"## {heading}")
        for each in members:
            options = _MEMBERS.get(each.__name__, "{}")
            parts.append(f"::: {each.__module__}.{each.__name__}\n    options: {options}")
    return "\n\n".join(parts)


def on_post_page(output, page, **_):
    for address in _FETCHED.findall(output):
        logging.getLogger("mkdocs.hooks").warning("%s needs a network: %s", page.url, address)
