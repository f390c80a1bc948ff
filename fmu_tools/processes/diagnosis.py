"""Find out what an FMU has to say of a failure, and which change would cure it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fmu_tools.errors import FmuError
from fmu_tools.shard import InstanceSpec, Job, Shard

# Runs a job on one instance with its payload, and returns the outcome or the FmuError.
RunAlone = Callable[[Job, InstanceSpec, Any], object]

_SHORT_STEP = 1e-6


def diagnose(
    error: FmuError,
    spec: InstanceSpec,
    repeat: Callable[[InstanceSpec], object],
    run_alone: RunAlone,
) -> None:
    """Add to `error`. `repeat` does again what led to it, and returns what came of that.

    Logging slows many FMUs down, so it is on only for such a repeat. A hang is too dear to repeat.
    """
    if error.hung:
        return
    if not error.explained:
        again = repeat(replace(spec, logging=True))
        if isinstance(again, FmuError) and (again.call, again.cause) == (error.call, error.cause):
            error.log, error.remedy = again.log, again.remedy
    cures = list(_cures(spec))
    if cures and isinstance(run_alone(_smoke_test, spec, spec), FmuError):
        helpful = (
            advice for cured, advice in cures if run_alone(_smoke_test, cured, cured) is None
        )
        error.remedy = next(helpful, error.remedy)


def _cures(spec: InstanceSpec) -> Iterator[tuple[InstanceSpec, str]]:
    """Yield changes that may let an instance start, each with the advice to give if it does."""
    declared = spec.declared_inputs
    if spec.trial_inputs != declared:
        names = ", ".join(map(repr, spec.inputs))
        own = "it at its own start value" if spec.ports == 1 else "them at their own start values"
        yield (
            replace(spec, rest_input=declared, timing=None),
            f"The FMU fails with {names} at {_numbers(spec.trial_inputs)}, and runs with {own}. "
            f"Set `input_offset = {_numbers(declared)}`.",
        )
    if spec.stop_time is not None:
        yield (
            replace(spec, stop_time=None, timing=None),
            "The FMU fails with this `stop_time`. Leave it out, and one that works is found.",
        )
    if spec.start_time is not None:
        yield (
            replace(spec, start_time=None, stop_time=None, timing=None),
            "The FMU fails with this `start_time`, and runs from its own. Leave its times out.",
        )


def _numbers(values: Sequence[float]) -> str:
    listed = ", ".join(f"{value:.15g}" for value in values)
    return listed if len(values) == 1 else f"[{listed}]"


def smoke_test(shard: Shard, spec: InstanceSpec) -> None:
    """Start the shard's one instance, and take one short step."""
    inputs = np.array(spec.trial_inputs)
    shard.start(inputs, np.array([spec.trial_step]))
    shard.step(inputs, spec.trial_step if spec.constant_step else _SHORT_STEP)


def _smoke_test(shard: Shard, specs: Sequence[InstanceSpec]) -> Iterator[Mapping[int, object]]:
    smoke_test(shard, specs[0])
    yield {0: None}
