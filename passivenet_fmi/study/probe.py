"""Measure one agent on its own."""

from os import PathLike

import numpy as np

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.model.agents import FmuAgent, ModelicaAgent
from passivenet_fmi.plant.budget import BudgetError
from passivenet_fmi.probing.curve import trace_curve
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import write_probe
from passivenet_fmi.study.records import agent_record, versions
from passivenet_fmi.study.session import Execution, Session, open_session
from passivenet_fmi.synthesis.operating_points import operating_points
from passivenet_fmi.synthesis.sample_set import SampleSet


def probe(
    agent: FmuAgent | ModelicaAgent,
    *,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    timeout: float | None = None,
    time_budget: float | None = None,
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
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    with open_session([agent], execution) as session:
        result = _probed(session, agent.name)
    if out is not None:
        write_probe(out, result)
    return result


def _probed(session: Session, name: str) -> ProbeResult:
    samples, dynamics, warnings = None, {}, []
    try:
        session.prober.survey()
        samples = SampleSet(session.lab, [name], reuse=False)
        nominal = session.preparation.agents[0].adapter.nominal
        span = trace_curve(samples, session.prober.responses[0], nominal)
        if len((own := samples.own).y):
            scale = (float(np.ptp(own.y)) or span) / 20
            points = operating_points(session.lab, own.u[:1], own.y[:1], scale, own.samples())
            dynamics = measure_dynamics(session.prober, points)
    except BudgetError as spent:
        warnings.append(spent.during("measuring") + " Finished experiments are stored.")
    if samples is not None:
        objection = samples.objection()
        warnings += [objection] if objection else samples.warnings()
    warnings += shortage_warnings([name], dynamics, np.array([False]))
    return ProbeResult(
        agent=agent_record(session, 0, sorted(session.lab.samples[0]), dynamics.get(0)),
        monotone=samples is None or not samples.own.conflicts().any(),
        ignores_input=samples is not None and bool(samples.leaders[0]),
        unit=session.preparation.unit,
        warnings=[*warnings, *session.warnings],
        versions=versions(),
    )
