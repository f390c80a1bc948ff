"""What the commands print. Results go to standard output, and all else to standard error."""

import json
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout

import typer

from fmu_tools.text import printable

_LOGGERS = ("passivenet_fmi", "fmu_tools")
_MOST_WARNINGS = 10


def say(text: str, *, colour: str | None = None, err: bool = False) -> None:
    """Print text as it is, with no control character left for the terminal to act on."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    safe = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    coloured = colour and not os.environ.get("NO_COLOR")
    typer.echo(typer.style(safe, fg=colour, bold=True) if coloured else safe, err=err)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns. Nothing is wrapped or cut, so that names can be copied."""
    rows = [[printable(" ".join(cell.split("\n"))) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    say("\n".join(f"  {line}" for line in lines))


def say_list(title: str, lines: Sequence[str]) -> None:
    if lines:
        say("\n  ".join([f"{title}:", *lines]))


def say_json(content: Mapping[str, object]) -> None:
    """Print strict JSON, with null for a number that is not finite."""
    loose = json.dumps({"format": 1, **content}, default=os.fspath)
    typer.echo(json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=2))


class Progress(logging.Handler):
    """Shows the library's log on standard error, with the time since the start."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn([record.getMessage()])
        else:
            say(f"[{time.monotonic() - self._start:5.1f} s] {record.getMessage()}", err=True)

    def warn(self, warnings: Iterable[str], *, rest_in: object = None) -> None:
        """Print each warning once. Only the first few, if the file `rest_in` holds them all."""
        new = [warning for warning in dict.fromkeys(warnings) if warning not in self._warned]
        self._warned.update(new)
        shown = new[: _MOST_WARNINGS if rest_in else None]
        for warning in shown:
            say(f"warning: {warning}", colour="yellow", err=True)
        if len(shown) < len(new):
            say(f"{len(new) - len(shown):,} more warnings are in {rest_in}.", err=True)


@contextmanager
def working(*, quiet: bool = False) -> Iterator[Progress]:
    """Show progress, and keep whatever else is printed meanwhile off standard output."""
    progress = Progress()
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    for logger in levels:
        logger.addHandler(progress)
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
    # Native code and child processes write to the descriptor, not to sys.stdout.
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield progress
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)
        for logger, level in levels.items():
            logger.removeHandler(progress)
            logger.setLevel(level)
