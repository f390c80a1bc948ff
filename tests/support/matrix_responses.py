"""Linear agents with several ports, and the exact discretisation of their networks."""

from dataclasses import replace

import control
import numpy as np
from scipy.integrate import odeint
from scipy.linalg import block_diag, expm

from passivenet_fmi.analysis.dynamics import Findings, LinearModel, LocalDynamics, OperatingPoint
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.probing.linear.small_steps import local_dynamics
from passivenet_fmi.probing.survey import survey
from passivenet_fmi.study.stability import _UNMOVED
from tests.support.plants import Coupled, MockPlant
from tests.support.truth import wire


def body(mass, damping, *, positions=False):
    """mass·dv/dt = u − damping·v. The outputs are the speeds, or their integrals."""
    inverse = np.linalg.inv(np.diag(mass) if np.ndim(mass) == 1 else mass)
    unit, zero = np.eye(len(inverse)), 0 * inverse
    if not positions:
        return control.ss(-inverse @ damping, inverse, unit, zero)
    a = np.block([[-inverse @ damping, zero], [unit, zero]])
    return control.ss(a, np.vstack([inverse, zero]), np.hstack([zero, unit]), zero)


class Dragged:
    """mass·dv/dt = u − forces(v), for a `Body`. The outputs count from the steady `speeds`."""

    def __init__(self, forces, mass, speeds):
        self.forces, self.mass, self.speeds = forces, mass, speeds
        self.ports, self.start = len(mass), 0 * speeds
        self.system = body(mass, forces.slope(speeds))

    def advance(self, state, u, h):
        held = u + self.forces(self.speeds)

        def rate(y, _):
            return (held - self.forces(self.speeds + y)) / self.mass

        return odeint(rate, state, [0, h], rtol=1e-10, atol=1e-13, mxstep=20000)[-1]

    def output(self, state, u):
        return state


def response_of(system, frequencies):
    return np.moveaxis(system(1j * np.asarray(frequencies)), 2, 0)


def least_real(matrices):
    return np.linalg.eigvalsh((matrices + matrices.conj().mT) / 2)[:, 0]


def measured_ports(model, *, scales=0.05, travels=False, **options):
    """Survey a mock agent, and measure its dynamics about zero."""
    plant = MockPlant([Coupled(model) if isinstance(model, control.LTI) else model], **options)
    responses = survey(plant)
    sized = zip(responses[0].ports, np.broadcast_to(scales, plant.limits.ports), strict=True)
    points = [tuple(OperatingPoint(0.0, 0.0, port.slope, scale) for port, scale in sized)]
    return local_dynamics(plant, responses, points, travels=travels)[0]


def exact_ports(system):
    """What a perfect measurement would give, where the state matrix can be diagonalised."""
    modes, vectors = np.linalg.eig(system.A)
    parts = np.einsum("jm,mk->jkm", system.C @ vectors, np.linalg.solve(vectors, system.B))
    poles, which = np.unique(np.round(modes + 0j, 10), return_inverse=True)
    residues = parts @ (which[:, np.newaxis] == np.arange(len(poles))) + 0j
    model = LinearModel(tuple(poles), tuple(residues.ravel()), tuple(system.D.ravel()))
    return LocalDynamics(Findings(1, 0, 0.0, 0.0, (1e-9, 1e12), ""), model)


def weighted(graph, weights):
    offsets = np.zeros((len(graph), len(weights))).squeeze()
    return replace(wire(graph), offsets=offsets, port_weights=np.array(weights, dtype=float))


def identified_ports(agents, wiring, gains, controller=None):
    """An agent is a system, its measured dynamics, or None for a leader."""
    known = [exact_ports(one) if isinstance(one, control.LTI) else one for one in agents]
    dynamics = {agent: one or _UNMOVED for agent, one in enumerate(known)}
    parts = Interconnection(wiring, controller or Proportional())
    return IdentifiedLoop(dynamics, parts, gains, wiring.edge_errors(wiring.offsets))


def growth(systems, wiring, gains, period, *, delay=0.0, lead=0.0, lag=0.0):
    """The spectral radius of the sampled loop. A system that is None is a leader.

    The lag controller is the filter with no lead.
    """
    ports, still = wiring.ports, np.zeros((0, wiring.ports))
    leader = np.zeros((0, 0)), still, still.T, np.zeros((ports, ports))
    parts = [leader if one is None else control.ssdata(one) for one in systems]
    a, b, c, d = (block_diag(*matrices) for matrices in zip(*parts, strict=True))
    incidence = np.kron(wiring.incidence.toarray(), np.eye(ports))
    ticks = int(delay / period + 1e-9)
    rest = max(delay - ticks * period, 0.0)

    sizes = [len(a), incidence.shape[1], *[len(d)] * (ticks + 1)]
    x, filtered, *earlier = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    strengths = np.kron(gains, wiring.port_weights)[:, np.newaxis]
    flows = strengths * (incidence.T @ (c @ x + d @ earlier[-1]))
    rate = (flows - filtered) / (lag + period)
    filtered = filtered + period * rate
    inputs = [-incidence @ (filtered + lead * rate), *earlier]
    rates = np.pad(np.hstack([a, b]), ((0, len(d)), (0, 0)))
    for held, time in ((inputs[-1], rest), (inputs[-2], period - rest)):
        x = expm(time * rates)[: len(a)] @ np.vstack([x, held])
    return np.abs(np.linalg.eigvals(np.vstack([x, filtered, *inputs[:-1]]))).max()
