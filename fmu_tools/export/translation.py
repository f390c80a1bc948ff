"""Turn the flat model's expressions into scalar ones. Functions are inlined, and loops unrolled.

Every kind of node is either named here or refused.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fmu_tools.export.expressions import Graph, Node
from fmu_tools.export.model import Assert, Json, Unsupported, span_of, tagged
from fmu_tools.export.operators import Array, Operators, array, checked_shape, concatenate, each

_DEEPEST_CALL = 30
_MOST_STATEMENTS = 200_000
_RETURNED = "<returned>"  # a local variable of every call, which no identifier can hide


@dataclass(frozen=True)
class Scope:
    reached: Node  # the condition under which this code runs
    names: dict[str, Array] = field(default_factory=dict)  # iterators and a function's variables
    outputs: frozenset[str] = frozenset()
    depth: int = 0
    initial_only: bool = False
    blends: bool = False  # whether `homotopy` keeps its simplified form

    def given(self, condition: Node) -> "Scope":
        reached = condition.graph.apply("&&", self.reached, condition)
        return replace(self, reached=reached, names=dict(self.names))


class Translator(ABC):
    """Subclasses say what the model's own names mean."""

    def __init__(self, functions: Json) -> None:
        self.graph = Graph()
        self.asserts: list[Assert] = []
        self.operators = Operators(self.graph, self.integer)
        self._functions = functions
        self._statements_run = 0

    @abstractmethod
    def lookup(self, name: str) -> Array | None:
        """Return the model's variable of that name."""

    @abstractmethod
    def derivative_of(self, variable: Node) -> Node: ...

    @abstractmethod
    def homotopy_weight(self) -> Node:
        """Return the variable that goes from 0 at the simplified form to 1 at the actual one."""

    @abstractmethod
    def value_at_export(self, node: Node) -> float | None:
        """Return the value, if only parameters decide it; those can then no longer be set."""

    def constant(self, value: Array) -> float:
        number = self.value_at_export(value.item())
        if number is None or not math.isfinite(number):
            raise Unsupported("a size, range or loop condition that is not known at export")
        return number

    def integer(self, value: Array) -> int:
        return int(self.constant(value))

    def expression(self, node: Json, scope: Scope) -> Array:
        try:
            return self._expression(*tagged(node), scope)
        except Unsupported as error:
            error.span = error.span or span_of(node)
            raise

    def _expression(self, kind: str, node: Json, scope: Scope) -> Array:
        def inner(key: str) -> Array:
            return self.expression(node[key], scope)

        match kind:
            case "Literal":
                literal, value = tagged(node["value"])
                if literal not in ("Real", "Integer", "Boolean"):
                    raise Unsupported(f"a {literal} value in an equation")
                return self.operators.number(value)
            case "VarRef" | "Index" | "FieldAccess":
                value = self._reference(kind, node, scope)
                if isinstance(value, str):
                    raise Unsupported(f"{value}, which is not a Real, Integer or Boolean variable")
                return value
            case "Unary":
                return self.operators.unary(node["op"], inner("rhs"))
            case "Binary":
                return self.operators.binary(node["op"], inner("lhs"), inner("rhs"))
            case "BuiltinCall":
                args = [self.expression(arg, scope) for arg in node["args"]]
                if node["function"] == "Der":
                    return each(self.derivative_of, *args)
                if node["function"] == "Homotopy":
                    return each(self._blend, *args) if scope.blends else args[0]
                return self.operators.call(node["function"], args)
            case "FunctionCall":
                return self.call(node["name"], node["args"], scope)[0]
            case "If":
                return self._choice(node["branches"], node["else_branch"], scope)
            case "Array":
                return self._array(node, scope)
            case "ArrayComprehension" if not node["filter"] and len(node["indices"]) == 1:
                scopes = self._iterate(node["indices"], replace(scope, names=dict(scope.names)))
                parts = [self.expression(node["expr"], scope) for scope in scopes]
                return np.stack(parts) if parts else array([])
            case "Range":
                first, last = self.constant(inner("start")), self.constant(inner("end"))
                step = self.constant(inner("step")) if node["step"] else 1.0
                (count,) = checked_shape([max(0, math.floor((last - first) / step + 1e-10) + 1)])
                return array([self.graph.number(first + k * step) for k in range(count)])
        raise Unsupported(f"an expression of the kind {kind}")

    def _blend(self, actual: Node, simplified: Node) -> Node:
        f, weight = self.graph.apply, self.homotopy_weight()
        between = simplified + weight * (actual - simplified)
        # At each end the other form is left out, since it need not be finite there.
        return f("if", f("<", weight, 1), f("if", f("<", 0, weight), between, simplified), actual)

    def _array(self, node: Json, scope: Scope) -> Array:
        parts = [self.expression(element, scope) for element in node["elements"]]
        if node["kind"] == "Array":
            return np.stack(parts) if parts else array([])
        if node["kind"] not in ("Vertical", "Horizontal"):
            raise Unsupported(f"an array of the kind {node['kind']}")
        return concatenate(parts, int(node["kind"] == "Horizontal"), least_dimensions=2)

    def _choice(self, branches: list[Json], otherwise: Json, scope: Scope) -> Array:
        taken = []
        for test, branch in branches:
            condition = self.expression(test, scope).item()
            if condition.equals(1):
                otherwise = branch
                break
            if not condition.equals(0):
                taken.append((condition, self.expression(branch, scope.given(condition))))
                scope = scope.given(self.graph.apply("!", condition))
        result = self.expression(otherwise, scope)
        for condition, value in reversed(taken):
            if value.shape != result.shape:
                raise Unsupported("an if whose branches differ in size")
            result = self.operators.apply("if", array(condition), value, result)
        return result

    def _reference(self, kind: str, node: Json, scope: Scope) -> Array | str:
        """Return the value, or the name of a component that has none, such as `pipes[2]`."""
        base: Array | str
        if kind == "VarRef":
            base = node["name"]["name"]
        elif (inner := tagged(node["base"]))[0] in ("VarRef", "Index", "FieldAccess"):
            base = self._reference(*inner, scope)
        else:
            base = self.expression(node["base"], scope)
        if kind == "FieldAccess":
            if not isinstance(base, str):
                raise Unsupported("a field of a record that a function returns")
            base = f"{base}.{node['field']}"
        if isinstance(base, str):
            base = self._named(base, scope)
        subscripts = [self._subscript(item, scope) for item in node.get("subscripts", ())]
        if not isinstance(base, str):
            return self._select(base, subscripts)
        if not subscripts:
            return base
        if any(index is None or index.ndim for index in subscripts):
            raise Unsupported(f"a slice of the component array {base}")
        indices = ",".join(str(self.integer(index)) for index in subscripts if index is not None)
        return self._named(f"{base}[{indices}]", scope)

    def _named(self, name: str, scope: Scope) -> Array | str:
        value = scope.names[name] if name in scope.names else self.lookup(name)
        return name if value is None else value

    def _subscript(self, subscript: Json, scope: Scope) -> Array | None:
        kind, node = tagged(subscript)
        match kind:
            case "Index":
                return self.operators.number(node["value"])
            case "Expr":
                return self.expression(node["expr"], scope)
            case "Colon":
                return None
        raise Unsupported(f"a subscript of the kind {kind}")

    def _select(self, values: Array, subscripts: list[Array | None]) -> Array:
        for axis, index in reversed(list(enumerate(subscripts))):
            if index is None:
                continue
            size = values.shape[axis]
            if index.ndim == 0 and self.value_at_export(index.item()) is None:
                chosen = self.operators.number(math.nan)
                for k in range(size):
                    here = self.operators.apply("==", index, self.operators.number(k + 1))
                    element = np.asarray(values.take(k, axis), dtype=object)
                    chosen = self.operators.apply("if", here, element, chosen)
                values = chosen
                continue
            positions = np.array([self.integer(array(k)) - 1 for k in index.flat], dtype=int)
            if ((positions < 0) | (positions >= size)).any():
                raise Unsupported("a subscript outside its array")
            values = np.asarray(values.take(positions.reshape(index.shape), axis), dtype=object)
        return values

    def add_assert(self, node: Json, scope: Scope) -> None:
        f = self.graph.apply
        condition = self.expression(node["condition"], scope).item()
        holds = f("||", f("!", scope.reached), condition)
        if not holds.equals(1):
            is_error = not node["level"] or self.integer(self.expression(node["level"], scope)) != 1
            message = tuple(self.message(node["message"], scope))
            self.asserts.append(Assert(holds, message, is_error, scope.initial_only))

    def message(self, text: Json, scope: Scope) -> Iterator[str | Node]:
        kind, node = tagged(text)
        if kind == "Literal":
            yield str(tagged(node["value"])[1])
        elif kind == "Binary":
            yield from self.message(node["lhs"], scope)
            yield from self.message(node["rhs"], scope)
        elif kind == "StringConversion":
            yield self.expression(node["value"], scope).item()
        else:
            yield "..."  # the wording is lost, the check is not

    def call(self, callee: Json, arguments: list[Json], scope: Scope) -> list[Array]:
        """Return all outputs of a function."""
        name = callee["name"]
        function = self._functions.get(name)
        if function is None or function["is_constructor"]:
            raise Unsupported(f"the call of {name}, which is not a plain function")
        # The front end keeps functions by the name as written, so one can displace another.
        if callee["component_ref"]["parts"][-1]["def_id"] != function["def_id"]:
            raise Unsupported(f"the name {name} for a renamed function, or for two functions")
        if function["external"]:
            raise Unsupported(f"the external function {name}", span_of(function["inputs"]))
        if scope.depth >= _DEEPEST_CALL:
            raise Unsupported(f"the recursion of {name}", span_of(function["inputs"]))
        args = [self.expression(argument, scope) for argument in arguments]
        if len(args) != len(function["inputs"]):
            raise Unsupported(f"a call of {name} that does not give each input")
        return self._call(function, args, scope)

    def _call(self, function: Json, args: list[Array], caller: Scope) -> list[Array]:
        ranks = [len(item["effective_type"]["dimensions"]) for item in function["inputs"]]
        pairs = list(zip(args, ranks, strict=True))
        if lengths := {len(arg) for arg, rank in pairs if arg.ndim > rank}:  # a vectorised call
            (length,) = lengths
            rows = [[a[k, ...] if a.ndim > rank else a for a, rank in pairs] for k in range(length)]
            return [np.stack([self._call(function, row, caller)[0] for row in rows])]

        names = {item["name"]: arg for item, arg in zip(function["inputs"], args, strict=True)}
        names[_RETURNED] = array(self.graph.zero)
        outputs = [item["name"] for item in function["outputs"]]
        scope = replace(caller, names=names, outputs=frozenset(outputs), depth=caller.depth + 1)
        pending = [*function["outputs"], *function["locals"]]
        while pending:  # a declaration may use a later one
            failures = [(item, self._declare_local(item, scope)) for item in pending]
            waiting = [(item, error) for item, error in failures if error]
            if len(waiting) == len(pending):
                raise waiting[0][1]
            pending = [item for item, _ in waiting]
        self._run(function["body"], scope)
        return [names[name] for name in outputs]

    def _declare_local(self, item: Json, scope: Scope) -> Unsupported | None:
        if item["type_class"] == "Record":
            raise Unsupported("a record in a function", span_of(item))
        try:
            if item["default"]:
                value = self.expression(item["default"], scope)
            else:
                sizes = [self._subscript(size, scope) for size in item["shape_expr"]]
                shape = [0 if size is None else self.integer(size) for size in sizes]
                shape = shape or item["effective_type"]["dimensions"]
                value = np.full(checked_shape(shape), self.graph.number(math.nan), dtype=object)
        except Unsupported as error:
            return error
        scope.names[item["name"]] = value
        return None

    def _run(self, statements: list[Json], scope: Scope) -> None:
        for statement in statements:
            if scope.names[_RETURNED].item().equals(1):
                return
            try:
                self._statement(*tagged(statement), scope)
            except Unsupported as error:
                error.span = error.span or span_of(statement)
                raise

    def _statement(self, kind: str, node: Json, scope: Scope) -> None:
        self._statements_run += 1
        if self._statements_run > _MOST_STATEMENTS:
            raise Unsupported(f"functions that unroll to over {_MOST_STATEMENTS:,} statements")
        returned = scope.names[_RETURNED]
        running = scope.given(self.graph.apply("!", returned.item()))
        match kind:
            case "Assignment":
                self._assign(node["comp"], self.expression(node["value"], running), scope)
            case "FunctionCall":
                results = self.call(node["comp"], node["args"], running)
                for target, value in zip(node["outputs"], results, strict=False):
                    if target:
                        self._assign(target, value, scope)
            case "If":
                self._branch(node["cond_blocks"], node["else_block"] or [], scope)
            case "For":
                for _ in self._iterate(node["indices"], scope):
                    self._run(node["equations"], scope)
            case "While":
                test, body = node["block"]["cond"], node["block"]["stmts"]
                while not scope.names[_RETURNED].item().equals(1):
                    if not self.constant(self.expression(test, scope)):
                        break
                    self._run(body or ["Empty"], scope)
            case "Assert":
                self.add_assert(node, running)
            case "Return":
                scope.names[_RETURNED] = array(self.graph.one)
            case "Empty":
                pass
            case _:
                raise Unsupported(f"a statement of the kind {kind}")

    def _iterate(self, indices: list[Json], scope: Scope) -> Iterator[Scope]:
        names = [index.get("ident") or index["name"] for index in indices]
        hidden = {name: scope.names[name] for name in names if name in scope.names}
        ranges = [self.expression(index["range"], scope) for index in indices]
        checked_shape([len(values) for values in ranges])
        for point in itertools.product(*ranges):
            scope.names.update(zip(names, map(array, point), strict=True))
            yield scope
        for name in names:
            scope.names.pop(name, None)
        scope.names.update(hidden)

    def _branch(self, blocks: list[Json], otherwise: list[Json], scope: Scope) -> None:
        if not blocks:
            self._run(otherwise, scope)
            return
        running = scope.given(self.graph.apply("!", scope.names[_RETURNED].item()))
        condition = self.expression(blocks[0]["cond"], running)
        then = scope.given(condition.item())
        rest = scope.given(self.graph.apply("!", condition.item()))
        if not condition.item().equals(0):
            self._run(blocks[0]["stmts"], then)
        if not condition.item().equals(1):
            self._branch(blocks[1:], otherwise, rest)
        for name in scope.names:
            if then.names[name] is not rest.names[name]:
                merged = self.operators.apply("if", condition, then.names[name], rest.names[name])
                scope.names[name] = merged

    def _assign(self, target: Json, value: Array, scope: Scope) -> None:
        if len(target["parts"]) != 1:
            raise Unsupported("a record in a function")
        name, subscripts = target["parts"][0]["ident"], target["parts"][0]["subs"]
        old = scope.names[name]
        if subscripts:
            indices = [self._subscript(item, scope) for item in subscripts]
            for index in indices:
                for element in () if index is None else index.flat:
                    self.constant(array(element))
            positions = self._select(np.arange(old.size).reshape(old.shape), indices)
            changed = old.flatten()
            changed[positions.astype(int).ravel()] = value.ravel()
            value = changed.reshape(old.shape)
        if name in scope.outputs and not (returned := scope.names[_RETURNED]).item().equals(0):
            value = self.operators.apply("if", returned, old, value)
        scope.names[name] = value
