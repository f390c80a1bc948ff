"""Results of runs that never took place, for the SSP export to read."""

import hashlib

from passivenet_fmi.report.record import AgentResult, EdgeResult, Origin
from passivenet_fmi.report.result import Result


def agent(name, fmu, *, origin=(), **fields):
    facts = {"input": "u", "output": "y", **dict(origin)}
    digest = hashlib.sha256(fmu.read_bytes()).hexdigest()
    return AgentResult(name=name, origin=Origin(fmu=str(fmu), sha256=digest, **facts), **fields)


def path_result(agents, gains, **fields):
    """The agents in a row, with these gains between them."""
    edges = [
        EdgeResult(tail=tail.name, head=head.name, gain=gain)
        for tail, head, gain in zip(agents, agents[1:], gains, strict=False)
    ]
    facts = {"verdict": "met", "method": "fixed", "epsilon": 0.2, "delayed_sample_period": 0.01}
    unknown = dict.fromkeys(("bound", "convergence", "error"))
    return Result(**{"agents": agents, "edges": edges, **facts, **unknown, **fields})
