"""Figures as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import psutil


def number(value: float) -> str:
    """Three significant digits, with no exponent for large values."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


@dataclass
class Section:
    """What one part found: figures against their targets, then tables of detail."""

    checks: list[tuple[str, str, str, bool]] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    def at_least(self, what: str, values: Sequence[float], target: float, unit: str = "") -> None:
        self._add(what, values, f"at least {target:g}{unit}", min(values) >= target, unit)

    def at_most(self, what: str, values: Sequence[float], target: float, unit: str = "") -> None:
        self._add(what, values, f"at most {target:g}{unit}", max(values) <= target, unit)

    def _add(self, what: str, values: Sequence[float], target: str, met: bool, unit: str) -> None:
        self.checks.append((what, " / ".join(map(number, values)) + unit, target, met))

    def markdown(self) -> str:
        rows = [(*cells, "yes" if met else "**no**") for *cells, met in self.checks]
        targets = [table(("Figure", "Measured", "Target", "Met"), rows)] if rows else []
        return "\n\n".join(targets + self.details)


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
