"""From a folder of results to the files that hand its design on."""

from os import PathLike
from pathlib import Path

from fmu_tools.errors import InputError
from passivenet_fmi.export.c_files import write_c_files
from passivenet_fmi.export.checks import (
    check_design,
    check_variable_names,
    choose_period,
    has_tables,
)
from passivenet_fmi.export.coupling import build_coupling
from passivenet_fmi.export.packing import replacing
from passivenet_fmi.export.ssp import write_archive
from passivenet_fmi.export.step import archive_step, dividing_step
from passivenet_fmi.report.write import read_result


def export_design(
    folder: str | PathLike[str], out: str | PathLike[str], *, period: float | None = None
) -> tuple[str, ...]:
    """Write the run whose results are in `folder` to `out`, and return warnings.

    The ending chooses the form: .c for the controller in C, with a header beside it; .fmu for the
    controller as an FMU; .ssp for the whole network. The first two need a `period`, in seconds,
    unless the run has a deployment. Raises InputError for a run that cannot be exported, and then
    leaves `out` as it was.
    """
    folder, out = Path(folder), Path(out)
    if out.suffix not in (".c", ".fmu", ".ssp"):
        raise InputError(
            "the ending does not say what to write",
            place=str(out),
            remedy="Give a file name that ends in .c, .fmu or .ssp.",
        )
    result = read_result(folder)
    folder = folder.parent if folder.is_file() else folder
    place = str(folder / "result.json")
    check_design(result, place)
    warnings = []
    if not result.holds:
        warnings.append(f"The run's verdict is {result.verdict!r}: this design misses its goal.")
    period = choose_period(result, period, warnings)
    if any(event.formation or event.cut for event in result.events) and out.suffix != ".ssp":
        warnings.append(
            "The controller starts with the plain formation and all edges. "
            + (
                "For the events, call passivenet_set_formation and passivenet_set_cut."
                if out.suffix == ".c"
                else "To change those as the events do, export it as C."
            )
        )
    if out.suffix == ".ssp":
        check_variable_names(result, place)
        step = archive_step(result, period, folder, warnings)
        write_archive(result, out, step=step, period=period, folder=folder, warnings=warnings)
    elif period is None and has_tables(result):
        raise InputError(
            "some agents are only samples, so the run found no period for the controller",
            place=place,
            remedy="Give your controller's own with --period, in seconds.",
        )
    elif period is None:
        known = result.sample_period
        raise InputError(
            "the run has no [deployment], so the controller has no period",
            place=place,
            remedy="Add [deployment] to the scenario and run again, which designs for the period. "
            f"Or give --period in seconds{f', well below {known:.3g}' if known else ''}.",
        )
    elif out.suffix == ".c":
        write_c_files(result, out, period=period, warnings=warnings)
    else:
        check_variable_names(result, place)
        step = dividing_step(result, period, warnings)
        with replacing(out) as partial:
            build_coupling(result, partial, step=step, period=period)
    return tuple(warnings)


def export_ssp(folder: str | PathLike[str], out: str | PathLike[str]) -> tuple[str, ...]:
    """Write the run whose results are in `folder` as the SSP archive `out`, and return warnings.

    The archive holds the agents' FMUs, their parameters, and the controllers as a coupling FMU.
    Raises InputError for a run that cannot be exported, and then leaves `out` as it was.
    """
    if Path(out).suffix != ".ssp":
        raise InputError(
            "masters know an SSP archive by the ending .ssp",
            place=str(out),
            remedy="Give a file name that ends in .ssp.",
        )
    return export_design(folder, out)
