"""Passivity, periods and filters of agents with several ports, against their true equations."""

import json

import control
import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.analysis.sampled import period as period_module
from passivenet_fmi.analysis.sampled.period import longest_period
from passivenet_fmi.model.controllers import Lag, Proportional
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.probing.survey import survey
from passivenet_fmi.study.following import _resonance
from passivenet_fmi.synthesis.edge_filter.candidates import Candidates
from tests.support.matrix_responses import (
    Dragged,
    body,
    growth,
    identified_ports,
    least_real,
    measured_ports,
    response_of,
    weighted,
)
from tests.support.plants import Coupled, Delayed, MockPlant
from tests.support.port_fleets import random_body

s, TURN, UNITS = control.tf("s"), np.array([[0.8, -0.6], [0.6, 0.8]]), np.diag([1e3, 1, 1e-3])
HULL = [120, 180, 60], [[120, -20, -90], [0, 400, 150], [30, 10, 600]]
GYROSCOPE = body([1, 2], [[1, -5], [5, 0.5]])


def apart(*ports):
    return control.append(*map(control.ss, ports))


def turned(*ports):
    return TURN * apart(*ports) * TURN.T


def lags(gains):
    return control.ss(-np.eye(2), np.eye(2), gains, 0)


PASSIVE = {
    "skew": (GYROSCOPE, {}),
    "skew, with a noisy output": (GYROSCOPE, {"noise": np.array([1e-4, 0])}),
    "lossless skew": (body([1, 2], [[0, -2], [2, 0]]), {}),
    "unlike units": (UNITS * body(*HULL) * UNITS, {"scales": [50, 0.05, 5e-5]}),
    "unlike tolerances": (body(*HULL), {"scales": [1, 1e-4, 0.05]}),
    "uncoupled, at unlike speeds": (apart(1 / (s + 1), 1 / (1e3 * s + 1), 100 / (s + 100)), {}),
    "integrator and feedthrough": (turned(1 / s, (s + 2) / (s + 1)), {}),
}
SHORT = {
    "one way": (lags([[1, 3], [0, 1]]), True),
    "by two percent": (lags([[1, 1.02], [1.02, 1]]), True),
    "skew behind a lag": (lags([[1, 0.2], [-0.2, 1]]), True),
    "one port": (apart(1 / (s + 1), 1 / (s + 1) ** 3), False),
}


@pytest.mark.parametrize("name", PASSIVE)
def test_passive_agents_are_not_accused_and_their_matrix_is_found(name):
    system, options = PASSIVE[name]
    found = measured_ports(system, **options)
    assert (found.failure, found.findings.violations) == (None, 0)
    band = np.geomspace(*found.findings.band, 50)
    truth = response_of(system, band)
    sizes = np.sqrt(np.abs(truth.diagonal(axis1=1, axis2=2)))
    errors = np.abs(found.model(1j * band) - truth) / sizes[:, None] / sizes[..., None]
    assert np.median(errors.max(axis=(1, 2))) < 2e-3
    assert all(not pole or band[0] < pole < band[-1] for pole in np.abs(system.poles()).round(9))
    assert LocalDynamics.from_json(json.loads(json.dumps(found.to_json()))) == found


@pytest.mark.parametrize("name", SHORT)
def test_the_input_shortage_is_that_of_the_hermitian_part(name):
    system, by_coupling = SHORT[name]
    found = measured_ports(system)
    shortage = -least_real(response_of(system, np.geomspace(1e-3, 1e3, 1000))).min()
    assert found.findings.input_shortage == pytest.approx(shortage, rel=0.02)
    assert ("it comes from their coupling" in found.findings.summary) == by_coupling
    (warning,) = shortage_warnings(["tug"], {0: found}, np.array([False]))
    assert "[deployment]" in warning and "passivate" not in warning
    assert "where the edges are physical" in warning


def test_an_unstable_agent_has_the_output_shortage_of_its_mode():
    found = measured_ports(turned(1 / (s - 1), 1 / (s + 2)))
    assert found.unstable and found.findings.input_shortage is None
    assert found.findings.output_shortage == pytest.approx(1.0, rel=0.01)


@pytest.mark.parametrize(("gain", "noise"), [(0.0, 0.0), (1.0, 0.1)])
def test_a_port_that_is_still_or_lost_in_noise_does_not_spoil_the_other(gain, noise):
    system = np.diag([gain, 1]) * apart(1 / (s + 1), 1 / (s + 1) ** 2)
    found = measured_ports(system, noise=np.array([noise, 0]), low=-1, high=1)
    assert found.findings.input_shortage == pytest.approx(1 / 8, rel=0.02)
    assert "leave out port 1," in found.findings.summary
    identified = identified_ports([found] * 2, weighted(nx.path_graph(2), [1, 1]), np.ones(1))
    assert longest_period(identified).kind == "unknown"


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_quadratic_drag_with_skew_terms_is_passive_at_rest_and_under_way(speed):
    rng = np.random.default_rng(4)
    agent = Dragged(random_body(rng, 3), rng.uniform(0.5, 3, 3), speed * rng.normal(size=3))
    found = measured_ports(agent)
    assert (found.failure, found.findings.violations) == (None, 0)
    band = np.geomspace(1, 100, 9)
    truth = response_of(agent.system, band)
    assert np.abs(found.model(1j * band) - truth).max() < 0.01 * np.abs(truth).max()


@pytest.mark.parametrize("seed", range(8))
def test_no_period_is_too_long_for_unlike_agents(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    ports, ticks, lag = 2 + seed % 3, seed // 2 % 2, 0.5 * (seed >= 6)
    twists = rng.normal(size=(4, ports, ports)) * rng.choice([0.2, 1, 5])
    agents = [body(rng.uniform(0.3, 3, ports), np.eye(ports) + k - k.T) for k in twists]
    agents[0] = None if seed % 2 else agents[0]
    wiring = weighted(nx.cycle_graph(4), [1, *10 ** rng.uniform(-1, 1, ports - 1)])
    gains = 10 ** rng.uniform(0.5, 2) * rng.uniform(0.5, 2, 4)
    identified = identified_ports(agents, wiring, gains, Lag(lag) if lag else Proportional())

    def grows(period):
        return growth(agents, wiring, gains, period, delay=ticks * period, lag=lag) > 1

    exact = longest_period(identified, ticks=ticks).seconds
    assert not any(map(grows, exact * np.array([1, 0.7, 0.3, 0.05]))) and grows(1.1 * exact)
    monkeypatch.setattr(period_module, "MOST_DENSE_STATES", 0)
    assert exact / 10 < longest_period(identified, ticks=ticks).seconds < 1.03 * exact


def assert_true_margins(agents, wiring, gains, period, delay, chosen, margins):
    """Stable up to each margin, and not far beyond."""

    def grows(boost, later):
        options = {"delay": delay + later, "lead": chosen.lead, "lag": chosen.lag}
        return growth(agents, wiring, boost * gains, period, **options) > 1 + 1e-9

    gain, later = margins
    assert gain >= 1.98
    assert not (grows(1, 0) or grows(gain, 0) or grows(1, later))
    assert grows(1.15 * gain, 0) and grows(1, 1.5 * later)


@pytest.mark.parametrize(("count", "dead_time"), [(4, 0.0), (4, 0.2), (40, 0.0)])
def test_the_filter_keeps_its_margins_under_skew_terms(count, dead_time):
    model = Coupled(GYROSCOPE)
    found = measured_ports(Delayed(model, dead_time) if dead_time else model)
    wiring, gains = weighted(nx.cycle_graph(count), [1, 4]), np.full(count, 20.0)
    identified = identified_ports([found] * count, wiring, gains)
    candidates = Candidates(identified, Deployment(0.1, delay=0.15), 10.0)
    chosen = candidates.fastest(2.0)
    timing = 0.1, 0.15 + dead_time
    margins = candidates.margins(chosen)
    assert_true_margins([GYROSCOPE] * count, wiring, gains, *timing, chosen, margins)


def test_a_simulation_follows_a_resonance_of_any_port():
    plant = MockPlant([Coupled(apart(1 / (s + 1), 400 / (s + 1) / (s**2 + 0.2 * s + 400)))] * 2)
    parts = Interconnection(weighted(nx.path_graph(2), [1, 1]), Proportional())
    step, (warning,) = _resonance(plant, survey(plant, until=50.0), parts, np.ones(1), 50.0)
    assert "has a resonance at 20 rad/s" in warning and step < 2 * np.pi / 20 / 15


def scenario(folder, model, inputs, outputs, rows, rest):
    agents = (
        f'[[agents]]\nname = "a{i}"\nmodel = "PassiveNet.Agents.{model}"\n'
        f"input = {json.dumps(inputs)}\noutput = {json.dumps(outputs)}\nparameters = {{ {row} }}\n"
        for i, row in enumerate(rows)
    )
    path = folder / "scenario.toml"
    path.write_text("\n".join([rest, *agents, '[graph]\nkind = "path"']))
    return path


def test_drones_in_a_wind_are_passive_and_get_their_true_periods(tmp_path):
    winds, twists = np.array([[2.0, 0, 0], [-1, 1, 0], [0, -2, 0.5]]), [1.0, -0.5, 2.0]
    rows = [
        f"wx = {x}, wy = {y}, wz = {z}, k = {k}" for (x, y, z), k in zip(winds, twists, strict=True)
    ]
    goal = "[goal]\nepsilon = [0.4, 0.4, 0.2]"
    result = pn.run(scenario(tmp_path, "Drone", ["Fx", "Fy", "Fz"], ["vx", "vy", "vz"], rows, goal))
    assert result.verdict == "met"

    agents = []
    for agent, wind, k in zip(result.agents, winds, twists, strict=True):
        air = np.array(agent.output) - wind
        speed, side = np.linalg.norm(air), np.array([[0, k, 0], [-k, 0, 0], [0, 0, 0]])
        damping = (0.3 + 0.05 * speed) * np.eye(3) + 0.05 * np.outer(air, air) / speed
        agents.append(body([1.5] * 3, damping + side))
        assert agent.passivity.tests > 50 and not agent.passivity.violations
        assert agent.passivity.output_shortage == pytest.approx(-0.3 - 0.05 * speed, rel=0.05)
    wiring = weighted(nx.path_graph(3), [1, 1, 4])
    gains = np.array([edge.gain for edge in result.edges])
    for ticks, period in enumerate([result.sample_period, result.delayed_sample_period]):
        below, above = (
            growth(agents, wiring, gains, h, delay=ticks * h) for h in (period, 1.15 * period)
        )
        assert below < 1 < above


def test_vessels_behind_a_leader_get_a_filter_with_true_margins(tmp_path):
    rest = (
        "[goal]\nepsilon = [0.5, 0.5, 0.2]\n[deployment]\nperiod = 0.1\ndelay = 0.15\n"
        '[[agents]]\nname = "leader"\nsetpoint = 0.0\nrate = [1.0, 0.0, 0.0]'
    )
    currents = [0.2, 0.3]
    rows = [f"v_c = {current}" for current in currents]
    result = pn.run(scenario(tmp_path, "Vessel", ["X", "Y", "N"], ["x", "y", "psi"], rows, rest))
    assert result.verdict == "met"

    agents = [None]
    for agent, current in zip(result.agents[1:], currents, strict=True):
        # The derivatives of the hull's forces at u = 1, v = −current and r = 0 through the water.
        cross = 200 * current * np.array([[2, 0.8 - 1.2], [0.8 - 1.2, 0.8**2 + 1.2**2]])
        damping = np.array([[120, 0, 180 * current], [0, 250, 120], [-60 * current, 60, 400]])
        damping[1:, 1:] += cross
        agents.append(body([120, 180, 60], damping, positions=True))
        truth = response_of(agents[-1], np.geomspace(*agent.passivity.band, 300))
        assert agent.passivity.input_shortage == pytest.approx(-least_real(truth).min(), rel=0.05)
    wiring, found = weighted(nx.path_graph(3), [1, 1, 6.25]), result.deployment
    gains = np.array([edge.gain for edge in result.edges])
    margins = found.gain_margin, found.delay_margin
    assert_true_margins(agents, wiring, gains, 0.1, 0.15, found.filter, margins)
