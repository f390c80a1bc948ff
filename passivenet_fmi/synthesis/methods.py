"""The methods by name. Each is imported on first use, so that a child process stays light."""

from dataclasses import fields
from importlib import import_module
from typing import Any

from fmu_tools.errors import InputError
from fmu_tools.text import nearest
from passivenet_fmi.synthesis.problem import Method, Problem

__all__ = ["METHODS", "Method", "Problem", "make_method", "method_options"]

# A method's module is its name with underscores; these are the classes.
METHODS = {
    "certified": "Certified",
    "three-experiment": "ThreeExperiment",
    "lti": "Lti",
    "iterative": "Iterative",
    "ramp": "Ramp",
    "extremum-seeking": "ExtremumSeeking",
    "fixed": "Fixed",
}


def method_options(name: str) -> tuple[str, ...]:
    return tuple(field.name for field in fields(_method_class(name)))


def make_method(name: str, /, **options: object) -> Method:
    known = method_options(name)
    for option in options:
        if option not in known:
            meant = nearest(option, known)
            raise InputError(
                f"it has no option {option!r}",
                place=f"method {name!r}",
                remedy=f"Did you mean {meant!r}?" if meant else f"Its options: {', '.join(known)}.",
            )
    method: Method = _method_class(name)(**options)
    return method


def _method_class(name: str) -> Any:
    if not isinstance(name, str) or name not in METHODS:
        meant = nearest(str(name), METHODS)
        raise InputError(
            f"there is no method {name!r}",
            place="method",
            remedy=f"Did you mean {meant!r}?" if meant else f"Choose from {', '.join(METHODS)}.",
        )
    return getattr(import_module(f"{__package__}.{name.replace('-', '_')}"), METHODS[name])
