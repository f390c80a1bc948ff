"""Checks and messages that several commands share."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from fmu_tools.arrays import Floats
from passivenet_fmi.model.agents import RunnableAgent, SampledAgent
from passivenet_fmi.model.controllers import require_linear
from passivenet_fmi.model.network import Network


def grouped(names: Sequence[str], remarks: Mapping[int, str | None], *, most: int = 5) -> list[str]:
    """One sentence for each different remark about agents, however many it applies to."""
    agents = defaultdict(list)
    for agent, remark in sorted(remarks.items()):
        if remark:
            agents[remark].append(names[agent])
    sentences = []
    for remark, named in list(agents.items())[:most]:
        others = f" and {len(named) - 1:,} more" if len(named) > 1 else ""
        sentences.append(f"Agent {named[0]!r}{others}: {remark.rstrip('.')}.")
    if unsaid := sum(map(len, list(agents.values())[most:])):
        sentences.append(f"Remarks of the same kind apply to {unsaid:,} more agents.")
    return sentences


def asks_for_compensators(network: Network) -> bool:
    return any(isinstance(agent, RunnableAgent) and agent.passivate for agent in network.agents)


def with_ports(network: Network, weights: Floats) -> Network:
    """The network with a port for each weight. What serves only one port is refused."""
    if len(weights) > 1:
        require_linear(network.controller)
        for agent in (agent for agent in network.agents if getattr(agent, "passivate", False)):
            raise agent.error(
                f"passivate = true serves only agents with one port, and it has {len(weights)}",
                "Remove it. The edge filter under [deployment] damps agents with several ports.",
            )
    return network.with_ports(weights)


def require_running(network: Network, task: str, instead: str) -> None:
    """Refuse a network with a samples-only agent for a task that must run it.

    `instead` is a step that works with the samples as they are.
    """
    for agent in network.agents:
        if isinstance(agent, SampledAgent):
            raise agent.error(
                f"it has only samples, and {task} must run every agent",
                f"Give it an FMU or a model, or {instead}.",
            )
