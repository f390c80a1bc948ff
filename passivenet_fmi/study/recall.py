"""Recover a design from the files of its run."""

from pathlib import Path

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.compensation import Compensation, EdgeFilter, OutputFeedback, Washout
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.network import Network
from passivenet_fmi.report.write import read_result
from passivenet_fmi.study.remarks import asks_for_compensators
from passivenet_fmi.synthesis.design import Design


def design_beside(
    table: Path, network: Network, gains: float | Floats, deployment: Deployment | None = None
) -> Design | None:
    """The design whose gains.csv is `table`, with the compensators that only result.json holds.

    None where the scenario asks for none, or no run of this network with these gains is there.
    """
    compensated = asks_for_compensators(network)
    if not (
        (compensated or deployment) and table.is_file() and table.with_name("result.json").is_file()
    ):
        return None
    result, gains = read_result(table.parent), network.wiring.edge_gains(gains)
    edges = [((edge.tail, edge.head), edge.gain) for edge in result.edges]
    if edges != list(zip(network.edges, gains.tolist(), strict=True)):
        return None
    found = {agent.name: agent.feedback for agent in result.agents}
    rows = [(f.gain, f.centre) if f else (0.0, 0.0) for f in map(found.get, network.wiring.names)]
    deployed = result.deployment if deployment else None
    compensation = Compensation(
        washout=Washout(**vars(result.washout)) if compensated and result.washout else None,
        feedback=OutputFeedback(*np.array(rows).T) if compensated and any(found.values()) else None,
        filter=EdgeFilter(**vars(deployed.filter)) if deployed and deployed.filter.lag else None,
    )
    return Design(
        method=result.method,
        epsilon=result.epsilon,
        gains=gains,
        compensation=compensation,
        port_weights=tuple(result.port_weights),
        deployment=Deployment(deployed.period, delay=deployed.delay) if deployed else None,
    )
