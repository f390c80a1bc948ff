import math

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Controller, Cubic, Lag, Proportional, Saturating
from tests.support.truth import (
    FakeLab,
    Truth,
    design_for,
    fleet30,
    friction,
    graph_of,
    integrator,
    kinked,
    linear,
    random_curve,
    random_fleet,
    random_graph,
    vehicle,
    wire,
)


def ring(controller=None):
    return Truth(fleet30(), wire(nx.cycle_graph(30)), controller)


def path(*curves, offsets=None):
    return Truth(curves, wire(nx.path_graph(len(curves)), offsets))


def assert_tight(truth, epsilon, lab=None):
    """The goal holds, the bound is true, and 5 % less gain would not do."""
    lab = lab or FakeLab(truth.curves)
    design = design_for(truth, epsilon, lab=lab)
    assert design.reason is None
    assert truth.error(design.gains) <= design.bound <= epsilon < truth.error(design.gains / 1.05)
    assert lab.counts.max() <= 12
    assert max(len(design.samples[i]) for i in np.flatnonzero(lab.measurable)) <= 12
    return design


def test_the_vehicle_ring():
    truth = ring()
    design = assert_tight(truth, 0.2)
    inputs, outputs = truth.state(design.gains)
    assert truth.least_gain(0.2, 30) == pytest.approx(28.780, abs=1e-3)
    assert design.gains == pytest.approx(1.01 * 28.780, rel=2e-3)
    assert design.inputs == pytest.approx(inputs, abs=1e-3)
    assert design.outputs == pytest.approx(outputs, abs=1e-3)
    assert (design.warnings, design.next_experiments) == ((), ())
    assert "never falls" in design.assumptions[0]
    for gain, error, bound in design.sweep:
        assert error == pytest.approx(truth.error(gain), rel=0.05)
        assert bound is None or bound >= truth.error(gain)


def random_network(seed, curve=random_curve):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 10))
    curves = [vehicle(1, 1), *(curve(rng) for _ in range(count - 1))]
    return rng, curves, random_graph(rng, count), rng.uniform(-1, 1, count)


@pytest.mark.parametrize("seed", range(10))
def test_random_fleets_graphs_and_formations(seed):
    rng, curves, graph, offsets = random_network(seed, lambda rng: random_fleet(rng, 1)[0])
    assert_tight(Truth(curves, wire(graph, offsets)), 10 ** rng.uniform(-2, -0.5))


@pytest.mark.parametrize("seed", range(25))
def test_any_scale_with_wrong_hints_and_stray_samples(seed):
    rng, curves, graph, offsets = random_network(seed, lambda rng: random_curve(rng, spread=2))
    inputs, outputs = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-1, 2)
    curves = [curve.scaled(inputs, outputs, [0, 293, 2e5][seed % 3]) for curve in curves]
    lab = FakeLab(curves, misjudge=10 ** rng.uniform(-3, 3, len(curves)), stray=rng.uniform(0.1, 1))
    epsilon = outputs * 10 ** rng.uniform(-3, -0.5)
    assert_tight(Truth(curves, wire(graph, outputs * offsets)), epsilon, lab)


@pytest.mark.parametrize("seed", range(6))
def test_an_epsilon_that_is_tiny_against_the_spread(seed):
    _, curves, graph, offsets = random_network(seed)
    assert_tight(Truth(curves, wire(graph, offsets)), 1e-6)


HARD = {
    "at rest": path(*[vehicle(c, 0) for c in (0.1, 1, 10)], offsets=[0, 2, 5]),
    "on a kink": path(kinked(0.01, 100, 0), linear(1, 1), linear(1, -1)),
    "stuck": path(friction(5, 1), vehicle(1, 2), friction(0.1, 0.01, 1)),
    "all stuck": path(friction(5, 1), friction(3, 1), offsets=[0, 1]),
    "one soft anchor": path(linear(1e-4), integrator(1), integrator(-0.5)),
    "steep": path(*[graph_of(lambda y, b=b: math.sinh(min(4 * (y - b), 99))) for b in (-2, 0, 1)]),
    "heaters": path(*[linear(50, rest).within(0, 5e3) for rest in (288, 295, 291)]),
    "saturated": path(vehicle(1, 0).within(-0.2, 0.2), linear(1, 2), linear(3, 1)),
    "two parts": Truth(
        [vehicle(1, 1), vehicle(2, -1), linear(30, 2e5), linear(1, 2e5 + 4)],
        wire(nx.Graph([(0, 1), (2, 3)])),
    ),
}


@pytest.mark.parametrize("truth", HARD.values(), ids=HARD)
def test_hard_curves(truth):
    assert_tight(truth, 0.05)


def test_an_input_that_rests_at_its_limit_is_reported():
    design = design_for(HARD["saturated"], 0.05)
    assert design.inputs[0] == 0.2
    assert "'agent0' rests at the end of its range" in design.warnings[0]


def test_a_thousand_different_vehicles():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(32, 32))
    assert_tight(Truth(random_fleet(np.random.default_rng(0), 1024), wire(graph)), 0.2)


class Softening(Controller):
    def steady(self, z):
        return np.arcsinh(30 * z)


@pytest.mark.parametrize(
    "controller",
    [Saturating(0.02), Saturating(1), Cubic(500), Lag(1), Softening()],
    ids=lambda controller: controller.kind,
)
def test_each_controller(controller):
    assert_tight(ring(controller), 0.2)


def test_deep_saturation_costs_gain_and_says_so():
    truth = Truth([linear(1, 1), linear(1, -1)], wire(nx.path_graph(2)), Saturating(0.01))
    design = design_for(truth, 1.0)
    assert truth.error(design.gains) <= design.bound <= 1.0
    assert design.gains[0] < 2.1 * truth.least_gain(1.0)
    assert "saturat" in design.warnings[0]


def test_per_edge_gains_on_the_ring_have_a_smaller_norm():
    truth = ring()
    design = design_for(truth, 0.2, gains="per-edge")
    assert truth.error(design.gains) <= design.bound <= 0.2
    assert np.linalg.norm(design.gains) < 0.8 * 28.780 * math.sqrt(30)


def test_per_edge_gains_on_a_tree_of_integrators_match_the_closed_form():
    holding = np.array([1.0, 7.0, -5.0, -3.0])
    flows = np.abs(np.cumsum(holding)[:-1])
    best = np.sqrt(flows * flows.sum()) / 0.1
    design = design_for(path(*map(integrator, holding)), 0.1, gains="per-edge")
    assert design.gains == pytest.approx(1.01 * best, rel=5e-3)


@pytest.mark.parametrize(
    "curves",
    [
        [linear(4, 1), linear(2, 1.01)],
        [vehicle(1, 1)] * 3,
        [vehicle(1, 0), vehicle(5, 0)],
        [integrator(), integrator(), integrator()],
        [linear(1e-5, 293), integrator()],
    ],
)
@pytest.mark.parametrize("gains", ["uniform", "per-edge"])
def test_agents_that_need_no_coupling_get_a_small_gain_and_a_remark(curves, gains):
    truth, lab = path(*curves), FakeLab(curves)
    design = design_for(truth, 0.1, lab=lab, gains=gains)
    assert 0 < design.gains.max() <= 0.2 * lab.hints.slope.max()
    assert truth.error(design.gains) <= design.bound <= 0.1
    assert "no least gain" in design.warnings[0]
    assert ("without coupling" in design.warnings[0]) == lab.hints.stable.all()
    assert lab.counts.max() <= 6


def test_flat_curves_in_balance_are_certified_under_a_stated_assumption():
    design = assert_tight(path(integrator(1), integrator(-0.25), integrator(-0.75)), 0.1)
    assert "assumed to sum to exactly zero" in design.assumptions[-1]


@pytest.mark.parametrize(("holding", "way"), [(0.9, "up"), (1.1, "down")])
def test_flat_curves_out_of_balance_drift(holding, way):
    design = design_for(path(integrator(holding), integrator(-1)), 0.1)
    assert (design.gains, design.bound) == (None, None)
    assert f"drift {way} together" in design.reason


@pytest.mark.parametrize("method", ["certified", "three-experiment", "lti"])
@pytest.mark.parametrize(("stable", "remedy"), [(True, "sign = -1"), (False, "passivate = true")])
def test_a_falling_curve_is_named_with_its_evidence(method, stable, remedy):
    truth = path(linear(1, 1), linear(-0.01, 3), linear(2))
    lab = FakeLab(truth.curves, misjudge=np.array([1, 3, 1]))
    lab.hints.stable[1] = stable
    lab.given_input = lambda agent, u: u + 100
    design = design_for(truth, 0.1, method, lab=lab)
    assert (design.gains, design.bound) == (None, None)
    assert "agent 'agent1' is not monotone" in design.reason
    assert remedy in design.reason
    shown = [
        f"(input {u + 100:.6g}, output {y:.6g})" in design.reason for u, y, *_ in design.samples[1]
    ]
    assert sum(shown) == 2


@pytest.mark.parametrize("method", ["certified", "three-experiment", "lti"])
def test_an_agent_with_no_steady_state_is_named_with_its_evidence(method):
    truth = path(linear(1, 1), linear(2), linear(2, 3))
    lab = FakeLab(truth.curves, fails=lambda agent, u, y: agent == 2)
    design = design_for(truth, 0.1, method, lab=lab)
    assert (design.gains, design.bound) == (None, None)
    assert "'agent2' reached no steady state: its output was still rising" in design.reason


def test_a_failure_far_from_the_operating_point_is_only_a_warning():
    truth = path(linear(1, 10), linear(1, 8), linear(100))
    lab = FakeLab(truth.curves, fails=lambda agent, u, y: agent == 2 and y > 1)
    assert "reached no steady state" in assert_tight(truth, 0.1, lab).warnings[0]


def test_an_agent_that_never_rests_at_its_operating_point_gets_no_certificate():
    truth = path(linear(1, 10), linear(1, 8), linear(1))
    lab = FakeLab(truth.curves, fails=lambda agent, u, y: agent == 2 and y > 1)
    design = design_for(truth, 0.1, lab=lab)
    assert design.gains is None
    assert "'agent2' reached no steady state" in design.reason


def test_input_ranges_that_keep_the_agents_apart():
    design = design_for(path(linear(1, 5).within(-1, 1), linear(1).within(-1, 2)), 0.1)
    assert design.gains is None
    assert "'agent1' can go no higher than (input 2, output " in design.reason
    assert "'agent0' no lower than (input -1, output " in design.reason


def test_too_small_a_budget_lists_the_next_experiments():
    truth = ring()
    design = design_for(truth, 0.2, max_experiments=1)
    assert (design.gains, design.bound) == (None, None)
    assert "max_experiments" in design.reason
    assert len(design.next_experiments) == 30


def test_a_noise_floor_ends_the_experiments_and_stays_in_the_bound():
    truth = ring()
    lab = FakeLab(truth.curves, noise=3e-3)
    design = design_for(truth, 0.2, lab=lab)
    assert truth.error(design.gains) <= design.bound <= 0.2
    assert "cannot be made more precise" in design.warnings[0]
    assert lab.counts.mean() < 8


def test_the_same_answers_give_the_same_requests():
    labs = [FakeLab(fleet30()) for _ in range(2)]
    for lab in labs:
        design_for(ring(), 0.2, lab=lab, gains="per-edge")
    assert labs[0].requests == labs[1].requests


def test_identical_agents_get_identical_first_requests():
    lab = FakeLab([vehicle(1, 2), vehicle(3, -1)] * 3)
    design_for(path(*lab.curves), 0.1, lab=lab)
    assert len(set(lab.requests[0].values())) == 2


def test_earlier_samples_save_experiments_and_stay_within_the_budget():
    truth = ring()
    earlier = [[curve.point(t) for t in np.linspace(-2, 2, 300)] for curve in truth.curves]
    lab = FakeLab(truth.curves, earlier=earlier)
    assert_tight(truth, 0.2, lab)
    assert lab.counts.max() <= 2


def test_useless_earlier_samples_do_not_eat_the_budget():
    truth = ring()
    earlier = [[curve.point(t) for t in np.linspace(50, 60, 100)] for curve in truth.curves]
    assert_tight(truth, 0.2, FakeLab(truth.curves, earlier=earlier))


def test_earlier_samples_far_away_can_still_refute_monotonicity():
    truth = path(linear(1, 1), linear(1))
    earlier = [[], [*((y, y) for y in range(-50, 50)), (48.5, 60)]]
    design = design_for(truth, 0.1, lab=FakeLab(truth.curves, earlier=earlier))
    assert "(input 49, output 49) and (input 48.5, output 60)" in design.reason
    assert len(design.samples[1]) <= 12


def test_lag_and_proportional_controllers_get_the_same_gain():
    gains = [design_for(ring(c), 0.2).gains for c in (Lag(3), Proportional())]
    assert gains[0].tolist() == gains[1].tolist()


def test_an_agent_that_is_reversed_already_is_told_to_undo_that():
    truth = path(linear(1, 1), linear(-0.01, 3))
    lab = FakeLab(truth.curves)
    lab.given_input = lambda agent, u: -u
    reason = design_for(truth, 0.1, lab=lab).reason
    assert "not monotone with sign = -1" in reason
    assert "set sign = 1;" in reason
    assert "passivate = true" in reason


@pytest.mark.parametrize("seed", range(6))
def test_noise_near_epsilon_costs_gain_and_not_the_certificate(seed):
    _, curves, graph, offsets = random_network(seed)
    truth = Truth(curves, wire(graph, offsets))
    design = design_for(truth, 0.05, lab=FakeLab(curves, noise=0.01))
    assert truth.error(design.gains) <= design.bound <= 0.05
