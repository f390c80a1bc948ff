"""Hold an input from a fresh start, and read the output at times that double."""

from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.response import GRID

# A response that is still a straight line after this many seconds is taken for an integrator's.
STRAIGHT_HORIZON = 4096.0
# No run goes on for longer than this many seconds, well short of the stop time that FMUs are given.
LONGEST_RUN = 1e13
SUBSTEP_BUDGET = 2.0**21
ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Record:
    """Column 0 is time zero. Agent i has `ends[i]` further readings, and repeats its last."""

    times: Floats
    outputs: Floats
    ends: Ints
    failed: Bools
    rested: Bools
    ran_away: Bools

    @property
    def horizon(self) -> Floats:
        return self.times[np.arange(len(self.ends)), self.ends]

    @property
    def excursion(self) -> Floats:
        return np.asarray(np.abs(self.outputs - self.outputs[:, :1]).max(axis=1))

    def merged(self, newer: "Record", which: Bools) -> "Record":
        """This record, with the agents in `which` taken from `newer`."""
        return Record(
            *(
                np.where(which if old.ndim == 1 else which[:, None], new, old)
                for old, new in zip(vars(self).values(), vars(newer).values(), strict=True)
            )
        )


def step_test(
    plant: Plant,
    inputs: Floats,
    max_steps: Floats,
    which: Bools,
    *,
    first: Floats,
    until: Floats,
    noise: Floats | None = None,
    pieces: int = 1,
) -> Record:
    """Record the agents in `which` from time `first` to at most `until`.

    With `noise`, each stops as soon as it has shown what it is. Each interval between two
    readings is taken in `pieces` steps.
    """
    count = len(inputs)
    times = np.hstack([np.zeros((count, 1)), first[:, None] * (GRID / GRID[0])])
    start = plant.start(inputs, max_steps, which=which, tolerant=True)
    failed = which & np.isnan(start)
    outputs = np.tile(np.nan_to_num(start)[:, None], times.shape[1])
    ends = np.zeros(count, dtype=np.intp)
    rested, ran_away = np.zeros((2, count), dtype=bool)
    active = which & ~failed
    for reading in range(1, times.shape[1]):
        active &= (times[:, reading] <= until * (1 + 1e-9)) | (reading == 1)
        if not active.any():
            break
        h = np.where(active, times[:, reading] - times[:, reading - 1], 0.0)
        for _ in range(pieces):
            read = plant.step(inputs, h / pieces, tolerant=True)
        failed |= active & ~(np.abs(read) < 1e150)
        active &= ~failed
        outputs[active, reading:] = read[active, None]
        ends[active] = reading
        if noise is not None and reading >= 4:
            rests, runs, enough = _has_shown_itself(
                times[:, : reading + 1], outputs[:, : reading + 1], noise
            )
            rested = np.where(active, rests, rested)
            ran_away |= active & runs
            # An agent may lie still until an event of its own, at any time in its usual run.
            active &= ~(runs | (enough & (times[:, reading] >= 8 * plant.limits.usual_duration)))
    return Record(times, outputs, ends, failed, rested, ran_away)


def _has_shown_itself(times: Floats, outputs: Floats, noise: Floats) -> tuple[Bools, Bools, Bools]:
    """Whether each agent rests, whether it runs away, and whether to stop watching it."""
    now = times[:, -1]
    changes = np.diff(outputs, axis=1)
    moves = np.abs(changes)
    oldest, older, last = moves[:, -3:].T
    travel = np.abs(outputs - outputs[:, :1])
    excursion = travel.max(axis=1)
    floor = 4 * noise + ROUNDING * np.abs(outputs).max(axis=1) + 1e-13 * excursion

    moved = excursion > 25 * floor
    quiet = (older <= floor) & (last <= floor)
    shrinks = moves[:, -3:] < np.maximum(moves[:, -4:-1], floor[:, None])
    fading = (moves[:, -4] <= 1e-4 * excursion) & shrinks.all(axis=1)
    rests = (moved | (now >= STRAIGHT_HORIZON)) & (quiet | fading)

    # Noise can hide the start of a slow mode, and feedthrough looks like rest at first.
    half_time = times[np.arange(len(now)), (travel >= excursion[:, None] / 2).argmax(axis=1)]
    patient = (noise > 1e-9 * excursion) | (half_time <= times[:, 2])
    watched = ~patient | (now >= np.clip(4096 * half_time, 1.0, STRAIGHT_HORIZON))

    # A power of t grows by the same factor in each window; an exponential squares the factor.
    runs = (oldest > floor) & (last > 50 * older) & (last * oldest > 4 * older * older)
    runs &= older > 3 * oldest

    turns = (changes[:, 1:] * changes[:, :-1] < 0) & (moves[:, 1:] > 0.02 * excursion[:, None])
    turns &= moved[:, None]
    first_turn = times[np.arange(len(now)), turns.argmax(axis=1) + 2]
    rings = (turns.sum(axis=1) >= 3) & (now >= 1024 * first_turn) & (last > 1e-3 * excursion)

    straight = (now >= STRAIGHT_HORIZON) & (
        ((last >= 1.998 * older) & (last > 0.4 * excursion)) | ~moved
    )
    return rests, runs, (rests & watched) | rings | straight


def noise_floor(plant: Plant, inputs: Floats, max_steps: Floats, h: Floats) -> Floats:
    """The scatter of the outputs over steps so short that smooth motion drops out."""
    plant.start(inputs, max_steps, tolerant=True)
    readings = np.array([plant.step(inputs, h, tolerant=True) for _ in range(32)])[8:]
    readings = np.nan_to_num(readings)
    # The sixth difference of white noise is 30 times its standard deviation.
    scatter = np.median(np.abs(np.diff(readings, 6, axis=0)), axis=0) / 6
    return np.asarray(scatter)


def quantum(outputs: Floats) -> Floats:
    """The step between the values that each output can take, or zero if there is none."""
    moves = np.abs(np.diff(outputs, axis=1))
    moving = moves > 0
    several = moving.sum(axis=1) >= 4
    smallest = np.where(moving, moves, np.inf).min(axis=1)
    multiples = moves / smallest[:, None]
    # An integrator's moves are whole multiples too, but it does not begin by standing still.
    whole = (np.abs(multiples - np.round(multiples)) < 1e-6).all(axis=1) & ~moving[:, 1]
    size = np.abs(outputs).max(axis=1)
    with np.errstate(over="ignore"):
        single = (outputs.astype(np.float32) == outputs).all(axis=1) & several
    doubling = (np.isclose(moves[:, 1:], 2 * moves[:, :-1]) | ~moving[:, :-1]).all(axis=1)
    return np.maximum(
        np.where(whole & several, smallest, 0.0),
        np.where(single & ~doubling, size * np.finfo(np.float32).eps, 0.0),
    )
