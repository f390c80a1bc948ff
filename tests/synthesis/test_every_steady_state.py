"""No bound may be below the error at any steady state that the true curves allow.

Set PASSIVENET_TEST_SEEDS for a longer run.
"""

import math
import os
import re
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.synthesis.methods import Problem, make_method
from tests.support.steady_states import Polyline, steady_errors
from tests.support.truth import ORDERS, FakeLab, random_graph, wire

SEEDS = range(int(os.environ.get("PASSIVENET_TEST_SEEDS", "2")))
NETWORKS_A_SEED = 20


def random_polyline(rng):
    """Sloped, flat and vertical pieces, with limits that often fall on a knot."""
    count = int(rng.integers(1, 5))
    steps = 10 ** rng.uniform(-1.3, 0.5, (count, 2))
    steps *= np.array([(1, 1), (0, 1), (1, 0)])[rng.choice(3, count, p=[0.5, 0.3, 0.2])]
    knots = np.vstack([np.zeros(2), steps.cumsum(axis=0)])
    knots -= knots[rng.integers(count + 1)] + rng.normal(size=2) * [rng.choice([0, 0.3]), 0.5]
    return limited(rng, knots)


def random_line(rng):
    """Ordinary lines, idle and nearly idle ones, and now and then a vertical one."""
    slope = rng.choice([10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-4, -2), 0], p=[0.6, 0.3, 0.1])
    load = rng.normal() * (slope or 0.01) * rng.choice([0, 1, 5])
    knots = [(load - slope, -1.0), (load + slope, 1.0)]
    if rng.random() < 0.1:
        knots = [(-1.0, load), (1.0, load)]
    return limited(rng, np.array(knots), 0.15, spread=4)


def limited(rng, knots, share=0.4, spread=1):
    ends = []
    for side in (-1, 1):
        at_knots = [u for u in knots[:, 0] if side * u >= 0 and u not in ends]
        on_knot = at_knots and rng.random() < 0.7
        end = rng.choice(at_knots) if on_knot else side * spread * rng.uniform(0.05, 1.5)
        ends.append(float(end) if rng.random() < share else side * math.inf)
    return Polyline(tuple(map(tuple, knots)), *ends)


def random_table(rng, polyline, rows):
    """Uncertain rows, each as far off as it may be. Some are at a limit, or past it."""
    curve = polyline.curve
    points = np.array([curve.point(t) for t in [-4, 4, *rng.uniform(-3, 3, rows)]])
    if rng.random() < 0.5:
        points = np.array([curve.clipped(t) for t in [-4, 4, *rng.uniform(-3, 3, rows)]])
        ends = np.clip(points[:, 0], polyline.low, polyline.high)
        points = np.column_stack([ends, points[:, 1]])
    blur = rng.choice([0, 1e-3, 5e-2], 2) * rng.integers(2, size=points.shape) + [0, 1e-12]
    return np.hstack([points + blur * rng.uniform(-1, 1, points.shape).round(), blur]).tolist()


def judge(rng, method, draw, rows, norm):
    """Design a random network, and check all that the design claims. Say what it claimed."""
    count = int(rng.choice([2, 3, 3, 4]))
    polylines = [draw(rng) for _ in range(count)]
    curves = [polyline.curve for polyline in polylines]
    for curve, (low, high) in ((curve, curve.input_range) for curve in curves):
        if curve.point(1e6)[0] < low or curve.point(-1e6)[0] > high:
            return "no curve in range"
    graph = random_graph(rng, count) if count > 2 else nx.path_graph(2)
    offsets = rng.uniform(-0.5, 0.5, count) * rng.integers(2)
    tabled = rng.random(count) < rng.choice([0, 0.5, 1])
    tables = {i: random_table(rng, polylines[i], rng.choice(rows)) for i in np.flatnonzero(tabled)}
    lab = FakeLab(curves, tables=tables, noise=rng.choice([0, 0, 1e-3]), stray=rng.uniform(0.3, 2))
    epsilon = 10 ** rng.uniform(-1.5, 0)
    problem = Problem(wire(graph, offsets), Proportional(), epsilon, lab, norm=norm)
    design = method(rng, graph.number_of_edges()).design(problem)
    if design.bound is None:
        assert design.reason
        return "refused"

    def worst(gains, outputs=None):
        errors = steady_errors(polylines, list(graph.edges), offsets, gains, outputs, ORDERS[norm])
        assert len(errors) or outputs or "sum to exactly zero" in " ".join(design.assumptions)
        return errors.max(initial=0.0) - 1e-8

    outputs = None
    if at_limits := next((text for text in design.assumptions if "further out" in text), None):
        if unassumed := re.search(r"prove a bound of (\S+)\.$", at_limits):
            assert worst(design.gains) <= float(unassumed[1])
        outputs = [
            measured_range(polyline, samples)
            if f"'agent{i}'" in at_limits or " more " in at_limits
            else (-math.inf, math.inf)
            for i, (polyline, samples) in enumerate(zip(polylines, design.samples, strict=True))
        ]
    assert worst(design.gains, outputs) <= design.bound
    for gain, _, bound in (design.sweep[i] for i in rng.choice(len(design.sweep), 2)):
        assert bound is None or worst(gain * design.gains / design.gains.max(), outputs) <= bound
    return "proven with an assumption on limits" if at_limits else "proven"


def measured_range(polyline, samples):
    lows = [y - dy for u, y, du, dy in samples if u + du <= polyline.low]
    highs = [y + dy for u, y, du, dy in samples if u - du >= polyline.high]
    return min(lows, default=-math.inf), max(highs, default=math.inf)


METHODS = {
    "certified": lambda rng, _: make_method("certified", max_experiments=int(rng.integers(3, 13))),
    "per-edge": lambda rng, _: make_method("certified", gains="per-edge"),
    "fixed": lambda rng, edges: make_method("fixed", gain=10 ** rng.uniform(0, 2, edges)),
    "three-experiment": lambda rng, _: make_method(
        "three-experiment", max_experiments=int(rng.integers(3, 6))
    ),
    "lti": lambda rng, _: make_method("lti", reference=rng.choice([None, rng.normal()])),
}


@pytest.mark.parametrize("norm", ORDERS)
@pytest.mark.parametrize("name", METHODS)
def test_the_bound_holds_at_every_steady_state(name, norm):
    draw, rows = (random_line, [0, 3]) if name == "lti" else (random_polyline, [3, 20, 60])
    claims = Counter()
    for seed in SEEDS:
        for network in range(NETWORKS_A_SEED):
            print(name, seed, network)
            rng = np.random.default_rng([seed, network])
            claims[judge(rng, METHODS[name], draw, rows, norm)] += 1
    print(name, claims)
    assert claims["proven"] >= claims.total() / 10


def test_the_judge_finds_the_worst_level_of_a_basin():
    """The pump only fills, so the basin rests anywhere up to its weir, whatever the gain."""
    basin = Polyline(((0, 0), (0, 5), (1, 6)), 0, 2)
    drain = Polyline(((0, 1.95), (1, 2.95)), 0, 2)
    errors = steady_errors([basin, drain], [(0, 1)], np.zeros(2), np.array([100.0]))
    assert (errors.min(), errors.max()) == pytest.approx((0, 1.05))
