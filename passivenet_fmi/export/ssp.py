"""From a folder of results to an SSP archive."""

import logging
import tempfile
from os import PathLike
from pathlib import Path

from fmu_tools.errors import InputError
from fmu_tools.files import whole_file
from passivenet_fmi.export.components import gather
from passivenet_fmi.export.coupling import SETTINGS, build_coupling
from passivenet_fmi.export.packing import plain_file_name, write_zip
from passivenet_fmi.export.period import choose_period
from passivenet_fmi.export.step import choose_step
from passivenet_fmi.export.structure import COUPLING_SOURCE, system_structure
from passivenet_fmi.report.result import Result
from passivenet_fmi.report.write import read_result

logger = logging.getLogger(__name__)


def export_ssp(folder: str | PathLike[str], out: str | PathLike[str]) -> tuple[str, ...]:
    """Write the run whose results are in `folder` as the SSP archive `out`, and return warnings.

    The archive holds the agents' FMUs, their parameters, and the controllers as a coupling FMU.
    Raises InputError for a run that cannot be exported, and then leaves `out` as it was.
    """
    folder, out = Path(folder), Path(out)
    if out.suffix != ".ssp":
        raise InputError(
            "masters know an SSP archive by the ending .ssp",
            place=str(out),
            remedy="Give a file name that ends in .ssp.",
        )
    result = read_result(folder)
    folder = folder.parent if folder.is_file() else folder
    _check_design(result, str(folder / "result.json"))
    warnings = []
    if not result.holds:
        warnings.append(f"The run's verdict is {result.verdict!r}: this design misses its goal.")
    step = choose_step(result, folder / "trajectory.csv", warnings)
    write_archive(result, out, step=step, folder=folder, warnings=warnings)
    if step is not None:
        logger.info("The archive states a communication step of %g s", step)
    return tuple(warnings)


def write_archive(
    result: Result, out: Path, *, step: float | None, folder: Path, warnings: list[str]
) -> None:
    components, fmus = gather(result.agents, folder=folder, step=step, warnings=warnings)
    name = plain_file_name(result.name or out.stem)
    start, stop = choose_period(result, components, str(folder / "result.json"))
    structure = system_structure(name, components, step=step, start=start, stop=stop)
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        coupling = Path(scratch) / "coupling.fmu"
        build_coupling(result, coupling, step=step)
        members: dict[str, bytes | Path] = {"SystemStructure.ssd": structure}
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            with whole_file(out) as partial:
                write_zip(partial, {**members, COUPLING_SOURCE: coupling, **fmus})
        except OSError as error:
            raise InputError(
                f"the archive cannot be written: {error.strerror}",
                place=str(out),
                remedy="Choose a file that you can write to, on a disk with room.",
            ) from error


def _check_design(result: Result, place: str) -> None:
    if not result.edges or any(edge.gain is None for edge in result.edges):
        raise InputError(
            f"the run found no gains: its verdict is {result.verdict!r}",
            place=place,
            remedy='Export a run that has gains. method = "fixed" takes gains of your own.',
        )
    kind = result.controller.kind
    if kind not in SETTINGS:
        raise InputError(
            f"the {kind} controller is Python code, which cannot go into an FMU",
            place=place,
            remedy=f"Design with one of {', '.join(SETTINGS)}, or hand on gains.csv instead.",
        )
    names = {agent.name for agent in result.agents}
    ends = {end for edge in result.edges for end in (edge.tail, edge.head)}
    setting = SETTINGS[kind]
    periods = [result.delayed_sample_period]
    periods += [agent.origin.step for agent in result.agents if agent.origin]
    if (
        ends != names
        or len(names) != len(result.agents)
        or (setting and setting not in result.controller.parameters)
        or any(period is not None and period <= 0 for period in periods)
    ):
        raise InputError(
            "its agents, edges, controller and steps are not those that a run writes",
            place=place,
            remedy="Run the scenario again.",
        )
