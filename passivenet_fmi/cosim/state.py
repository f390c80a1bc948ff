"""Where a run has got to, and whether its agents share a clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.plant.interface import Plant

# One value for each clock. A shared clock uses plain floats, to spare NumPy's cost for each call.
PerClock: TypeAlias = float | Floats

# No run goes on for longer than this many seconds: 300,000 years, where a step of 1 ms is lost.
LONGEST_RUN = 1e13
# A time counts as reached within this share of it, which covers the rounding of many steps.
_REACHED = 1 - 1e-12
# An output beyond this has overflowed in all but name, as its square would.
_HUGE = 1e150


class State(ABC):
    """The latest inputs and outputs of a plant, the `time` of each clock, and the `steps` taken.

    `running` has an entry for each clock, and `stop` clears it. `tick` is the constant step that
    a clock's agents need, or zero. No clock goes past its `end`. Where a formation may travel,
    `frame` takes that motion off the outputs.
    """

    time: PerClock
    tick: PerClock
    end: PerClock
    running: Bools
    frame: Callable[[Floats], Floats] | None = None

    def __init__(self, plant: Plant, inputs: Floats, outputs: Floats) -> None:
        self.layout = plant.limits.layout
        self.inputs, self.outputs, self.steps = inputs, outputs, 0

    @abstractmethod
    def advance(self, plant: Plant, inputs: Floats, h: PerClock) -> None:
        """Hold the inputs for a step."""

    @abstractmethod
    def goes_on(self, until: PerClock) -> bool:
        """Let the clocks run that are neither stopped nor at `until`, and say if there are any."""

    @abstractmethod
    def largest(self, by_signal: Floats) -> PerClock:
        """The largest value among the signals on each clock."""

    @abstractmethod
    def spread(self, by_clock: Any) -> Any:
        """Each clock's value, in a form that broadcasts over the signals."""

    @property
    def relative(self) -> Floats:
        """The outputs, as far as they have to come to rest."""
        return self.outputs if self.frame is None else self.frame(self.outputs)

    def resume(self) -> None:
        self._stopped = np.zeros_like(self.running)

    def stop(self, which: Bools | bool = True) -> None:
        self._stopped |= which
        self.running = self.running & ~self._stopped

    @property
    def is_stopped(self) -> bool:
        return bool(self._stopped.all())

    def has_reached(self, time: PerClock) -> Bools:
        return np.asarray(self.time >= _REACHED * time - self.tick / 2)


class SharedClock(State):
    """Coupled agents, started afresh. They step together, and the failure of one is raised."""

    time: float
    tick: float
    end: float

    def __init__(self, plant: Plant, inputs: Floats, max_steps: Floats) -> None:
        super().__init__(plant, inputs, plant.start(inputs, max_steps))
        self.time, self.tick = 0.0, float(max_steps[plant.limits.constant_step].max(initial=0.0))
        self.end = min(float(np.min(plant.limits.stop_time)) - self.tick / 2, LONGEST_RUN)
        self.running = np.ones(1, dtype=bool)
        self.resume()

    def advance(self, plant: Plant, inputs: Floats, h: PerClock) -> None:
        self.inputs, self.outputs = inputs, plant.step(inputs, h)
        self.time += float(h)
        self.steps += 1

    def goes_on(self, until: PerClock) -> bool:
        self.running[0] = going = (
            self.time < _REACHED * float(until) - self.tick / 2 and not self._stopped[0]
        )
        return going

    def largest(self, by_signal: Floats) -> float:
        return float(by_signal.max())

    def spread(self, by_clock: Any) -> Any:
        return by_clock


class OwnClocks(State):
    """Separate agents, each with its own step. Only those in `which` are `taking_part`.

    One that has `failed` keeps its last outputs, and the others go on. Whatever is done with this
    state must be done agent by agent, so that no result depends on how agents are grouped.
    """

    time: Floats
    tick: Floats
    end: Floats

    def __init__(
        self,
        plant: Plant,
        inputs: Floats,
        outputs: Floats,
        max_steps: Floats,
        which: Bools,
        time: Floats,
    ) -> None:
        super().__init__(plant, inputs, np.zeros(len(inputs)))
        # The `max_steps` of the others mean nothing, and may be infinite.
        self.time, self.tick = time, np.where(plant.limits.constant_step & which, max_steps, 0.0)
        self.end = np.minimum(plant.limits.stop_time - self.tick / 2, LONGEST_RUN)
        self.taking_part, self.running = which.copy(), which.copy()
        self.failed, self.last_step = np.zeros_like(which), np.full(len(which), np.inf)
        self._read(outputs)
        self.resume()

    @classmethod
    def started(cls, plant: Plant, inputs: Floats, max_steps: Floats, which: Bools) -> Self:
        """Start the agents in `which` afresh, and leave the others alone."""
        outputs = plant.start(inputs, max_steps, which=which, tolerant=True)
        return cls(plant, inputs, outputs, max_steps, which, np.zeros(len(which)))

    def advance(self, plant: Plant, inputs: Floats, h: PerClock) -> None:
        self.inputs = np.where(self.spread(self.running), inputs, self.inputs)
        self.last_step = np.where(self.running, h, self.last_step)
        h = np.where(self.running, h, 0.0)
        self._read(plant.step(self.inputs, h, tolerant=True))
        self.time = self.time + h * self.running
        self.steps += 1

    def goes_on(self, until: PerClock) -> bool:
        self.running = ~(self._stopped | self.failed | self.has_reached(until))
        return bool(self.running.any())

    def resume(self) -> None:
        self._stopped = ~self.taking_part

    def largest(self, by_signal: Floats) -> Floats:
        return self.layout.largest(by_signal)

    def spread(self, by_clock: NDArray[Any]) -> NDArray[Any]:
        return self.layout.spread(by_clock)

    def _read(self, outputs: Floats) -> None:
        sound = self.largest(np.abs(outputs)) < _HUGE
        self.failed = self.failed | (self.running & ~sound)
        self.running = self.running & sound
        self.outputs = np.where(self.spread(self.running), outputs, self.outputs)
