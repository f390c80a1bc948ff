"""The controller as a C file and its header, with what a firmware's author must know."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

from fmu_tools.errors import InputError
from passivenet_fmi.export.law import delay_of, law_in_c
from passivenet_fmi.export.packing import replacing
from passivenet_fmi.export.signals import Signal, signals_of
from passivenet_fmi.report.result import Result

_MARK = "/* Written by passivenet export."
# C has no escapes in the name of an included file.
_NOT_INCLUDABLE = r'["\\\x00-\x1f\x7f\u2028-\u202e\u2066-\u2069]|\?\?'


def header_of(source: Path) -> Path:
    return source.with_suffix(".h")


def write_c_files(result: Result, out: Path, *, period: float, warnings: Sequence[str]) -> None:
    """Write `out` and its header. The warnings go into the header, which outlasts the terminal."""
    header = header_of(out)
    if re.search(_NOT_INCLUDABLE, header.name) or header.name.lower() == "math.h":
        raise InputError(
            f"C cannot include a header of its own named {header.name!r}",
            place=str(out),
            remedy="Choose a plainer name, such as controller.c.",
        )
    law = law_in_c(result, period, header.name)
    about = "\n".join(f" * {line}".rstrip() for line in _about(result, period, warnings))
    with replacing(out) as new_source, replacing(header) as new_header:
        _require_ours(header)
        new_source.write_bytes(os.fsencode(f"{_MARK} See the header. */\n\n{law.source}"))
        new_header.write_bytes(f"{_MARK}\n *\n{about}\n */\n\n{law.header}".encode("ascii"))


def _require_ours(header: Path) -> None:
    """The user named only the C file, and may have a header of that name."""
    if header.exists() and _MARK.encode() not in header.read_bytes():
        raise InputError(
            "the export would replace this header, which it did not write",
            place=str(header),
            remedy="Choose another name with --out, or move the header away.",
        )


def _about(result: Result, period: float, warnings: Sequence[str]) -> Iterator[str]:
    name = f" {_quoted(result.name)}" if result.name else ""
    yield f"The {result.controller.kind} controllers of the network{name}."
    yield ""
    timing = f"Read the outputs and call passivenet_step every {period!r} s. "
    if result.deployment:
        timing += (
            f"The run's verdict, {result.verdict}, is for inputs that apply {delay_of(result)!r} s "
            "after the outputs were read. That delay is your system's: this code adds none."
        )
    else:
        timing += (
            f"Apply the inputs at once. The run's verdict, {result.verdict}, is for the continuous "
            "loop, and not for this period."
        )
    for paragraph in (timing, *(f"WARNING: {warning}" for warning in warnings)):
        yield from textwrap.wrap(_harmless(paragraph), 96)
        yield ""
    yield "The entries of `outputs` and `inputs`. Until the first inputs apply, give the idle ones."
    several = len(result.port_weights) > 1
    for position, signal in enumerate(signals_of(result)):
        port = f", port {signal.port}" if several else ""
        yield f"  [{position}] {_quoted(signal.agent.name)}{port}: {_facts(signal, result)}"


def _facts(signal: Signal, result: Result) -> str:
    low, high = signal.input_range
    idle = signal.input_offset if low is None else max(low, signal.input_offset)
    parts = []
    if signal.agent.origin:
        parts += [
            f"output {_quoted(signal.output)}{_in(signal.output_unit)}",
            f"input {_quoted(signal.input)}{_in(signal.input_unit)}",
        ]
    elif result.ports and (unit := result.ports[signal.port].output_unit):
        parts.append(f"output{_in(unit)}")
    parts.append(f"idle {idle if high is None else min(high, idle)!r}")
    parts += [f"{side} {end!r}" for side, end in (("min", low), ("max", high)) if end is not None]
    return ", ".join(parts)


def _in(unit: str | None) -> str:
    return f" in {_quoted(unit)}" if unit else ""


def _quoted(name: str) -> str:
    """A JSON string in ASCII, on one line, that can stand in a C comment."""
    return _harmless(json.dumps(name))


def _harmless(text: str) -> str:
    """Spell out whatever would open or close a comment, begin a trigraph, or is not plain ASCII."""
    return re.sub(r"(?<=/)\*|\*(?=/)|(?<=\?)\?|[^ -~]", lambda c: f"\\u{ord(c[0]):04x}", text)
