"""Bring the agents' outputs to one unit, since edges subtract them."""

from fmu_tools.archive import Port
from fmu_tools.units import conversion
from passivenet_fmi.agents.definitions import Agent


class OutputUnits:
    """The network's unit is that of the first output that has one."""

    def __init__(self, warnings: list[str]) -> None:
        self._warnings = warnings
        self._reference: tuple[str, Port] | None = None

    @property
    def unit(self) -> str | None:
        return None if self._reference is None else self._reference[1].unit

    def conversion(self, agent: Agent, outlet: Port) -> tuple[float, float]:
        """Return (factor, offset), where factor·output + offset is in the network's unit."""
        if outlet.unit is None:
            return 1.0, 0.0
        name, reference = self._reference = self._reference or (agent.name, outlet)
        if (found := conversion(outlet, reference)) is None:
            raise agent.error(
                f"its output is in {outlet.unit!r} and that of agent {name!r} in "
                f"{reference.unit!r}, and the FMUs do not define how to convert between them",
                "Choose outputs of one quantity, or export the FMUs with unit definitions.",
            )
        if found != (1.0, 0.0):
            self._warnings.append(
                f"Outputs in {outlet.unit} are converted to {reference.unit}, the unit of agent "
                f"{name!r}. Epsilon, the formation and the results are in {reference.unit}."
            )
        return found
