"""The methods that tune the running network."""

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Cubic, Proportional, Saturating
from passivenet_fmi.synthesis.iterative import direction
from tests.support.truth import (
    FakeNetwork,
    Truth,
    design_for,
    fleet30,
    linear,
    random_fleet,
    random_graph,
    wire,
)

METHODS = ["iterative", "ramp", "extremum-seeking"]
CONTROLLERS = [Proportional(), Saturating(0.3), Cubic(10)]


def ring():
    return Truth(fleet30(), wire(nx.cycle_graph(30)))


def small(seed=0, controller=None):
    rng = np.random.default_rng(seed)
    return Truth(random_fleet(rng, 5), wire(random_graph(rng, 5), rng.normal(size=5)), controller)


def test_algorithm_3_stops_on_the_error_and_not_on_its_square():
    design = design_for(ring(), 0.2, "iterative", initial_gain=0.1, step_size=2)
    errors = [iteration.error for iteration in design.history]
    assert design.gains == pytest.approx(30.1)
    assert errors[:2] + errors[-1:] == pytest.approx([8.6037, 1.9405, 0.19185], rel=5e-5)
    assert errors[-2] ** 2 < 0.2 < errors[-2]
    assert (design.bound, design.reason) == (None, None)


def test_the_papers_norm_at_iteration_19():
    design = design_for(ring(), 0.01, "iterative", initial_gain=0.1, step_size=2, max_iterations=20)
    assert design.history[19].gain_norm == pytest.approx(208.68, abs=5e-3)


@pytest.mark.parametrize("seed", range(12))
def test_algorithm_3s_direction_descends(seed):
    truth = small(seed, CONTROLLERS[seed % 3])
    gains = 10 ** np.random.default_rng(seed).uniform(-0.5, 1.5, truth.wiring.edge_count)
    towards = direction(truth.controller, truth.edge_errors(gains))
    assert truth.error(gains + 1e-3 * towards) < truth.error(gains)


def test_an_edge_without_error_keeps_its_gain():
    assert direction(Cubic(1), np.array([0.0, 1.0])).tolist() == [0, 0.5]


@pytest.mark.parametrize("controller", CONTROLLERS, ids=repr)
@pytest.mark.parametrize("method", METHODS)
def test_each_method_reaches_the_goal_without_much_excess(method, controller):
    truth = small(1, controller)
    design = design_for(truth, 0.05, method)
    assert truth.error(design.gains) <= 0.05 < truth.error(design.gains / 1.25)
    assert [iteration.met for iteration in design.history[-2:]] == [False, True]
    assert design.history[-1].gain_norm == pytest.approx(np.linalg.norm(design.gains))
    assert (design.bound, design.reason) == (None, None)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_stops_with_a_reason_at_its_limit(method):
    design = design_for(small(), 1e-6, method, max_iterations=3)
    assert len(design.history) == 3
    assert "limit of 3 iterations" in design.reason
    assert design.history[-1].gain_norm == pytest.approx(np.linalg.norm(design.gains))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_stops_where_the_network_does_not_settle(method):
    truth = small()
    design = design_for(truth, 1e-3, method, network=FakeNetwork(truth, stable_to=2))
    assert "did not settle" in design.reason
    assert design.gains.max() > 2


@pytest.mark.parametrize("gradual", [False, True])
def test_updates_can_be_gradual(gradual):
    network = FakeNetwork(small())
    design_for(network.truth, 0.1, "iterative", network=network, gradual=gradual)
    assert {was_gradual for _, was_gradual in network.runs[1:]} == {gradual}


def test_the_ramp_learns_only_whether_the_goal_holds():
    design = design_for(small(), 0.1, "ramp", initial_gain=2)
    assert {iteration.error for iteration in design.history} == {None}
    assert design.gains == pytest.approx(2 * 1.1 ** (len(design.history) - 1))


def test_extremum_seeking_raises_the_gain_that_matters():
    truth = Truth([linear(1, 1), linear(1, -1), linear(1e-4)], wire(nx.path_graph(3)))
    design = design_for(truth, 0.05, "extremum-seeking")
    errors = [iteration.error for iteration in design.history]
    assert errors == sorted(errors, reverse=True)
    assert design.gains[0] > 10 * design.gains[1]
