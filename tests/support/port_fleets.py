"""Monotone agents with several ports, a lab for them, and their networks' true steady states.

The truth is SciPy's root finder on the true maps, and shares no code with the product.
"""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np
from scipy.optimize import brentq, root

from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.samples import NoSteadyState
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.ports.lab import PortHints


@dataclass
class Body:
    """u = linear·v + Σ drag·|d·v|·(d·v)·d + Σ friction·tanh(d·v / width)·d − load, v = y − drift.

    The d are the rows of `directions`. `linear` may have any skew part.
    """

    linear: np.ndarray
    directions: np.ndarray
    drag: np.ndarray
    load: np.ndarray
    drift: np.ndarray | float = 0.0
    friction: float = 0.0
    width: float = 0.05

    def __call__(self, y):
        along = self.directions @ (y - self.drift)
        forces = self.drag * np.abs(along) * along + self.friction * np.tanh(along / self.width)
        return self.linear @ (y - self.drift) + forces @ self.directions - self.load

    def slope(self, y):
        along = self.directions @ (y - self.drift)
        steep = self.friction * (1 - np.tanh(along / self.width) ** 2) / self.width
        rates = 2 * self.drag * np.abs(along) + steep
        return self.linear + self.directions.T * rates @ self.directions


def random_body(rng, ports, *, damping=0.05, skew=1.0, friction=0.0):
    turn = np.linalg.qr(rng.normal(size=(ports, ports)))[0]
    twist = rng.normal(size=(ports, ports)) / np.sqrt(2 * ports)
    linear = damping * np.eye(ports) + skew * (twist - twist.T)
    drag = 10 ** rng.uniform(-1, 1, ports)
    return Body(linear, turn, drag, rng.uniform(-2, 2, ports), friction=friction)


def fleet(count, ports, seed=0, **kind):
    rng = np.random.default_rng([count, ports, seed])
    return [random_body(rng, ports, **kind) for _ in range(count)]


def zero_of(function, slope, start):
    """The root of a monotone map, by proximal steps where Newton's method alone goes astray."""
    x, identity = np.array(start, dtype=float), np.eye(len(start))
    for damping in (0.0, *np.geomspace(1e2, 1e-6, 17), 0.0, 0.0):
        x = root(
            lambda v, x=x, d=damping: function(v) + d * (v - x),
            x,
            jac=lambda v, d=damping: slope(v) + d * identity,
            tol=1e-13,
        ).x
        step = np.linalg.lstsq(slope(x), function(x))[0]
        if np.abs(step).max() < 1e-7 * (1 + np.abs(x).max()):
            return x - step
    raise AssertionError("the truth did not converge")


def wiring_of(graph, formation=None):
    tails, heads = np.array(list(nx.convert_node_labels_to_integers(graph).edges)).T
    names = tuple(f"a{i}" for i in range(len(graph)))
    return Wiring(names, tails, heads, np.zeros(len(names)) if formation is None else formation)


def network_of(graph, ports, formation=None, weights=None, **fields):
    weights = np.ones(ports) if weights is None else np.array(weights, dtype=float)
    return PortNetwork(wiring_of(graph, formation), Proportional(), weights, **fields)


def true_state(network, bodies, gains):
    """The inputs, outputs and error at rest without clipping, or in steady motion."""
    wiring, (count, ports) = network.wiring, network.shape
    incidence = np.zeros((count, wiring.edge_count))
    incidence[wiring.tails, range(wiring.edge_count)] = 1
    incidence[wiring.heads, range(wiring.edge_count)] = -1
    coupling = np.kron(incidence * gains @ incidence.T, np.diag(network.port_weights))
    offsets = wiring.offsets.reshape(count, -1) * np.ones(ports)
    followers = [i for i in range(count) if i not in network.leaders]
    free = np.repeat(np.isin(range(count), followers), ports)
    start = offsets.copy()
    for i, leader in network.leaders.items():
        start[i] = leader.setpoint

    def outputs(x):
        y = start.flatten()
        y[free] = x
        return y.reshape(count, ports)

    def delivered(x):
        return -(coupling @ (outputs(x) - offsets).ravel())

    def imbalance(x):
        y = outputs(x)
        return np.concatenate([bodies[i](y[i]) for i in followers]) - delivered(x)[free]

    def slope(x):
        matrix, y = coupling[free][:, free], outputs(x)
        for k, i in enumerate(followers):
            matrix[k * ports : (k + 1) * ports, k * ports : (k + 1) * ports] += bodies[i].slope(
                y[i]
            )
        return matrix

    x = start.ravel()[free]
    if network.moving and followers:
        rates = true_rates(network, bodies)
        needed = np.concatenate([bodies[i](rates[i]) for i in followers])
        x = x + np.linalg.lstsq(coupling[free][:, free], delivered(x)[free] - needed)[0]
    elif followers:
        x = zero_of(imbalance, slope, x)
    errors = incidence.T @ (outputs(x) - offsets) * np.sqrt(network.port_weights)
    error = np.abs(errors).max() if network.norm == "max" else np.linalg.norm(errors)
    return delivered(x).reshape(count, ports), outputs(x), error


def true_rates(network, bodies):
    rates = np.zeros(network.shape)
    for part in nx.connected_components(
        nx.Graph(zip(network.wiring.tails, network.wiring.heads, strict=True))
    ):
        leaders = [network.leaders[i].rate for i in part if i in network.leaders]
        rates[list(part)] = (
            leaders[0]
            if leaders
            else zero_of(
                lambda r, part=part: sum(bodies[i](r) for i in part),
                lambda r, part=part: sum(bodies[i].slope(r) for i in part),
                rates[0],
            )
        )
    return rates


def least_gain(network, bodies, epsilon, near):
    def excess(log):
        return true_state(network, bodies, np.exp(log))[2] - epsilon

    return np.exp(brentq(excess, np.log(near) - 8, np.log(near) + 0.01, xtol=1e-4))


@dataclass
class BodyLab:
    """Each sample is as uncertain as the experiment allows, and no less than `noise`.

    Its true steady state lies at a corner of its box. `feedback` multiplies what is asked for, as
    when a loop settles only under less. The hints' slopes are wrong by up to `misjudged` times.
    """

    bodies: list
    noise: float = 1e-6
    seed: int = 0
    feedback: float = 1.0
    misjudged: float = 3.0
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf
    tables: dict = field(default_factory=dict)
    fails: object = lambda agent, count: False

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        count, ports = len(self.bodies), len(self.bodies[0].load)
        self.measurable = ~np.isin(range(count), list(self.tables))
        self.counts, self.asked = np.zeros(count, dtype=int), []
        resting = np.array([zero_of(b, b.slope, b.drift + np.ones(ports)) for b in self.bodies])
        slope = np.array([b.slope(y) for b, y in zip(self.bodies, resting, strict=True)])
        slope *= self.misjudged ** self.rng.uniform(-1, 1, (count, 1, 1))
        resting[~self.measurable] = slope[~self.measurable] = np.nan
        limits = (np.broadcast_to(limit, (count, ports)) for limit in (self.low, self.high))
        self.hints = PortHints(resting, slope, *limits)

    def known(self):
        return [self.tables.get(agent, []) for agent in range(len(self.bodies))]

    def given_input(self, agent, u):
        return u

    def measure(self, experiments):
        self.asked.append(dict(experiments))
        return {agent: self.answer(agent, *map(np.array, e)) for agent, e in experiments.items()}

    def answer(self, agent, u, y, feedback, resolution):
        assert self.measurable[agent] and (feedback > 0).all() and (resolution > 0).all()
        self.counts[agent] += 1
        if self.fails(agent, self.counts[agent]):
            return NoSteadyState("it kept swinging")
        body, gain = self.bodies[agent], self.feedback * feedback
        rest = zero_of(
            lambda v: body(v) - u - gain * (y - v), lambda v: body.slope(v) + np.diag(gain), y
        )
        held = np.clip(body(rest), self.hints.input_low[agent], self.hints.input_high[agent])
        if (held != body(rest)).any():
            rest = zero_of(lambda v: body(v) - held, body.slope, rest)
        doubts = np.maximum([feedback * resolution, resolution], self.noise)
        return blurred(self.rng, body(rest), rest, *doubts)


def blurred(rng, u, y, du, dy):
    """A sample with (u, y) all but at a corner of its box."""
    u, y = (v + 0.999 * d * rng.choice([-1, 1], len(v)) for v, d in ((u, du), (y, dy)))
    return PortSample(*(tuple(np.broadcast_to(v, u.shape).tolist()) for v in (u, y, du, dy)))
