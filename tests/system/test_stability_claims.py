"""Loops that a fitted model alone would misjudge: dead time, steps, large signals, resonances."""

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import passivenet_fmi as pn

MODELS = """
model Pipe "A tank at the end of a chain of small volumes"
  input Real u; output Real y(start = 0, fixed = true);
  parameter Real w = 0;
  Real cell[20](each start = 0, each fixed = true);
equation
  der(cell[1]) = 100*(u - cell[1]);
  for k in 2:20 loop der(cell[k]) = 100*(cell[k - 1] - cell[k]); end for;
  der(y) = (cell[20] + w - y)/10;
end Pipe;

model Quantised "A slow mass between two quick lags, read in thousandths"
  input Real u; output Real y;
  parameter Real w = 0;
  Real x[3](each start = 0, each fixed = true);
equation
  der(x) = {2*(u - x[1]), (x[1] + w - x[2])/100, 2*(x[2] - x[3])};
  y = floor(1000*x[3] + 0.5)/1000;
end Quantised;

model Shaft "Driven at one end, and read at the other"
  input Real u; output Real y(start = 0, fixed = true);
  parameter Real w = 0, stiffness = 1, damping = 0;
  Real driven(start = 0, fixed = true), twist(start = 0, fixed = true), torque;
equation
  der(twist) = driven - y;
  torque = stiffness*twist + damping*(driven - y);
  4*der(driven) = u - torque;
  4*der(y) = torque + w - y;
end Shaft;
"""
LOADS = np.array([1.0, -0.5, 0.3])
INCIDENCE = np.array([[1, 0], [-1, 1], [0, -1]])


@pytest.fixture(scope="module")
def path_of(tmp_path_factory):
    source = tmp_path_factory.mktemp("models") / "Models.mo"
    source.write_text(MODELS)

    def network(model, loads=LOADS, **parameters):
        agents = [
            pn.ModelicaAgent(model, source=source, name=f"a{i}", parameters={"w": w, **parameters})
            for i, w in enumerate(loads.tolist())
        ]
        return pn.Network(agents, nx.path_graph(3))

    return network


def chain_is_stable(rates, gain, period):
    """Lags in series, in the fastest mode of a path of three, discretised exactly."""
    both = np.diag([0.0, *-np.array(rates)]) + np.diag(rates, -1)
    step = expm(both * period)[1:]
    step[:, -1] -= 3 * gain * step[:, 0]
    return np.abs(np.linalg.eigvals(step[:, 1:])).max() < 1


@pytest.mark.parametrize(
    ("model", "epsilon", "rates", "least"),
    [("Pipe", 0.034, [100.0] * 20 + [0.1], 0.11), ("Quantised", 0.01, [2.0, 0.01, 2.0], 0.1)],
)
def test_the_period_is_stable_by_the_true_equations(path_of, model, epsilon, rates, least):
    result = pn.run(pn.Scenario(path_of(model), epsilon=epsilon))
    assert result.verdict == "met"
    assert result.sample_period >= least
    assert chain_is_stable(rates, result.edges[0].gain, result.sample_period)
    assert not chain_is_stable(rates, result.edges[0].gain, 0.5)
    assert all(agent.passivity.violations for agent in result.agents)


def test_a_long_chain_that_starts_at_exactly_zero_is_not_taken_to_run_away(path_of):
    result = pn.run(pn.Scenario(path_of("Pipe", np.array([1.0, 0.0, 0.0])), epsilon=0.1))
    errors = INCIDENCE.T @ np.linalg.solve(
        np.eye(3) + result.edges[0].gain * INCIDENCE @ INCIDENCE.T, [1.0, 0.0, 0.0]
    )
    assert result.verdict == "met"
    assert 0.095 < np.linalg.norm(errors) <= result.bound <= 0.1


def test_the_period_of_a_cubic_controller_works_from_the_start():
    v = np.array([0.0, 2.0, 1.0])
    cars = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.Vehicle", name=f"a{i}", parameters={"c": 1.0, "w": w, "v0": v0}
        )
        for i, (w, v0) in enumerate(zip(LOADS.tolist(), v.tolist(), strict=True))
    ]
    network = pn.Network(cars, nx.path_graph(3), controller=pn.Cubic(1.0))
    result = pn.run(pn.Scenario(network, epsilon=0.1))
    first = result.edges[0].gain * INCIDENCE @ (INCIDENCE.T @ v + (INCIDENCE.T @ v) ** 3)
    assert result.transient.peak_input == pytest.approx(np.abs(first).max())
    span = 0, result.sample_period
    for _ in range(round(10 / result.sample_period)):
        z = INCIDENCE.T @ v
        assert np.abs(z).max() < 10
        force = LOADS - result.edges[0].gain * INCIDENCE @ (z + z**3)
        v = solve_ivp(lambda _, v, f: f - np.abs(v) * v, span, v, args=(force,)).y[:, -1]
    assert np.linalg.norm(INCIDENCE.T @ v) <= 0.1


def shaft_growth(gain, stiffness, damping):
    coupling = np.array([damping, stiffness])
    first, second = np.polyadd([4, 0, 0], coupling), np.polyadd([4, 1, 0], coupling)
    own = np.polysub(np.polymul(first, second), np.polymul(coupling, coupling))[:-1]
    return np.roots(np.polyadd(own, 3 * gain * coupling)).real.max()


def test_a_shaft_mode_that_grows_is_not_settled(path_of):
    shaft = {"stiffness": 4.5e5, "damping": 0.2}
    result = pn.run(pn.Scenario(path_of("Shaft", LOADS / 10, **shaft), epsilon=0.045))
    assert shaft_growth(result.edges[0].gain, **shaft) > 0
    assert result.verdict == "not-settled"
    assert "resonance at 474 rad/s" in " ".join(result.warnings)


def test_simulate_follows_a_shaft_mode_that_grows(path_of):
    shaft = {"stiffness": 4.5e4, "damping": 0.6}
    followed = pn.simulate(path_of("Shaft", LOADS / 10, **shaft), 3.5, stop=10.0, tolerance=1e-3)
    assert "resonance at 150 rad/s" in " ".join(followed.warnings)
    middle = followed.outputs @ [1, -2, 1]
    early, late = (np.ptp(middle[np.abs(followed.time - at) < 0.05]) for at in (5.0, 9.9))
    assert np.log(late / early) / 4.9 == pytest.approx(shaft_growth(3.5, **shaft), rel=0.15)
