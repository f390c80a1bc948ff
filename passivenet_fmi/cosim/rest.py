"""The one detector of rest, for step tests, experiments and networks.

It watches the range of each signal over windows of time that grow by a fixed factor. A small
derivative is no steady state, since a slow mode creeps. But creep covers more in each longer
window, however slow it is, while what decays covers less, and noise covers the same.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.cosim.observers import Span
from passivenet_fmi.cosim.state import PerClock, State

# A window closes once the time has grown by this factor, which gives about two to an octave.
WINDOW_GROWTH = 1.3
# Rest is motion this far below the resolution. A mode that would move the signal by more than the
# resolution is then seen, unless it is 10,000 times slower than the run is long.
DEPTH = 1e-4
# Swings that neither grow nor decay are the FMU's noise if they are under this share of the whole
# motion. It is the loosest relative tolerance that solvers use by default.
NOISE_SHARE = 1e-3
# A range this many times any that could be expected has diverged, and would soon overflow.
RUNAWAY = 1e4
# A mode slower than this many seconds, about four months, counts as a drift.
SLOWEST_MODE = 1e7
# An oscillation that lasts this many times as long as its first swing has a damping ratio under
# about 0.001, and counts as undamped.
LASTING = 1024.0
# What rounding does to a signal in one window, as a share of its size.
ROUNDING = 64 * float(np.finfo(float).eps)

# Four octaves of windows. No law of decay or growth is believed on less than two.
_KEPT = 8
# The most that a drift's exponent may vary, and the most for one that is still a small part of the
# whole motion, which a slow mode behind a fast one would be too.
_STRAIGHT, _EXACTLY_STRAIGHT = 0.05, 1e-7
# A rate that rises faster than this power of time is no lag's of any usual order.
_EXPONENTIAL = 6.0
# The shares of the steps allowed after which a growing, and a lasting, oscillation are believed.
_SEEN_TO_GROW, _SEEN_TO_LAST = 1 / 75, 1 / 20
# Steps that ignore a noise can sustain a ripple this many times as large in a barely damped loop.
AMPLIFIED = 32.0
# The range of a few readings of noise varies by up to this factor.
_LEVEL = 3.0
# Noise goes to and fro, so its path is longer than its range. Half as long again takes more than
# this many readings to show.
_TO_AND_FRO, _FEW_READINGS = 1.5, 6
_TINY = 1e-300


class Motion(IntEnum):
    UNDECIDED = 0
    RESTS = 1
    DRIFTS = 2
    OSCILLATES = 3
    DIVERGES = 4


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """What counts as rest. Times run from when the detector is made.

    The signals must be known to `resolution`, or to the share `relative` of their travel.
    `noise` is the range that is known to be noise; more is measured as the run goes. Swings up
    to `ceiling` may prove to be noise, however little the signals move.
    Rest is not declared before `earliest`, and a drift not before `earliest_drift`. Where noise
    could hide a creep that matters within `horizon`, the run goes on until it could not.
    `expected` is how far the signals should move, and `largest` how far they well might. Where
    neither is known, only exponential growth counts as divergence.
    """

    first_window: PerClock
    resolution: PerClock = 0.0
    relative: float = 0.0
    depth: float = DEPTH
    noise: PerClock = 0.0
    ceiling: float = 0.0
    earliest: PerClock = 0.0
    earliest_drift: PerClock = math.inf
    horizon: Callable[["RestDetector"], PerClock] = lambda _: 0.0
    expected: PerClock = 0.0
    largest: PerClock = 0.0
    max_steps: float = math.inf


class Windows:
    """The last few windows of each clock, newest first.

    `turned` says that the signals went back in a window, or against the way of the one before.
    `smooth` says that many readings went mostly one way.
    """

    def __init__(self, clocks: int) -> None:
        self._table = np.full((6, _KEPT, clocks), np.nan)
        self.ranges, self.starts, self.ends, self.turned, self.smooth, self.steps = self._table

    def add(self, clocks: Ints, *window: Any) -> None:
        self._table[:, 1:, clocks] = self._table[:, :-1, clocks]
        self._table[:, 0, clocks] = window

    def of(self, clocks: Ints) -> "Windows":
        part = object.__new__(Windows)
        part._table = self._table[:, :, clocks]
        part.ranges, part.starts, part.ends, part.turned, part.smooth, part.steps = part._table
        return part

    @property
    def octaves(self) -> tuple[Floats, Floats]:
        """The largest range in the last octave of time, and in the one before."""
        return self.ranges[:2].max(axis=0), self.ranges[2:4].max(axis=0)

    @property
    def swinging(self) -> Bools:
        return np.asarray(self.turned[:4].sum(axis=0) >= 2)

    @property
    def exponents(self) -> Floats:
        """The power of time that the rate of motion follows: 0 on a ramp, −∞ near rest."""
        rates = np.log(np.maximum(self.ranges, _TINY) / (self.ends - self.starts))
        return np.asarray(np.diff(rates, axis=0) / np.diff(np.log(self.starts + self.ends), axis=0))

    def tail(self, count: int) -> Floats:
        """Twice what is left to go if the last windows' slowest decay goes on, or infinity."""
        slowing = -1 - self.exponents[: count - 1].max(axis=0)
        rate = self.ranges[0] / (self.ends[0] - self.starts[0])
        left = 2 * rate * self.ends[0] / np.maximum(slowing, _TINY**0.1)
        return np.where(slowing > 0, np.maximum(left, self.ranges[0]), np.inf)


class RestDetector:
    """An observer that stops each clock once its `motion` is known.

    Inputs are watched too, times `input_weights`, since strong feedback holds an output still
    while a slow mode creeps. `residual` gives how far the signals are from obeying the feedback.
    Windows close at every `stride`-th step at most, as that costs more than a step.

    For a clock at rest, `uncertainty` covers what is left of its motion, and its noise.
    """

    def __init__(
        self,
        state: State,
        criteria: Criteria,
        input_weights: PerClock = 0.0,
        *,
        residual: Callable[[], Floats] | None = None,
        stride: int = 1,
    ) -> None:
        clocks = len(state.running)
        self.criteria, self.windows = criteria, Windows(clocks)
        self.motion = np.zeros(clocks, dtype=np.intp)
        self.uncertainty = np.full(clocks, np.inf)
        self.noise = criteria.noise + np.zeros(clocks)
        self._known_noise, self._measured_noise = self.noise.copy(), np.zeros(clocks)
        self.travel, self.elapsed, self.steps = np.zeros(clocks), np.zeros(clocks), 0
        self._output_travel, self.last_move = np.zeros((2, clocks))
        self.half_time, self._swings_since = np.zeros(clocks), np.full(clocks, np.inf)
        self._began, self._weights, self._residual = state.time, input_weights, residual
        self._stride, self._due = stride, criteria.first_window + np.zeros(clocks)
        self._scale = np.maximum(criteria.expected, criteria.largest) + np.zeros(clocks)
        self._origin = self._latest = self._signals(state)
        self.span = Span(self._origin)
        self.moves, self.widths, self._path = np.zeros((3, *self._origin.shape))

    @property
    def resolution(self) -> Floats:
        return np.maximum(self.criteria.resolution, self.criteria.relative * self.travel)

    @property
    def ceiling(self) -> Floats:
        """The largest swings that could be taken for noise.

        Inputs do not count, as the weights of a weak feedback make their moves look huge.
        """
        motion = np.maximum(self._output_travel, self.criteria.expected)
        known = np.maximum(self.resolution, AMPLIFIED * self.criteria.noise)
        return np.maximum(np.maximum(known, self.criteria.ceiling), NOISE_SHARE * motion)

    def observe(self, state: State) -> None:
        self.span.include(signals := self._signals(state))
        move, self._latest = np.abs(signals - self._latest), signals
        self._path += move
        self.steps += 1
        at_end = state.running & state.has_reached(state.end)
        if self.steps % self._stride and not at_end.any():
            return
        elapsed, ranges = state.time - self._began, self._worst(state, self.span.width)
        due = state.running & (self.steps % self._stride == 0)
        # The first window holds the master's search for the true sensitivities.
        diverged = due & (self._scale * self.elapsed > 0) & ~(ranges < RUNAWAY * self._scale)
        closing = (due & (elapsed >= self._due)) | diverged
        if closing.any():
            self.last_move = self._worst(state, move)
            self._close(state, closing, signals, ranges, elapsed + np.zeros(len(due)))
            self._judge(np.flatnonzero(closing))
            self.motion[diverged] = Motion.DIVERGES
        if at_end.any():
            self.conclude(state, at_end)
        state.stop((self.motion != Motion.UNDECIDED) | (self.steps >= self.criteria.max_steps))

    def _signals(self, state: State) -> Floats:
        return np.array([state.relative, state.inputs * self._weights])

    @staticmethod
    def _worst(state: State, by_signal: Floats) -> Floats:
        return np.atleast_1d(state.largest(by_signal.max(axis=0)))

    def _close(
        self, state: State, closing: Bools, signals: Floats, ranges: Floats, elapsed: Floats
    ) -> None:
        moves, which = signals - self.span.start, state.spread(closing)
        onward = moves * self.moves
        turned = self._worst(state, -onward) > self._worst(state, onward)
        turned |= self._worst(state, np.abs(moves)) < ranges / 2
        smooth = self._worst(state, self._path) < _TO_AND_FRO * ranges
        smooth &= self.steps - np.nan_to_num(self.windows.steps[0]) > _FEW_READINGS
        if self._residual is not None:
            ranges = np.maximum(ranges, state.largest(self._residual()))
        clocks = np.flatnonzero(closing)
        window = (ranges, self.elapsed, elapsed, turned, smooth)
        self.windows.add(clocks, *(row[clocks] for row in window), self.steps + 0.0 * clocks)

        travel = np.maximum(ranges, self._worst(state, np.abs(signals - self._origin)))
        self.half_time = np.where(closing & (ranges > self.travel / 4), elapsed, self.half_time)
        self.travel = np.where(closing, np.maximum(self.travel, travel), self.travel)
        reach = state.largest(np.maximum(self.span.width, np.abs(signals - self._origin))[0])
        self._output_travel = np.maximum(self._output_travel, np.where(closing, reach, 0.0))
        rounding = ROUNDING * self._worst(state, np.abs([state.outputs, signals[1]]))
        self._known_noise = np.maximum(self._known_noise, rounding * closing)
        # Growth is measured against the ranges of two octaves ago, so that a ramp is none.
        self._scale = np.where(self._scale > 0, np.fmax(self._scale, self.windows.ranges[3]), 0.0)
        self.elapsed = np.where(closing, elapsed, self.elapsed)
        self._due = np.where(closing, WINDOW_GROWTH * elapsed, self._due)
        self.moves = np.where(which, moves, self.moves)
        self.widths = np.where(which, self.span.width, self.widths)
        self.span.reset(signals, which)
        np.copyto(self._path, 0.0, where=which)

    def _judge(self, clocks: Ints) -> None:
        def of(values: PerClock) -> Floats:
            return np.asarray(values[clocks] if isinstance(values, np.ndarray) else values)

        windows, criteria = self.windows.of(clocks), self.criteria
        now, resolution, ceiling = windows.ends[0], of(self.resolution), of(self.ceiling)
        self.noise[clocks] = noise = self._noise(windows, clocks, ceiling)

        left = self._left(windows, resolution, noise)
        hidden = np.maximum(windows.ranges[0], noise) / (now - windows.starts[0])
        horizon = of(criteria.horizon(self))
        rests = (left < np.inf) & (now >= of(criteria.earliest))
        rests &= (hidden * horizon < resolution) | (now >= horizon)
        self.uncertainty[clocks] = left

        motion = np.where(rests, Motion.RESTS, Motion.UNDECIDED)
        if (moving := left == np.inf).any():
            drifts = self._drifts(windows, noise, of(self.travel), of(criteria.earliest_drift))
            motion[moving & drifts & (now >= of(criteria.earliest))] = Motion.DRIFTS
            motion[moving & self._oscillates(windows, clocks, resolution, ceiling)] = (
                Motion.OSCILLATES
            )
            motion[(of(self._scale) == 0) & _grows_exponentially(windows, noise)] = Motion.DIVERGES
        self.motion[clocks] = motion

    def _noise(self, windows: Windows, clocks: Ints, ceiling: Floats) -> Floats:
        """Small, rough swings that stay level are noise, until quieter windows refute that."""
        last, before = windows.octaves
        level = windows.swinging & (last > before / _LEVEL) & (2 * last < _LEVEL * before)
        level &= (last <= ceiling) & (windows.smooth[:2].sum(axis=0) == 0)
        lately = np.maximum(last, before)
        measured = np.maximum(self._measured_noise[clocks], np.where(level, lately, 0.0))
        self._measured_noise[clocks] = measured = np.fmin(measured, _LEVEL * lately)
        return np.maximum(self._known_noise[clocks], measured)

    def _left(self, windows: Windows, resolution: Floats, noise: Floats) -> Floats:
        """How far the signals may still go, or infinity if they are not yet at rest.

        A window in which a fast mode dies is followed by a smaller one even if a slow mode creeps
        on. So the range must be down to the depth or the noise, or else fade as a power of time.
        """
        last, before = windows.ranges[:2]
        creeps = (windows.turned[:3].sum(axis=0) == 0) & (last > windows.ranges[2])
        quiet = last <= np.maximum(
            self.criteria.depth * resolution, np.where(creeps, noise / 4, noise)
        )
        quiet &= before <= np.maximum(resolution, noise)
        left = np.where(quiet, np.maximum(last, np.minimum(before, noise)), np.inf)
        if (small := ~quiet & (windows.ranges[-1] <= 2 * resolution)).any():
            tail = windows.tail(_KEPT)
            left = np.where(small & (tail <= resolution), tail, left)
        return left

    def _drifts(self, windows: Windows, noise: Floats, travel: Floats, earliest: Floats) -> Bools:
        """Whose rate follows one power of time that has no end, with no sign of any slow mode."""
        now, last = windows.ends[0], windows.ranges[0]
        # With steps that cannot grow, they would run out before the time is up.
        out_of_steps = self.steps >= _SEEN_TO_LAST * self.criteria.max_steps
        due = (now >= earliest) | (out_of_steps & (now >= earliest / LASTING))
        if not due.any():
            return np.asarray(due)
        exponents = windows.exponents[:3]
        bend = np.ptp(exponents, axis=0) + noise / np.maximum(last, _TINY)
        allowed = np.where(last > travel / 8, _STRAIGHT, _EXACTLY_STRAIGHT)
        allowed = allowed if out_of_steps else np.minimum(allowed, now / SLOWEST_MODE)
        one_way = windows.turned[:4].sum(axis=0) == 0
        return np.asarray(due & one_way & (bend <= allowed) & (exponents[0] > -1))

    def _oscillates(
        self, windows: Windows, clocks: Ints, resolution: Floats, ceiling: Floats
    ) -> Bools:
        """Whose swings last, or decay too slowly to end within the steps that are allowed."""
        # Readings that are further apart than a period look random, so many windows are heard.
        now, swings = (
            windows.ends[0],
            ((windows.turned > 0) & (windows.ranges > ceiling)).sum(axis=0),
        )
        since = np.where(swings > 0, np.minimum(self._swings_since[clocks], now), np.inf)
        self._swings_since[clocks] = since
        if not swings.any():
            return np.zeros(len(clocks), dtype=bool)
        lately, earlier = windows.ranges.reshape(2, _KEPT // 2, -1).max(axis=1)
        hopeless = (now >= LASTING * since) & (swings >= 3) & (lately > earlier / _LEVEL)
        # Swings that the steps follow may be slower than the first, and are judged by their decay.
        hopeless &= self.last_move[clocks] > windows.ranges[0] / 4
        if self.steps >= _SEEN_TO_GROW * (allowed := self.criteria.max_steps):
            last, before = windows.octaves
            decay = np.log(np.maximum(before, _TINY) / np.maximum(last, _TINY))
            # A decaying range is set at its window's start, and so between these two counts.
            steps = windows.steps[2] - windows.steps[4]
            slow = np.log(np.maximum(last / resolution, 1.0)) * steps > decay * allowed
            slow &= self.steps >= _SEEN_TO_LAST * allowed
            hopeless |= windows.swinging & (last > ceiling) & (slow | (last > 2 * before))
        return np.asarray(hopeless)

    def conclude(self, state: State, which: Bools) -> None:
        """A run that may go no further rests if little is left of a steady decay."""
        which, ranges = (
            which & (self.motion == Motion.UNDECIDED),
            self._worst(state, self.span.width),
        )
        left = np.maximum(np.minimum(self.uncertainty, self.windows.tail(_KEPT // 2)), ranges)
        rests = which & (left <= self.ceiling)
        self.motion[rests], self.uncertainty[rests] = Motion.RESTS, left[rests]


def _grows_exponentially(windows: Windows, noise: Floats) -> Bools:
    """A lag starts as a power of time, and an event is one leap. Only growth keeps speeding up."""
    steep = windows.ranges[0] > 4 * windows.ranges[1]
    if not steep.any():
        return np.asarray(steep)
    last, before, first = windows.exponents[:3]
    rising = (last > _EXPONENTIAL) & (last > WINDOW_GROWTH * first)
    rising &= np.minimum(before, first) > 1
    return np.asarray(steep & rising & (windows.ranges[3] > noise))
