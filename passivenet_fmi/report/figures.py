"""The plots of a result: the error against the gain, the search, and each kind of agent."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from passivenet_fmi.plots import sweep
from passivenet_fmi.plots.curves import Curve, curve_traces
from passivenet_fmi.plots.traces import (
    BLUE,
    GREEN,
    GREY,
    RED,
    Figure,
    axis,
    figure,
    level,
    line,
    listed_once,
    log_axis,
    marks,
    strip,
    upright,
)
from passivenet_fmi.report.fleet import Fleet, Kind
from passivenet_fmi.report.ports import (
    MOST_PORTS_DRAWN,
    axis_names,
    each,
    gain_unit,
    ports_of,
    resting_inputs,
    sample_columns,
    table,
)
from passivenet_fmi.report.record import (
    AgentResult,
    NextExperimentResult,
    PortResult,
    ProbeRecord,
    RunRecord,
)
from passivenet_fmi.report.responses import Model, bode_figures, step_figures
from passivenet_fmi.report.wording import gain_range


class AgentFigures(NamedTuple):
    steady: list[Figure]
    steps: list[Figure]
    bode: list[Figure]

    @property
    def all(self) -> list[Figure]:
        return [*self.steady, *self.steps, *self.bode]


def sweep_figure(result: RunRecord) -> Figure | None:
    span, stable = gain_range(result), result.stable_gains
    gains = [point.gain for point in result.sweep] + ([span[1]] if span else [])
    if not gains or not (result.sweep or (stable and stable.band)):
        return None
    extra, shapes = [], []
    if stable and stable.band:
        ranges = stable.unstable + stable.undecided
        # The axis reaches down to stable gains, if there are any.
        lowest = min((low / 2 for low, _ in ranges if low > stable.band[0]), default=np.inf)
        gains += [min(lowest, min(gains), stable.band[1] / 100), stable.band[1]]
        shaded = (
            (stable.unstable, "unstable by the fitted models", "rgba(179,56,44,0.16)"),
            (stable.undecided, "not shown to be stable", "rgba(200,150,20,0.18)"),
        )
        shapes = [
            strip(max(low, min(gains)), high, name, colour)
            for ranges, name, colour in shaded
            for low, high in ranges
            if high > min(gains)
        ]
    if span and result.error:
        style = {"size": 11, "symbol": "diamond"}
        extra.append(marks([span[1]], [result.error], "co-simulated", GREEN, **style))
    elif span and result.verdict == "not-settled":
        shapes.append(upright(span[1], "co-simulated: not seen to settle", RED, "solid"))
    elif span:
        shapes.append(upright(span[1], "chosen gain", GREY, "dot"))
    drawn = sweep.sweep_figure(
        [(point.gain, point.error, point.bound) for point in result.sweep],
        result.epsilon,
        (min(gains), max(gains)),
        extra=extra,
        title="largest gain" if span and span[0] != span[1] else "gain",
        units=(gain_unit(result), result.unit),
    )
    drawn["layout"]["shapes"] = listed_once(shapes)
    if stable and stable.unstable + stable.undecided:
        # A blank margin beside the shading would look like gains that are stable.
        drawn["layout"]["xaxis"]["range"] = np.log10([min(gains), max(gains)]).tolist()
    return drawn


def history_figures(result: RunRecord) -> list[Figure]:
    if not (steps := list(range(len(result.history)))):
        return []
    norms = [step.gain_norm for step in result.history]
    met = [number for number, step in enumerate(result.history) if step.met]
    dots = {"mode": "lines+markers", "marker": {"size": 5, "color": BLUE}}
    data = [
        line(steps, norms, "norm of the gains", BLUE) | dots,
        marks(met, [norms[number] for number in met], "goal met", GREEN, size=10),
    ]
    across = axis("iteration", dtick=1) if len(steps) < 8 else axis("iteration")
    figures = [figure(data, across, axis("norm of the gains", gain_unit(result)))]
    errors = np.array([step.error for step in result.history], dtype=np.float64)
    if np.isfinite(errors).any():
        data = [
            line(steps, errors, "error", BLUE) | dots,
            level(steps, result.epsilon, "tolerance"),
        ]
        figures.append(figure(data, across, log_axis("error", result.unit, data, "y")))
    return figures


def kind_figures(result: RunRecord, fleet: Fleet, kind: Kind) -> AgentFigures:
    colours = {result.agents[agent].name: colour for agent, colour in fleet.colours.items()}
    if len(kind.members) == 1:
        colours.setdefault(result.agents[kind.members[0]].name, GREY)
    agents, wanted = [result.agents[agent] for agent in kind.drawn], result.next_experiments
    return agent_figures(agents, colours, ports_of(result), result.port_weights, wanted=wanted)


def probe_figures(result: ProbeRecord) -> AgentFigures:
    ports, colours = ports_of(result), {result.agent.name: BLUE}
    return agent_figures([result.agent], colours, ports, [1] * len(ports), monotone=result.monotone)


def agent_figures(
    agents: Sequence[AgentResult],
    colours: Mapping[str, str],
    ports: Sequence[PortResult],
    weights: Sequence[float],
    *,
    monotone: bool = True,
    wanted: Sequence[NextExperimentResult] = (),
) -> AgentFigures:
    """The agents share each plot. Those with `colours` are named."""
    resting = [agent for agent in agents if agent.samples]
    moving = [_by_rate(agent) for agent in agents if agent.rate_samples]
    steady = []
    for j, port in enumerate(ports[:MOST_PORTS_DRAWN]):
        (inlet, output), unit = axis_names(ports, j), port.output_unit
        each_second = unit and ("1/s" if unit == "1" else f"{unit} per s")
        for group, up in (
            (resting, axis(f"{output} at rest", unit)),
            (moving, axis(f"steady rate of {output}", each_second)),
        ):
            if group:
                curves = [_curve(agent, colours.get(agent.name), j, len(ports)) for agent in group]
                data = curve_traces(curves, monotone=monotone and len(ports) == 1)
                data += _points(group, wanted, j, len(ports))
                steady.append(figure(data, axis(inlet, port.input_unit), up))
    models = [Model(agent, colours.get(agent.name)) for agent in agents if agent.linear_model]
    if not models:
        return AgentFigures(steady, [], [])
    return AgentFigures(steady, step_figures(models, ports), bode_figures(models, ports, weights))


def _by_rate(agent: AgentResult) -> AgentResult:
    """An agent that travels, with its rate in the place of its output."""
    rows = agent.rate_samples
    halves = {"samples": [row[:2] for row in rows], "uncertainties": [row[2:] for row in rows]}
    return agent.model_copy(update=halves | {"output": None, "predicted_output": agent.rate})


def _curve(agent: AgentResult, colour: str | None, port: int, ports: int) -> Curve:
    sides = np.array([sample_columns(agent, side, ports) for side in (0, 1)])[..., port]
    return Curve(agent.name, colour, sides[:, 0].T, sides[:, 1].T, np.ravel(agent.sign)[0])


def _points(
    agents: Sequence[AgentResult], wanted: Sequence[NextExperimentResult], port: int, ports: int
) -> list[Figure]:
    inputs = resting_inputs(agents, ports)[:, port]
    outputs = table([a.predicted_output if a.output is None else a.output for a in agents], ports)
    data = []
    if np.isfinite(inputs + outputs[:, port]).any():
        is_run = agents[0].output is not None
        name = "operating point" if is_run else "predicted"
        style = {"size": 10 if len(agents) <= 8 else 6, "symbol": "diamond-open"}
        data.append(marks(inputs, outputs[:, port], name, "#1c2430", **style))
    names = {agent.name for agent in agents}
    if steps := [step for step in wanted if step.agent in names]:
        x, y = ([each(getattr(s, side))[port] for s in steps] for side in ("input", "output"))
        data.append(marks(x, y, "measure next", RED, size=9, symbol="x"))
    return data
