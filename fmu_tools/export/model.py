"""A model as scalar variables and equations, and the ways in which reading one can end."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Literal

from fmu_tools.export.expressions import Graph, Node, bits, substitute
from fmu_tools.export.refusal import Span

Json = Any
TIME = 0  # the index of the variable `time`

Role = Literal[
    "time", "unknown", "derivative", "input", "parameter", "computed", "constant", "homotopy"
]
Type = Literal["Real", "Integer", "Boolean"]


class Unsupported(Exception):
    """Valid Modelica, perhaps, but outside the built-in exporter's subset."""

    def __init__(self, construct: str, span: Span | None = None) -> None:
        super().__init__(construct)
        self.construct = construct
        self.span = span


class Invalid(Unsupported):
    """Not valid Modelica. `construct` is a whole clause."""


@dataclass
class Variable:
    """A scalar. A `parameter` can be set in the FMU; a `computed` one follows from others."""

    name: str
    role: Role
    type: Type = "Real"
    is_output: bool = False
    start: Node | None = None  # None where the source gives none
    start_depth: float = math.inf  # how far down the components `start` was given
    fixed: bool = False
    state_select: int = 0  # from -2 for `never` to 2 for `always`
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
    blended: Node | None = None  # the residual on the way from `homotopy`'s simplified form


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
    dependent_states: list[int] = field(default_factory=list)  # states before index reduction
    bindings: dict[int, Node] = field(default_factory=dict)  # of computed parameters
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    asserts: list[Assert] = field(default_factory=list)
    experiment: dict[str, float] = field(default_factory=dict)  # as DefaultExperiment has it
    warnings: list[str] = field(default_factory=list)

    def indices(self, *roles: Role) -> list[int]:
        return [index for index, variable in enumerate(self.variables) if variable.role in roles]

    @property
    def start_time(self) -> float:
        return self.experiment.get("startTime", 0.0)

    def add_derivative(self, index: int) -> None:
        name = self.variables[index].name
        if self.variables[index].role == "derivative":  # FMI writes der(der(x)) as der(x,2)
            inner, order = re.findall(r"(?s)der\((.*?)(?:,(\d+))?\)$", name)[0]
            name = f"{inner},{int(order or 1) + 1}"
        self.derivatives[index] = len(self.variables)
        self.variables.append(
            Variable(f"der({name})", "derivative", span=self.variables[index].span)
        )

    def in_settable_terms(self, node: Node) -> Node:
        """Replace computed parameters by what they are computed from."""
        for _ in self.bindings:
            if not any(index in self.bindings for index in bits(node.uses)):
                break
            node = substitute(node, self.bindings)
        return node

    def default(self, node: Node) -> float | None:
        """Return the value while no parameter is set, if only parameters decide it."""
        node = self.in_settable_terms(node)
        used = {index: self.variables[index] for index in bits(node.uses)}
        if any(variable.role not in ("parameter", "constant") for variable in used.values()):
            return None
        return substitute(node, {k: self.graph.number(v.value) for k, v in used.items()}).value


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
