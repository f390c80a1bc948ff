"""Play a script on a running network, and keep the master's accuracy across its changes."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.accuracy import AlongPath, holding_error
from passivenet_fmi.cosim.driver import Event, Observer
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.state import State
from passivenet_fmi.cosim.step_size import rounded_down
from passivenet_fmi.model.script import Script

# A signal is drawn to this share of its range. Its first move after lying still is no larger.
_FINEST = 1e-5


class Player:
    """The event that makes every sudden change: the script's events, and its signals' steps.

    `listeners` are called after each, and told whether it was one of the events. With a script,
    the loop must be `scripted`.
    """

    def __init__(self, loop: ClosedLoop, script: Script | None) -> None:
        self._loop, self._times, self._pace = loop, [math.inf], None
        self.listeners: list[Callable[[bool], None]] = []
        if script is None:
            return
        assert loop.scripted is not None
        self._plant, self._stages = loop.scripted, list(script.stages[:0:-1])
        signals = {signal for _, _, signal in script.every_signal}
        steps = [signal.times[1:][np.diff(signal.times) == 0] for signal in signals]
        steps = [times[times > 0] for times in steps]
        events = np.array([stage.time for stage in self._stages])
        self._times = [math.inf, *np.unique(np.concatenate([events, *steps]))[::-1].tolist()]
        self._plant.expect(self.next_time)
        self._pace = _Pace(loop, script) if signals else None

    @property
    def next_time(self) -> float:
        return float(self._times[-1])

    def apply(self, state: State) -> None:
        time, is_event = self._times.pop(), False
        while self._stages and self._stages[-1].time <= time:
            self._plant.enter(stage := self._stages.pop())
            self._loop.rewire(stage.offsets, stage.cut)
            is_event = True
        self._plant.expect(self.next_time)
        scales, now = self._loop.scales, max(time, float(state.time))
        state.outputs = scales * self._plant.with_setpoints(state.outputs / scales, now)
        self._loop.master.forget()
        for listener in self.listeners:
            listener(is_event)

    def play(
        self,
        accuracy: AlongPath,
        observers: Sequence[Observer],
        events: Sequence[Event] = (),
        *,
        until: float,
        longest: float = math.inf,
    ) -> None:
        """Run the loop as it is, sampled or not."""
        loop, pace = self._loop, self._pace
        if pace is not None:
            accuracy.driven, pace.on_turn = self._plant.driven, accuracy.swings.excuse
        if loop.sampled is not None:
            loop.run_sampled(
                observers,
                [self, *events],
                until,
                pace=partial(pace.sampled, accuracy) if pace else None,
            )
            return
        self.listeners.append(lambda _: accuracy.start_anew(loop.state.time + loop.quickest / 16))
        loop.run(
            accuracy,
            observers,
            [self],
            until=until,
            longest=longest,
            pace=pace.plain if pace else None,
        )


class _Pace:
    """Says how far the next step may go, given what the signals are about to do.

    No step can be taken back, and none tells what a signal does to the outputs until it is taken.
    So steps end at the signals' corners, and move a signal little further than the last ones did.
    """

    def __init__(self, loop: ClosedLoop, script: Script) -> None:
        self._loop, self._outputs = loop, loop.state.outputs
        self.on_turn: Callable[[], None] = lambda: None
        self._signals = [s for s in {s: 0 for _, _, s in script.every_signal} if np.ptp(s.values)]
        self._ranges = np.array([np.ptp(signal.values) for signal in self._signals])
        corners = [signal.corners(_FINEST) for signal in self._signals]
        self._corners = np.unique(np.concatenate([*corners, [0.0, math.inf]]))
        self._end = self._last = 0.0
        self._slopes = self._heading = np.zeros(len(self._signals))
        # The last two steps: how long each was, and how far it moved each signal.
        self._taken: list[tuple[float, Floats]] = []

    def plain(self, time: float) -> float:
        steps = self._loop.master.step_size
        steps.wanted = min(float(steps.wanted), self._stride(time))
        return self._end - time

    def sampled(self, accuracy: AlongPath, time: float) -> float:
        """The sampled algorithm estimates no error, so what holding a signal costs is done here."""
        loop, before, taken = self._loop, self._outputs, time - self._last
        h, self._outputs = min(self._stride(time), self._end - time), loop.state.outputs
        if accuracy.driven is None or not (accuracy.driven.any() and taken > 0):
            return h
        speeds = np.abs(self._outputs - before) * accuracy.driven / taken
        h = float(rounded_down(h)) if h < self._end - time else h
        while h > max(taken / 16, loop.state.tick):
            prediction = loop.master.sensitivities.predict(h)
            if holding_error(prediction, h * speeds).max() <= accuracy.tolerance:
                break
            h /= 2
        return max(h, loop.state.tick)

    def _stride(self, time: float) -> float:
        if (h := time - self._last) > 0:
            self._taken = [*self._taken[-1:], (h, h * np.abs(self._slopes))]
        self._last = time
        self._look_ahead(time)
        speeds = np.maximum(np.abs(self._slopes), 1e-300)
        longest = _FINEST / speeds
        for h, moved in self._taken:
            longest = np.maximum(
                longest, 2 * np.minimum(moved / speeds, np.sqrt(h * moved / speeds))
            )
        recent = 2 * max((h for h, _ in self._taken), default=math.inf)
        return max(float(longest.min(initial=recent)), self._loop.state.tick)

    def _look_ahead(self, time: float) -> None:
        """Find the corners about this time, and the slopes between them as shares of the ranges."""
        reached = time * (1 + 1e-11) + self._loop.state.tick / 2
        if reached < self._end:
            return
        after = int(self._corners.searchsorted(reached, "right"))
        start, end = self._corners[after - 1 : after + 1].tolist()
        self._end = end
        rises = [signal.at(end, before=True) - signal.at(start) for signal in self._signals]
        self._slopes = np.array(rises) / self._ranges / (end - start)
        if (self._slopes * self._heading < 0).any():
            self.on_turn()
        self._heading = np.where(self._slopes != 0, np.sign(self._slopes), self._heading)
