"""The commands that work on FMUs and models, with no scenario."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import passivenet_fmi
from fmu_tools.errors import InputError
from passivenet_fmi.cli import summaries
from passivenet_fmi.cli.options import (
    Cluster,
    FmuFile,
    Fresh,
    Json,
    Out,
    Quiet,
    TimeBudget,
    Timeout,
    Workers,
)
from passivenet_fmi.cli.process import GOAL_FAILS, results_folder
from passivenet_fmi.cli.progress import working
from passivenet_fmi.cli.terminal import say, say_json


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


class WithRanges(TyperCommand):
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
