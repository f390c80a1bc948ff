"""The paper's arithmetic, its corrections, and the methods that use m/M."""

import re

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.model.controllers import Cubic, Proportional, Saturating
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.synthesis.lab import Experiment
from passivenet_fmi.synthesis.potential_gain import least_potential, rise_bounds
from tests.support.truth import (
    FakeLab,
    Truth,
    design_for,
    fleet30,
    graph_of,
    integrator,
    linear,
    random_fleet,
    random_graph,
    vehicle,
    wire,
)

PAIRS = [(0.9947, 0.5203), (-0.9687, -3.1294), (3.4268, 3.5732)]
RING = wire(nx.cycle_graph(30))


def rise(pairs, reference, refined=False):
    boxes = Boxes.of([[Sample(*pair) for pair in pairs]])
    return rise_bounds(boxes, np.array([reference]), refined=refined)[0]


def test_the_papers_first_agent():
    assert rise(PAIRS, 1.5) == pytest.approx(15.864, abs=5e-4)
    assert rise(PAIRS, 1.5, refined=True) == pytest.approx(0.9947 * 3.6497 + 3.4268 * 0.9797)


@pytest.mark.parametrize("refined", [False, True])
def test_the_bounds_cover_a_reference_below_rest_too(refined):
    assert rise([(-u, -y) for u, y in PAIRS], -1.5, refined) == rise(PAIRS, 1.5, refined)


def test_the_papers_gain_follows_from_its_printed_m_and_the_sound_one_is_larger():
    assert pytest.approx(213.638, abs=5e-4) == 256.3658 / (30 * 0.2**2)
    assert 256.3658 / least_potential(Proportional(), 0.2, 30) == pytest.approx(12818, abs=0.5)


def test_the_printed_m_gives_a_gain_that_misses():
    truth = Truth([vehicle(1, 2)] * 15 + [vehicle(1, -2)] * 15, RING)
    assert truth.m(0) == pytest.approx(56.569, abs=1e-3)
    assert truth.m(0) / (30 * 0.2**2) == pytest.approx(47.140, abs=1e-3)
    assert truth.error(47.140) == pytest.approx(0.747, abs=1e-3)
    assert truth.least_gain(0.2, 200) == pytest.approx(233.65, abs=0.01)
    assert truth.error(design_for(truth, 0.2, "three-experiment", reference=0).gains) < 0.2


@pytest.mark.parametrize("controller", [Proportional(), Saturating(0.05), Cubic(40)], ids=repr)
def test_m_is_never_overestimated(controller):
    points = np.vstack([np.eye(6), np.ones(6), np.random.default_rng(0).normal(size=(500, 6))])
    points *= 0.2 / np.linalg.norm(points, axis=1, keepdims=True)
    least = controller.potential(points).sum(axis=1).min()
    assert 0.5 * least < least_potential(controller, 0.2, 6) <= least


def test_the_papers_experiments_need_not_bracket_and_ours_do():
    curve = graph_of(lambda y: 0.01 * (y * abs(y) - 293**2))
    truth = Truth([curve, curve], wire(nx.path_graph(2)))
    lab = FakeLab([curve])
    requests = [(100, 0.01), (-100, 0.01), (10, 1)]
    samples = [lab.measure({0: Experiment(0, *request, 1e-12)})[0] for request in requests]
    inputs, outputs = np.sort(np.array(samples)[:, :2], axis=0).T
    printed = max(u * (300 - y) for u in inputs[1:] for y in outputs[1:])
    assert truth.m(300) / 2 == pytest.approx(144.7, abs=0.05)
    assert printed == pytest.approx(-14.1, abs=0.05)
    assert rise(samples, 300) == np.inf
    assert design_for(truth, 1, "three-experiment", reference=300).gains[0] >= truth.m(300) / 0.5


def test_the_table_of_the_vehicle_ring():
    truth = Truth(fleet30(), RING)
    assert truth.m(1.5) == pytest.approx(98.492, abs=1e-3)
    assert truth.m(1.5) / 0.02 == pytest.approx(4924.6, abs=0.05)
    gains = []
    for count in (3, 4, 10, 20):
        design = design_for(truth, 0.2, "three-experiment", reference=1.5, max_experiments=count)
        sizes = np.array([len(own) for own in design.samples]) - design.extra_experiments
        assert (sizes == count).all()
        assert design.bound == 0.2
        gains.append(design.gains[0])
    assert gains == sorted(gains, reverse=True)
    assert 4924.6 < gains[-1] < 1.15 * 4924.6


@pytest.mark.parametrize("seed", range(12))
def test_three_experiment_stays_above_the_exact_gain_and_nears_it(seed):
    rng = np.random.default_rng(seed)
    inputs, outputs, level = 10 ** rng.uniform(-5, 5), 10 ** rng.uniform(-1, 2), 293 * (seed % 2)
    curves = [*random_fleet(rng, 4), vehicle(1, 0)]
    curves = [curve.scaled(inputs, outputs, level) for curve in curves]
    truth = Truth(curves, wire(random_graph(rng, 5), outputs * rng.uniform(-1, 1, 5)))
    reference, epsilon = level + outputs * rng.uniform(-3, 3), 0.1 * outputs
    exact = truth.m(reference) / (epsilon**2 / 2)

    def gain(**options):
        lab = FakeLab(curves, misjudge=10.0 ** (seed % 5 - 2))
        design = design_for(
            truth, epsilon, "three-experiment", lab=lab, reference=reference, **options
        )
        return design.gains[0]

    assert exact <= gain()
    assert exact <= gain(max_experiments=20) <= 1.4 * exact
    assert exact <= gain(max_experiments=8, spacing="random", seed=seed)


def test_the_refined_bounds_excess_falls_as_one_over_r():
    truth = Truth([vehicle(1, 2), vehicle(3, -1), linear(1, 1)], wire(nx.path_graph(3)))
    counts = np.array([8, 16, 32, 64])
    gains = [
        design_for(truth, 1, "three-experiment", reference=-2, max_experiments=int(r) + 3).gains[0]
        for r in counts
    ]
    excess = np.array(gains) / (2 * truth.m(-2)) - 1
    assert np.polyfit(np.log(counts), np.log(excess), 1)[0] == pytest.approx(-1, abs=0.15)


def test_random_spacing_follows_its_seed():
    truth = Truth([vehicle(1, 2), vehicle(3, -1)], wire(nx.path_graph(2)))
    options = {"max_experiments": 6, "spacing": "random"}
    gains = [
        design_for(truth, 1, "three-experiment", seed=s, **options).gains[0] for s in (1, 1, 2)
    ]
    assert gains[0] == gains[1] != gains[2]


def test_without_a_reference_the_level_is_nearly_the_best():
    truth = Truth([curve.scaled(level=293) for curve in fleet30()], RING)
    best = min(truth.m(293 + level) for level in (-0.1, -0.05, 0, 0.05, 0.1)) / 0.02
    gain = design_for(truth, 0.2, "three-experiment", max_experiments=20).gains[0]
    assert 0.99 * best < gain < 1.2 * best


@pytest.mark.parametrize(
    ("curve", "missing"),
    [
        (integrator(1), "a steady state at the input 0"),
        (linear(1).within(-1, 1), "the output y* = 2"),
    ],
)
def test_a_missing_bracket_is_reported(curve, missing):
    truth = Truth([linear(1, 1), curve], wire(nx.path_graph(2)))
    design = design_for(truth, 0.1, "three-experiment", reference=2)
    assert (design.gains, design.bound) == (None, None)
    assert f"'agent1' do not bracket {missing}" in design.reason
    assert design.next_experiments[0].agent == "agent1"


def test_three_experiment_uses_a_table():
    truth = Truth([linear(1, 1), linear(2, -1)], wire(nx.path_graph(2)))
    tables = {i: [c.point(y) for y in np.linspace(-2, 2, 81)] for i, c in enumerate(truth.curves)}
    lab = FakeLab(truth.curves, tables=tables)
    gain = design_for(truth, 0.1, "three-experiment", lab=lab, reference=0).gains[0]
    assert 300 <= gain <= 330


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_lti_takes_one_experiment_through_the_origin_and_two_with_an_offset(scale):
    curves = [linear(scale), linear(3 * scale, 2), linear(0.1 * scale), integrator().scaled(scale)]
    truth = Truth(curves, wire(nx.path_graph(4), [0, 1, -2, 3]))
    lab = FakeLab(curves, misjudge=np.array([1, 1, 1, scale]))
    design = design_for(truth, 0.1, "lti", lab=lab, reference=2)
    exact = scale * (2**2 + 3 * 1**2) / 2 / 0.005
    assert exact <= design.gains[0] <= 1.01 * exact
    assert lab.counts.tolist() == [1, 2, 1, 2]
    assert truth.error(design.gains) <= design.bound == 0.1


def test_lti_chooses_the_best_level():
    truth = Truth([linear(1, 293), linear(3, 297)], wire(nx.path_graph(2)))
    assert design_for(truth, 0.1, "lti").gains[0] == pytest.approx(truth.m(296) / 0.005, rel=0.01)


def test_lti_agents_that_agree_at_rest_get_a_small_gain():
    design = design_for(Truth([linear(1), linear(3)], wire(nx.path_graph(2))), 0.1, "lti")
    assert design.gains[0] == pytest.approx(0.2)
    assert "without coupling" in design.warnings[0]


@pytest.mark.parametrize(
    ("curve", "complaint"),
    [
        (vehicle(1, 1), "is not linear"),
        (vehicle(1, 0), "is not linear"),
        (graph_of(lambda y: y + y**3), "is not linear"),
        (integrator(1), "rests at any output under one input"),
        (linear(1, 1.5).within(-9, 0.55), "(is not linear|leaves its input range)"),
    ],
)
def test_lti_claims_nothing_for_an_agent_that_is_not_linear(curve, complaint):
    truth = Truth([linear(1), curve], wire(nx.path_graph(2)))
    design = design_for(truth, 0.1, "lti", reference=2.1)
    assert (design.gains, design.bound) == (None, None)
    assert re.search(f"'agent1' {complaint}", design.reason)


def test_lti_cannot_use_a_sample_whose_output_is_zero():
    truth = Truth([linear(1), linear(1)], wire(nx.path_graph(2)))
    design = design_for(truth, 0.1, "lti", lab=FakeLab(truth.curves, tables={1: [(0, 0)]}))
    assert "'agent1' all have the same output" in design.reason
