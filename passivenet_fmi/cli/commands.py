"""The application, and the commands that work on a scenario or its run."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import passivenet_fmi
from passivenet_fmi.cli import fmu_commands, summaries
from passivenet_fmi.cli.options import (
    Cluster,
    Fresh,
    Json,
    Out,
    Quiet,
    ScenarioFile,
    TimeBudget,
    Timeout,
    Workers,
)
from passivenet_fmi.cli.process import GOAL_FAILS, results_folder
from passivenet_fmi.cli.progress import working
from passivenet_fmi.cli.terminal import say, say_json

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    epilog="Exit status: 0 done, 1 the goal does not hold, 2 bad input, 3 an FMU or a tool failed.",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"passivenet-fmi {passivenet_fmi.__version__}")
        raise typer.Exit


@app.callback()
def passivenet(
    version: Annotated[
        bool,
        Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version, and exit."
        ),
    ] = False,
) -> None:
    """Choose coupling gains for a network of black-box FMUs, prove them, and co-simulate.

    To start: `passivenet init [FMU]...`, then `passivenet run scenario.toml`.
    """


@app.command()
def run(
    scenario: ScenarioFile,
    out: Out = None,
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The method to use in place of the scenario's: certified, three-experiment, lti, "
            "iterative, ramp, extremum-seeking or fixed.",
        ),
    ] = None,
    workers: Workers = None,
    cluster: Cluster = None,
    timeout: Timeout = None,
    time_budget: TimeBudget = None,
    fresh: Fresh = False,
    baseline: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder of an earlier run. The verdict is `missed` if an error, a transient "
            "figure or a margin is worse than it was there.",
        ),
    ] = None,
    baseline_tolerance: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="The share by which a figure may be worse than the baseline's. Default: 0.1.",
        ),
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Probe the agents, choose gains, co-simulate and report."""
    from passivenet_fmi.report.wording import other_warnings
    from passivenet_fmi.report.write import clear_results, read_baseline

    folder = results_folder(out, scenario)
    # The baseline may be in that very folder.
    earlier = baseline and read_baseline(baseline)
    # The library does this too, but only after imports that are long enough to be killed in.
    clear_results(folder)
    with working(quiet=quiet) as progress:
        result = passivenet_fmi.run(
            scenario,
            out=folder,
            method=method,
            workers=workers,
            cluster=cluster,
            timeout=timeout,
            time_budget=time_budget,
            fresh=fresh,
            baseline=earlier,
            baseline_tolerance=baseline_tolerance,
        )
    progress.warn(other_warnings(result), rest_in=folder / "result.json")
    summaries.show_run(result, folder, json=json)
    raise typer.Exit(0 if result.holds else GOAL_FAILS)


@app.command()
def simulate(
    scenario: ScenarioFile,
    gain: Annotated[
        str,
        Option(
            metavar="A|GAINS.csv",
            help="One gain for all edges, in the input's unit per unit of output, or the path of "
            "a table with the columns from, to and gain.",
        ),
    ],
    stop: Annotated[
        float, Option(metavar="T", help="The time at which the simulation ends, in seconds.")
    ],
    interval: Annotated[
        float | None,
        Option(
            metavar="DT",
            help="The time between two rows of the trajectory, in seconds. Default: a row at "
            "each step of the master.",
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        Option(
            metavar="TOL",
            help="The absolute error that the master aims at, in the outputs' unit. Default: "
            "1e-4 of the outputs' motion.",
        ),
    ] = None,
    out: Out = None,
    workers: Workers = None,
    cluster: Cluster = None,
    timeout: Timeout = None,
    time_budget: TimeBudget = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Co-simulate the network with gains that you give."""
    import numpy as np

    from passivenet_fmi.model.script import write_script
    from passivenet_fmi.report.folder import simulation_folder
    from passivenet_fmi.report.invocation import describe, invoked
    from passivenet_fmi.report.write import check_writable
    from passivenet_fmi.scenario.load import load_loop
    from passivenet_fmi.scenario.tables import read_gain_argument
    from passivenet_fmi.study.recall import design_beside

    folder = results_folder(out, scenario)
    check_writable(folder)
    with working(quiet=quiet) as progress, invoked(describe("simulate").reading(scenario)):
        remarks: list[str] = []
        network, deployment, events, weights, gain_unit, norm = load_loop(
            scenario, warnings=remarks
        )
        gains = read_gain_argument(gain, network.wiring, unit=gain_unit, warnings=remarks)
        progress.warn(remarks)
        trajectory = passivenet_fmi.simulate(
            network,
            design_beside(Path(gain), network, gains, deployment) or gains,
            stop=stop,
            interval=interval,
            tolerance=tolerance,
            deployment=deployment,
            events=events,
            port_weights=weights,
            norm=norm,
            out=folder,
            workers=workers,
            cluster=cluster,
            timeout=timeout,
            time_budget=time_budget,
        )
    progress.warn(trajectory.warnings)
    if (ports := len(trajectory.names) // len(network.agents)) > 1:
        network = network.with_ports(np.ones(ports) if weights is None else weights)
    stage = [one for one in write_script(network, events).stages if one.time < stop][-1]
    summaries.show_simulation(
        trajectory, stage.wiring(network.wiring), simulation_folder(folder), remarks, json=json
    )


app.command(cls=fmu_commands.WithRanges)(fmu_commands.probe)
for command in fmu_commands.inspect, fmu_commands.init, fmu_commands.build:
    app.command()(command)


@app.command()
def export(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that `run` wrote.")],
    out: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="The file to write: NAME.c or NAME.fmu for the controller, or NAME.ssp for the "
            "whole network.",
        ),
    ],
    period: Annotated[
        float | None,
        Option(
            metavar="S",
            help="The time between two ticks of the controller, in seconds. A run with no "
            "[deployment] needs it for .c and .fmu.",
        ),
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write a finished run's controller as C or as an FMU, or its network as an SSP archive."""
    from passivenet_fmi.export.c_files import header_of

    with working(quiet=quiet) as progress:
        warnings = passivenet_fmi.export_design(folder, out, period=period)
    progress.warn(warnings)
    if json:
        say_json({"path": out, "warnings": warnings})
    else:
        say(f"Wrote {out} and {header_of(out)}." if out.suffix == ".c" else f"Wrote {out}.")


@app.command()
def schema() -> None:
    """Print the scenario's JSON Schema, for editors."""
    from passivenet_fmi.scenario.starter import packaged

    typer.echo(packaged("scenario.schema.json"), nl=False)
