"""Put what a study found into the records that users keep."""

import math
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from fmu_tools.arrays import Floats
from passivenet_fmi import __version__
from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.cosim.settling import Settling
from passivenet_fmi.model.changes import Event
from passivenet_fmi.model.goal import Transient
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.script import Script, write_script
from passivenet_fmi.plant.prepare import Prepared
from passivenet_fmi.report import record
from passivenet_fmi.report.result import Result
from passivenet_fmi.scenario.load import Scenario
from passivenet_fmi.study.outcome import CaseOutcome, Outcome
from passivenet_fmi.study.session import Session
from passivenet_fmi.study.stability import Stability
from passivenet_fmi.synthesis.design import Design


def run_record(scenario: Scenario, session: Session, outcome: Outcome, moving: bool) -> Result:
    found, judgement, shown = outcome.found, outcome.judgement, outcome.shown
    design, checked = found.design, found.checked
    network, washout = scenario.network, design.compensation.washout
    settling = checked.settling if checked and outcome.own.convergence == "observed" else None
    errors = None if settling is None else network.wiring.edge_errors(settling.outputs)
    script = write_script(network, scenario.events)
    adapters = {agent.name: agent.adapter for agent in session.preparation.agents}
    warnings = [*scenario.warnings, *judgement.warnings, *session.warnings]
    warnings += shown.trajectory.warnings if shown else ()
    rested = shown.settling if shown and shown.settling.failure is None and settling else None
    rates = design.rates if shown is None else rested.rates if rested else None
    warnings += [*design.warnings, *found.warnings]
    return Result(
        name=scenario.name,
        verdict=judgement.verdict,
        method=design.method,
        epsilon=design.epsilon,
        bound=judgement.bound,
        convergence=judgement.convergence,
        error=judgement.error,
        reason=judgement.reason,
        edges=[
            record.EdgeResult.model_validate(
                {"from": tail, "to": head, "gain": _at(design.gains, e), "error": _at(errors, e)}
            )
            for e, (tail, head) in enumerate(network.edges)
        ],
        agents=[
            agent_record(
                session,
                agent,
                design.samples[agent] if design.samples else (),
                found.dynamics.get(agent),
                step=_at(checked.max_steps if checked else None, agent),
                formation=offset,
                signals=list(getattr(network.agents[agent], "signals", ())),
                **_in_network(session.preparation.agents[agent], agent, design, settling),
            )
            for agent, offset in enumerate(network.wiring.offsets.tolist())
        ],
        next_experiments=[
            record.NextExperimentResult(agent=name, input=adapters[name].given_input(u), output=y)
            for name, u, y in design.next_experiments
        ],
        warnings=list(dict.fromkeys(warnings)),
        assumptions=[*design.assumptions, *outcome.assumptions],
        unit=session.preparation.unit,
        controller=record.ControllerResult(
            kind=network.controller.kind, parameters=network.controller.parameters
        ),
        washout=None if washout is None else record.WashoutResult(**vars(washout)),
        sample_period=found.period,
        delayed_sample_period=found.delayed_period,
        sampled_ticks=found.ticks,
        norm=scenario.norm,
        limits=record.TransientResult(**scenario.goal.limits),
        transient=None if shown is None else _transient(shown.transient),
        deployment=_deployment(found),
        moving=moving,
        rate=_at(rates, 0),
        cases=[_case(case, scripted=script.has_changes) for case in outcome.cases],
        deciding_case=outcome.deciding,
        spread=outcome.spread,
        events=_events(script, scenario.events),
        script_end=script.end if script.has_changes else None,
        settling_time=None if rested is None else rested.time,
        steps=None if shown is None else shown.trajectory.steps,
        sweep=[record.SweepResult(**point._asdict()) for point in design.sweep],
        history=[record.IterationResult(**iteration._asdict()) for iteration in design.history],
        versions=versions(),
    )


def _case(case: CaseOutcome, *, scripted: bool) -> record.CaseResult:
    condition, judgement, predicted, found, rate = case
    gain, delay = (found and found.margins) or (None, None)
    is_timed = condition.kind not in ("event", "signal", *["plain"] * scripted)
    return record.CaseResult(
        name=condition.name,
        kind=condition.kind,
        bound=judgement.bound,
        error=judgement.error,
        verdict=judgement.verdict,
        predicted_error=predicted,
        reason=judgement.reason,
        rate=rate,
        transient=_transient(found.checked.transient)
        if found and found.checked and is_timed
        else None,
        gain_margin=gain,
        delay_margin=delay,
    )


def _events(script: Script, events: Sequence[Event]) -> list[record.EventResult]:
    return [
        record.EventResult(at=stage.time, formation=dict(event.formation), cut=sorted(stage.cut))
        for stage, event in zip(script.stages[1:], events, strict=True)
    ]


def _transient(transient: Transient) -> record.TransientResult:
    time, error, peak = (None if value is None else _finite(value) for value in transient)
    return record.TransientResult(time_to_goal=time, peak_error=error, peak_input=peak)


def _deployment(found: Stability) -> record.DeploymentResult | None:
    if (deployment := found.design.deployment) is None:
        return None
    chosen, (gain, delay) = found.design.compensation.filter, found.margins or (None, None)
    return record.DeploymentResult(
        period=deployment.period,
        delay=deployment.delay,
        gain_margin=gain,
        delay_margin=delay,
        filter=record.FilterResult(**vars(chosen) if chosen else {}),
        required_gain_margin=deployment.gain_margin,
    )


def agent_record(
    session: Session,
    agent: int,
    samples: Sequence[Sample],
    dynamics: LocalDynamics | None,
    *,
    step: float | None = None,
    **fields: Any,
) -> record.AgentResult:
    prepared, lab = session.prober.fleet.agents[agent], session.lab
    adapter, response = prepared.adapter, session.prober.responses.get(agent)
    if prepared.ramp is not None:
        level, rate = prepared.ramp
        fields |= {key: 0.0 for key in ("input", "predicted_input") if fields.get(key) is not None}
        return record.AgentResult(
            name=prepared.name, setpoint=level, rate=rate, input_range=(0.0, 0.0), **fields
        )
    experiments = 0 if response is None else max(len(samples), lab.requested[agent])
    runs, seconds = session.prober.fleet.costs[agent].tolist()
    return record.AgentResult(
        name=prepared.name,
        experiments=experiments,
        reused=experiments - lab.measured[agent],
        runs=round(runs),
        simulated_seconds=float(f"{seconds:.6g}"),
        samples=[(adapter.given_input(sample.input), sample.output) for sample in samples],
        uncertainties=[(sample.input_uncertainty, sample.output_uncertainty) for sample in samples],
        input_offset=adapter.input_offset,
        sign=adapter.sign,
        input_range=(_finite(adapter.low), _finite(adapter.high)),
        time_scale=None if response is None else response.time_scale,
        passivity=None if dynamics is None else record.PassivityFindings(**vars(dynamics.findings)),
        origin=None if response is None else _origin(prepared, step or response.safe_step),
        **fields,
    )


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("fmpy", "numpy", "rumoca", "scipy")}
    return {"passivenet-fmi": __version__, "python": platform.python_version(), **libraries}


def _in_network(
    prepared: Prepared, agent: int, design: Design, settling: Settling | None
) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for prefix, state in (("", settling), ("predicted_", design)):
        if state is not None:
            u = _at(state.inputs, agent)
            fields[f"{prefix}input"] = None if u is None else prepared.adapter.given_input(u)
            fields[f"{prefix}output"] = _at(state.outputs, agent)
    if design.rate_samples and prepared.ramp is None:
        fields["rate"] = _at(design.rates, agent)
        given = prepared.adapter.given_input
        fields["rate_samples"] = [(given(u), *rest) for u, *rest in design.rate_samples[agent]]
    if design.extra_experiments:
        fields["extra_experiments"] = design.extra_experiments[agent]
    if (feedback := design.compensation.feedback) is not None and feedback.gains[agent]:
        fields["feedback"] = record.FeedbackResult(
            gain=feedback.gains[agent], centre=feedback.centres[agent]
        )
    return fields


def _origin(prepared: Prepared, step: float) -> record.Origin:
    spec = prepared.spec
    assert spec is not None
    parameters: dict[str, Any] = dict(spec.values)
    asked = {
        "interface": prepared.interface,
        "start_time": spec.start_time,
        "stop_time": spec.stop_time,
    }
    return record.Origin(
        fmu=str(spec.fmu.path),
        sha256=spec.fmu.sha256,
        kind=spec.fmu.kind,
        model=prepared.model,
        backend=prepared.backend,
        input=spec.input,
        output=spec.output,
        parameters=parameters,
        step=_finite(step),
        output_factor=prepared.adapter.output_factor,
        output_offset=prepared.adapter.output_offset,
        interface=spec.fmu.kind,
        start_time=spec.origin,
        stop_time=_finite(spec.stop),
        time_unit=spec.fmu.description.time_unit,
        given=[key for key, value in asked.items() if value is not None],
        under_wine=spec.fmu.under_wine,
    )


def _at(values: Floats | None, index: int) -> float | None:
    return None if values is None else _finite(float(values[index]))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
