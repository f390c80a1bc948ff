"""Results in plain words, shared by the report, the terminal, notebooks and test failures."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TYPE_CHECKING

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.goal import REACHED
from passivenet_fmi.report.extremes import Ending, approaches, endings
from passivenet_fmi.report.ports import (
    MOST_PORTS_DRAWN,
    each,
    edge_sizes,
    gain_unit,
    ports_of,
    sample_columns,
    shared_input_unit,
)

if TYPE_CHECKING:
    from passivenet_fmi.model.compensation import Washout
    from passivenet_fmi.model.controllers import Controller
    from passivenet_fmi.report.record import (
        AgentResult,
        CaseResult,
        ControllerResult,
        EdgeResult,
        Number,
        ProbeRecord,
        RunRecord,
        WashoutResult,
    )

Facts = list[tuple[str, str]]
# What `deciding_case` says where the spread decides.
DRAWN = "a drawn fleet"

HEADLINES = {
    "met": "The network settles within the tolerance.",
    "steady-state-certified": "The steady state is within the tolerance. Settling was not checked.",
    "missed": "The network settles, but misses the goal.",
    "not-settled": "The network was not seen to settle.",
    "uncertified": "No gain could be proven to meet the tolerance.",
}


def number(value: Number | None, digits: int = 4) -> str:
    if value is None:
        return "none"
    if isinstance(value, list):
        return f"[{', '.join(number(entry, digits) for entry in value)}]"
    return (
        f"{value:,.0f}" if 10 ** min(digits, 3) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"
    )


def upper(value: float, digits: int = 4) -> str:
    """A limit, rounded up so that what is shown still holds."""
    if 1e3 <= abs(value) < 1e9:
        digits = len(str(int(abs(value))))
    return number(float(Context(digits, ROUND_CEILING).plus(Decimal(repr(value)))), digits)


def with_unit(text: str, unit: str | None) -> str:
    return f"{text} {unit}" if unit and unit != "1" else text


def outputs_text(value: Number | None, result: RunRecord, digits: int = 4) -> str:
    """An output or an edge's error, with each port's own unit."""
    if value is None:
        return "none"
    pairs = zip(each(value), ports_of(result), strict=False)
    return ", ".join(with_unit(number(entry, digits), port.output_unit) for entry, port in pairs)


def rate_text(rate: Number | None, result: RunRecord) -> str | None:
    if rate is None:
        return None
    # Beside the others, a port that stands still keeps a trace of the solver's error.
    rates = np.array(each(rate))
    shown = without_dust(rates, 1e-4 * np.abs(rates).max())
    return f"{outputs_text(shown.tolist(), result)}{' each' if len(rates) > 1 else ' a'} second"


def without_dust(values: Floats, margins: Floats | float = 0.0) -> Floats:
    """Zero for each value that its uncertainty, or rounding in its column, hides."""
    floor = 1e-12 * np.abs(np.nan_to_num(values)).max(axis=0, initial=0.0)
    return np.where(np.abs(values) <= np.maximum(margins, floor), 0.0, values)


def span_text(values: Floats, unit: str | None, digits: int = 3) -> str:
    low, high = (number(float(end), digits) for end in (values.min(), values.max()))
    return with_unit(low if low == high else f"{low} to {high}", unit)


def count(amount: int, thing: str) -> str:
    return f"{amount:,} {thing}{'' if amount == 1 else 's'}"


def first_few(lines: Sequence[str], most: int) -> list[str]:
    if len(lines) <= most:
        return list(lines)
    return [*lines[: most - 1], f"... and {len(lines) - most + 1:,} more."]


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def gain_range(result: RunRecord) -> tuple[float, float] | None:
    gains = [edge.gain for edge in result.edges if edge.gain is not None]
    return (min(gains), max(gains)) if gains else None


def gain_text(result: RunRecord) -> tuple[str, str]:
    """The gain, and the edges that it is for."""
    span = gain_range(result)
    if span is None:
        return "none", "was found"
    if span[0] == span[1]:
        return number(span[0], 5), "on every edge"
    return f"{number(span[0])} to {number(span[1])}", "edge by edge"


def gain_line(result: RunRecord) -> str:
    unit = gain_unit(result) if gain_range(result) else None
    port = f" for {ports_of(result)[0].output}" * (len(result.ports) > 1)
    if not unit or unit == "1":
        return " ".join(gain_text(result))
    return f"{' '.join(gain_text(result))}, {'in ' * (not unit.startswith('per '))}{unit}{port}"


def bound_text(result: RunRecord) -> str:
    return "none" if result.bound is None else with_unit(upper(result.bound), result.unit)


def error_text(result: RunRecord) -> str:
    if result.error is None:
        return "none"
    # An error just outside the tolerance must not be shown as equal to it.
    text = upper(result.error) if result.error > result.epsilon else number(result.error)
    return with_unit(text, result.unit)


def epsilon_text(result: RunRecord) -> str:
    return with_unit(f"{result.epsilon:.12g}", result.unit)


def experiments_text(result: RunRecord) -> str | None:
    counts = [agent.experiments for agent in result.agents]
    if not any(counts):
        return None
    reused = sum(agent.reused for agent in result.agents)
    text = f"{sum(counts):,}, at most {max(counts):,} for one agent"
    return f"{text}; {reused:,} came from the store" if reused else text


def cost_text(agents: Sequence[AgentResult]) -> str | None:
    runs = sum(agent.runs or 0 for agent in agents)
    if not runs:
        return None
    seconds = [agent.simulated_seconds or 0.0 for agent in agents]
    text = f"{number(sum(seconds), 3)} s in {count(runs, 'run')}"
    return f"{text}, at most {number(max(seconds), 3)} s for one agent" if len(agents) > 1 else text


def other_warnings(result: RunRecord) -> list[str]:
    """The warnings, without the reason for the verdict, which is shown beside the verdict."""
    return [warning for warning in result.warnings if warning != result.reason]


def worst_edges(result: RunRecord, most: int) -> list[EdgeResult]:
    """The edges with the largest settled errors, worst first."""
    ranked = (result.edges[e] for e in np.argsort(-edge_sizes(result), kind="stable")[:most])
    return [edge for edge in ranked if edge.error is not None]


def proven(result: RunRecord) -> list[str]:
    if result.bound is None:
        if result.verdict == "uncertified":
            return ["Nothing. No bound on the error was found."]
        return [f"Nothing. This run of the method {result.method} gives no bound on the error."]
    side = "within" if result.bound <= result.epsilon else "not enough for"
    state = (
        "In any steady motion"
        if any(a.rate_samples for a in result.agents)
        else "At any steady state"
    )
    state += f" of the {len(result.cases):,} cases" if len(result.cases) > 1 else ""
    lines = [
        f"{state} the error is at most {bound_text(result)}, which is {side} the "
        f"tolerance of {epsilon_text(result)}."
    ]
    if result.verdict == "not-settled":
        lines.append("The bound does not say that the network gets there.")
    return lines


def observed(result: RunRecord) -> list[str]:
    if result.convergence == "observed":
        when = f" by {number(result.settling_time, 3)} s" if result.settling_time else ""
        lines = [
            f"In co-simulation the network settled{when}, with an error of {error_text(result)}."
        ]
        if len(result.cases) > 1:
            run = count(sum(case.error is not None for case in result.cases), "case")
            lines = [f"In co-simulation {run} settled, with errors of up to {error_text(result)}."]
    elif result.verdict == "not-settled":
        lines = ["In co-simulation the network was not seen to come to rest."]
    else:
        lines = ["Nothing was co-simulated."]
    if result.convergence == "observed" and (rate := rate_text(result.rate, result)):
        lines.append(f"The formation travels by {rate}.")
    if excess := peak_excess(result):
        lines.append(f"After first reaching the goal, the error rose again to {excess}.")
        if result.limits.peak_error is None:
            lines.append("The tolerance applies only at rest: set peak_error to limit this.")
    if tested := [a.passivity for a in result.agents if a.passivity and a.passivity.tests]:
        short = sum(findings.violations > 0 for findings in tested)
        tests = count(sum(findings.tests for findings in tested), "test")
        agents = count(sum(agent.setpoint is None for agent in result.agents), "agent")
        lines.append(
            f"Passivity was tested for {len(tested):,} of {agents}, in {tests}, and "
            f"{f'{short:,}' if short else 'none'} of those violated it."
        )
    return lines


def peak_excess(result: RunRecord) -> str | None:
    """The peak error as a multiple of the tolerance, if it left the goal's band."""
    peak = result.transient.peak_error if result.transient else None
    if result.convergence != "observed" or peak is None or peak <= REACHED * result.epsilon:
        return None
    times = number(peak / result.epsilon, 2)
    return f"{with_unit(upper(peak), result.unit)}, {times} times the tolerance"


def _levels_text(ending: Ending) -> str:
    return span_text(without_dust(ending.outputs), ending.port.output_unit, 4)


def _gap_text(ending: Ending, result: RunRecord) -> str:
    is_moved = any(event.formation for event in result.events)
    less = ", less the formation" * (is_moved or any(np.any(a.formation) for a in result.agents))
    return f"{with_unit(number(ending.gap, 3), ending.port.output_unit)} apart{less}"


def ending_lines(result: RunRecord) -> list[str]:
    """The goal is on the edges alone, so it says neither of these things."""
    ends, lines = endings(result), []
    verb = "end at" if result.convergence == "observed" else "are predicted to rest at"
    for ending in ends[:MOST_PORTS_DRAWN]:
        name = ending.port.output
        if not result.moving:
            of = f" {name}" * (len(ends) > 1)
            lines.append(f"The outputs{of} {verb} {_levels_text(ending)}.")
        if ending.gap:
            of = f" in {name}" * (len(ends) > 1)
            pair = " and ".join(ending.between)
            lines.append(f"The furthest two{of}, {pair}, are {_gap_text(ending, result)}.")
    if ends and len(result.agents) > 2:
        lines.append("The tolerance is on the edges, and errors add up along a path.")
    if ends and all(agent.setpoint is None for agent in result.agents):
        common = "rate" if result.moving else "level"
        lines.append(
            f"There is no leader, so nothing holds the common {common}, and it moves with the "
            "loads. An agent with a setpoint would hold it."
        )
    return lines


def extreme_facts(result: RunRecord) -> Facts:
    if result.convergence != "observed":
        return []
    facts, ends = [], endings(result)[:MOST_PORTS_DRAWN]
    for ending in ends:
        levels = "" if result.moving else f"at {_levels_text(ending)}, "
        label = f"{ending.port.output} ends" if len(ends) > 1 else "Outputs end"
        facts.append((label, f"{levels}up to {_gap_text(ending, result)}"))
    nearest = min(approaches(result), key=lambda near: near.room, default=None)
    if nearest and any(agent.input_span for agent in result.agents):
        unit, of = nearest.port.input_unit, f"{nearest.port.input} of " * (len(ends) > 1)
        value, end = with_unit(number(nearest.value), unit), with_unit(f"{nearest.end:g}", unit)
        text = f"reaches {value}, and its range ends at {end}"
        if nearest.room < 0:
            text = f"is asked for {value}, and clipped at {end}"
        facts.append(("Headroom", f"{of}{nearest.agent} {text}"))
    return facts


def plain_state(result: RunRecord) -> str | None:
    """Which state the tables of edges and agents show, where there is more than one."""
    if result.script_end is not None:
        return (
            "This is the plain network at rest, before any event and with signals at their first "
            "values. It is not where the plotted run ends."
        )
    return "This is the plain network, and not the worst case." if len(result.cases) > 1 else None


def worst_case_text(result: RunRecord) -> str | None:
    run = [case for case in worst_cases(result) if case.error is not None]
    worst = max(run, key=lambda case: (case.kind != "script", case.error or 0.0), default=None)
    if worst is None or worst.kind == "plain" or not worst.error:
        return None
    return (
        f"In the case {worst.name!r} the error is {with_unit(number(worst.error), result.unit)}, "
        f"or {number(100 * worst.error / result.epsilon, 3)} % of the tolerance."
    )


def assumed(result: RunRecord) -> list[str]:
    lines = [sentence(assumption) for assumption in result.assumptions]
    if result.convergence == "assumed" and not any("passive" in line for line in lines):
        lines.append("The agents are passive, so that the loop settles. Nobody checked this.")
    if any(agent.origin for agent in result.agents):
        lines.append("The FMUs behave as the real machines do.")
    return lines or ["Nothing further."]


def controller_text(controller: Controller | ControllerResult) -> str:
    settings = (
        f"{key} = {value:g}{' s' * (key == 'time_constant')}"
        for key, value in controller.parameters.items()
    )
    return ", ".join([controller.kind, *settings])


def compensation_text(washout: Washout | WashoutResult | None, fed_back: int) -> str | None:
    parts = []
    if washout:
        sigma, pole = number(washout.sigma), number(washout.pole)
        parts.append(f"a washout on every edge, with sigma = {sigma} and pole = {pole} rad/s")
    if fed_back:
        parts.append(f"output feedback at {count(fed_back, 'agent')}")
    return "; ".join(parts) or None


def period_text(result: RunRecord) -> str | None:
    if result.sample_period is None:
        return None
    ran = f", as run for {count(result.sampled_ticks, 'tick')}" if result.sampled_ticks else ""
    return f"stable up to about {number(result.sample_period, 3)} s{ran}"


def delayed_period_text(result: RunRecord) -> str | None:
    if (period := result.delayed_sample_period) is not None:
        return f"stable up to about {number(period, 3)} s with each input one period late"
    if result.sample_period is not None:
        return "no period was seen to be stable with each input one period late"
    return None


def lower(value: float, digits: int = 3) -> str:
    """A margin, rounded down so that what is shown still holds."""
    return number(float(Context(digits, ROUND_FLOOR).plus(Decimal(repr(value)))), digits)


def deployment_facts(result: RunRecord) -> Facts:
    if (loop := result.deployment) is None:
        return []
    facts = [("Deployment", f"period {loop.period:g} s, delay {loop.delay:g} s")]
    lead, lag = number(loop.filter.lead), number(loop.filter.lag)
    facts.append(("Edge filter", f"lead {lead} s, lag {lag} s" if loop.filter.lag else "none"))
    if loop.gain_margin is not None and loop.delay_margin is not None:
        gain, delay = lower(loop.gain_margin), lower(loop.delay_margin)
        facts.append(("Margins", f"{gain} times the gains, or {delay} s more delay"))
    return facts


def has_offsets(result: RunRecord) -> bool:
    return any(np.any(agent.input_offset) for agent in result.agents)


def transient_facts(result: RunRecord) -> Facts:
    facts = []
    for label, key, unit in (
        ("Time to goal", "time_to_goal", "s"),
        ("Peak error", "peak_error", result.unit),
        ("Peak input", "peak_input", shared_input_unit(result)),
    ):
        figure, limit = (getattr(part, key, None) for part in (result.transient, result.limits))
        if figure is not None and result.convergence == "observed":
            allowed = "" if limit is None else f", with a limit of {with_unit(f'{limit:g}', unit)}"
            text = with_unit(upper(figure), unit)
            if key == "peak_error":
                text = peak_excess(result) or text
            elif key == "peak_input" and has_offsets(result):
                text += " from its input_offset"
            facts.append((label, text + allowed))
    return facts


def spread_text(result: RunRecord) -> str | None:
    if (spread := result.spread) is None:
        return None
    if not spread.holds:
        return f"{spread.draws:,} drawn fleets do not show a coverage of {spread.coverage:g}"
    return (
        f"{100 * spread.coverage:g} % of fleets meet the tolerance at steady state, at "
        f"{100 * spread.confidence:g} % confidence, from {spread.draws:,} drawn. This is no proof"
    )


def cases_text(result: RunRecord) -> str | None:
    if result.deciding_case is None:
        return None
    if gain_range(result) is None:
        role = "stands in the way"
    else:
        role = "has the largest error" if result.method == "fixed" else "decides the gain"
    name = result.deciding_case
    return f"{len(result.cases):,}; {name if name == DRAWN else repr(name)} {role}"


def worst_cases(result: RunRecord) -> list[CaseResult]:
    """Those that fail come first, and then the largest errors."""
    return sorted(
        result.cases,
        key=lambda case: (case.holds, -(case.error or case.predicted_error or 0.0)),
    )


def case_line(case: CaseResult, unit: str | None) -> str:
    figures = (("bound", case.bound, upper), ("error", case.error, number))
    shown = [f"{name} {with_unit(text(x), unit)}" for name, x, text in figures if x is not None]
    return f"{case.name}: {', '.join([case.verdict, *shown])}"


def failed_case_lines(result: RunRecord, most: int = 6) -> list[str]:
    failed = [case for case in worst_cases(result) if not case.holds and gain_range(result)]
    return first_few([case_line(case, result.unit) for case in failed], most)


def run_facts(result: RunRecord) -> Facts:
    unreached = result.verdict == "not-settled" and result.bound is not None
    fed_back = sum(agent.feedback is not None for agent in result.agents)
    facts = [
        ("Gain", gain_line(result)),
        ("Tolerance", epsilon_text(result) + (" on each edge" if result.norm == "max" else "")),
        (
            "Proven bound",
            bound_text(result) + (", on a steady state not reached" if unreached else ""),
        ),
        ("Settled error", error_text(result)),
        ("Rate", rate_text(result.rate, result)),
        ("Cases", cases_text(result)),
        ("Spread", spread_text(result)),
        *transient_facts(result),
        *extreme_facts(result),
        *deployment_facts(result),
        ("Method", result.method),
        ("Experiments", experiments_text(result)),
        ("Simulated", cost_text(result.agents)),
        ("Compensator", compensation_text(result.washout, fed_back)),
        ("Sample period", period_text(result)),
        ("With delay", delayed_period_text(result)),
    ]
    return [(label, value) for label, value in facts if value is not None]


def worst_edge_lines(result: RunRecord, most: int = 5) -> list[str]:
    return [
        f"{edge.tail} - {edge.head}: error {outputs_text(edge.error, result)}, "
        f"gain {number(edge.gain)}"
        for edge in worst_edges(result, most)
    ]


def next_experiment_lines(result: RunRecord, most: int = 12) -> list[str]:
    """Only for the agents that are tables, since nobody measures an FMU by hand."""
    tables = {agent.name for agent in result.agents if agent.origin is None}
    inlets = [port.input_unit for port in ports_of(result)]
    outlets = [port.output_unit for port in ports_of(result)]

    def text(value: Number, units: list[str | None]) -> str:
        listed = ", ".join(map(with_unit, (number(entry, 6) for entry in each(value)), units))
        return f"[{listed}]" if len(units) > 1 else listed

    lines = [
        f"{step.agent}: input {text(step.input, inlets)}, output {text(step.output, outlets)}"
        for step in result.next_experiments
        if step.agent in tables
    ]
    return first_few(lines, most)


def probe_headline(result: ProbeRecord) -> str:
    if not result.agent.samples:
        return "No steady state was found."
    if not result.monotone:
        return "The steady-state curve is not monotone."
    if result.ignores_input:
        return "The input has no effect on the output."
    return "The measured steady states are monotone."


def probe_facts(result: ProbeRecord) -> Facts:
    agent = result.agent
    facts = [("Samples", f"{len(agent.samples):,}")]
    if agent.samples:
        ports = ports_of(result)
        units = [port.input_unit for port in ports], [port.output_unit for port in ports]
        for side, title in enumerate(("Inputs", "Outputs")):
            columns = without_dust(*sample_columns(agent, side, len(ports))).T
            spans = [span_text(c, unit, 6) for c, unit in zip(columns, units[side], strict=True)]
            facts.append((title, "; ".join(spans)))
    if agent.time_scale is not None:
        facts.append(("Time scale", f"{number(agent.time_scale, 3)} s"))
    if cost := cost_text([agent]):
        facts.append(("Simulated", cost))
    if agent.passivity:
        facts.append(("Passivity", agent.passivity.summary))
    return facts
