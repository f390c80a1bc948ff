"""Find the samples in a page of the manual. As a script, run them in the working folder.

Blocks fenced as `sh` and `python` run in order, and the Python blocks share their variables.
A block with title="NAME" is written to that file instead. A line `<!-- not run: REASON -->`
before a block leaves it out.
"""

import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple

FENCE = re.compile(
    r"(?:^ *<!-- not run: (?P<excuse>[^\n]*\w[^\n]*) -->\n+)?"
    r"^(?P<indent> *)(?P<ticks>`{3,})(?P<language>\w*)(?: title=\"(?P<title>[^\"\n]+)\")?[^\n]*\n"
    r"(?P<text>.*?)^(?P=indent)(?P=ticks)$",
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    line: int
    language: str
    title: str | None
    excuse: str | None
    text: str


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            text.count("\n", 0, match.start("text")),
            *match.group("language", "title", "excuse"),
            textwrap.dedent(match["text"]),
        )
        for match in FENCE.finditer(text)
    ]


def run(page):
    variables = {"__name__": "__main__"}
    sys.path[0] = str(Path.cwd())
    for block in blocks(page):
        if block.excuse:
            continue
        print(f"--- {page.name}, line {block.line}", flush=True)
        if block.title:
            Path(block.title).parent.mkdir(parents=True, exist_ok=True)
            Path(block.title).write_text(block.text, encoding="utf-8")
        elif block.language == "sh":
            subprocess.run(["bash", "-euo", "pipefail", "-c", block.text], check=True)
        elif block.language == "python":
            exec(compile("\n" * block.line + block.text, page, "exec"), variables)


def run_apart(page, folder, python, environment):
    """Run the page's samples in a process of their own, and return it with all that it printed."""
    return subprocess.run(
        [python, "-u", __file__, page],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=900,
    )


if __name__ == "__main__":
    run(Path(sys.argv[1]))
