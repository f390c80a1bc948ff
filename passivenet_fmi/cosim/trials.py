"""Short runs that put a claim of stability to the test, on the agents themselves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.accuracy import EvenSteps
from passivenet_fmi.cosim.events import Kick
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.response import column
from passivenet_fmi.cosim.ringing import Ringing
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.settling import Settling, kick, settle

# A block holds this many swings of the loop, and at least this many ticks.
_BLOCK_SWINGS, _BLOCK_TICKS = 1.5, 8
# A run may take this many ticks, or this many blocks if those are more, but never the third figure.
_TICKS, _BLOCKS, _MOST_TICKS = 2048, 32, 32768
_LEAST_TICKS_TO_A_SWING = 256
# The master follows a resonance with this many steps to a swing, for at most this many swings.
STEPS_TO_A_SWING, _MOST_SWINGS = 20, 3000
# Swings of up to this many times the kick's size are still small.
_SMALL = 4.0
# A barely damped loop makes this many times as much of a noise.
_AMPLIFIED = 8.0


class Seen(NamedTuple):
    """`decays` is None where a stop time came first. `swings` are the first and the last."""

    decays: bool | None
    ticks: int = 0
    seconds: float = 0.0
    swings: tuple[float, float] = (0.0, 0.0)


class Expected(NamedTuple):
    """What the agents' local models say.

    `crossover` is the highest frequency at which the loop swings. `reaction` is the most by which
    each agent's reaction at the steady state exceeds the one in its survey. `damping` is the least
    rate at which an agent's own swings fade.
    """

    crossover: float = 0.0
    reaction: float | Floats = math.inf
    damping: float = math.inf


class Trials:
    """Runs on a `loop` that has `rested`, and on others from `start`.

    Those are brought to rest as that one was: with this `timing`, or with continuous controllers.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        rested: Settling,
        start: Callable[[], ClosedLoop],
        epsilon: float,
        expected: Expected,
        timing: Timing | None = None,
    ) -> None:
        self._at_rest: ClosedLoop | None = loop
        self._start, self._epsilon, self._noise = start, epsilon, max(rested.noise, loop.noise)
        self._cycle = 2 * math.pi / expected.crossover if expected.crossover else 0.0
        self._expected, self._timing = expected, timing
        self._seen: dict[tuple[str, Timing], Seen] = {}
        self.constant_step = loop.constant_step

    def from_start(self, timing: Timing) -> Seen:
        """Run the sampled loop from the agents' initial states."""
        if ("start", timing) not in self._seen:
            self._at_rest, loop = None, self._start()
            motion = max(
                np.abs(loop.edge_errors).max(), column(loop.responses, "free_motion").max()
            )
            loop.sample(timing)
            self._seen["start", timing] = self._run(loop, max(self._epsilon, motion), [])
        return self._seen["start", timing]

    def from_rest(self, timing: Timing) -> Seen:
        """Give the sampled loop a kick at its steady state."""
        if ("rest", timing) not in self._seen:
            if (loop := self._rested()) is None:
                return Seen(None)
            loop.sample(self._affordable(loop, timing))
            # A pulse that is far shorter than the loop's swings would go on to move it too far.
            slowed = np.minimum(column(loop.responses, "time_scale"), self._cycle / 2 / math.pi)
            durations = np.maximum(np.maximum(loop.time_scales, slowed), timing.period)
            pulse, size = kick(loop, self._epsilon, self._noise, durations)
            self._seen["rest", timing] = seen = self._run(loop, size, [pulse])
            loop.unsample()
            # Swings that stayed small are no harm to the next trial, and settling anew is dear.
            self._at_rest = loop if seen.decays or 0 < seen.swings[1] <= _SMALL * size else None
        return self._seen["rest", timing]

    def resolved(self, frequency: float) -> Seen:
        """Give the continuous loop a sharp kick, and follow swings of this frequency."""
        if (loop := self._rested()) is None:
            return Seen(None)
        state, cycle = loop.state, 2 * math.pi / frequency
        step = max(cycle / STEPS_TO_A_SWING, state.tick)
        heard = column(loop.responses, "dead_time")
        durations = np.minimum(loop.time_scales, np.maximum(max(cycle / 4, 2 * step), 2 * heard))
        pulse, size = kick(loop, self._epsilon, self._noise, durations)
        block = max(_BLOCK_SWINGS * cycle, _BLOCK_TICKS * step, 2 * float(heard.max()))
        longest = _MOST_SWINGS * STEPS_TO_A_SWING * step
        ringing, began = self._ringing(loop, size, min(block, longest / 8), longest), state.time
        loop.run(EvenSteps(step, 1e-3 * size), [ringing], [pulse])
        loop.coupling.disturbance = None
        self._at_rest = loop if ringing.decays else None
        period = min(cycle, self._cycle or cycle) / _LEAST_TICKS_TO_A_SWING
        period -= period % self.constant_step if self.constant_step else 0.0
        if ringing.decays and period and loop.coupling.edge_states.size:
            # The master damps a controller's state, so a loop with no loss would pass for stable.
            return self.from_rest(Timing(period))
        return _seen(ringing, 0, state.time - began)

    def _rested(self) -> ClosedLoop | None:
        if self._at_rest is None:
            loop = self._start()
            if self._timing is not None:
                loop.sample(self._timing)
            self._at_rest = loop if settle(loop, self._epsilon, depth=1.0).failure is None else None
        if self._at_rest is not None:
            # A sensitivity that is far too large would mute the kick, and the coupling too.
            self._at_rest.master.sensitivities.cap(self._expected.reaction)
        return self._at_rest

    def _block(self, loop: ClosedLoop, timing: Timing) -> float:
        late = timing.delay + float(column(loop.responses, "dead_time").max())
        # A loop that delay upsets swings with a period of two to four times that delay.
        return max(_BLOCK_SWINGS * max(self._cycle, 4 * late), _BLOCK_TICKS * timing.period)

    def _affordable(self, loop: ClosedLoop, timing: Timing) -> Timing:
        """Ticks so short that no swing would be seen are merged, which adds a little delay."""
        longest = (self._cycle or 2 * math.pi * loop.quickest) / _LEAST_TICKS_TO_A_SWING
        wanted = min(_BLOCKS * self._block(loop, timing) / _MOST_TICKS, longest)
        return timing._replace(period=timing.period * max(wanted // timing.period, 1))

    def _run(self, loop: ClosedLoop, size: float, events: list[Kick]) -> Seen:
        assert loop.sampled is not None
        period, began = loop.sampled.timing.period, loop.state.time
        block = self._block(loop, loop.sampled.timing)
        longest = min(max(_TICKS * period, _BLOCKS * block), _MOST_TICKS * period)
        ringing = self._ringing(loop, size, min(block, longest / 8), longest)
        try:
            loop.run_sampled([ringing], events)
        except FmuError:
            # The agents bore the continuous loop, so it is this one that has driven them too far.
            ringing.decays = False
            ringing.swings.append(math.inf)
        return _seen(ringing, loop.sampled.ticks, loop.state.time - began)

    def _ringing(self, loop: ClosedLoop, size: float, block: float, longest: float) -> Ringing:
        floor = _AMPLIFIED * self._noise
        size = max(size, floor)
        return Ringing(
            loop.state,
            loop.wiring,
            size=size,
            floor=floor,
            block=block,
            longest=longest,
            damping=self._expected.damping,
        )


def _seen(ringing: Ringing, ticks: int, seconds: float) -> Seen:
    swings = ringing.swings or [0.0]
    return Seen(ringing.decays, ticks, seconds, (swings[0], swings[-1]))
