"""Figures as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import psutil


def number(value: float) -> str:
    """Three significant digits, with no exponent for large values."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    if (listing := Path("/proc/cpuinfo")).exists():
        model = re.search(r"model name\s*: (.*)", listing.read_text())
        processor = model[1] if model else processor
    return (
        f"Measured on {os.cpu_count()} cores of {processor} with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, under {platform.system()} and "
        f"Python {platform.python_version()}. The load average beforehand was "
        f"{psutil.getloadavg()[0]:.1f}; above 1, other work distorts the times."
    )


def update_page(page: Path, name: str, markdown: str) -> None:
    """Replace what stands between `<!-- figures: NAME -->` and `<!-- end -->`."""
    opening, closing = f"<!-- figures: {name} -->\n", "<!-- end -->"
    before, found, rest = page.read_text(encoding="utf-8").partition(opening)
    if not found or closing not in rest:
        raise SystemExit(f"{page} has no {opening.strip()} that is followed by {closing}")
    after = rest[rest.index(closing) :]
    page.write_text(f"{before}{opening}\n{markdown}\n\n{after}", encoding="utf-8")
