"""From Modelica and vendor FMUs to a certified gain, judged against the true equations."""

import csv
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import passivenet_fmi as pn
from tests.support import outside, truth
from tests.support.command import passivenet
from tests.support.scaled import assert_tight

VEHICLES = Path(__file__).parents[2] / "scenarios" / "vehicles.toml"


def library(model, rows):
    return [
        pn.ModelicaAgent(f"PassiveNet.Agents.{model}", name=f"a{i}", parameters=row)
        for i, row in enumerate(rows)
    ]


def fixed(network, gain, epsilon=0.2):
    return pn.run(pn.Scenario(network, epsilon=epsilon, method="fixed", options={"gain": gain}))


def test_the_vehicle_ring(tmp_path):
    done = passivenet("run", VEHICLES, "--json", cwd=tmp_path)
    assert done.returncode == 0
    folder = tmp_path / "results" / "vehicles"
    assert json.loads(done.stdout) == json.loads((folder / "result.json").read_text())
    assert {"gains.csv", "trajectory.csv", "report.html"} <= {p.name for p in folder.iterdir()}
    result = pn.read_result(folder)
    assert_tight(result, pn.load_scenario(VEHICLES).network, truth.fleet30())
    assert 28.780 < result.edges[0].gain < 1.05 * 28.780
    for agent, curve in zip(result.agents, truth.fleet30(), strict=True):
        assert agent.input == pytest.approx(curve.input_at(agent.output), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_random_fleets_graphs_and_formations(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 25))
    rows = [
        {"c": 10 ** rng.uniform(-1, 1), "w": rng.uniform(-2, 2), "v0": rng.uniform(-5, 5)}
        for _ in range(count)
    ]
    formation = rng.uniform(-2, 2, count) * (seed % 2)
    network = pn.Network(
        library("Vehicle", rows), truth.random_graph(rng, count), formation=formation
    )
    result = pn.run(pn.Scenario(network, epsilon=10 ** rng.uniform(-2, -0.5)))
    assert assert_tight(result, network, [truth.vehicle(row["c"], row["w"]) for row in rows])


def test_agents_that_need_no_coupling_get_a_small_gain_and_a_remark():
    rows = [{"c": 1.0, "w": w} for w in (1.0, 1.01, 1.02)]
    network = pn.Network(library("Vehicle", rows), nx.path_graph(3))
    result = pn.run(pn.Scenario(network, epsilon=0.2))
    assert_tight(result, network, [truth.vehicle(1.0, row["w"]) for row in rows])
    assert result.edges[0].gain < 0.5
    assert any("coupl" in warning for warning in result.warnings)


@pytest.mark.parametrize("gain", [40, 213.6, 12_818])
def test_simulate_follows_the_ring_in_few_steps(gain, tmp_path):
    with truth.FLEET30.open() as file:
        c, w, v0 = np.array([list(map(float, row[1:])) for row in list(csv.reader(file))[1:]]).T
    coupling = gain * nx.laplacian_matrix(nx.cycle_graph(30)).toarray()
    arguments = "--gain", gain, "--stop", 20, "--interval", 0.1, "--tolerance", 1e-3
    done = passivenet("simulate", VEHICLES, *arguments, "--out", ".", "--json", cwd=tmp_path)
    table = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)
    reference = solve_ivp(
        lambda _, v: w - c * np.abs(v) * v - coupling @ v,
        (0, 20),
        v0,
        "Radau",
        t_eval=np.arange(201) / 10,
        jac=lambda _, v: -np.diag(2 * c * np.abs(v)) - coupling,
        rtol=1e-8,
        atol=1e-9,
    )
    assert table[:, 0] == pytest.approx(reference.t)
    assert np.abs(table[:, 1:] - reference.y.T).max() <= 1e-3
    assert json.loads(done.stdout)["steps"] <= 700


@pytest.mark.parametrize("formation", [None, [0, 1, 2, 3, 2, 0.5]], ids=["at-rest", "moving"])
@pytest.mark.parametrize(("gain", "settles"), [(1.5, True), (2.2, False)])
def test_third_order_lags_settle_only_below_gain_two(gain, settles, formation):
    network = pn.Network(library("ThirdOrder", [{}] * 6), nx.cycle_graph(6), formation=formation)
    result = fixed(network, gain, epsilon=2.0)
    assert result.verdict == ("met" if settles else "not-settled")
    assert result.convergence == ("observed" if settles else None)
    assert settles or "passivate" in result.reason


def test_the_papers_first_example_does_not_settle():
    agents = library("Integrator", [{"y0": y0} for y0 in (0.0, 1.0, -2.0, 0.5)])
    result = fixed(pn.Network(agents, nx.cycle_graph(4), controller=pn.Integral()), 1.0)
    assert (result.verdict, result.error) == ("not-settled", None)
    assert "oscillates" in result.reason


def test_too_small_a_gain_is_missed():
    result = fixed(pn.load_scenario(VEHICLES).network, 10.0)
    assert (result.verdict, result.bound, result.holds) == ("missed", None, False)
    assert result.error == pytest.approx(0.52175, abs=1e-5)


@pytest.mark.parametrize("method", ["certified", "fixed"])
def test_outputs_that_drift_away_together_are_reported(method):
    network = pn.Network(library("Integrator", [{"w": w} for w in (1, 0, -0.4)]), nx.path_graph(3))
    options = {"gain": 100.0} if method == "fixed" else {}
    result = pn.run(pn.Scenario(network, epsilon=0.2, method=method, options=options))
    assert not result.holds and result.bound is None
    assert any("drift" in warning for warning in result.warnings)


def test_four_openmodelica_fmus_with_no_hints():
    agents = [
        pn.FmuAgent(
            outside.mass_damper(), name=f"m{c}", input="f", output="y", parameters={"spring.c": c}
        )
        for c in (5000, 10000, 20000, 8000)
    ]
    network = pn.Network(agents, nx.path_graph(4), formation=[0, 0.01, 0.02, 0.03])
    result = pn.run(pn.Scenario(network, epsilon=0.004))
    curves = [truth.linear(agent.parameters["spring.c"], -0.5) for agent in agents]
    assert_tight(result, network, curves)
    assert 39_196 < result.edges[0].gain < 1.05 * 39_196
    outputs = [agent.output for agent in result.agents]
    assert outputs == pytest.approx([-0.513372, -0.505077, -0.498079, -0.490099], abs=1e-4)
    assert any("model exchange side" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["unstable", "third_order"])
def test_simulate_takes_the_compensators_from_a_runs_folder(name, tmp_path):
    scenario = VEHICLES.with_name(f"{name}.toml")
    result = pn.run(scenario, out=tmp_path / "run")
    arguments = "--gain", "run/gains.csv", "--stop", 4 * result.settling_time, "--json"
    summary = json.loads(passivenet("simulate", scenario, *arguments, cwd=tmp_path).stdout)
    assert summary["final_error"] == pytest.approx(result.error, abs=0.02 * result.epsilon)
    assert summary["warnings"] == []
