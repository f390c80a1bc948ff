"""Every method and controller on exported FMUs, judged against the agents' true equations."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from passivenet_fmi.export.design import export_design
from tests.support.truth import Truth, integrator, linear, random_graph, vehicle

DRAGS, WINDS = [0.3, 4.0, 1.0, 0.15], [1.5, -1.0, 0.0, -1.8]
EPSILON = 0.1


def agent(kind, name, **parameters):
    return pn.ModelicaAgent(f"PassiveNet.Agents.{kind}", name=name, parameters=parameters)


def vehicles(controller=None, drags=DRAGS, winds=WINDS, graph=None, formation=(0, 0.3, 0, -0.2)):
    pairs = list(zip(drags, winds, strict=True))
    agents = [agent("Vehicle", f"car{i}", c=c, w=w) for i, (c, w) in enumerate(pairs)]
    graph = graph or nx.cycle_graph(len(agents))
    network = pn.Network(agents, graph, formation=formation, controller=controller)
    return network, Truth([vehicle(*pair) for pair in pairs], network.wiring, controller)


def lags(gains, loads, graph, **options):
    pairs = list(zip(gains, loads, strict=True))
    agents = [agent("FirstOrder", f"lag{i}", k=k, w=w) for i, (k, w) in enumerate(pairs)]
    network = pn.Network(agents, graph, **options)
    return network, Truth([linear(1 / k, k * w) for k, w in pairs], network.wiring)


def run(network, method="certified", epsilon=EPSILON, **options):
    scenario = pn.Scenario(
        name="test", network=network, epsilon=epsilon, method=method, options=options
    )
    result = pn.run(scenario)
    return result, np.array([edge.gain for edge in result.edges])


def assert_met(result, gains, truth):
    assert result.verdict == "met", result.reason
    assert truth.error(gains) <= (result.bound or 1.002 * result.epsilon)
    assert result.error == pytest.approx(truth.error(gains), abs=0.01 * result.epsilon)


class Softening(pn.Controller):
    def steady(self, z):
        return np.arcsinh(20 * z) / 20


class LeadLag(pn.Controller):
    """Half of z at once, and the other half through a lag."""

    state_count = 1

    def steady(self, z):
        return z

    def rate(self, state, z):
        return 5 * (z - state)

    def output(self, state, z):
        return (z + state[0]) / 2


@pytest.mark.parametrize(
    "controller",
    [pn.Proportional(), pn.Saturating(0.05), pn.Cubic(200), pn.Lag(0.2), Softening(), LeadLag()],
    ids=lambda controller: type(controller).__name__,
)
def test_the_certified_gain_is_sound_and_tight_with_each_controller(controller):
    network, truth = vehicles(controller)
    result, gains = run(network)
    assert_met(result, gains, truth)
    assert result.bound <= EPSILON < truth.error(gains / 1.05)
    assert max(len(agent.samples) for agent in result.agents) <= 12


def test_per_edge_gains_on_the_vehicle_ring(request):
    network = pn.load_scenario(request.config.rootpath / "scenarios/vehicles.toml").network
    curves = [vehicle(car.parameters["c"], car.parameters["w"]) for car in network.agents]
    result, gains = run(network, epsilon=0.2, gains="per-edge")
    assert_met(result, gains, Truth(curves, network.wiring))
    assert np.linalg.norm(gains) <= 0.8 * 28.780 * np.sqrt(30)


@pytest.mark.parametrize(("count", "excess"), [(3, np.inf), (20, 1.4)])
def test_three_experiment_never_goes_below_the_exact_gain(count, excess):
    network, truth = vehicles()
    result, gains = run(network, "three-experiment", reference=-4, max_experiments=count)
    assert_met(result, gains, truth)
    assert 1 <= gains[0] / (truth.m(-4) / (EPSILON**2 / 2)) <= excess
    assert all(len(a.samples) == count + a.extra_experiments for a in result.agents)


def test_lti_is_exact_with_one_experiment_or_two_for_an_offset():
    network, truth = lags([1, 0.2, 5], [0, 0, 0.3], nx.path_graph(3), formation=[0, 1, -0.5])
    result, gains = run(network, "lti", reference=0.7)
    assert_met(result, gains, truth)
    assert 1 <= gains[0] / (truth.m(0.7) / (EPSILON**2 / 2)) <= 1.01
    assert [len(agent.samples) for agent in result.agents] == [1, 1, 2]


def test_lti_claims_nothing_for_vehicles():
    result, _ = run(vehicles()[0], "lti")
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "is not linear" in result.reason


@pytest.mark.parametrize(
    ("method", "options", "controller"),
    [
        ("iterative", {}, None),
        ("iterative", {"gradual": True}, pn.Saturating(0.2)),
        ("ramp", {"initial_gain": 5}, None),
        ("extremum-seeking", {}, None),
    ],
)
def test_tuning_the_running_network(method, options, controller):
    network, truth = vehicles(controller)
    result, gains = run(network, method, **options)
    assert_met(result, gains, truth)
    assert result.bound is None
    assert truth.error(gains / 1.3) > EPSILON
    assert [step.met for step in result.history[-2:]] == [False, True]


def test_a_method_at_its_limit_misses_with_a_reason():
    result, _ = run(vehicles()[0], "iterative", initial_gain=0.1, step_size=0.1, max_iterations=2)
    assert result.verdict == "missed"
    assert "limit of 2 iterations" in result.reason


@pytest.mark.parametrize("seed", range(3))
def test_the_potential_and_flow_problems_agree_with_co_simulation(seed):
    rng = np.random.default_rng(seed)
    network, truth = vehicles(
        [None, pn.Cubic(2), pn.Saturating(0.5)][seed],
        (10 ** rng.uniform(-1, 1, 5)).tolist(),
        rng.uniform(-2, 2, 5).tolist(),
        random_graph(rng, 5),
        rng.uniform(-1, 1, 5).tolist(),
    )
    result, gains = run(network, "fixed", gain=rng.uniform(1, 9, len(network.edges)))
    curves = [curve.input_at for curve in truth.curves]
    potential = pn.solve_potential_problem(network, gains, curves)
    flow = pn.solve_flow_problem(network, gains, curves)
    assert [agent.output for agent in result.agents] == pytest.approx(potential.outputs, abs=1e-3)
    assert [agent.input for agent in result.agents] == pytest.approx(flow.inputs, abs=1e-2)
    assert potential.value + flow.value == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_output_strictly_passive_agents_with_integral_controllers_settle_with_no_error(seed):
    rng = np.random.default_rng(seed)
    network, _ = lags(
        rng.uniform(0.3, 3, 4).tolist(),
        rng.uniform(-2, 2, 4).tolist(),
        random_graph(rng, 4),
        formation=rng.uniform(-1, 1, 4).tolist(),
        controller=pn.Integral(),
    )
    result, _ = run(network, "fixed", epsilon=1e-3, gain=1.0)
    assert (result.verdict, result.bound) == ("met", None)
    assert result.error < 1e-5


def test_integrators_in_balance_are_certified_and_out_of_balance_drift():
    def trio(last):
        loads = [1.0, -0.25, last]
        agents = [agent("Integrator", f"tank{i}", w=w) for i, w in enumerate(loads)]
        network = pn.Network(agents, nx.path_graph(3))
        return *run(network), Truth([integrator(-w) for w in loads], network.wiring)

    result, gains, truth = trio(-0.75)
    assert_met(result, gains, truth)
    assert gains[0] <= 1.05 * np.hypot(1, 0.75) / EPSILON
    assert any("sum to exactly zero" in assumption for assumption in result.assumptions)
    result, _, _ = trio(-0.5)
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "drift up together" in result.reason


def test_agents_that_need_no_coupling_get_a_small_gain():
    network, truth = lags([1, 2], [1, 0.51], nx.path_graph(2))
    result, gains = run(network)
    assert_met(result, gains, truth)
    assert gains[0] < 0.2
    assert any("without coupling" in warning for warning in result.warnings)


def test_a_bench_table_is_completed_by_its_next_experiments():
    cars, truth = vehicles()
    curve = truth.curves[1]

    def attempt(outputs):
        rows = [(10 - curve.input_at(y), y, 1e-5, 1e-5) for y in outputs]
        rig = pn.SampledAgent(rows, name="car1", input_offset=10, sign=-1)
        agents = [cars.agents[0], rig, *cars.agents[2:]]
        return run(pn.Network(agents, cars.edges, formation=cars.wiring.offsets.tolist()))

    outputs = [1.0, 2.0]
    result, gains = attempt(outputs)
    assert (result.verdict, result.bound) == ("uncertified", None)
    while result.next_experiments and len(outputs) < 16:
        outputs += [wanted.output for wanted in result.next_experiments if wanted.agent == "car1"]
        result, gains = attempt(outputs)
        assert result.bound is None or truth.error(gains) <= result.bound
    assert (result.verdict, result.convergence) == ("steady-state-certified", "assumed")
    assert truth.error(gains) <= result.bound <= EPSILON < truth.error(gains / 1.06)


def test_the_advice_on_exporting_tables_can_be_followed(tmp_path):
    rigs = [
        pn.SampledAgent([(u, u + rest) for u in range(-3, 4)], name=f"rig{rest}") for rest in (0, 1)
    ]
    scenario = pn.Scenario(name="rigs", network=pn.Network(rigs, [("rig0", "rig1")]), epsilon=0.1)
    with pytest.raises(pn.InputError, match=r"remove \[deployment\].*--period"):
        pn.run(replace(scenario, deployment=pn.Deployment(period=0.1)))
    pn.run(scenario, out=tmp_path)
    with pytest.raises(pn.InputError, match="--period") as caught:
        export_design(tmp_path, tmp_path / "law.c")
    warnings = export_design(tmp_path, tmp_path / "law.c", period=0.1)
    assert "[deployment]" not in " ".join([str(caught.value), *warnings])
    assert (tmp_path / "law.h").exists()


MISFITS = """
model Reversed input Real u; output Real y(start = 0, fixed = true);
equation der(y) = -y - u; end Reversed;

model Humped input Real u; output Real y; Real x(start = 0, fixed = true);
equation der(x) = u - x; y = x * exp(-x * x); end Humped;

model Restless input Real u; output Real y;
  Real p(start = 1, fixed = true); Real q(start = 0, fixed = true); Real x(start = 0, fixed = true);
equation der(p) = q; der(q) = -p; der(x) = u - x; y = x + p; end Restless;
"""


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("Reversed", ["is not monotone", "(input ", "sign = -1"]),
        ("Humped", ["is not monotone", "(input "]),
        ("Restless", ["reached no steady state: "]),
        ("PassiveNet.Agents.Unstable", ["is not monotone", "(input ", "passivate = true"]),
    ],
)
def test_a_misfit_is_named_and_gets_no_certificate(tmp_path, model, words):
    source = tmp_path / "misfits.mo"
    source.write_text(MISFITS)
    misfit = pn.ModelicaAgent(model, name="misfit", source=None if "." in model else source)
    network = pn.Network([agent("FirstOrder", "lag", w=3.0), misfit], nx.path_graph(2))
    design = pn.synthesize(network, epsilon=EPSILON)
    assert (design.gains, design.bound) == (None, None)
    assert all(word in design.reason for word in ["'misfit'", *words]), design.reason
