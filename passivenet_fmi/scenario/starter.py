"""Commented scenarios to start from."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import count, islice
from pathlib import Path
from string import Template
from typing import Literal

from fmu_tools.archive import Fmu, Port, Variable, open_fmu
from fmu_tools.errors import InputError
from fmu_tools.files import whole_file
from fmu_tools.text import printable
from passivenet_fmi.model.ports import MOST_PORTS

_OTHER_COMMANDS_FILES = (".fmu", ".ssp", ".json", ".csv", ".html")
_MOST_LISTED = 25
_EPSILON_OF_NOMINAL = 0.01
_OFFSET_MEANS = "the FMU is given input_offset + sign * u"


@dataclass(frozen=True)
class Starter:
    """The files that were written, the scenario first, and what the user must still decide."""

    files: tuple[Path, ...]
    warnings: tuple[str, ...]


def packaged(name: str) -> str:
    return files("passivenet_fmi.scenario").joinpath("data", name).read_text(encoding="utf-8")


def write_starter(
    fmus: Sequence[Path], out: Path, *, example: str | None = None, force: bool = False
) -> Starter:
    """Write a scenario for these FMUs or, with none, an example from the library."""
    warnings: list[str] = []
    if out.is_dir() or out.suffix.lower() in _OTHER_COMMANDS_FILES:
        raise InputError(
            "this cannot be a scenario file", place=str(out), remedy="Give --out NAME.toml."
        )
    if fmus and example:
        raise InputError(
            "there are both FMUs and an example", place="--example", remedy="Give one of the two."
        )
    if fmus:
        texts = {out: _scenario(fmus, out, warnings)}
    else:
        table = out.with_name(f"{out.stem}-fleet.csv")
        example = example or "vehicles"
        scenario = Template(packaged(f"{example}.toml")).substitute(table=_quoted(table.name))
        texts = {out: scenario, table: packaged(f"{example}.csv")}
    for path in texts:
        if path.exists() and not force:
            raise InputError(
                "the file already exists",
                place=str(path),
                remedy="Choose another name with --out, or add --force to replace it.",
            )
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with whole_file(path) as partial:
                partial.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"the file cannot be written: {error.strerror}",
                place=str(path),
                remedy="Choose another place with --out.",
            ) from error
    return Starter(tuple(texts), tuple(dict.fromkeys(warnings)))


def _scenario(paths: Sequence[Path], out: Path, warnings: list[str]) -> str:
    if len(paths) == 1:
        paths = [paths[0], paths[0]]
        warnings.append(
            f"A network needs two agents, so {paths[0].name} is used twice. The two agree already, "
            "until you give them different parameters or a formation."
        )
    fmus = [open_fmu(path) for path in paths]
    names = agent_names(paths)
    paired = _pairs_itself(fmus)
    entries = [
        _entry(name, fmu, paired, out, warnings) for name, fmu in zip(names, fmus, strict=True)
    ]
    outputs = _ports(fmus[0], "output")[: None if paired else 1]
    epsilons = [_EPSILON_OF_NOMINAL * abs(output.nominal or 1.0) for output in outputs]
    return Template(packaged("starter.toml")).substitute(
        epsilon=_listed([f"{epsilon:.2g}" for epsilon in epsilons]) + _units(outputs),
        origin=_listed(["0.0"] * len(outputs)),
        offset=_listed([repr(float(f"{10 * epsilon:.2g}")) for epsilon in epsilons]),
        experiments=10 + 4 * len(outputs) if paired else 12,
        agents="\n\n".join(entries),
        kind="cycle" if len(names) > 2 else "path",
        other_kinds="or path" if len(names) > 2 else "or cycle",
        first=_quoted(names[0]),
        second=_quoted(names[1]),
        first_key=_key(names[0]),
        second_key=_key(names[1]),
    )


def agent_names(paths: Sequence[Path]) -> list[str]:
    """Name agents after their files, with a number where that name will not do."""
    stems = [path.stem.strip() or "agent" for path in paths]
    names: list[str] = []
    for stem in stems:
        numbered = (f"{stem}_{number}" for number in count(1))
        free = next(name for name in numbered if name not in stems and name not in names)
        names.append(free if stems.count(stem) > 1 or stem == "time" else stem)
    return names


def _pairs_itself(fmus: Sequence[Fmu]) -> bool:
    """Whether all have one number of inputs and of outputs, and more than one."""
    counts = {
        len(list(islice(fmu.lookup.port_names(side), MOST_PORTS))) * fmu.lookup.declares(side)
        for fmu in fmus
        for side in ("input", "output")
    }
    return len(counts) == 1 and 1 < counts.pop() < _MOST_LISTED


def _entry(name: str, fmu: Fmu, paired: bool, out: Path, warnings: list[str]) -> str:
    lines = ["[[agents]]", f"name = {_quoted(name)}", f"fmu = {_quoted(_relative(fmu.path, out))}"]
    inlets, outlets = _ports(fmu, "input"), _ports(fmu, "output")
    if paired:
        lines += ["# Paired in order: each input should raise the output below it."]
        lines += _pair_lines(inlets, outlets)
        warnings.append(
            f"{fmu.path.name} has {len(inlets)} inputs and outputs, which are paired in the order "
            f"in which it declares them. Check the pairs in {out}, and remove those not coupled."
        )
    else:
        lines += _port_lines(fmu, inlets, "input", out, warnings)
        lines += _port_lines(fmu, outlets, "output", out, warnings)
        if (most := min(len(inlets), len(outlets))) > 1:
            lines += ["# Or couple several ports, as many for every agent. They pair in order."]
            lines += [f"# {line}" for line in _pair_lines(inlets[:most], outlets[:most])]
    if not any(map(_resting_value, inlets)):
        lines.append(f"# input_offset = 0.0  # {_OFFSET_MEANS}")
    ranges = [str(list(_example_range(inlet))) for inlet in inlets[: None if paired else 1]]
    lines += [
        "# sign = -1  # if the output falls as the input rises",
        f"# input_range = {_listed(ranges)}  # by default, the input's own min and max",
    ]
    if not paired:
        lines.append(
            "# passivate = true  # add a compensator, if the network does not settle without one"
        )
    inputs = [variable for variable in fmu.variables if variable.causality == "input"]
    driven = inputs if paired or len(inputs) == 1 else []
    settable = [
        variable
        for variable in fmu.variables
        if variable.settable and variable.start and variable not in driven
    ]
    settable.sort(key=lambda variable: variable.causality not in ("parameter", "input"))
    if settable:
        lines += ["[agents.parameters]", *map(_parameter_line, settable[:_MOST_LISTED])]
    if len(settable) > _MOST_LISTED:
        lines.append(f"# `passivenet inspect` lists {len(settable) - _MOST_LISTED:,} more.")
    warnings += fmu.warnings
    return "\n".join(lines)


def _ports(fmu: Fmu, causality: Literal["input", "output"]) -> list[Port]:
    names = islice(fmu.lookup.port_names(causality), _MOST_LISTED)
    # With no port at all, this raises the FMU's own message.
    return [fmu.port(name, causality) for name in names] or [fmu.port(None, causality)]


def _pair_lines(inlets: list[Port], outlets: list[Port]) -> list[str]:
    lines = [
        f"{key} = {_listed([_quoted(port.name) for port in ports])}{_units(ports)}"
        for key, ports in (("input", inlets), ("output", outlets))
    ]
    if any(rests := list(map(_resting_value, inlets))):
        lines.append(f"input_offset = {rests!r}  # {_OFFSET_MEANS}")
    return lines


def _listed(values: Sequence[str]) -> str:
    return values[0] if len(values) == 1 else f"[{', '.join(values)}]"


def _units(ports: Sequence[Port]) -> str:
    units = [port.unit or "no unit" for port in ports]
    return f"  # {_comment(', '.join(units))}" if any(port.unit for port in ports) else ""


def _port_lines(
    fmu: Fmu, ports: list[Port], causality: str, out: Path, warnings: list[str]
) -> list[str]:
    lines = []
    for port in ports:
        lines.append(f"{causality} = {_quoted(port.name)}{_units([port])}")
        if causality == "input" and (value := _resting_value(port)):
            lines.append(f"input_offset = {value!r}".removesuffix(".0") + f"  # {_OFFSET_MEANS}")
    declared = fmu.lookup.declares(causality)
    has = f"several {causality}s" if declared else "no real output, but local variables"
    if len(ports) == 1:
        if not declared:
            warnings.append(f"{fmu.path.name} has {has}. The only one is taken: {ports[0].name}.")
        return lines
    remove = "remove the # before one"
    if len(lines) > len(ports):
        remove += ", and before the input_offset under it"
    warnings.append(f"{fmu.path.name} has {has}. Before you run {out}, {remove}.")
    if len(ports) == _MOST_LISTED:
        lines.append(f"`passivenet inspect` lists all that can be the {causality}.")
    return [f"# Choose the {causality}: {remove}.", *(f"# {line}" for line in lines)]


def _resting_value(inlet: Port) -> float:
    """The input's start value: zero may be a vacuum, absolute zero or a divisor to the model."""
    low, high = inlet.limits
    return min(max(inlet.start or 0.0, low), high)


def _example_range(inlet: Port) -> tuple[float, float]:
    """A range that holds the resting value and, where that is not zero, keeps away from zero."""
    (low, high), rest = inlet.limits, _resting_value(inlet)
    half = abs(rest) / 2 or 10.0
    return max(low, rest - half), min(high, rest + half)


def _parameter_line(variable: Variable) -> str:
    name = variable.name
    if variable.dimensions:
        name += f"[{','.join('1' * len(variable.dimensions))}]"
    start = variable.start[0]
    value = _quoted(start) if isinstance(start, str) else repr(start).lower()
    about = ", ".join(filter(None, [variable.description, variable.unit]))
    return f"# {_key(name)} = {value}" + (f"  # {_comment(about)}" if about else "")


def _relative(path: Path, out: Path) -> str:
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, out.parent.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.as_posix()


def _quoted(text: str) -> str:
    # JSON's escapes are TOML's too, but TOML also wants DEL escaped.
    quoted = json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
    return quoted.encode(errors="replace").decode()


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _comment(text: str) -> str:
    return printable(" ".join(text.split()))[:80]
