"""The one loop that steps agents, and the three ways to extend it."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from passivenet_fmi.cosim.state import PerClock, State
from passivenet_fmi.plant.interface import Plant


class Algorithm(Protocol):
    """Chooses the inputs and the length of each step."""

    def step(self, plant: Plant, state: State, longest: PerClock) -> None:
        """Advance the state once, by no more than `longest`."""

    def restart(self) -> None:
        """Forget what the past steps suggest, since something sudden has happened."""


class Event(Protocol):
    """A change at known times. The driver lands on each, and restarts the algorithm."""

    @property
    def next_time(self) -> float:
        """When to be applied next, or infinity."""

    def apply(self, state: State) -> None:
        """Make the change, and move `next_time` on."""


class Observer(Protocol):
    """Records a run, or ends it with `state.stop`."""

    def observe(self, state: State) -> None:
        """Called after each step."""


class Paced:
    """An algorithm whose steps go no further than `pace(time)` from a shared clock's time."""

    def __init__(self, algorithm: Algorithm, pace: Callable[[float], float]) -> None:
        self._algorithm, self._pace, self.restart = algorithm, pace, algorithm.restart

    def step(self, plant: Plant, state: State, longest: PerClock) -> None:
        self._algorithm.step(plant, state, min(float(longest), self._pace(float(state.time))))


def integrate(
    plant: Plant,
    algorithm: Algorithm,
    events: Sequence[Event],
    observers: Sequence[Observer],
    *,
    state: State,
    until: PerClock = math.inf,
) -> None:
    """Advance `state` until each clock is stopped by an observer, is at `until`, or is at its end.

    A later call goes on from where this one ends.
    """
    state.resume()
    end = np.minimum(until, state.end)
    while True:
        event = min(events, key=lambda event: event.next_time, default=None)
        due = math.inf if event is None else event.next_time
        target: PerClock = np.minimum(end, due) if np.ndim(end) else min(float(end), due)
        while state.goes_on(target):
            algorithm.step(plant, state, target - state.time)
            for observer in observers:
                observer.observe(state)
        if event is None or state.is_stopped or np.all(due > end):
            return
        event.apply(state)
        algorithm.restart()
