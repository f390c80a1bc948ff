"""Goals for the largest single edge error, judged by the true curves."""

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Cubic, Proportional, Saturating
from tests.support.truth import (
    FakeLab,
    Truth,
    design_for,
    fleet30,
    integrator,
    linear,
    random_fleet,
    wire,
)
from tests.synthesis.test_certified import HARD, assert_tight


def ring(controller=None):
    return Truth(fleet30(), wire(nx.cycle_graph(30)), controller, "max")


def tug_of_war():
    """Four stiff leaves pull the soft hub away from the fifth, so more gain widens that edge."""
    leaves = [linear(100, rest) for rest in (-1, 0.9, 0.9, 0.9, 0.9)]
    return Truth([linear(1), *leaves], wire(nx.star_graph(5)), norm="max")


@pytest.mark.parametrize("controller", [Proportional(), Saturating(0.02), Cubic(500)], ids=repr)
def test_the_vehicle_ring(controller):
    truth, lab = ring(controller), FakeLab(fleet30())
    design = assert_tight(truth, 0.1, lab)
    assert np.linalg.norm(truth.edge_errors(design.gains)) > 0.11
    assert lab.counts.max() <= 6


def test_a_grid_of_four_hundred_vehicles():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(20, 20))
    lab = FakeLab(random_fleet(np.random.default_rng(0), 400))
    assert_tight(Truth(lab.curves, wire(graph), norm="max"), 0.2, lab)
    assert lab.counts.max() <= 7


@pytest.mark.parametrize("name", HARD)
def test_hard_curves(name):
    assert_tight(Truth(HARD[name].curves, HARD[name].wiring, norm="max"), 0.05)


def test_per_edge_gains_on_a_tree_of_integrators_put_each_edge_at_the_goal():
    holding = np.array([1.0, 7.0, -5.0, -3.0])
    truth = Truth(map(integrator, holding), wire(nx.path_graph(4)), norm="max")
    design = design_for(truth, 0.1, gains="per-edge")
    assert design.gains == pytest.approx(1.01 * np.abs(np.cumsum(holding)[:-1]) / 0.1, rel=0.01)
    assert truth.error(design.gains) <= design.bound <= 0.1


def test_per_edge_gains_on_the_ring_are_near_the_least_norm():
    """SciPy's SLSQP, on the vehicles' equations, ends at a root mean square of 4.50."""
    truth = ring()
    design = design_for(truth, 0.2, gains="per-edge")
    assert truth.error(design.gains) <= design.bound <= 0.2
    assert np.sqrt(np.mean(design.gains**2)) < 1.05 * 4.50
    assert design.warnings == ()


@pytest.mark.parametrize("gain", [0.1, 100, [0.1, 0.2, 0.4, 0.1, 0.3]], ids=str)
def test_the_sweep_holds_where_a_larger_gain_is_worse(gain):
    truth = tug_of_war()
    assert truth.error(0.1) < 1.2 < truth.error(1)
    design = design_for(truth, 1.5, "fixed", lab=FakeLab(truth.curves), gain=gain)
    assert design.reason is None
    assert design.bound < 1.02 * truth.error(design.gains)
    for largest, _, bound in design.sweep:
        assert truth.error(largest * design.gains / design.gains.max()) <= bound


@pytest.mark.parametrize("gains", ["uniform", "per-edge"])
@pytest.mark.parametrize("epsilon", [1.2, 1.6])
def test_a_design_promises_nothing_for_other_gains(epsilon, gains):
    truth = tug_of_war()
    design = design_for(truth, epsilon, gains=gains)
    assert truth.error(design.gains) <= design.bound <= epsilon
    assert "any positive gain" not in " ".join(design.warnings)


def test_fixed_gains_that_miss_are_told_their_largest_error():
    truth = Truth([linear(1, 1), linear(1), linear(1, -1)], wire(nx.path_graph(3)), norm="max")
    design = design_for(truth, 0.1, "fixed", lab=FakeLab(truth.curves), gain=3)
    assert "an error of 0.25 " in design.reason
    assert 0.25 <= design.bound < 0.26


@pytest.mark.parametrize("method", ["iterative", "ramp", "extremum-seeking"])
def test_tuning_stops_on_the_largest_error(method):
    truth = ring()
    design = design_for(truth, 0.5, method)
    assert truth.error(design.gains) <= 0.5 < truth.error(design.gains / 1.25)
    assert [iteration.met for iteration in design.history[-2:]] == [False, True]
    assert method == "ramp" or design.history[-1].error == pytest.approx(truth.error(design.gains))
