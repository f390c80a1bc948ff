"""Each command's result: a few lines for people, or JSON for programs."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from passivenet_fmi.cli.terminal import say, say_json, say_list, say_table
from passivenet_fmi.report.folder import SIMULATION_PAGE, probe_report

if TYPE_CHECKING:
    from fmu_tools.inspection import Entry, Inspection
    from passivenet_fmi.cosim.trajectory import Trajectory
    from passivenet_fmi.model.wiring import Wiring
    from passivenet_fmi.report.result import ProbeResult, Result
    from passivenet_fmi.scenario.starter import Starter


def show_run(result: Result, folder: Path, *, json: bool) -> None:
    from passivenet_fmi.report import wording
    from passivenet_fmi.report.write import to_json

    if json:
        typer.echo(to_json(result), nl=False)
        if result.reason:
            say(f"{result.verdict}: {wording.sentence(result.reason)}", err=True)
        return
    headline = f"{result.verdict}: {wording.HEADLINES[result.verdict]}"
    say(headline, colour="green" if result.holds else "red")
    if result.reason:
        say(wording.sentence(result.reason))
    say_table([*wording.run_facts(result), ("Report", str(folder / "report.html"))])
    say_list("Cases that fail", wording.failed_case_lines(result))
    if result.verdict == "missed":
        where = " of the plain network" * bool(wording.plain_state(result))
        say_list(f"Worst edges{where}", wording.worst_edge_lines(result))
    say_list("Measure next", wording.next_experiment_lines(result))


def show_simulation(
    trajectory: Trajectory, wiring: Wiring, folder: Path, remarks: Sequence[str], *, json: bool
) -> None:
    path, stop = folder / "trajectory.csv", float(trajectory.time[-1])
    last = trajectory.outputs[-1].reshape(wiring.offsets.shape)
    error = math.hypot(*(wiring.edge_errors(last) * wiring.port_scales).ravel())
    if json:
        say_json(
            {
                "trajectory": path,
                "stop": stop,
                "steps": trajectory.steps,
                "stepping_seconds": trajectory.stepping_seconds,
                "final_error": error,
                "warnings": [*remarks, *trajectory.warnings],
            }
        )
        return
    say(f"Simulated {wiring.agent_count:,} agents for {stop:g} s in {trajectory.steps:,} steps.")
    written = [("Trajectory", str(path)), ("Report", str(folder / SIMULATION_PAGE))]
    say_table([("Error at the end", f"{error:.4g}"), *written])


def show_probe(result: ProbeResult, folder: Path, *, json: bool) -> None:
    from passivenet_fmi.report import wording
    from passivenet_fmi.report.write import to_json

    if json:
        typer.echo(to_json(result), nl=False)
        return
    usable = result.monotone and result.agent.samples
    say(
        f"{result.agent.name}: {wording.probe_headline(result)}",
        colour="green" if usable else "red",
    )
    written = [("Table", str(folder / "samples.csv")), ("Report", str(probe_report(folder)))]
    say_table([*wording.probe_facts(result), *written])


def show_inspection(inspection: Inspection, *, json: bool) -> None:
    if json:
        say_json(asdict(inspection))
        return
    verdict = "runs here" if inspection.runs_here else "does not run here"
    verdict += ", under Wine" if inspection.under_wine and inspection.runs_here else ""
    say(
        f"{Path(inspection.path).name} {verdict}.",
        colour="green" if inspection.runs_here else "red",
    )
    step = "constant" if inspection.constant_step else "variable"
    if inspection.suggested_step:
        step += f"; the FMU suggests {inspection.suggested_step:g} s"
    builds = [*inspection.platforms, *(["C sources"] if inspection.has_sources else [])]
    facts = [
        ("Model", inspection.model_name),
        ("Tool", inspection.tool),
        ("Standard", f"FMI {inspection.fmi_version}, {' and '.join(inspection.kinds)}"),
        ("Platforms", ", ".join(builds) or "none"),
        ("Step", step),
        ("Instances", "one in each process" if inspection.once_per_process else ""),
        ("SHA-256", inspection.sha256),
    ]
    say_table([fact for fact in facts if fact[1]])
    _show_entries("Inputs", inspection.inputs)
    _show_entries("Outputs", inspection.outputs)
    _show_entries("Parameters and start values", inspection.parameters)
    if inspection.runs_here and max(len(inspection.inputs), len(inspection.outputs)) > 1:
        say("\nIt ran with these ports, written as in a scenario:")
        say(f"  input = {dumps(inspection.tried_inputs, ensure_ascii=False)}")
        say(f"  output = {dumps(inspection.tried_outputs, ensure_ascii=False)}")
        say(
            "Name the ports that the network should couple. Inputs are paired with outputs in "
            "order, and the name of an array stands for all of it. In a command, repeat --input "
            "and --output."
        )


def _show_entries(title: str, entries: Sequence[Entry]) -> None:
    say(f"\n{title}:" + ("" if entries else " none"))
    header = ("name", "type", "start", "min", "max", "unit", "description")
    rows = [
        [_cell(value) for value in (e.name, e.type, e.start, e.minimum, e.maximum, e.unit)]
        + [e.description]
        for e in entries
    ]
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    if rows:
        say_table([[row[column] for column in used] for row in (header, *rows)])


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_cell, value[:4]))}{', ...' if len(value) > 4 else ''}]"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def show_starter(starter: Starter, *, json: bool) -> None:
    if json:
        say_json({"files": starter.files, "warnings": starter.warnings})
        return
    say(f"Wrote {' and '.join(map(str, starter.files))}.")
    say(f"Check its epsilon, then: passivenet run {shlex.quote(str(starter.files[0]))}")
