"""One design for leaders and lost edges, held to the true steady state of each network."""

import os
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi import Cubic, Proportional
from passivenet_fmi.model.conditions import Condition
from passivenet_fmi.synthesis.cases import Cases, PartOfLab, Task, Unserved
from passivenet_fmi.synthesis.methods import Problem, make_method
from tests.support import truth as true

NETWORKS = int(os.environ.get("NETWORKS", 6))


def serve(curves, wiring, epsilon, controller, norm="euclidean", **options):
    lab, method = true.RememberingLab(curves), make_method("certified", **options)
    cuts = [frozenset(), *(frozenset([edge]) for edge in range(wiring.edge_count))]
    layouts = [Condition("", "case", {}, {}, wiring.offsets, cut).layout(wiring) for cut in cuts]

    def task(k):
        layout = layouts[k]
        return Task(Problem(layout.wiring, controller, epsilon, norm=norm), lab, *layout[1:])

    def design(k):
        return method.design(replace(task(k).problem, lab=PartOfLab(lab, layouts[k].agents)))

    truths = [
        true.Truth([curves[agent] for agent in one.agents], one.wiring, controller, norm)
        for one in layouts
    ]
    if (plain := design(0)).gains is None:
        return None, truths, layouts
    try:
        return Cases(len(cuts), task).serve(plain.gains, design, insist=True), truths, layouts
    except Unserved:  # A lost edge can leave a part with no steady state.
        return None, truths, layouts


def test_no_bound_is_false_with_leaders_and_lost_edges():
    bounds = 0
    for seed in range(NETWORKS):
        rng = np.random.default_rng(seed)
        count = int(rng.integers(3, 7))
        curves = [true.random_curve(rng) for _ in range(count)]
        if seed % 2:
            curves[0] = true.leader(rng.uniform(-2, 2))
        wiring = true.wire(true.random_graph(rng, count), rng.uniform(-1, 1, count))
        controller, epsilon = (Proportional(), Cubic(2.0))[seed % 5 == 4], 10 ** rng.uniform(-2, 0)
        options = {"norm": "max"} if seed % 3 == 1 else {"gains": "per-edge"} if seed % 3 else {}
        served, truths, layouts = serve(curves, wiring, epsilon, controller, **options)
        for k, proof in served.proofs.items() if served and served.gains is not None else ():
            error = truths[k].error(served.gains[layouts[k].edges])
            assert error <= proof.design.bound <= epsilon, f"seed {seed}, network {k}"
            bounds += 1
    print(f"{bounds} bounds")
    assert bounds > 2 * NETWORKS


@pytest.mark.parametrize("graph", [nx.cycle_graph(8), nx.barbell_graph(3, 1)])
def test_the_gain_is_close_to_the_least_that_serves_all(graph):
    curves = true.random_fleet(np.random.default_rng(1), len(graph))
    served, truths, _ = serve(curves, true.wire(graph), 0.1, Proportional())
    least = max(truth.least_gain(0.1, near=10.0) for truth in truths)
    assert least <= served.gains.min() == served.gains.max() <= 1.02 * least
