"""Sample an agent with several ports across its range, with no network to say where it matters."""

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.probing.curve import input_span
from passivenet_fmi.probing.experiment import NEXT_TO_NONE
from passivenet_fmi.synthesis.ports.evidence import Evidence
from passivenet_fmi.synthesis.ports.lab import AgentRecord, PortExperiment, PortLab


def trace_ports(lab: PortLab, name: str, response: Response, nominals: list[float]) -> Evidence:
    """At rest, half and all the way along each port, and half way along each two neighbours.

    Some pairs of samples then differ in every two ports, which shows how those are coupled.
    """
    hints, ports = lab.hints, len(nominals)
    limits = zip(response.ports, nominals, hints.input_low[0], hints.input_high[0], strict=True)
    low, rest, high = np.array([input_span(*port) for port in limits]).T
    slopes, axes = response.each("slope"), np.eye(ports)
    together = (axes + np.roll(axes, 1, axis=1))[: 1 if ports == 2 else ports]
    shares = np.vstack([0 * rest, axes / 2, -axes / 2, together / 2, -together / 2, axes, -axes])
    feedback = slopes * np.where(response.each("stable"), NEXT_TO_NONE, 1.0)
    inputs = rest + shares * np.where(shares > 0, high - rest, rest - low)
    record = AgentRecord(name, ports)
    for u in map(np.array, dict.fromkeys(map(tuple, inputs))):
        y = hints.resting_output[0] + (not response.runs_away) * (u - rest) / slopes
        fields: list[Floats] = [u, y, feedback, 1e-7 * (high - low) / slopes]
        if record.willing:
            record.add(lab.measure({0: PortExperiment(*(tuple(f.tolist()) for f in fields))})[0])
    none = np.zeros(0, dtype=np.intp)
    alone = PortNetwork(Wiring((name,), none, none, np.zeros(1)), Proportional(), np.ones(ports))
    return Evidence(alone, [record], hints, lab.given_input)
