"""All that a design is asked to serve, checked before any FMU runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fmu_tools.errors import InputError
from passivenet_fmi.model.changes import Case, Event, Robustness
from passivenet_fmi.model.conditions import Condition, list_conditions
from passivenet_fmi.model.deployment import Deployment, require_deployment
from passivenet_fmi.model.goal import Goal, port_weights
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.script import Script, write_script
from passivenet_fmi.plant.prepared import Preparation, Prepared
from passivenet_fmi.plant.variants import check_changes, check_spread
from passivenet_fmi.study.remarks import require_running, with_ports
from passivenet_fmi.synthesis.problem import Method

_UNDEPLOYED = (
    "remove [deployment]. The export then takes the period with --period, and nothing checks "
    "that the loop is stable at it"
)


@dataclass(frozen=True, eq=False)
class Brief:
    network: Network
    goal: Goal
    deployment: Deployment | None = None
    events: Sequence[Event] = ()
    cases: Sequence[Case] = ()
    robustness: Robustness | None = None

    def checked(self, method: Method) -> "Brief":
        """The same brief with the goal that it implies, or InputError."""
        network, goal = self.network, self.goal
        require_deployment(self.deployment)
        if self.robustness is not None and not isinstance(self.robustness, Robustness):
            raise InputError(
                f"robustness is {self.robustness!r:.80}",
                place="robustness",
                remedy="Pass one such as Robustness(lost_edges=1).",
            )
        method.check(network.controller, network.wiring, goal.epsilon)
        script = write_script(network, self.events)
        cases = [c for c in list_conditions(network, script, self.cases) if c.kind == "case"]
        moving = goal.moving or script.has_rates or any(case.has_rates for case in cases)
        needs = {
            (f"the method {method.name!r}", 'use method = "certified"'): method.needs == "network",
            ("[deployment]", _UNDEPLOYED): self.deployment is not None,
            **{(f"a goal with {key}", f"remove {key}"): True for key in goal.limits},
            ("a formation that moves", "remove `moving` and every `rate`"): moving,
            ("`record`", "remove `record`"): bool(script.records),
        }
        for task, instead in filter(needs.__getitem__, needs):
            require_running(network, task, instead)
        for agent in network.agents if moving else ():
            if getattr(agent, "passivate", False):
                raise agent.error(
                    "passivate = true ties an agent to one level, and this formation moves",
                    "Remove it. The edge filter under [deployment] damps agents that travel.",
                )
        return replace(self, goal=replace(goal, moving=bool(moving)))

    def fitted(self, preparation: Preparation, method: Method) -> "Brief":
        """The same brief, now that the FMUs are open and the number of ports is known."""
        ports, goal = len(preparation.ports), self.goal
        network = with_ports(self.network, port_weights(goal.epsilons or goal.epsilon, ports))
        method.check_ports(ports)
        brief = replace(self, network=network).checked(method)
        brief._check_against(preparation)
        return brief

    def _check_against(self, preparation: Preparation) -> None:
        check_changes(preparation.agents, [*self.events, *self.cases])
        check_end(self.network, write_script(self.network, self.events), preparation.agents)
        if self.robustness is not None:
            check_spread(preparation.agents, self.robustness)

    def conditions(self, script: Script) -> list[Condition]:
        lost = self.robustness.lost_edges if self.robustness else 0
        return list_conditions(self.network, script, self.cases, lost)


def fitted_script(network: Network, events: Sequence[Event], preparation: Preparation) -> Script:
    """The script with the signals as the FMUs take them."""
    agents = preparation.agents
    script = write_script(network, events)
    return replace(script, signals={agent: agents[agent].signals for agent in script.signals})


def check_end(network: Network, script: Script, agents: Sequence[Prepared]) -> None:
    for agent, prepared in zip(network.agents, agents, strict=True):
        if script.end >= (last := prepared.adapter.stop_time):
            raise agent.error(
                f"it may be run for {last:g} s, up to its stop time, and the events and signals "
                f"go on until {script.end:g} s",
                "End them earlier, or give a later stop_time if the FMU allows one.",
            )
