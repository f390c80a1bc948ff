"""Run jobs beside the agents, which live in other processes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from fmu_tools.arrays import Floats, Ints
from fmu_tools.errors import FmuError
from fmu_tools.shard import InstanceSpec, Shard
from passivenet_fmi import progress
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.plant.budget import TimeBudget
from passivenet_fmi.plant.fmu_plant import Adapter, FmuPlant
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.meter import MeteredPlant
from passivenet_fmi.plant.setpoints import WithSetpoints

if TYPE_CHECKING:
    from fmu_tools.runner import Runner
    from passivenet_fmi.plant.prepared import Prepared

T = TypeVar("T")
Emit = Callable[[Any], None]
SeparateJob = Callable[[Plant, list[Any]], Iterator[Mapping[int, Any]]]

# A slow FMU shows in the survey, or else in the first experiments, which run for far longer.
_EARLY_JOBS = 2


class _Member(NamedTuple):
    """What a child needs of an agent. `fmu` is set where a slow one is to be pointed out."""

    name: str
    adapters: tuple[Adapter, ...]
    fmu: str | None


class _Time(NamedTuple):
    seconds: float


class Fleet:
    """The prepared agents of one network. Jobs get a `Plant`, and learn nothing else of them.

    `costs` has a row for each agent: its runs so far, and the seconds simulated in them. A job
    raises BudgetError once the `budget` is used up.
    """

    def __init__(
        self, agents: Sequence[Prepared], runner: Runner, budget: TimeBudget | None = None
    ) -> None:
        self.agents, self._runner, self._budget = list(agents), runner, budget or TimeBudget()
        self.remarks: dict[int, str] = {}
        self.costs = np.zeros((len(agents), 2))
        self.rows, self._jobs_to_time = np.arange(len(agents)), _EARLY_JOBS
        self._find_timings([i for i, agent in enumerate(agents) if agent.spec is not None])

    def of(self, agents: Sequence[Prepared], rows: Ints) -> Fleet:
        """Variants of these agents, whose costs and remarks go into these `rows`."""
        fleet = copy.copy(self)
        fleet.agents = list(agents)
        fleet.rows, fleet._jobs_to_time = self.rows[rows], 0
        return fleet

    def identity(self, agent: int) -> str:
        """Equal for agents that must give the same answers."""
        return self.agents[agent].identity

    def use_model_exchange(self, agents: Iterable[int]) -> None:
        """Run these agents through their model exchange side from now on."""
        agents = list(agents)
        for agent in agents:
            self.agents[agent] = self.agents[agent].on_model_exchange()
            self.remarks[int(self.rows[agent])] = (
                "the FMU's own solver is inaccurate with long steps, so its model exchange side "
                "is used; set `step` to keep to co-simulation"
            )
        self._find_timings(agents)

    def together(
        self,
        job: Callable[[Plant, Emit], T],
        on_message: Emit | None = None,
        *,
        stop: float | None = None,
    ) -> T:
        """Run `job(plant, emit)` on all agents at once. `stop` is its end time, if it has one."""

        def hear(message: Any) -> None:
            if isinstance(message, _Time):
                progress.advance(message.seconds, stop, f"t = {message.seconds:.4g} s")
            elif on_message is not None:
                on_message(message)

        ramps = {i: agent.ramp for i, agent in enumerate(self.agents) if agent.ramp is not None}
        agents = [agent for agent in range(len(self.agents)) if agent not in ramps]
        if ramps:
            job = partial(_with_setpoints, job, [agent.name for agent in self.agents], ramps)
        metered = partial(_together, job, self._members(agents))
        result, costs = self._runner.run(
            metered, [self._spec(agent) for agent in agents], hear, watch=self._budget.watch
        )
        np.add.at(self.costs, self.rows[agents], costs)
        return result

    def apart(
        self, job: SeparateJob, payloads: Mapping[int, Any], label: str
    ) -> Iterator[dict[int, Any]]:
        """Run the generator `job(plant, payloads)` on groups of the given agents.

        Outcomes come as they are found, by agent. A crash or a hang gives that agent's FmuError.
        `label` names the work on a cluster's dashboard.
        """
        agents, done = list(payloads), 0
        parcels = list(zip(self._members(agents), payloads.values(), strict=True))
        specs = [self._spec(agent) for agent in agents]
        batches: Iterator[dict[int, Any]] = self._runner.each(
            partial(_apart, job), specs, parcels, watch=self._budget.watch, label=label
        )
        for batch in batches:
            outcomes: dict[int, Any] = {}
            for index, found in batch.items():
                outcome, cost, slow = (found, 0.0, False) if isinstance(found, FmuError) else found
                if slow:
                    self._jobs_to_time = 0
                outcomes[agents[index]] = outcome
                self.costs[self.rows[agents[index]]] += cost
            done += len(batch)
            progress.advance(done, len(agents), f"{done:,} of {len(agents):,} agents")
            yield outcomes

    def _members(self, agents: Iterable[int]) -> list[_Member]:
        is_timed = self._jobs_to_time > 0
        self._jobs_to_time -= 1
        return [
            _Member(one.name, one.adapters, one.fmu_name if is_timed else None)
            for one in (self.agents[agent] for agent in agents)
        ]

    def _find_timings(self, agents: list[int]) -> None:
        specs = self._runner.with_timings([self._spec(agent) for agent in agents])
        for agent, spec in zip(agents, specs, strict=True):
            self.agents[agent] = self.agents[agent].with_timing(spec)

    def _spec(self, agent: int) -> InstanceSpec:
        spec = self.agents[agent].spec
        assert spec is not None
        return spec


def _plant(
    shard: Shard, members: Sequence[_Member], on_time: Callable[[float], None] | None = None
) -> MeteredPlant:
    names, adapters, fmus = zip(*members, strict=True)
    plant = FmuPlant(shard, names, [adapter for own in adapters for adapter in own])
    return MeteredPlant(plant, fmus if all(fmus) else (), on_time)


def _together(
    job: Callable[[Plant, Emit], T], members: list[_Member], shard: Shard, emit: Emit
) -> tuple[T, Floats]:
    plant = _plant(shard, members, lambda seconds: emit(_Time(seconds)))
    return job(plant, emit), plant.costs


def _with_setpoints(
    job: Callable[[Plant, Emit], T],
    names: list[str],
    ramps: dict[int, Ramp],
    plant: Plant,
    emit: Emit,
) -> T:
    return job(WithSetpoints(plant, names, ramps), emit)


def _apart(
    job: SeparateJob, shard: Shard, parcels: Sequence[tuple[_Member, Any]]
) -> Iterator[Mapping[int, Any]]:
    members, payloads = zip(*parcels, strict=True)
    plant = _plant(shard, members)
    for outcomes in job(plant, list(payloads)):
        costs, slow = plant.costs, plant.has_pointed_out
        # The runner must see a fault as it is, to find its cause.
        yield {
            i: outcome if isinstance(outcome, FmuError) else (outcome, costs[i].tolist(), slow)
            for i, outcome in outcomes.items()
        }
