"""A model as scalar variables and equations, and the ways in which reading one can end."""

from dataclasses import dataclass, field
from typing import Any, Literal

from fmu_tools.export.expressions import Graph, Node

Json = Any
Span = tuple[int, int]  # bytes in a source file
TIME = 0  # the index of the variable `time`

Role = Literal["time", "unknown", "derivative", "input", "parameter", "computed", "constant"]
Type = Literal["Real", "Integer", "Boolean"]


class Unsupported(Exception):
    """Valid Modelica, perhaps, but outside the built-in exporter's subset."""

    def __init__(self, construct: str, span: Span | None = None) -> None:
        super().__init__(construct)
        self.construct = construct
        self.span = span


@dataclass
class Variable:
    """A scalar. A `parameter` can be set in the FMU; a `computed` one follows from others."""

    name: str
    role: Role
    type: Type = "Real"
    is_output: bool = False
    start: Node | None = None  # None where the source gives none
    fixed: bool = False
    value: float = 0.0  # of a parameter, a constant or an input, before anything is set
    nominal: float | None = None
    minimum: float | None = None
    maximum: float | None = None
    unit: str = ""
    display_unit: str = ""
    quantity: str = ""
    is_relative: bool = False  # a difference, to which a unit's offset does not apply
    description: str = ""
    span: Span | None = None


@dataclass(frozen=True)
class Equation:
    residual: Node
    span: Span | None


@dataclass(frozen=True)
class Assert:
    holds: Node
    message: tuple[str | Node, ...]
    is_error: bool
    initial_only: bool


@dataclass
class Model:
    name: str
    description: str
    graph: Graph
    variables: list[Variable]
    derivatives: dict[int, int] = field(default_factory=dict)  # by state
    bindings: dict[int, Node] = field(default_factory=dict)  # of computed parameters
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    asserts: list[Assert] = field(default_factory=list)
    experiment: dict[str, float] = field(default_factory=dict)  # as DefaultExperiment has it
    warnings: list[str] = field(default_factory=list)

    def indices(self, *roles: Role) -> list[int]:
        return [index for index, variable in enumerate(self.variables) if variable.role in roles]


def span_of(node: Json) -> Span | None:
    """Return the first place in the source that a node of the flat model mentions."""
    pending = [node]
    for item in pending:
        if isinstance(item, dict):
            span = item.get("span") or item.get("source_span")
            if span and span["end"] > span["start"]:
                return span["start"], span["end"]
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)
    return None


def tagged(node: Json) -> tuple[str, Json]:
    """Split a node of the flat model into its kind and its fields."""
    if isinstance(node, str):
        return node, {}
    ((kind, fields),) = node.items()
    return kind, fields
