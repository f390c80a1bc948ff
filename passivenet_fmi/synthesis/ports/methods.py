"""The methods that have a meaning for several ports, run against a lab."""

from numpy.typing import ArrayLike

from fmu_tools.errors import InputError
from passivenet_fmi import progress
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.ports.lab import AgentRecord, PortLab
from passivenet_fmi.synthesis.ports.search import Search


def require_method(name: str) -> None:
    if name not in ("certified", "fixed"):
        raise InputError(
            "it serves only agents with one port",
            place=f"method {name!r}",
            remedy='Choose method = "certified", or give the gain yourself with method = "fixed".',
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
        asked = progress.agents(len(experiments))
        progress.announce(f"Running a steady-state experiment on {asked}")
        answers = lab.measure(experiments)
        for agent in experiments:
            records[agent].add(answers[agent])
    return search.design()
