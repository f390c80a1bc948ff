"""Find out how far apart the instances of an FMU must be kept.

Many FMUs keep state or parameters in global variables, and do not say so. So one instance is run
alone in a fresh process, and then again beside a second one that has other parameters and another
input, and a third time after both are freed. Instances share a library only if all three runs
agree to the last bit, and the second instance visibly differs. Otherwise the trial is repeated
with a private copy of the library for each, and failing that, each gets a process.
"""

import contextlib
import functools
import hashlib
import json
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fmu_tools.errors import FmuError, InputError
from fmu_tools.files import whole_file
from fmu_tools.native.leaks import first_free_thread_key
from fmu_tools.native.local import LocalShard
from fmu_tools.processes.link import Link
from fmu_tools.processes.place import ChildLost
from fmu_tools.processes.supervisor import LocalChild
from fmu_tools.reading.binaries import PLATFORM
from fmu_tools.reading.description import FLOAT_TYPES, Variable
from fmu_tools.shard import InstanceSpec, ShardLost, Value

if TYPE_CHECKING:
    from fmu_tools.processes.session import Session

Isolation = Literal["shared", "copy", "process"]

_TRIAL_VERSION = 1
_FIRST_STEP = 1e-6
_MOST_STEPS = 18
_MOST_SUBSTEPS = 100_000
_MOST_PARAMETERS = 2000
_SEARCH_SECONDS = 2.0

_log = logging.getLogger(__name__)
_known: dict[str, Isolation] = {}


@dataclass(frozen=True)
class _Trial:
    """Two instances that should differ, with their inputs and their longest step."""

    specs: tuple[InstanceSpec, InstanceSpec]
    inputs: tuple[float, float]
    max_step: float

    def step(self, number: int) -> float:
        """Steps grow, since nothing is known of the FMU's time scale."""
        first = self.max_step if self.specs[0].fmu.constant_step else _FIRST_STEP
        return float(min(first * 4**number, _MOST_SUBSTEPS * self.max_step))


@dataclass(frozen=True)
class _Record:
    """What one instance showed. Equal records are equal to the last bit."""

    outputs: list[float]
    parameters: dict[str, list[float]]


def choose_isolation(
    specs: Sequence[InstanceSpec],
    inputs: Sequence[float],
    max_steps: Sequence[float],
    timeout: float,
) -> list[Isolation]:
    """Return each instance's isolation, from a trial for each FMU and pair of ports."""
    kinds: dict[tuple[str, ...], list[int]] = {}
    for index, spec in enumerate(specs):
        kinds.setdefault((spec.fmu.sha256, spec.fmu.kind, spec.input, spec.output), []).append(
            index
        )
    chosen: list[Isolation] = ["process"] * len(specs)
    for members in kinds.values():
        first = members[0]
        alike = [specs[index] for index in members]
        isolation = _isolation(alike, inputs[first], max_steps[first], timeout)
        for index in members:
            chosen[index] = isolation
    return chosen


def _isolation(
    alike: Sequence[InstanceSpec], first_input: float, max_step: float, timeout: float
) -> Isolation:
    spec = alike[0]
    fmu = spec.fmu
    fmu.library()  # Compiling is not a call to the FMU, so it must not run under the watchdog.
    settings = _differing_settings(alike)
    facts = (_TRIAL_VERSION, PLATFORM, fmu.kind, spec.input, spec.output)
    key = hashlib.sha256(repr((facts, sorted(spec.values), sorted(settings))).encode()).hexdigest()
    if fmu.sha256 + key in _known:
        return _known[fmu.sha256 + key]
    path = fmu.folder / f"trial-{key[:16]}.json"
    try:
        isolation, warnings = json.loads(path.read_text())
    except (OSError, ValueError):
        if not (math.isfinite(first_input) and max_step > 0):
            first_input, max_step = 0.0, fmu.suggested_step or 1e-3
        isolation, warnings, conclusive = _investigate(
            functools.partial(_in_fresh_process, timeout), spec, settings, first_input, max_step
        )
        if conclusive:
            # A cache that cannot be written costs only another trial.
            with contextlib.suppress(OSError), whole_file(path) as partial:
                partial.write_text(json.dumps([isolation, warnings]))
    for warning in warnings:
        _log.warning("%s: %s", fmu.path.name, warning)
    if isolation != "shared":
        own = "a copy of the library" if isolation == "copy" else "a process"
        _log.info("%s: each instance gets %s of its own", fmu.path.name, own)
    _known[fmu.sha256 + key] = isolation
    return _known[fmu.sha256 + key]


def _investigate(
    run: Callable[..., Any],
    spec: InstanceSpec,
    settings: dict[str, Value],
    first_input: float,
    max_step: float,
) -> tuple[Isolation, list[str], bool]:
    """Return the isolation, warnings, and whether they hold whatever the parameters' values."""
    once = spec.fmu.interface.once_per_process
    port = spec.fmu.port(spec.input, "input", spec.values)
    change = 0.01 * max(abs(first_input), port.nominal or 1.0)
    if port.maximum is not None and first_input + change > port.maximum:
        change = -min(change, first_input - (-math.inf if port.minimum is None else port.minimum))
    inputs = (first_input + change / 2, first_input + change)
    trials = [
        _Trial((spec, replace(spec, values={**values, **settings})), inputs, max_step)
        for values in _variations(spec)
    ]
    alone, count, leaks_keys = run(_run_alone, trials[0], 0, None) or (None, 0, False)
    # Each load of a library that leaks thread keys takes more of them, until the process crashes.
    unproven: Isolation = "process" if once or leaks_keys else "copy"
    if alone is None:
        return unproven, [], False
    warnings = _ignored_values(spec, alone)
    if once:
        return "process", warnings, True
    for trial in trials:
        other, _, _ = run(_run_alone, trial, 1, count) or (None, 0, False)
        if other is not None:
            break
    else:
        return unproven, warnings, False
    expected = repr((alone, other, alone.outputs, other.outputs))
    telling = alone.outputs[-1] != other.outputs[-1]
    if repr(run(_run_together, trial, count, False)) == expected and telling:
        return "shared", warnings, True
    if leaks_keys or repr(run(_run_together, trial, count, True)) == expected:
        return unproven, warnings, telling
    # An FMU with noise from the clock never repeats itself, and a process would not change that.
    again, _, _ = run(_run_alone, trial, 0, count) or (None, 0, False)
    repeatable = repr(again) == repr(alone)
    return "process" if repeatable or spec.fmu.interface.needs_tool else "copy", warnings, True


def _in_fresh_process(timeout: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function's result, or None where the FMU failed. The real run reports that."""
    link = Link(LocalChild(timeout, nested=True, fork=True))
    try:
        return link.call(function, *arguments)
    except (FmuError, ChildLost, ShardLost):
        return None
    finally:
        link.close()


def _differing_settings(alike: Sequence[InstanceSpec]) -> dict[str, Value]:
    """Return other agents' values for switches, counts and text, which cannot be nudged."""
    first, by_name = alike[0].values, alike[0].fmu.lookup.by_name
    return {
        name: value
        for spec in alike[1:]
        for name, value in spec.values.items()
        if name in by_name
        and by_name[name].type not in FLOAT_TYPES
        and not by_name[name].dimensions
        and by_name[name].causality != "structuralParameter"
        and value != first.get(name)
    }


def _parameters(spec: InstanceSpec) -> list[Variable]:
    """Return the given variables, then the FMU's other parameters."""
    lookup = spec.fmu.lookup
    given = [lookup.by_name[name] for name in lookup.resolve(spec.values) if name != spec.input]
    rest = [v for v in lookup.all if v.causality == "parameter" and v.settable and v not in given]
    return given + rest[:_MOST_PARAMETERS]


def _variations(spec: InstanceSpec) -> list[dict[str, Value]]:
    """Return values for the second instance: all parameters nudged, the given ones, or none."""
    given = spec.fmu.lookup.resolve(spec.values)
    nudged: dict[str, Value] = {}
    for variable in _parameters(spec):
        elements = given.get(variable.name, variable.start)
        if variable.type not in FLOAT_TYPES or not elements:
            continue
        moved = [float(element) * 1.01 or 1e-3 for element in elements]
        value: Value = moved if variable.dimensions else moved[0]
        with contextlib.suppress(InputError):
            spec.fmu.check_values({variable.name: value})
            nudged[variable.name] = value
    only_given = {name: value for name, value in nudged.items() if name in given}
    return [{**spec.values, **changes} for changes in (nudged, only_given, {})]


def _ignored_values(spec: InstanceSpec, record: _Record) -> list[str]:
    lookup = spec.fmu.lookup
    return [
        f"the FMU ignores the value given for {name!r}, and keeps its own"
        for name, given in lookup.resolve(spec.values).items()
        if name in record.parameters
        and lookup.by_name[name].initial != "approx"
        and not np.allclose(record.parameters[name], np.array(given, float), rtol=1e-6, atol=1e-30)
    ]


def _shard(session: "Session", specs: Sequence[InstanceSpec], private: bool) -> LocalShard:
    count = len(specs)
    return LocalShard(
        specs,
        positions=range(count),
        private=[private] * count,
        trace=session.trace,
        log=session.log,
    )


def _read(shard: LocalShard, index: int, spec: InstanceSpec) -> dict[str, list[float]]:
    values = shard.instances[index].spec.values
    counts = {v: math.prod(spec.fmu.lookup.shape(v, values)) for v in _parameters(spec)}
    return shard.instances[index].read(counts)


def _run_alone(
    session: "Session", trial: _Trial, which: int, count: int | None
) -> tuple[_Record, int, bool]:
    """Take `count` steps, or enough to see the output move. Also tell whether keys leak."""
    shard = _shard(session, [trial.specs[which]], private=False)
    inputs, max_steps = np.array([trial.inputs[which]]), np.array([trial.max_step])
    keys, began = first_free_thread_key(), time.monotonic()
    outputs = shard.start(inputs, max_steps).tolist()
    while len(outputs) <= (count or _MOST_STEPS):
        outputs += shard.step(inputs, trial.step(len(outputs) - 1)).tolist()
        moved = abs(outputs[-1] - outputs[0]) > 1e-4 * abs(outputs[0])
        if (
            count is None
            and len(outputs) > 4
            and (moved or time.monotonic() > began + _SEARCH_SECONDS)
        ):
            break
    leaks_keys = first_free_thread_key() > keys
    return _Record(outputs, _read(shard, 0, trial.specs[0])), len(outputs) - 1, leaks_keys


def _run_together(
    session: "Session", trial: _Trial, count: int, private: bool
) -> tuple[_Record, _Record, list[float], list[float]]:
    """Run both instances in turns. Then replace them with fresh ones, and run those."""
    shard = _shard(session, trial.specs, private)
    inputs, max_steps = np.array(trial.inputs), np.full(2, trial.max_step)

    def run() -> list[list[float]]:
        rows = [shard.start(inputs, max_steps)]
        rows += [shard.step(inputs, trial.step(number)) for number in range(count)]
        return [column.tolist() for column in np.transpose(rows)]

    first, second = run()
    repeated = run()
    records = (_Record(y, _read(shard, i, trial.specs[0])) for i, y in enumerate((first, second)))
    return next(records), next(records), repeated[0], repeated[1]
