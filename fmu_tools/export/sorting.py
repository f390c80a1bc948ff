"""Match equations to unknowns, and sort them into blocks that can be solved in turn."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import networkx as nx

from fmu_tools.export.expressions import Node, bits, derivative, mask_of, size_of_terms, substitute
from fmu_tools.export.index_reduction import reduce_index
from fmu_tools.export.matching import Matching
from fmu_tools.export.model import Assert, Equation, Model, Unsupported

MOST_STATES = 500
LARGEST_LOOP = 500
_AGREEMENT = 1e-8  # of initial conditions that repeat each other; the solver's own tolerance


@dataclass(frozen=True)
class Assignment:
    unknown: int
    value: Node

    @property
    def unknowns(self) -> tuple[int, ...]:
        return (self.unknown,)

    @property
    def expressions(self) -> tuple[Node, ...]:
        return (self.value,)


@dataclass(frozen=True)
class Loop:
    unknowns: tuple[int, ...]
    expressions: tuple[Node, ...]  # the residuals
    jacobian: dict[tuple[int, int], Node]  # by row and column
    is_linear: bool


Block = Assignment | Loop


@dataclass(frozen=True)
class Plan:
    """How to compute every variable: at the start, and from the states at any later time."""

    initial: list[Block]
    running: list[Block]
    guesses: dict[int, Node]  # for the unknowns of nonlinear loops at the start
    given_states: dict[int, float]  # the start values that an importer may change
    has_homotopy: bool  # `initial` is to be solved along the way from the simplified forms


def plan(model: Model) -> Plan:
    """Sort the equations. A model of a higher index is reduced in place."""
    if (matching := _match(model)) is None:
        reduce_index(model)
        matching = _match(model)
    if matching is None:
        raise Unsupported("a singular system (its constraints are not independent)")
    if len(model.derivatives) > MOST_STATES:
        raise Unsupported(f"a model of more than {MOST_STATES} states")
    _require_matched(model, _unknowns(model), matching, "no equation determines")
    return _plan_start(model, matching, _blocks(model, matching.equations, matching.row_of))


def _unknowns(model: Model) -> list[int]:
    return [k for k in model.indices("unknown", "derivative") if k not in model.derivatives]


def _match(model: Model) -> Matching | None:
    matching, mask = Matching(), mask_of(_unknowns(model))
    return matching if all(matching.add(equation, mask) for equation in model.equations) else None


def _require_matched(model: Model, unknowns: Sequence[int], matching: Matching, why: str) -> None:
    for index in unknowns:
        if index not in matching.row_of:
            variable = model.variables[index]
            raise Unsupported(f"a singular system ({why} {variable.name})", variable.span)


def _plan_start(model: Model, matching: Matching, running: list[Block]) -> Plan:
    """Extend the matching until the states and the computed parameters are determined too."""
    graph, variables = model.graph, model.variables
    states, computed = sorted(model.derivatives), model.indices("computed")
    starts = _start_values(model)

    def at_start(index: int) -> Equation:
        return Equation(
            graph.variable(index) - starts.get(index, graph.zero), variables[index].span
        )

    conditions = [
        Equation(graph.variable(index) - binding, variables[index].span)
        for index, binding in model.bindings.items()
    ]
    bound = len(conditions)
    fixed = [index for index in model.indices("unknown") if variables[index].fixed]
    conditions += [*map(at_start, fixed), *model.initial_equations]
    # What the conditions leave open starts at its start value, so states that have one come last.
    offer = mask_of(_unknowns(model))
    for k, equation in enumerate(conditions[:bound]):
        if not matching.add(equation, 1 << list(model.bindings)[k]):
            raise Unsupported("a circular definition of parameters", equation.span)
    conditions = conditions[bound:]
    for more in computed, [index for index in states if index not in starts], states:
        offer |= mask_of(more)
        conditions = [equation for equation in conditions if not matching.add(equation, offer)]
    for equation in conditions:
        _require_agreement(model, equation)
    _require_matched(model, computed, matching, "no initial equation determines")
    if model.dependent_states:  # the start values nearest the top count, whichever states are left
        tied = [index for index in (*states, *model.dependent_states) if variables[index].start]
        for index in sorted(tied, key=lambda index: variables[index].start_depth):
            matching.add(at_start(index), offer)
    for index in states:
        if index not in matching.row_of:
            matching.add(at_start(index), offer)

    blocks = _blocks(model, matching.equations, matching.row_of)
    # Without a nonlinear loop there is one solution, and a simplified form has nothing to choose.
    has_homotopy = any(equation.blended for equation in matching.equations) and any(
        isinstance(block, Loop) and not block.is_linear for block in blocks
    )
    if has_homotopy:
        blended = [Equation(e.blended or e.residual, e.span) for e in matching.equations]
        blocks = _blocks(model, blended, matching.row_of)
    initial, given = [], {}
    for block in blocks:
        index = block.unknowns[0]
        start = variables[index].start or starts.get(index, graph.zero)
        row = matching.equations[matching.row_of[index]]
        if index in model.derivatives and start.is_number and row == at_start(index):
            given[index] = start.value
        else:
            initial.append(block)
    guesses = {index: model.in_settable_terms(start) for index, start in starts.items()}
    return Plan(initial, running, guesses, given, has_homotopy)


def _require_agreement(model: Model, condition: Equation) -> None:
    """Both ends of a gear are often fixed at rest. That is one condition, if they agree."""
    if not model.dependent_states:
        raise Unsupported("more initial conditions than states", condition.span)
    f, residual = model.graph.apply, condition.residual
    holds = f("<=", f("fabs", residual), (size_of_terms(residual, residual.uses) + 1) * _AGREEMENT)
    names = ", ".join(model.variables[index].name for index in bits(residual.uses))
    message = (f"the initial condition on {names} contradicts the others",)
    model.asserts.append(Assert(holds, message, is_error=True, initial_only=True))


def _start_values(model: Model) -> dict[int, Node]:
    """Return start values. As in other tools, one passes along equations `a = b` and `a = -b`."""
    starts = {k: v.start for k, v in enumerate(model.variables) if v.start is not None}
    aliases = nx.Graph()
    aliases.add_nodes_from(starts)
    unknowns = mask_of(model.indices("unknown"))
    for equation in model.equations:
        residual = equation.residual
        if residual.uses.bit_count() == 2 and not residual.uses & ~unknowns:
            a, b = bits(residual.uses)
            slopes = derivative(residual, a), derivative(residual, b)
            zero = dict.fromkeys((a, b), model.graph.zero)
            is_unit = all(slope.equals(1) or slope.equals(-1) for slope in slopes)
            if is_unit and not residual.jumps_with and substitute(residual, zero).equals(0):
                aliases.add_edge(a, b, sign=-slopes[0].value * slopes[1].value)
    for source in list(starts):
        for a, b in nx.bfs_edges(aliases, source):
            starts.setdefault(b, starts[a] * aliases.edges[a, b]["sign"])
    return starts


def _blocks(model: Model, equations: list[Equation], row_of: dict[int, int]) -> list[Block]:
    solved = mask_of(row_of)
    needs = nx.DiGraph()
    needs.add_nodes_from(sorted(row_of))
    for unknown, row in row_of.items():
        needs.add_edges_from((k, unknown) for k in bits(equations[row].residual.uses & solved))
    groups = nx.condensation(needs)
    members = {group: sorted(groups.nodes[group]["members"]) for group in groups}
    return [
        _block(model, members[group], [equations[row_of[k]] for k in members[group]])
        for group in nx.lexicographical_topological_sort(groups, key=lambda g: members[g][0])
    ]


def _block(model: Model, unknowns: Collection[int], equations: list[Equation]) -> Block:
    if len(unknowns) > LARGEST_LOOP:
        raise Unsupported(f"an algebraic loop of over {LARGEST_LOOP} unknowns", equations[0].span)
    mask = mask_of(unknowns)
    column = {unknown: k for k, unknown in enumerate(unknowns)}
    residuals = tuple(equation.residual for equation in equations)
    jacobian = {
        (row, column[unknown]): slope
        for row, residual in enumerate(residuals)
        for unknown in bits(residual.uses & mask)
        if not (slope := derivative(residual, unknown)).equals(0)
    }
    with_slope = {k for _, k in jacobian}
    for unknown in unknowns:
        if column[unknown] not in with_slope:
            name = model.variables[unknown].name
            raise Unsupported(f"an equation that cannot be solved for {name}", equations[0].span)
    is_linear = not any(slope.uses & mask for slope in jacobian.values()) and not any(
        residual.jumps_with & mask for residual in residuals
    )
    if is_linear and len(unknowns) == 1:
        (unknown,) = unknowns
        rest = substitute(residuals[0], {unknown: model.graph.zero})
        return Assignment(unknown, -rest / jacobian[0, 0])
    for unknown in unknowns:
        if (variable := model.variables[unknown]).type != "Real":
            construct = f"the {variable.type} variable {variable.name} in an algebraic loop"
            raise Unsupported(construct, equations[0].span)
    return Loop(tuple(unknowns), residuals, jacobian, is_linear)


def dependencies(blocks: Sequence[Block]) -> dict[int, int]:
    """Return, for each unknown, the mask of the known variables that it depends on."""
    depends: dict[int, int] = {}
    for block in blocks:
        mask = 0
        for node in block.expressions:
            mask |= known_in(node, depends)
        depends.update(dict.fromkeys(block.unknowns, mask & ~mask_of(block.unknowns)))
    return depends


def known_in(node: Node, depends: dict[int, int]) -> int:
    mask = 0
    for index in bits(node.uses):
        mask |= depends.get(index, 1 << index)
    return mask


def needed_for(blocks: Sequence[Block], wanted: int) -> list[Block]:
    """Return the blocks that the variables in the mask `wanted` rest on."""
    needed = []
    for block in reversed(blocks):
        if wanted & mask_of(block.unknowns):
            needed.append(block)
            for node in block.expressions:
                wanted |= node.uses
    return needed[::-1]
