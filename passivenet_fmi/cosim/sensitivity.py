"""The sensitivity S(h) of each output to its input: as measured, and as corrected during a run."""

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.response import FIRST_EXPONENT, GRID, Response, by_signal, column

_CACHED_STEPS = 256
# A response that grows by less than this share while the time doubles is feedthrough.
FLAT = 0.1
# A step whose effect is under this share of the tolerance teaches nothing that matters.
_NEGLIGIBLE = 0.1
# The scheme is stable until the true S is 4/3 of the one used, so S is raised before that.
_TOO_SMALL = 1.2
# An S that is too large only costs steps, so it is lowered once it is three times the truth.
_TOO_LARGE = 0.3
# The most that one correction may raise S, or lower it, and that all together may raise it.
_MOST_RAISE, _MOST_CUT, _MOST_IN_ALL = 100.0, 0.03, 1e12


class Sensitivities:
    """S(h) of many signals, interpolated and extended along straight lines on log-log axes.

    That is each output's response to its own input. `matrices` adds the coupling between `ports`.
    """

    def __init__(self, responses: Sequence[Response]) -> None:
        self._agents, self.ports = responses, len(responses[0].ports) or 1
        responses = by_signal(responses)
        self._logs = np.log(column(responses, "sensitivity"))
        self._rows = np.ascontiguousarray(self._logs.T)
        self._slopes = np.diff(self._rows, axis=0)
        self.noise = column(responses, "noise")
        self.feedthrough: Bools = self._slopes[0] < FLAT
        self._signals = np.arange(len(responses))

    def at(self, h: float | Floats) -> Floats:
        if isinstance(h, float):
            place = math.log2(h) - FIRST_EXPONENT
            row = min(max(int(place), 0), len(GRID) - 2)
            return np.asarray(np.exp(self._rows[row] + (place - row) * self._slopes[row]))
        position = np.log2(h) - FIRST_EXPONENT
        rows = np.minimum(np.maximum(position, 0), len(GRID) - 2).astype(np.intp)
        cells = rows * len(self._signals) + self._signals
        return np.asarray(
            np.exp(self._rows.take(cells) + (position - rows) * self._slopes.take(cells))
        )

    def matrices(self, h: float | Floats, diagonal: Floats) -> Floats:
        """Each agent's matrix S(h), given what each of its ports does alone."""
        own = h if isinstance(h, float) else h[:: self.ports]
        position = np.clip(np.log2(own) - FIRST_EXPONENT, 0, len(GRID) - 1)
        rows, agents = (
            np.minimum(position, len(GRID) - 2).astype(np.intp),
            np.arange(len(self._agents)),
        )
        before, after = self._coupling[agents, rows], self._coupling[agents, rows + 1]
        roots = np.sqrt(diagonal).reshape(-1, self.ports)
        shapes = before + np.reshape(position - rows, (-1, 1, 1)) * (after - before)
        return np.asarray(shapes * roots[:, :, None] * roots[:, None, :])

    @cached_property
    def _coupling(self) -> Floats:
        shape = len(GRID), self.ports, self.ports
        none = np.broadcast_to(np.eye(self.ports), shape)
        return np.array(
            [np.reshape(a.coupling, shape) if a.coupling else none for a in self._agents]
        )

    def crossover(self, gains: Floats) -> Floats:
        """When each signal's own loop gain, gains·S(h), reaches one.

        It is infinite where that never happens, or is so from the start, as with feedthrough.
        """
        reached = self._logs >= -np.log(np.maximum(gains, 1e-300))[:, None]
        times = GRID[reached.argmax(axis=1)]
        times = np.where(reached[:, 0], GRID[0] / (gains * np.exp(self._logs[:, 0]) + 1), times)
        return np.where(reached.any(axis=1) & ~(reached[:, 0] & self.feedthrough), times, np.inf)


class Prediction(NamedTuple):
    """S(h); the `jump`, which is the part of it that is over within h; and if any jump is large.

    `response` is S(h) as the coupling takes it: with several ports, a matrix for each agent.
    """

    sensitivity: Floats
    jump: Floats
    jumps: bool
    response: Floats


def effect(response: Floats, shift: Floats) -> Floats:
    """What a shift of the inputs does to the outputs."""
    if response.ndim == 1:
        return response * shift
    return np.asarray(np.einsum("ijk,ik->ij", response, shift.reshape(response.shape[:2]))).ravel()


class Step(NamedTuple):
    """What a step of length h did: `shift` to the inputs, and `change` to the outputs.

    `push` is the shift's predicted effect, and `seen` the outputs that the law was solved for. With
    several ports, `shift` is the one that would give each output this push through its own input.
    """

    h: float | Floats
    prediction: Prediction
    shift: Floats
    change: Floats
    push: Floats
    seen: Floats


class LearntSensitivities:
    """Corrects S(h) from the last three `steps`, as the agents leave where it was measured.

    Along a nonlinear curve, an agent's slope and time constant change together, while its first
    reaction stays the same. A flatter stretch of curve gives stretch·S(h / stretch), and a steeper
    one 1 / (1/S + leak). A plain gain is for a first reaction that was underestimated.
    """

    def __init__(self, measured: Sensitivities) -> None:
        count = len(measured.noise)
        self._measured = measured
        self._stretch, self._gain = np.ones((2, count))
        self._leak, self._first_h, self._first_shift, self._cornered = np.zeros((4, count))
        self._predictions: dict[float, Prediction] = {}
        self.steps: deque[Step] = deque(maxlen=3)

    def at(self, h: float | Floats) -> Floats:
        sensitivity = self._without_leak(h)
        return sensitivity / (1 + self._leak * sensitivity)

    def inputs_for(self, moves: Floats, h: float | Floats) -> Floats:
        """The largest shift of each input that it takes to move no output further than this."""
        if self._measured.ports == 1:
            return moves / self.at(h)
        return effect(np.abs(np.linalg.inv(self._matrices(h))), moves)

    def _matrices(self, h: float | Floats) -> Floats:
        """A leak adds to the diagonal of du/dy, as drag does, and leaves the skew terms alone."""
        matrices, ports = self._measured.matrices(h, self._without_leak(h)), self._measured.ports
        if not self._leak.any():
            return matrices
        held = np.eye(ports) + matrices * self._leak.reshape(-1, 1, ports)
        return np.asarray(np.linalg.solve(held, matrices), dtype=float)

    def _without_leak(self, h: float | Floats) -> Floats:
        sensitivity = self._measured.at(h)
        if (self._stretch > 1).any():
            stretched = self._stretch * self._measured.at(h / self._stretch)
            sensitivity = np.maximum(sensitivity, stretched)
        return sensitivity * self._gain

    def predict(self, h: float | Floats) -> Prediction:
        """The same step gives the same arrays, so that factorisations can be kept."""
        if isinstance(h, float) and h in self._predictions:
            return self._predictions[h]
        sensitivity = self.at(h)
        jump = np.maximum(0.0, 2 * sensitivity - self.at(2 * h))
        jumps = bool((jump > 3 * FLAT * sensitivity).any())
        response = sensitivity if self._measured.ports == 1 else self._matrices(h)
        prediction = Prediction(sensitivity, jump, jumps, response)
        if isinstance(h, float):
            if len(self._predictions) >= _CACHED_STEPS:
                self._predictions.clear()
            self._predictions[h] = prediction
        return prediction

    def cap(self, most: float | Floats) -> None:
        """Take back gains beyond `most`. Ringing between long steps can pass for a reaction."""
        self._gain = np.clip(most, 1.0, self._gain)
        self._predictions.clear()

    def learn(self, tolerance: float | Floats, outgrown: float) -> None:
        """Raise S where the scheme is going unstable, and lower it where it holds an input back.

        An input counts as held back if it moves no further in a step `outgrown` times as long.
        Lowering S for that can go too far, and then costs accuracy until it is noticed.
        """
        if len(self.steps) < 3:
            return
        _, older, last = self.steps
        push, noise = np.abs(last.push), self._measured.noise
        surprise = np.abs(last.change - older.change * (last.h / older.h))
        telling = np.maximum(push, surprise) > _NEGLIGIBLE * tolerance
        if not telling.any():
            return
        turned = last.shift * older.shift < 0
        saturates = last.prediction.jump > FLAT * last.prediction.sensitivity
        as_lag = self._seen_over_expected(decays=1.0)
        excess = self._excess(as_lag, turned, saturates)
        visible = np.maximum(_NEGLIGIBLE * tolerance, 4 * noise)
        too_small = telling & (excess > _TOO_SMALL) & (excess * push > visible + 4 * noise)

        seen, clear = np.abs(as_lag).max(axis=0), ~too_small & (push > visible)
        unresponsive = clear & (seen < _TOO_LARGE) & ~turned
        too_large = self._held_back(telling, unresponsive, push > 8 * tolerance, outgrown)
        too_large |= clear & (seen < 2 * _TOO_LARGE) & (self._gain > 1)
        if too_small.any():
            self._raise(too_small, np.clip(excess, 1.0, _MOST_RAISE), saturates)
        if too_large.any():
            self._lower(too_large, np.clip(seen / _TOO_LARGE, _MOST_CUT, 2 * _TOO_LARGE))

    def _seen_over_expected(self, decays: float) -> Floats:
        """What each of the last two shifts did, over what it should have done.

        The motion under way `decays` as the model says (1), or not at all, as an integrator's (0).
        """
        rows = []
        for before, step in pairwise(self.steps):
            sensitivity, jump, *_ = step.prediction
            under_way = before.change * (step.h / before.h) * (1 - decays * jump / sensitivity)
            rows.append((step.change - under_way) / np.where(step.shift == 0, np.inf, step.push))
        return np.array(rows)

    def _excess(self, as_lag: Floats, turned: Bools, saturates: Bools) -> Floats:
        """The factor by which S is too small, where two steps agree on it; elsewhere zero."""
        _, older, last = self.steps
        # An agent's own motion neither turns with the input nor leaps with it, twice running.
        leaps = (np.abs(last.shift) > 2 * np.abs(older.shift)) & saturates
        leaps &= np.abs(last.change) > 4 * np.abs(older.change)
        lags = leaps | (turned & _agree(as_lag, 2.0))
        as_integrator = self._seen_over_expected(decays=0.0)
        integrates = turned & _agree(as_integrator, 1.15)
        excess = np.maximum(lags * as_lag.min(axis=0), integrates * as_integrator.min(axis=0))
        # Expecting an integrator's motion to stop is unstable too, whatever the size of S.
        return np.asarray(np.maximum(excess, 2.0 * (integrates & saturates)))

    def _held_back(
        self, telling: Bools, unresponsive: Bools, cornered: Bools, outgrown: float
    ) -> Bools:
        """Whose input moves no further in a longer step, or cannot get a shorter step.

        An output that does not respond may also be pulled the other way by a slow mode. But an
        input that follows such a mode moves in proportion to the step.
        """
        last = self.steps[-1]
        size = np.abs(last.shift)
        lasts = unresponsive & (size <= _TOO_SMALL * self._first_shift)
        self._cornered = np.where(
            telling, (self._cornered + 1) * (lasts & cornered), self._cornered
        )
        found = lasts & ((last.h / outgrown >= self._first_h) | (self._cornered >= len(self.steps)))
        anew = telling & (found | ~lasts)
        self._first_h = np.where(anew, last.h, self._first_h)
        self._first_shift = np.where(anew, size, self._first_shift)
        return np.asarray(found)

    def _raise(self, which: Bools, factor: Floats, saturates: Bools) -> None:
        leaks = which & (self._leak * self.steps[-1].prediction.sensitivity > FLAT / 2)
        self._leak = np.where(leaks, self._leak / factor**2, np.where(which, 0.0, self._leak))
        for scale, chosen in ((self._stretch, saturates), (self._gain, ~saturates)):
            np.copyto(
                scale, np.minimum(scale * factor, _MOST_IN_ALL), where=which & ~leaks & chosen
            )
        self._predictions.clear()

    def _lower(self, which: Bools, factor: Floats) -> None:
        gains = which & (self._gain > 1)
        leak = (1 / factor - 1) / self.steps[-1].prediction.sensitivity
        self._gain = np.where(gains, np.maximum(self._gain * factor, 1.0), self._gain)
        self._leak = np.where(which & ~gains, self._leak + leak, self._leak)
        self._predictions.clear()


def _agree(ratios: Floats, factor: float) -> Bools:
    return np.asarray(ratios.max(axis=0) < factor * ratios.min(axis=0))
