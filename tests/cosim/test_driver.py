import math
from dataclasses import replace

import numpy as np
import pytest

from passivenet_fmi.cosim.driver import integrate
from passivenet_fmi.cosim.observers import Readings
from passivenet_fmi.cosim.open_loop import OpenLoop
from passivenet_fmi.cosim.rest import Criteria, Motion, RestDetector
from passivenet_fmi.cosim.state import OwnClocks, SharedClock
from tests.support.plants import Linear, MockPlant

NO_LIMIT = np.full(2, np.inf)


def lags():
    return MockPlant([Linear([1], [1, 1]), Linear([1], [2, 1])])


class Switch:
    """Takes the inputs to zero at each of its times."""

    def __init__(self, inputs, *times):
        self.inputs, self.times, self.landed = inputs, list(times), []

    @property
    def next_time(self):
        return self.times[0] if self.times else math.inf

    def apply(self, state):
        self.inputs[:] = 0
        self.landed.append(state.time)
        self.times.pop(0)


@pytest.mark.parametrize("own_clocks", [False, True])
def test_the_driver_lands_on_events_and_on_the_end(own_clocks):
    plant, inputs = lags(), np.ones(2)
    if own_clocks:
        state, steps = OwnClocks.started(plant, inputs, NO_LIMIT, np.ones(2, bool)), [0.3, 0.07]
    else:
        state, steps = SharedClock(plant, inputs, NO_LIMIT), 0.3
    switch = Switch(inputs, 1.0, 5.0)
    algorithm = OpenLoop(inputs, lambda _: np.array(steps)[()])
    integrate(plant, algorithm, [switch], [], state=state, until=2.5)
    assert switch.landed == [pytest.approx(1.0)]
    assert state.time == pytest.approx(2.5)
    exact = [-math.expm1(-1 / t) * math.exp(-1.5 / t) for t in (1, 2)]
    assert state.outputs == pytest.approx(exact)


def test_an_observer_stops_each_clock_and_a_later_call_goes_on():
    plant = lags()
    state = OwnClocks.started(plant, np.ones(2), NO_LIMIT, np.ones(2, bool))
    for total in ([2, 5], [4, 10]):
        algorithm, readings = OpenLoop(np.ones(2), lambda _: 1.0), Readings(state, np.array([2, 5]))
        integrate(plant, algorithm, [], [readings], state=state)
        assert state.time.tolist() == total


def test_no_agent_is_run_past_its_stop_time():
    plant = lags()
    plant.limits = replace(plant.limits, stop_time=np.array([2.5, 4.0]))
    state = OwnClocks.started(plant, np.ones(2), NO_LIMIT, np.ones(2, bool))
    integrate(plant, OpenLoop(np.ones(2), lambda _: 1.0), [], [], state=state)
    assert state.time.tolist() == [2.5, 4.0]


class TwoLags:
    ports, start = 2, np.zeros(2)

    def __init__(self, *times):
        self.times = np.array(times)

    def advance(self, state, u, h):
        return u + (state - u) * np.exp(-h / self.times)

    def output(self, state, u):
        return state


def test_an_agent_with_two_ports_rests_when_both_do():
    plant = MockPlant([TwoLags(1, 1), TwoLags(1, 100)])
    state = OwnClocks.started(plant, np.ones(4), NO_LIMIT, np.ones(2, bool))
    detector = RestDetector(state, Criteria(first_window=0.1, resolution=1e-3))
    integrate(plant, OpenLoop(np.ones(4), lambda k: 0.1 * 1.1**k), [], [detector], state=state)
    assert detector.motion.tolist() == [Motion.RESTS] * 2
    assert state.outputs == pytest.approx(1, abs=1e-7)
    assert state.time[0] < 40 and state.time[1] > 1500
