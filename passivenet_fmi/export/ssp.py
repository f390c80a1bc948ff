"""The whole network as an SSP archive."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from fmu_tools.archive import read_fmu
from passivenet_fmi.export.components import gather
from passivenet_fmi.export.coupling import actuator_names, build_coupling, sensor_names
from passivenet_fmi.export.packing import plain_file_name, replacing, write_zip
from passivenet_fmi.export.signals import columns
from passivenet_fmi.export.span import choose_span
from passivenet_fmi.export.structure import COUPLING_SOURCE, system_structure, unused_name
from passivenet_fmi.report.ports import table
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
    agents = list(_with_fmus(result))
    components, fmus = gather(agents, folder=folder, step=step, warnings=warnings)
    name = plain_file_name(result.name or out.stem)
    start, stop = choose_span(result, components, str(folder / "result.json"))
    connectors = sensor_names(result), actuator_names(result)
    structure = system_structure(name, components, *connectors, step=step, start=start, stop=stop)
    with tempfile.TemporaryDirectory(prefix="passivenet-") as scratch:
        coupling = Path(scratch) / "coupling.fmu"
        build_coupling(result, coupling, step=step, period=period)
        members: dict[str, bytes | Path] = {"SystemStructure.ssd": structure}
        with replacing(out) as partial:
            write_zip(partial, {**members, COUPLING_SOURCE: coupling, **fmus})


def _with_fmus(result: Result) -> Iterator[AgentResult]:
    """The agents, where a set point becomes an FMU for each of its ports."""
    ports, names = len(result.port_weights), columns(result, "output")
    taken = {agent.name for agent in result.agents if agent.setpoint is None}
    for position, agent in enumerate(result.agents):
        if agent.setpoint is None:
            yield agent
            continue
        ramps = table([agent.setpoint, agent.rate or 0.0], ports).T.tolist()
        for port, (setpoint, rate) in enumerate(ramps):
            name = unused_name(names[position * ports + port], taken)
            taken.add(name)
            yield _ramp(name, setpoint, rate)


def _ramp(name: str, setpoint: float, rate: float) -> AgentResult:
    from fmu_tools.export import build_fmu

    path = build_fmu(_SETPOINT, backend="builtin").path
    origin = Origin(
        fmu=str(path),
        sha256=read_fmu(path).sha256,
        model=_SETPOINT,
        input="u",
        output="y",
        parameters={"setpoint": setpoint, "rate": rate},
    )
    return AgentResult(name=name, origin=origin)
