"""The certificate for formations that move, held to the true steady motion."""

import math
import os

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from passivenet_fmi import Cubic, Proportional, Sample
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.travel import bracket_inputs, strain
from passivenet_fmi.synthesis.lab import Hints
from passivenet_fmi.synthesis.methods import Problem, make_method
from tests.support import truth as true

NETWORKS = int(os.environ.get("NETWORKS", 12))


class RateLab:
    """`holding[i](rate)` is the input that keeps a rate. Agent 0 may be a leader at `lead`."""

    def __init__(self, holding, levels, lead=None, noise=1e-7, limit=math.inf):
        count, self.holding, self.lead, self.noise = len(holding), holding, lead, noise
        self.measurable, leads = (
            np.ones(count, dtype=bool),
            (np.arange(count) == 0) & (lead is not None),
        )
        limits = np.where(leads, math.inf, limit)
        self.hints = Hints(levels, np.ones(count), leads, -limits, limits, leads, leads)

    def known(self):
        return [[] for _ in self.holding]

    def given_input(self, agent, u):
        return u

    def measure(self, experiments):
        return {agent: self._sample(agent, one.input) for agent, one in experiments.items()}

    def _sample(self, agent, u):
        if self.hints.setpoints[agent]:
            return Sample(u, self.lead)
        rate = brentq(lambda r: self.holding[agent](r) - u, -1e12, 1e12, xtol=1e-15, maxiter=999)
        return Sample(u, rate + 0.9 * self.noise * math.sin(1e6 * u), 0.0, self.noise)

    def edge_errors(self, wiring, gains, weight=0.0):
        """They minimise the edges' potential against the inputs that steady motion takes."""
        rate, holding = self.lead, self.holding
        if rate is None:
            rate = brentq(lambda r: sum(u(r) for u in holding), -1e6, 1e6, xtol=1e-15)
        inputs, edges = np.array([u(rate) for u in holding[1:]]), wiring.incidence.toarray()[1:]

        def slope(y):
            z = edges.T @ y
            return edges @ (gains * (z + weight * z**3)) + inputs

        y = np.zeros(len(inputs))
        for _ in range(200):
            curvature = edges * (gains * (1 + 3 * weight * (edges.T @ y) ** 2)) @ edges.T
            y -= np.linalg.solve(curvature, slope(y))
        return edges.T @ y


def random_holding(rng):
    slope, load, kink = 10 ** rng.uniform(-1, 1), rng.uniform(-1, 1), rng.uniform(-1, 1)
    return [
        lambda r: slope * r + load,
        lambda r: slope * r * abs(r) + load,
        lambda r: slope * (r - kink) * (1 if r < kink else 20) + load,
        lambda r: slope * (0.1 * r + math.tanh(5 * r)) + load,
    ][rng.integers(4)]


def design(lab, wiring, epsilon, controller=None, norm="euclidean", **options):
    problem = Problem(wiring, controller or Proportional(), epsilon, lab, norm=norm, travels=True)
    return make_method("certified", **options).design(problem)


def test_no_bound_is_false():
    excesses = []
    for seed in range(NETWORKS):
        rng = np.random.default_rng(seed)
        count = int(rng.integers(2, 10))
        holding, lead = [random_holding(rng) for _ in range(count)], rng.uniform(-2, 2)
        noise, limit = 10 ** rng.uniform(-8, -2), rng.choice([math.inf, math.inf, 8.0])
        lab = RateLab(holding, rng.uniform(-9, 9, count), lead if seed % 2 else None, noise, limit)
        graph = true.random_graph(rng, count) if count > 2 else nx.path_graph(2)
        wiring, epsilon = true.wire(graph, rng.uniform(-5, 5, count)), 10 ** rng.uniform(-2, 0.5)
        weight, norm = 2.0 * (seed % 5 == 4), "max" if seed % 3 == 1 else "euclidean"
        options = {"gains": "per-edge"} if seed % 3 == 2 else {}
        options["max_experiments"] = 5 if seed % 7 == 6 else 12
        found = design(lab, wiring, epsilon, Cubic(weight) if weight else None, norm, **options)
        if found.gains is not None:
            error = np.linalg.norm(lab.edge_errors(wiring, found.gains, weight), true.ORDERS[norm])
            assert error <= found.bound <= epsilon, f"seed {seed}"
            excesses.append(epsilon / error)
    print(f"{len(excesses)} bounds, median excess {np.median(excesses):.3f}")
    assert len(excesses) > 0.6 * NETWORKS and np.median(excesses) < 1.02


def test_the_brackets_hold_whatever_the_samples_are():
    """The true rate and inputs are drawn first, and samples anywhere on either side of them."""
    rng = np.random.default_rng(0)
    for _ in range(10 * NETWORKS):
        count, rate = int(rng.integers(2, 6)), rng.normal()
        inputs = rng.normal(size=count)
        inputs -= inputs.mean()
        samples = []
        for u in inputs:
            du, dr = np.sort(rng.normal(size=(2, 6)) * (rng.random((2, 6)) > 0.2))
            dr, blur = np.abs(dr) * np.sign(du), rng.exponential(0.05, (2, 6))
            off = blur * rng.choice([-1, 1], (2, 6))
            samples.append(list(map(Sample, u + du + off[0], rate + dr + off[1], *(1.001 * blur))))
        nobody = np.zeros(count, dtype=bool)
        low, high = bracket_inputs(
            true.wire(nx.path_graph(count)),
            Boxes.of(samples),
            nobody,
            np.full(count, rate + rng.normal() * rng.integers(2)),
        )
        assert (low <= inputs).all() and (inputs <= high).all()


def test_the_strain_is_the_most_that_any_inputs_can_pull():
    graph, sizes = nx.lollipop_graph(3, 3), np.array([0.0, 1.0, 0.5, 2.0, 0.1, 1.0])
    grounded = nx.laplacian_matrix(graph).toarray()[1:, 1:]
    worst = minimize(
        lambda d: -d @ np.linalg.solve(grounded, d),
        sizes[1:] / 2,
        bounds=np.outer(sizes[1:], [-1, 1]),
    )
    found = strain(true.wire(graph), np.arange(6) == 0, sizes, np.ones(6))
    assert math.sqrt(-worst.fun) <= found == pytest.approx(math.sqrt(-worst.fun), rel=1e-4)


def test_an_agent_that_cannot_keep_up_is_named():
    lab = RateLab([None, lambda r: r, lambda r: 3 * r], np.zeros(3), lead=1.0, limit=2.0)
    found = design(lab, true.wire(nx.path_graph(3)), 0.1)
    assert found.gains is None and "'agent2' cannot keep up" in found.reason


def test_a_rate_that_falls_with_the_input_is_refused():
    lab = RateLab([None, lambda r: -r], np.zeros(2), lead=1.0)
    assert "set sign = -1" in design(lab, true.wire(nx.path_graph(2)), 0.1).reason
