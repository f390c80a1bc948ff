"""How results show themselves in a notebook: with the report's tables and figures."""

from passivenet_fmi.notebook import card
from passivenet_fmi.report import figures, tables, wording
from passivenet_fmi.report.advice import bench_experiments
from passivenet_fmi.report.fleet import sort_out
from passivenet_fmi.report.ports import ports_of
from passivenet_fmi.report.record import ProbeRecord, RunRecord

_MOST_ROWS, _MOST_EDGES = 20, 5


def run_card(result: RunRecord) -> str:
    notes = [wording.sentence(result.reason)] if result.reason else []
    notes += [f"Assumed: {line}" for line in wording.assumed(result)]
    notes += [f"Warning: {line}" for line in wording.first_few(wording.other_warnings(result), 8)]
    drawn = [sweep] if (sweep := figures.sweep_figure(result)) else []
    fleet = sort_out(result)
    for kind in fleet.kinds[:1]:
        drawn += figures.kind_figures(result, fleet, kind).all
    rows = tables.edge_rows(result, _MOST_EDGES)
    if bench := bench_experiments(result):
        notes.append("The table gives the steady states to measure next.")
        rows = tables.experiment_rows(bench[:_MOST_ROWS], ports_of(result))
    title = f"{result.verdict}: {wording.HEADLINES[result.verdict]}"
    return card(title, wording.run_facts(result), notes=notes, figures=drawn, rows=rows)


def probe_card(result: ProbeRecord) -> str:
    return card(
        f"{result.agent.name}: {wording.probe_headline(result)}",
        wording.probe_facts(result),
        notes=result.warnings,
        figures=figures.probe_figures(result).all,
        rows=tables.sample_rows(result)[: 1 + _MOST_ROWS],
    )
