"""Prepared agents, with the processes and the store that it takes to measure them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from fmu_tools.arrays import Ints
from fmu_tools.files import cache_folder
from fmu_tools.runner import Runner
from passivenet_fmi.model.agents import Agent
from passivenet_fmi.plant.budget import TimeBudget
from passivenet_fmi.plant.fleet import Fleet
from passivenet_fmi.plant.prepare import prepare
from passivenet_fmi.plant.prepared import Preparation, Prepared
from passivenet_fmi.probing.lab import StoredLab
from passivenet_fmi.probing.port_lab import StoredPortLab
from passivenet_fmi.probing.prober import Prober
from passivenet_fmi.probing.store import Store
from passivenet_fmi.study.remarks import grouped

_JOBS = ("passivenet_fmi.probing.lab", "passivenet_fmi.plant.fleet")


@dataclass(frozen=True)
class Execution:
    """Where and for how long a job runs. None of it can change what a finished job finds."""

    workers: int | None = None
    cluster: str | None = None
    timeout: float | None = None
    time_budget: float | None = None
    fresh: bool = False


@dataclass(frozen=True, eq=False)
class Session:
    preparation: Preparation
    runner: Runner
    prober: Prober
    lab: StoredLab

    def of(self, agents: Sequence[Prepared], rows: Ints, *, rates: bool = False) -> "Session":
        """Variants of the agents numbered in `rows`, surveyed. Samples and costs are shared."""
        prober = self.prober.of(self.prober.fleet.of(agents, rows))
        prober.survey()
        preparation = replace(self.preparation, agents=tuple(agents))
        lab = type(self.lab)(prober, self.lab, rates=rates)
        return Session(preparation, self.runner, prober, lab)

    @property
    def warnings(self) -> list[str]:
        """All that preparing and measuring the agents has given cause to say, the latest first."""
        prober, names = self.prober, [agent.name for agent in self.preparation.agents]
        steps = {agent: response.warning for agent, response in prober.responses.items()}
        setbacks = {
            agent: f"it failed under a probe ({cause}), so a gentler one was used"
            for agent, cause in prober.setbacks.items()
        }
        return [
            *grouped(names, prober.fleet.remarks),
            *grouped(names, steps),
            *grouped(names, setbacks),
            *self.runner.warnings,
            *prober.store.warnings,
            *self.preparation.warnings,
        ]


@contextmanager
def open_session(
    agents: Sequence[Agent],
    execution: Execution,
    check: Callable[[Preparation], object] = lambda _: None,
) -> Iterator[Session]:
    """`check` may refuse the prepared agents before any of them is run."""
    budget = TimeBudget(execution.time_budget)
    with Runner(execution.workers, execution.cluster, execution.timeout, preload=_JOBS) as runner:
        check(preparation := prepare(agents))
        prepared = preparation.agents
        with Store(cache_folder("measurements") / "store.sqlite") as store:
            measurable = [i for i, agent in enumerate(prepared) if agent.spec is not None]
            prober = Prober(
                Fleet(prepared, runner, budget), store, measurable, fresh=execution.fresh
            )
            lab = StoredLab if len(preparation.ports) == 1 else StoredPortLab
            yield Session(preparation, runner, prober, lab(prober))
