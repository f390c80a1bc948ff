"""The certificate for a formation that travels, from samples of inputs and rates.

In steady motion a part's agents share one rate, and the edge errors are whatever delivers the
inputs that this rate needs. One sample limits an input in one direction only. So each agent's
samples are mixed to the 2p rates that lie ±ρ from the anchor's along each port, and these limit
it from all sides. Without a leader, the same mixtures also limit the common rate.
"""

import math

import numpy as np
from scipy import sparse

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.analysis.ports.anchor import SLOP, Anchor, Enclosure
from passivenet_fmi.analysis.ports.ball import Mixed, Mixtures, axes, mix
from passivenet_fmi.analysis.ports.network import Part, PortNetwork
from passivenet_fmi.analysis.ports.weights import mixing, solve

# ρ is tried at these shares of how far the nearest samples extend along each port.
_SHARES = (0.9, 0.6, 0.3, 0.1, 0.03)
# Samples count as nearest only from these multiples of their uncertainty on, tried in turn.
_CLEARANCES = (1.0, 10.0, 100.0)


def anchor_rate(network: PortNetwork, part: Part, guessed: Floats) -> Floats | None:
    """The leaders' rate, or else the guessed one. None where the leaders drift apart."""
    if network.leaders_disagree(part):
        return None
    leaders = part.agents[network.leads[part.agents]]
    return np.asarray(network.leader_rates[leaders[0]] if len(leaders) else guessed[part.agents[0]])


def enclose(anchor: Anchor, mixtures: Mixtures) -> Enclosure | None:
    """`mixtures.units` is ρ. None where the mixed rates are too far from the ones intended."""
    rho, still = mixtures.units, np.zeros_like(anchor.errors)
    if anchor.leads.all():
        return anchor.enclosure(still, 0.0)
    mixed = [each for weights in mixtures.weights if (each := mix(anchor, weights))]
    if len(mixed) != 2 * len(rho) or not (rho > 0).all():
        return None
    both = Mixed(*map(np.array, zip(*mixed, strict=True)))
    misses = (np.abs(both.y - (axes(len(rho)) * rho)[:, None]) + both.dy) / rho
    miss = np.where(anchor.leads, 0.0, SAFETY * misses.sum(axis=2).max(axis=0))
    products = np.maximum(both.product, 0.0)
    if not miss.max() < 1:
        return None
    if anchor.leads.any():
        radius = anchor.leverage((products.max(axis=0) / (1 - miss))[:, None] / rho)
    else:
        total = _total_deviation(both._replace(product=products), float(miss.max()))
        radius = math.sqrt(anchor.resistance) * total * float(np.linalg.norm(1 / rho))
    return anchor.enclosure(still, SAFETY * radius) if math.isfinite(radius) else None


def _total_deviation(both: Mixed, miss: float) -> float:
    """A limit on W = Σ max ρ·|u − ū| over the agents, where the common rate is unknown too.

    Let x be that rate less the anchor's, and N = ‖B·x‖∞ for any matrix B. Then

        (1 − skew)·N ≤ G + miss·W,    (1 − miss)·W ≤ G + pull·N.

    Row j of B is half the difference between the summed inputs at +ρ and at −ρ along port j.
    """
    ports = both.u.shape[2]
    sums = both.u.sum(axis=1)
    basis = (sums[:ports] - sums[ports:]) / 2
    # The inverse has a relative error of about this, which `size` allows for.
    error = SLOP * np.linalg.cond(basis / np.maximum(np.abs(basis).max(axis=0), 1e-300), np.inf)
    if not error < 0.5:
        return math.inf
    inverse = np.linalg.inv(basis)

    def size(vectors: Floats, doubts: Floats) -> Floats:
        """A limit on |v·x| / N, for each v within `doubts` of one of the `vectors`."""
        sizes = np.abs(vectors @ inverse) + doubts @ np.abs(inverse)
        return np.asarray(sizes.sum(axis=-1) / (1 - error))

    skew = float(size(sums - axes(ports) @ basis, both.du.sum(axis=1)).max())
    pull = float(size(both.u, both.du).max(axis=0).sum())
    product = SAFETY * float(both.product.max(axis=0).sum())
    margin = (1 - miss) * (1 - skew) - pull * miss - SLOP * (1 + pull)
    return product * (1 - skew + pull) / margin if skew < 1 and margin > 0 else math.inf


def best_mixtures(anchor: Anchor) -> Mixtures | None:
    """Those of the first ρ that gives a proof: from the nearest samples, and as large as can be."""
    boxes, ports = anchor.boxes, anchor.errors.shape[1]
    if anchor.leads.all():
        return Mixtures(np.zeros((2 * ports, 0)), np.ones(ports))
    extents = dict.fromkeys(_extent(anchor, times * boxes.dy.sum(axis=1)) for times in _CLEARANCES)
    tried = (
        _mixed_to(anchor, share * np.array(extent))
        for extent in filter(None, extents)
        for share in _SHARES
    )
    return next((each for each in tried if each and enclose(anchor, each)), None)


def _extent(anchor: Anchor, clearance: Floats) -> tuple[float, ...] | None:
    """How far the tightest samples beyond `clearance` lie along each port, on both sides."""
    boxes, extents = anchor.boxes, []
    for axis in axes(boxes.y.shape[1]):
        ahead = boxes.select(boxes.y @ axis > clearance)
        if not ((ahead.counts > 0) | anchor.leads).all():
            return None
        # A sample limits the input along the axis to about its squared distance over its extent.
        along = ahead.y @ axis
        tightest = ragged.ranks(ahead.agent, (ahead.y**2).sum(axis=1) / along) == 0
        extents.append(np.median(along[tightest]))
    return tuple(np.reshape(extents, (2, -1)).min(axis=0).tolist())


def _mixed_to(anchor: Anchor, rho: Floats) -> Mixtures | None:
    """The weights with the least mixed product: a linear programme for each of the 2p rates."""
    boxes, ports = anchor.boxes, len(rho)
    column = 1 / np.maximum(np.abs(boxes.y / rho).max(axis=1), 1.0)
    costs = column * boxes.product_limits()
    costs /= np.quantile(np.abs(costs), 0.25) or 1.0
    follows = np.flatnonzero(~anchor.leads)
    rates = mixing(boxes, column[:, None] * boxes.y / rho)
    equations = sparse.vstack([
        (boxes.owners @ sparse.diags_array(column))[follows],
        rates[np.flatnonzero(np.repeat(~anchor.leads, ports))],
    ])  # fmt: skip
    rows = []
    for axis in axes(ports):
        right = np.concatenate([np.ones(len(follows)), np.tile(axis, len(follows))])
        found = solve(sparse.csc_array((len(costs),) * 2), costs, equations, right, len(costs))
        if found is None:
            return None
        rows.append(column * found)
    return Mixtures(np.array(rows), rho)
