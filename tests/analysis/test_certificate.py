"""The bound must hold for every monotone curve through the samples, whatever the anchor."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.certificate import Certificate
from passivenet_fmi.analysis.equilibrium import SteadyState
from passivenet_fmi.analysis.input_limits import InputLimits
from passivenet_fmi.analysis.polylines import CurvePoints
from passivenet_fmi.model.controllers import Controller, Cubic, Proportional, Saturating
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.synthesis.methods import Problem, make_method
from tests.support.truth import FakeLab, Truth, random_curve, random_graph, vehicle, wire


class Softening(Controller):
    def steady(self, z):
        return np.arcsinh(4 * z) / 4


CONTROLLERS = [Proportional(), Saturating(0.5), Cubic(5.0), Softening()]


def anchor_at(wiring, controller, gains, outputs):
    errors = wiring.edge_errors(outputs)
    flows = gains * controller.steady(errors)
    inputs = wiring.inputs(flows)
    return SteadyState(gains, CurvePoints(inputs, outputs, 0 * outputs), errors, flows, inputs)


def test_a_linear_pair_has_the_slack_of_its_boxes():
    wiring = wire(nx.path_graph(2))
    samples = [[Sample(-1.0, 0.0), Sample(-0.6, 0.4)], [Sample(0.6, -0.4), Sample(1.0, 0.0)]]
    anchor = anchor_at(wiring, Proportional(), np.array([2.0]), np.array([0.2, -0.2]))
    certificate = Certificate(wiring, Proportional(), anchor, Boxes.of(samples))
    assert certificate.slack(1.0) == pytest.approx([0.04, 0.04])
    assert certificate.bound(1.0) == pytest.approx(0.4 + np.sqrt(0.08 / 2), rel=0.01)


@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_bound_holds_when_the_true_state_hides_in_the_corners(seed, clipped):
    """Pick the true state first, and then samples and limits that it only just agrees with."""
    rng, proven, closest = np.random.default_rng(seed), 0, 0.0
    for trial in range(100):
        count, controller = int(rng.integers(2, 6)), CONTROLLERS[trial % 3]
        graph = random_graph(rng, count) if count > 2 else nx.path_graph(2)
        wiring = wire(nx.disjoint_union(graph, nx.path_graph(2)) if trial % 5 == 0 else graph)
        count, gains = (
            wiring.agent_count,
            10 ** rng.uniform(0, 1) * rng.uniform(0.5, 1, wiring.edge_count),
        )
        outputs = rng.normal(size=count) * 10 ** rng.uniform(-1.5, 0)
        true = anchor_at(wiring, controller, gains, outputs)
        guess = outputs * rng.uniform(0, 1) + rng.normal() * rng.choice([0, 0.1, 10])
        anchor = anchor_at(wiring, controller, gains, guess)
        samples, ranges = [], []
        for u, y, near_u, near_y in zip(true.inputs, outputs, anchor.inputs, guess, strict=True):
            corners = [(min(u, near_u), min(y, near_y)), (max(u, near_u), max(y, near_y))]
            ranges.append([-np.inf, np.inf])
            if clipped and rng.random() < 0.4:
                ranges[-1][rng.integers(2)] = u + rng.uniform(-0.5, 1.5) * (near_u - u)
                corners = [(np.clip(a, *ranges[-1]), b) for a, b in corners]
            du, dy = rng.choice([0, 1e-3], 2)
            own = [
                Sample(a + du * rng.choice([-1, 1]), b + dy * rng.choice([-1, 1]), du, dy)
                for a, b in corners
            ]
            samples.append(own if rng.random() < 0.9 else own[:1])
        limits = InputLimits(Boxes.of(samples), *np.array(ranges).T, np.zeros(count, dtype=bool))
        bound = Certificate(wiring, controller, anchor, limits.proven()).bound(true.error)
        if bound is not None:
            assert bound >= true.error
            proven, closest = proven + 1, max(closest, true.error / bound)
            largest = Certificate(wiring, controller, replace(anchor, norm="max"), limits.proven())
            assert np.abs(true.edge_errors).max() <= largest.bound(true.error) <= 1.011 * bound
    assert proven > (40 if clipped else 60)
    assert closest > (0.9 if clipped else 0.97)


@pytest.mark.parametrize("seed", range(13))
def test_the_bound_is_never_below_the_true_error_on_random_networks(seed):
    norm = "euclidean" if seed < 10 else "max"
    rng, proven = np.random.default_rng(seed), 0
    for trial in range(8):
        count = int(rng.integers(3, 8))
        curves = [vehicle(1, rng.uniform(-2, 2)), *(random_curve(rng) for _ in range(count - 1))]
        wiring = wire(random_graph(rng, count), rng.uniform(-1, 1, count) * rng.integers(2))
        truth = Truth(curves, wiring, CONTROLLERS[trial % 4], norm)
        epsilon = 10 ** rng.uniform(-1.5, 0)
        tables = {i: _coarse_table(rng, curves[i]) for i in range(count) if rng.random() < 0.5}
        lab = FakeLab(curves, tables=tables, noise=rng.choice([0, 1e-3]), stray=rng.uniform(0.1, 2))
        method = [
            make_method("certified", max_experiments=int(rng.integers(2, 7))),
            make_method("certified", gains="per-edge"),
            make_method("fixed", gain=rng.uniform(5, 50, wiring.edge_count)),
        ][trial % 3]
        design = method.design(Problem(wiring, truth.controller, epsilon, lab, norm=norm))
        assert design.bound is not None or design.reason
        if design.bound is not None:
            proven += 1
            assert truth.error(design.gains) <= design.bound
            assert method.name == "fixed" or design.bound <= epsilon
            shape = design.gains / design.gains.max()
            for point in design.sweep[4::3]:
                assert point.bound is None or truth.error(point.gain * shape) <= point.bound
    assert proven >= 3


def _coarse_table(rng, curve):
    rows = np.array([curve.point(t) for t in [-5, *rng.uniform(-3, 3, rng.integers(0, 20)), 5]])
    blur = rng.choice([0, 1e-3, 3e-2], rows.shape)
    return np.hstack([rows + blur * rng.choice([-1, 1], rows.shape), blur]).tolist()


def test_the_slope_at_the_anchor_would_not_do_for_a_saturating_controller():
    wiring, controller, gains = wire(nx.path_graph(2)), Saturating(0.1), np.ones(1)
    true = anchor_at(wiring, controller, gains, np.array([0.15, -0.15]))
    flow = true.flows[0]
    samples = [[Sample(-flow, 0.0), Sample(0.0, 0.15)], [Sample(0.0, -0.15), Sample(flow, 0.0)]]
    anchor = anchor_at(wiring, controller, gains, np.zeros(2))
    certificate = Certificate(wiring, controller, anchor, Boxes.of(samples))
    assert np.sqrt(certificate.slack(1.0).sum() / controller.slope(np.zeros(1))[0]) < 0.2
    assert certificate.bound(1.0) >= true.error == pytest.approx(0.3)
