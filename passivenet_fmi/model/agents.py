"""The four ways to say what an agent is. Nothing is opened or built until it is needed."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import Any, Literal, get_args

from fmu_tools.errors import InputError
from fmu_tools.reading.description import Kind
from fmu_tools.shard import Value
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import PerPort, are_numbers, entries, for_each_port, is_list
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.setpoints import PortSetpoints, Setpoint, key_and_port
from passivenet_fmi.model.signals import LARGEST, Signal

Range = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Agent:
    """What all agents share. The agent is given input_offset + sign·u, clipped to input_range.

    With several ports, each of these three is one value for all ports or a list with one for each.
    `place` says where the agent was defined, such as a file and line, for error messages.
    """

    name: str
    input_offset: PerPort = 0.0
    sign: int | Sequence[int] = 1
    input_range: Range | Sequence[Range] | None = None
    place: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not self.name.strip() or self.name == "time":
            raise self.error(
                f"{self.name!r} cannot be an agent's name",
                "Choose a name that is neither empty nor 'time', the trajectory's first column.",
            )
        if not all(not is_list(sign) and sign in (1, -1) for sign in entries(self.sign)):
            raise self.error(f"sign is {self.sign!r}", "Set sign to 1 or -1.")
        if not are_numbers(self.input_offset, sys.float_info.max):
            raise self.error(f"input_offset is {self.input_offset}", "Give a finite number.")
        for port, ends in enumerate(self._ranges, start=1):
            if not (len(ends) == 2 and are_numbers(ends, math.inf) and ends[0] < ends[1]):
                which = f" at port {port}" * (len(self._ranges) > 1)
                raise self.error(
                    f"input_range{which} is {ends}", "Give [low, high] with low below high."
                )

    @property
    def _ranges(self) -> list[list[Any]]:
        if self.input_range is None:
            return []
        given = entries(self.input_range)
        return list(map(entries, given)) if any(map(is_list, given)) else [given]

    def drives(self, ports: int) -> list[tuple[float, int, Range | None]]:
        """The input_offset, the sign and the input_range of each port."""
        ranges: list[Range | None] = [(low, high) for low, high in self._ranges]
        if len(ranges) < 2:
            ranges = (ranges or [None]) * ports
        given = {"input_offset": self.input_offset, "sign": self.sign, "input_range": ranges}
        rows = (for_each_port(key, value, ports, self.error) for key, value in given.items())
        return list(zip(*rows, strict=True))

    def error(self, cause: str, remedy: str) -> InputError:
        where = f"agent {self.name!r}"
        return InputError(
            cause, place=f"{self.place}, {where}" if self.place else where, remedy=remedy
        )


@dataclass(frozen=True, kw_only=True)
class RunnableAgent(Agent):
    """An agent that can be co-simulated. Ports may be left out where there is only one.

    Lists of inputs and outputs are paired in order, and the name of an array stands for all of it.
    `start_time` and `stop_time` are on the FMU's own clock, in its unit of time. `signals` drive
    other inputs and tunable parameters, and the variables in `record` are kept over time.
    """

    input: str | Sequence[str] | None = None
    output: str | Sequence[str] | None = None
    parameters: Mapping[str, Value] = field(default_factory=dict)
    step: float | None = None
    passivate: bool = False
    interface: Kind | None = None
    start_time: float | None = None
    stop_time: float | None = None
    signals: Mapping[str, Signal] = field(default_factory=dict)
    record: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, ports in (("input", self.input), ("output", self.output)):
            listed = [""] if ports is None else entries(ports)
            if not listed or not all(isinstance(name, str) for name in listed):
                raise self.error(f"{key} is {ports!r:.80}", "Give a name, or a list of names.")
        _require_signals(self, self.signals)
        for name in self.signals.keys() & self.parameters.keys():
            raise self.error(f"{name!r} has both a value and a signal", "Give one of the two.")
        names = self.record if isinstance(self.record, list | tuple) else [None]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise self.error(
                f"record is {self.record!r:.80}", "Give a list of variables' names, each once."
            )
        if self.step is not None and not 0 < self.step < math.inf:
            raise self.error(f"step is {self.step}", "Give a positive number of seconds.")
        for key, time in (("start_time", self.start_time), ("stop_time", self.stop_time)):
            if time is not None and not math.isfinite(time):
                raise self.error(f"{key} is {time}", "Give a finite number, or leave it out.")
        if self.interface not in (None, *get_args(Kind)):
            raise self.error(
                f"interface is {self.interface!r}", 'Give "co-simulation" or "model-exchange".'
            )


@dataclass(frozen=True)
class FmuAgent(RunnableAgent):
    """An agent that is an FMU file, of FMI 2 or 3, for co-simulation or model exchange.

    The arguments mean what the keys of those names under [[agents]] do in a scenario, except that
    `signals` maps the names of variables to `Signal`s. `place` says where the agent was defined,
    for error messages.
    """

    fmu: str | PathLike[str]


@dataclass(frozen=True)
class ModelicaAgent(RunnableAgent):
    """An agent that is a Modelica class, which is exported as an FMU on first use.

    `model` is the full name of the class, and `source` is the file or package folder that holds it.
    The shipped library needs no `source`. `libraries` are folders of the Modelica libraries that
    the class uses. The other arguments are those of `FmuAgent`.
    """

    model: str
    _: KW_ONLY
    source: str | PathLike[str] | None = None
    backend: Literal["auto", "builtin", "openmodelica"] = "auto"
    libraries: Sequence[str | PathLike[str]] = ()


@dataclass(frozen=True)
class SetpointAgent(Agent):
    """An output that no input moves. It starts at `setpoint`, and moves by `rate` each second.

    Either may instead be one of its `signals`. With several ports, either is one number for all or
    a list, and a signal such as `setpoint2` or `rate1` is of one port.
    """

    setpoint: PerPort | None = None
    _: KW_ONLY
    rate: PerPort | None = None
    signals: Mapping[str, Signal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_signals(self, self.signals)
        for name in (name for name in self.signals if key_and_port(name) is None):
            raise self.error(
                f"a set point has no signal {name!r}",
                "Name it setpoint or rate, with the port's number if there are several. Give its "
                "values in the outputs' unit, with no unit in its name.",
            )
        for key, value in (("setpoint", self.setpoint), ("rate", self.rate)):
            if value is not None and not are_numbers(value, LARGEST):
                raise self.error(f"{key} is {value!r}", f"Give a number within ±{LARGEST:g}.")
        if any(entries(self.input_offset)) or -1 in entries(self.sign) or self._ranges:
            remedy = "Remove input_offset, sign and input_range."
            raise self.error("a set point has no input", remedy)

    def path(self, ports: int | None = None) -> Setpoint | PortSetpoints:
        """A signal takes the place of the number with its name.

        Where the number of `ports` is not known yet, it has as many as its own values suggest.
        """
        keys = {name: key_and_port(name) or (name, 0) for name in self.signals}
        widths = [len(entries(self.setpoint)), len(entries(self.rate))]
        ports = ports or max([*widths, *(port for _, port in keys.values())])
        signals: list[dict[str, Signal]] = [{} for _ in range(ports)]
        for name, (key, port) in keys.items():
            if port > ports:
                cause = f"its signal {name!r} is for port {port}, and the last is port {ports}"
                raise self.error(cause, "Number the ports from 1, in the order of the outputs.")
            for own in signals[port - 1 : port] if port else signals:
                if own.setdefault(key, self.signals[name]) is not self.signals[name]:
                    raise self.error(f"a port has two signals for its {key}", "Keep one of them.")
        levels, rates = (
            for_each_port(key, 0.0 if value is None else value, ports, self.error)
            for key, value in (("setpoint", self.setpoint), ("rate", self.rate))
        )
        each = tuple(
            Setpoint(
                float(0 if "setpoint" in own else level), float(0 if "rate" in own else rate), own
            )
            for level, rate, own in zip(levels, rates, signals, strict=True)
        )
        return each[0] if ports == 1 else PortSetpoints(each)


def _require_signals(agent: Agent, signals: object) -> None:
    if not (isinstance(signals, Mapping) and all(isinstance(s, Signal) for s in signals.values())):
        raise agent.error(
            f"signals is {signals!r:.80}",
            "Map each name to a Signal(times, values), or read a table with read_signals.",
        )


@dataclass(frozen=True)
class SampledAgent(Agent):
    """Steady states from a bench: rows of (input, output), with or without both uncertainties.

    Inputs are the values that the agent itself was given. Without uncertainties the samples are
    taken as exact, with a warning. With several ports the input and the output are lists, and an
    uncertainty is a list or one number for all ports. `units` has those of each port's input and
    output. They label the results where no FMU declares any, and convert nothing.
    """

    samples: Sequence[Sample | PortSample | Sequence[PerPort]]
    _: KW_ONLY
    units: Sequence[tuple[str | None, str | None]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.samples) == 0:
            raise self.error("there are no samples", "Give at least one steady state.")
        for number, row in enumerate(self.samples, start=1):
            if (
                len(row) not in (2, 4)
                or not all(are_numbers(field, sys.float_info.max) for field in row)
                or any(value < 0 for field in row[2:] for value in entries(field))
            ):
                raise self.error(
                    f"sample {number} is {list(row)}",
                    "Give finite (input, output), or add both uncertainties, neither negative.",
                )
            widths = {len(entries(field)) for k, field in enumerate(row) if k < 2 or is_list(field)}
            if widths != {self.ports}:
                raise self.error(
                    f"sample {number} is {list(row)}, and the first has {self.ports} inputs",
                    "Give every sample as many inputs and outputs as the agent has ports.",
                )

    @property
    def ports(self) -> int:
        return len(entries(self.samples[0][0]))
