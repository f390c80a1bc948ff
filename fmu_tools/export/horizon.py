"""How far the solver may step without passing over a pulse that time alone drives.

The solver compares a relation at the two ends of a step. With `sin(w*time) > 0.99` they often
agree, and a model at rest gives no other reason for short steps.
"""

import math
import sys
from collections.abc import Iterator, Sequence

from fmu_tools.export.expressions import Graph, Node, derivative, mask_of, substitute
from fmu_tools.export.model import TIME
from fmu_tools.export.sorting import Assignment, Block


def horizon(graph: Graph, switches: Sequence[Node], blocks: Sequence[Block]) -> Node:
    """Return a time in which each switch's gap keeps its sign, or else moves only one way."""
    result = graph.number(math.inf)
    for gap in _in_terms_of_time([_gap(switch) for switch in switches], blocks):
        rate = derivative(gap, TIME)
        if not (bend := derivative(rate, TIME)).equals(0):
            longest = graph.apply(
                "maximum", _reach(gap, rate, bend), _reach(rate, bend, derivative(bend, TIME))
            )
            result = graph.apply("if", graph.apply("<", longest, result), longest, result)
    return result


def _gap(switch: Node) -> Node:
    """Return what is zero where the switch changes."""
    first = switch.args[0]
    if switch.op in ("floor", "ceil", "trunc"):
        return first - switch.graph.apply("floor", first + 0.5)
    return first if switch.op == "sign" else first - switch.args[1]


def _in_terms_of_time(nodes: list[Node], blocks: Sequence[Block]) -> Iterator[Node]:
    values: dict[int, Node] = {}
    for block in blocks:
        if isinstance(block, Assignment) and block.value.uses & mask_of([TIME, *values]):
            values[block.unknown] = substitute(block.value, values)
    return (substitute(node, values) for node in nodes)


def _reach(value: Node, rate: Node, bend: Node) -> Node:
    """In this time, two terms of Taylor's series leave `value` at least half its size."""
    f = value.graph.apply
    size = f("fabs", value) + sys.float_info.min  # never 0/0
    pace = f("maximum", f("fabs", rate) / size, f("sqrt", f("fabs", bend) / size))
    return value.graph.number(0.4) / pace
