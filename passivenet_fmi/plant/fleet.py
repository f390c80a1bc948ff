"""Run jobs beside the agents, which live in other processes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from fmu_tools.shard import InstanceSpec, Shard
from passivenet_fmi.plant.fmu_plant import Adapter, FmuPlant
from passivenet_fmi.plant.interface import Plant

if TYPE_CHECKING:
    from fmu_tools.runner import Runner
    from passivenet_fmi.plant.prepare import Prepared

T = TypeVar("T")
Emit = Callable[[Any], None]
SeparateJob = Callable[[Plant, list[Any]], Iterator[Mapping[int, Any]]]


class Fleet:
    """The prepared agents of one network. Jobs get a `Plant`, and learn nothing else of them."""

    def __init__(self, agents: Sequence[Prepared], runner: Runner) -> None:
        self.agents, self._runner = list(agents), runner
        self.remarks: dict[int, str] = {}
        self._find_timings([i for i, agent in enumerate(agents) if agent.spec is not None])

    def name(self, agent: int) -> str:
        return self.agents[agent].name

    def identity(self, agent: int) -> str:
        """Equal for agents that must give the same answers."""
        return self.agents[agent].identity

    def use_model_exchange(self, agents: Iterable[int]) -> None:
        """Run these agents through their model exchange side from now on."""
        agents = list(agents)
        for agent in agents:
            self.agents[agent] = self.agents[agent].on_model_exchange()
            self.remarks[agent] = (
                "the FMU's own solver is inaccurate with long steps, so its model exchange side "
                "is used; set `step` to keep to co-simulation"
            )
        self._find_timings(agents)

    def together(self, job: Callable[[Plant, Emit], T], on_message: Emit | None = None) -> T:
        """Run `job(plant, emit)` on all agents at once."""
        names = [agent.name for agent in self.agents]
        adapters = [agent.adapter for agent in self.agents]
        specs = [self._spec(agent) for agent in range(len(names))]
        return self._runner.run(partial(_together, job, names, adapters), specs, on_message)

    def apart(self, job: SeparateJob, payloads: Mapping[int, Any]) -> Iterator[dict[int, Any]]:
        """Run the generator `job(plant, payloads)` on groups of the given agents.

        Outcomes come as they are found, by agent. A crash or a hang gives that agent's FmuError.
        """
        agents = list(payloads)
        parcels = [(self.name(i), self.agents[i].adapter, payloads[i]) for i in agents]
        specs = [self._spec(agent) for agent in agents]
        for outcomes in self._runner.each(partial(_apart, job), specs, parcels):
            yield {agents[index]: outcome for index, outcome in outcomes.items()}

    def _find_timings(self, agents: list[int]) -> None:
        specs = self._runner.with_timings([self._spec(agent) for agent in agents])
        for agent, spec in zip(agents, specs, strict=True):
            self.agents[agent] = self.agents[agent].with_timing(spec)

    def _spec(self, agent: int) -> InstanceSpec:
        spec = self.agents[agent].spec
        assert spec is not None
        return spec


def _together(
    job: Callable[[Plant, Emit], T],
    names: list[str],
    adapters: list[Adapter],
    shard: Shard,
    emit: Emit,
) -> T:
    return job(FmuPlant(shard, names, adapters), emit)


def _apart(
    job: SeparateJob, shard: Shard, parcels: Sequence[tuple[str, Adapter, Any]]
) -> Iterator[Mapping[int, Any]]:
    names, adapters, payloads = zip(*parcels, strict=True)
    return job(FmuPlant(shard, names, adapters), list(payloads))
