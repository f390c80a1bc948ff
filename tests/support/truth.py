"""Agents with known curves, their true steady states, and a lab that measures them exactly.

Nothing here uses the product's solver. A curve is a pair of rising functions of a parameter t,
u(t) and y(t), which gives flat and vertical stretches the same form as any other. Networks are
solved for t by Newton's method on the residual, and the answer is checked before it is returned.
"""

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.lab import Hints
from passivenet_fmi.synthesis.methods import Problem, make_method

FLEET30 = Path(__file__).parents[2] / "scenarios" / "fleet30.csv"
ORDERS = {"euclidean": 2, "max": np.inf}


@dataclass(frozen=True)
class Curve:
    """`point(t)` gives (u, y). Both rise with t, which is about one at the curve's own scale."""

    point: object
    input_range: tuple = (-math.inf, math.inf)

    def clipped(self, t):
        """The point that the network sees: past the input range, the output stays put."""
        u, y = self.point(t)
        low, high = self.input_range
        if not low <= u <= high:
            y = self.point(self.root(lambda v, _: v - min(max(u, low), high)))[1]
        return u, y

    def root(self, excess):
        """The t at which excess(u, y) is zero, or None."""
        for reach in 4.0 ** np.arange(30):
            if excess(*self.point(-reach)) * excess(*self.point(reach)) <= 0:
                return brentq(
                    lambda t: excess(*self.point(t)), -reach, reach, xtol=1e-300, maxiter=2000
                )
        return None

    def input_at(self, y):
        return self.point(self.root(lambda _, v: v - y))[0]

    def scaled(self, inputs=1.0, outputs=1.0, level=0.0):
        def point(t):
            u, y = self.point(t)
            return inputs * u, level + outputs * y

        return Curve(point, tuple(inputs * limit for limit in self.input_range))

    def within(self, low, high):
        return Curve(self.point, (low, high))


def graph_of(input_at):
    """The curve u = input_at(y)."""
    return Curve(lambda t: (input_at(t), t))


def vehicle(c, w):
    return graph_of(lambda y: c * abs(y) * y - w)


def linear(slope, rest=0.0):
    return graph_of(lambda y: slope * (y - rest))


def integrator(holding=0.0):
    return graph_of(lambda y: holding)


def kinked(below, above, kink, holding=0.0):
    return graph_of(lambda y: holding + (below if y < kink else above) * (y - kink))


def friction(force, slope, load=0.0, stuck_at=0.0):
    """Vertical at y = `stuck_at`, where any input within `force` of `load` holds it."""

    def point(t):
        slip = t - min(max(t, -1.0), 1.0)
        return load + force * (t - slip) + slope * slip, stuck_at + slip

    return Curve(point)


def leader(output):
    return Curve(lambda t: (t, output))


def fleet30():
    with FLEET30.open() as file:
        return [vehicle(float(row["c"]), float(row["w"])) for row in csv.DictReader(file)]


def random_fleet(rng, count):
    return [vehicle(10 ** rng.uniform(-1, 1), rng.uniform(-2, 2)) for _ in range(count)]


def random_curve(rng, spread=1.0):
    """Any kind of curve, with a slope within `spread` decades of one."""
    slope, shift, load = 10 ** rng.uniform(-spread, spread), rng.uniform(-2, 2), rng.uniform(-1, 1)
    other = slope * 10 ** rng.uniform(-1.5, 1.5)
    kinds = [
        vehicle(slope, 2 * load),
        linear(slope, shift),
        integrator(load),
        kinked(slope, other, shift / 4, load),
        friction(abs(shift), slope, load),
        graph_of(lambda y: slope * math.tanh(y - shift) + 0.05 * slope * y),
        graph_of(lambda y: slope * (y - shift) ** 3 + load),
        Curve(lambda t: (slope * t + load, t * abs(t))),
    ]
    return kinds[rng.integers(len(kinds))]


def random_graph(rng, count):
    seed = int(rng.integers(2**31))
    kinds = [
        lambda: nx.path_graph(count),
        lambda: nx.cycle_graph(count),
        lambda: nx.star_graph(count - 1),
        lambda: nx.complete_graph(count),
        lambda: nx.compose(nx.gnp_random_graph(count, 0.3, seed=seed), nx.path_graph(count)),
    ]
    return kinds[rng.integers(len(kinds))]()


def wire(graph, offsets=None):
    """The wiring of a NetworkX graph on the nodes 0..n-1."""
    count = len(graph)
    tails, heads = np.array(list(graph.edges), dtype=np.intp).T
    offsets = np.zeros(count) if offsets is None else np.array(offsets, dtype=float)
    return Wiring(tuple(f"agent{i}" for i in range(count)), tails, heads, offsets)


class Truth:
    """The true steady states of a network. `wiring` may be that of a `Network`.

    Errors, and the goals of `design_for`, are in `norm`.
    """

    def __init__(self, curves, wiring, controller=None, norm="euclidean"):
        self.curves, self.wiring, self.norm = list(curves), wiring, norm
        self.controller = controller or Proportional()
        self._t = np.zeros(len(self.curves))

    def state(self, gains):
        """The inputs, before clipping, and the outputs."""
        gains = gains * np.ones(self.wiring.edge_count)
        if not self._newton(gains):
            self._t = np.zeros(len(self.curves))
            for factor in np.geomspace(1e-4, 1, 30):
                solved = self._newton(factor * gains)
            assert solved, "the truth solver did not converge"
        return self._points(self._t)

    def edge_errors(self, gains):
        return self.wiring.incidence.T @ (self.state(gains)[1] - self.wiring.offsets)

    def error(self, gains):
        return float(np.linalg.norm(self.edge_errors(gains), ORDERS[self.norm]))

    def least_gain(self, epsilon, near=1.0):
        """The uniform gain whose error is epsilon, or zero if next to none is needed."""
        low = high = near
        while self.error(high) > epsilon:
            low, high = high, 2 * high
        while self.error(low) <= epsilon:
            low, high = low / 2, low
            if low < 1e-7 * near:
                return 0.0
        return brentq(lambda gain: self.error(gain) - epsilon, low, high, xtol=1e-8 * low)

    def m(self, level):
        """The paper's m: the integral of u from each resting output to y* = level + offset."""
        total = 0.0
        for curve, offset in zip(self.curves, self.wiring.offsets, strict=True):
            rest = curve.point(curve.root(lambda u, _: u))[1]
            total += quad(curve.input_at, rest, level + offset, epsrel=1e-8, epsabs=0)[0]
        return total

    def _points(self, t):
        return np.array([c.clipped(v) for c, v in zip(self.curves, t.tolist(), strict=True)]).T

    def _residual(self, t, gains):
        incidence = self.wiring.incidence
        u, y = self._points(t)
        z = incidence.T @ (y - self.wiring.offsets)
        return u + incidence @ (gains * self.controller.steady(z)), u, y, z

    def _newton(self, gains):
        incidence, t = self.wiring.incidence, self._t
        residual, u, y, z = self._residual(t, gains)
        for _ in range(120):
            h = 1e-6 * (1 + np.abs(t))
            du, dy = (self._points(t + h) - self._points(t - h)) / (2 * h)
            weights = gains * (self.controller.slope(z) + 1e-10)
            laplacian = incidence @ sparse.diags_array(weights) @ incidence.T
            diagonal = du + 1e-14 * laplacian.diagonal() * dy + 1e-300
            jacobian = sparse.diags_array(diagonal) + laplacian @ sparse.diags_array(dy)
            rounding = 1e-14 * laplacian.diagonal() * (np.abs(y).max() + np.abs(t * dy).max())
            rounding += 1e-14 * du * (1 + np.abs(t))
            close = np.abs(residual) <= 1e-10 * np.abs(u).max() + rounding
            if close.all() and abs(u.sum()) <= 1e-8 * np.abs(u).sum() + 1e-13 * du.sum():
                self._t = t
                return True
            step = -spsolve(jacobian.tocsc(), residual)
            step /= max(1.0, np.abs(step / (1 + np.abs(t))).max() / 10)
            for length in 0.5 ** np.arange(12):
                trial = self._residual(t + length * step, gains)
                if np.linalg.norm(trial[0]) < np.linalg.norm(residual) + np.linalg.norm(rounding):
                    break
            t, (residual, u, y, z) = t + length * step, trial
        return False


class FakeLab:
    """A `Lab` on known curves.

    Samples are off by up to the resolution that was asked for, or by `noise` if that is more.
    `misjudge` multiplies the hinted slopes, and `stray` the feedback. `tables` maps agents that
    cannot be measured to their samples. `fails(agent, u, y)` tells where an agent never rests.
    """

    def __init__(
        self, curves, *, tables=None, earlier=None, noise=0.0, misjudge=1.0, stray=1.0, fails=None
    ):
        self.curves, self.noise, self.stray, self.fails = list(curves), noise, stray, fails
        tables, count = tables or {}, len(self.curves)
        earlier = earlier or [()] * count
        self._known = [[Sample(*row) for row in tables.get(i, earlier[i])] for i in range(count)]
        self.measurable = np.array([i not in tables for i in range(count)])
        self.requests = []
        self.counts = np.zeros(count, dtype=int)
        rests, slopes, stable = np.array([_hint(curve) for curve in self.curves]).T
        low, high = np.array([curve.input_range for curve in self.curves], dtype=float).T
        hide = np.where(self.measurable, 1.0, np.nan)
        deaf = self.measurable & [c.point(-100)[1] == c.point(100)[1] for c in self.curves]
        slopes = np.where(deaf, 1.0, slopes) * misjudge
        self.hints = Hints(rests * hide, slopes * hide, stable > 0, low, high, deaf)

    def known(self):
        return self._known

    def given_input(self, agent, u):
        return u

    def measure(self, experiments):
        self.requests.append(dict(experiments))
        self.counts[list(experiments)] += 1
        return {agent: self._run(agent, request) for agent, request in experiments.items()}

    def _run(self, agent, request):
        assert self.measurable[agent]
        assert all(map(math.isfinite, request)) and request.feedback > 0 and request.resolution > 0
        curve, feedback = self.curves[agent], request.feedback * self.stray
        t = curve.root(lambda u, y: u - request.input - feedback * (request.output - y))
        if t is None or (self.fails and self.fails(agent, *curve.point(t))):
            return NoSteadyState("its output was still rising after 1e+06 s")
        u, y = curve.clipped(t)
        dy = max(request.resolution, self.noise, 4e-16 * abs(y))
        du = request.feedback * dy
        low, high = curve.input_range
        if not low < u < high:
            u, du = min(max(u, low), high), 0.0
        wobble = 1e3 * math.frexp(request.resolution)[0] + 1e3 * math.frexp(request.output)[0]
        u = min(max(u + 0.9 * du * math.sin(wobble), low), high)
        return Sample(u, y + 0.9 * dy * math.cos(3 * wobble), du, dy)


class RememberingLab(FakeLab):
    """One whose samples serve later designs too."""

    def measure(self, experiments):
        answers = super().measure(experiments)
        for agent, answer in answers.items():
            self._known[agent] += [answer] if isinstance(answer, Sample) else []
        return answers


def _hint(curve):
    t = curve.root(lambda u, _: u)
    if t is None or curve.point(-1.0)[0] == curve.point(1.0)[0]:
        (u, y), (_, further) = curve.point(0.0), curve.point(1.0)
        return y, (abs(u) or 1.0) / (further - y or 1.0), False
    (u0, y0), (u1, y1) = curve.point(t - 1e-3), curve.point(t + 1e-3)
    slope = (u1 - u0) / (y1 - y0) if y1 != y0 else 1e6 * (u1 - u0)
    return curve.clipped(t)[1], abs(slope) or 1e-6, True


class FakeNetwork:
    """A `RunningNetwork` that is always at its true steady state, up to the gain `stable_to`."""

    gain_scale = 1.0

    def __init__(self, truth, *, stable_to=math.inf):
        self.truth, self.stable_to = truth, stable_to
        self.runs = []

    def settle(self, gains, *, gradual=False):
        self.runs.append((gains.copy(), gradual))
        return self.truth.edge_errors(gains) if gains.max() <= self.stable_to else None


def design_for(truth, epsilon, method="certified", *, lab=None, network=None, **options):
    """Run a method against the fakes."""
    chosen = make_method(method, **options)
    if chosen.needs == "lab":
        lab = lab or FakeLab(truth.curves)
    if chosen.needs == "network":
        network = network or FakeNetwork(truth)
    return chosen.design(Problem(truth.wiring, truth.controller, epsilon, lab, network, truth.norm))
