"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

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
