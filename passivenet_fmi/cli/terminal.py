"""What the commands print. Results go to standard output, and all else to standard error."""

import json
import os
import sys
from collections.abc import Mapping, Sequence

import typer

from fmu_tools.text import printable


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
