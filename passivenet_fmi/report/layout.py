"""Where to draw each agent. The cost grows about as the number of edges."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fmu_tools.arrays import Floats, Ints

_PIVOTS = 50
# Kamada and Kawai's method weighs every pair of agents, and takes seconds above this.
_MOST_FOR_STRESS = 150
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def positions(count: int, tails: Ints, heads: Ints) -> Floats:
    """Lay out each connected part in a square of its own. There is an (x, y) row for each agent."""
    one_way = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(count, count))
    graph = sparse.csr_array(one_way + one_way.T)
    parts, labels = csgraph.connected_components(graph, directed=False)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    across = math.ceil(math.sqrt(parts))
    points = np.zeros((count, 2))
    for part, agents in enumerate(members):
        local = _lay_out(graph[agents][:, agents]) if len(agents) > 2 else _line(len(agents))
        local = local - (local.max(axis=0) + local.min(axis=0)) / 2
        corner = np.array([part % across, -(part // across)])
        points[agents] = local / (np.ptp(local, axis=0).max() or 1.0) + 1.3 * corner
    return points


def _lay_out(graph: sparse.csr_array) -> Floats:
    count = graph.shape[0]
    degrees = np.diff(graph.indptr)
    if degrees.min() == count - 1:
        return _circle(count, 2 * math.pi)
    if degrees.max() <= 2:
        order = csgraph.depth_first_order(graph, degrees.argmin(), return_predecessors=False)
        chain = _circle(count, (2 if degrees.min() == 2 else 1.7) * math.pi)
        points = np.empty((count, 2))
        points[order] = _line(count) if count <= 6 and degrees.min() == 1 else chain
        return points
    if columns := _grid_width(graph):
        rows, across = np.divmod(np.arange(count, dtype=np.float64), columns)
        return np.column_stack([across, -rows])
    if graph.nnz == 2 * (count - 1) and degrees.max() == count - 1:
        return np.insert(_circle(count - 1, 2 * math.pi), degrees.argmax(), 0.0, axis=0)
    points = _spread(_pivot_scaling(graph))
    if count <= _MOST_FOR_STRESS:
        import networkx as nx

        start = dict(enumerate(points * csgraph.shortest_path(graph, unweighted=True).max()))
        placed = nx.kamada_kawai_layout(nx.from_scipy_sparse_array(graph), pos=start, weight=None)
        points = np.array([placed[agent] for agent in range(count)])
    return _levelled(points, graph)


def _grid_width(graph: sparse.csr_array) -> int | None:
    """The number of columns, if the agents fill a grid row by row."""
    lower, upper = sparse.triu(graph).nonzero()
    width = int((upper - lower).max())
    along_row = (upper - lower == 1) & (upper % width != 0)
    return width if (along_row | (upper - lower == width)).all() else None


def _line(count: int) -> Floats:
    return np.column_stack([np.arange(count, dtype=np.float64), np.zeros(count)])


def _circle(count: int, sweep: float) -> Floats:
    angles = np.arange(count) * sweep / count - sweep / 2 * (1 - 1 / count)
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _pivot_scaling(graph: sparse.csr_array) -> Floats:
    """Multidimensional scaling from the hop counts to a few far-flung agents."""
    hops, nearest = [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        hops.append(csgraph.dijkstra(graph, indices=nearest.argmax(), unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.array(hops).T ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    points: Floats = axes[:, :2] * np.sqrt(sizes[:2])
    return points / float(np.ptp(points, axis=0).max())


def _spread(points: Floats) -> Floats:
    """Fan out agents that fell on one spot, as the leaves of one hub do."""
    _, spots = np.unique(points.round(6), axis=0, return_inverse=True)
    order = np.argsort(spots, kind="stable")
    ranks = np.empty(len(points))
    ranks[order] = np.arange(len(points)) - np.searchsorted(spots[order], spots[order])
    radii, angles = 0.3 * np.sqrt(ranks / len(points)), _GOLDEN_ANGLE * ranks
    return points + np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])


def _levelled(points: Floats, graph: sparse.csr_array) -> Floats:
    """Turn the drawing so that edges run along the axes, with the first agent at the top left."""
    spots = points[:, 0] + 1j * points[:, 1]
    tails, heads = graph.nonzero()
    spots = spots * np.exp(-1j * np.angle(((spots[tails] - spots[heads]) ** 4).sum()) / 4)
    if abs((spots[1] - spots[0]).imag) > abs((spots[1] - spots[0]).real):
        spots = spots * 1j
    points = np.column_stack([spots.real, spots.imag])
    return points * np.where(points[0] > points.mean(axis=0), [-1.0, 1.0], [1.0, -1.0])
