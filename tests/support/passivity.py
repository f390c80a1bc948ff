"""Local dynamics of agents whose transfer functions the test knows."""

import numpy as np
from scipy import signal
from scipy.linalg import block_diag

from passivenet_fmi.analysis.dynamics import (
    Findings,
    LinearModel,
    LocalDynamics,
    OperatingPoint,
)
from passivenet_fmi.cosim.response import column
from passivenet_fmi.model.compensation import Compensation, Washout
from passivenet_fmi.probing.linear.small_steps import local_dynamics
from passivenet_fmi.probing.survey import survey
from passivenet_fmi.synthesis.lab import Hints
from tests.support.plants import Linear, MockPlant, bring_to_rest


def measured(model, u=0.0, y=0.0, *, scale=0.05, **options):
    """Survey one mock agent, and measure its dynamics at the steady state (u, y)."""
    plant = MockPlant([model], **options)
    responses = survey(plant)
    return local_dynamics(plant, responses, [OperatingPoint(u, y, responses[0].slope, scale)])[0]


def measured_linear(numerator, denominator, **options):
    return measured(Linear(numerator, denominator), **options)


def true_response(numerator, denominator, frequencies):
    s = 1j * np.asarray(frequencies)
    return np.polyval(numerator, s) / np.polyval(denominator, s)


def exact_dynamics(numerator, denominator):
    """What a perfect measurement would give, for distinct poles."""
    residues, poles, direct = signal.residue(numerator, denominator)
    model = LinearModel(tuple(poles + 0j), tuple(residues + 0j), float(sum(direct)))
    return LocalDynamics(Findings(1, 0, 0.0, 0.0, (1e-9, 1e12), ""), model)


def sampled_growth(agents, wiring, gains, period, *, lag=None, compensation=None, delay=False):
    """The spectral radius of the plain sampled loop, from running one tick on each unit state.

    `agents` are (numerator, denominator). Edges are proportional, or lags with this time constant.
    """
    compensation = compensation or Compensation()
    washout = compensation.washout or Washout(0.0, 1 / period)
    feedback = compensation.feedback.gains[:, None] if compensation.feedback else 0.0
    parts = [signal.cont2discrete(signal.tf2ss(*agent), period)[:4] for agent in agents]
    a, b, c, d = (block_diag(*matrices) for matrices in zip(*parts, strict=True))
    sizes = [len(a), len(d), len(d), wiring.edge_count, wiring.edge_count]
    x, held, pending, mu, w = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])

    y = c @ x + d @ held
    z, gains = wiring.incidence.T @ y, gains[:, None]
    share = 1.0 if lag is None else period / (lag + period)
    sigma = washout.sigma / (1 + period * washout.pole)
    mu = ((1 - share) * mu + share * (z + sigma * w)) / (1 + share * sigma * gains)
    w = (w + period * washout.pole * gains * mu) / (1 + period * washout.pole)
    u = -wiring.incidence @ (gains * mu) - feedback * y
    held = pending if delay else u
    return np.abs(np.linalg.eigvals(np.vstack([a @ x + b @ held, held, u, mu, w]))).max()


class PlantLab:
    """A Lab, and a way to measure dynamics, on mock agents."""

    def __init__(self, models, **options):
        self.plant = MockPlant(models, **options)
        self.responses = survey(self.plant)
        self.measurable = np.ones(len(models), dtype=bool)
        limits = self.plant.limits
        rest, slope, stable = (
            column(self.responses, f) for f in ("resting_output", "slope", "stable")
        )
        self.hints = Hints(rest, slope, stable > 0, limits.input_low, limits.input_high)

    def known(self):
        return [()] * len(self.responses)

    def measure(self, experiments):
        listed = [experiments.get(agent) for agent in range(len(self.responses))]
        outcomes = bring_to_rest(self.plant, self.responses, listed)
        return {agent: outcomes[agent] for agent in experiments}

    def given_input(self, agent, u):
        return u

    def dynamics(self, points):
        if not points:
            return {}
        filled = [points.get(a, OperatingPoint(0, 0, 1, 1)) for a in range(len(self.responses))]
        found = local_dynamics(self.plant, self.responses, filled)
        return {agent: found[agent] for agent in points}
