"""The three ways to say what an agent is. Nothing is opened or built until it is needed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import Literal, get_args

from fmu_tools.errors import InputError
from fmu_tools.reading.description import Kind
from fmu_tools.shard import Value
from passivenet_fmi.model.samples import Sample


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

    `start_time` and `stop_time` are on the FMU's own clock, in its unit of time.
    """

    input: str | None = None
    output: str | None = None
    parameters: Mapping[str, Value] = field(default_factory=dict)
    step: float | None = None
    passivate: bool = False
    interface: Kind | None = None
    start_time: float | None = None
    stop_time: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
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
