"""The weights that make the ball least, from a sparse quadratic programme. No proof trusts them.

With the samples counted from the anchor, the squared radius is Σ λ·u·y + ‖ζ + Eᵀŷ‖²/4, where the
flows a·ζ deliver the mixed inputs. That is convex in the weights λ and in ζ.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.ports.anchor import Anchor
from passivenet_fmi.analysis.ports.ball import Mixtures, ball, leanings, mix
from passivenet_fmi.analysis.ports.boxes import PortBoxes

# The inputs lean by this many times their uncertainty, so that the weights also serve gains nearby.
_LEAN = 1.05
# And by this share of their typical distance from the anchor, which is above the solver's residual.
_RESIDUAL = 1e-5
# Clarabel's relative gap. The radius is a small part of the bound, and needs few digits.
_GAP = 1e-3
# With more independent cycles the solver's factors fill in, so it is given a spanning tree. The
# ball is still that of the whole graph.
_MAX_CYCLES = 500


def solve(
    quadratic: sparse.sparray, linear: Floats, equations: sparse.sparray, right: Floats, signed: int
) -> Floats | None:
    """Minimise x·P·x/2 + q·x with A·x = b, where the first `signed` unknowns are not negative.

    None says that there is no such x. A solve that stops early gives its last point, which the
    proof then judges like any other.
    """
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_rel = settings.tol_gap_abs = _GAP
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(quadratic)),
        linear,
        sparse.csc_matrix(sparse.vstack([equations, -sparse.eye_array(signed, len(linear))])),
        np.concatenate([right, np.zeros(signed)]),
        [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(signed)],
        settings,
    ).solve()
    return None if "Infeasible" in str(solution.status) else np.array(solution.x)


def mixing(boxes: PortBoxes, values: Floats) -> sparse.csr_array:
    """The matrix that takes weights to each agent's mean of `values`, ports side by side."""
    count, ports = values.shape
    rows = (ports * boxes.agent[:, None] + np.arange(ports)).ravel()
    columns = np.repeat(np.arange(count), ports)
    return sparse.csr_array((values.ravel(), (rows, columns)), (boxes.count * ports, count))


def best_mixtures(anchor: Anchor, give_up_above: float = np.inf) -> Mixtures | None:
    """None where no weights balance the inputs, or as soon as one ball's error is too large."""
    if anchor.leads.all():
        return Mixtures(np.zeros((1, 0)), np.ones(anchor.errors.shape[1]))
    if not ((anchor.boxes.counts > 0) | anchor.leads).all():
        return None
    programme, rows = _Programme(anchor), []
    for weights in programme.solutions():
        mixed = None if weights is None else mix(anchor, weights)
        if mixed is None or ball(anchor, mixed).error > give_up_above:
            return None
        rows.append(weights)
    return Mixtures(np.array(rows), programme.units)


def _kept_edges(anchor: Anchor) -> Ints:
    wiring = anchor.wiring
    if wiring.edge_count - wiring.agent_count < _MAX_CYCLES:
        return np.arange(wiring.edge_count)
    pattern = sparse.csr_matrix(abs(wiring.incidence @ wiring.incidence.T))
    _, parents = breadth_first_order(pattern, int(np.argmax(anchor.ground)), directed=False)
    tails, heads = wiring.tails, wiring.heads
    return np.flatnonzero((parents[tails] == heads) | (parents[heads] == tails))


class _Programme:
    """The unknowns are the weights, the mixed outputs and the flows, each scaled to about one."""

    def __init__(self, anchor: Anchor) -> None:
        self._anchor = anchor
        boxes, ports = anchor.boxes, anchor.errors.shape[1]
        u, y = np.abs(boxes.u) + boxes.du, np.abs(boxes.y) + boxes.dy
        degrees = anchor.degrees[boxes.agent, None]
        sizes = (u * y + degrees * y**2 + u**2 / degrees).sum(axis=1)
        near = ragged.ranks(boxes.agent, sizes) <= ports
        tiny = np.sqrt(np.finfo(np.float64).tiny)
        self._u_unit, y_unit = (
            np.maximum(np.median(each[near], axis=0), np.maximum(1e-9 * each.max(axis=0), tiny))
            for each in (u, y)
        )
        distances = np.maximum((u / self._u_unit).max(axis=1), (y / y_unit).max(axis=1))
        nearest = ragged.least(boxes.count, boxes.agent, distances)[boxes.agent]
        self._column = np.maximum(nearest, 1.0) / np.maximum(distances, 1.0)
        cost = max(float(np.median(sizes[near])), tiny) * 1e-2

        self._doubts = _LEAN * boxes.du + _RESIDUAL * self._u_unit
        self.units = np.median(self._doubts[near], axis=0)
        kept = _kept_edges(anchor)
        incidence = sparse.kron(anchor.wiring.incidence[:, kept], sparse.eye_array(ports), "csr")
        roots, edges = np.repeat(np.sqrt(anchor.gains[kept]), ports), len(kept)
        twice_centre = sparse.hstack([
            sparse.csr_array((edges * ports, len(sizes))),
            sparse.diags_array(roots * np.tile(y_unit, edges)) @ incidence.T,
            sparse.diags_array(np.tile(self._u_unit, edges) / roots),
        ])  # fmt: skip
        self._quadratic = twice_centre.T @ twice_centre / (2 * cost)
        self._linear = np.zeros(twice_centre.shape[1])
        self._linear[: len(sizes)] = self._column * boxes.product_limits() / cost
        self._follows = np.flatnonzero(np.repeat(~anchor.leads, ports))
        self._delivery = incidence[self._follows]
        self._outputs = mixing(boxes, self._column[:, None] * boxes.y / y_unit)
        self._totals = (boxes.owners @ sparse.diags_array(self._column))[
            np.flatnonzero(~anchor.leads)
        ]

    def solutions(self) -> Iterator[Floats | None]:
        boxes, count = self._anchor.boxes, len(self._column)
        # Balancing inputs that are each moved back by their own doubt makes the true ones lean.
        doubt = (self._doubts / self.units).sum(axis=1, keepdims=True)
        for leaning in leanings(self._anchor):
            moved = (boxes.u - doubt * leaning * self.units) / self._u_unit
            inputs = mixing(boxes, self._column[:, None] * moved)[self._follows]
            equations = sparse.block_array([
                [self._totals, None, None],
                [self._outputs, -sparse.eye_array(self._outputs.shape[0]), None],
                [inputs, None, self._delivery],
            ])  # fmt: skip
            right = (np.arange(equations.shape[0]) < self._totals.shape[0]).astype(np.float64)
            found = solve(self._quadratic, self._linear, equations, right, count)
            yield None if found is None else self._column * found[:count]
