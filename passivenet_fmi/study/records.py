"""Put what a study found into the records that users keep."""

import math
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi import __version__
from passivenet_fmi.analysis.dynamics import LinearModel, LocalDynamics
from passivenet_fmi.cosim.settling import Settling
from passivenet_fmi.model.changes import Event
from passivenet_fmi.model.goal import Transient
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.ports import entries
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.script import Script, write_script
from passivenet_fmi.plant.prepared import Preparation, Prepared
from passivenet_fmi.report import record
from passivenet_fmi.report.result import Result
from passivenet_fmi.scenario.load import Scenario
from passivenet_fmi.study.gain_range import stable_gains
from passivenet_fmi.study.outcome import CaseOutcome, Outcome
from passivenet_fmi.study.session import Session
from passivenet_fmi.study.stability import LoopUnderTest, Stability
from passivenet_fmi.synthesis.design import Design


def run_record(scenario: Scenario, session: Session, outcome: Outcome, moving: bool) -> Result:
    found, judgement, shown = outcome.found, outcome.judgement, outcome.shown
    design, checked = found.design, found.checked
    network, washout = scenario.network, design.compensation.washout
    settling = checked.settling if checked and outcome.own.convergence == "observed" else None
    errors = None if settling is None else network.wiring.edge_errors(settling.outputs)
    script = write_script(network, scenario.events)
    prepared = {agent.name: agent for agent in session.preparation.agents}
    rested = shown.settling if shown and shown.settling.failure is None and settling else None
    rates = design.rates if shown is None else rested.rates if rested else None
    # What bears on the result comes first, and notices about reading files last.
    warnings = [*judgement.warnings, *design.warnings, *found.warnings]
    warnings += shown.trajectory.warnings if shown else ()
    warnings += [*session.warnings, *scenario.warnings]
    spans = _input_spans(session.preparation, shown.input_span if shown and rested else None)
    interconnection = Interconnection(network.wiring, network.controller)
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
                final_output=_at(rested.outputs if rested else None, agent),
                input_span=spans[agent],
                signals=list(getattr(network.agents[agent], "signals", ())),
                **_in_network(session.preparation.agents[agent], agent, design, settling),
            )
            for agent, offset in enumerate(network.wiring.offsets.tolist())
        ],
        next_experiments=[
            record.NextExperimentResult.model_validate(
                {"agent": name, "input": prepared[name].given_input(u), "output": y}
            )
            for name, u, y in design.next_experiments
        ],
        warnings=list(dict.fromkeys(warnings)),
        assumptions=[*design.assumptions, *outcome.assumptions],
        unit=session.preparation.unit,
        port_weights=network.wiring.port_weights.tolist(),
        ports=port_records(session.preparation),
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
        stable_gains=stable_gains(LoopUnderTest(session, interconnection, scenario.goal, found)),
        history=[record.IterationResult(**iteration._asdict()) for iteration in design.history],
        versions=versions(),
    )


def _input_spans(preparation: Preparation, span: Floats | None) -> list[Any]:
    """For each agent, as it is given them. A sign of -1 swaps the least and the largest."""
    agents = preparation.agents
    if span is None or not np.isfinite(span).all():
        return [None] * len(agents)
    given = np.sort(preparation.given_inputs(span), axis=0).T.reshape(len(agents), -1, 2).tolist()
    return [None if agent.ramp else _each(own) for agent, own in zip(agents, given, strict=True)]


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
        record.EventResult(
            at=stage.time,
            formation={name: _each(offset) for name, offset in event.formation.items()},
            cut=sorted(stage.cut),
        )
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


def port_records(preparation: Preparation) -> list[record.PortResult]:
    return [record.PortResult(**port._asdict()) for port in preparation.ports]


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
    adapters, response = prepared.adapters, session.prober.responses.get(agent)
    fields = {
        "input_offset": _each([port.input_offset for port in adapters]),
        "sign": _each([port.sign for port in adapters]),
        **fields,
    }
    if prepared.ramp is not None:
        none = fields["input_offset"]
        fields |= {key: none for key in ("input", "predicted_input") if fields.get(key) is not None}
        level, rate = map(_each, prepared.ramp)
        unused = _each([(0.0, 0.0)] * len(adapters))
        return record.AgentResult(
            name=prepared.name, setpoint=level, rate=rate, input_range=unused, **fields
        )
    experiments = 0 if response is None else max(len(samples), lab.requested[agent])
    runs, seconds = session.prober.fleet.costs[agent].tolist()
    return record.AgentResult(
        name=prepared.name,
        experiments=experiments,
        reused=experiments - lab.measured(agent),
        runs=round(runs),
        simulated_seconds=float(f"{seconds:.6g}"),
        samples=[(prepared.given_input(sample.input), sample.output) for sample in samples],
        uncertainties=[(sample.input_uncertainty, sample.output_uncertainty) for sample in samples],
        input_range=_each([(_finite(port.low), _finite(port.high)) for port in adapters]),
        time_scale=None if response is None else response.time_scale,
        passivity=None if dynamics is None else record.PassivityFindings(**vars(dynamics.findings)),
        linear_model=_linear_model(dynamics.model) if dynamics and dynamics.model else None,
        origin=None if response is None else _origin(prepared, step or response.safe_step),
        **fields,
    )


def _linear_model(model: LinearModel) -> record.LinearModelResult:
    def short(value: float) -> float:
        # Poles that nearly coincide have large residues that cancel, so six digits would not do.
        return float(f"{value:.10g}")

    return record.LinearModelResult(
        poles=[(short(pole.real), short(pole.imag)) for pole in model.poles],
        residues=[(short(residue.real), short(residue.imag)) for residue in model.residues],
        feedthrough=_each([short(value) for value in entries(model.feedthrough)]),
        delay=short(model.delay),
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
            fields[f"{prefix}input"] = None if u is None else prepared.given_input(u)
            fields[f"{prefix}output"] = _at(state.outputs, agent)
    if design.rate_samples and prepared.ramp is None:
        fields["rate"] = _at(design.rates, agent)
        given = prepared.given_input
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
        input=_each(spec.inputs),
        output=_each(spec.outputs),
        input_unit=_each([unit for unit, _ in prepared.units]),
        output_unit=_each([unit for _, unit in prepared.units]),
        parameters=parameters,
        step=_finite(step),
        output_factor=_each([port.output_factor for port in prepared.adapters]),
        output_offset=_each([port.output_offset for port in prepared.adapters]),
        interface=spec.fmu.kind,
        start_time=spec.origin,
        stop_time=_finite(spec.stop),
        time_unit=spec.fmu.description.time_unit,
        given=[key for key, value in asked.items() if value is not None],
        under_wine=spec.fmu.under_wine,
    )


def _each(values: Any) -> Any:
    """The value of the only port, or a list with that of each."""
    items = entries(values)
    return items[0] if len(items) == 1 else items


def _at(values: Floats | None, index: int) -> Any:
    if values is None or not all(map(math.isfinite, entries(found := values[index].tolist()))):
        return None
    return found


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
