"""The detector of rest, on signals whose closed forms are known."""

from dataclasses import replace

import numpy as np
import pytest

from passivenet_fmi.cosim.driver import integrate
from passivenet_fmi.cosim.open_loop import OpenLoop
from passivenet_fmi.cosim.rest import Criteria, Motion, RestDetector
from passivenet_fmi.cosim.state import OwnClocks
from tests.support.plants import MockPlant

RESOLUTION = 1e-5


class Signal:
    start = 0.0

    def __init__(self, of_time):
        self.of_time = of_time

    def advance(self, time, u, h):
        return time + h

    def output(self, time, u):
        return self.of_time(time)


def watch(of_time, *, noise=0.0, stop_time=np.inf, growth=1.07, **criteria):
    """Return the motion, the time that it took to tell, the last output and its uncertainty."""
    plant = MockPlant([Signal(of_time)], noise=noise)
    plant.limits = replace(plant.limits, stop_time=stop_time)
    state = OwnClocks.started(plant, np.zeros(1), np.full(1, np.inf), np.ones(1, bool))
    criteria = Criteria(first_window=0.1, resolution=RESOLUTION, earliest_drift=1.0, **criteria)
    detector = RestDetector(state, criteria)
    steps = OpenLoop(np.zeros(1), lambda k: 0.01 * growth**k)
    integrate(plant, steps, [], [detector], state=state, until=1e15)
    return Motion(detector.motion[0]), state.time[0], state.outputs[0], detector.uncertainty[0]


def lag(t):
    return -np.expm1(-t)


@pytest.mark.parametrize(
    ("of_time", "end", "within"),
    [
        (lag, 1, 45),
        (lambda t: lag(t) + 1e-3 * lag(t / 1e6), 1.001, 1e8),
        (lambda t: 1 - np.exp(-t / 20) * np.cos(t), 1, 900),
        (lambda t: 1 / (1 + t), 0, 1e7),
        (lambda t: 1 / np.sqrt(1 + t), 0, 1e13),
    ],
    ids=["lag", "hidden-mode", "ringing", "drag", "cubic-drag"],
)
def test_rest_is_found_soon_and_within_its_uncertainty(of_time, end, within):
    motion, time, output, uncertainty = watch(of_time)
    assert motion is Motion.RESTS and time < within
    assert abs(output - end) <= uncertainty + 1e-15 <= RESOLUTION


@pytest.mark.parametrize("noise", [1e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("growth", [1.07, 1.01], ids=["few-readings", "many"])
def test_noise_that_nobody_declared_is_measured(noise, growth):
    motion, time, output, uncertainty = watch(lag, noise=noise, growth=growth)
    assert motion is Motion.RESTS and time < 200
    assert abs(output - 1) <= uncertainty <= max(4 * noise, RESOLUTION)


def test_a_slow_mode_is_looked_for_under_noise():
    def both(t):
        return lag(t) + 0.1 * lag(t / 1e5)

    motion, _, output, uncertainty = watch(both, noise=1e-4, horizon=lambda _: 4096.0)
    assert motion is Motion.RESTS
    assert abs(output - 1.1) <= uncertainty


@pytest.mark.parametrize(
    ("of_time", "expected", "within"),
    [
        (lambda t: 3 * t, Motion.DRIFTS, 2),
        (lambda t: lag(t) + 1e-3 * t, Motion.DRIFTS, 200),
        (lambda t: t * t + t, Motion.DRIFTS, 1e4),
        (np.sqrt, Motion.DRIFTS, 1e4),
        (np.sin, Motion.OSCILLATES, 1e4),
        (lambda t: np.exp(t), Motion.DIVERGES, 15),
    ],
    ids=["ramp", "lag-and-ramp", "parabola", "diffusion", "sine", "growth"],
)
def test_motion_without_end_is_told_apart(of_time, expected, within):
    motion, time, *_ = watch(of_time)
    assert motion is expected and time < within


def test_an_event_before_the_earliest_time_is_waited_for():
    motion, _, output, _ = watch(lambda t: lag(t) + lag(max(t - 500, 0)), earliest=600.0)
    assert (motion, output) == (Motion.RESTS, pytest.approx(2))


@pytest.mark.parametrize(("stop_time", "rests"), [(3.0, False), (14.0, True)])
def test_at_a_stop_time_only_a_small_tail_counts_as_rest(stop_time, rests):
    motion, time, output, uncertainty = watch(lag, stop_time=stop_time)
    assert (motion is Motion.RESTS, time) == (rests, stop_time)
    assert not rests or abs(output - 1) <= uncertainty < 1e-3


def test_a_slow_swing_after_a_fast_one_is_not_called_lasting():
    def swings(t):
        return np.exp(-300 * t) * np.sin(3000 * t) + np.exp(-t) * np.cos(40 * t)

    plant = MockPlant([Signal(swings)])
    state = OwnClocks.started(plant, np.zeros(1), np.full(1, np.inf), np.ones(1, bool))
    detector = RestDetector(state, Criteria(first_window=1e-4, resolution=1e-2))
    # Steps that follow each swing, as the master's do.
    steps = OpenLoop(np.zeros(1), lambda k: min(1e-4 * 1.02 ** max(k - 200, 0), 0.005))
    integrate(plant, steps, [], [detector], state=state)
    assert detector.motion[0] == Motion.RESTS


@pytest.mark.parametrize("begins", [2, 3, 5, 8])
def test_a_late_smooth_swing_is_not_taken_for_noise(begins):
    def swing(t):
        return lag(50 * t) + 3e-4 * np.exp(-((t / begins / 4) ** 2)) * np.sin(4 * np.log1p(t))

    plant = MockPlant([Signal(swing)])
    state = OwnClocks.started(plant, np.zeros(1), np.full(1, np.inf), np.ones(1, bool))
    detector = RestDetector(state, Criteria(first_window=0.01, resolution=1e-6))
    integrate(plant, OpenLoop(np.zeros(1), lambda k: 1e-4 * 1.01**k), [], [detector], state=state)
    assert detector.motion[0] == Motion.RESTS and detector.noise[0] < 1e-12
    assert abs(state.outputs[0] - 1) < 1e-6
