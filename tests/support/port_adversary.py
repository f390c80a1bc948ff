"""The worst steady state that samples allow, as far as SciPy can find it.

Smooth agents rest well inside their bound, so they would not show one that is a little too small.
Here a state is allowed if each sample's box has a point that is monotone with it.
"""

from itertools import product

import networkx as nx
import numpy as np
from scipy.optimize import minimize

from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.certificate import Guess, PortCertificate
from passivenet_fmi.analysis.ports.network import Leader
from tests.support.port_fleets import (
    blurred,
    network_of,
    random_body,
    true_rates,
    true_state,
)


def worst_error(rng, network, boxes, gains, outputs, rate, size):
    """Climb from about the true `outputs` and `rate`, in steps of about `size`."""
    incidence, (count, ports) = network.wiring.incidence.toarray(), network.shape
    follows = ~network.leads[:, None]
    boxes = boxes.select(follows[boxes.agent, 0])

    def errors(x):
        return incidence.T @ (outputs + size * follows * x[:-ports].reshape(count, ports))

    def margins(x):
        u = -incidence @ (gains[:, None] * errors(x) * network.port_weights)
        y = outputs + size * x[:-ports].reshape(count, ports)
        if network.moving:
            y = np.tile(rate + size * x[-ports:] * follows.all(), (count, 1))
        du, dy = u[boxes.agent] - boxes.u, y[boxes.agent] - boxes.y
        corners = [(du + a * boxes.du) * (dy + b * boxes.dy) for a, b in product((-1, 1), repeat=2)]
        return np.max(corners, axis=0).sum(axis=1) / size**2

    def error(x):
        order = np.inf if network.norm == "max" else 2
        return np.linalg.norm((errors(x) * np.sqrt(network.port_weights)).ravel(), order)

    worst = error(np.zeros((count + 1) * ports))
    for start in 0.1 * rng.normal(size=(3, (count + 1) * ports)):
        found = minimize(
            lambda x: -error(x) / size,
            start,
            method="SLSQP",
            bounds=[(-1e3, 1e3)] * len(start),
            constraints={"type": "ineq", "fun": lambda x: margins(x) - 1e-6},
            options={"maxiter": 30},
        )
        if margins(found.x).min() >= 0:
            worst = max(worst, error(found.x))
    return worst


def cornered(seed):
    """For a small network with few and uncertain samples, its worst error over each bound."""
    rng = np.random.default_rng(seed)
    count, ports, moving = rng.integers(2, 4), rng.integers(1, 3), bool(rng.random() < 0.3)
    leaders = {0: Leader(0.0, moving * 0.3)} if rng.random() < 0.4 else {}
    weights, norm = [1, rng.choice([1, 4])][:ports], str(rng.choice(["euclidean", "max"]))
    network = network_of(
        nx.path_graph(count), ports, None, weights, norm=norm, leaders=leaders, moving=moving
    )
    bodies = [random_body(rng, ports, damping=1.0) for _ in range(count)]
    gains = 10 ** (rng.uniform(0, 2) + rng.uniform(-0.3, 0.3, count - 1))
    outputs = true_state(network, bodies, gains)[1]
    centres = true_rates(network, bodies) if moving else outputs
    size = 10 ** rng.uniform(-3, -1)
    doubts = size * 10 ** rng.uniform(-2, -0.5, 2) * rng.integers(0, 2, 2)
    steps = size * rng.normal(size=(count, ports, ports))
    tables = [
        [blurred(rng, body(y), y, *doubts) for y in centre + np.vstack([step, -0.7 * step])]
        for body, centre, step in zip(bodies, centres, steps, strict=True)
    ]
    boxes = PortBoxes.of(tables, ports, network.wiring.names)
    certificate = PortCertificate(network, boxes)
    guess = Guess(outputs * network.scales, centres * network.scales)
    proof = certificate.prove(gains, guess)
    if proof.bound is None:
        return []
    # Weights that ignore the balance of the inputs must give no bound, or one that holds.
    (best,) = proof.mixtures
    spoilt = best._replace(weights=best.weights[[0] * len(best.weights)])
    bounds = [proof.bound, certificate.prove(gains, guess, [spoilt]).bound]
    worst = worst_error(rng, network, boxes, gains, outputs, centres[0], size)
    return [worst / bound for bound in bounds if bound is not None]
