"""The methods that have a meaning for several ports, run against a lab."""

from typing import Any

from numpy.typing import ArrayLike

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.ports.network import Leader, PortNetwork
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.ports.lab import AgentRecord, PortLab
from passivenet_fmi.synthesis.ports.search import Search
from passivenet_fmi.synthesis.problem import Problem


def port_network(problem: Problem) -> PortNetwork:
    wiring = problem.wiring
    leaders = {agent: Leader(*ramp) for agent, ramp in problem.leaders.items()}
    return PortNetwork(
        wiring, problem.controller, wiring.port_weights, problem.norm, leaders, problem.travels
    )


def records_of(network: PortNetwork, lab: PortLab) -> list[AgentRecord]:
    """A record for each agent, holding what the lab knows already."""
    agents = zip(network.wiring.names, lab.known(), lab.measurable, strict=True)
    return [
        AgentRecord(name, network.ports, known, measurable=bool(measurable))
        for name, known, measurable in agents
    ]


def design_with(
    network: PortNetwork,
    epsilon: float,
    lab: PortLab,
    *,
    gains: ArrayLike | None = None,
    per_edge: bool = False,
    max_experiments: int | None = None,
) -> Design:
    """Run a `Search` to its end: `fixed` with `gains`, and `certified` without."""
    records = records_of(network, lab)
    search = Search(
        network, epsilon, records, lab.hints, gains=gains, per_edge=per_edge,
        max_experiments=max_experiments, given_input=lab.given_input,
    )  # fmt: skip
    while experiments := search.propose():
        answers = lab.measure(experiments)
        for agent in experiments:
            records[agent].add(answers[agent])
    return search.design()


def design_ports(
    problem: Problem,
    lab: Any,
    *,
    gains: ArrayLike | None = None,
    per_edge: bool = False,
    budget: int | None = None,
) -> Design:
    network, epsilon = port_network(problem), problem.epsilon
    return design_with(
        network, epsilon, lab, gains=gains, per_edge=per_edge, max_experiments=budget
    )


class PortCampaign:
    """What `Cases` asks of a `Campaign`. `turn` varies the direction of the next step aside."""

    def __init__(self, problem: Problem, lab: Any, turn: int, *, may_ask: bool) -> None:
        self.problem, self._lab, self._turn, self._may_ask = problem, lab, turn, may_ask

    def attempt(self, gains: Floats, *, proving: bool, measuring: bool) -> Design:
        """The bare design at these gains, unless a round of experiments helps."""
        network, lab = port_network(self.problem), self._lab
        search = Search(
            network, self.problem.epsilon, records_of(network, lab), lab.hints, gains=gains,
            max_experiments=None if measuring and self._may_ask else 0, tolerance=1.0,
            given_input=lab.given_input, turn=self._turn,
        )  # fmt: skip
        if not proving and (design := search.prediction()):
            return design
        if experiments := search.propose():
            lab.measure(experiments)
        return search.design(bare=True)
