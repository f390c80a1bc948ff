"""The run's agents as SSP components, and what other masters will make of their FMUs."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fmu_tools.archive import Fmu, Variable, cached_folder, read_fmu
from fmu_tools.errors import InputError
from passivenet_fmi.export.packing import plain_file_name, require_xml_text
from passivenet_fmi.export.structure import Binding, Component
from passivenet_fmi.model.ports import entries
from passivenet_fmi.report.record import AgentResult, Origin, Scalar

_BINDING_TYPES = {"Float64": "Real", "Float32": "Real", "Boolean": "Boolean", "String": "String"}


def gather(
    agents: Sequence[AgentResult], *, folder: Path, step: float | None, warnings: list[str]
) -> tuple[list[Component], dict[str, Path]]:
    """Return the components, and each FMU's file under its name in the archive."""
    fmus: dict[str, Fmu] = {}
    sources: dict[str, str] = {}
    users: dict[str, int] = {}
    remarks: dict[str, None] = {}
    components = []
    for agent in agents:
        place = _place(agent, folder)
        origin = agent.origin
        if origin is None:
            raise InputError(
                "the agent is given only as samples, so there is no FMU to put in the archive",
                place=place,
                remedy="Give it an `fmu` or a `model` and run again, or export as .c or .fmu.",
            )
        key = origin.sha256
        if key not in fmus:
            fmus[key] = _find(origin, folder, place)
            stem = plain_file_name(origin.model or Path(origin.fmu).stem)
            sources[key] = f"resources/{stem}-{key[:8]}.fmu"
        fmu, users[key] = fmus[key], users.get(key, 0) + 1
        bindings = list(_bindings(fmu, origin.parameters, place))
        inputs, outputs = entries(origin.input), entries(origin.output)
        for port in inputs + outputs:
            _require_scalar(fmu, port, place)
        texts = (agent.name, *inputs, *outputs, *(binding.name for binding in bindings))
        for text in texts:
            require_xml_text(text, place, one_line=True)
        kind = origin.kind if "interface" in origin.given else fmu.kind
        ports = inputs, outputs
        components.append(
            Component(agent.name, sources[key], kind, *ports, bindings, fmu.declared_duration)
        )
        for remark in _remarks(fmu, origin, bindings, users=users[key], step=step):
            remarks[f"{origin.model or Path(origin.fmu).name}: {remark}"] = None
    warnings += remarks
    warnings += _shared_tokens(fmus, sources)
    return components, {sources[key]: fmu.archive for key, fmu in fmus.items()}


def internal_steps(agents: Sequence[AgentResult], folder: Path) -> list[float]:
    """The fixed steps that the agents' FMUs declare."""
    users = {agent.origin.sha256: agent for agent in reversed(agents) if agent.origin}
    fmus = (_find(a.origin, folder, _place(a, folder)) for a in users.values() if a.origin)
    return [fmu.internal_step for fmu in fmus if fmu.internal_step]


def is_multiple(length: float, unit: float) -> bool:
    count = length / unit
    return round(count) >= 1 and abs(count - round(count)) <= 1e-6


def _place(agent: AgentResult, folder: Path) -> str:
    return f"{folder / 'result.json'}, agent {agent.name!r}"


def _find(origin: Origin, folder: Path, place: str) -> Fmu:
    """The very FMU that the design was made for."""
    path = folder / origin.fmu
    if not path.exists():
        path = cached_folder(origin.sha256) / "model.fmu"
        if not (origin.sha256.isalnum() and path.exists()):
            raise InputError(
                f"its FMU {origin.fmu} is gone, and the cache has no copy",
                place=place,
                remedy="Put the FMU back, or run the scenario again.",
            )
    fmu = read_fmu(path)
    if fmu.sha256 != origin.sha256:
        raise InputError(
            f"its FMU {path} has changed since the run, so the design may not hold for it",
            place=place,
            remedy="Run the scenario again, or put the earlier FMU back.",
        )
    return fmu


def _require_scalar(fmu: Fmu, name: str, place: str) -> None:
    variable = fmu.lookup.variable_of(name)
    if variable is None or variable.dimensions:
        raise InputError(
            f"the port {name!r} is no scalar variable of the FMU, and SSP 1.0 connects only those",
            place=place,
            remedy="Export the model with scalar ports and run again, or export as .c or .fmu.",
        )


def _bindings(
    fmu: Fmu, parameters: Mapping[str, Scalar | list[Scalar]], place: str
) -> Iterator[Binding]:
    for name, values in fmu.lookup.resolve(parameters).items():
        variable = fmu.lookup.by_name[name]
        binding = None if variable.dimensions else _binding(variable, values[0], place)
        plain = binding is not None and _libcosim_binds(variable)
        if not plain and tuple(values) == variable.start:
            continue
        if binding is None:
            kind = "an array" if variable.dimensions else f"a {variable.type} value"
            raise InputError(
                f"{name!r} is set to {kind} that SSP 1.0 cannot hold",
                place=place,
                remedy="Export the FMU with that value as its default, and run again.",
            )
        yield binding


def _binding(variable: Variable, value: Scalar, place: str) -> Binding | None:
    kind = _BINDING_TYPES.get(variable.type)
    if kind == "String":
        require_xml_text(str(value), place, one_line=False)
    if kind is not None:
        text = str(bool(value)).lower() if kind == "Boolean" else str(value)
        return Binding(variable.name, kind, text)
    if variable.type == "Enumeration":
        items = [item for item, number in variable.items if number == value]
        return Binding(variable.name, "Enumeration", items[0]) if items else None
    if "Int" in variable.type and -(2**31) <= int(value) < 2**31:
        return Binding(variable.name, "Integer", str(value))
    return None


def _libcosim_binds(variable: Variable) -> bool:
    return variable.causality in ("parameter", "input") and variable.type != "Enumeration"


def _remarks(
    fmu: Fmu, origin: Origin, bindings: Sequence[Binding], *, users: int, step: float | None
) -> Iterator[str]:
    """What this project copes with, and other masters may not."""
    if fmu.fmi_version != 2:
        yield "it is FMI 3, which libcosim and other masters for SSP 1.0 may not load."
    asked_for_exchange = "interface" in origin.given and origin.kind == "model-exchange"
    if fmu.kind != "co-simulation" or asked_for_exchange:
        yield "it is for model exchange, so the master must bring a solver. libcosim has none."
    elif origin.kind == "model-exchange":
        yield (
            "the run used its model exchange side, since its own solver fails at long steps or at "
            "events. Other masters use that solver, and the stated step may be too long for it. To "
            "check, set the agent's `step` to the stated step and run again."
        )
    if not any((fmu.files / "binaries").glob("*/*")):
        yield "it has sources and no binary. Compile it, unless the master does."
    if fmu.interface.once_per_process and users > 1:
        yield "it allows one instance in a process, so the master must give each agent a process."
    for output in entries(origin.output):
        if fmu.lookup.by_name[output].causality != "output":
            yield f"{output!r} is not declared as an output, so a master may not connect it."
    internal = fmu.internal_step
    if internal and step and not is_multiple(step, internal):
        yield f"the stated step of {step:g} s is no multiple of its own step of {internal:g} s."
    for binding in bindings:
        if binding.type == "Enumeration":
            yield f"the enumeration {binding.name!r} is set, and libcosim cannot load that."
        elif not _libcosim_binds(fmu.lookup.by_name[binding.name]):
            yield f"{binding.name!r} is set but is no parameter or input, so libcosim ignores it."


def _shared_tokens(fmus: Mapping[str, Fmu], sources: Mapping[str, str]) -> Iterator[str]:
    first: dict[str, str] = {}
    for key, fmu in fmus.items():
        other = first.setdefault(fmu.description.token, key)
        if other != key:
            yield (
                f"{sources[other]} and {sources[key]} differ but have one GUID, so libcosim would "
                "run one in place of the other. Export them with different GUIDs."
            )
