"""Small static HTML for `_repr_html_`. It takes plain values, so that any layer may use it."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from fmu_tools.arrays import Floats

_MOST_LINES = 30
_MOST_POINTS = 500
_COLOURS = ("#2a6fbb", "#d9730d", "#2e8b57", "#b8405e", "#7759b3", "#1b96a3", "#8a6d3b", "#6b7785")
_WIDTH, _HEIGHT, _LEFT, _BELOW = 560, 220, 70, 22


def card(
    title: str,
    facts: Iterable[tuple[str, str | float | None]],
    *,
    notes: Iterable[str] = (),
    figure: str = "",
) -> str:
    """A title, the facts that are not None, and notes. `figure` comes from `line_plot`."""
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(label)}</th><td style="text-align:left">'
        f"{escape(value if isinstance(value, str) else f'{value:.6g}')}</td></tr>"
        for label, value in facts
        if value is not None
    )
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    # The classes keep MathJax from taking a name with dollar signs for a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(title)}</strong></p>{figure}<table>{rows}</table>"
        f"{f'<ul>{items}</ul>' if items else ''}</div>"
    )


def line_plot(x: Floats, columns: Floats, names: Sequence[str]) -> str:
    """An SVG plot of columns against x. Of many columns, it shows those that move furthest."""
    if columns.size == 0:
        return ""
    rows = np.unique(np.linspace(0, len(x) - 1, _MOST_POINTS).astype(np.intp))
    x, columns = x[rows], np.clip(np.nan_to_num(columns[rows]), -1e300, 1e300)
    shown = np.sort(np.argsort(-np.ptp(columns, axis=0), kind="stable")[:_MOST_LINES])
    low, high = columns[:, shown].min(), columns[:, shown].max()
    across = _LEFT + (x - x[0]) / (x[-1] - x[0] or 1.0) * (_WIDTH - _LEFT)
    lines = []
    for count, column in enumerate(shown):
        down = (high - columns[:, column]) / (high - low or 1.0) * (_HEIGHT - _BELOW - 4) + 2
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across, down, strict=True))
        lines.append(
            f'<polyline points="{points}" fill="none" stroke="{_COLOURS[count % len(_COLOURS)]}">'
            f"<title>{escape(names[column])}</title></polyline>"
        )
    labels = (
        (_LEFT - 6, 12, "end", high),
        (_LEFT - 6, _HEIGHT - _BELOW, "end", low),
        (_LEFT, _HEIGHT - 4, "start", x[0]),
        (_WIDTH, _HEIGHT - 4, "end", x[-1]),
    )
    ticks = "".join(
        f'<text x="{a}" y="{b}" text-anchor="{anchor}">{value:.5g}</text>'
        for a, b, anchor, value in labels
    )
    left_out = len(names) - len(shown)
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" font-size="11" fill="currentColor">'
        f'<path d="M{_LEFT},0V{_HEIGHT - _BELOW}H{_WIDTH}" fill="none" stroke="#999"/>'
        f"{''.join(lines)}{ticks}</svg>"
        + (f"<p>{left_out:,} that move less are not drawn.</p>" if left_out else "")
    )
