"""The whole network as an SSP archive."""

import tempfile
from pathlib import Path

from passivenet_fmi.export.components import gather
from passivenet_fmi.export.coupling import build_coupling
from passivenet_fmi.export.packing import plain_file_name, replacing, write_zip
from passivenet_fmi.export.span import choose_span
from passivenet_fmi.export.structure import COUPLING_SOURCE, system_structure
from passivenet_fmi.report.result import Result


def write_archive(
    result: Result,
    out: Path,
    *,
    step: float | None,
    period: float | None = None,
    folder: Path,
    warnings: list[str],
) -> None:
    components, fmus = gather(result.agents, folder=folder, step=step, warnings=warnings)
    name = plain_file_name(result.name or out.stem)
    start, stop = choose_span(result, components, str(folder / "result.json"))
    structure = system_structure(name, components, step=step, start=start, stop=stop)
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        coupling = Path(scratch) / "coupling.fmu"
        build_coupling(result, coupling, step=step, period=period)
        members: dict[str, bytes | Path] = {"SystemStructure.ssd": structure}
        with replacing(out) as partial:
            write_zip(partial, {**members, COUPLING_SOURCE: coupling, **fmus})
