"""The local error to allow: on the way to rest, and along a path that is itself wanted."""

import math

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.observers import Span
from passivenet_fmi.cosim.rest import AMPLIFIED, ROUNDING, RestDetector
from passivenet_fmi.cosim.sensitivity import LearntSensitivities, Prediction
from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.cosim.step_size import rounded_down

# The detector of rest looks at every third step, and steps of a twelfth of the time so far give it
# about six to a window.
STRIDE = 3
_STEPS_SO_FAR = 12
# The tolerance follows the motion down by at most this factor in a window.
_NARROWING = 8.0
# An input that has gone one way for this many steps, and for a whole window, creeps.
_STEADY_STEPS = 8
# Ripple is measured over blocks of this many steps. A window of four blocks is a slow one.
_BLOCK = 8 * STRIDE
# An agent whose sensitivity is lowered by mistake shortens the steps of all on its clock. Where
# those are more than this many, lowering takes that much more evidence.
_CROWD = 32
# A ripple of this share of the resolution is harmless, even as long steps amplify it.
_HARMLESS = 1 / (4 * AMPLIFIED)


class ToRest:
    """Allows a `share` of the motion that the detector has lately seen.

    That resolves an oscillation however small it has become, so that the scheme's own damping
    cannot calm an unstable loop. A fixed tolerance would let the step grow to the edge of
    stability, and leave a ripple there for ever. There are two exceptions.

    Strong feedback can hold an output still while a slow mode creeps, which only the input shows.
    Such a creep may be followed with errors of up to `creep`. And the FMU's own ripple, which no
    step removes, is measured where the agent is working and is not followed.
    """

    def __init__(
        self,
        state: State,
        detector: RestDetector,
        *,
        share: PerClock,
        creep: PerClock,
        quickest: PerClock,
    ) -> None:
        self._detector, self._share, self._creep, self._quickest = detector, share, creep, quickest
        self._motion = detector.criteria.expected + np.zeros(len(state.running))
        self._ripple, self._closed = np.zeros((2, len(state.running)))
        self._most_ripple = np.full(len(state.running), np.inf)
        self._steady, self._path = np.zeros((2, len(state.inputs)))
        self._block, self._block_began = Span(state.relative), state.time
        self._outgrown = 1.99 * max(len(state.inputs) / len(state.running) / _CROWD, 1.0)
        self._began, self._steps, self._latest = state.time, 0, state.relative
        self._follow_detector(state)
        self._publish(state, 0.0)

    def review(self, state: State, learnt: LearntSensitivities, errors: Floats) -> PerClock:
        last = learnt.steps[-1]
        before = learnt.steps[-2].shift if len(learnt.steps) > 1 else 0.0
        self._steady = (self._steady + 1) * (last.shift * before > 0)
        self._block.include(relative := state.relative)
        self._path += np.abs(relative - self._latest)
        self._latest = relative
        self._steps += 1
        # Learning costs as much as a step.
        if self._steps % 2:
            tolerance = np.where(state.running, self.tolerance, np.inf)
            learnt.learn(state.spread(tolerance), outgrown=self._outgrown)
        if self._steps % _BLOCK == 0:
            self._measure_ripple(state)
        if self._steps % STRIDE == 1:
            self._follow_detector(state)
        creeps = self._one_way & (self._steady >= _STEADY_STEPS)
        self._publish(state, state.largest(4 * np.abs(last.push) * creeps))
        return state.largest(errors)

    def _publish(self, state: State, creep: PerClock) -> None:
        tolerance = np.maximum(self._plain, np.minimum(creep, self._creep))
        elapsed = np.maximum(state.time - self._began, self._detector.criteria.first_window)
        self.tolerance: PerClock = tolerance if np.ndim(state.time) else float(tolerance[0])
        self.longest = rounded_down(elapsed / _STEPS_SO_FAR)

    def _follow_detector(self, state: State) -> None:
        detector, criteria = self._detector, self._detector.criteria
        closed, last = detector.elapsed > self._closed, detector.windows.ranges[0]
        self._closed = detector.elapsed
        self._motion = np.where(closed, np.maximum(last, self._motion / _NARROWING), self._motion)
        self._ripple = np.where(closed, np.minimum(self._ripple, 2 * last), self._ripple)
        self._one_way = np.abs(detector.moves[1]) > 0.9 * detector.widths[1]
        motion = np.maximum(self._motion, state.largest(detector.span.width[0]))
        noise = np.maximum(criteria.noise, ROUNDING * state.largest(np.abs(state.outputs)))
        floor = np.maximum(min(criteria.depth, _HARMLESS) * criteria.resolution / 8, noise)
        self._plain = np.maximum(self._share * motion, np.maximum(floor, 2 * self._ripple))

    def _measure_ripple(self, state: State) -> None:
        detector, width = self._detector, state.largest(self._block.width)
        # What goes to and fro faster than the loop can react is not the loop's doing.
        fast = (state.time - self._block_began < self._quickest) & (width <= detector.ceiling)
        fast &= (to_and_fro := state.largest(self._path) > 3 * width)
        # Nor are many steps worth spending on swings that are too small to matter. That is decided
        # once, since the longer steps then make swings of their own.
        slow = detector.steps - detector.windows.steps[0] > 4 * _BLOCK
        small = width <= np.maximum(_HARMLESS * detector.resolution, detector.noise)
        tedious = slow & small & detector.windows.swinging & (self._ripple == 0)
        ripple = np.where(fast | tedious, np.maximum(width, self._ripple), self._ripple)
        # Steps that ignore a ripple can sustain swings too large for noise, which are then our own.
        own = to_and_fro & (width > detector.ceiling / 2) & (self._ripple > 0)
        self._most_ripple = np.where(own, self._ripple / _NARROWING, self._most_ripple)
        self._ripple = np.minimum(ripple, self._most_ripple)
        self._block.reset(state.relative)
        self._path, self._block_began = np.zeros_like(self._path), state.time


class EvenSteps:
    """Steps of one length, whatever their error. Nonlinear laws are solved to the `tolerance`."""

    def __init__(self, longest: PerClock, tolerance: PerClock) -> None:
        self.longest, self.tolerance = longest, tolerance

    def review(self, state: State, learnt: LearntSensitivities, errors: Floats) -> float:
        return 0.0


# Without a tolerance, the error aimed at is this share of the motion.
_DEFAULT_SHARE = 1e-4
# In a loop that contracts, the error in the outputs comes to about half the local error of a step.
_LOCAL_OVER_GLOBAL = 1.2
# No step can be taken back, so none may be so long that it skips what the agents do later.
_LEAST_STEPS = 64
# Each swing of a lasting oscillation lowers the local error, down to this share.
_LEAST_SHARE = 1 / 640
# The aim is reconsidered at every eighth step, and S at every seventeenth, to keep steps cheap.
_REVIEW_EVERY, _LEARN_EVERY = 8, 17


def holding_error(prediction: Prediction, change: Floats) -> Floats:
    """How far an output lags where a signal that moves it by `change` is held at its mean.

    For a lag τ that is the share h/12τ of the change at first, and half of it in the end.
    """
    over = np.minimum(prediction.jump / prediction.sensitivity, 1.0)
    return np.asarray(np.abs(change) * over * (1 + 5 * over) / 12)


class AlongPath:
    """Keeps the outputs of a shared clock within about `aim` of their true path until `stop`.

    `aim` may be None, for a share of `motion`. `worst` is the largest local error after
    `from_time`, as a multiple of the aim. `driven` marks the agents whose signals are moving.
    """

    driven: Bools | None = None

    def __init__(
        self,
        state: State,
        aim: float | None,
        *,
        stop: float,
        motion: float,
        noise: float,
        from_time: float = 0.0,
    ) -> None:
        self.floor = max(noise, ROUNDING * float(np.abs(state.outputs).max()), 1e-300)
        self.swings, self.worst = Swings(state.relative), 0.0
        self.longest: PerClock = stop / _LEAST_STEPS
        self._aim, self._start, self._from = (
            aim or _DEFAULT_SHARE * motion,
            state.relative,
            from_time,
        )
        # A loop that diverges would otherwise need ever more steps.
        self._relative = _DEFAULT_SHARE**2 if aim else _DEFAULT_SHARE
        self._reconsider(state)

    def review(self, state: State, learnt: LearntSensitivities, errors: Floats) -> float:
        steps = learnt.steps
        last = steps[-1]
        if last.prediction.jumps:
            # What follows the input at once is read half a step stale.
            lasting = 1 - last.prediction.jump / last.prediction.sensitivity
            stale = last.seen - state.outputs + last.change * lasting / 2
            errors = np.maximum(errors, np.minimum(np.abs(stale), np.abs(last.push) / 2))
        if self.driven is not None:
            errors = np.maximum(errors, holding_error(last.prediction, last.change) * self.driven)
        error = float(errors.max())
        zigzags = len(steps) > 1 and last.shift @ steps[-2].shift < 0
        if zigzags or error > 4 * self.tolerance or state.steps % _LEARN_EVERY == 1:
            learnt.learn(self.tolerance, outgrown=math.inf)
        if error > self.worst * self._allowed and state.time > self._from:
            self.worst = error / self._allowed
        if state.steps % _REVIEW_EVERY == 0:
            self._reconsider(state)
        return error

    def start_anew(self, from_time: float) -> None:
        """After a sudden change, which the first steps meet as they do the start."""
        self._from = from_time
        self.swings.excuse()

    def _reconsider(self, state: State) -> None:
        self.swings.include(relative := state.relative, 8 * max(self._aim, self.floor))
        travel = float(np.abs(relative - self._start).max())
        self._allowed = max(self._aim, self._relative * travel, self.floor)
        self.tolerance: PerClock = max(
            _LOCAL_OVER_GLOBAL * self._allowed * self.swings.share, self.floor
        )


class Swings:
    """Counts the times that the outputs have turned back.

    Errors die out with a transient, but add up over a lasting oscillation, by up to twice the
    local error for each swing. A `share` of it that falls faster than 1/count bounds their `total`.
    """

    def __init__(self, outputs: Floats) -> None:
        self._outputs = outputs
        self._heading: Floats | None = None
        self.count, self.total = 0, 0.0

    @property
    def share(self) -> float:
        return max(1 / (1 + 6 * math.pow(self.count, 1.25)), _LEAST_SHARE)

    def excuse(self) -> None:
        """A script has made the outputs turn, there and back. Such errors do not add up."""
        self.total *= max(self.count - 2, 0) / max(self.count, 1)
        self.count = max(self.count - 2, 0)

    def include(self, outputs: Floats, visible: float) -> None:
        move = outputs - self._outputs
        if np.abs(move).max() > visible:
            self._outputs, heading = outputs, move / np.linalg.norm(move)
            if self._heading is None:
                self._heading = heading
            elif heading @ self._heading < -0.5:
                self.total += _LOCAL_OVER_GLOBAL * self.share
                self._heading, self.count = heading, self.count + 1
