"""Fill the manual's `generated` blocks from the source: `python -m scripts.docs.generate`.

The pages are committed, so that they read as plain Markdown. A test fails where one is stale.
"""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

from pydantic import BaseModel
from typer.main import get_command

import fmu_tools
import passivenet_fmi
from passivenet_fmi.cli.commands import app
from passivenet_fmi.scenario.schema import json_schema
from scripts.docs.blocks import PAGES, ROOT, fill

# The heading of each group of public names, by the start of their modules' names. The first fits.
_GROUPS = {
    "Errors": ("fmu_tools.errors",),
    "FMUs and Modelica": ("fmu_tools",),
    "Controllers": ("passivenet_fmi.model.controllers",),
    "Agents, networks and scenarios": ("passivenet_fmi.model", "passivenet_fmi.scenario"),
    "Jobs": ("passivenet_fmi.study", "passivenet_fmi.export", "passivenet_fmi.report.write"),
    "Steady states and passivity": ("passivenet_fmi.analysis",),
    "What jobs return": ("passivenet_fmi",),
}
_FIRST_GROUPS = "Jobs", "What jobs return", "Agents, networks and scenarios", "Controllers"
_TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false", "array": "list"}


def content(name: str) -> str:
    kind, _, argument = name.partition(" ")
    return _WRITERS[kind](argument)


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in lines)


def _file(path: str) -> str:
    text = (ROOT / path).read_text(encoding="utf-8")
    return f'```{path.rpartition(".")[2]} title="{path}"\n{text}```'


def _keys(section: str) -> str:
    schema = json_schema()
    entry = schema["properties"][section]
    model = schema["$defs"][entry.get("items", entry)["$ref"].rpartition("/")[2]]
    rows = [
        [f"`{key}`", _value(field), field["description"]]
        for key, field in model["properties"].items()
    ]
    return f"{model['description']}\n\n{_table(['Key', 'Value', 'Meaning'], rows)}"


def _value(field: dict[str, Any]) -> str:
    if choices := field.get("anyOf") or field.get("oneOf"):
        return " or ".join(dict.fromkeys(map(_value, choices)))
    if "enum" in field:
        return ", ".join(f'`"{c}"`' if isinstance(c, str) else f"`{c}`" for c in field["enum"])
    kind = "table" if field["type"] == "object" else _TYPES.get(field["type"], field["type"])
    for limit, sign in ("exclusiveMinimum", ">"), ("minimum", "≥"):
        if limit in field:
            return f"{kind} {sign} {field[limit]:g}"
    return kind


def _commands() -> dict[str, Any]:
    return get_command(app).commands


def _command_list(_: str) -> str:
    rows = [[f"[`{name}`](#{name})", each.help] for name, each in _commands().items()]
    return _table(["Command", "What it does"], rows)


def _usage(option: Any) -> str:
    if option.param_type_name == "argument":
        return option.metavar
    if option.is_flag:
        return ", ".join(option.opts)
    return f"{option.opts[0]} {option.metavar or 'CHOICE'}"


def _row(option: Any) -> list[str]:
    meaning = option.help
    if not option.metavar and not option.is_flag:
        # Releases of Typer keep an option's choices in different places.
        kind = getattr(option, "type_descriptor", None) or option.type
        meaning += f" Choices: {', '.join(kind.choices)}."
    default = option.default[0] if isinstance(option.default, list) else option.default
    if default is not None and default is not False:
        meaning += f" Default: {default}."
    # An escaped bar would show its backslash inside a table's code.
    return [f"`{_usage(option).replace('|', ' or ')}`", meaning]


def _shared() -> dict[tuple[str, ...], list[str]]:
    """The commands that take each option, where several take the very same."""
    users: dict[tuple[str, ...], list[str]] = {}
    for name, command in _commands().items():
        for option in command.params:
            if option.param_type_name == "option":
                users.setdefault(tuple(_row(option)), []).append(name)
    return {row: names for row, names in users.items() if len(names) > 1}


def _shared_options(_: str) -> str:
    rows = [
        [usage, ", ".join(f"`{name}`" for name in names), meaning]
        for (usage, meaning), names in _shared().items()
    ]
    return _table(["Option", "Commands", "Meaning"], rows)


def _command(name: str) -> str:
    options, shared = _commands()[name].params, _shared()
    needed = [_usage(o) for o in options if o.required or o.param_type_name == "argument"]
    usage = " ".join(["passivenet", name, *needed, *["[OPTIONS]"] * (len(options) > len(needed))])
    own = [row for row in map(_row, options) if tuple(row) not in shared]
    others = ", ".join(f"`{o.opts[0]}`" for o in options if tuple(_row(o)) in shared)
    parts = [
        f"```text\n{usage}\n```",
        own and _table(["Argument or option", "Meaning"], own),
        others and f"Of the [shared options](#shared-options), it takes {others}.",
    ]
    return "\n\n".join(filter(None, parts))


def public_names() -> Iterator[tuple[str, list[Any]]]:
    """Each group's heading, with its classes and functions."""
    groups: dict[str, list[Any]] = {heading: [] for heading in (*_FIRST_GROUPS, *reversed(_GROUPS))}
    names = {n: getattr(m, n) for m in (fmu_tools, passivenet_fmi) for n in m.__all__}
    for _, each in sorted(names.items()):
        heading = next(h for h, starts in _GROUPS.items() if each.__module__.startswith(starts))
        groups[heading].append(each)
    yield from groups.items()


def _python(_: str) -> str:
    """The docstrings as plain Markdown. The site shows them through mkdocstrings instead."""
    parts = []
    for heading, members in public_names():
        parts.append(f"## {heading}")
        for each in members:
            parts += [f"### {each.__name__}", _call(each), inspect.cleandoc(each.__doc__)]
    return "\n\n".join(filter(None, parts))


def _call(each: Any) -> str:
    if inspect.isclass(each) and issubclass(each, Exception | BaseModel):
        return ""
    signature = inspect.signature(each)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    call = str(inspect.Signature(bare)).replace("<factory>", "…")
    return f"`{each.__name__}{call}`"


_WRITERS = {
    "file": _file,
    "keys": _keys,
    "commands": _command_list,
    "shared-options": _shared_options,
    "command": _command,
    "python": _python,
}

if __name__ == "__main__":
    for page in PAGES:
        fill(page, "generated", content)
