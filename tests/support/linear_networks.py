"""Seeded linear networks with dead time, resonances and light damping, and the truth about them.

`python -m tests.support.linear_networks 200` studies that many, and prints how the claims fared.
"""

import sys
from functools import cached_property
from types import SimpleNamespace

import control
import networkx as nx
import numpy as np
from scipy import signal
from scipy.linalg import block_diag, expm

from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.goal import Goal
from passivenet_fmi.study.deployed import study_deployed
from passivenet_fmi.study.plain import study_plain
from passivenet_fmi.study.stability import LoopUnderTest, Stability
from passivenet_fmi.study.verdict import judge
from passivenet_fmi.synthesis.design import Design
from tests.support.passivity import PlantLab
from tests.support.plants import Delayed
from tests.support.truth import wire

KINDS = ("dead time", "shaft", "driven end", "both ends", "spring", "two lags")


class Modal:
    """y = num(s)/den(s)·(u + load) with distinct poles and no feedthrough, stepped exactly."""

    def __init__(self, num, den, load):
        self.residues, self.poles, _ = signal.residue(num, den, tol=1e-9)
        self.start, self.load = np.zeros(len(self.poles), complex), load

    def advance(self, state, u, h):
        return state + np.expm1(self.poles * h) * (state + (u + self.load) / self.poles)

    def output(self, state, u):
        return (self.residues @ state).real


def _agent(kind, rng, spread):
    """Numerator, denominator and dead time. Agents of one network share `rng`'s seed."""

    def drawn(low, high):
        return 10 ** rng.uniform(np.log10(low), np.log10(high)) * spread.uniform(0.8, 1.25)

    tau = drawn(0.01, 100)
    num, den = np.array([drawn(0.1, 10)]), np.array([tau, 1.0])
    late = kind == "dead time" or rng.random() < 0.35
    dead_time = tau * drawn(0.01, 0.5) * late
    frequency = drawn(0.5, 8) / dead_time if late else drawn(5, 1000) / tau
    damping = drawn(5e-4, 0.1)
    mode = np.array([1 / frequency**2, 2 * damping / frequency, 1.0])
    if kind == "shaft":
        den = np.polymul(den, mode)
    elif kind in ("driven end", "both ends"):
        shift = drawn(1.2, 2) ** (1 if kind == "driven end" else -1)
        num, den = num * mode * [shift**2, shift, 1], np.polymul(den, mode)
    elif kind == "spring":
        den = np.array([tau**2, 2 * drawn(0.01, 0.3) * tau, 1.0])
    elif kind == "two lags":
        den = np.polymul(den, [tau * drawn(0.003, 0.3), 1.0])
    return num, den, dead_time


class LinearNetwork:
    """Each agent is a numerator, a denominator that ends in one, and a dead time."""

    def __init__(self, agents, graph, loads, gain=None):
        self.agents, self.wiring, self.loads, self.gain = agents, wire(graph), np.array(loads), gain
        self.laplacian = nx.laplacian_matrix(graph).toarray()

    @classmethod
    def drawn(cls, seed):
        """Its gain is from 0.2 to 1.6 times the largest that the continuous loop bears."""
        rng = np.random.default_rng([seed, 1])
        kind, count = KINDS[seed % len(KINDS)], int(rng.integers(2, 5))
        agents = [_agent(kind, np.random.default_rng(seed), rng) for _ in range(count)]
        graph = [nx.path_graph, nx.complete_graph][rng.integers(2)](count)
        network = cls(agents, graph, rng.uniform(-1, 1, count))
        gains = np.geomspace(0.01, 100, 41) / agents[0][0][-1]
        borne = next((gain for gain in gains if network.growth(gain) > 0), gains[-1])
        network.gain = borne * 10 ** rng.uniform(np.log10(0.2), np.log10(1.6))
        return network

    def errors(self, step, count, period=None, delay=0.0):
        """The norm of the edge errors after each step, for agents with no dead time.

        With a `period`, it and the `delay` are whole numbers of steps, and there is no filter.
        """
        a, b, c = self._with_pade
        coupling = self.gain * self.laplacian @ c
        a = a if period else a - b @ coupling
        both = expm(step * np.block([[a, b], [np.zeros((len(c), len(a) + len(c)))]]))[: len(a)]
        x, inputs, errors = np.zeros(len(a)), [0 * self.loads] * round(delay / step), []
        for k in range(count):
            if period and k % round(period / step) == 0:
                inputs += [-coupling @ x] * round(period / step)
            x = both @ np.append(x, self.loads + (inputs[k] if period else 0))
            errors.append(np.linalg.norm(self.wiring.edge_errors(c @ x)))
        return np.array(errors)

    @cached_property
    def _with_pade(self):
        parts = []
        for num, den, dead_time in self.agents:
            # A chain of short delays keeps its digits where one long one would not.
            system = control.ss(*signal.tf2ss(num, den))
            for _ in range(4 if dead_time else 0):
                a, b, c, d = signal.tf2ss(*control.pade(1.0, 5))
                system = system * control.ss(4 * a / dead_time, 4 * b / dead_time, c, d)
            parts.append((system.A, system.B, system.C))
        return [block_diag(*matrices) for matrices in zip(*parts, strict=True)]

    def growth(self, gain):
        """The largest real part of the continuous loop's poles."""
        a, b, c = self._with_pade
        return np.linalg.eigvals(a - gain * b @ self.laplacian @ c).real.max()

    def radius(self, period, delay=0.0, boost=1.0, lead=0.0, lag=0.0):
        """The spectral radius of the exactly discretised loop."""
        parts = [discretised(n, d, period, delay + late) for n, d, late in self.agents]
        a, b, c = (block_diag(*matrices) for matrices in zip(*parts, strict=True))
        flows, same = boost * self.gain * self.laplacian @ c, np.eye(len(c))
        share, direct = period / (period + lag), (period + lead) / (period + lag)
        loop = [[a - direct * b @ flows, (direct - 1) * b], [share * flows, (1 - share) * same]]
        return np.abs(np.linalg.eigvals(np.block(loop))).max()

    def limit(self, near, ticks=0):
        """The first unstable period, to 3 %, from far below `near` to twice that."""
        shortest = min(near, max(near / 15, *(late / 40 for *_, late in self.agents)))
        periods = near * 1.03 ** np.arange(int(np.log(shortest / near) / np.log(1.03)), 24)
        return next((t for t in periods if self.radius(t, ticks * t) > 1 + 1e-12), np.inf)

    def studied(self, deployment=None, **limits):
        """The verdict, and all that was found, for this gain. Agents are seen as black boxes."""
        models = [
            Delayed(Modal(num, den, load), late) if late else Modal(num, den, load)
            for (num, den, late), load in zip(self.agents, self.loads, strict=True)
        ]
        statics = np.array([num[-1] for num, _, _ in self.agents])
        outputs = np.linalg.solve(np.diag(1 / statics) + self.gain * self.laplacian, self.loads)
        goal = Goal(1.1 * float(np.linalg.norm(self.wiring.edge_errors(outputs))), **limits)
        found = Stability(
            Design(
                method="fixed",
                epsilon=goal.epsilon,
                gains=np.full(self.wiring.edge_count, self.gain),
                inputs=outputs / statics - self.loads,
                outputs=outputs,
                deployment=deployment,
            )
        )
        network = SimpleNamespace(wiring=self.wiring, controller=Proportional())
        test = LoopUnderTest(_session(PlantLab(models)), network, goal, found)
        if deployment is None:
            study_plain(test, runs=True)
        else:
            study_deployed(test, deployment, runs=True)
        return judge(found, goal, self.wiring, passivated=False), found


def discretised(num, den, period, delay):
    """(a, b, c) from a held input that comes `delay` late, with past inputs among the states."""
    a, b, c, _ = signal.tf2ss(num, den)
    order, whole = len(a), int(delay / period + 1e-9)
    both = np.block([[a, b], [np.zeros((1, order + 1))]])
    full, new = expm(both * period), expm(both * ((whole + 1) * period - delay))[:order, order]
    # The columns are the states, the present input, and the inputs before it.
    step = np.zeros((order + whole + 1, order + whole + 2))
    step[:order, :order], step[order:, order:-1] = full[:order, :order], np.eye(whole + 1)
    step[:order, -2], step[:order, -1] = new, full[:order, order] - new
    return np.delete(step, order, 1), step[:, [order]], np.pad(c, ((0, 0), (0, whole + 1)))


def _session(lab):
    """What a study needs of a session, with no process and no store."""
    prober = SimpleNamespace(
        responses=dict(enumerate(lab.responses)),
        each=lambda job, points, **_: lab.dynamics(points),
        fleet=SimpleNamespace(agents=(), together=lambda job, emit=None: job(lab.plant, emit)),
    )
    agents = [SimpleNamespace(passivate=False)] * len(lab.responses)
    return SimpleNamespace(lab=lab, prober=prober, preparation=SimpleNamespace(agents=agents))


def claims(seed):
    """The verdict, whether the loop is stable, and each stated period over its true limit.

    A share is None where no period is stated, and zero where the limit is over twice the period.
    """
    network = LinearNetwork.drawn(seed)
    judgement, found = network.studied()
    shares = [
        period and float(period / network.limit(period, ticks))
        for ticks, period in enumerate((found.period, found.delayed_period))
    ]
    if any("stable at every sample period" in warning for warning in found.warnings):
        slowest = max(den[-2] + late for _, den, late in network.agents)
        unlimited = all(np.isinf(network.limit(slowest * 30.0**k)) for k in (-1, 0, 1))
        shares[0] = "unlimited" if unlimited else np.inf
    return judgement.verdict, network.growth(network.gain) < 0, shares


if __name__ == "__main__":
    rows = []
    for seed in range(*map(int, sys.argv[1:])):
        rows.append(claims(seed))
        print(seed, KINDS[seed % len(KINDS)], *rows[-1], flush=True)
    stable = [(verdict, shares[0]) for verdict, is_stable, shares in rows if is_stable]
    limited = [share for _, share in stable if share != "unlimited"]
    numbers = [x for *_, shares in rows for x in shares if isinstance(x, float)]
    print(
        f"{len(rows) - len(stable)} unstable, of which met:",
        sum(verdict == "met" and not is_stable for verdict, is_stable, _ in rows),
        f"\n{len(stable)} stable, of which met: {sum(verdict == 'met' for verdict, _ in stable)}",
        f"\n{len(numbers)} periods, of which too long: {sum(share >= 1 for share in numbers)}",
        f"\n{len(limited)} stable loops with a limit, of which a period of 0.7 of it or more:",
        sum(0.7 <= (share or 0) < 1 for share in limited),
    )
