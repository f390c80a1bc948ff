"""Hold an input, and read the output at times that grow. Every step test is made here."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats, Ints
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.driver import Observer, integrate
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.observers import Readings
from passivenet_fmi.cosim.open_loop import OpenLoop
from passivenet_fmi.cosim.response import GRID, LONGEST_DELAY
from passivenet_fmi.cosim.rest import NOISE_SHARE, Criteria, Motion, RestDetector
from passivenet_fmi.cosim.state import OwnClocks
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.procedures import columns

# Readings to an octave of time. The finer grid from half the first step halves the coarser's steps.
COARSE, FINE = 2, 4
# A move this many times the noise is beyond doubt.
CLEAR = 25.0
# A response is wanted to this share of its travel, the smallest that a step's effect may be.
RESOLUTION = 1e-5
# Where noise could hide a slow mode, it is looked for at up to this many times the fast one's time.
_PATIENCE = 4096.0
# The noise is read from this many steps, less a few at the start.
_NOISE_STEPS, _NOISE_SKIPPED = 32, 8


@cache
def reading_times(per_octave: int) -> Floats:
    """Whole multiples of the first step, so that constant steps fit in: 1, 2, 3, 4, 6, 8, 12, …"""
    octaves = np.arange(per_octave * (len(GRID) + 8)) // per_octave
    return np.cumsum(2.0 ** np.maximum(octaves - 1, 0))


def record(
    plant: Plant,
    state: OwnClocks,
    inputs: Floats,
    *,
    first: Floats,
    per_octave: Floats | int,
    until: Floats,
    observers: Sequence[Observer] = (),
) -> tuple[Floats, Ints]:
    """Hold `inputs` for up to `until` seconds from where the agents are.

    Returns a row of outputs for each agent, which begins with the present one, and how many
    readings follow that.
    """
    kinds, kind = np.unique(np.broadcast_to(per_octave, first.shape), return_inverse=True)
    grids = [reading_times(max(int(count), 1)) for count in kinds]
    until = np.minimum(until * (1 + 1e-9), state.end + state.tick / 2 - state.time) / first
    wanted = np.choose(kind, [np.searchsorted(grid, until, "right") for grid in grids])
    lengths = [np.diff(grid, prepend=0.0) for grid in grids]

    def steps(k: int) -> Floats:
        return np.asarray(first * np.array([row[min(k, len(row) - 1)] for row in lengths])[kind])

    readings = Readings(state, wanted)
    integrate(plant, OpenLoop(inputs, steps), (), [readings, *observers], state=state)
    return np.array(readings.outputs).T, readings.counts


class StepTest(NamedTuple):
    """A fresh start under `input`. With `noise`, it ends as soon as the agent has shown its motion.

    `origin` is the output with no step, from which feedthrough moves it at once. Where the input
    `before` is given, the agent starts under that, and gets `input` only with its first step.
    Rest is not declared before `earliest`, since feedthrough looks like rest at first.
    """

    input: float
    max_step: float
    first: float
    until: float
    per_octave: int = COARSE
    noise: float = np.nan
    origin: float = 0.0
    before: float = np.nan
    earliest: float = 1.0


class StepResponse(NamedTuple):
    """The readings, from time zero. `noise` is as the detector of rest measured it."""

    times: Floats
    outputs: Floats
    motion: Motion
    noise: float
    failed: bool
    fault: FmuError | None

    @property
    def readings(self) -> int:
        return len(self.times) - 1

    @property
    def travel(self) -> float:
        return float(np.abs(self.outputs - self.outputs[0]).max())


def step_tests(plant: Plant, tests: Mapping[int, StepTest]) -> dict[int, StepResponse]:
    limits = plant.limits
    which, fields = columns(tests, len(limits.names))
    inputs, max_steps, first, until, per_octave, noise, origin, before, least = fields
    state = OwnClocks.started(plant, np.where(np.isnan(before), inputs, before), max_steps, which)
    jump, watched = np.abs(state.outputs - origin), which & ~np.isnan(noise)
    noise = NOISE_GAIN * np.nan_to_num(noise)
    # An agent may lie still until an event of its own, at any time in its usual run.
    earliest = np.where(limits.usual_duration > 0, 2 * limits.usual_duration, least)

    def horizon(detector: RestDetector) -> Floats:
        moved = np.maximum(detector.travel, jump) > CLEAR * detector.noise
        slowest = np.minimum(_PATIENCE * detector.half_time, LONGEST_DELAY)
        return np.where(moved, slowest, LONGEST_DELAY)

    criteria = Criteria(
        first_window=np.where(watched, first, np.inf),
        resolution=RESOLUTION * jump,
        relative=RESOLUTION,
        noise=noise,
        earliest=earliest,
        earliest_drift=np.maximum(earliest, 1.0),
        horizon=horizon,
    )
    detector = RestDetector(state, criteria)
    outputs, counts = record(
        plant,
        state,
        inputs,
        first=first,
        per_octave=per_octave,
        until=until,
        observers=[detector] if watched.any() else [],
    )
    grids = {grid: np.append(0.0, reading_times(grid)) for grid in (COARSE, FINE)}
    return {
        agent: StepResponse(
            test.first * grids[test.per_octave][: counts[agent] + 1],
            outputs[agent, : counts[agent] + 1],
            Motion(detector.motion[agent]),
            float(detector.noise[agent]),
            bool(state.failed[agent]),
            plant.faults.get(agent),
        )
        for agent, test in tests.items()
    }


def noise_floor(
    plant: Plant, inputs: Floats, max_steps: Floats, h: Floats
) -> tuple[Floats, Floats]:
    """The first outputs, and their scatter over steps so short that smooth motion drops out."""
    state = OwnClocks.started(plant, inputs, max_steps, np.ones(len(inputs), dtype=bool))
    readings = Readings(state, _NOISE_STEPS)
    integrate(plant, OpenLoop(inputs, lambda _: h), (), [readings], state=state)
    rows = readings.outputs + [state.outputs] * (_NOISE_STEPS + 1 - len(readings.outputs))
    # The median sixth difference of white noise is about six times its range.
    sixth = np.diff(rows[1 + _NOISE_SKIPPED :], 6, axis=0)
    return rows[0], np.asarray(np.median(np.abs(sixth), axis=0) / 6)


def last_leap(response: StepResponse, noise: float) -> float:
    """When the output last moved suddenly after lying still, or zero."""
    moves = np.abs(np.diff(response.outputs))
    if len(moves) < 3:
        return 0.0
    still = np.maximum(np.maximum(moves[:-2], moves[1:-1]) / NOISE_SHARE, CLEAR * noise)
    leaps = moves[2:] > np.maximum(still, NOISE_SHARE * response.travel)
    return float(response.times[3:][leaps].max(initial=0.0))


def quantum(response: StepResponse) -> float:
    """The step between the values that the output can take, or zero if there is none."""
    moves = np.abs(np.diff(response.outputs))
    moving = moves > 0
    if moving.sum() < 4:
        return 0.0
    # A ramp's moves are whole multiples too, but it does not begin by standing still.
    multiples = moves / moves[moving].min()
    if not moving[1] and (np.abs(multiples - np.round(multiples)) < 1e-6).all():
        return float(moves[moving].min())
    with np.errstate(over="ignore"):
        single = (response.outputs.astype(np.float32) == response.outputs).all()
    if single and np.ptp((rates := moves / np.diff(response.times))[moving]) > 1e-5 * rates.max():
        return float(np.abs(response.outputs).max() * np.finfo(np.float32).eps)
    return 0.0
