"""Decide how far apart the instances of an FMU must be kept, and when to set their values.

Many FMUs keep state or parameters in global variables or in files, and do not say so. So two
instances with different parameters and inputs are each run alone in a fresh process, then side by
side, and then once more after both are freed. Instances share a library only if those runs agree to
the last bit and the two visibly differ. Otherwise the trial is repeated with a private copy of the
library for each, and failing that, each gets a process with folders of its own. The finding is kept
with the unpacked FMU.
"""

import logging
from collections.abc import Sequence
from typing import Literal, NamedTuple

from fmu_tools.errors import InputError
from fmu_tools.processes.trial import Failure, SoloRun, Trial, make_trials, remembered
from fmu_tools.reading.description import FLOAT_TYPES
from fmu_tools.shard import InstanceSpec, Setting, Value

Isolation = Literal["shared", "copy", "process"]

# Only this many instances are parted on mere suspicion, as thousands take too long.
_MOST_ON_SUSPICION = 64
_OWN = {"copy": "a copy of the library", "process": "a process"}

_log = logging.getLogger(__name__)


class Treatment(NamedTuple):
    isolation: Isolation
    setting: Setting


class _Finding(NamedTuple):
    """`on_suspicion` also guards against what may be shared, although no run has shown it.

    `inseparable` instances disturb each other even from different processes.
    """

    isolation: Isolation
    setting: Setting
    on_suspicion: Isolation
    inseparable: bool
    warnings: list[str]


_known: dict[tuple[object, ...], _Finding | None] = {}


def choose_treatment(
    specs: Sequence[InstanceSpec],
    inputs: Sequence[Sequence[float]],
    max_steps: Sequence[float],
    timeout: float,
) -> list[Treatment]:
    """Return each instance's treatment, from a trial for each FMU and choice of ports."""
    kinds: dict[tuple[str, ...], list[int]] = {}
    for index, spec in enumerate(specs):
        kind = (spec.fmu.sha256, spec.fmu.kind, *spec.inputs, *spec.outputs)
        kinds.setdefault(kind, []).append(index)
    chosen: dict[int, Treatment] = {}
    for kind, members in kinds.items():
        alike = [specs[index] for index in members]
        settings = _differing_settings(alike)
        question = ("trial", kind, tuple(sorted(alike[0].values)), tuple(sorted(settings)))
        if question not in _known:
            # One agent's parameters may keep the FMU from running at all.
            ends = sorted({members[0], members[-1]})
            candidates = [
                make_trials(specs[i], settings, inputs[i], max_steps[i], timeout) for i in ends
            ]
            _known[question] = _decide(question, candidates, {*settings, *alike[0].values})
        chosen |= dict.fromkeys(members, _treatment(_known[question], alike))
    return [chosen[index] for index in range(len(specs))]


def _treatment(finding: _Finding | None, alike: list[InstanceSpec]) -> Treatment:
    fmu, few = alike[0].fmu, len(alike) <= _MOST_ON_SUSPICION
    if finding is None:
        return Treatment("process" if few or fmu.interface.once_per_process else "copy", "before")
    if finding.inseparable and len(alike) > 1:
        raise InputError(
            "instances of the FMU disturb each other even in separate processes and folders, "
            "perhaps through a file with a fixed path",
            place=f"agents {alike[0].name!r} and {alike[1].name!r}, {fmu.path}",
            remedy="Run from an empty folder. If that does not help, ask the FMU's vendor for one "
            "whose instances share nothing.",
        )
    return Treatment(finding.on_suspicion if few else finding.isolation, finding.setting)


def _decide(
    question: tuple[object, ...], candidates: list[list[Trial]], given: set[str]
) -> _Finding | None:
    """Return None where the FMU failed even on its own."""
    fmu = candidates[0][0].specs[0].fmu
    findings = (_investigate(trials, given) for trials in candidates)
    found = remembered(fmu, question, lambda: next(filter(None, findings), None))
    if found is None:
        return None
    finding = _Finding(*found)
    for warning in finding.warnings:
        _log.warning("%s: %s", fmu.path.name, warning)
    if finding.isolation != "shared":
        _log.info("%s: each instance gets %s of its own", fmu.path.name, _OWN[finding.isolation])
    return finding


def _investigate(trials: list[Trial], given: set[str]) -> _Finding | None:
    runs = _solos(trials, "before")
    if isinstance(runs, Failure) and runs.in_reading:
        runs = _solos(trials, "unread")
    if isinstance(runs, Failure):
        return None
    # The value of an element, or of an FMI 2 array, goes by another name than its variable.
    stems = {name.partition("[")[0] for name in given}
    if any(name.partition("[")[0] in stems for solo in runs[1] for name in solo.reset):
        again = _solos(trials, "again")
        runs = runs if isinstance(again, Failure) else again
    trial, solos = runs
    isolation = _least_isolation(trial, *solos)
    inseparable = (
        isolation == "process" and trial.changed_apart(solos) and _repeats(trial, solos[0])
    )
    spec, wary = trial.specs[0], _on_suspicion(trial, isolation, *solos)
    return _Finding(isolation, spec.setting, wary, inseparable, _warnings(spec, solos[0]))


def _on_suspicion(trial: Trial, least: Isolation, first: SoloRun, second: SoloRun) -> Isolation:
    """A file or a global variable may be read back long after the trial has ended."""
    if first.wrote_files or second.wrote_files or trial.writes_later():
        return "process"
    if least == "shared" and first.checksum_of_globals != second.checksum_of_globals:
        return "process" if first.leaks_keys else "copy"
    return least


def _solos(
    trials: list[Trial], setting: Setting
) -> tuple[Trial, tuple[SoloRun, SoloRun]] | Failure:
    """Return the first of the trials whose instances both run alone."""
    trials = [trial.changed(setting=setting) for trial in trials]
    first = second = trials[0].alone(0)
    if isinstance(first, Failure):
        return first
    for trial in trials:
        second = trial.alone(1, like=first)
        if isinstance(second, SoloRun):
            return trial, (first, second)
        if second.in_reading:
            break
    assert isinstance(second, Failure)
    return second


def _least_isolation(trial: Trial, first: SoloRun, second: SoloRun) -> Isolation:
    if trial.specs[0].fmu.interface.once_per_process:
        return "process"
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
    outside = _repeats(trial, first) or trial.specs[0].fmu.interface.needs_tool
    return "process" if outside or first.wrote_files else "copy"


def _repeats(trial: Trial, first: SoloRun) -> bool:
    again = trial.alone(0, like=first)
    return isinstance(again, Failure) or again.record.repeats(first.record)


def _differing_settings(alike: Sequence[InstanceSpec]) -> dict[str, Value]:
    """Return what other agents are given and the first is not, unless a nudge stands for it."""
    first, by_name = alike[0].values, alike[0].fmu.lookup.by_name
    sizes = [name for name, v in by_name.items() if v.causality == "structuralParameter"]

    def is_telling(name: str, value: Value) -> bool:
        switch = name in by_name and by_name[name].type not in FLOAT_TYPES
        return name not in first or (switch and repr(value) != repr(first[name]))

    return {
        name: value
        for spec in alike
        if all(spec.values.get(size) == first.get(size) for size in sizes)
        for name, value in spec.values.items()
        if is_telling(name, value)
    }


def _warnings(spec: InstanceSpec, solo: SoloRun) -> list[str]:
    warnings = []
    if spec.setting == "unread":
        warnings.append("the FMU fails when its values are read back, so it may have ignored some")
    if missing := solo.missing_functions:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        warnings.append(
            f"the library lacks {', '.join(missing[:3])}{more}, which are not needed to run it"
        )
    return warnings
