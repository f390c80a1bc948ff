"""Seeded networks with several ports, whose every claimed bound is held to the truth.

`python -m tests.support.port_networks 5000` checks that many, and prints the counts.
"""

import sys
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np

from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.certificate import Guess, PortCertificate
from passivenet_fmi.analysis.ports.monotone import conflicts
from passivenet_fmi.analysis.ports.network import Leader
from passivenet_fmi.synthesis.ports.methods import design_with
from tests.support.port_fleets import (
    BodyLab,
    blurred,
    network_of,
    random_body,
    true_rates,
    true_state,
)


def draw(rng):
    """A network, its agents and gains. Nearly skew agents rest on the very edge of their ball."""
    ports, moving = int(rng.choice([1, 2, 2, 3, 3, 4, 6])), bool(rng.random() < 0.25)
    parts = []
    for count in rng.integers(2, 6, rng.choice([1, 1, 2])).tolist():
        more = nx.gnp_random_graph(count, 0.3, seed=int(rng.integers(1000)))
        parts.append(nx.compose(nx.path_graph(count), more))
    graph = nx.disjoint_union_all(parts)
    count, rate = len(graph), moving * rng.normal(size=ports)
    formation = rng.normal(size=(count, ports)) * rng.choice([0.0, 1.0, 1.0])
    leaders = {
        agent: Leader(formation[agent] + 0.05 * rng.normal(size=ports), rate)
        for agent in np.flatnonzero(rng.random(count) < rng.choice([0, 0.3])).tolist()
    }
    weights = np.append(1.0, 10 ** rng.uniform(-2, 2, ports - 1)) ** rng.choice([0, 1])
    norm = str(rng.choice(["euclidean", "max"]))
    network = network_of(
        graph, ports, formation, weights, norm=norm, leaders=leaders, moving=moving
    )
    kinds = [{}, {"skew": 5.0}, {"friction": 1.0}, {"damping": 100.0}, {"damping": 1e-3}]
    bodies = [random_body(rng, ports, **rng.choice(kinds)) for _ in range(count)]
    if rng.random() < 0.3:
        bodies = [random_body(rng, ports, damping=1e-3) for _ in range(count)]
        bodies = [replace(body, drag=0 * body.drag) for body in bodies]
    spread = rng.choice([0, 1]) * rng.uniform(-1, 1, graph.number_of_edges())
    return network, bodies, 10 ** (rng.uniform(-1, 3) + spread)


def draw_limits(rng, inputs):
    """None, or ranges that the true inputs keep within, or all but keep within."""
    if rng.random() < 0.6:
        return np.full(inputs.shape, -np.inf), np.full(inputs.shape, np.inf)
    room = np.abs(inputs).max() * 10 ** rng.uniform(-1.5, 1, (2, *inputs.shape))
    room[0].flat[rng.integers(inputs.size)] *= rng.choice([1, 1, 1e-3, -1e-3])
    return inputs - room[0], inputs + room[1]


def table_near(rng, body, centre, distance, count):
    doubts = distance * 10 ** rng.uniform(-4, -0.7, 2) * rng.choice([0, 1, 1, 1], 2)
    outputs = centre + distance * rng.normal(size=(count, len(centre)))
    return [blurred(rng, body(y), y, *doubts) for y in outputs]


def scattered(rng, network, bodies, gains, low, high):
    """The bounds from random tables and a poor guess, also with the weights spoilt."""
    outputs = true_state(network, bodies, gains)[1]
    rates = true_rates(network, bodies) if network.moving else outputs
    distance, count = 10 ** rng.uniform(-4, 0), rng.integers(3, 9) * network.ports + 1
    tables = [
        table_near(rng, body, centre, distance, count)
        for body, centre in zip(bodies, rates, strict=True)
    ]
    boxes = PortBoxes.of(tables, network.ports, network.wiring.names)
    assert conflicts(boxes) == []
    astray = distance * rng.choice([0.0, 0.1, 1.0]) * rng.normal(size=(2, *network.shape))
    guess = Guess(*network.scales * (astray + np.array([outputs - network.formation, rates])))
    certificate = PortCertificate(network, boxes, low, high)
    proof = certificate.prove(gains, guess)
    claims = [(gains, proof.bound)]
    if proof.mixtures:
        spoilt = [
            each._replace(weights=each.weights + size * rng.normal(size=each.weights.shape))
            for each in proof.mixtures
            for size in [10 ** rng.uniform(-6, -1)]
        ]
        other = gains * 10 ** rng.uniform(-0.3, 0.3, len(gains))
        claims.append((gains, certificate.prove(gains, guess, spoilt).bound))
        claims.append((other, certificate.prove(other, guess, proof.mixtures).bound))
    return claims


def designed(rng, network, bodies, gains, low, high):
    """The bounds of a whole design, with tables, noise and failed experiments, and of its sweep."""
    _, outputs, error = true_state(network, bodies, gains)
    rates = true_rates(network, bodies) if network.moving else outputs
    tables = {
        agent: table_near(
            rng, bodies[agent], rates[agent], 10 ** rng.uniform(-3, 0), 8 * network.ports
        )
        for agent in np.flatnonzero(rng.random(len(bodies)) < rng.choice([0, 0, 0.3])).tolist()
    }
    failing = rng.choice([0, 0, 0.1])
    lab = BodyLab(
        bodies, 10 ** rng.uniform(-9, -3), int(rng.integers(1000)), rng.choice([1, 0.1]), 30.0,
        low, high, tables, lambda agent, count: rng.random() < failing,
    )  # fmt: skip
    options = rng.choice([{}, {}, {}, {"gains": gains}, {"per_edge": True}])
    design = design_with(network, max(error, 1e-3) * rng.uniform(0.9, 1.5), lab, **options)
    assert design.reason or design.bound <= design.epsilon
    assert "not monotone" not in (design.reason or "")
    if design.bound is None:
        return [(gains, None)]
    other = design.sweep[rng.integers(len(design.sweep))]
    return [
        (design.gains, design.bound),
        (design.gains * other.gain / design.gains.max(), other.bound),
    ]


def check(seed):
    """Raise if a bound is false. Return the kind of trial, and each true error over its bound."""
    rng = np.random.default_rng(seed)
    network, bodies, gains = draw(rng)
    low, high = draw_limits(rng, true_state(network, bodies, gains)[0])
    trial = designed if seed % 4 == 3 else scattered
    shares = []
    for claimed, bound in trial(rng, network, bodies, gains, low, high):
        if bound is not None:
            inputs, outputs, error = true_state(network, bodies, claimed)
            assert error <= bound + 1e-12 * np.abs(outputs).max(), f"seed {seed}"
            assert ((low < inputs) & (inputs < high))[~network.leads].all(), f"seed {seed}"
            shares.append(error / bound if bound else 1.0)
    return (trial.__name__, "travelling" if network.moving else "resting"), shares


if __name__ == "__main__":
    networks, bounded, bounds = Counter(), Counter(), Counter()
    for number in range(int(sys.argv[1])):
        kind, found = check(number)
        networks[kind] += 1
        bounded[kind] += bool(found)
        bounds[kind] += len(found)
    for kind in sorted(networks):
        print(*kind, f"{networks[kind]} networks, {bounded[kind]} with {bounds[kind]} bounds")
    print("No bound was false.")
