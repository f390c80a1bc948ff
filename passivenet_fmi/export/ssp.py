"""The whole network as an SSP archive."""

import tempfile
from pathlib import Path

from fmu_tools.archive import read_fmu
from passivenet_fmi.export.components import gather
from passivenet_fmi.export.coupling import build_coupling
from passivenet_fmi.export.packing import plain_file_name, replacing, write_zip
from passivenet_fmi.export.span import choose_span
from passivenet_fmi.export.structure import COUPLING_SOURCE, system_structure
from passivenet_fmi.report.record import AgentResult, Origin
from passivenet_fmi.report.result import Result

_SETPOINT = "PassiveNet.Agents.Setpoint"


def write_archive(
    result: Result,
    out: Path,
    *,
    step: float | None,
    period: float | None = None,
    folder: Path,
    warnings: list[str],
) -> None:
    if result.events or any(agent.signals for agent in result.agents):
        warnings.append(
            "The archive holds the network as it starts. SSP 1.0 has no words for events and "
            "signals, so the master must play those."
        )
    agents = [a if a.setpoint is None else _as_component(a, a.setpoint) for a in result.agents]
    components, fmus = gather(agents, folder=folder, step=step, warnings=warnings)
    name = plain_file_name(result.name or out.stem)
    start, stop = choose_span(result, components, str(folder / "result.json"))
    structure = system_structure(name, components, step=step, start=start, stop=stop)
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        coupling = Path(scratch) / "coupling.fmu"
        build_coupling(result, coupling, step=step, period=period)
        members: dict[str, bytes | Path] = {"SystemStructure.ssd": structure}
        with replacing(out) as partial:
            write_zip(partial, {**members, COUPLING_SOURCE: coupling, **fmus})


def _as_component(agent: AgentResult, setpoint: float) -> AgentResult:
    from fmu_tools.export import build_fmu

    path = build_fmu(_SETPOINT, backend="builtin").path
    origin = Origin(
        fmu=str(path),
        sha256=read_fmu(path).sha256,
        model=_SETPOINT,
        input="u",
        output="y",
        parameters={"setpoint": setpoint, "rate": agent.rate or 0.0},
    )
    return agent.model_copy(update={"origin": origin})
