"""Tell what an FMU offers, and whether it runs on this machine."""

import os
from dataclasses import dataclass

from fmu_tools.archive import Fmu, Port, Variable, read_fmu
from fmu_tools.errors import InputError, PassivenetError
from fmu_tools.processes.diagnosis import smoke_test
from fmu_tools.reading.binaries import has_sources, platforms
from fmu_tools.reading.description import FLOAT_TYPES, Kind, Scalar
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec


@dataclass(frozen=True)
class Entry:
    """A port or a parameter. None means that the FMU does not say."""

    name: str
    type: str
    unit: str | None
    start: Scalar | tuple[Scalar, ...] | None
    minimum: float | None
    maximum: float | None
    description: str


@dataclass(frozen=True)
class Inspection:
    """`kind` is the side that is run, of those in `kinds`.

    `inputs` and `outputs` can be an agent's ports. `parameters` is all else that can be set.
    `runs_here` means that an instance was started with its default values, and took a step.
    `under_wine` means that what is run here is its Windows binary.
    """

    path: str
    sha256: str
    fmi_version: int
    model_name: str
    tool: str
    kind: str
    kinds: tuple[str, ...]
    platforms: tuple[str, ...]
    has_sources: bool
    constant_step: bool
    suggested_step: float | None
    once_per_process: bool
    inputs: tuple[Entry, ...]
    outputs: tuple[Entry, ...]
    parameters: tuple[Entry, ...]
    runs_here: bool
    why_not: str | None
    remedy: str | None
    warnings: tuple[str, ...]
    under_wine: bool = False


def inspect_fmu(
    path: str | os.PathLike[str],
    *,
    timeout: float | None = None,
    interface: Kind | None = None,
    start_time: float | None = None,
    stop_time: float | None = None,
) -> Inspection:
    """Describe the FMU, and try it in a child process. Raise InputError if it cannot be read."""
    fmu = read_fmu(path, kind=interface)
    inputs, outputs = (_ports(fmu, causality) for causality in ("input", "output"))
    why_not = remedy = None
    warnings = list(fmu.warnings)
    if outputs and not fmu.lookup.declares("output"):
        warnings.append(
            f"{fmu.path.name} declares no real output, so its local variables are listed as "
            "outputs. Name one as the agent's `output`."
        )
    with Runner(workers=1, timeout=timeout) as runner:
        try:
            _try_out(runner, fmu, inputs, outputs, start_time, stop_time)
        except PassivenetError as error:
            why_not = error.cause if isinstance(error, InputError) else _with_log(error)
            remedy = error.remedy
    return Inspection(
        path=str(fmu.path),
        sha256=fmu.sha256,
        fmi_version=fmu.fmi_version,
        model_name=fmu.description.model_name,
        tool=fmu.description.tool,
        kind=fmu.kind,
        kinds=fmu.kinds,
        platforms=platforms(fmu.files),
        has_sources=has_sources(fmu.files),
        constant_step=fmu.constant_step,
        suggested_step=fmu.suggested_step,
        once_per_process=fmu.interface.once_per_process,
        inputs=inputs,
        outputs=outputs,
        parameters=tuple(
            _entry(variable)
            for variable in fmu.variables
            if variable.settable
            and not (variable.causality == "input" and variable.type in FLOAT_TYPES)
        ),
        runs_here=why_not is None,
        why_not=why_not,
        remedy=remedy,
        warnings=(*warnings, *runner.warnings),
        under_wine=fmu.under_wine,
    )


def _try_out(
    runner: Runner,
    fmu: Fmu,
    inputs: tuple[Entry, ...],
    outputs: tuple[Entry, ...],
    start_time: float | None,
    stop_time: float | None,
) -> None:
    fmu.library()
    inlet = fmu.port(inputs[0].name if inputs else None, "input")
    outlet = fmu.port(outputs[0].name if outputs else None, "output")
    spec = InstanceSpec(fmu.path.stem, fmu, inlet.name, outlet.name, {}, start_time, stop_time)
    spec.check_timing()
    runner.run(lambda shard, _: smoke_test(shard, spec), [spec])


def _with_log(error: PassivenetError) -> str:
    call, log = getattr(error, "call", ""), getattr(error, "log", "")
    return f"{call}{call and ': '}{error.cause}" + (log and f"\nThe end of the FMU's log:\n{log}")


def _ports(fmu: Fmu, causality: str) -> tuple[Entry, ...]:
    lookup = fmu.lookup
    return tuple(
        _entry(lookup.locate_port(name, causality, {})[0], lookup.port(name, causality, {}))
        for name in lookup.port_names(causality)
    )


def _entry(variable: Variable, port: Port | None = None) -> Entry:
    start: Scalar | tuple[Scalar, ...] | None = None
    if port is not None:
        start = port.start
    elif variable.start:
        start = variable.start if variable.dimensions else variable.start[0]
    return Entry(
        name=variable.name if port is None else port.name,
        type=variable.type,
        unit=variable.unit,
        start=start,
        minimum=variable.minimum,
        maximum=variable.maximum,
        description=variable.description,
    )
