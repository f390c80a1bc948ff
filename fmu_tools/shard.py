"""What a master sees of FMUs: a group of instances behind one `step`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError, InputError

if TYPE_CHECKING:
    from fmu_tools.archive import Fmu, Port, Variable

_GUESSED_STEP = 1e-3

Value = float | int | bool | str | Sequence[float | int | bool | str]
# Whether values are set before initialisation, again during it, or before and never read back.
Setting = Literal["before", "again", "unread"]


class Timing(NamedTuple):
    """What trials found. The FMU is told no `stop` where that is infinite.

    `step` is a fixed internal step that it does not declare, in seconds. It `overshoots` if it
    takes such a step as soon as it is asked to go any part of the way.
    """

    stop: float
    step: float | None = None
    overshoots: bool = False


@dataclass(frozen=True)
class InstanceSpec:
    """One instance of an FMU, whose inputs are paired with its outputs in order.

    A port is a scalar or an element of an array. One port is a name, and several are a tuple.
    `start_time` and `stop_time` are the user's, on the FMU's own clock and in its unit. Trials
    drive the instance near `rest_input`, which is by default the inputs' start values. No
    call asks for more than `longest_step` seconds, where the FMU can step so little.

    The last three fields are filled in by trials, and when a failure is repeated.
    """

    name: str
    fmu: Fmu
    input: str | tuple[str, ...]
    output: str | tuple[str, ...]
    values: Mapping[str, Value] = field(default_factory=dict)
    start_time: float | None = None
    stop_time: float | None = None
    rest_input: float | tuple[float, ...] | None = None
    longest_step: float = math.inf
    timing: Timing | None = None
    setting: Setting = "before"
    logging: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.input,) if isinstance(self.input, str) else tuple(self.input)

    @property
    def outputs(self) -> tuple[str, ...]:
        return (self.output,) if isinstance(self.output, str) else tuple(self.output)

    @property
    def ports(self) -> int:
        return len(self.inputs)

    @property
    def origin(self) -> float:
        """Where the FMU's clock starts."""
        return self.fmu.description.default_start if self.start_time is None else self.start_time

    @property
    def timeline(self) -> tuple[Fmu, float, float | None]:
        """Equal for instances that have one `timing`."""
        return self.fmu, self.origin, self.stop_time

    @property
    def stop(self) -> float:
        """The stop time that the FMU is told. It is told none where this is infinite."""
        if self.stop_time is not None:
            return self.stop_time
        return math.inf if self.timing is None else self.timing.stop

    @property
    def internal_step(self) -> float | None:
        """The FMU's fixed internal step in seconds, be it declared or found."""
        return self.fmu.internal_step or (self.timing.step if self.timing else None)

    @property
    def constant_step(self) -> bool:
        return self.fmu.constant_step or self.internal_step is not None

    @property
    def input_ports(self) -> list[Port]:
        return [self.fmu.port(name, "input", self.values) for name in self.inputs]

    @property
    def declared_inputs(self) -> tuple[float, ...]:
        return tuple(port.start or 0.0 for port in self.input_ports)

    @property
    def trial_inputs(self) -> tuple[float, ...]:
        if self.rest_input is None:
            return self.declared_inputs
        return tuple(np.broadcast_to(self.rest_input, self.ports).tolist())

    @property
    def trial_step(self) -> float:
        """A longest step for `Shard.start`, where nothing has been measured yet."""
        if not self.constant_step:
            return self.longest_step
        chosen = self.longest_step if math.isfinite(self.longest_step) else self.fmu.suggested_step
        return self.internal_step or chosen or _GUESSED_STEP

    def elapsed(self, time: float) -> float:
        """Return the seconds from the start until the FMU's clock reads `time`."""
        return (time - self.origin) * self.fmu.description.time_unit

    def locate(self, causality: Literal["input", "output"]) -> list[tuple[Variable, int | None]]:
        """Return the variable of each input or output, with its index where it is an element."""
        names = self.inputs if causality == "input" else self.outputs
        return [self.fmu.lookup.locate_port(name, causality, self.values) for name in names]

    def check_ports(self) -> None:
        """Raise InputError unless each input has an output, and no input is driven twice."""
        if not 0 < self.ports == len(self.outputs):
            raise InputError(
                f"it has the inputs {list(self.inputs)} and the outputs {list(self.outputs)}",
                place=f"agent {self.name!r}",
                remedy="Name one output for each input, in the same order.",
            )
        if self.ports > 1:
            self.fmu.lookup.check_distinct(self.inputs, "input", self.values)

    def check_timing(self) -> None:
        """Raise InputError for times that make no run, and for a clock that cannot be ticked."""
        fmu = self.fmu
        if not (math.isfinite(self.origin) and self.origin < self.stop):
            raise InputError(
                f"it would start at {self.origin:.15g} and stop at {self.stop:.15g}",
                place=str(fmu.path),
                remedy="Give a finite `start_time` and a later `stop_time`, on the FMU's clock.",
            )
        for clock in fmu.description.clocks:
            ports = (fmu.lookup.locate(name, self.values) for name in self.inputs + self.outputs)
            remedy = "Export the model with the clock inside it, and not as an input."
            if clock.interval is None:
                why = "it has no declared period"
            elif any(port and port[0].reference in clock.clocked for port in ports):
                why = "a port belongs to it, and has no value between its ticks"
            elif fmu.kind != "model-exchange":
                why = "clocks are ticked only in model exchange"
                if "model-exchange" in fmu.kinds:
                    remedy = 'Set `interface = "model-exchange"`.'
            else:
                continue
            raise InputError(
                f"the input clock {clock.name!r} cannot be ticked: {why}",
                place=str(fmu.path),
                remedy=remedy,
            )


def common_ports(specs: Sequence[InstanceSpec]) -> int:
    """Return the number of ports, which all instances of a shard share."""
    for spec in specs:
        if spec.ports != specs[0].ports:
            raise InputError(
                f"they have {specs[0].ports} and {spec.ports} ports",
                place=f"agents {specs[0].name!r} and {spec.name!r}",
                remedy="Give all agents the same number of inputs and outputs.",
            )
    return specs[0].ports if specs else 1


def by_instance(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return flat inputs as a row of ports for each instance. One number stands for all."""
    return np.broadcast_to(np.asarray(values, float), math.prod(shape)).reshape(shape)


def with_timings(
    specs: Sequence[InstanceSpec], find: Callable[[list[list[InstanceSpec]]], Iterable[Timing]]
) -> list[InstanceSpec]:
    """Fill in the missing timings. `find` gives one for each group of a `timeline`."""
    groups: dict[object, list[InstanceSpec]] = {}
    for spec in specs:
        if spec.timing is None:
            groups.setdefault(spec.timeline, []).append(spec)
    found = dict(zip(groups, find(list(groups.values())), strict=True))
    return [spec if spec.timing else replace(spec, timing=found[spec.timeline]) for spec in specs]


class ShardLost(BaseException):
    """The instance at `position` took others with it, and the job must not call the shard again.

    It passes through the job to the runner, which reports `error` as it does for a crash.
    """

    def __init__(self, position: int, error: FmuError) -> None:
        super().__init__(position, error)
        self.position = position
        self.error = error


class Shard(Protocol):
    """Instances that are stepped together, each with the same number p of ports.

    Inputs and outputs are flat: instance i has the p entries from i·p on. All other arrays have one
    entry for each instance.

    Call order: `start`, then any number of `step`; `start` may be called again at any time.
    Returned arrays belong to the caller. Times are in seconds from the start, whatever the FMU's
    own clock reads. A given value that an instance does not keep raises InputError.

    An instance that reports Discard or Error, or gives an output that is not finite, has failed.
    By default that raises its `FmuError`. With `tolerant`, the error goes into `faults` instead,
    and the instance gives NaN on all its ports and is left alone until it is started again. Fatal
    corrupts all instances of an FMU, so the runner treats it as a crash.
    """

    faults: dict[int, FmuError]

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        """Put fresh instances at time zero under `inputs`, and return all outputs.

        `max_steps` holds each instance's longest communication step, or infinity. For an FMU
        that needs a constant step it is that step, and finite. Instances outside `which` are
        left as they are.
        """

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        """Hold `inputs` for `h` seconds, and return the outputs at the end.

        An instance whose h is zero is not called and repeats its outputs. One whose h exceeds its
        longest step takes the fewest equal substeps that fit. One with a constant step takes the
        whole number of steps that brings it nearest to the sum of all its h so far.
        """

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        """Give these instances other inputs and tunable parameters, until they are started again.

        The outputs show it after the next step. A failure is raised.
        """

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        """These instances' variables, as they were after their last step. A failure is raised."""


# Works on independent instances, with a payload for each, and yields {position: outcome}.
Job = Callable[[Shard, list[Any]], Iterator[Mapping[int, object]]]
