"""Measure one agent on its own."""

from os import PathLike

import numpy as np

from fmu_tools.errors import InputError
from passivenet_fmi.agents.definitions import FmuAgent, ModelicaAgent
from passivenet_fmi.probing.curve import trace_curve
from passivenet_fmi.probing.passivity.dynamics import operating_points
from passivenet_fmi.probing.passivity.findings import shortage_warnings
from passivenet_fmi.probing.passivity.measure import measure_dynamics
from passivenet_fmi.report.result import ProbeResult
from passivenet_fmi.report.write import write_probe
from passivenet_fmi.study.bench import open_bench
from passivenet_fmi.study.records import agent_record, versions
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
    with open_bench(
        [agent], workers=workers, cluster=cluster, timeout=timeout, fresh=fresh
    ) as bench:
        samples = SampleSet(bench.lab, [agent.name], reuse=False)
        nominal = bench.preparation.agents[0].adapter.nominal
        span = trace_curve(samples, bench.driver.responses[0], nominal)
        (found,) = samples.own.samples()
        dynamics = {}
        if found:
            span = float(np.ptp(samples.own.y)) or span
            inputs, outputs = samples.own.u[:1], samples.own.y[:1]
            points = operating_points(bench.lab, inputs, outputs, span / 20, [found])
            dynamics = measure_dynamics(bench.driver, points)
        objection = samples.objection()
        warnings = [objection] if objection else list(samples.warnings())
        warnings += shortage_warnings([agent.name], dynamics, np.array([False]))
        result = ProbeResult(
            agent=agent_record(bench, 0, sorted(found), dynamics.get(0)),
            monotone=not samples.own.conflicts().any(),
            ignores_input=bool(samples.leaders[0]),
            unit=bench.preparation.unit,
            warnings=[*warnings, *bench.warnings],
            versions=versions(),
        )
    if out is not None:
        write_probe(out, result)
    return result
