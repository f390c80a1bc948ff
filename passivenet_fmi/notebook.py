"""Static HTML for `_repr_html_`. It takes plain values, so that any layer may use it."""

from collections.abc import Iterable, Sequence
from html import escape

from passivenet_fmi.plots.svg import svg
from passivenet_fmi.plots.traces import Figure

_LEFT = 'style="text-align:left;padding-right:1em"'


def card(
    title: str,
    facts: Iterable[tuple[str, str | float | None]],
    *,
    notes: Iterable[str] = (),
    figures: Iterable[Figure] = (),
    rows: Sequence[Sequence[str]] = (),
) -> str:
    """A title, the facts that are not None, notes, plots, and a table whose first row names it."""
    known = "".join(
        f"<tr>{_cells('th', [label])}"
        f"{_cells('td', [value if isinstance(value, str) else f'{value:.6g}'])}</tr>"
        for label, value in facts
        if value is not None
    )
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    table = "".join(f"<tr>{_cells('td' if n else 'th', row)}</tr>" for n, row in enumerate(rows))
    # The classes keep MathJax from taking a name with dollar signs for a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(title)}</strong></p><table>{known}</table>"
        f"{f'<ul>{items}</ul>' if items else ''}<div>{''.join(map(svg, figures))}</div>"
        f"{f'<table>{table}</table>' if len(rows) > 1 else ''}</div>"
    )


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag} {_LEFT}>{escape(text)}</{tag}>" for text in texts)
