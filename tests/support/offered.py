"""All that programs can rely on, as data. Run this module at a release to record it."""

import dataclasses
import enum
import inspect
import json
import typing

import pytest
import typer

import fmu_tools
import passivenet_fmi
from passivenet_fmi.cli.commands import app
from passivenet_fmi.model.ports import entries

PACKAGES = (passivenet_fmi, fmu_tools)
SPECIAL_METHODS = ("__getitem__", "__iter__", "__len__", "__call__", "_repr_html_")


def offered():
    return {"names": names(), "commands": commands(), "keys": keys(), "plugin": plugin()}


def names():
    """Each public name. Of the other classes that their fields hold, programs read the fields."""
    found = {}

    def add(name, thing):
        found[name] = {"parameters": parameters(thing)}
        if inspect.isclass(thing):
            found[name] |= {
                "fields": list(fields(thing)),
                "bases": [base.__name__ for base in thing.__mro__[1:] if base.__name__ in public],
                "abstract": sorted(getattr(thing, "__abstractmethods__", ())),
                "members": members(thing),
            }
            add_held(name, thing)

    def add_held(name, kind):
        for field, annotation in fields(kind).items():
            for inner in classes_in(annotation):
                if inner.__name__ not in public:
                    found[f"{name}.{field}"] = {"parameters": [], "fields": list(fields(inner))}
                    add_held(f"{name}.{field}", inner)

    public = {name for package in PACKAGES for name in package.__all__}
    for package in PACKAGES:
        for name in package.__all__:
            add(f"{package.__name__}.{name}", getattr(package, name))
    return found


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(tuple(p.__name__ for p in PACKAGES))


def classes_in(annotation):
    if inspect.isclass(annotation) and is_ours(annotation):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes_in(argument)


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    if hasattr(kind, "model_fields"):
        return {name: field.annotation for name, field in kind.model_fields.items()}
    return dict.fromkeys(getattr(kind, "_fields", ()))


def members(kind):
    """Methods with their parameters, and properties and class attributes with None."""
    return {
        name: parameters(member) if inspect.isfunction(member) else None
        for base in reversed(kind.__mro__)
        if is_ours(base)
        for name, member in vars(base).items()
        if not name.startswith(("_", "model_")) or name in SPECIAL_METHODS
        if name not in fields(kind)
    }


def parameters(function):
    """Rows of name, kind and default. The default is None where the parameter is required."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    return [[p.name, p.kind.name, default(p)] for p in signature.parameters.values()]


def default(parameter):
    if parameter.default is parameter.empty:
        return "any" if parameter.kind.name.startswith("VAR_") else None
    plain = isinstance(parameter.default, str | int | float | None)
    return repr(parameter.default) if plain else "any"


def commands():
    group = typer.main.get_command(app)
    return {name: flags(command) for name, command in {"": group, **group.commands}.items()}


def flags(command):
    """Options go by each of their spellings, and arguments by their position."""
    hints = typing.get_type_hints(inspect.unwrap(command.callback))
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    return {
        spelling: {
            "required": p.required,
            "values": 0 if getattr(p, "is_flag", False) else p.nargs,
            "repeats": p.multiple,
            "default": None if p.default is None else ", ".join(map(str, entries(p.default))),
            "choices": choices(hints.get(p.name)),
        }
        for p in command.params
        for spelling in ([f"argument {arguments.index(p) + 1}"] if p in arguments else p.opts)
    }


def choices(hint):
    if isinstance(hint, enum.EnumType):
        return [str(member.value) for member in hint]
    if typing.get_origin(hint) is typing.Literal:
        return [str(word) for word in typing.get_args(hint)]
    return [word for inner in typing.get_args(hint) for word in choices(inner)]


def keys():
    """For each key of a scenario, the types and words that it takes, and the keys that it needs."""
    from passivenet_fmi.scenario.starter import packaged

    schema, found = json.loads(packaged("scenario.schema.json")), {}

    def visit(path, node):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        entry = found.setdefault(path, {"takes": [], "needs": []})
        words = node.get("enum", [node["const"]] if "const" in node else [])
        types = node.get("type", [])
        entry["takes"] += list(map(repr, words)) or ([types] if isinstance(types, str) else types)
        entry["needs"] += node.get("required", [])
        for choice in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            visit(path, choice)
        for key, inner in node.get("properties", {}).items():
            visit(f"{path}.{key}", inner)
        for inner in (node.get("items"), *node.get("prefixItems", ())):
            if isinstance(inner, dict):
                visit(f"{path}[]", inner)
        if isinstance(node.get("additionalProperties"), dict):
            visit(f"{path}.*", node["additionalProperties"])

    visit("scenario", schema)
    return found


def plugin():
    from passivenet_fmi import pytest_plugin

    found = []

    class Parser:
        def getgroup(self, *_, **__):
            return self

        def addoption(self, name, *_, **__):
            found.append(name)

        addini = addoption

    pytest_plugin.pytest_addoption(Parser())
    fixture = type(pytest.fixture(lambda: None))
    return found + [name for name, item in vars(pytest_plugin).items() if type(item) is fixture]


def as_text(content, depth=2):
    """JSON with a line for each name, command and key."""
    if not depth or not isinstance(content, dict):
        return json.dumps(content)
    lines = (f"{json.dumps(key)}: {as_text(value, depth - 1)}" for key, value in content.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    print(as_text(offered()))
