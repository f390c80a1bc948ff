import math
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import minimize

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.problems import solve_flow_problem, solve_potential_problem
from passivenet_fmi.model.controllers import Cubic, Proportional, Saturating
from tests.support.truth import Truth, fleet30, random_curve, random_graph, vehicle, wire


def coupled(graph, offsets=None, controller=None):
    return SimpleNamespace(wiring=wire(graph, offsets), controller=controller or Proportional())


@pytest.mark.parametrize("seed", range(8))
def test_both_problems_match_direct_minimisation_and_leave_no_gap(seed):
    rng = np.random.default_rng(seed)
    network = coupled(random_graph(rng, 5), rng.uniform(-1, 1, 5))
    incidence, offsets = network.wiring.incidence, network.wiring.offsets
    c, w = 10 ** rng.uniform(-1, 1, 5), rng.uniform(-2, 2, 5)
    gains = rng.uniform(0.5, 5, network.wiring.edge_count)

    def potential(y):
        return np.sum(c * abs(y) ** 3 / 3 - w * y) + gains @ (incidence.T @ (y - offsets)) ** 2 / 2

    def flow(m):
        u = -incidence @ m  # The paper prints μ = −Eu, which does not even have the right shape.
        agents = np.sum(2 / 3 * abs(u + w) ** 1.5 / np.sqrt(c))
        return agents + np.sum(m**2 / (2 * gains)) + m @ (incidence.T @ offsets)

    curves = [lambda y, c=c, w=w: c * abs(y) * y - w for c, w in zip(c, w, strict=True)]
    primal = solve_potential_problem(network, gains, curves)
    dual = solve_flow_problem(network, gains, curves)
    best_potential = minimize(potential, np.zeros(5), tol=1e-10)
    best_flow = minimize(flow, np.zeros(len(gains)), tol=1e-10)
    assert primal.outputs == pytest.approx(best_potential.x, abs=1e-5)
    assert primal.value == pytest.approx(best_potential.fun, abs=1e-7)
    assert dual.flows == pytest.approx(best_flow.x, abs=1e-4)
    assert dual.value == pytest.approx(best_flow.fun, abs=1e-7)
    assert dual.inputs == pytest.approx(-incidence @ dual.flows)
    assert potential(primal.outputs) + flow(dual.flows) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_functions_and_samples_of_any_curve_give_the_true_steady_state(seed):
    rng = np.random.default_rng(seed)
    controller = [Proportional(), Saturating(2.0), Cubic(2.0)][seed % 3]
    network = coupled(random_graph(rng, 6), rng.uniform(-1, 1, 6), controller)
    curves = [vehicle(1, 1), *(random_curve(rng) for _ in range(5))]
    inputs, outputs = Truth(curves, network.wiring, controller).state(4.0)
    functions = [curve.input_at for curve in curves]
    tables = [[curve.point(t) for t in np.linspace(-8, 8, 801)] for curve in curves]
    assert solve_potential_problem(network, 4, functions).outputs == pytest.approx(
        outputs, abs=1e-6
    )
    assert solve_flow_problem(network, 4, functions).inputs == pytest.approx(inputs, abs=1e-5)
    mixed = dict(zip(network.wiring.names, functions[:2] + tables[2:], strict=True))
    assert solve_potential_problem(network, 4, mixed).outputs == pytest.approx(outputs, abs=5e-3)


def test_the_value_on_tables_counts_from_their_lowest_outputs():
    tables = [[(-3, -2), (3, 4)], [(-1, -2), (5, 4)]]  # u = y − 1 and u = y + 1
    solution = solve_potential_problem(coupled(nx.path_graph(2)), 2.0, tables)
    assert solution.outputs == pytest.approx([0.2, -0.2])
    assert solution.value == pytest.approx((0.8**2 - 9) / 2 + (0.8**2 - 1) / 2 + 0.4**2)


@pytest.mark.parametrize(
    ("gain", "error"),
    [(0.1, 8.6037), (2.1, 1.9405), (10, 0.52175), (28.78, 0.2), (40, 0.14711), (213.638, 0.029207)],
)
def test_the_known_errors_of_the_vehicle_ring(gain, error):
    network, curves = coupled(nx.cycle_graph(30)), fleet30()
    solution = solve_potential_problem(network, gain, [curve.input_at for curve in curves])
    assert np.linalg.norm(solution.edge_errors) == pytest.approx(error, rel=5e-5)
    assert Truth(curves, network.wiring).error(gain) == pytest.approx(error, rel=5e-5)


LINE = [(-1, -1), (1, 1)]


@pytest.mark.parametrize(
    ("gains", "curves", "message"),
    [
        (1, [LINE], "1 curves for 2 agents"),
        (1, {"agent0": LINE}, "'agent1' has no curve"),
        (1, {"agent0": LINE, "agent1": LINE, "x": LINE}, "no agent 'x'"),
        (0, [LINE, LINE], "gain is 0"),
        ([1, 2], [LINE, LINE], "2 gains for 1 edges"),
        (1, [LINE, "line"], "'agent1': this is no curve"),
        (1, [LINE, [(0, 1), (1, 0)]], "'agent1': the samples are not monotone"),
        (1, [LINE, lambda y: 1 - 9 * y], "'agent1': u falls as y rises"),
        (1, [LINE, lambda y: math.nan], "'agent1': u is nan"),
        (1, [LINE, lambda y: y - 50], "'agent0': the steady state lies outside the samples"),
        (1, [lambda y: 1.0, lambda y: 2.0], "no steady state"),
    ],
)
def test_bad_input_is_named(gains, curves, message):
    with pytest.raises(InputError, match=message):
        solve_potential_problem(coupled(nx.path_graph(2)), gains, curves)
