"""Read rumoca's flat model into scalar variables and equations, or refuse it."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fmu_tools.export.annotations import experiment, is_relative, start_depth
from fmu_tools.export.bounds import Guards
from fmu_tools.export.connections import check_connections
from fmu_tools.export.expressions import Node, bits, substitute
from fmu_tools.export.language.scopes import Member
from fmu_tools.export.model import (
    TIME,
    Equation,
    Json,
    Model,
    Role,
    Type,
    Unsupported,
    Variable,
    span_of,
    tagged,
)
from fmu_tools.export.operators import MOST_ELEMENTS, Array, array, checked_shape
from fmu_tools.export.outline import Outline
from fmu_tools.export.pitfalls import refuse_pitfalls, used_up_parameters
from fmu_tools.export.refusal import Span
from fmu_tools.export.translation import Scope, Translator

_READ = {
    "variables", "variable_final_flags", "effective_types", "predefined_types", "functions",
    "equations", "structured_equations", "assert_equations", "initial_equations",
    "initial_structured_equations", "initial_assert_equations", "parameter_branch_selections",
    "top_level_connectors", "top_level_input_components", "enum_literal_ordinals",
    "enumeration_types", "model_description",
}  # fmt: skip
# These describe what the keys above already hold.
_IGNORED = {
    "predefined_string_declaration", "type_ids_by_def_id", "enumeration_type_roots", "class_type",
    "record_instances", "record_types", "variable_type_names", "instance_relations",
}  # fmt: skip
_NAMES_OF_REFUSED = {
    "when_chains": "a when-equation",
    "algorithms": "an algorithm section outside a function",
    "initial_algorithms": "an initial algorithm",
    "is_partial": "a partial class as the model",
    **dict.fromkeys(
        ("definite_roots", "potential_roots", "branches", "optional_edges"),
        "an overdetermined connection graph",
    ),
}
_STATE_SELECT = "Never", "Avoid", "Default", "Prefer", "Always"
_REFUSED_FLAGS = {
    "stream": "the stream variable",
    "is_overconstrained": "the overdetermined connector variable",
    "from_expandable_connector": "the expandable connector variable",
}


def read_model(name: str, flat: Json, outline: Outline) -> Model:
    for key, value in flat.items():
        if value and key not in _READ | _IGNORED:
            construct = _NAMES_OF_REFUSED.get(key, f"the flat model's part {key!r}")
            raise Unsupported(construct, span_of(value))
    if not flat["variables"]:
        raise Unsupported("a model with no variables")
    refuse_pitfalls(flat, outline)
    check_connections(flat, outline)
    return _Reader(name, flat).read(outline)


def _subscripts(shape: tuple[int, ...]) -> Iterator[str]:
    for position in np.ndindex(shape):
        yield f"[{','.join(str(k + 1) for k in position)}]" if position else ""


def _inner_name(parts: list[Json], outline: Outline) -> str:
    """Return the name of the variable that one in an `outer` component stands for."""
    for k, member in enumerate(outline.member([part["ident"] for part in parts])):
        if inner := member.stands_for:
            return _inner_name([*parts[: inner.depth - 1], *parts[k:]], outline)
    subscripts = ([sub["Index"]["value"] for sub in part["subs"]] for part in parts)
    return ".".join(
        part["ident"] + str(indices or "").replace(" ", "")
        for part, indices in zip(parts, subscripts, strict=True)
    )


class _Reader(Translator):
    def __init__(self, name: str, flat: Json) -> None:
        super().__init__(flat["functions"])
        self._flat = flat
        self._scope = Scope(self.graph.one, blends=True)
        self._variables = [Variable("time", "time", unit="s", description="Simulation time")]
        self._model = Model(name, flat["model_description"] or "", self.graph, self._variables)
        self._values: dict[str, Array] = {"time": array(self.graph.variable(TIME))}
        self._declared: dict[str, list[int]] = {}
        self._inners: dict[str, str] = {}  # what each `outer` variable stands for
        self._declaration: dict[int, Json] = {}
        self._bindings: dict[int, Node] = {}
        self._defaults: dict[int, Node | None] = {}
        self._being_bound: set[str] = set()
        self._weight: int | None = None

    def read(self, outline: Outline) -> Model:
        for name, declaration in self._flat["variables"].items():
            parts = declaration["component_ref"]["parts"]
            path = outline.member([part["ident"] for part in parts])
            if any(member.stands_for for member in path):
                self._inners[name] = _inner_name(parts, outline)
            else:
                self._declare(declaration, path[-1] if path else None)
        self._check_outers(outline)
        for name in used_up_parameters(self._flat, outline):
            for index in self._declared.get(name, ()):
                self.value_at_export(self.graph.variable(index))
        self._fold_constants()
        model = self._model
        model.experiment = experiment(outline.instance)
        for name in self._declared:
            self._read_attributes(self._flat["variables"][name])
        model.equations += self._equations("equations", "structured_equations", self._scope)
        initial = replace(self._scope, initial_only=True)
        model.initial_equations += self._equations(
            "initial_equations", "initial_structured_equations", initial
        )
        guards = Guards(self, [variable.name for variable in self._variables])
        for key, scope in ("assert_equations", self._scope), ("initial_assert_equations", initial):
            for node in self._flat[key]:
                if not guards.check(node, scope):
                    self.add_assert(node, scope)
        model.asserts = self.asserts
        self._settle_parameters()
        return model

    def _check_outers(self, outline: Outline) -> None:
        variables = self._flat["variables"]
        for name, inner_name in self._inners.items():
            outer, inner = variables[name], variables.get(inner_name)
            if inner and outer["dims"] != inner["dims"]:
                cause = f"the outer {name} and the inner {inner_name} differ in size"
                raise outline.invalid(cause, span_of({"span": outer["source_span"]}))

    def _declare(self, declaration: Json, source: Member | None) -> None:
        name = declaration["name"]
        span = span_of({"span": declaration["source_span"]})
        for flag, construct in _REFUSED_FLAGS.items():
            if declaration[flag]:
                raise Unsupported(f"{construct} {name}", span)
        role, kind = self._role(declaration), self._type(declaration)
        if kind is None and role in ("parameter", "computed"):
            return  # a string: any equation that uses it is refused
        if kind is None and declaration["is_primitive"]:
            raise Unsupported(f"the String variable {name}", span)
        if kind is None or not declaration["is_primitive"]:
            raise Unsupported(f"the type of {name}", span)
        if kind == "Real" and tagged(declaration["variability"])[0] == "Discrete":
            raise Unsupported(f"the discrete Real variable {name}", span)
        shape = checked_shape(declaration["dims"])
        is_output = self._is_port(declaration, "Output")
        first = len(self._variables)
        self._variables += (
            Variable(
                name + subscript,
                role,
                kind,
                is_output=is_output,
                unit=declaration["unit"] or "",
                display_unit=declaration["display_unit"] or "",
                quantity=declaration["quantity"] or "",
                description=declaration["description"] or "",
                is_relative=bool(source and is_relative(source)),
                start_depth=start_depth(source) if source else math.inf,
                state_select=_STATE_SELECT.index(declaration["state_select"]) - 2,
                span=span,
            )
            for subscript in _subscripts(shape)
        )
        if len(self._variables) > MOST_ELEMENTS:
            raise Unsupported(f"a model of more than {MOST_ELEMENTS:,} variables")
        indices = self._declared[name] = list(range(first, len(self._variables)))
        self._declaration.update(dict.fromkeys(indices, declaration))
        self._values[name] = array([self.graph.variable(index) for index in indices], shape)
        fixed = declaration["fixed"] or [role in ("parameter", "computed")]
        for index, is_fixed in zip(indices, np.broadcast_to(fixed, len(indices)), strict=True):
            self._variables[index].fixed = bool(is_fixed)
            if role == "parameter" and not is_fixed:
                self._variables[index].role = "computed"

    def _role(self, declaration: Json) -> Role:
        variability = tagged(declaration["variability"])[0]
        if variability in ("Parameter", "Constant"):
            is_final = self._flat["variable_final_flags"].get(declaration["name"])
            hidden = variability == "Constant" or is_final or declaration["is_protected"]
            return "computed" if hidden else "parameter"
        if variability not in ("Empty", "Continuous", "Discrete"):
            raise Unsupported(f"the variability {variability}", span_of(declaration))
        return "input" if self._is_port(declaration, "Input") else "unknown"

    def _is_port(self, declaration: Json, causality: str) -> bool:
        """Tell whether this is the model's own input or output, and not that of a component."""
        top = declaration["component_ref"]["parts"]
        outer = [*self._flat["top_level_connectors"], *self._flat["top_level_input_components"]]
        return (
            tagged(declaration["causality"])[0] == causality
            and not declaration["is_protected"]
            and (len(top) == 1 or top[0]["ident"] in outer)
        )

    def _type(self, declaration: Json) -> Type | None:
        canonical = self._flat["effective_types"][str(declaration["type_id"])]["canonical_type"]
        predefined = self._flat["predefined_types"]
        if declaration["type_id"] in self._flat["enumeration_types"]:
            return "Integer"
        kinds: dict[int, Type] = {
            predefined["real"]: "Real",
            predefined["integer"]: "Integer",
            predefined["boolean"]: "Boolean",
        }
        return kinds.get(canonical)

    def _fold_constants(self) -> None:
        for name, indices in self._declared.items():
            if indices and all(self._variables[index].role == "constant" for index in indices):
                numbers = [self.graph.number(self._variables[index].value) for index in indices]
                self._values[name] = array(numbers, self._values[name].shape)

    def lookup(self, name: str) -> Array | None:
        name = self._inners.get(name, name)
        if name in self._values:
            return self._values[name]
        # Connection equations spell an element's subscripts into its name.
        if (match := re.fullmatch(r"(.+)\[([\d, ]+)\]", name)) and match[1] in self._values:
            position = tuple(int(k) - 1 for k in match[2].split(","))
            return np.asarray(self._values[match[1]][position], dtype=object)
        ordinal = self._flat["enum_literal_ordinals"].get(name)
        return None if ordinal is None else self.operators.number(ordinal)

    def derivative_of(self, variable: Node) -> Node:
        if variable.is_number:
            return self.graph.zero
        if variable.op != "variable":
            raise Unsupported("der() of an expression")
        index = int(variable.value)
        state = self._variables[index]
        if state.role in ("parameter", "computed", "constant", "time"):
            return self.graph.number(state.role == "time")
        if state.role != "unknown" or state.type != "Real":
            raise Unsupported(f"der({state.name}), the derivative of an input or a derivative")
        if index not in self._model.derivatives:
            self._model.add_derivative(index)
        return self.graph.variable(self._model.derivatives[index])

    def homotopy_weight(self) -> Node:
        if self._weight is None:
            self._weight = len(self._variables)
            self._variables.append(Variable("homotopy", "homotopy", value=1.0))
        return self.graph.variable(self._weight)

    def _equation(self, residual: Node, span: Span | None) -> Equation:
        if self._weight is None or not residual.uses >> self._weight & 1:
            return Equation(residual, span)
        return Equation(substitute(residual, {self._weight: self.graph.one}), span, residual)

    def value_at_export(self, node: Node) -> float | None:
        value = self._default(node)
        pending = [] if value is None else list(bits(node.uses))
        for index in pending:
            variable = self._variables[index]
            if variable.role != "constant":
                variable.value = self._default(self.graph.variable(index)) or 0.0
                variable.role = "constant"
                pending += bits(self._bindings[index].uses)
        return value

    def _default(self, node: Node) -> float | None:
        """Return the value while no parameter is set, if only parameters decide it."""
        values = {}
        for index in bits(node.uses):
            if index not in self._defaults:
                self._defaults[index] = None  # also the answer for a circular definition
                binding = self._binding(index)
                value = None if binding is None else self._default(binding)
                self._defaults[index] = None if value is None else self.graph.number(value)
            if (default := self._defaults[index]) is None:
                return None
            values[index] = default
        return substitute(node, values).value

    def _binding(self, index: int) -> Node | None:
        """Return the expression that defines a parameter, if it has one."""
        if self._variables[index].role not in ("parameter", "computed", "constant"):
            return None
        declaration = self._declaration[index]
        name = declaration["name"]
        if not (declaration["binding"] or self._variables[index].fixed):
            return None
        if name not in self._being_bound:
            self._being_bound.add(name)
            values = self._attribute(declaration, "binding" if declaration["binding"] else "start")
            values = values or [self.graph.zero] * len(self._declared[name])
            self._bindings.update(zip(self._declared[name], values, strict=True))
        return self._bindings.get(index)

    def _attribute(self, declaration: Json, key: str) -> list[Node] | None:
        node = declaration[key]
        # The front end fills in a missing start value, and gives it the declaration's span.
        if not node or (
            key == "start" and tagged(node)[1].get("span") == declaration["source_span"]
        ):
            return None
        is_equation = key == "binding" and self._role(declaration) == "unknown"
        scope = replace(self._scope, initial_only=key != "binding", blends=is_equation)
        value = self.expression(node, scope)
        shape = tuple(declaration["dims"])
        if value.shape != shape and (value.ndim or key == "binding") and (value.size or all(shape)):
            raise Unsupported(f"the size of the {key} of {declaration['name']}", span_of(node))
        return list(np.broadcast_to(value, shape).flat) if all(shape) else []

    def _read_attributes(self, declaration: Json) -> None:
        indices = self._declared[declaration["name"]]
        variables = [self._variables[index] for index in indices]
        for key, field in ("min", "minimum"), ("max", "maximum"), ("nominal", "nominal"):
            for variable, node in zip(
                variables, self._attribute(declaration, key) or (), strict=False
            ):
                # A limit that moves with a parameter cannot be stated in an FMU.
                value = self._default(node) if node.is_number or key == "nominal" else None
                if value is not None and abs(value) < 1e60 and (value or key != "nominal"):
                    setattr(variable, field, abs(value) if key == "nominal" else value)
        if variables and self._binding(indices[0]) is not None:
            return
        for variable, node in zip(
            variables, self._attribute(declaration, "start") or (), strict=False
        ):
            variable.start = node
        bindings = self._attribute(declaration, "binding") or []
        for index, binding in zip(indices, bindings, strict=False):
            variable = self._variables[index]
            if variable.role == "input":
                raise Unsupported(f"a value bound to the input {variable.name}", variable.span)
            self._model.equations.append(
                self._equation(self.graph.variable(index) - binding, variable.span)
            )

    def _equations(self, key: str, families_key: str, scope: Scope) -> Iterator[Equation]:
        rows = [(equation, equation["residual"], scope) for equation in self._flat[key]]
        for family in self._flat[families_key]:
            if not family["interiors_materialized"]:  # its rows are only placeholders
                for offset, (residual, inner) in enumerate(self._expand(family, scope)):
                    row = family["first_equation_index"] + offset
                    rows[row] = rows[row][0], residual, inner
        for equation, residual, inner in rows:
            span = span_of({"span": equation["span"]})
            residuals = self._residuals(residual, inner, span)
            if len(residuals) != equation["scalar_count"]:
                raise Unsupported("an equation whose size the front end counts otherwise", span)
            yield from (self._equation(node, span) for node in residuals)

    def _expand(self, family: Json, scope: Scope) -> Iterator[tuple[Json, Scope]]:
        template = family.get("template") or {}
        if set(template) != {"body"} or len(template["body"]) != family["equations_per_point"]:
            raise Unsupported("this form of for-equation", span_of(family))
        binders = family["domain"]["binders"]
        names = [binder["display_name"] for binder in binders]
        ranges = [range(b["lower"], b["upper"] + np.sign(b["step"]), b["step"]) for b in binders]
        for point in itertools.product(*ranges):
            values = dict(zip(names, map(self.operators.number, point), strict=True))
            for residual in template["body"]:
                yield residual, replace(scope, names=values)

    def _residuals(self, residual: Json, scope: Scope, span: Span | None) -> list[Node]:
        kind, node = tagged(residual)
        if kind != "Binary" or tagged(node["lhs"])[0] != "Tuple":
            return list(self.expression(residual, scope).flat)
        kind, call = tagged(node["rhs"])
        if kind != "FunctionCall":
            raise Unsupported("a list of results that no function gives", span)
        results = self.call(call["name"], call["args"], scope)
        return [
            difference
            for target, result in zip(node["lhs"]["Tuple"]["elements"], results, strict=False)
            if tagged(target)[0] != "Empty"
            for difference in self.operators.apply("-", self.expression(target, scope), result).flat
        ]

    def _settle_parameters(self) -> None:
        """Decide which parameters can be set. The others are constant, or follow from those."""
        model = self._model
        for index in model.indices("input"):
            variable = self._variables[index]
            variable.value = (variable.start and self._default(variable.start)) or 0.0
        for index in model.indices("parameter", "computed"):
            variable, binding = self._variables[index], self._binding(index)
            if binding is None:
                continue
            variable.role = "computed" if binding.uses else variable.role
            if variable.role == "parameter" and not self._declaration[index]["binding"]:
                model.warnings.append(f"The parameter {variable.name} has no value, only a start.")
            default = self._default(self.graph.variable(index))
            if all(self._is_constant(used) for used in bits(binding.uses)) and default is not None:
                if not math.isfinite(default):
                    raise Unsupported(f"the value {default} of {variable.name}", variable.span)
                variable.value = default
                if variable.role == "computed":
                    variable.role = "constant"
            else:
                model.bindings[index] = binding

    def _is_constant(self, index: int) -> bool:
        return self._variables[index].role == "constant"
