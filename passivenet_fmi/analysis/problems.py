"""The paper's optimal potential and optimal flow problems, for known or sampled curves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.analysis.equilibrium import SteadyState, SteadyStateSolver
from passivenet_fmi.analysis.given_curves import Curve, GivenCurves
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.wiring import Wiring


class Coupled(Protocol):
    """What the problems use of a `Network`."""

    @property
    def wiring(self) -> Wiring: ...

    @property
    def controller(self) -> Controller: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class PotentialSolution:
    """The steady `outputs` of the agents and the `edge_errors`, from the potential problem.

    They minimise the sum of each agent's integral of its input over its output, and of each edge's
    gain times the integral of its controller's steady-state map. `value` is that minimum.
    """

    outputs: Floats
    edge_errors: Floats
    value: float


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowSolution:
    """The steady `inputs` of the agents and `flows` of the edges, from the flow problem.

    That problem is the convex dual of the potential problem, and `value` is its minimum.
    """

    inputs: Floats
    flows: Floats
    value: float


def solve_potential_problem(
    network: Coupled, gains: ArrayLike, curves: Sequence[Curve] | Mapping[str, Curve]
) -> PotentialSolution:
    """Find the steady outputs of the network, without running any agent.

    `curves` has one entry for each agent, in order or by name: a function from the steady output y
    to the network's input u, or rows of (u, y) such as `Design.samples` holds. Samples are
    interpolated, so the answer is an estimate. `gains` is a number, or one for each edge.
    """
    given, state = _solve(network, gains, curves)
    edges = state.gains @ network.controller.potential(state.edge_errors)
    value = given.output_integrals(state.points).sum() + edges
    return PotentialSolution(
        outputs=state.points.y, edge_errors=state.edge_errors, value=float(value)
    )


def solve_flow_problem(
    network: Coupled, gains: ArrayLike, curves: Sequence[Curve] | Mapping[str, Curve]
) -> FlowSolution:
    """Find the steady inputs and the edges' flows, gain·μ: the dual of the potential problem.

    The arguments are those of `solve_potential_problem`. The two values sum to zero.
    """
    given, state = _solve(network, gains, curves)
    u, y, _ = state.points
    # A conjugate is x·f′(x) − f(x), and the formation shifts an edge's x from ζ − ζ* to ζ.
    agents = u @ y - given.output_integrals(state.points).sum()
    differences = y[network.wiring.tails] - y[network.wiring.heads]
    edges = state.flows @ differences - state.gains @ network.controller.potential(
        state.edge_errors
    )
    return FlowSolution(inputs=state.inputs, flows=state.flows, value=float(agents + edges))


def _solve(
    network: Coupled, gains: ArrayLike, curves: Sequence[Curve] | Mapping[str, Curve]
) -> tuple[GivenCurves, SteadyState]:
    wiring = network.wiring
    given = GivenCurves(wiring.names, _in_order(wiring.names, curves))
    solver = SteadyStateSolver(wiring, network.controller)
    zeros = np.zeros(wiring.agent_count)
    state = solver.solve(given, wiring.edge_gains(gains), zeros, given.anchors)
    scale = wiring.weighted_degrees(np.abs(state.flows)).max() + np.abs(state.points.u).max()
    rounding = 1e-12 * wiring.weighted_degrees(state.gains).max() * np.abs(state.points.y).max()
    drift = np.abs(wiring.part_sums(state.points.u)).max()
    if not (
        np.abs(state.imbalance).max() <= 1e-6 * scale + rounding
        and drift <= 1e-5 * scale * len(zeros) + 1e-9 * rounding
    ):
        worst = int(np.argmax(np.nan_to_num(np.abs(state.imbalance), nan=math.inf)))
        raise InputError(
            "the network has no steady state on these curves",
            place=f"curves, agent {wiring.names[worst]!r}",
            remedy="Check that every curve rises, that the inputs can sum to zero, and that the "
            "controller can deliver them.",
        )
    given.require_covered(state.points)
    return given, state


def _in_order(names: Sequence[str], curves: Sequence[Curve] | Mapping[str, Curve]) -> list[Curve]:
    if isinstance(curves, Mapping):
        for name in [*(n for n in names if n not in curves), *(set(curves) - set(names))]:
            raise InputError(
                f"{name!r} has no curve" if name in names else f"there is no agent {name!r}",
                place="curves",
                remedy="Give one curve for each agent, under its name.",
            )
        return [curves[name] for name in names]
    if len(curves) != len(names):
        raise InputError(
            f"there are {len(curves)} curves for {len(names)} agents",
            place="curves",
            remedy="Give one curve for each agent.",
        )
    return list(curves)
