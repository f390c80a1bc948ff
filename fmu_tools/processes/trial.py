"""Short runs of one or two instances, each in a fresh process, that show whether they interfere."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fmu_tools.errors import FmuError, InputError
from fmu_tools.native.leaks import first_free_thread_key
from fmu_tools.native.local import LocalShard
from fmu_tools.processes.link import Link
from fmu_tools.processes.place import ChildLost
from fmu_tools.processes.supervisor import LocalChild
from fmu_tools.reading.description import FLOAT_TYPES, Variable
from fmu_tools.shard import InstanceSpec, ShardLost, Value

if TYPE_CHECKING:
    from fmu_tools.processes.session import Session

_FIRST_STEP = 1e-6
_FEWEST_STEPS = 4
_MOST_STEPS = 18
_MOST_SUBSTEPS = 100_000
_MOST_PARAMETERS = 2000
_SEARCH_SECONDS = 0.5
_LONGEST_CALL_SECONDS = 20.0


@dataclass(frozen=True)
class Record:
    """What one instance showed: its outputs, and then its parameters as it reports them."""

    outputs: list[float]
    parameters: dict[str, list[float]]

    def repeats(self, other: "Record") -> bool:
        """Whether they are equal to the last bit, where NaN equals NaN."""
        return repr(self) == repr(other)


@dataclass(frozen=True)
class Solo:
    """What an instance showed in a process of its own, and what was seen of its library."""

    record: Record
    start_values: dict[str, list[float]]
    leaks_keys: bool
    missing_functions: list[str]


@dataclass(frozen=True)
class Trial:
    """Two instances that should differ, with their inputs and their longest step.

    A run in which the FMU fails gives None. It is for the real run to report that.
    """

    specs: tuple[InstanceSpec, InstanceSpec]
    inputs: tuple[float, float]
    max_step: float
    timeout: float

    def alone(self, which: int, like: Solo | None = None) -> Solo | None:
        """Run one instance for as long as `like`, or else until its output has moved."""
        count = None if like is None else len(like.record.outputs) - 1
        solo: Solo | None = self._in_fresh_process(_run_alone, which, count)
        return solo

    def unchanged_together(self, solos: tuple[Solo, Solo], *, private: bool) -> bool:
        """Whether both instances do side by side what they did alone, and their successors too."""
        count = len(solos[0].record.outputs) - 1
        records = self._in_fresh_process(_run_together, count, private)
        return records is not None and all(
            record.repeats(solo.record) for record, solo in zip(records, solos * 2, strict=True)
        )

    def step(self, number: int) -> float:
        """Steps grow, since nothing is known of the FMU's time scale."""
        first = self.max_step if self.specs[0].fmu.constant_step else _FIRST_STEP
        return float(min(first * 4**number, _MOST_SUBSTEPS * self.max_step))

    def _in_fresh_process(self, function: Callable[..., Any], *arguments: Any) -> Any:
        link = Link(LocalChild(min(self.timeout, _LONGEST_CALL_SECONDS), nested=True, fork=True))
        try:
            return link.call(function, self, *arguments)
        except (FmuError, ChildLost, ShardLost):
            return None
        finally:
            link.close()


def plan_trials(
    spec: InstanceSpec,
    settings: Mapping[str, Value],
    first_input: float,
    max_step: float,
    timeout: float,
) -> list[Trial]:
    """Return trials of `spec` against a second instance, from the most different to the least.

    The second has `settings`, and all real parameters nudged, or the given ones, or none.
    """
    if not (math.isfinite(first_input) and max_step > 0):
        first_input, max_step = 0.0, spec.fmu.suggested_step or 1e-3
    port = spec.fmu.port(spec.input, "input", spec.values)
    change = 0.01 * max(abs(first_input), port.nominal or 1.0)
    if port.maximum is not None and first_input + change > port.maximum:
        change = -min(change, first_input - (-math.inf if port.minimum is None else port.minimum))
    inputs = (first_input + change / 2, first_input + change)

    given = spec.fmu.lookup.resolve(spec.values)
    nudged: dict[str, Value] = {}
    for variable in _parameters(spec):
        elements = given.get(variable.name, variable.start)
        if variable.type in FLOAT_TYPES and elements:
            moved = [float(element) * 1.01 or 1e-3 for element in elements]
            value: Value = moved if variable.dimensions else moved[0]
            with contextlib.suppress(InputError):
                spec.fmu.check_values({**_sizes(spec), variable.name: value})
                nudged[variable.name] = value
    only_given = {name: value for name, value in nudged.items() if name in given}
    seconds = [{**nudged, **settings}, {**only_given, **settings}, {}]
    return [
        Trial((spec, replace(spec, values={**spec.values, **changes})), inputs, max_step, timeout)
        for number, changes in enumerate(seconds)
        if changes not in seconds[:number]
    ]


def _sizes(spec: InstanceSpec) -> dict[str, Value]:
    by_name = spec.fmu.lookup.by_name
    return {
        name: value
        for name, value in spec.values.items()
        if name in by_name and by_name[name].causality == "structuralParameter"
    }


def _parameters(spec: InstanceSpec) -> list[Variable]:
    """Return the given variables, then the FMU's other parameters."""
    lookup = spec.fmu.lookup
    driven, _ = lookup.locate_port(spec.input, "input", spec.values)
    given = [lookup.by_name[name] for name in lookup.resolve(spec.values) if name != driven.name]
    rest = [v for v in lookup.all if v.causality == "parameter" and v.settable and v not in given]
    return given + rest[:_MOST_PARAMETERS]


def _read(shard: LocalShard, index: int, trial: Trial) -> dict[str, list[float]]:
    first = trial.specs[0]
    shape = first.fmu.lookup.shape
    counts = {v: math.prod(shape(v, first.values)) for v in _parameters(first)}
    return shard.instances[index].read(counts)


def _shard(session: "Session", specs: Sequence[InstanceSpec], private: bool) -> LocalShard:
    return LocalShard(specs, session.trace, session.log, private=[private] * len(specs))


def _run_alone(session: "Session", trial: Trial, which: int, count: int | None) -> Solo:
    shard = _shard(session, [trial.specs[which]], private=False)
    inputs = np.array([trial.inputs[which]])
    keys = first_free_thread_key()
    outputs = shard.start(inputs, np.array([trial.max_step])).tolist()
    lookup, values = trial.specs[0].fmu.lookup, trial.specs[0].values
    starts = [v for v in _parameters(trial.specs[0]) if v.causality in ("local", "output")]
    counts = {v: math.prod(lookup.shape(v, values)) for v in starts if v.initial == "exact"}
    start_values = shard.instances[0].read(counts)
    deadline = time.monotonic() + _SEARCH_SECONDS
    for number in range(count or _MOST_STEPS):
        moved = abs(outputs[-1] - outputs[0]) > 1e-4 * abs(outputs[0])
        if count is None and number >= _FEWEST_STEPS and (moved or time.monotonic() > deadline):
            break
        outputs += shard.step(inputs, trial.step(number)).tolist()
    record = Record(outputs, _read(shard, 0, trial))
    missing = shard.instances[0].library.missing_functions()
    shard.close()
    return Solo(record, start_values, first_free_thread_key() > keys, missing)


def _run_together(session: "Session", trial: Trial, count: int, private: bool) -> list[Record]:
    """Run both instances in turns. Then replace them with fresh ones, and run those."""
    shard = _shard(session, trial.specs, private)
    inputs, max_steps = np.array(trial.inputs), np.full(2, trial.max_step)
    records = []
    for _ in range(2):
        rows = [shard.start(inputs, max_steps)]
        rows += [shard.step(inputs, trial.step(number)) for number in range(count)]
        for index, outputs in enumerate(np.transpose(rows).tolist()):
            records.append(Record(outputs, _read(shard, index, trial)))
    shard.close()
    return records
