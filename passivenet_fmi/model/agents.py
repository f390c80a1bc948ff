"""The four ways to say what an agent is. Nothing is opened or built until it is needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from os import PathLike
from typing import Literal, get_args

from fmu_tools.errors import InputError
from fmu_tools.reading.description import Kind
from fmu_tools.shard import Value
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.signals import LARGEST, Setpoint, Signal


@dataclass(frozen=True, kw_only=True)
class Agent:
    """What all agents share. The agent is given input_offset + sign·u, clipped to input_range.

    `place` says where the agent was defined, such as a file and line, for error messages.
    """

    name: str
    input_offset: float = 0.0
    sign: int = 1
    input_range: tuple[float, float] | None = None
    place: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not self.name.strip() or self.name == "time":
            raise self.error(
                f"{self.name!r} cannot be an agent's name",
                "Choose a name that is neither empty nor 'time', the trajectory's first column.",
            )
        if self.sign not in (1, -1):
            raise self.error(f"sign is {self.sign!r}", "Set sign to 1 or -1.")
        if not math.isfinite(self.input_offset):
            raise self.error(f"input_offset is {self.input_offset}", "Give a finite number.")
        if self.input_range is not None and not (
            len(self.input_range) == 2 and self.input_range[0] < self.input_range[1]
        ):
            raise self.error(
                f"input_range is {list(self.input_range)}", "Give [low, high] with low below high."
            )

    def error(self, cause: str, remedy: str) -> InputError:
        where = f"agent {self.name!r}"
        return InputError(
            cause, place=f"{self.place}, {where}" if self.place else where, remedy=remedy
        )


@dataclass(frozen=True, kw_only=True)
class RunnableAgent(Agent):
    """An agent that can be co-simulated. Ports may be left out where there is only one.

    `start_time` and `stop_time` are on the FMU's own clock, in its unit of time. `signals` drive
    other inputs and tunable parameters, and the variables in `record` are kept over time.
    """

    input: str | None = None
    output: str | None = None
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
    """An FMU file, FMI 2 or 3, for co-simulation or model exchange."""

    fmu: str | PathLike[str]


@dataclass(frozen=True)
class ModelicaAgent(RunnableAgent):
    """A Modelica class, exported on first use. The shipped library needs no `source`.

    `libraries` are folders of the Modelica libraries that it uses.
    """

    model: str
    _: KW_ONLY
    source: str | PathLike[str] | None = None
    backend: Literal["auto", "builtin", "openmodelica"] = "auto"
    libraries: Sequence[str | PathLike[str]] = ()


@dataclass(frozen=True)
class SetpointAgent(Agent):
    """An output that no input moves. It starts at `setpoint`, and moves by `rate` each second.

    Either may instead be one of its `signals`.
    """

    setpoint: float | None = None
    _: KW_ONLY
    rate: float | None = None
    signals: Mapping[str, Signal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_signals(self, self.signals)
        for name in self.signals.keys() - {"setpoint", "rate"}:
            raise self.error(f"a set point has no signal {name!r}", "Name it setpoint or rate.")
        for key, value in (("setpoint", self.setpoint), ("rate", self.rate)):
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (is_number and abs(value) <= LARGEST):
                raise self.error(f"{key} is {value!r}", f"Give a number within ±{LARGEST:g}.")
        if self.input_offset or self.sign != 1 or self.input_range:
            remedy = "Remove input_offset, sign and input_range."
            raise self.error("a set point has no input", remedy)

    @property
    def path(self) -> Setpoint:
        """A signal takes the place of the number with its name."""
        level = 0.0 if "setpoint" in self.signals else float(self.setpoint or 0.0)
        rate = 0.0 if "rate" in self.signals else float(self.rate or 0.0)
        return Setpoint(level, rate, self.signals)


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
    taken as exact, with a warning.
    """

    samples: Sequence[Sample | Sequence[float]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.samples) == 0:
            raise self.error("there are no samples", "Give at least one steady state.")
        for number, row in enumerate(self.samples, start=1):
            if (
                len(row) not in (2, 4)
                or not all(math.isfinite(value) for value in row)
                or any(value < 0 for value in row[2:])
            ):
                raise self.error(
                    f"sample {number} is {list(row)}",
                    "Give finite (input, output), or add both uncertainties, neither negative.",
                )
