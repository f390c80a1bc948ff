"""Which parameters may change while the model runs."""

from typing import NamedTuple

from fmu_tools.export.expressions import mask_of
from fmu_tools.export.model import Model
from fmu_tools.export.sorting import Block, Plan, dependencies, known_in


class Retuning(NamedTuple):
    """The mask of the tunable parameters and of those that follow them, by these `blocks`."""

    variables: int
    blocks: list[Block]


def retuning(model: Model, plan: Plan) -> Retuning:
    """A parameter is tunable if the running equations use it, and the start has not fixed it.

    One that only sets a start value would change nothing. One that an initial equation has turned
    into another parameter would change only a part of what it means.
    """
    bound = [b for b in plan.initial if all(index in model.bindings for index in b.unknowns)]
    depends, at_start = dependencies(bound), dependencies(plan.initial)
    used = 0
    for block in plan.running:
        for node in block.expressions:
            used |= known_in(node, depends)
    tunable = used & mask_of(model.indices("parameter"))
    for index in model.indices("computed"):
        if index not in depends:
            tunable &= ~at_start.get(index, 0)
    blocks = [block for block in bound if depends[block.unknowns[0]] & tunable]
    return Retuning(tunable | mask_of(i for block in blocks for i in block.unknowns), blocks)
