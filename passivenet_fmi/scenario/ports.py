"""What a scenario's agents say of their ports. No FMU is opened until something is asked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

from fmu_tools.archive import Fmu, Port, open_fmu
from fmu_tools.units import quotient
from passivenet_fmi.model.agents import Agent, FmuAgent, ModelicaAgent, RunnableAgent, SampledAgent
from passivenet_fmi.scenario.document import Document, placed, within
from passivenet_fmi.scenario.quantities import SECONDS

Side = Literal["input", "output"]


class ScenarioPorts:
    """`agents` has one for each entry that was read; that of a table is the pattern for its rows.

    `benches` are the units of tables of samples, by side and port, for where no FMU has one.
    """

    def __init__(self, document: Document) -> None:
        self.agents: dict[int, Agent] = {}
        self.benches: dict[tuple[Side, int], Port] = {}
        self._document = document
        self._built: dict[object, Fmu] = {}
        self._declared: dict[tuple[Side, int], Port | None] = {}

    def fmu(self, index: int) -> Fmu:
        agent = self.agents[index]
        if isinstance(agent, FmuAgent):
            with within(self._document.place("agents", index, "fmu")):
                return open_fmu(agent.fmu, kind=agent.interface)
        assert isinstance(agent, ModelicaAgent)
        key = agent.model, agent.source, agent.backend, agent.libraries
        if key not in self._built:
            from fmu_tools.export import build_fmu

            with within(self._document.place("agents", index, "model")):
                built = build_fmu(
                    agent.model,
                    source=agent.source,
                    backend=agent.backend,
                    libraries=agent.libraries,
                )
                self._built[key] = open_fmu(built.path)
        return self._built[key]

    def checked_fmu(self, index: int) -> Fmu:
        """A mistake that all rows of a table share belongs to the entry, not to a row."""
        agent, fmu = self.agents[index], self.fmu(index)
        # A row may change the sizes of arrays, and then each is checked on its own.
        if isinstance(agent, RunnableAgent) and not _is_resizable(fmu):
            self.of(index, "input")
            self.of(index, "output")
            with placed(self._document.place("agents", index, "parameters")):
                fmu.check_values(agent.parameters)
        return fmu

    def of(self, index: int, side: Side) -> Sequence[Port]:
        agent, fmu = self.agents[index], self.fmu(index)
        assert isinstance(agent, RunnableAgent)
        with placed(self._document.place("agents", index, "parameters")):
            if sizes := agent.parameters if _is_resizable(fmu) else {}:
                fmu.check_values({k: v for k, v in sizes.items() if _is_size(fmu, k)})
        with placed(self._document.place("agents", index, side)):
            return fmu.ports(agent.input if side == "input" else agent.output, side, sizes)

    @cached_property
    def count(self) -> int | None:
        """The number of ports, where the entries agree on one. `prepare` reports all else."""
        counts = set()
        for index, agent in self.agents.items():
            if isinstance(agent, SampledAgent):
                counts.add(agent.ports)
            elif isinstance(agent, RunnableAgent) and not _is_resizable(self.fmu(index)):
                counts |= {len(self.of(index, "input")), len(self.of(index, "output"))}
        return counts.pop() if len(counts) == 1 else None

    def unit(self, side: Side, port: int) -> Port | None:
        """The first port at this position that has a unit. That of outputs is the network's."""
        if (side, port) not in self._declared:
            runnable = (i for i, agent in self.agents.items() if isinstance(agent, RunnableAgent))
            found = (one for i in runnable for one in self.of(i, side)[port : port + 1] if one.unit)
            first = next(found, None)
            self._declared[side, port] = first and replace(first, name=f"the {side} {first.name!r}")
        return self._declared[side, port] or self.benches.get((side, port))

    def bench_units(self, ports: int) -> tuple[tuple[str | None, str | None], ...]:
        units = {key: port.unit for key, port in self.benches.items()}
        return tuple((units.get(("input", k)), units.get(("output", k))) for k in range(ports))

    def path_unit(self, key: str, port: int) -> Port | None:
        """The unit of a set point's `setpoint` or `rate`."""
        output = self.unit("output", port)
        return quotient("its rate", output, SECONDS) if key == "rate" else output

    def gain_unit(self, *, is_integral: bool) -> Port | None:
        unit = quotient("a gain", self.unit("input", 0), self.unit("output", 0))
        return quotient("a gain", unit, SECONDS) if is_integral else unit


def _is_resizable(fmu: Fmu) -> bool:
    return any(variable.resizable for variable in fmu.variables)


def _is_size(fmu: Fmu, name: str) -> bool:
    variable = fmu.lookup.by_name.get(name)
    return variable is not None and variable.causality == "structuralParameter"
