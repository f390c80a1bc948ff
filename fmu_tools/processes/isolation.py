"""Decide how far apart the instances of an FMU must be kept.

Many FMUs keep state or parameters in global variables, and do not say so. So two instances with
different parameters and inputs are each run alone in a fresh process, then side by side, and then
once more after both are freed. Instances share a library only if those runs agree to the last bit
and the two visibly differ. Otherwise the trial is repeated with a private copy of the library for
each, and failing that, each gets a process. The finding is kept with the unpacked FMU.
"""

import contextlib
import hashlib
import json
import logging
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from fmu_tools.files import whole_file
from fmu_tools.processes.trial import Solo, Trial, plan_trials
from fmu_tools.reading.binaries import PLATFORM
from fmu_tools.reading.description import FLOAT_TYPES
from fmu_tools.shard import InstanceSpec, Value

Isolation = Literal["shared", "copy", "process"]

# Raise it when the trial changes.
_TRIAL_VERSION = 1
# An FMU that fails its trial is likely to fail the run, which thousands of processes would delay.
_MOST_ON_SUSPICION = 64
_OWN = {"copy": "a copy of the library", "process": "a process"}

_log = logging.getLogger(__name__)
_known: dict[str, Isolation] = {}


class _Finding(NamedTuple):
    isolation: Isolation
    warnings: list[str]


def choose_isolation(
    specs: Sequence[InstanceSpec],
    inputs: Sequence[float],
    max_steps: Sequence[float],
    timeout: float,
) -> list[Isolation]:
    """Return each instance's isolation, from a trial for each FMU and pair of ports."""
    kinds: dict[tuple[str, ...], list[int]] = {}
    for index, spec in enumerate(specs):
        kind: tuple[str, ...] = (spec.fmu.sha256, spec.fmu.kind, spec.input, spec.output)
        kinds.setdefault(kind, []).append(index)
    chosen: list[Isolation] = ["process"] * len(specs)
    for kind, members in kinds.items():
        settings = _differing_settings([specs[index] for index in members])
        names = sorted(specs[members[0]].values), sorted(settings)
        key = hashlib.sha256(repr((_TRIAL_VERSION, PLATFORM, kind, names)).encode()).hexdigest()
        if key not in _known:
            # One agent's parameters may keep the FMU from running at all.
            ends = sorted({members[0], members[-1]})
            candidates = [(specs[i], inputs[i], max_steps[i]) for i in ends]
            unproven: Isolation = "process" if len(members) <= _MOST_ON_SUSPICION else "copy"
            _known[key] = _decide(key, candidates, settings, timeout) or unproven
        for index in members:
            if not specs[index].fmu.interface.once_per_process:
                chosen[index] = _known[key]
    return chosen


def _decide(
    key: str,
    candidates: list[tuple[InstanceSpec, float, float]],
    settings: dict[str, Value],
    timeout: float,
) -> Isolation | None:
    fmu = candidates[0][0].fmu
    fmu.library()  # Compiling is not a call to the FMU, so it must not run under the watchdog.
    path = fmu.folder / f"trial-{key[:16]}.json"
    try:
        finding = _Finding(*json.loads(path.read_text()))
    except (OSError, ValueError):
        plans = (plan_trials(spec, settings, u, h, timeout) for spec, u, h in candidates)
        found = next(filter(None, map(_investigate, plans)), None)
        if found is None:
            return None
        finding = found
        # A cache that cannot be written costs only another trial.
        with contextlib.suppress(OSError), whole_file(path) as partial:
            partial.write_text(json.dumps(finding))
    for warning in finding.warnings:
        _log.warning("%s: %s", fmu.path.name, warning)
    if finding.isolation != "shared":
        _log.info("%s: each instance gets %s of its own", fmu.path.name, _OWN[finding.isolation])
    return finding.isolation


def _investigate(trials: list[Trial]) -> _Finding | None:
    """Return None where the FMU failed even on its own."""
    spec = trials[0].specs[0]
    first = trials[0].alone(0)
    if first is None:
        return None
    warnings = _warnings(spec, first)
    if spec.fmu.interface.once_per_process:
        return _Finding("process", warnings)
    for trial in trials:
        second = trial.alone(1, like=first)
        if second is not None:
            return _Finding(_least_isolation(trial, first, second), warnings)
    return None


def _least_isolation(trial: Trial, first: Solo, second: Solo) -> Isolation:
    # Each load of a library that leaks thread keys takes more of them, until the process crashes.
    can_copy = not first.leaks_keys
    telling = first.record.outputs[-1] != second.record.outputs[-1] or (
        not can_copy and first.record.parameters != second.record.parameters
    )
    if telling and trial.unchanged_together((first, second), private=False):
        return "shared"
    if not can_copy:
        return "process"
    if trial.unchanged_together((first, second), private=True):
        return "copy"
    # Noise from the clock never repeats, so it is no sign that copies are too little. They are
    # too little where the model lives outside the library, in an interpreter or another tool.
    again = trial.alone(0, like=first)
    repeatable = again is None or again.record.repeats(first.record)
    return "process" if repeatable or trial.specs[0].fmu.interface.needs_tool else "copy"


def _differing_settings(alike: Sequence[InstanceSpec]) -> dict[str, Value]:
    """Return other agents' values for switches, counts and text, which cannot be nudged."""
    first, by_name = alike[0].values, alike[0].fmu.lookup.by_name
    names = {name for spec in alike for name in spec.values} & by_name.keys()
    settings = [
        name
        for name in sorted(names)
        if by_name[name].type not in FLOAT_TYPES
        and not by_name[name].dimensions
        and by_name[name].causality != "structuralParameter"
    ]
    return {
        name: spec.values[name]
        for name in settings
        for spec in alike
        if name in spec.values and spec.values[name] != first.get(name)
    }


def _warnings(spec: InstanceSpec, solo: Solo) -> list[str]:
    lookup = spec.fmu.lookup
    # States and outputs have moved on from their start values by the end of the run.
    reported = solo.start_values | {
        name: values
        for name, values in solo.record.parameters.items()
        if lookup.by_name[name].causality not in ("local", "output")
    }
    warnings = [
        f"the FMU ignores the value given for {name!r}, and keeps its own"
        for name, given in lookup.resolve(spec.values).items()
        if name in reported
        and not np.allclose(reported[name], np.array(given, float), rtol=1e-6, atol=1e-30)
    ]
    if missing := solo.missing_functions:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        warnings.append(
            f"the library lacks {', '.join(missing[:3])}{more}, which are not needed to run it"
        )
    return warnings
