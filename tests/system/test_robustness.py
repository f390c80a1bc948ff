"""Cases, lost edges, spread and baselines, judged by the true equations."""

import csv
import os
import xml.etree.ElementTree as ET
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq

import passivenet_fmi as pn
from tests.support.browser import open_page
from tests.support.command import passivenet
from tests.support.dask_cluster import DaskCluster
from tests.support.scripted import incidence, vehicles_error
from tests.support.truth import FLEET30
from tests.system.test_plugin import project, run_pytest

SEEDS = int(os.environ.get("SEEDS", 1))
with FLEET30.open() as file:
    C, W, V0 = np.array(
        [[row[k] for k in ("c", "w", "v0")] for row in csv.DictReader(file)], float
    ).T


def vehicles(count, graph=nx.cycle_graph):
    rows = [{"c": C[i], "w": W[i], "v0": V0[i]} for i in range(count)]
    model = "PassiveNet.Agents.Vehicle"
    cars = [pn.ModelicaAgent(model, name=f"car{i}", parameters=row) for i, row in enumerate(rows)]
    return pn.Network(cars, graph(count))


def test_a_ring_that_may_lose_any_edge(tmp_path):
    scenario = pn.Scenario(vehicles(12), epsilon=0.2, robustness=pn.Robustness(lost_edges=1))
    result = pn.run(scenario, out=tmp_path)
    edges, gain = incidence(result), result.edges[0].gain

    def errors(gain):
        graphs = [edges, *(np.delete(edges, lost, axis=1) for lost in range(12))]
        return np.array([vehicles_error(C[:12], W[:12], graph, gain) for graph in graphs])

    least = brentq(lambda gain: errors(gain).max() - 0.2, gain / 2, 2 * gain)
    print(f"{gain / least:.4f} times the least gain")
    assert result.verdict == "met" and least <= gain <= 1.05 * least
    for case, error in zip(result.cases, errors(gain), strict=True):
        assert case.verdict == "met" and error <= case.bound <= result.bound <= 0.2
        assert case.error == pytest.approx(error, abs=1e-3)
    assert result.deciding_case == result.cases[errors(gain).argmax()].name
    page, console = open_page(tmp_path / "report.html")
    assert f"<strong>{result.deciding_case}</strong>" in page and console == []


@pytest.mark.parametrize(("norm", "seeds"), [("euclidean", SEEDS), ("max", 1)])
def test_a_spread_covers_fresh_fleets_and_wastes_little(norm, seeds):
    count, shares, worst = (12 if norm == "euclidean" else 3), [], []
    draws = 1 + 0.1 * np.random.default_rng(99).uniform(-1, 1, (2000, 2, count))
    for seed in range(seeds):
        robustness = pn.Robustness(spread={"c": "10 %", "w": "10 %"}, seed=seed)
        result = pn.run(pn.Scenario(vehicles(count), epsilon=0.2, norm=norm, robustness=robustness))
        assert (result.verdict, result.spread.holds, result.spread.confidence) == (
            "met",
            True,
            0.95,
        )
        assert result.spread.draws == 59 if norm == "euclidean" else result.spread.draws > 59
        edges, gain, order = incidence(result), result.edges[0].gain, {"max": np.inf}.get(norm, 2)
        errors = np.array(
            [vehicles_error(c * C[:count], w * W[:count], edges, gain, order) for c, w in draws]
        )
        shares.append((errors > 0.2).mean())
        worst.append(errors.max())
    print(f"shares that miss: {np.round(shares, 4).tolist()}; largest errors from {min(worst):.4f}")
    assert np.mean(np.array(shares) <= 0.05) >= 0.85 and min(worst) >= 0.85 * 0.2


def test_given_gains_are_judged_in_each_case_and_for_the_spread():
    heavy = pn.Case("heavy", parameters={"car1": {"w": 30.0}})
    scenario = pn.Scenario(vehicles(3), epsilon=0.2, method="fixed", options={"gain": 4.0})
    result = pn.run(replace(scenario, cases=[heavy]))
    truth = [
        vehicles_error(C[:3], w, incidence(result), 4.0)
        for w in (W[:3], np.array([W[0], 30, W[2]]))
    ]
    assert [case.error for case in result.cases] == pytest.approx(truth, abs=1e-3)
    assert [case.verdict for case in result.cases] == ["met", "missed"]
    assert result.verdict == "missed" and "In the case 'heavy'" in result.reason

    result = pn.run(replace(scenario, robustness=pn.Robustness(spread={"w": 9.0}, coverage=0.8)))
    assert (result.verdict, result.spread.holds) == ("missed", False)


def test_a_lost_bridge_leaves_parts_that_are_judged_alone():
    scenario = pn.Scenario(
        vehicles(4, nx.path_graph), epsilon=0.1, robustness=pn.Robustness(lost_edges=1)
    )
    result = pn.run(scenario)
    edges, gain = incidence(result), result.edges[0].gain
    halves = [
        vehicles_error(C[part], W[part], edges[:2, :1], gain) for part in (slice(2), slice(2, 4))
    ]
    assert result.cases[2].error == pytest.approx(np.hypot(*halves), abs=1e-4)
    assert result.verdict == "met" and any("the graph falls apart" in w for w in result.warnings)


def test_bench_samples_are_proven_for_each_lost_edge():
    speeds = np.linspace(-3, 3, 2001)
    tables = [np.column_stack([C[i] * np.abs(speeds) * speeds - W[i], speeds]) for i in range(4)]
    agents = [pn.SampledAgent(table.tolist(), name=f"car{i}") for i, table in enumerate(tables)]
    network = pn.Network(agents, nx.cycle_graph(4))
    result = pn.run(pn.Scenario(network, epsilon=0.2, robustness=pn.Robustness(lost_edges=1)))
    assert result.verdict == "steady-state-certified"
    for lost, case in enumerate(result.cases[1:]):
        edges = np.delete(incidence(result), lost, axis=1)
        assert vehicles_error(C[:4], W[:4], edges, result.edges[0].gain) <= case.bound <= 0.2


def test_the_store_workers_and_a_cluster_change_nothing(tmp_path):
    network = vehicles(4)
    cars = [
        replace(
            network.agents[0], parameters={}, signals={"w": pn.Signal([0, 2], [0, 1])}, record=["v"]
        )
    ]
    scenario = pn.Scenario(
        pn.Network(
            [*cars, *network.agents[1:], pn.SetpointAgent(0.5, name="lead")], nx.cycle_graph(5)
        ),
        epsilon=0.2,
        events=[pn.Event(3.0, parameters={"car2": {"w": 3.0}}, cut=[("car0", "car1")])],
    )
    results = [pn.run(scenario, workers=1, fresh=True), pn.run(scenario, workers=2)]
    with DaskCluster(tmp_path) as cluster:
        cluster.add_workers(2)
        results.append(pn.run(scenario, cluster=cluster.address, fresh=True))
    first, stored, _ = results
    assert first.verdict == "met" and not any(agent.reused for agent in first.agents)
    assert all(agent.reused == agent.experiments for agent in stored.agents)
    for other in results[1:]:
        assert (other.cases, other.edges, other.transient) == (
            first.cases,
            first.edges,
            first.transient,
        )


def test_a_run_that_has_become_worse_than_its_baseline_is_missed(tmp_path):
    """The pair rests 2/(1 + 2·gain) apart."""
    project(tmp_path, {})
    strong = tmp_path / "plants" / "strong.toml"
    assert passivenet("run", strong, "--out", "out", cwd=tmp_path).returncode == 0
    before = pn.read_result(tmp_path / "out")
    strong.write_text(strong.read_text().replace("gain = 20", "gain = 17"))
    done = passivenet("run", strong, "--out", "out", "--baseline", "out", cwd=tmp_path)
    assert done.returncode == 1 and f"error is {2 / 35:.4g}, and was {2 / 41:.4g}" in done.stdout
    assert pn.run(strong, baseline=before, baseline_tolerance=0.2).verdict == "met"
    done = passivenet("run", strong, "--out", "out", "--baseline", "nowhere", cwd=tmp_path)
    assert done.returncode == 2 and "baseline nowhere" in done.stderr


def test_each_case_is_a_test_with_its_figures_in_the_junit_file(tmp_path):
    project(tmp_path, {})
    strong = tmp_path / "plants" / "strong.toml"
    cases = '[[cases]]\nname = "{}"\nparameters = {{ left = {{ w = {} }} }}\n'
    strong.write_text(strong.read_text() + cases.format("calm", 0) + cases.format("<storm>", 9))
    run_pytest(tmp_path, "plants/strong.toml", "--junitxml=junit.xml")

    def read():
        return {
            test.get("name"): {p.get("name"): p.get("value") for p in test.iter("property")}
            | {"failed": test.find("failure") is not None}
            for test in ET.parse(tmp_path / "junit.xml").iter("testcase")
        }

    found = read()
    assert {name: test["failed"] for name, test in found.items()} == {
        "strong": True,
        "strong[plain]": False,
        "strong[calm]": False,
        "strong[<storm>]": True,
    }
    assert float(found["strong[<storm>]"]["passivenet_error"]) == pytest.approx(10 / 41, rel=1e-3)

    strong.write_text(strong.read_text().replace("w = 0", "w = 0.5"))
    run_pytest(tmp_path, "plants/strong.toml", "--junitxml=junit.xml", "--baseline=results")
    assert [read()[f"strong[{name}]"]["failed"] for name in ("plain", "calm")] == [False, True]
