import networkx as nx
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

from passivenet_fmi.cosim.observers import Thinned
from passivenet_fmi.model.compensation import Compensation, Washout
from passivenet_fmi.model.controllers import Integral, Lag, Proportional
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.study.following import survey_and_follow
from tests.support import truth
from tests.support.plants import Linear, MockPlant

OFFSETS = np.array([0.0, 1.0, -2.0])


def followed(num, den, gain, tolerance, controller=None, washout=None, *, interval=0.25, **options):
    wiring = truth.wire(nx.cycle_graph(3), OFFSETS)
    blocks = []
    summary = survey_and_follow(
        MockPlant([Linear(num, den) for _ in OFFSETS], **options),
        blocks.append,
        interconnection=Interconnection(
            wiring, controller or Proportional(), Compensation(washout)
        ),
        gains=np.full(3, float(gain)),
        stop=4.0,
        interval=interval,
        tolerance=tolerance,
    )
    return summary, *[np.concatenate(parts) for parts in zip(*blocks, strict=True)][:2]


def exact(num, den, edge_num, edge_den, times):
    """On a triangle, each offset from the mean is followed by 3·G·C / (1 + 3·G·C)."""
    forward = 3 * np.polymul(num, edge_num)
    a, b, c, d = signal.tf2ss(forward, np.polyadd(np.polymul(den, edge_den), forward))
    steps = [c @ np.linalg.solve(a, expm(a * t) - np.eye(len(a))) @ b + d for t in times]
    return np.outer(np.ravel(steps), OFFSETS - OFFSETS.mean())


@pytest.mark.parametrize(
    ("num", "den", "gain", "controller", "washout", "edge"),
    [
        ([1], [1, 1], 0.5, None, None, ([0.5], [1])),
        ([1], [1, 1], 1e6, None, None, ([1e6], [1])),
        ([1], [1, 0], 2, None, None, ([2], [1])),
        ([1, 2], [1, 1], 50, None, None, ([50], [1])),
        ([1], [1, 3, 3, 1], 1, None, None, ([1], [1])),
        ([1], [1, 1], 1, Integral(), None, ([1], [1, 0])),
        ([1], [1, 1], 3, Lag(0.2), None, ([3], [0.2, 1])),
        ([1], [1, 3, 3, 1], 100, None, Washout(1.2, 0.3), ([100, 30], [121, 0.3])),
    ],
    ids=["weak", "stiff", "integrator", "feedthrough", "third", "integral", "lag", "washout"],
)
def test_linear_loops_are_followed_to_the_tolerance(num, den, gain, controller, washout, edge):
    summary, times, outputs = followed(num, den, gain, 1e-3, controller, washout)
    assert times == pytest.approx(np.arange(17) / 4, abs=0)
    assert np.abs(outputs - exact(num, den, *edge, times))[1:].max() < 2e-3
    assert summary.steps < 1500
    assert summary.warnings == ()


def test_the_scheme_is_of_second_order():
    errors, steps = [], []
    for tolerance in (1e-5, 1e-7):
        summary, times, outputs = followed([1], [1, 1], 0.5, tolerance)
        errors.append(np.abs(outputs - exact([1], [1, 1], [0.5], [1], times)).max())
        steps.append(summary.steps)
    assert np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) > 1.8


def test_constant_steps_are_shortened_to_suit_the_gain():
    _, times, outputs = followed([1], [1, 1], 100, 1e-3, interval=0.01, constant_step=True)
    assert np.abs(outputs - exact([1], [1, 1], [100], [1], times)).max() < 1e-3


@pytest.mark.parametrize("interval", [None, 0.3, 100.0])
def test_the_rows_begin_at_zero_and_end_at_stop(interval):
    _, times, _ = followed([1], [1, 1], 1, None, interval=interval)
    assert (times[0], times[-1]) == (0, 4)
    assert (np.diff(times) > 0).all()


def test_a_tolerance_below_the_noise_is_said_to_be():
    summary, _, _ = followed([1], [1, 1], 1, 1e-6, noise=1e-3)
    assert "below the noise" in summary.warnings[0]


def test_thinning_keeps_even_rows_and_the_last():
    rows = Thinned(max_rows=10)
    for time in range(103):
        rows.add(float(time), np.array([time]), np.zeros(1))
    assert rows.arrays()[0].tolist() == [*range(0, 103, 16), 102]


def test_errors_stay_bounded_over_forty_swings():
    _, times, outputs = followed([1], [1, 0], 300, 1e-2, Integral())
    assert np.abs(outputs - exact([1], [1, 0], [300], [1, 0], times)).max() < 4e-2
