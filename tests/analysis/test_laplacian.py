import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.laplacian import Laplacian
from tests.support.truth import wire

GRAPHS = {
    "banded": nx.cycle_graph(40),
    "sparse": nx.star_graph(400),
    "iterative": nx.random_regular_graph(4, 1500, seed=0),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_each_factorisation_keeps_solving_its_own_system(graph):
    rng, wiring = np.random.default_rng(0), wire(graph)
    laplacian, incidence = Laplacian(wiring), wiring.incidence
    systems = [(rng.random(len(graph)), 10 * rng.random(wiring.edge_count)) for _ in range(2)]
    solvers = [laplacian.factor(*system) for system in systems]
    x = rng.normal(size=len(graph))
    for solve, (diagonal, weights) in zip(solvers, systems, strict=True):
        right = diagonal * x + incidence @ (weights * (incidence.T @ x))
        assert solve(right) == pytest.approx(x, abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_hops_cover_the_diameter_of_each_part(seed):
    graph = nx.disjoint_union(nx.random_labeled_tree(30, seed=seed), nx.cycle_graph(5))
    hops = wire(graph).hops
    for part in nx.connected_components(graph):
        diameter = nx.diameter(graph.subgraph(part))
        assert all(diameter <= hops[agent] <= 2 * diameter for agent in part)
