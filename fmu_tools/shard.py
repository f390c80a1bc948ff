"""What a master sees of FMUs: a group of instances behind one `step`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError

if TYPE_CHECKING:
    from fmu_tools.archive import Fmu

Value = float | int | bool | str | Sequence[float | int | bool | str]


@dataclass(frozen=True)
class InstanceSpec:
    """One instance of an FMU, with one input and one output. A port may be an array element."""

    name: str
    fmu: Fmu
    input: str
    output: str
    values: Mapping[str, Value] = field(default_factory=dict)


class ShardLost(BaseException):
    """The instance at `position` took others with it, and the job must not call the shard again.

    It passes through the job to the runner, which reports `error` as it does for a crash.
    """

    def __init__(self, position: int, error: FmuError) -> None:
        super().__init__(position, error)
        self.position = position
        self.error = error


class Shard(Protocol):
    """Instances that are stepped together. Arrays have one entry for each instance.

    Call order: `start`, then any number of `step`; `start` may be called again at any time.
    Returned arrays belong to the caller.

    An instance that reports Discard or Error, or gives an output that is not finite, has failed.
    By default that raises its `FmuError`. With `tolerant`, the error goes into `faults` instead,
    and the instance gives NaN and is left alone until it is started again. Fatal corrupts all
    instances of an FMU, so the runner treats it as a crash.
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

        An instance whose h is zero is not called and repeats its output. One whose h exceeds its
        longest step takes the fewest equal substeps that fit. One with a constant step takes the
        whole number of steps that brings it nearest to the sum of all its h so far.
        """
