"""The pages of `run` and `probe`."""

from collections import Counter
from collections.abc import Sequence

from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.report import advice, figures, tables
from passivenet_fmi.report.fleet import fmu_name, sort_out
from passivenet_fmi.report.graph_figure import graph_views
from passivenet_fmi.report.invocation import Invocation
from passivenet_fmi.report.margins import margins, stability_notes
from passivenet_fmi.report.motion import Motion
from passivenet_fmi.report.plane import plane_figures
from passivenet_fmi.report.ports import gain_unit, ports_of
from passivenet_fmi.report.record import AgentResult, ProbeRecord, RunRecord
from passivenet_fmi.report.render import MOST_ROWS, render
from passivenet_fmi.report.scene import Scene

_WORST_EDGES = 8


def run_page(
    result: RunRecord, trajectory: Trajectory | None, invocation: Invocation | None = None
) -> str:
    fleet, ports, motion = sort_out(result), ports_of(result), None
    if trajectory is not None and len(trajectory.time):
        motion = Motion(Scene.of(result), trajectory, fleet.colours)
    listed = sorted({*fleet.colours, *range(min(len(result.agents), MOST_ROWS - 8))})
    return render(
        "run.html",
        result=result,
        ports=ports,
        invocation=invocation,
        gain_unit=gain_unit(result),
        motion=motion,
        planes=plane_figures(motion) if motion else {},
        margins=margins(result),
        sweep=figures.sweep_figure(result),
        sweep_notes=stability_notes(result),
        graph=graph_views(result),
        edges=tables.edge_rows(result, _WORST_EDGES),
        history=figures.history_figures(result),
        fleet=fleet,
        kinds=[
            (
                kind,
                tables.kind_summary([result.agents[agent] for agent in kind.members]),
                figures.kind_figures(result, fleet, kind),
            )
            for kind in fleet.kinds
        ],
        agents=tables.agent_rows([result.agents[agent] for agent in listed], ports),
        steps=advice.run_steps(result, invocation.out if invocation else "DIR"),
        bench=tables.experiment_rows(advice.bench_experiments(result), ports),
        origins=_origins(result.agents),
    )


def probe_page(result: ProbeRecord, invocation: Invocation | None = None) -> str:
    return render(
        "probe.html",
        result=result,
        agent=result.agent,
        ports=ports_of(result),
        invocation=invocation,
        drawn=figures.probe_figures(result),
        steps=advice.probe_steps(result),
        origins=_origins([result.agent]),
    )


def _origins(agents: Sequence[AgentResult]) -> list[tuple[tuple[str | None, str | None, str], int]]:
    """Each distinct FMU as (name, exporter, hash), with the number of agents that use it."""
    return Counter(
        (fmu_name(agent), agent.origin.backend, agent.origin.sha256)
        for agent in agents
        if agent.origin
    ).most_common()
