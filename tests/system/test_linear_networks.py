"""Claims about linear networks, against their exact discretisation."""

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.synthesis.edge_filter.candidates import Candidates
from tests.support.linear_networks import LinearNetwork, claims


@pytest.mark.parametrize("seed", [0, 2, 5, 9, 18])
def test_no_claim_goes_beyond_the_exact_discretisation(seed):
    verdict, is_stable, shares = claims(seed)
    assert verdict == ("met" if is_stable else "not-settled")
    for share in shares:
        assert 0.7 <= share < 1 if is_stable else share is None


def ringing(lag, frequency, damping, share):
    """A lag beside a resonance."""
    mode = np.array([1 / frequency**2, 2 * damping / frequency, 1.0])
    return np.polyadd(mode, [share * lag, share]), np.polymul(mode, [lag, 1.0]), 0.0


def beside_a_lag(agent, gain):
    lag = np.array([1.0]), np.array([1.0, 1.0]), 0.0
    return LinearNetwork([agent, lag], nx.path_graph(2), [1.0, -0.4], gain)


def test_the_margins_hold_for_every_smaller_gain_and_delay():
    """This loop is unstable with 0.1 s more delay, and stable again with 0.45 s."""
    network, filtered = beside_a_lag(ringing(0.773, 31.8, 0.00786, -0.0985), 5.42), (0.5455, 4.143)
    deployment = Deployment(0.158, delay=0.17, lead=filtered[0], lag=filtered[1])
    gain, delay = network.studied(deployment)[1].margins
    assert gain > 2 and delay > 0.07
    for share in np.linspace(0, 1, 40):
        assert network.radius(0.158, 0.17, gain**share, *filtered) < 1
        assert network.radius(0.158, 0.17 + share * delay, 1.0, *filtered) < 1


def test_a_margin_is_really_run_where_ticks_are_far_shorter_than_a_swing(monkeypatch):
    late = np.array([1.0]), np.array([100.0, 1.0]), 20.0
    network = LinearNetwork([late, late], nx.path_graph(2), [1.0, -1.0], 3.0)
    assert network.growth(3.0) < 0 < network.growth(4.5)
    # A model that is far too hopeful must not stand.
    monkeypatch.setattr(Candidates, "margins", lambda *_: (4.0, 0.0))
    judgement, found = network.studied(Deployment(0.01, lag=0.0))
    assert judgement.verdict == "missed" and found.margins[0] < 1.5


def test_a_loop_that_is_stable_only_when_sampled_is_met():
    network = beside_a_lag(ringing(1.0, 60.0, 0.002, 0.3), 8.34)
    assert network.radius(0.1, 0.0, 1.0, 0.2, 1.0) < 0.95
    assert network.studied(Deployment(0.1, lead=0.2, lag=1.0))[0].verdict == "met"


def assert_figures(found, errors, step):
    band, figures = 1.05 * found.design.epsilon, found.checked.transient
    reached = step * (1 + np.flatnonzero(errors > band)[-1])
    assert figures.time_to_goal == pytest.approx(reached, rel=0.03)
    assert figures.peak_error == pytest.approx(errors.max(), rel=0.03)


def test_swings_between_ticks_count():
    network = beside_a_lag(ringing(0.7, 2 * np.pi / 0.08, 0.02, 0.1), 3.0)
    _, found = network.studied(Deployment(0.08, delay=0.01, lag=0.0))
    assert_figures(found, network.errors(0.001, 8000, 0.08, 0.01), 0.001)


def test_a_slow_tail_under_high_gain_is_timed():
    walls = (np.array([30.0, 1.0]), np.polymul([100.0, 1.0], [1.0, 1.0]), 0.0)
    network = LinearNetwork(
        [walls, (np.array([1.0]), np.array([3.0, 1.0]), 0.0)], nx.path_graph(2), [20, 19], 50.0
    )
    assert_figures(network.studied()[1], network.errors(0.01, 40_000), 0.01)
