"""Whole jobs on FMUs with several coupled ports, judged by SciPy on their true equations."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import passivenet_fmi as pn
from passivenet_fmi.analysis.ports.network import Leader
from tests.support.command import passivenet
from tests.support.port_agents import body_agents
from tests.support.port_fleets import fleet, least_gain, network_of, true_state

EPSILON, RING = 0.2, nx.cycle_graph(4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("bodies")


def run(agents, graph=RING, epsilon=EPSILON, formation=None, **fields):
    network = pn.Network(agents, graph, formation=formation)
    return pn.run(pn.Scenario(network, epsilon=epsilon, **fields))


@pytest.mark.parametrize(
    ("graph", "ports", "epsilon", "moving"),
    [
        (nx.cycle_graph(30), 2, EPSILON, False),
        (nx.path_graph(8), 3, [EPSILON, 0.002, 2.0], False),
        (nx.star_graph(3), 6, EPSILON, False),
        (RING, 2, EPSILON, True),
    ],
    ids=["ring", "unlike tolerances", "six ports", "travelling"],
)
def test_a_fleet_is_met_near_the_least_gain(folder, graph, ports, epsilon, moving):
    bodies = fleet(len(graph), ports)
    offsets = np.random.default_rng(0).uniform(-1, 1, (len(graph), ports))
    agents = body_agents(folder, bodies, "x" if moving else "v")
    result = run(agents, graph, epsilon, offsets, moving=moving)
    assert result.verdict == "met", result.reason
    assert result.port_weights == pytest.approx((EPSILON / (epsilon * np.ones(ports))) ** 2)
    truth = network_of(graph, ports, offsets, result.port_weights, moving=moving)
    inputs, _, error = true_state(truth, bodies, gain := result.edges[0].gain)
    assert error <= result.bound <= EPSILON
    assert result.error == pytest.approx(error, abs=0.01 * EPSILON)
    assert np.array([agent.input for agent in result.agents]) == pytest.approx(inputs, abs=0.02)
    assert gain <= 1.1 * least_gain(truth, bodies, EPSILON, gain)
    assert max(agent.experiments for agent in result.agents) <= 10 + 4 * ports


def test_one_design_serves_a_leader_a_case_and_each_lost_edge(folder):
    bodies = fleet(4, 2)
    agents = [pn.SetpointAgent([1.0, -1.0], name="lead"), *body_agents(folder, bodies)[1:]]
    heavy = pn.Case("heavy", parameters={"a2": {"load1": 4.0}, "lead": {"setpoint": [0.0, 1.0]}})
    result = run(agents, cases=[heavy], robustness=pn.Robustness(lost_edges=1))
    assert result.verdict == "met", result.reason

    def true_error(graph, bodies, setpoint):
        truth = network_of(graph, 2, leaders={0: Leader(setpoint)})
        return true_state(truth, bodies, result.edges[0].gain)[2]

    loaded = [*bodies[:2], replace(bodies[2], load=np.array([4.0, bodies[2].load[1]])), bodies[3]]
    errors = [true_error(RING, bodies, [1, -1]), true_error(RING, loaded, [0, 1])]
    errors += [true_error(nx.restricted_view(RING, [], [e]), bodies, [1, -1]) for e in RING.edges]
    for case, error in zip(result.cases, errors, strict=True):
        assert error <= case.bound <= EPSILON, case.name
        assert case.error == pytest.approx(error, abs=0.01 * EPSILON), case.name
    assert max(errors) >= EPSILON / 1.1


@pytest.mark.parametrize("limit", [np.inf, 2.0], ids=["free", "clipped"])
def test_a_simulation_follows_the_true_path_through_an_event(folder, limit):
    bodies, weights, gain = fleet(4, 3, skew=3.0), np.array([1.0, 9.0, 0.25]), 20.0
    agents = body_agents(folder, bodies, input_range=(-limit, limit), sign=[1, 1, 1])
    event = pn.Event(2.0, formation={"a1": [0.5, 0.0, -1.0]}, cut=[["a2", "a3"]])
    options = {"stop": 5.0, "interval": 0.1, "tolerance": 1e-3, "port_weights": weights}
    path = pn.simulate(pn.Network(agents, RING), gain, events=[event], **options)
    assert path.names[3:6] == ("a1.v[1]", "a1.v[2]", "a1.v[3]")

    def rates(t, flat):
        speeds, offsets = flat.reshape(4, 3), np.zeros((4, 3))
        offsets[1] = np.multiply(t > 2, [0.5, 0.0, -1.0])
        graph = nx.restricted_view(RING, [], [(2, 3)] * (t > 2))
        u = -gain * weights * (nx.laplacian_matrix(graph).toarray() @ (speeds - offsets))
        return np.ravel(u.clip(-limit, limit) - [b(v) for b, v in zip(bodies, speeds, strict=True)])

    truth = solve_ivp(rates, (0, 5), np.zeros(12), "LSODA", path.time, rtol=1e-7, atol=1e-9).y.T
    assert np.abs((path.outputs - truth) * np.tile(np.sqrt(weights), 4)).max() < 3e-3


def test_a_bench_table_is_completed_by_its_next_experiments(folder):
    bodies = fleet(4, 2)
    first, *others = body_agents(folder, bodies)
    probed = pn.probe(first)
    assert probed.monotone
    rows = [(*s, *d) for s, d in zip(probed.agent.samples, probed.agent.uncertainties, strict=True)]
    for u, y, du, dy in rows:
        slack = du + np.abs(bodies[0].slope(np.array(y))) @ dy
        assert (np.abs(bodies[0](np.array(y)) - u) <= slack).all()
    for _ in range(10 + 4 * 2):
        result = run([pn.SampledAgent(rows, name="a0"), *others])
        if result.holds:
            break
        outputs = [np.array(step.output) for step in result.next_experiments if step.agent == "a0"]
        rows += [(bodies[0](y), y, 1e-6, 1e-6) for y in outputs]
    assert result.verdict == "steady-state-certified", result.reason
    assert true_state(network_of(RING, 2), bodies, result.edges[0].gain)[2] <= result.bound


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ({"input": ["Fy", "Fx", "Fz"]}, "list its inputs in the order 2, 1, 3"),
        ({"sign": [1, -1, 1]}, "reverse the sign of port 2"),
    ],
)
def test_ports_that_are_wrongly_paired_or_signed_get_advice(mistake, advice):
    ports = {"input": ["Fx", "Fy", "Fz"], "output": ["vx", "vy", "vz"]} | mistake
    drones = [
        pn.ModelicaAgent("PassiveNet.Agents.Drone", name=f"d{i}", parameters={"wx": i}, **ports)
        for i in range(2)
    ]
    result = run(drones, [(0, 1)])
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "is not monotone: between its samples" in result.reason and advice in result.reason


LINEAR = """model Linear
  input Real u1; input Real u2; output Real y1(unit = "{unit}"); output Real y2(unit = "m/s");
  parameter Real b11 = 1; parameter Real b12 = 0; parameter Real b22 = 1; parameter Real w = 0;
  Real x1(start = 0, fixed = true); Real x2(start = 0, fixed = true);
equation
  der(x1) = b11*u1 + b12*u2 - x1; der(x2) = w + b22*u2 - b12*u1 - x2; y1 = {factor}*x1; y2 = x2;
end Linear;"""


def linear_agent(folder, name, unit="m/s", factor=1.0, **parameters):
    (source := folder / f"{name}.mo").write_text(LINEAR.format(unit=unit, factor=factor))
    ports = {"input": ["u1", "u2"], "output": ["y1", "y2"]}
    return pn.ModelicaAgent("Linear", source=source, name=name, parameters=parameters, **ports)


def linear_error(gain, first, loads):
    """Of two agents at rest at y = B·u + load, of which the second has B = I."""
    return np.linalg.norm(np.linalg.solve(np.eye(2) + gain * (first + np.eye(2)), [0, loads]))


def test_an_input_may_move_its_own_output_by_nothing_but_rounding(tmp_path):
    gyrator = linear_agent(tmp_path, "a", b11=3.0, b12=-1.0, b22=1e-16, w=1.0)
    result = run([gyrator, linear_agent(tmp_path, "b", w=-3.0)], [(0, 1)])
    assert result.verdict == "met", result.reason
    error = linear_error(result.edges[0].gain, np.array([[3, -1], [1, 0]]), 4.0)
    assert EPSILON / 1.1 < error <= result.bound


def test_a_probed_table_and_an_export_keep_their_units(tmp_path):
    other = linear_agent(tmp_path, "b", "km/h", 3.6, w=0.1)
    pn.probe(other, out=tmp_path)
    assert "output1 [km/h],output2 [m/s]" in (tmp_path / "samples.csv").read_text()
    (tmp_path / "a.mo").write_text(LINEAR.format(unit="m/s", factor=1.0))
    (scenario := tmp_path / "s.toml").write_text(
        '[goal]\nepsilon = 1\n[graph]\nkind = "path"\n[[agents]]\nname = "a"\nmodel = "Linear"\n'
        'source = "a.mo"\ninput = ["u1", "u2"]\noutput = ["y1", "y2"]\n'
        '[[agents]]\nname = "b"\nsamples = "samples.csv"\n'
    )
    for u, y, *_ in pn.load_scenario(scenario).network.agents[1].samples:
        assert y == pytest.approx([u[0], u[1] + 0.1], abs=1e-5)

    network = pn.Network([linear_agent(tmp_path, "a"), other], [(0, 1)])
    pn.run(pn.Scenario(network, epsilon=0.01), out=tmp_path / "run")
    pn.export_design(tmp_path / "run", tmp_path / "controller.c", period=0.01)
    header = (tmp_path / "controller.h").read_text()
    assert '"a", port 0: output "y1" in "m/s"' in header
    assert '"b", port 0: output "y1" in "km/h"' in header


def test_a_leader_may_start_from_standstill_and_the_run_can_be_simulated(tmp_path):
    (scenario := tmp_path / "s.toml").write_text(
        '[goal]\nepsilon = 0.5\nnorm = "max"\n[graph]\nkind = "path"\n[deployment]\nperiod = 0.05\n'
        '[[agents]]\nname = "lead"\nsetpoint = 0\n[[agents]]\nname = "drone"\n'
        'model = "PassiveNet.Agents.Drone"\ninput = ["Fx", "Fy"]\noutput = ["x", "y"]\n'
        "[[events]]\nat = 1\nparameters = { lead = { rate = [3, 4] } }\n"
    )
    result = pn.run(scenario, out=tmp_path / "run")
    assert result.verdict == "met", result.reason
    error = 4 * (0.3 + 0.05 * 5) / result.edges[0].gain
    assert 0.5 / 1.1 <= error <= result.bound
    options = "--gain", tmp_path / "run" / "gains.csv", "--stop", 5, "--out", tmp_path / "path"
    assert passivenet("simulate", scenario, *options, cwd=tmp_path).returncode == 0
    assert "largest edge error" in (tmp_path / "path" / "simulation.html").read_text()


def test_no_bound_is_given_where_an_input_would_rest_at_its_limit(folder):
    result = run(body_agents(folder, fleet(4, 2), input_range=[(-9, 9), (-0.1, 0.1)]))
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "Input 2 of agent" in result.reason and "widen its input_range" in result.reason


@pytest.mark.parametrize(
    ("second", "fields", "words"),
    [
        (
            {"input": "u[1]", "output": "v[1]"},
            {},
            "agent 'a1': it has 1 port, and agent 'a0' has 2",
        ),
        ({"input": ["u[1]", "u[1]"]}, {}, "agent 'a1'.*'u\\[1\\]' is named twice"),
        ({"output": "v[1]"}, {}, "agent 'a1'.*2 of its inputs, and 1 of its"),
        ({"sign": [1, 1, 1]}, {}, "agent 'a1': sign has 3 values, and the agents have 2 ports"),
        ({"passivate": True}, {}, "agent 'a1': passivate = true serves only agents with one port"),
        ({}, {"formation": {"a1": 1.0}}, "agent 'a1': its offset in the formation has 1 value"),
        ({}, {"events": [pn.Event(1, formation={"a1": [1, 2, 3]})]}, "a1's offset has 3 values"),
        ({}, {"epsilon": [1, 2, 3]}, "epsilon has 3 values"),
        ({}, {"method": "lti"}, "method 'lti': it serves only agents with one port"),
    ],
)
def test_what_does_not_fit_the_ports_is_refused(folder, second, fields, words):
    one, other = body_agents(folder, fleet(2, 2))
    with pytest.raises(pn.InputError, match=words):
        run([one, replace(other, **second)], [(0, 1)], **fields)
