"""Show the library's log while it works: as a bar on a terminal, and as lines elsewhere."""

import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stdout

from fmu_tools.text import printable
from passivenet_fmi import progress
from passivenet_fmi.cli.terminal import say

_MOST_WARNINGS = 10
# Where there is no bar, a phase says how far it has got at intervals of this many seconds.
_LINE_SECONDS = 10.0


class Lines(logging.Handler):
    """Writes to standard error, with the time since the start."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._last_line = time.monotonic()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.WARNING:
            self.warn([text])
        elif record.name != progress.log.name:
            self._note(text)
        elif hasattr(record, "done"):
            self._advance(vars(record)["done"], vars(record)["total"], text)
        else:
            self._announce(text)

    def warn(self, warnings: Iterable[str], *, rest_in: object = None) -> None:
        """Print each warning once. Only the first few, if the file `rest_in` holds them all."""
        new = [warning for warning in dict.fromkeys(warnings) if warning not in self._warned]
        self._warned.update(new)
        shown = new[: _MOST_WARNINGS if rest_in else None]
        for warning in shown:
            self._say(f"warning: {warning}", "yellow")
        if len(shown) < len(new):
            self._say(f"{len(new) - len(shown):,} more warnings are in {rest_in}.")

    def _say(self, text: str, colour: str | None = None) -> None:
        say(text, colour=colour, err=True)

    def _note(self, text: str) -> None:
        self._last_line = time.monotonic()
        self._say(f"[{self._last_line - self._start:5.1f} s] {text}")

    def _announce(self, phase: str) -> None:
        self._note(phase)

    def _advance(self, done: float, total: float | None, text: str) -> None:
        if time.monotonic() > self._last_line + _LINE_SECONDS:
            self._note(f"  {text}")


class Bar(Lines):
    """Draws the present phase as a bar, below whatever else is said."""

    def __init__(self) -> None:
        from rich import progress as bars
        from rich.console import Console

        super().__init__()
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TextColumn("{task.fields[text]}", markup=False),
            bars.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def close(self) -> None:
        self._bar.stop()
        super().close()

    def _say(self, text: str, colour: str | None = None) -> None:
        self._bar.console.out(printable(text), style=colour, highlight=False)

    def _announce(self, phase: str) -> None:
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._bar.add_task(printable(phase), total=None, text="")
        self._bar.start()

    def _advance(self, done: float, total: float | None, text: str) -> None:
        for task in self._bar.task_ids:
            self._bar.update(task, completed=done, total=total, text=text)


@contextmanager
def working(*, quiet: bool = False) -> Iterator[Lines]:
    """Show progress, and keep whatever else is printed meanwhile off standard output."""
    draws = not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    handler = Bar() if draws else Lines()
    packages = [logging.getLogger(name) for name in ("passivenet_fmi", "fmu_tools")]
    levels = {logger: logger.level for logger in (*packages, progress.log)}
    for logger in packages:
        logger.addHandler(handler)
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
    progress.log.setLevel(logging.WARNING if quiet else logging.DEBUG)
    # Native code and child processes write to the descriptor, not to sys.stdout.
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield handler
    finally:
        handler.close()
        os.dup2(standard_output, 1)
        os.close(standard_output)
        for logger, level in levels.items():
            logger.removeHandler(handler)
            logger.setLevel(level)
