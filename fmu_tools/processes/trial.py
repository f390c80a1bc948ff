"""Short runs of one or two instances in fresh processes, which show how an FMU must be treated."""

import contextlib
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmu_tools.archive import Fmu
from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError, InputError
from fmu_tools.files import whole_file
from fmu_tools.native.faults import call_name
from fmu_tools.native.layout import Call
from fmu_tools.native.leaks import cpu_seconds, usage
from fmu_tools.native.linking import conflicting
from fmu_tools.native.local import LocalShard
from fmu_tools.native.workspace import Workspace
from fmu_tools.processes.link import Link
from fmu_tools.processes.protocols import ChildLost
from fmu_tools.processes.session import Session
from fmu_tools.processes.supervisor import LocalChild
from fmu_tools.reading.description import FLOAT_TYPES, Port, Variable
from fmu_tools.reading.host import PLATFORM, WINDOWS
from fmu_tools.shard import InstanceSpec, ShardLost, Value

# Raise it when a trial changes.
_TRIAL_VERSION = 7
_FIRST_STEP = 1e-6
_FEWEST_STEPS = 4
_MOST_STEPS = 18
_MOST_SUBSTEPS = 100_000
_MOST_PARAMETERS = 2000
_SEARCH_SECONDS = 0.5
# An output has moved once it has changed by this share of its size, or of its way so far.
_VISIBLE = 1e-4
_LONGEST_CALL_SECONDS = 20.0


@dataclass(frozen=True)
class Record:
    """What one instance showed: its outputs step by step, and then the parameters it reports."""

    outputs: list[list[float]]
    parameters: dict[str, list[float]]

    def repeats(self, other: "Record") -> bool:
        """Whether they are equal to the last bit, where NaN equals NaN."""
        return repr(self) == repr(other)


@dataclass(frozen=True)
class SoloRun:
    """What an instance showed in a process of its own, and what was seen of its library.

    `reset` names the values that it did not keep. `seconds` and `memory` are what the run cost.
    """

    record: Record
    reset: set[str]
    wrote_files: bool
    leaks_keys: bool
    checksum_of_globals: int
    missing_functions: list[str]
    seconds: float
    memory: int


@dataclass(frozen=True)
class Failure:
    """The FMU failed in a trial. It is for the real run to report that."""

    hung: bool = False
    in_reading: bool = False


@dataclass(frozen=True)
class Trial:
    """Two instances that should differ, with their inputs and their longest step."""

    specs: tuple[InstanceSpec, InstanceSpec]
    inputs: tuple[tuple[float, ...], tuple[float, ...]]
    max_step: float
    timeout: float
    until: float = math.inf

    def changed(self, **fields: Any) -> "Trial":
        """Return the same trial, with these fields of both specs replaced."""
        first, second = (replace(spec, **fields) for spec in self.specs)
        return replace(self, specs=(first, second))

    def alone(self, which: int, like: SoloRun | None = None) -> SoloRun | Failure:
        """Run one instance for as long as `like`, or else until its output has moved."""
        solo: SoloRun | Failure = self.in_fresh_process(run_alone, which, like)
        return solo

    def unchanged_together(self, solos: tuple[SoloRun, SoloRun], *, private: bool) -> bool:
        """Whether both instances do side by side what they did alone, and their successors too."""
        count = len(solos[0].record.outputs) - 1
        records = self.in_fresh_process(_run_together, count, private)
        return not isinstance(records, Failure) and all(
            record.repeats(solo.record) for record, solo in zip(records, solos * 2, strict=True)
        )

    def changed_apart(self, solos: tuple[SoloRun, SoloRun]) -> bool:
        """Whether the instances disturb each other even from two processes, taking turns."""
        count = len(solos[0].record.outputs) - 1
        with self._process() as one, self._process() as other:
            try:
                for which, link in enumerate((one, other)):
                    link.call(_in_workspace, _begin_turns, self, which, count)
                rows = [[link.call(_take_turn) for link in (one, other)] for _ in range(count + 1)]
            except (FmuError, ChildLost, ShardLost):
                return False
        return not np.array_equal(np.swapaxes(rows, 0, 1), [one.record.outputs for one in solos])

    def writes_later(self) -> bool:
        """Whether files are written in a run to rest, or as much of it as a moment allows."""
        hasty = replace(self, timeout=min(self.timeout, 2 * _SEARCH_SECONDS))
        return hasty.in_fresh_process(_writes_later) is True

    def step(self, number: int) -> float:
        """Steps grow, since nothing is known of the FMU's time scale."""
        first = self.max_step if self.specs[0].constant_step else _FIRST_STEP
        return float(min(first * 4**number, _MOST_SUBSTEPS * self.max_step))

    def steps(self, count: int) -> list[float]:
        """Return the first `count` steps, less those that would pass `until` or the stop time."""
        spec, steps = self.specs[0], [self.step(number) for number in range(count)]
        return steps[: np.searchsorted(np.cumsum(steps), min(self.until, spec.elapsed(spec.stop)))]

    def in_fresh_process(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return function(session, this trial, *arguments), or a `Failure`."""
        reading = call_name(self.specs[0], Call.GET_VALUES)
        with self._process() as link:
            try:
                return link.call(_in_workspace, function, self, *arguments)
            except FmuError as error:
                return Failure(in_reading=error.call == reading)
            except ShardLost as lost:
                return Failure(in_reading=lost.error.call == reading)
            except ChildLost as lost:
                return Failure(hung=lost.hung, in_reading=lost.call == Call.GET_VALUES)

    def _process(self) -> contextlib.closing[Link]:
        fmu, timeout = self.specs[0].fmu, min(self.timeout, _LONGEST_CALL_SECONDS)
        link = Link(LocalChild(timeout, nested=True, fork=fmu.sha256 not in conflicting([fmu])))
        return contextlib.closing(link)


def remembered(fmu: Fmu, question: tuple[object, ...], find: Callable[[], Any]) -> Any:
    """Return what `find` gives, which is kept as JSON with the unpacked FMU unless it is None."""
    platform = str(WINDOWS) if fmu.under_wine else PLATFORM
    key = hashlib.sha256(repr((_TRIAL_VERSION, platform, fmu.kind, question)).encode()).hexdigest()
    fmu.library()  # Compiling is not a call to the FMU, so it must not run under the watchdog.
    path = fmu.folder / f"{question[0]}-{key[:16]}.json"
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_text())
    if (found := find()) is not None:
        # A cache that cannot be written costs only another trial.
        with contextlib.suppress(OSError), whole_file(path) as partial:
            partial.write_text(json.dumps(found))
    return found


def make_trials(
    spec: InstanceSpec,
    settings: Mapping[str, Value],
    first_inputs: Sequence[float],
    max_step: float,
    timeout: float,
) -> list[Trial]:
    """Return trials of `spec` against a second instance, from the most different to the least.

    The second has `settings`, and all real parameters nudged, or the given ones, or none.
    """
    if not (all(map(math.isfinite, first_inputs)) and max_step > 0):
        first_inputs, max_step = spec.trial_inputs, spec.trial_step
    max_step = spec.internal_step or max_step
    # Unequal shares, since an output may answer only to the difference of two inputs.
    ports = enumerate(zip(spec.input_ports, first_inputs, strict=True), start=1)
    moves = [(first, _change(port, first, 0.01 / number)) for number, (port, first) in ports]
    inputs = tuple(u + change / 2 for u, change in moves), tuple(u + change for u, change in moves)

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


def _change(port: Port, value: float, share: float) -> float:
    change = share * max(abs(value), port.nominal or 1.0)
    if port.maximum is not None and value + change > port.maximum:
        return -min(change, value - (-math.inf if port.minimum is None else port.minimum))
    return change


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
    driven = {variable.name for variable, _ in spec.locate("input")}
    given = [lookup.by_name[name] for name in lookup.resolve(spec.values) if name not in driven]
    rest = [v for v in lookup.all if v.causality == "parameter" and v.settable and v not in given]
    return given + rest[:_MOST_PARAMETERS]


def _read(shard: LocalShard, index: int, trial: Trial) -> dict[str, list[float]]:
    first = trial.specs[0]
    if first.setting == "unread":
        return {}
    shape = first.fmu.lookup.shape
    counts = {v: math.prod(shape(v, first.values)) for v in _parameters(first)}
    return shard.instances[index].read(counts)


def _in_workspace(session: Session, function: Callable[..., Any], trial: Trial, *rest: Any) -> Any:
    session.workspace = Workspace(session.folder, trial.specs[0])
    return function(session, trial, *rest)


def trial_shard(
    session: Session, specs: Sequence[InstanceSpec], *, private: bool = False
) -> LocalShard:
    copies = [private] * len(specs)
    return LocalShard(specs, session.trace, session.log, private=copies, lenient=True)


def _outputs(
    shard: LocalShard, trial: Trial, inputs: Sequence[Sequence[float]], count: int
) -> Iterator[Floats]:
    """Yield a row of outputs for each instance, at the start and after each step."""
    held, instances = np.ravel(inputs), len(inputs)
    yield shard.start(held, np.full(instances, trial.max_step)).reshape(instances, -1)
    for step in trial.steps(count):
        yield shard.step(held, step).reshape(instances, -1)


def run_alone(session: Session, trial: Trial, which: int, like: SoloRun | None) -> SoloRun:
    count = None if like is None else len(like.record.outputs) - 1
    shard = trial_shard(session, [trial.specs[which]])
    (instance,) = shard.instances
    before, began = usage(), cpu_seconds()
    outputs: list[list[float]] = []
    deadline = math.inf
    for (output,) in _outputs(
        shard, trial, [trial.inputs[which]], _MOST_STEPS if count is None else count
    ):
        outputs.append(output.tolist())
        deadline = min(deadline, time.monotonic() + _SEARCH_SECONDS)
        moved = (np.abs(output - outputs[0]) > _VISIBLE * np.abs(outputs[0])).any()
        enough = len(outputs) > _FEWEST_STEPS and (moved or time.monotonic() > deadline)
        if count is None and enough:
            break
    seconds, memory = cpu_seconds() - began, usage().memory - before.memory
    record = Record(outputs, _read(shard, 0, trial))
    missing, checksum = instance.library.missing_functions(), instance.library.checksum_of_globals()
    shard.close()
    return SoloRun(
        record,
        reset={loss.variable.name for loss in instance.reset},
        wrote_files=session.workspace.was_written(),
        leaks_keys=usage().thread_keys > before.thread_keys,
        checksum_of_globals=checksum,
        missing_functions=missing,
        seconds=seconds,
        memory=memory,
    )


def _writes_later(session: Session, trial: Trial) -> bool:
    # A job runs an FMU until it rests, and for at least twice its default experiment.
    usual = 2 * max(trial.specs[0].fmu.declared_duration or 0.0, 1.0)
    shard, deadline, outputs = trial_shard(session, trial.specs[:1]), math.inf, []
    for (output,) in _outputs(shard, trial, trial.inputs[:1], _MOST_STEPS):
        outputs.append(output)
        is_late = sum(trial.steps(len(outputs) - 2)) > usual
        if is_late and _rests(outputs):
            break
        # From the first output on, since a slow start would leave no time for any step.
        deadline = min(deadline, cpu_seconds() + _SEARCH_SECONDS / 10)
        if cpu_seconds() > deadline or session.workspace.was_written():
            break
    return bool(session.workspace.was_written())


def _rests(outputs: list[Floats]) -> bool:
    """Whether some output has moved, and each that has is now still."""
    way, last = np.abs(outputs[-1] - outputs[0]), np.abs(outputs[-1] - outputs[-2])
    return bool(way.any() and (last <= _VISIBLE * way).all())


def _run_together(session: Session, trial: Trial, count: int, private: bool) -> list[Record]:
    """Run both instances in turns. Then replace them with fresh ones, and run those."""
    shard = trial_shard(session, trial.specs, private=private)
    records = []
    for _ in range(2):
        rows = list(_outputs(shard, trial, trial.inputs, count))
        for index, outputs in enumerate(np.swapaxes(rows, 0, 1).tolist()):
            records.append(Record(outputs, _read(shard, index, trial)))
    shard.close()
    return records


def _begin_turns(session: Session, trial: Trial, which: int, count: int) -> None:
    shard = trial_shard(session, [trial.specs[which]])
    session.shard = _outputs(shard, trial, [trial.inputs[which]], count)


def _take_turn(session: Session) -> Any:
    return next(session.shard)[0]
