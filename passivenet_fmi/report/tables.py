"""The report's tables, as text. The first row of each names the columns, with their units."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.plots.traces import per
from passivenet_fmi.report import wording
from passivenet_fmi.report.ports import (
    RESOLUTION,
    each,
    edge_sizes,
    gain_unit,
    port_gain_unit,
    ports_of,
    resting_inputs,
    sample_columns,
    table,
)
from passivenet_fmi.report.record import (
    AgentResult,
    DeploymentResult,
    FilterResult,
    NextExperimentResult,
    PortResult,
    ProbeRecord,
    RunRecord,
)
from passivenet_fmi.report.wording import Facts, number, span_text, with_unit, without_dust

Rows = list[list[str]]


def _head(title: str, unit: str | None) -> str:
    return f"{title} ({unit})" if unit and unit != "1" else title


def _cell(value: float | None, digits: int = 4) -> str:
    return "–" if value is None or np.isnan(value) else number(float(value), digits)


def _port_heads(ports: Sequence[PortResult]) -> list[str]:
    inputs = [_head(port.input, port.input_unit) for port in ports]
    return inputs + [_head(port.output, port.output_unit) for port in ports]


def loop_facts(
    loop: Interconnection, gains: Floats, timing: Deployment | None, ports: Sequence[PortResult]
) -> Facts:
    """For `simulate`, which has no result."""
    controller, parts = loop.controller, loop.compensation
    fed_back = int(np.count_nonzero(parts.feedback.gains)) if parts.feedback else 0
    return [
        *_gain_facts(gains, ports, loop.wiring.port_weights.tolist(), controller.kind),
        ("Edge controller", wording.controller_text(controller)),
        ("Compensator", wording.compensation_text(parts.washout, fed_back) or "none"),
        *(
            _timing_facts(timing, parts.filter)
            if timing
            else [("Period", "none: it is continuous")]
        ),
    ]


def deploy_facts(result: RunRecord) -> Facts:
    gains, loop = np.array(wording.gain_range(result)), result.deployment
    fed_back = sum(agent.feedback is not None for agent in result.agents)
    facts = [
        *_gain_facts(gains, ports_of(result), result.port_weights, result.controller.kind),
        ("Edge controller", wording.controller_text(result.controller)),
        ("Compensator", wording.compensation_text(result.washout, fed_back) or "none"),
        ("Sample period", wording.period_text(result)),
        ("With delay", wording.delayed_period_text(result)),
        *(_timing_facts(loop, loop.filter) if loop else []),
    ]
    return [(label, text) for label, text in facts if text]


def _gain_facts(
    gains: Floats, ports: Sequence[PortResult], weights: Sequence[float], controller: str
) -> Facts:
    scope = "edge by edge" if np.ptp(gains) else "on every edge"
    return [
        (
            f"Gain, {port.output} to {port.input}" if len(ports) > 1 else "Gain",
            f"{span_text(weight * gains, port_gain_unit(port, controller), 5)}, {scope}",
        )
        for port, weight in zip(ports, weights, strict=True)
    ]


def _timing_facts(
    timing: Deployment | DeploymentResult, chosen: EdgeFilter | FilterResult | None
) -> Facts:
    lead, lag = (chosen.lead, chosen.lag) if chosen else (0.0, 0.0)
    return [
        ("Period", f"{timing.period:.12g} s"),
        ("Delay", f"{timing.delay:.12g} s from reading the outputs to applying the inputs"),
        ("Edge filter", f"lead {number(lead)} s, lag {number(lag)} s" if lag else "none"),
    ]


def difference_equation(deployment: DeploymentResult | None) -> str | None:
    """The filter's backward Euler step, in a form whose gain at rest survives the rounding."""
    if deployment is None or not deployment.filter.lag:
        return None
    span = deployment.filter.lag + deployment.period
    text = f"f[k] = f[k−1] + {deployment.period / span:.6g}·(m[k] − f[k−1])"
    lead = deployment.filter.lead
    return f"{text} + {lead / span:.6g}·(m[k] − m[k−1])" if lead else text


def feedback_rows(result: RunRecord) -> Rows:
    port = ports_of(result)[0]
    gain = _head("Feedback gain", per(port.input_unit, port.output_unit))
    return [["Agent", gain, _head("Centre", result.unit)]] + [
        [agent.name, _cell(agent.feedback.gain, 6), _cell(agent.feedback.centre, 6)]
        for agent in result.agents
        if agent.feedback
    ]


def edge_rows(result: RunRecord, most: int) -> Rows:
    """The worst edges, each with its part of the squared error, or of the tolerance."""
    ports, sizes = ports_of(result), np.sort(np.nan_to_num(edge_sizes(result)))[::-1]
    if result.norm == "max":
        title, shares = "Of the tolerance", sizes / result.epsilon
    else:
        title, shares = "Share", (sizes / (np.hypot.reduce(sizes) or 1.0)) ** 2
    errors = [_head(p.output if len(ports) > 1 else "Error", p.output_unit) for p in ports]
    span = wording.gain_range(result)
    gain = [_head("Gain", gain_unit(result))] if span and span[0] != span[1] else []
    worst = wording.worst_edges(result, most)
    unseen = RESOLUTION * result.epsilon / np.sqrt(result.port_weights)
    values = without_dust(table([edge.error for edge in worst], len(ports)), unseen)
    return [["Edge", *gain, *errors, title]] + [
        [
            f"{edge.tail} – {edge.head}",
            *[_cell(edge.gain)] * len(gain),
            *(_cell(error, 3) for error in own),
            f"{round(100 * share, 3):.3g} %",
        ]
        for edge, own, share in zip(worst, values, shares, strict=False)
    ]


def experiment_rows(steps: Sequence[NextExperimentResult], ports: Sequence[PortResult]) -> Rows:
    return [["Agent", *_port_heads(ports)]] + [
        [step.agent, *(f"{value:.6g}" for value in each(step.input) + each(step.output))]
        for step in steps
    ]


def sample_rows(result: ProbeRecord) -> Rows:
    ports = ports_of(result)
    sides = [sample_columns(result.agent, side, len(ports)) for side in (0, 1)]
    values, margins = (np.hstack(halves) for halves in zip(*sides, strict=True))
    values = without_dust(values, margins)
    margins = np.maximum(margins, 1e-12 * np.abs(values).max(axis=0, initial=0.0) * (margins > 0))
    return [_port_heads(ports)] + [
        [
            f"{value:.7g}" + (f" ± {wording.upper(margin, 2)}" if margin else "")
            for value, margin in zip(values[row].tolist(), margins[row].tolist(), strict=True)
        ]
        for row in np.lexsort(values.T[::-1])
    ]


def _operating_points(agents: Sequence[AgentResult], ports: int) -> Floats:
    outputs = table([a.predicted_output if a.output is None else a.output for a in agents], ports)
    return without_dust(np.hstack([resting_inputs(agents, ports), outputs]))


def agent_rows(agents: Sequence[AgentResult], ports: Sequence[PortResult]) -> Rows:
    costs = ["Time scale (s)", "Experiments", "Simulated (s)"]
    return [["Agent", *_port_heads(ports), *costs]] + [
        [
            agent.name,
            *(_cell(value, 6) for value in point),
            _cell(agent.time_scale, 3),
            str(agent.experiments),
            _cell(agent.simulated_seconds, 3),
        ]
        for agent, point in zip(agents, _operating_points(agents, len(ports)), strict=True)
    ]


def passivity_rows(agents: Sequence[AgentResult], ports: Sequence[PortResult]) -> Rows:
    """Of the agents that violate it, the worst first. Like ones share a row."""
    units = {(port.input_unit, port.output_unit) for port in ports}
    inlet, outlet = units.pop() if len(units) == 1 else (None, None)
    short = [(a.name, a.passivity) for a in agents if a.passivity and a.passivity.violations]
    short.sort(key=lambda pair: -(pair[1].input_shortage or np.inf))
    shortages = (
        _head("Input shortage", per(outlet, inlet)),
        _head("Output shortage", per(inlet, outlet)),
    )
    alike = defaultdict(list)
    for name, found in short:
        sizes = found.input_shortage, found.output_shortage
        cells = ["unbounded" if size is None else number(size, 3) for size in sizes]
        band = span_text(np.array(found.band), None, 2)
        alike[f"{found.violations} of {found.tests}", *cells, band].append(name)
    return [["Agents", "Tests that fail", *shortages, "Band tested (rad/s)"]] + [
        [", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3), *cells]
        for cells, names in alike.items()
    ]


def kind_summary(agents: Sequence[AgentResult]) -> str:
    """One sentence in place of a row for each of many like agents."""
    parts = []
    if scales := [agent.time_scale for agent in agents if agent.time_scale is not None]:
        parts.append(f"time scale {span_text(np.array(scales), 's')}")
    samples = np.array([len(agent.samples) + len(agent.rate_samples) for agent in agents])
    if samples.any():
        parts.append(
            f"{span_text(samples, None)} sample{'s' * bool(samples.max() > 1)}"
            + " each" * (len(agents) > 1)
        )
    if tested := [agent.passivity for agent in agents if agent.passivity and agent.passivity.tests]:
        short = sum(found.violations > 0 for found in tested)
        parts.append(f"{short:,} not passive" if short else "no violation of passivity")
    return wording.sentence("; ".join(parts)) if parts else ""


def setting_facts(agent: AgentResult, ports: Sequence[PortResult]) -> Facts:
    """What a probe was given, under the names that a scenario uses."""
    offsets = table([agent.input_offset], len(ports))[0]
    ends = np.broadcast_to(np.array(agent.input_range, dtype=np.float64), (len(ports), 2))
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    units = [port.input_unit for port in ports]
    facts = [
        ("input_offset", "; ".join(map(with_unit, (f"{u:.12g}" for u in offsets), units))),
        ("sign", "; ".join(map(str, np.ravel(agent.sign)))),
        (
            "input_range",
            "; ".join(map(with_unit, (f"{a:.12g} to {b:.12g}" for a, b in ends), units)),
        ),
    ]
    if agent.origin:
        facts += [("step", f"{agent.origin.step:.6g} s")] if agent.origin.step else []
        facts += [(name, str(value)) for name, value in agent.origin.parameters.items()]
    return facts
