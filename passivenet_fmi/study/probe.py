"""Measure one agent on its own."""

from collections.abc import Sequence
from os import PathLike
from typing import Any, NamedTuple, cast

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.model.agents import FmuAgent, ModelicaAgent
from passivenet_fmi.plant.budget import BudgetError
from passivenet_fmi.probing.curve import trace_curve
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.probing.port_trace import trace_ports
from passivenet_fmi.report.invocation import describe
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import write_probe
from passivenet_fmi.study.records import agent_record, port_records, versions
from passivenet_fmi.study.session import Execution, Session, open_session
from passivenet_fmi.synthesis.operating_points import operating_points
from passivenet_fmi.synthesis.ports.lab import PortLab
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
    invocation = describe("probe")
    execution = Execution(workers, cluster, timeout, time_budget, fresh)
    with open_session([agent], execution) as session:
        result = _probed(session, agent.name)
    if out is not None:
        write_probe(out, result, invocation)
    return result


class _Traced(NamedTuple):
    """`scale` is a change of the outputs that is small beside those that were seen."""

    scale: float | Floats
    monotone: bool
    ignores_input: bool
    warnings: Sequence[str]


def _probed(session: Session, name: str) -> ProbeResult:
    traced, dynamics, warnings, lab = _Traced(1.0, True, False, ()), {}, [], session.lab
    trace = _trace_curve if len(session.preparation.ports) == 1 else _trace_ports
    try:
        session.prober.survey()
        traced = trace(session, name)
        if samples := lab.samples[0]:
            inputs, outputs = np.array([samples[0].input]), np.array([samples[0].output])
            points = operating_points(lab, inputs, outputs, traced.scale, [samples])
            dynamics = measure_dynamics(session.prober, points)
    except BudgetError as spent:
        warnings.append(spent.during("measuring") + " Finished experiments are stored.")
    warnings += [*traced.warnings, *shortage_warnings([name], dynamics, np.array([False]))]
    point: dict[str, Any] = {}
    if (found := dynamics.get(0)) and found.model:
        given = session.preparation.agents[0].given_input(lab.samples[0][0].input)
        point = {"input": given, "output": lab.samples[0][0].output}
    return ProbeResult(
        agent=agent_record(session, 0, sorted(lab.samples[0]), found, **point),
        monotone=traced.monotone,
        ignores_input=traced.ignores_input,
        unit=session.preparation.unit,
        ports=port_records(session.preparation),
        warnings=[*warnings, *session.warnings],
        versions=versions(),
    )


def _trace_curve(session: Session, name: str) -> _Traced:
    samples = SampleSet(session.lab, [name], reuse=False)
    nominal = session.preparation.agents[0].adapter.nominal
    span = trace_curve(samples, session.prober.responses[0], nominal)
    own, objection = samples.own, samples.objection()
    return _Traced(
        ((float(np.ptp(own.y)) if len(own.y) else 0.0) or span) / 20,
        not own.conflicts().any(),
        bool(samples.leaders[0]),
        [objection] if objection else samples.warnings(),
    )


def _trace_ports(session: Session, name: str) -> _Traced:
    response, ports = session.prober.responses[0], session.preparation.agents[0].adapters
    lab = cast(PortLab, session.lab)
    evidence = trace_ports(lab, name, response, [port.nominal for port in ports])
    usual = np.array([port.nominal for port in ports]) / response.each("slope")
    spans = np.ptp(outputs, axis=0) if len(outputs := evidence.boxes.y) else usual
    refutation = evidence.refutation()
    return _Traced(
        np.where(spans > 0, spans, usual) / 20,
        refutation is None,
        response.ignores_input,
        [*filter(None, [refutation]), *evidence.warnings()],
    )
