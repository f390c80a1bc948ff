"""Sampled loops of agents with several ports, from exact models."""

import control
import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.matrices import has_positive_real_part, magnitudes
from passivenet_fmi.analysis.sampled import period as period_module
from passivenet_fmi.analysis.sampled.period import longest_period, unchecked_frequency
from passivenet_fmi.synthesis.edge_filter.modes import Modes
from tests.support.matrix_responses import body, growth, identified_ports, least_real, weighted
from tests.support.passivity import exact_dynamics

GYROSCOPE = body([1, 2], [[1, -5], [5, 0.5]])


@pytest.mark.parametrize("ports", [1, 2, 5])
def test_pivots_agree_with_eigenvalues_in_any_units(ports):
    rng = np.random.default_rng(ports)
    matrices = rng.normal(size=(400, ports, ports, 2)) @ [1, 1j] + 0.6 * ports * np.eye(ports)
    units, positive = 10 ** rng.uniform(-8, 8, ports), least_real(matrices) > 0
    assert 50 < positive.sum() < 350
    assert (has_positive_real_part(units[:, np.newaxis] * matrices * units) == positive).all()
    assert (magnitudes(matrices) >= (1 - 1e-12) * np.linalg.norm(matrices, 2, axis=(1, 2))).all()


@pytest.mark.parametrize("ticks", [0, 1])
@pytest.mark.parametrize("most_states", [200, 0])
def test_the_period_of_skew_agents_is_not_that_of_their_ports(most_states, ticks, monkeypatch):
    monkeypatch.setattr(period_module, "MOST_DENSE_STATES", most_states)
    agents, wiring, gains = [GYROSCOPE] * 4, weighted(nx.cycle_graph(4), [1, 2]), np.full(4, 1.0)
    identified = identified_ports(agents, wiring, gains)
    period = longest_period(identified, ticks=ticks).seconds
    below, above = (
        growth(agents, wiring, gains, h, delay=ticks * h) for h in (period, 1.1 * period)
    )
    assert below < 1 < above
    assert unchecked_frequency(identified) is None


def test_a_loop_that_only_the_coupling_makes_unstable_is_suspect():
    # Each force also pushes sideways, so the edges' springs drive a whirl.
    agent = body([1, 1], [[0.5, -1], [1, 0.5]], positions=True)
    lagging = agent * np.array([[1, 0.5], [-0.5, 1]])
    wiring, gains = weighted(nx.path_graph(2), [1, 1]), np.array([4.0])
    assert growth([lagging] * 2, wiring, gains, 1e-4) > 1 + 1e-6
    identified = identified_ports([lagging] * 2, wiring, gains)
    assert unchecked_frequency(identified) > 2
    assert longest_period(identified).kind == "unknown"


def test_an_unstable_mode_that_two_inputs_share_counts_once():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    agents = [None, control.ss(np.diag([1.0, -2.0]), turn.T, turn, 0)]
    wiring, gains = weighted(nx.path_graph(2), [1, 3]), np.array([5.0])
    period = longest_period(identified_ports(agents, wiring, gains)).seconds
    assert growth(agents, wiring, gains, period) < 1 < growth(agents, wiring, gains, 1.1 * period)


@pytest.mark.parametrize("ports", [2, 8])
def test_like_ports_are_predicted_as_one_is(ports):
    graph, gains = nx.cycle_graph(5), np.full(5, 20.0)
    leads, lags = np.array([[0.0, 0.3, 0.5, 2.0], [0.0, 20.0, 40.0, 300.0]])
    agents = [body(np.ones(ports), np.eye(ports))] * 5
    one = identified_ports([exact_dynamics([1], [1, 1])] * 5, weighted(graph, [1]), gains)
    several = identified_ports(agents, weighted(graph, np.ones(ports)), gains)
    expected, found = (Modes(loop, 0.1, 0.15, 10.0).predict(leads, lags) for loop in (one, several))
    assert np.isfinite(expected.time).tolist() == [False, True, True, True]
    assert np.array(found)[:, 1:] == pytest.approx(np.array(expected)[:, 1:], rel=1e-5)
    assert found.time[0] == np.inf
