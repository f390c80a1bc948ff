"""Scalar expressions as a shared graph, with the little algebra that the exporter needs.

Booleans and integers are numbers too. No function here recurses, since sums can be long.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

# Each operation's value, for folding constants. NumPy's give NaN where C's do.
OPERATIONS: dict[str, Callable[..., object]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "neg": operator.neg, "pow": np.power,
    "<": operator.lt, "<=": operator.le, "==": operator.eq,
    "&&": np.logical_and, "||": np.logical_or, "!": np.logical_not,
    "if": lambda condition, then, otherwise: then if condition else otherwise,
    "fabs": np.abs, "sign": np.sign, "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc,
    "minimum": np.minimum, "maximum": np.maximum,
    "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "log10": np.log10,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
}  # fmt: skip
JUMPS = frozenset({"<", "<=", "==", "&&", "||", "!", "sign", "floor", "ceil", "trunc"})


@dataclass(frozen=True, eq=False, slots=True)
class Node:
    """One operation. Equal expressions of one graph are the same object."""

    graph: Graph = field(repr=False)
    index: int  # larger than that of any argument
    op: str  # a key of OPERATIONS, "number" or "variable"
    args: tuple[Node, ...] = field(repr=False)
    value: float  # the number, or the variable's index
    uses: int  # a bit for each variable in the expression
    jumps_with: int  # likewise, for those in which it is not continuous

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    def equals(self, number: float) -> bool:
        return self.is_number and self.value == number

    def __add__(self, other: Node | float) -> Node:
        return self.graph.apply("+", self, other)

    def __sub__(self, other: Node | float) -> Node:
        return self.graph.apply("-", self, other)

    def __mul__(self, other: Node | float) -> Node:
        return self.graph.apply("*", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        return self.graph.apply("/", self, other)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)


class TooLarge(Exception):
    """The expressions have outgrown what a C compiler handles in reasonable time."""


class Graph:
    """Makes nodes, simplifying as it goes."""

    LIMIT = 300_000

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}
        self.zero = self.number(0)
        self.one = self.number(1)

    def number(self, value: float) -> Node:
        return self._intern("number", (), float(value) + 0.0, 0, 0)

    def variable(self, index: int) -> Node:
        return self._intern("variable", (), index, 1 << index, 0)

    def apply(self, op: str, *operands: Node | float) -> Node:
        args = tuple(a if isinstance(a, Node) else self.number(a) for a in operands)
        if all(a.is_number for a in args):
            with np.errstate(all="ignore"):
                return self.number(OPERATIONS[op](*(np.float64(a.value) for a in args)))  # type: ignore[arg-type]
        if (simpler := self._simplify(op, args)) is not None:
            return simpler
        uses = jumps_with = 0
        for arg in args:
            uses |= arg.uses
            jumps_with |= arg.jumps_with
        if op == "if":
            jumps_with |= args[0].uses
        return self._intern(op, args, 0, uses, uses if op in JUMPS else jumps_with)

    def _intern(self, op: str, args: tuple[Node, ...], value: float, uses: int, jumps: int) -> Node:
        key = (op, args, repr(value))
        if key not in self._nodes:
            if len(self._nodes) >= self.LIMIT:
                raise TooLarge
            self._nodes[key] = Node(self, len(self._nodes), op, args, value, uses, jumps)
        return self._nodes[key]

    def _simplify(self, op: str, args: tuple[Node, ...]) -> Node | None:
        a, b = args[0], args[-1]
        match op:
            case "+" | "||" if a.equals(0) or b.equals(0):
                return b if a.equals(0) else a
            case "-" if a.equals(0) or b.equals(0):
                return -b if a.equals(0) else a
            case "*" | "&&" if a.equals(0) or b.equals(0):
                return self.zero
            case "*" | "&&" if a.equals(1) or b.equals(1):
                return b if a.equals(1) else a
            case "||" if a.equals(1) or b.equals(1):
                return self.one
            case "/" | "pow" if b.equals(1):
                return a
            case "/" if b.equals(-1):
                return -a
            case "/" if a.equals(0):
                return a
            case "neg" if a.op == "neg":
                return a.args[0]
            case "pow" if b.is_number and b.value in (2, 3, 4):
                return a * self.apply("pow", a, b.value - 1)
            case "if" if a.is_number or args[1] is b:
                return b if a.equals(0) else args[1]
        return None


def bits(mask: int) -> Iterator[int]:
    """Yield the indices of the variables in `mask`, in order."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(indices: Iterable[int]) -> int:
    return sum(1 << index for index in set(indices))


def walk(roots: Iterable[Node], enter: Callable[[Node], object] = lambda _: True) -> list[Node]:
    """Return the nodes that `enter` admits, down from `roots`, each after its arguments."""
    found: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in found and enter(node):
            found.add(node)
            pending.extend(node.args)
    return sorted(found, key=lambda node: node.index)


def substitute(root: Node, values: Mapping[int, Node]) -> Node:
    """Replace the variables whose indices are in `values`."""
    mask = mask_of(index for index in bits(root.uses) if index in values)
    new: dict[Node, Node] = {}
    for node in walk([root], lambda node: node.uses & mask):
        if node.op == "variable":
            new[node] = values[int(node.value)]
        else:
            new[node] = root.graph.apply(node.op, *(new.get(arg, arg) for arg in node.args))
    return new.get(root, root)


def derivative(root: Node, variable: int) -> Node:
    """Differentiate, leaving out jumps."""
    graph = root.graph
    slopes: dict[Node, Node] = {}
    for node in walk([root], lambda node: node.uses >> variable & 1 and node.op not in JUMPS):
        inner = [slopes.get(arg, graph.zero) for arg in node.args]
        slopes[node] = _chain_rule(node, inner) if inner else graph.one
    return slopes.get(root, graph.zero)


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    f, one = node.graph.apply, node.graph.one
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    rules: dict[str, Callable[[], Node]] = {
        "+": lambda: da + db,
        "-": lambda: da - db,
        "*": lambda: da * b + a * db,
        "/": lambda: (da - node * db) / b,
        "neg": lambda: -da,
        "pow": lambda: b * f("pow", a, b - 1) * da + node * f("log", a) * db,
        "if": lambda: f("if", a, slopes[1], db),
        "fabs": lambda: f("if", f("<", a, 0), -da, da),
        "minimum": lambda: f("if", f("<", a, b), da, db),
        "maximum": lambda: f("if", f("<", b, a), da, db),
        "sqrt": lambda: da / (node * 2),
        "exp": lambda: node * da,
        "log": lambda: da / a,
        "log10": lambda: da / (a * math.log(10)),
        "sin": lambda: f("cos", a) * da,
        "cos": lambda: -f("sin", a) * da,
        "tan": lambda: (one + node * node) * da,
        "asin": lambda: da / f("sqrt", one - a * a),
        "acos": lambda: -da / f("sqrt", one - a * a),
        "atan": lambda: da / (one + a * a),
        "atan2": lambda: (da * b - a * db) / (a * a + b * b),
        "sinh": lambda: f("cosh", a) * da,
        "cosh": lambda: f("sinh", a) * da,
        "tanh": lambda: (one - node * node) * da,
    }
    return rules[node.op]()


def size_of_terms(root: Node, unknowns: int) -> Node:
    """Return the scale of the rounding in `root`: its size if no terms in `unknowns` cancelled."""
    f = root.graph.apply
    sizes: dict[Node, Node] = {}
    arithmetic = "+", "-", "*", "/", "neg", "if"

    def size(node: Node) -> Node:
        return sizes[node] if node in sizes else f("fabs", node)

    for node in walk([root], lambda node: node.op in arithmetic and node.uses & unknowns):
        a, b = node.args[0], node.args[-1]
        match node.op:
            case "+" | "-":
                sizes[node] = size(a) + size(b)
            case "*":
                sizes[node] = size(a) * size(b)
            case "/":
                sizes[node] = size(a) / f("fabs", b)
            case "neg":
                sizes[node] = size(a)
            case _:
                sizes[node] = f("if", a, size(node.args[1]), size(b))
    return size(root)
