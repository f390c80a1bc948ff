"""The batch step without a compiler: batch.c's arithmetic in the same order, through FMPy."""

import math
from collections.abc import Sequence

from fmu_tools.arrays import Floats
from fmu_tools.native.instance import Instance
from fmu_tools.native.layout import Call, CallFailed, Status

# Rounding in h must not cost a further substep.
_SLACK = 1 - 1e-12
_CHECK_EVERY = 32
_BOUND = 1e150
_OVERSHOOT = 1e-9


def step_batch(
    instances: Sequence[Instance], inputs: list[list[float]], steps: list[float], outputs: Floats
) -> int:
    """Return how many instances failed in this call, or -1 where a step is negative or NaN."""
    if any(one.slot.live and not h >= 0 for one, h in zip(instances, steps, strict=True)):
        return -1
    failures = 0
    for index, (instance, values, h) in enumerate(zip(instances, inputs, steps, strict=True)):
        slot = instance.slot
        if not slot.live or h == 0 or slot.under_wine:
            continue
        try:
            if _advance(instance, values, h):
                outputs[index] = instance.get_outputs()
        except CallFailed as failure:
            slot.live, slot.status = False, failure.status
            failures += 1
            if failure.status == Status.FATAL:
                break
    if instances:
        instances[0].trace.call = Call.NONE
    return failures


def _advance(instance: Instance, values: list[float], h: float) -> bool:
    """Hold the inputs for `h`, and return whether any step was taken."""
    slot = instance.slot
    slot.call = Call.SET_INPUT
    if not all(map(math.isfinite, values)):
        raise CallFailed(Status.BAD_INPUT)
    slot.call = Call.DO_STEP
    h /= slot.time_unit
    span = slot.stop - slot.origin
    left = span - slot.wanted if slot.constant_step else slot.stop - slot.time
    if h > left:
        if h > left + _OVERSHOOT * span:
            raise CallFailed(Status.PAST_STOP)
        if left <= 0:
            return False
        h = left
    if instance.solver is not None:
        instance.solver.integrate(instance, values, h)
    elif slot.constant_step:
        slot.wanted += h
        last = math.floor(slot.wanted / slot.max_step + 0.5)
        if last * slot.max_step * _SLACK > span:
            last -= 1
        if last > 9e18:
            raise CallFailed(Status.PAST_STOP)
        if last <= slot.ticks:
            return False
        instance.set_inputs(values)
        for done, first in enumerate(range(slot.ticks, last, slot.ticks_per_call), start=1):
            slot.ticks = min(first + slot.ticks_per_call, last)
            end = slot.origin + (slot.ticks - slot.shortfall) * slot.max_step
            length = slot.ticks - first - (0 if first else slot.shortfall)
            instance.do_step(length * slot.max_step, end)
            _check_bounded(instance, done)
    elif h * _SLACK <= slot.max_step:
        instance.set_inputs(values)
        instance.do_step(h, slot.time + h)
    else:
        instance.set_inputs(values)
        start, count = slot.time, math.ceil(h / slot.max_step * _SLACK)
        each = h / count
        for done in range(1, count + 1):
            end = start + h if done == count else start + done * each
            instance.do_step(end - slot.time if end > slot.time else each, end)
            _check_bounded(instance, done)
    return True


def _check_bounded(instance: Instance, done: int) -> None:
    if done % _CHECK_EVERY == 0 and max(map(abs, instance.get_outputs())) >= _BOUND:
        raise CallFailed(Status.NOT_FINITE)
