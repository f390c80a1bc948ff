"""report.html: one file that opens offline. Of a large network it shows the agents that matter."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import PurePath
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from fmu_tools.text import printable
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.report import figures, tables, wording
from passivenet_fmi.report.graph_figure import graph_views
from passivenet_fmi.report.motion import motion_figures
from passivenet_fmi.report.ports import edge_sizes
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import ProbeResult, Result

_ALL_AGENTS_UP_TO = 36
_CHOSEN_AGENTS = 12
_WORST_EDGES = 10
_MOST_ROWS = 40


def run_page(result: Result, trajectory: Trajectory | None) -> str:
    shown = agents_that_matter(result)
    wanted = defaultdict(list)
    for step in result.next_experiments:
        wanted[step.agent].append(step)
    motion = {}
    if trajectory is not None and len(trajectory.time):
        motion = motion_figures(result, trajectory, [agent.name for agent in shown])
    tested = [agent for agent in result.agents if agent.passivity]
    tested.sort(key=lambda agent: not (agent.passivity and agent.passivity.violations))
    return _render(
        "run.html",
        result=result,
        graph=graph_views(result),
        worst=wording.worst_edges(result, _WORST_EDGES),
        sizes=(sizes := np.sort(np.nan_to_num(edge_sizes(result)))[::-1]),
        squared=sizes @ sizes,
        travels=any(agent.rate_samples for agent in result.agents),
        motion=motion,
        transient=tables.transient_rows(result),
        deployed=tables.deployment_facts(result.deployment),
        equation=tables.difference_equation(result.deployment),
        sweep=figures.sweep_figure(result) if result.sweep else None,
        history=figures.history_figures(result) if result.history else [],
        shown=shown,
        curves=[
            (agent, figures.agent_figure(agent, result.unit, wanted=wanted[agent.name]))
            for agent in shown
            if agent.samples
        ]
        + [
            (agent, figures.rate_figure(agent, result.unit))
            for agent in shown
            if agent.rate_samples
        ],
        tested=tested,
        origins=_origins(result.agents),
    )


def probe_page(result: ProbeResult) -> str:
    agent = result.agent
    margins = agent.uncertainties or [(0.0, 0.0)] * len(agent.samples)
    return _render(
        "probe.html",
        result=result,
        agent=agent,
        curve=figures.agent_figure(agent, result.unit, boxes=result.monotone),
        rows=sorted(zip(agent.samples, margins, strict=True)),
        origins=_origins([agent]),
    )


def agents_that_matter(result: Result) -> list[AgentResult]:
    """All of a few agents. Of many: those in need of experiments, then on the worst edges."""
    if len(result.agents) <= _ALL_AGENTS_UP_TO:
        return result.agents
    short = [
        agent.name for agent in result.agents if agent.passivity and agent.passivity.violations
    ]
    worst = wording.worst_edges(result, _CHOSEN_AGENTS)
    names = [
        *(step.agent for step in result.next_experiments),
        *short[: _CHOSEN_AGENTS // 3 if worst else None],
        *(name for edge in worst for name in (edge.tail, edge.head)),
        *(agent.name for agent in result.agents),
    ]
    agents = {agent.name: agent for agent in result.agents}
    return [agents[name] for name in list(dict.fromkeys(names))[:_CHOSEN_AGENTS]]


def _origins(agents: Sequence[AgentResult]) -> list[tuple[tuple[str, str | None, str], int]]:
    """Each distinct FMU as (name, exporter, hash), with the number of agents that use it."""
    origins = (agent.origin for agent in agents if agent.origin)
    return Counter(
        (origin.model or PurePath(origin.fmu).name, origin.backend, origin.sha256)
        for origin in origins
    ).most_common()


def _render(template: str, **context: Any) -> str:
    plotly = files("plotly").joinpath("package_data", "plotly.min.js").read_text(encoding="utf-8")
    page = _environment().get_template(template)
    return page.render(context, words=wording, most_rows=_MOST_ROWS, plotly=plotly)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("passivenet_fmi.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters.update(number=wording.number, things=wording.count)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment
