"""Tell what an FMU offers, and whether it runs on this machine."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fmu_tools.archive import UNDER_WINE, Fmu, Port, Variable, read_fmu
from fmu_tools.errors import FmuError, PassivenetError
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
    """What an FMU declares and whether it runs here, as `passivenet inspect --json` prints it.

    `kind` is the side that is run, of those in `kinds`.

    `inputs` and `outputs` can be an agent's ports. `parameters` is all else that can be set.
    `runs_here` means that an instance was started with its default values, and took a step.
    `tried_inputs` and `tried_outputs` are the ports of that instance, paired in order.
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
    tried_inputs: tuple[str, ...] = ()
    tried_outputs: tuple[str, ...] = ()


def inspect_fmu(
    path: str | os.PathLike[str],
    *,
    timeout: float | None = None,
    interface: Kind | None = None,
    start_time: float | None = None,
    stop_time: float | None = None,
    input: str | Sequence[str] | None = None,
    output: str | Sequence[str] | None = None,
) -> Inspection:
    """Describe the FMU, and try it in a child process. Raise InputError if it cannot be read.

    It is tried with the ports that are named, or else with as many as can be paired.
    """
    fmu = read_fmu(path, kind=interface)
    inputs, outputs = (_ports(fmu, causality) for causality in ("input", "output"))
    warnings = list(fmu.warnings)
    if outputs and not fmu.lookup.declares("output"):
        warnings.append(
            f"{fmu.path.name} declares no real output, so its local variables are listed as "
            "outputs. Name one as the agent's `output`."
        )
    spec = InstanceSpec(fmu.path.stem, fmu, *_paired(fmu, input, output), {}, start_time, stop_time)
    named = bool(input or output)
    if named:
        spec.check_ports()
    with Runner(workers=1, timeout=timeout) as runner:
        failure = _failure(runner, spec)
        if failure and spec.ports > 1 and not named and not _hung(failure):
            # An agent need not use the port that is at fault.
            single = replace(spec, input=spec.inputs[0], output=spec.outputs[0])
            if _failure(runner, single) is None:
                warnings.append(
                    f"{fmu.path.name} runs with its first input and output, but not with "
                    f"{spec.ports} of each: {_said(failure)}"
                )
                spec, failure = single, None
    if failure:
        warnings = [warning for warning in warnings if not warning.endswith(UNDER_WINE)]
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
        runs_here=failure is None,
        why_not=_said(failure) if failure else None,
        remedy=failure.remedy if failure else None,
        warnings=(*warnings, *runner.warnings),
        under_wine=fmu.under_wine,
        tried_inputs=spec.inputs,
        tried_outputs=spec.outputs,
    )


def _paired(
    fmu: Fmu, inputs: str | Sequence[str] | None, outputs: str | Sequence[str] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A side that is not named gets the FMU's first ports, as many as the other side has."""
    inlets = [port.name for port in fmu.ports(inputs, "input")] if inputs else []
    outlets = [port.name for port in fmu.ports(outputs, "output")] if outputs else []
    declared = [list(fmu.lookup.port_names(side)) for side in ("input", "output")]
    # Most local variables would make no sense as a port.
    most = min(map(len, declared)) if fmu.lookup.declares("output") else 1
    count = len(inlets or outlets) or max(most, 1)
    return tuple(inlets or declared[0][:count]), tuple(outlets or declared[1][:count])


def _failure(runner: Runner, spec: InstanceSpec) -> PassivenetError | None:
    try:
        spec.fmu.library()
        # Where the FMU has no such port, these say what to do about it.
        spec.fmu.ports(spec.inputs or None, "input")
        spec.fmu.ports(spec.outputs or None, "output")
        spec.check_timing()
        runner.run(lambda shard, _: smoke_test(shard, spec), [spec])
    except PassivenetError as error:
        return error
    return None


def _hung(error: PassivenetError) -> bool:
    return isinstance(error, FmuError) and error.hung


def _said(error: PassivenetError) -> str:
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
