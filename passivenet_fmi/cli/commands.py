"""The commands and their options."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import passivenet_fmi
from fmu_tools.errors import InputError
from passivenet_fmi.cli import summaries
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


class Backend(StrEnum):
    auto = "auto"
    builtin = "builtin"
    openmodelica = "openmodelica"


class Example(StrEnum):
    vehicles = "vehicles"
    vessels = "vessels"
    drones = "drones"


class Interface(StrEnum):
    co_simulation = "co-simulation"
    model_exchange = "model-exchange"


class _WithRanges(TyperCommand):
    """Typer cannot declare an option that both takes two values and may be repeated."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        next(option for option in self.params if option.name == "input_range").nargs = 2


def _numbers(given: str | tuple[str, ...]) -> float | tuple[float, ...]:
    """Some releases of Typer pass the two values together, and others one by one."""
    return float(given) if isinstance(given, str) else tuple(map(float, given))


Side = Annotated[
    Interface | None, Option(help="The side of the FMU to run. Default: chosen, and recorded.")
]
StartTime = Annotated[
    float | None,
    Option(
        metavar="T",
        help="Where the FMU's clock starts, in its own unit of time. "
        "Default: the start that it declares.",
    ),
]
StopTime = Annotated[
    float | None,
    Option(
        metavar="T",
        help="The stop time that the FMU is told and is never run past, in its own unit of "
        "time. Default: found by trial.",
    ),
]
ScenarioFile = Annotated[
    Path, Argument(metavar="SCENARIO", help="The scenario, which is a TOML file.")
]
FmuFile = Annotated[Path, Argument(metavar="FMU", help="The FMU file, for FMI 2 or 3.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="The folder for the results. Default: results/NAME, after the scenario or the FMU.",
    ),
]
Workers = Annotated[
    int | None,
    Option(
        metavar="N",
        min=1,
        help="The number of processes that run FMUs. Default: chosen by their measured cost.",
    ),
]
Cluster = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="The address of a Dask scheduler whose workers run the FMUs. "
        "Default: they run on this machine.",
    ),
]
Timeout = Annotated[
    float | None,
    Option(metavar="S", help="The longest that one FMU call may take, in seconds. Default: 120."),
]
TimeBudget = Annotated[
    float | None,
    Option(
        metavar="S", help="Stop the job after this many seconds, or never with inf. Default: 3600."
    ),
]
Fresh = Annotated[bool, Option("--fresh", help="Measure again, and ignore stored experiments.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress. Warnings are still shown.")]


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
        network, deployment, events, weights, gain_unit = load_loop(scenario, warnings=remarks)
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


@app.command(cls=_WithRanges)
def probe(
    fmu: FmuFile,
    input: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The input to drive. Repeat it for several ports. Default: the only one.",
        ),
    ] = None,
    output: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The output to read. Repeat it for several ports, in the order of the inputs. "
            "Default: the only one.",
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Set a parameter, a start value or another input, in the FMU's unit. Repeat it "
            "for several.",
        ),
    ] = None,
    out: Out = None,
    input_offset: Annotated[
        list[float],
        Option(
            metavar="U",
            help="The input at rest, in its own unit. Give it once for all ports, or once for "
            "each.",
        ),
    ] = [0.0],  # noqa: B006
    sign: Annotated[
        list[int],
        Option(
            metavar="1|-1",
            help="Give -1 where the output falls as the input rises, once for all ports or once "
            "for each.",
        ),
    ] = [1],  # noqa: B006
    input_range: Annotated[
        list[Any] | None,
        Option(
            metavar="LOW HIGH",
            parser=_numbers,
            help="The input is clipped to this range, in its own unit. Give it once for all ports, "
            "or once for each. Default: the input's min and max.",
        ),
    ] = None,
    step: Annotated[
        float | None,
        Option(metavar="H", help="The largest communication step, in seconds. Default: no limit."),
    ] = None,
    interface: Side = None,
    start_time: StartTime = None,
    stop_time: StopTime = None,
    workers: Workers = None,
    cluster: Cluster = None,
    timeout: Timeout = None,
    time_budget: TimeBudget = None,
    fresh: Fresh = False,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Measure one FMU's steady states, time scale and passivity."""
    from fmu_tools.archive import open_fmu
    from passivenet_fmi.model.agents import FmuAgent
    from passivenet_fmi.model.ports import packed
    from passivenet_fmi.report.write import check_writable
    from passivenet_fmi.scenario.parameters import read_settings
    from passivenet_fmi.scenario.starter import agent_names

    folder = results_folder(out, fmu)
    check_writable(folder)
    with working(quiet=quiet) as progress:
        agent = FmuAgent(
            fmu,
            name=agent_names([fmu])[0],
            input=packed(input or [None]),
            output=packed(output or [None]),
            parameters=read_settings(settings or [], open_fmu(fmu)),
            input_offset=packed(input_offset),
            sign=packed(sign),
            input_range=packed(input_range or [None]),
            step=step,
            interface=interface.value if interface else None,
            start_time=start_time,
            stop_time=stop_time,
        )
        result = passivenet_fmi.probe(
            agent,
            out=folder,
            workers=workers,
            cluster=cluster,
            timeout=timeout,
            time_budget=time_budget,
            fresh=fresh,
        )
    progress.warn(result.warnings)
    summaries.show_probe(result, folder, json=json)
    raise typer.Exit(0 if result.agent.samples else GOAL_FAILS)


@app.command()
def inspect(
    fmu: FmuFile,
    input: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="An input to try. Default: as many as there are outputs."),
    ] = None,
    output: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="An output to try. Both flags may be repeated."),
    ] = None,
    interface: Side = None,
    start_time: StartTime = None,
    stop_time: StopTime = None,
    timeout: Timeout = None,
    json: Json = False,
) -> None:
    """Show an FMU's ports and parameters, and whether it runs here."""
    from fmu_tools.inspection import inspect_fmu

    with working() as progress:
        inspection = inspect_fmu(
            fmu,
            input=input,
            output=output,
            timeout=timeout,
            interface=interface.value if interface else None,
            start_time=start_time,
            stop_time=stop_time,
        )
    progress.warn(inspection.warnings)
    summaries.show_inspection(inspection, json=json)
    if inspection.why_not is not None:
        raise InputError(inspection.why_not, place=str(fmu), remedy=inspection.remedy or "")


@app.command()
def init(
    fmus: Annotated[
        list[Path] | None,
        Argument(
            metavar="[FMU]...", help="The agents' FMU files. With none, an example is written."
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="SCENARIO", help="The scenario file to write.")] = Path(
        "scenario.toml"
    ),
    example: Annotated[
        Example | None,
        Option(
            help="The example to write where no FMU is given. Vessels and drones have three ports. "
            "Default: vehicles."
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace files that already exist.")] = False,
    json: Json = False,
) -> None:
    """Write a commented scenario to start from."""
    from passivenet_fmi.scenario.starter import write_starter

    with working() as progress:
        starter = write_starter(fmus or [], out, example=example, force=force)
    progress.warn(starter.warnings)
    summaries.show_starter(starter, json=json)


@app.command()
def build(
    source: Annotated[
        Path,
        Argument(
            metavar="SOURCE",
            help="A Modelica file or package folder, or PassiveNet for the shipped library.",
        ),
    ],
    model: Annotated[str, Option(metavar="CLASS", help="The full name of the class to export.")],
    out: Annotated[
        Path,
        Option(
            metavar="FILE.fmu", help="The FMU file to write. It replaces an FMU, but no other file."
        ),
    ],
    backend: Annotated[
        Backend,
        Option(
            help="The exporter. With auto, OpenModelica gets what the built-in exporter refuses."
        ),
    ] = Backend.auto,
    fmi_version: Annotated[
        int, Option(metavar="2|3", help="The version of the FMI standard that the FMU follows.")
    ] = 2,
    library: Annotated[
        list[Path] | None,
        Option(
            metavar="FOLDER",
            help="A folder of Modelica libraries that the class uses. Repeat it for several.",
        ),
    ] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Export a Modelica class as a co-simulation FMU."""
    from fmu_tools.export import build_fmu

    shipped = source == Path("PassiveNet") and not source.exists()
    with working(quiet=quiet) as progress:
        built = build_fmu(
            model,
            source=None if shipped else source,
            out=out,
            backend=backend.value,
            fmi_version=fmi_version,
            libraries=library or (),
        )
    progress.warn(built.warnings)
    if json:
        say_json({"path": out, "backend": built.backend, "warnings": built.warnings})
    else:
        say(f"Wrote {out}: {model}, FMI {fmi_version}, by the {built.backend} exporter.")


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
