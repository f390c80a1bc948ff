"""Measure one agent on its own."""

from os import PathLike

import numpy as np

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.model.agents import FmuAgent, ModelicaAgent
from passivenet_fmi.probing.curve import trace_curve
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import write_probe
from passivenet_fmi.study.records import agent_record, versions
from passivenet_fmi.study.session import open_session
from passivenet_fmi.synthesis.operating_points import operating_points
from passivenet_fmi.synthesis.sample_set import SampleSet


def probe(
    agent: FmuAgent | ModelicaAgent,
    *,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    fresh: bool = False,
) -> ProbeResult:
    """Measure an agent's steady-state curve, time scale and passivity.

    With `out`, samples.csv and report.html are written into that folder.
    """
    if not isinstance(agent, FmuAgent | ModelicaAgent):
        raise InputError(
            f"{agent!r:.80} cannot be run",
            place="probe",
            remedy="Pass an FmuAgent or ModelicaAgent.",
        )
    with open_session(
        [agent], workers=workers, cluster=cluster, timeout=timeout, fresh=fresh
    ) as session:
        samples = SampleSet(session.lab, [agent.name], reuse=False)
        nominal = session.preparation.agents[0].adapter.nominal
        span = trace_curve(samples, session.prober.responses[0], nominal)
        (found,) = samples.own.samples()
        dynamics = {}
        if found:
            span = float(np.ptp(samples.own.y)) or span
            inputs, outputs = samples.own.u[:1], samples.own.y[:1]
            points = operating_points(session.lab, inputs, outputs, span / 20, [found])
            dynamics = measure_dynamics(session.prober, points)
        objection = samples.objection()
        warnings = [objection] if objection else list(samples.warnings())
        warnings += shortage_warnings([agent.name], dynamics, np.array([False]))
        result = ProbeResult(
            agent=agent_record(session, 0, sorted(found), dynamics.get(0)),
            monotone=not samples.own.conflicts().any(),
            ignores_input=bool(samples.leaders[0]),
            unit=session.preparation.unit,
            warnings=[*warnings, *session.warnings],
            versions=versions(),
        )
    if out is not None:
        write_probe(out, result)
    return result
