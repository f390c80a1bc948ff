from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.analysis.sampled import period as period_module
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.sampled.period import longest_period
from passivenet_fmi.model.compensation import Compensation, OutputFeedback, Washout
from passivenet_fmi.model.controllers import Integral, Lag, Proportional, Saturating
from passivenet_fmi.model.interconnection import Interconnection
from tests.support.passivity import exact_dynamics, measured_linear, sampled_growth
from tests.support.truth import wire

LAG, INTEGRATOR, THIRD = ([1], [1, 1]), ([1], [1, 0]), ([1], [1, 3, 3, 1])
THROUGH = ([1, 2], [1, 1])


def period_of(dynamics, graph, gain, controller=None, compensation=None, *, error=0.0, delay=0):
    wiring = wire(graph)
    if isinstance(dynamics, LocalDynamics):
        dynamics = [dynamics] * wiring.agent_count
    ones = np.ones(wiring.edge_count)
    parts = Interconnection(wiring, controller or Proportional(), compensation or Compensation())
    identified = IdentifiedLoop(dict(enumerate(dynamics)), parts, gain * ones, error * ones)
    return longest_period(identified, ticks=int(delay))


def assert_sound(found, agents, graph, gain, *, within=1.08, **options):
    """Stable at the period and below it, and unstable not far above it."""
    wiring = wire(graph)
    gains = gain * np.ones(wiring.edge_count)

    def growth(share):
        return sampled_growth(agents, wiring, gains, share * found.seconds, **options)

    assert found.kind == "limited"
    assert max(growth(share) for share in (1.0, 0.8, 0.55, 0.3, 0.1, 0.01)) <= 1 + 1e-9
    if within:
        assert growth(within) > 1 + 1e-9


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(30), nx.grid_2d_graph(20, 20), nx.star_graph(300)]
)
def test_integrators_bear_two_over_gain_times_the_largest_eigenvalue(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    limit = 2 / (29.0 * np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())[-1])
    dynamics = exact_dynamics(*INTEGRATOR)
    assert 0.93 * limit < period_of(dynamics, graph, 29.0).seconds < limit
    assert 0.93 * limit / 2 < period_of(dynamics, graph, 29.0, delay=True).seconds < limit / 2


@pytest.mark.parametrize("delay", [False, True])
@pytest.mark.parametrize(
    ("agent", "gain", "lag", "compensation"),
    [
        (LAG, 40.0, None, None),
        (THIRD, 1.5, None, None),
        (THIRD, 2e4, None, Compensation(Washout(1.4, 0.3))),
        (
            ([1], [1, -1]),
            50.0,
            None,
            Compensation(None, OutputFeedback(np.full(6, 2.0), np.zeros(6))),
        ),
        (([1, 0], [1, 0, 1]), 3.0, None, None),
        (THROUGH, 40.0, 2.0, None),
        (LAG, 40.0, 0.5, Compensation(Washout(0.1, 2.0))),
    ],
)
def test_measured_periods_agree_with_exact_discretisation(agent, gain, lag, compensation, delay):
    graph = nx.cycle_graph(6)
    controller = Lag(lag) if lag else Proportional()
    found = period_of(measured_linear(*agent), graph, gain, controller, compensation, delay=delay)
    assert_sound(found, [agent] * 6, graph, gain, lag=lag, compensation=compensation, delay=delay)


def random_agent(rng):
    rate, gain = 10 ** rng.uniform(-1, 1, 2)
    return [
        ([gain], [1, rate]),
        ([gain], [1, 0]),
        ([gain, 0], [1, 0.05 * rate, rate**2]),
        ([gain * rate**2], [1, 10 ** rng.uniform(-1.5, 0) * rate, rate**2]),
        ([0.01, gain], [1, rate]),
    ][rng.integers(5)]


@pytest.mark.parametrize("dense_states", [200, 0], ids=["eigenvalues", "sufficient test"])
def test_it_never_overstates_on_random_networks(dense_states, monkeypatch):
    monkeypatch.setattr(period_module, "MOST_DENSE_STATES", dense_states)
    limited = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        graph = nx.connected_watts_strogatz_graph(5, 2 + 2 * (seed % 2), 0.4, seed=seed)
        agents = [random_agent(rng) for _ in graph]
        gains = 10 ** rng.uniform(-1, 0.5) * rng.uniform(0.3, 1, len(graph.edges))
        options = {
            "compensation": Compensation(Washout(1.0, 0.3) if seed % 3 == 0 else None),
            "delay": seed % 4 == 1,
        }
        lag = 0.02 if seed % 5 == 0 else None
        dynamics = [exact_dynamics(*agent) for agent in agents]
        found = period_of(dynamics, graph, gains, Lag(lag) if lag else None, **options)
        if found.kind == "limited":
            limited += 1
            assert_sound(found, agents, graph, gains, within=None, lag=lag, **options)
    assert limited >= 15


def test_the_sufficient_test_is_close_for_agents_of_very_different_speeds(monkeypatch):
    rng = np.random.default_rng(0)
    dynamics = [exact_dynamics([k], [1, 1]) for k in 10 ** rng.uniform(-1, 1, 30)]
    exact = period_of(dynamics, nx.cycle_graph(30), 20.0).seconds
    monkeypatch.setattr(period_module, "MOST_DENSE_STATES", 0)
    assert 0.9 * exact < period_of(dynamics, nx.cycle_graph(30), 20.0).seconds <= 1.01 * exact


@pytest.mark.parametrize("count", [4, 400])
def test_feedthrough_with_high_gain_has_no_period(count):
    found = period_of(exact_dynamics(*THROUGH), nx.cycle_graph(count), 5.0)
    assert (found.kind, found.seconds) == ("none", None)
    assert "lag controller" in found.why


@pytest.mark.parametrize("count", [4, 400])
def test_weak_coupling_is_stable_at_every_period(count):
    found = period_of(exact_dynamics(*LAG), nx.cycle_graph(count), 0.2)
    assert (found.kind, found.seconds) == ("unlimited", None)


def test_loops_that_never_settle_have_no_period():
    assert period_of(measured_linear(*THIRD), nx.cycle_graph(6), 2.2).seconds is None
    assert period_of(exact_dynamics([1], [1, -1]), nx.cycle_graph(6), 9.0).seconds is None


def test_an_integral_controller_is_linearised():
    # With backward Euler, (z − 1)(z − q) + 2·gain·T·(1 − q)·z has a root at −1 where this holds.
    seconds = period_of(exact_dynamics(*LAG), nx.path_graph(2), 3.0, Integral()).seconds
    assert 0.88 < 3.0 * seconds * np.tanh(seconds / 2) < 1


def test_a_nonlinear_controller_counts_with_its_slope_at_rest():
    found = period_of(
        exact_dynamics(*INTEGRATOR), nx.path_graph(2), 1.0, Saturating(1.0), error=1.0
    )
    assert 0.94 < found.seconds / np.cosh(1.0) ** 2 < 1


def test_an_unmeasured_agent_leaves_it_unknown():
    found = period_of([exact_dynamics(*LAG), LocalDynamics.failed("no")], nx.path_graph(2), 1.0)
    assert (found.kind, found.seconds) == ("unknown", None)


def test_a_loop_faster_than_the_measurement_leaves_it_unknown():
    lag = exact_dynamics(*LAG)
    coarse = replace(lag, findings=replace(lag.findings, band=(0.1, 10.0)))
    found = period_of(coarse, nx.path_graph(2), 1e3)
    assert found.kind == "unknown"
    assert "faster than" in found.why


@pytest.mark.parametrize(("gain", "within"), [(1.0, 1.08), (1.9, 1.2), (1.99, None)])
def test_the_sufficient_test_is_sound_near_the_gain_margin(gain, within):
    found = period_of(measured_linear(*THIRD), nx.cycle_graph(100), gain)
    # Every even cycle has the same largest eigenvalue, and that mode is the first to fail.
    assert_sound(found, [THIRD] * 4, nx.cycle_graph(4), gain, within=within)


@pytest.mark.parametrize("dense_states", [200, 0], ids=["eigenvalues", "sufficient test"])
@pytest.mark.parametrize("delay", [False, True])
def test_a_narrow_range_of_unstable_periods_is_not_stepped_over(delay, dense_states, monkeypatch):
    monkeypatch.setattr(period_module, "MOST_DENSE_STATES", dense_states)
    agents, graph = [([1], [1, 0.04, 1]), ([1], [1, 0.05, 2.3])], nx.path_graph(2)
    found = period_of([exact_dynamics(*agent) for agent in agents], graph, 0.035, delay=delay)
    periods = np.geomspace(0.3, 20, 400)
    unstable = np.array(
        [
            sampled_growth(agents, wire(graph), np.full(1, 0.035), t, delay=delay) > 1
            for t in periods
        ]
    )
    assert unstable.mean() < 0.2
    limit = np.inf if found.kind == "unlimited" else found.seconds
    assert 0.3 < limit <= periods[unstable].min(initial=np.inf)
