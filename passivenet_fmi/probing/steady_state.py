"""Bring many agents to rest, each under a feedback and on a clock of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.accuracy import STRIDE, ToRest
from passivenet_fmi.cosim.coupling import OwnFeedback
from passivenet_fmi.cosim.driver import integrate
from passivenet_fmi.cosim.implicit import LinearlyImplicit
from passivenet_fmi.cosim.loop import FIRST_STRIDE, NOISE_GAIN
from passivenet_fmi.cosim.observers import Readings
from passivenet_fmi.cosim.open_loop import OpenLoop
from passivenet_fmi.cosim.response import SUBSTEP_BUDGET, Response, by_signal, column
from passivenet_fmi.cosim.rest import DEPTH, Criteria, Motion, RestDetector
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.cosim.settling import earliest_drift, earliest_rest
from passivenet_fmi.cosim.state import OwnClocks
from passivenet_fmi.cosim.step_size import StepSize, whole_ticks
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.plant.interface import Limits, Plant
from passivenet_fmi.probing.procedures import columns

# Only the end of an experiment counts, so the way there may be rough, and the scheme may damp it.
_RELATIVE_ERROR, _LEAD = 0.03, 0.8
_STEP_BUDGET, _MOST_SUBSTEPS = 20_000, 8 * SUBSTEP_BUDGET
# As shares of the loop's time scale: the first step, and the shortest.
_FIRST_SHARE, _SHORTEST_SHARE = 1 / 16, 1 / 1024
# At rest the input is held for this many steps, which double until they fill that time scale. A
# move of this many times the uncertainty shows that the rest was the long steps' doing.
_CHECK_STEPS, _REFUTED = 8, 10.0
# This share of the resolution is always claimed. It costs nothing, and is a margin against motion
# too slow to be seen.
_MARGIN = 0.25


class Setting(NamedTuple):
    """u = clip(input + feedback·(output − y), low, high), with limits on the steps.

    The errors of the steps may be `roughness` times the usual ones. With several ports, the first
    six fields are arrays, and all ports are resolved as finely as the finest.
    """

    input: Any
    output: Any
    feedback: Any
    resolution: Any
    low: Any
    high: Any
    max_step: float
    shortest_step: float = 0.0
    roughness: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Ending:
    """A sample, a fault, or `evidence` that the agent did not rest; and the last input and step.

    `shorter_step` is set where the agent rested only while its steps were long.
    """

    input: Any
    step: float
    time: float
    motion: Motion
    sample: Sample | PortSample | None = None
    fault: FmuError | None = None
    evidence: str = ""
    shorter_step: float | None = None


def settle_each(
    plant: Plant, responses: Sequence[Response], settings: Mapping[int, Setting]
) -> dict[int, Ending]:
    """Start these agents afresh, run each until it rests, and check that with short steps."""
    with np.errstate(over="ignore", invalid="ignore"):
        run = _settle(plant, responses, settings)
        steps = run.state.last_step
        moved = _hold(plant, run)
        input_spread, spread = _uncertainties(
            run, moved, column(by_signal(responses), "stable") == 0, plant.limits
        )
    refuted = moved > _REFUTED * np.maximum(_claimed(run.detector), run.detector.resolution)
    state, endings, layout = run.state, {}, plant.limits.layout
    fields = state.inputs, state.outputs, input_spread, spread
    rows = list(zip(*(layout.by_agent(field).tolist() for field in fields), strict=True))
    for agent, setting in settings.items():
        row, step = rows[agent], float(steps[agent])
        sample = Sample(*row) if layout.ports == 1 else PortSample(*map(tuple, row))
        u = sample.input if layout.ports == 1 else np.array(sample.input)
        motion = Motion(run.detector.motion[agent])
        ending = partial(Ending, input=u, step=step, time=float(state.time[agent]), motion=motion)
        if state.failed[agent] and agent in plant.faults:
            endings[agent] = ending(fault=plant.faults[agent])
        elif motion is not Motion.RESTS or state.failed[agent]:
            endings[agent] = ending(evidence=_evidence(run, agent, setting.max_step))
        elif refuted[agent]:
            endings[agent] = ending(
                evidence=f"it rests under steps of {step:.3g} s, but moves by {moved[agent]:.3g} "
                "under shorter ones",
                shorter_step=_FIRST_SHARE * min(setting.max_step, float(run.quickest[agent])),
            )
        else:
            endings[agent] = ending(sample=sample)
    return endings


class _Run(NamedTuple):
    """`quickest` is the time scale of each agent's loop."""

    state: OwnClocks
    law: OwnFeedback
    master: LinearlyImplicit
    detector: RestDetector
    quickest: Floats


def _settle(plant: Plant, responses: Sequence[Response], settings: Mapping[int, Setting]) -> _Run:
    layout, ports = plant.limits.layout, by_signal(responses)
    which, fields = columns(settings, layout.agents, layout.ports)
    inputs, outputs, feedback, resolution, low, high = fields[:6]
    max_steps, shortest, roughness = map(layout.largest, fields[6:])
    resolution = -layout.largest(-resolution)
    state = OwnClocks.started(plant, np.clip(0.0, low, high), max_steps, which)

    measured, horizon = Sensitivities(responses), column(responses, "horizon")
    crossover = -layout.largest(-measured.crossover(feedback))
    quickest = np.minimum(column(responses, "time_scale"), crossover)
    shortest = np.max([shortest, state.tick, _SHORTEST_SHARE * quickest], axis=0)
    # An integrator goes the whole way to the aimed line. A stable agent's own slope holds it back.
    whole_way = np.abs(outputs - state.outputs) + np.abs(inputs) / feedback
    stiffness = np.maximum(feedback, column(ports, "slope") * column(ports, "stable"))
    way = np.maximum(layout.largest(whole_way * (feedback / stiffness)), resolution)
    criteria = Criteria(
        first_window=np.maximum(quickest, 2 * STRIDE * shortest),
        resolution=resolution,
        noise=NOISE_GAIN * layout.largest(measured.noise),
        earliest=earliest_rest(plant.limits, responses),
        earliest_drift=earliest_drift(responses),
        horizon=lambda _: horizon,
        expected=way,
        largest=layout.largest(np.maximum(column(ports, "free_motion"), whole_way)),
        max_steps=_STEP_BUDGET,
    )
    detector = RestDetector(state, criteria, 1 / feedback, stride=STRIDE)

    law = OwnFeedback(inputs, outputs, feedback, low, high)
    stride = FIRST_STRIDE * column(ports, "input_step")
    master = LinearlyImplicit(law, measured, lead=_LEAD, stride=stride)
    share = _RELATIVE_ERROR * roughness
    master.step_size = StepSize(
        ToRest(state, detector, share=share, creep=_RELATIVE_ERROR * way, quickest=quickest),
        first=_FIRST_SHARE * quickest,
        shortest=shortest,
        longest=column(responses, "longest_step"),
    )
    integrate(plant, master, (), [detector], state=state, until=_MOST_SUBSTEPS * max_steps)
    return _Run(state, law, master, detector, quickest)


def _hold(plant: Plant, run: _Run) -> Floats:
    """Hold the input of each agent at rest, and return how far its output still moves."""
    state = run.state
    state.taking_part &= run.detector.motion == Motion.RESTS
    first = np.minimum(state.last_step, run.quickest) / 2**_CHECK_STEPS
    steps = OpenLoop(state.inputs, lambda k: whole_ticks(first * 2**k, state.tick))
    readings = Readings(state, _CHECK_STEPS)
    integrate(plant, steps, (), [readings], state=state)
    return state.largest(np.ptp(readings.outputs, axis=0))


def _claimed(detector: RestDetector) -> Floats:
    left = np.maximum(detector.uncertainty, _MARGIN * detector.resolution)
    return np.asarray(left + detector.noise / NOISE_GAIN)


def _uncertainties(
    run: _Run, moved: Floats, unheld: Bools, limits: Limits
) -> tuple[Floats, Floats]:
    """Those of the inputs and of the outputs."""
    state, law, master, detector, quickest = run
    spread = state.spread(np.maximum(_claimed(detector), moved))
    # Under strong feedback the input's own range says far more than feedback·spread does.
    input_range = detector.widths[1] * law.gain
    last = np.fmax(detector.windows.ranges[0], DEPTH * detector.resolution)
    windows_left = state.spread(np.maximum(1.0, detector.uncertainty / last))
    elapsed = state.spread(np.maximum(state.time, quickest))
    unseen = master.sensitivities.inputs_for(spread, elapsed / 2)
    input_spread = 2 * input_range * windows_left + unseen
    # An agent that only the feedback holds may be far from rest while that has yet to act.
    acted = ~unheld | (master.sensitivities.at(elapsed) * law.gain >= 1)
    acted &= ~unheld | (input_range > 0)
    input_spread = np.where(acted, np.minimum(spread * law.gain, input_spread), input_spread)
    held = ((state.inputs == law.low) | (state.inputs == law.high)) & (input_range == 0)
    held &= acted | (state.inputs == limits.input_low) | (state.inputs == limits.input_high)
    return np.where(held, 0.0, input_spread), spread


def _evidence(run: _Run, agent: int, max_step: float) -> str:
    state, windows = run.state, run.detector.windows
    ports = state.layout.ports
    which = "output" if ports == 1 else "first output"
    where = f"after {state.time[agent]:.3g} s its {which} is {state.outputs[ports * agent]:.6g}"
    where += "" if ports == 1 else ", and it has not come to rest"
    swinging = windows.swinging[agent]
    if run.detector.motion[agent] == Motion.DIVERGES or state.failed[agent]:
        return f"{where} and {'oscillates and grows' if swinging else 'runs away'}"
    ranges = windows.ranges[2::-1, agent]
    seen = ", ".join(f"{width:.3g}" for width in ranges[np.isfinite(ranges)])
    limit = ". That is its stop_time" if state.has_reached(state.end)[agent] else ""
    if state.has_reached(_MOST_SUBSTEPS * max_step)[agent]:
        limit = (
            f". That is {_MOST_SUBSTEPS:,.0f} of its steps of {max_step:.3g} s, the most that a "
            "run may take, so it may only be slow. It then needs a longer step"
        )
    return (
        f"{where} and still {'oscillates' if swinging else 'moves'}: by {seen or 'a lot'} in the "
        f"last windows of time, each longer than the one before{limit}"
    )
