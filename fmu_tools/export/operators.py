"""Modelica's operators and built-in functions, on arrays of expressions."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_tools.export.expressions import Graph, Node
from fmu_tools.export.model import Unsupported

Array = NDArray[Any]  # of Node; a scalar has no dimensions
MOST_ELEMENTS = 20_000

_BINARY = {
    "Add": "+", "AddElem": "+", "Sub": "-", "SubElem": "-", "Mul": "*", "MulElem": "*",
    "Div": "/", "DivElem": "/", "Exp": "pow", "ExpElem": "pow",
    "Lt": "<", "Le": "<=", "Eq": "==", "And": "&&", "Or": "||",
}  # fmt: skip
_ELEMENTWISE = {
    "Abs": "fabs", "Integer": "floor", "Min": "minimum", "Max": "maximum",
    **{
        name: name.lower()
        for name in (
            "Sign", "Floor", "Ceil", "Sqrt", "Exp", "Log", "Log10", "Sin", "Cos", "Tan", "Asin",
            "Acos", "Atan", "Atan2", "Sinh", "Cosh", "Tanh",
        )
    },
}  # fmt: skip
_REDUCTIONS = {
    "Sum": ("+", 0.0), "Product": ("*", 1.0),
    "Min": ("minimum", np.inf), "Max": ("maximum", -np.inf),
}  # fmt: skip


def array(nodes: Node | Sequence[Node], shape: Sequence[int] | None = None) -> Array:
    result = np.array(nodes, dtype=object)
    return result if shape is None else result.reshape(shape)


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    if np.prod(shape, dtype=float) > MOST_ELEMENTS:
        raise Unsupported(f"an array of more than {MOST_ELEMENTS:,} elements")
    return tuple(shape)


def each(function: Callable[..., Node], *operands: Array) -> Array:
    """Apply `function` to each element. Only scalars are repeated to fit."""
    shapes = {operand.shape for operand in operands if operand.ndim}
    if len(shapes) > 1:
        raise Unsupported("an operation on arrays of different sizes")
    shape = shapes.pop() if shapes else ()
    columns = (np.broadcast_to(operand, shape).flat for operand in operands)
    return array([function(*row) for row in zip(*columns, strict=True)], shape)


def concatenate(parts: Sequence[Array], axis: int, *, least_dimensions: int = 1) -> Array:
    dimensions = max(least_dimensions, *(part.ndim for part in parts))
    promoted = [part.reshape(part.shape + (1,) * (dimensions - part.ndim)) for part in parts]
    return np.concatenate(promoted, axis)


class Operators:
    """`integer` gives the value of an expression that must be known at export."""

    def __init__(self, graph: Graph, integer: Callable[[Array], int]) -> None:
        self._graph = graph
        self._integer = integer

    def apply(self, op: str, *operands: Array) -> Array:
        return each(lambda *args: self._graph.apply(op, *args), *operands)

    def number(self, value: float) -> Array:
        return array(self._graph.number(value))

    def unary(self, op: str, operand: Array) -> Array:
        if op in ("Plus", "DotPlus"):
            return operand
        if op in ("Minus", "DotMinus", "Not"):
            return self.apply("!" if op == "Not" else "neg", operand)
        raise Unsupported(f"the operator {op}")

    def binary(self, op: str, left: Array, right: Array) -> Array:
        if op == "Mul" and left.ndim and right.ndim:
            return self._product(left, right)
        if op == "Exp" and left.ndim:
            raise Unsupported("a power of a matrix")
        if op in ("Gt", "Ge"):
            return self.apply("<" if op == "Gt" else "<=", right, left)
        if op == "Neq":
            return self.apply("!", self.apply("==", left, right))
        if op not in _BINARY:
            raise Unsupported(f"the operator {op}")
        return self.apply(_BINARY[op], left, right)

    def call(self, name: str, args: list[Array]) -> Array:
        f = self._graph.apply
        match name, args:
            case _, [values] if name in _REDUCTIONS:
                op, empty = _REDUCTIONS[name]
                nodes = list(values.flat) or [self._graph.number(empty)]
                return array(reduce(lambda a, b: f(op, a, b), nodes))
            case _ if name in _ELEMENTWISE:
                return self.apply(_ELEMENTWISE[name], *args)
            case ("NoEvent", [value]) | ("Smooth", [_, value]):
                return value
            case "Div", [_, _]:
                return each(lambda a, b: f("trunc", a / b), *args)
            case "Mod", [_, _]:
                return each(lambda a, b: a - f("floor", a / b) * b, *args)
            case "Rem", [_, _]:
                return each(lambda a, b: a - f("trunc", a / b) * b, *args)
            case "SemiLinear", [_, _, _]:
                return each(lambda x, up, down: x * f("if", f("<=", 0, x), up, down), *args)
        return self._array_function(name, args)

    def _array_function(self, name: str, args: list[Array]) -> Array:
        match name, args:
            case "Size", [values]:
                return array([self._graph.number(size) for size in values.shape])
            case "Size", [values, axis]:
                return self.number(values.shape[self._integer(axis) - 1])
            case "Zeros" | "Ones", sizes:
                return self._array_function("Fill", [self.number(name == "Ones"), *sizes])
            case "Fill", [value, *sizes]:
                shape = checked_shape([*map(self._integer, sizes), *value.shape])
                return np.broadcast_to(value, shape)
            case "Identity", [size]:
                return self._array_function("Diagonal", [self._array_function("Ones", [size])])
            case "Diagonal", [values]:
                result = np.full(checked_shape(values.shape * 2), self._graph.zero, dtype=object)
                result[np.diag_indices(len(values))] = values
                return result
            case "Linspace", [first, last, size]:
                (count,) = checked_shape([self._integer(size)])
                a, b = first.item(), last.item()
                return array([a + (b - a) * k / (count - 1) for k in range(count)])
            case "Transpose", [values]:
                return values.swapaxes(0, 1)
            case "Cat", [axis, *parts]:
                return concatenate(parts, self._integer(axis) - 1)
            case "Vector", [values]:
                return values.reshape(-1)
            case "OuterProduct", [left, right]:
                return self._product(left[:, None], right[None, :])
            case "Cross", [a, b]:
                return array([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])
        raise Unsupported(f"the built-in function {name[0].lower()}{name[1:]}()")

    def _product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] == 0:
            return np.full(left.shape[:-1] + right.shape[1:], self._graph.zero, dtype=object)
        return np.asarray(np.dot(left, right), dtype=object)
