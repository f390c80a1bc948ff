"""Agents whose error-controlled solver ripples at rest and charges for simulated time."""

import networkx as nx
import pytest

import passivenet_fmi as pn
from benchmarks.fmus import LEDGER, build_solver, read_ledger
from benchmarks.truth import fleet
from tests.support import truth
from tests.support.scaled import assert_tight

EPSILON = 0.05
RATES = (1.0, 2.0, 0.5)

# Simulated seconds for each agent. These agents rest within a minute; chasing their ripple
# would take millions.
AFFORDABLE = 5000
# Noise could hide a slow mode, so each step test and experiment looks for one for about an hour,
# and so may the trial of the file.
AFFORDABLE_WITH_NOISE = 70_000


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return build_solver(tmp_path_factory.mktemp("solver"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a network, and hold it to the cost that the FMUs themselves counted."""

    def counted(network, affordable=AFFORDABLE):
        monkeypatch.setenv(LEDGER, str(ledger := tmp_path / "ledger"))
        result = pn.run(pn.Scenario(network, epsilon=EPSILON), fresh=True)
        assert max(map(sum, read_ledger(ledger).values())) <= affordable
        return result

    return counted


def lags(fmu, loads, **shared):
    """Agents dy/dt = −d·y + u + w that start at zero, and their true curves."""
    rows = list(enumerate(zip(RATES, loads, strict=True), start=1))
    agents = [
        pn.FmuAgent(fmu, name=f"lag{n}", parameters={"c": 0, "d": d, "w": w, "seed": n, **shared})
        for n, (d, w) in rows
    ]
    return agents, [truth.linear(d, w / d) for _, (d, w) in rows]


def ring_with_a_reversed_lag(fmu, sign):
    """Five vehicles, and the lag dy/dt = −y − u."""
    agents = [
        pn.FmuAgent(fmu, name=name, parameters={**values, "seed": seed})
        for seed, (name, values) in enumerate(list(fleet(30).parameters().items())[:5], start=1)
    ]
    values = {"c": 0, "d": 1, "b": -1, "seed": 6}
    agents.append(pn.FmuAgent(fmu, name="reversed", parameters=values, sign=sign))
    return pn.Network(agents, nx.cycle_graph(6))


def test_lags_that_start_at_rest_at_zero(fmu, run):
    agents, curves = lags(fmu, (0, 0, 0))
    network = pn.Network(agents, nx.path_graph(3), formation=(0, 1, 3))
    assert assert_tight(run(network), network, curves)


@pytest.mark.parametrize("loads", [(0, 0, 0), (1, -0.5, 2)], ids=["at-rest", "loaded"])
def test_lags_with_noise_on_their_outputs(fmu, run, loads):
    noise = 1e-5
    agents, curves = lags(fmu, loads, noise=noise)
    network = pn.Network(agents, nx.path_graph(3), formation=(0, 1, 3))
    result = run(network, AFFORDABLE_WITH_NOISE)
    assert assert_tight(result, network, curves)
    # The true curve passes through the box of every sample.
    for agent, curve in zip(result.agents, curves, strict=True):
        assert agent.samples
        for (u, y), (du, dy) in zip(agent.samples, agent.uncertainties, strict=True):
            assert curve.input_at(y - dy) <= u + du and u - du <= curve.input_at(y + dy)


def test_a_lag_with_the_wrong_sign_is_named_and_gets_no_certificate(fmu, run):
    result = run(ring_with_a_reversed_lag(fmu, sign=1))
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "'reversed'" in result.reason and "sign = -1" in result.reason


def test_the_same_ring_is_certified_once_the_sign_is_set(fmu, run):
    network = ring_with_a_reversed_lag(fmu, sign=-1)
    assert assert_tight(run(network), network, [*truth.fleet30()[:5], truth.linear(1)])
