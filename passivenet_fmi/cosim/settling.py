"""Run a network until it rests, or until it is clear that it will not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.accuracy import STRIDE, ToRest
from passivenet_fmi.cosim.driver import Event, Observer
from passivenet_fmi.cosim.events import Kick
from passivenet_fmi.cosim.handover import Handover
from passivenet_fmi.cosim.loop import NOISE_GAIN, ClosedLoop
from passivenet_fmi.cosim.observers import Readings
from passivenet_fmi.cosim.response import LONGEST_DELAY, SUBSTEP_BUDGET, Response, column, ramp_time
from passivenet_fmi.cosim.rest import NOISE_SHARE, WINDOW_GROWTH, Criteria, Motion, RestDetector
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.plant.interface import Limits

STEP_BUDGET = 300_000
# The local error as a share of the motion. It keeps about 100 steps in a period of an oscillation.
_RELATIVE_ERROR = 2e-3
# As shares of epsilon: how well the error is to be known, the local error while a slow mode
# creeps, and the size of the kick.
_RESOLUTION, _CREEP, _KICK = 1e-4, 0.1, 0.05
# A kick is this many times any swing that may pass for noise after it.
_CLEAR_OF_NOISE = 8.0
# Noise is averaged over batches of steps. Four standard errors of their means are reported.
_BATCHES, _BATCH_STEPS, _STANDARD_ERRORS = 8, 64, 4.0
# A motion under this share of the largest is left out of the description of a failure.
_MINOR = 0.01
# A ramp may end at a limit or an overflow, so it is followed for this many of the agents' horizons.
_HORIZONS = 16.0
# A formation cannot travel for ever: a cell runs empty, and a position loses its digits. So its
# error is wanted only to this share of epsilon, after this many of the loop's slowest time scale.
_TRAVELLING_RESOLUTION, _TRAVELLING_SCALES = 2e-3, 3.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Settling:
    """Where the loop rests, or else `failure`: what it does instead.

    `time` is when it came within a hundredth of epsilon of rest. `uncertainty` limits the error
    in the norm of the edge errors. `noise` is the range of the outputs at rest, and `ceiling` the
    most that could have passed for it. `unstable` tells oscillation and divergence from drift.
    `rates` are those of a formation that may move.
    """

    failure: str | None
    inputs: Floats
    outputs: Floats
    time: float
    uncertainty: float
    noise: float = 0.0
    ceiling: float = 0.0
    unstable: bool = False
    warning: str | None = None
    rates: Floats | None = None


def expected_duration(responses: Sequence[Response]) -> float:
    """About how long a network of these agents runs before it is seen to rest."""
    return _HORIZONS * float(column(responses, "settling_time").max())


def earliest_rest(limits: Limits, responses: Sequence[Response], now: float = 0.0) -> Floats:
    """An agent may lie still until an event of its own, at any time in its usual run.

    It also does so for its dead time, which the last window of a run must therefore outlast.
    """
    event = WINDOW_GROWTH * np.maximum(limits.usual_duration, column(responses, "last_event"))
    return np.maximum(event - now, column(responses, "dead_time") / (1 - 1 / WINDOW_GROWTH))


def earliest_drift(responses: Sequence[Response]) -> Floats:
    return _HORIZONS * np.maximum(column(responses, "horizon"), LONGEST_DELAY)


def settle(
    loop: ClosedLoop,
    epsilon: float,
    observers: Sequence[Observer] = (),
    events: Sequence[Event] = (),
    **criteria: Any,
) -> Settling:
    """Run until the error is known to a small share of `epsilon`, or by these other `criteria`."""
    detector = _run(loop, epsilon, observers, events, **criteria)
    settling, resolution = _settling(loop, detector), _resolution(loop, epsilon)
    if settling.failure is None and max(detector.uncertainty[0], settling.noise) > resolution:
        return _averaged(loop, _accuracy(loop, epsilon, detector), settling, resolution)
    return settling


def _watch(loop: ClosedLoop, epsilon: float, **instead: Any) -> RestDetector:
    """A detector for the loop's run from here. `instead` replaces some of its criteria."""
    state, responses = loop.state, loop.responses
    horizon = float(column(responses, "horizon").max())
    timing = loop.sampled.timing if loop.sampled else Timing(0.0)
    criteria = Criteria(
        first_window=max(4 * loop.quickest, 16 * state.tick, 4 * (timing.period + timing.delay)),
        resolution=_resolution(loop, epsilon),
        noise=loop.noise,
        earliest=float(earliest_rest(loop.plant.limits, responses, state.time).max()),
        earliest_drift=float(earliest_drift(responses).max()),
        horizon=lambda _: horizon,
        expected=max(epsilon, float(np.abs(loop.edge_errors).max())),
        largest=max(epsilon, float(column(responses, "free_motion").max())),
        max_steps=STEP_BUDGET,
    )
    if _travels(loop):
        earliest = criteria.earliest if "horizon" in instead else _slowest_scale(loop)
        earliest = max(float(earliest), float(criteria.earliest))
        criteria = replace(criteria, depth=1.0, earliest=earliest, horizon=lambda _: 0.0)
    stiffness = loop.coupling.local_gains
    weights = 1 / np.where(stiffness > 0, stiffness, np.inf)
    residual = None if loop.sampled else partial(loop.master.residual, state)
    criteria = replace(criteria, **instead)
    return RestDetector(state, criteria, weights, residual=residual, stride=STRIDE)


def _resolution(loop: ClosedLoop, epsilon: float) -> float:
    share = _TRAVELLING_RESOLUTION if _travels(loop) else _RESOLUTION
    return share * epsilon / math.sqrt(loop.wiring.edge_count)


def _travels(loop: ClosedLoop) -> bool:
    return loop.moving and not all(response.stable for response in loop.responses)


def _slowest_scale(loop: ClosedLoop) -> float:
    """How long it takes until the agents ramp, and the weakest mode of the graph has acted."""
    from passivenet_fmi.analysis.laplacian import least_eigenvalue

    wiring, gains = loop.remaining, loop.coupling.gains[loop.live]
    leaders = column(loop.responses, "ignores_input") > 0
    times = [ramp_time(response) for response in loop.responses if not response.stable]
    if len(gains):
        weakest = np.full(len(leaders), least_eigenvalue(wiring, gains, leaders))
        times += loop.sensitivities.crossover(weakest)[~leaders].tolist()
    return _TRAVELLING_SCALES * max(filter(math.isfinite, [0.0, *times]))


def _accuracy(loop: ClosedLoop, epsilon: float, detector: RestDetector) -> ToRest:
    creep = _CREEP * epsilon / math.sqrt(loop.wiring.edge_count)
    return ToRest(loop.state, detector, share=_RELATIVE_ERROR, creep=creep, quickest=loop.quickest)


def _run(
    loop: ClosedLoop,
    epsilon: float,
    observers: Sequence[Observer],
    events: Sequence[Event],
    **criteria: Any,
) -> RestDetector:
    """A sampled loop is no longer so afterwards, if only a slow and smooth motion was left."""
    detector = _watch(loop, epsilon, **criteria)
    if loop.sampled is not None:
        handover = Handover(loop.state, loop.sampled, detector)
        loop.run_sampled([detector, handover, *observers], events)
        if handover.is_due:
            loop.unsample()
            return _run(loop, epsilon, observers, (), **criteria)
    else:
        longest_wait = 4 * detector.criteria.earliest_drift / _HORIZONS
        affordable = float(max(_HORIZONS * SUBSTEP_BUDGET * loop.max_steps.min(), longest_wait))
        accuracy, until = _accuracy(loop, epsilon, detector), loop.state.time + affordable
        loop.run(accuracy, [detector, *observers], events, until=until)
    if detector.steps >= STEP_BUDGET:
        detector.conclude(loop.state, np.ones(1, dtype=bool))
    return detector


def _settling(loop: ClosedLoop, detector: RestDetector) -> Settling:
    noise = float(detector.noise[0])
    motion, spread = Motion(detector.motion[0]), max(float(detector.uncertainty[0]), noise)
    return Settling(
        failure=None if motion is Motion.RESTS else _failure(loop, detector, motion),
        inputs=loop.state.inputs,
        outputs=loop.state.outputs,
        time=loop.state.time,
        uncertainty=2 * spread * math.sqrt(loop.wiring.edge_count),
        noise=noise,
        ceiling=float(detector.ceiling[0]),
        unstable=motion in (Motion.OSCILLATES, Motion.DIVERGES),
    )


def kick(
    loop: ClosedLoop, epsilon: float, noise: float, durations: Floats, least: float = 0.0
) -> tuple[Kick, float]:
    """A pulse into every input, and about how far it moves the outputs."""
    size = max(_KICK * epsilon, noise / NOISE_GAIN / NOISE_SHARE, least)
    durations = np.maximum(durations, 4 * loop.state.tick)
    # The bias reaches the common level, which the edges cannot see.
    pattern = np.random.default_rng(0).uniform(-0.6, 1.0, len(durations))
    heights = size * pattern / loop.master.sensitivities.at(durations)
    # No pulse moves an agent that ignores its input, so one that aimed to would be absurd.
    heights[column(loop.responses, "ignores_input") > 0] = 0.0
    return Kick(loop.sampled or loop.coupling, loop.state.time, heights, durations), size


def kicked(
    loop: ClosedLoop, rested: Settling, epsilon: float, observers: Sequence[Observer]
) -> Settling:
    """Disturb every agent of a loop that has `rested`, and see that it rests again.

    A loop can start on an unstable equilibrium, or be too symmetric to show its unstable mode.
    """
    state = loop.state
    # A solver that ripples at rest may ripple far more while its input moves.
    ceiling = min(rested.noise / NOISE_SHARE, rested.ceiling, _KICK * epsilon)
    durations = loop.time_scales
    if loop.sampled is not None:
        # A filter leaves the agents far slower than their gains suggest.
        durations = np.maximum(column(loop.responses, "time_scale"), loop.sampled.timing.period)
    pulse, size = kick(loop, epsilon, rested.noise, durations, _CLEAR_OF_NOISE * ceiling)
    # Slow modes have been looked for. This run only has to outlast the agents' own transients.
    horizon = float(column(loop.responses, "settling_time").max())
    detector = _run(
        loop,
        epsilon,
        observers,
        [pulse],
        expected=size,
        resolution=max(NOISE_SHARE * size, _resolution(loop, epsilon)),
        noise=max(loop.noise, rested.noise),
        ceiling=ceiling,
        horizon=lambda _: horizon,
    )
    (loop.sampled or loop.coupling).disturbance = None
    if detector.motion[0] == Motion.UNDECIDED and state.has_reached(state.end):
        return replace(
            rested,
            warning="The loop came to rest, but an agent's stop_time left no time to see that it "
            "returns there after a disturbance. Set a later stop_time if the FMU allows one.",
        )
    if (again := _settling(loop, detector)).failure:
        failure = f"it rests only until it is disturbed. After a small kick {again.failure}"
        return replace(again, failure=failure)
    before, after = (loop.errors_of(end.outputs) for end in (rested, again))
    if np.abs(after - before).max() <= 2 * size:
        return rested
    return replace(
        settle(loop, epsilon, observers),
        warning="The loop has more than one steady state: a small kick moved it from the first "
        "that it found to another. The figures are those of the second.",
    )


def _averaged(loop: ClosedLoop, accuracy: ToRest, rested: Settling, resolution: float) -> Settling:
    """The mean state of a noisy loop, and how well the norm of its edge errors is known.

    Long steps amplify noise, so shorter ones are taken, and their first batch is left out.
    """
    readings = Readings(loop.state, wanted := (1 + _BATCHES) * _BATCH_STEPS)
    settling_time = float(column(loop.responses, "settling_time").max())
    if loop.sampled is None:
        loop.run(accuracy, [readings], longest=settling_time / _BATCH_STEPS)
    else:
        loop.run_sampled([readings])
    if readings.counts[0] < wanted:
        return rested
    inputs, outputs = (
        np.reshape(rows[1 + _BATCH_STEPS :], (_BATCHES, _BATCH_STEPS, -1)).mean(axis=1)
        for rows in (readings.inputs, readings.outputs)
    )
    errors = np.array([loop.errors_of(mean) for mean in outputs])
    scatter = float(np.linalg.norm(errors.std(axis=0, ddof=1))) / math.sqrt(_BATCHES)
    return replace(
        rested,
        inputs=inputs.mean(axis=0),
        outputs=outputs.mean(axis=0),
        uncertainty=_STANDARD_ERRORS * scatter + resolution,
    )


def _failure(loop: ClosedLoop, detector: RestDetector, motion: Motion) -> str:
    state, windows = loop.state, detector.windows
    last = float(np.fmax(windows.ranges[0, 0], detector.span.width.max()))
    moved, when = detector.moves[0], f"t = {state.time:.3g} s"
    together = np.abs(moved[loop.wiring.tails] - moved[loop.wiring.heads]).max() < _MINOR * last
    if motion is Motion.OSCILLATES:
        now, before = windows.octaves
        trend = "grows" if now[0] > 1.2 * before[0] else "does not die away"
        return f"it oscillates by {last:.3g} at {when}, and {trend}"
    if motion is Motion.DIVERGES:
        how = "diverges: the outputs drift away together, ever faster" if together else "diverges"
        return (
            f"it {'oscillates and grows' if windows.swinging[0] else how}, by {last:.3g} at {when}"
        )
    if motion is Motion.DRIFTS:
        fastest = int(np.abs(moved).argmax())
        rate = f"{moved[fastest] / (windows.ends - windows.starts)[0, 0]:.3g} a second"
        if abs(moved[fastest]) < math.sqrt(_MINOR) * last:
            return "its inputs drift without end, while the outputs stand still"
        if together:
            return (
                f"the outputs drift away together, by {rate}, with an error of "
                f"{np.linalg.norm(loop.edge_errors):.3g}. Coupling cannot stop that: the inputs "
                "that would hold the agents still do not sum to zero. If the formation may travel, "
                "set moving = true under [goal]"
            )
        return f"the output of {loop.wiring.names[fastest]!r} drifts away, by {rate}"
    stop_times = np.broadcast_to(loop.plant.limits.stop_time, loop.wiring.agent_count)
    if state.has_reached(stop_times.min() - state.tick / 2):
        name = loop.wiring.names[int(stop_times.argmin())]
        return f"it still moves by {last:.3g} at {when}, the stop_time of agent {name!r}"
    return f"it still moves by {last:.3g} at {when}, after {state.steps:,} steps"
