"""Bring the agents' outputs to one unit, since edges subtract them."""

import math
from typing import NamedTuple

from fmu_tools.archive import Port
from fmu_tools.units import conversion, has_offset
from passivenet_fmi.model.agents import Agent

# Two ways to the network's unit may differ by rounding, but not by an offset or a turn.
_AGREEMENT = 1e-3


class _Seen(NamedTuple):
    """The first agent with some unit, and its conversion to the network's."""

    agent: str
    port: Port
    factor: float
    offset: float


class OutputUnits:
    """The network's unit is that of the first output that has one."""

    def __init__(self, warnings: list[str]) -> None:
        self.unit: str | None = None
        self._warnings = warnings
        self._seen: dict[object, _Seen] = {}

    def conversion(self, agent: Agent, outlet: Port) -> tuple[float, float]:
        """Return (factor, offset), where factor·output + offset is in the network's unit."""
        if outlet.unit is None:
            return 1.0, 0.0
        key = outlet.unit, outlet.unit_definition, outlet.relative
        if key not in self._seen:
            self.unit = self.unit or outlet.unit
            self._seen[key] = _Seen(agent.name, outlet, *self._reconcile(agent, outlet))
        return self._seen[key].factor, self._seen[key].offset

    def _reconcile(self, agent: Agent, outlet: Port) -> tuple[float, float]:
        """Any two units may meet on an edge, so the way through each must give the same."""
        if not self._seen:
            return 1.0, 0.0
        first, *others = self._seen.values()
        factor, offset = self._through(first, agent, outlet)
        for other in others:
            ways = zip(self._through(other, agent, outlet), (factor, offset), strict=True)
            if not all(math.isclose(a, b, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT) for a, b in ways):
                raise agent.error(
                    f"its output is {_described(outlet)}, that of agent {other.agent!r} "
                    f"{_described(other.port)} and that of agent {first.agent!r} "
                    f"{_described(first.port)}, and no one conversion suits all three",
                    "Choose outputs that are all differences or all levels, or all in one unit.",
                )
        if (factor, offset) != (1.0, 0.0):
            rule = f"times {factor:.6g}" + (f", plus {offset:.6g}" if offset else "")
            self._warnings.append(
                f"Outputs in {outlet.unit} are converted to {self.unit}, the unit of agent "
                f"{first.agent!r} ({rule}). Epsilon, the formation and the results are in "
                f"{self.unit}."
            )
        return factor, offset

    def _through(self, other: _Seen, agent: Agent, outlet: Port) -> tuple[float, float]:
        both = f"{_described(outlet)} and that of agent {other.agent!r} {_described(other.port)}"
        if (found := conversion(outlet, other.port)) is None:
            raise agent.error(
                f"its output {outlet.name!r} is {both}, and the FMUs do not define how to "
                "convert between them, or define a unit otherwise than its symbol says",
                "Choose outputs of one quantity, or export the FMUs with one unit for them.",
            )
        if outlet.relative != other.port.relative and any(map(has_offset, (outlet, other.port))):
            self._warnings.append(
                f"The output of agent {agent.name!r} is {both}. Both are taken as differences, so "
                "no offset is added."
            )
        return other.factor * found[0], other.factor * found[1] + other.offset


def _described(port: Port) -> str:
    return f"{'a difference ' if port.relative else ''}in {port.unit!r}"
