"""Each command's result: a few lines for people, or JSON for programs."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from passivenet_fmi.cli.terminal import say, say_json, say_list, say_table

if TYPE_CHECKING:
    from fmu_tools.inspection import Inspection

    from passivenet_fmi.cosim.trajectory import Trajectory
    from passivenet_fmi.network.wiring import Wiring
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
    if result.verdict == "missed":
        say_list("Worst edges", wording.worst_edge_lines(result))
    say_list("Measure next", wording.next_experiment_lines(result))


def show_simulation(
    trajectory: Trajectory, wiring: Wiring, folder: Path, remarks: Sequence[str], *, json: bool
) -> None:
    path, stop = folder / "trajectory.csv", float(trajectory.time[-1])
    error = math.hypot(*wiring.edge_errors(trajectory.outputs[-1]))
    if json:
        say_json(
            {
                "trajectory": path,
                "stop": stop,
                "steps": trajectory.steps,
                "stepping_seconds": trajectory.stepping_seconds,
                "final_error": error if math.isfinite(error) else None,
                "warnings": [*remarks, *trajectory.warnings],
            }
        )
        return
    say(f"Simulated {wiring.agent_count:,} agents for {stop:g} s in {trajectory.steps:,} steps.")
    say_table([("Error at the end", f"{error:.4g}"), ("Trajectory", str(path))])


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
    written = [("Table", str(folder / "samples.csv")), ("Report", str(folder / "report.html"))]
    say_table([*wording.probe_facts(result), *written])


def show_inspection(inspection: Inspection, *, json: bool) -> None:
    raise NotImplementedError


def show_starter(starter: Starter, *, json: bool) -> None:
    if json:
        say_json({"files": starter.files, "warnings": starter.warnings})
        return
    say(f"Wrote {' and '.join(map(str, starter.files))}.")
    say(f"Check its epsilon, then: passivenet run {shlex.quote(str(starter.files[0]))}")
