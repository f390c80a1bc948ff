"""Deployed loops, judged by their exported C closed around the true equations."""

import csv
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import passivenet_fmi as pn
from tests.support import truth
from tests.support.command import passivenet
from tests.support.compiled import Compiled

SCENARIOS = Path(__file__).parents[2] / "scenarios"
with (SCENARIOS / "fleet30.csv").open() as file:
    FLEET = np.array(
        [[row[key] for key in ("c", "w", "v0")] for row in csv.DictReader(file)], float
    )
LATE = pn.Deployment(0.1, delay=0.15)


def ring(count, controller=None, **options):
    cars = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.Vehicle",
            name=f"car{i}",
            parameters={"c": c, "w": w, "v0": v0},
            **options,
        )
        for i, (c, w, v0) in enumerate(FLEET[:count].tolist())
    ]
    return pn.Network(cars, nx.cycle_graph(count), controller=controller)


def flashed(folder):
    pn.export_design(folder, folder / "controller.c")
    return Compiled(folder / "controller.c")


def driven(controller, stop, boost=1.0, rate=None, start=None):
    """Times, outputs and applied inputs at every half tick. The delay is a multiple of that."""
    c, w, v0 = FLEET[: controller.agents].T
    rate = rate or (lambda x, u: u + w - c * np.abs(x) * x)
    x, half = v0 if start is None else start, controller.period / 2
    controller.init()
    inputs, outputs = [np.zeros(controller.agents)] * round(controller.delay / half), []
    for k in range(round(stop / half)):
        outputs.append(x[: controller.agents])
        if k % 2 == 0:
            inputs += [boost * controller.step(outputs[-1])] * 2
        ode = solve_ivp(lambda _, x, u: rate(x, u), (0, half), x, args=(inputs[k],), rtol=1e-8)
        x = ode.y[:, -1]
    return half * np.arange(len(outputs)), np.array(outputs), np.array(inputs)


def ring_errors(outputs, order=2):
    return np.linalg.norm(outputs - np.roll(outputs, 1, axis=1), order, axis=1)


def time_to_goal(times, errors, epsilon=0.2):
    assert errors[-len(errors) // 10 :].max() <= epsilon
    return times[np.flatnonzero(errors > 1.05 * epsilon)[-1] + 1]


@pytest.mark.parametrize("count", [12, 30])
def test_the_exported_controller_does_what_the_result_says(count, tmp_path):
    result = pn.run(pn.Scenario(ring(count), epsilon=0.2, deployment=LATE), out=tmp_path)
    true = truth.Truth(truth.fleet30()[:count], truth.wire(nx.cycle_graph(count)))
    gain = result.edges[0].gain
    assert result.verdict == "met"
    assert true.error(gain) <= result.bound <= 0.2 < true.error(gain / 1.05)
    assert result.transient.time_to_goal <= 30
    assert result.deployment.gain_margin >= 2
    assert result.stable_gains.unstable[0][0] > 1.9 * result.edges[0].gain

    controller = flashed(tmp_path)
    times, outputs, inputs = driven(controller, 40)
    reached = time_to_goal(times, ring_errors(outputs))
    assert result.transient.time_to_goal == pytest.approx(reached, rel=0.1)
    assert result.transient.peak_input == pytest.approx(np.abs(inputs).max(), rel=0.05)
    written = np.loadtxt(tmp_path / "inputs.csv", delimiter=",", skiprows=1)[:, 1:]
    assert np.abs(written).max() == pytest.approx(np.abs(inputs).max(), rel=0.05)

    times, outputs, _ = driven(controller, 40, boost=1.9)
    assert time_to_goal(times, ring_errors(outputs)) <= 30

    # `simulate` runs that loop too.
    design = pn.synthesize(ring(count), epsilon=0.2, deployment=LATE)
    followed = pn.simulate(ring(count), design, stop=5.0, interval=0.05)
    assert followed.outputs[:-1] == pytest.approx(driven(controller, 5)[1], abs=1e-3)


def test_the_shipped_scenario_keeps_within_its_input_range(tmp_path):
    done = passivenet("run", SCENARIOS / "deployed.toml", "--out", ".", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert result["verdict"] == "met"
    times, outputs, inputs = driven(flashed(tmp_path), 40)
    assert np.abs(inputs).max() == 4
    reached = time_to_goal(times, ring_errors(outputs))
    assert result["transient"]["time_to_goal"] == pytest.approx(reached, rel=0.1)


@pytest.mark.parametrize(
    ("controller", "options", "order"),
    [
        (pn.Saturating(0.5), {}, 2),
        (pn.Cubic(0.1), {}, 2),
        (pn.Lag(0.3), {}, 2),
        (None, {"options": {"gains": "per-edge"}}, 2),
        (None, {"norm": "max"}, np.inf),
        (None, {"method": "iterative"}, 2),
        (pn.Integral(), {"method": "fixed", "options": {"gain": 1.0}}, 2),
    ],
    ids=["saturating", "cubic", "lag", "per-edge", "max", "iterative", "integral"],
)
def test_each_kind_of_design_can_be_deployed(controller, options, order, tmp_path):
    scenario = pn.Scenario(ring(5, controller), epsilon=0.2, deployment=LATE, **options)
    result = pn.run(scenario, out=tmp_path)
    assert result.verdict == "met", result.reason
    times, outputs, _ = driven(flashed(tmp_path), 3 * result.transient.time_to_goal + 20)
    reached = time_to_goal(times, ring_errors(outputs, order))
    assert result.transient.time_to_goal == pytest.approx(reached, rel=0.1, abs=0.05)


def test_unstable_agents_are_deployed_with_their_feedback(tmp_path):
    loads = np.array([1.0, -0.5, 0.3])
    agents = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.Unstable", name=f"a{i}", parameters={"w": w}, passivate=True
        )
        for i, w in enumerate(loads.tolist())
    ]
    deployment = pn.Deployment(0.02, delay=0.01)
    scenario = pn.Scenario(
        pn.Network(agents, nx.cycle_graph(3)), epsilon=0.2, deployment=deployment
    )
    result = pn.run(scenario, out=tmp_path)
    assert result.verdict == "met", result.reason
    start = np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1)[0, 1:]
    _, outputs, _ = driven(flashed(tmp_path), 15, rate=lambda x, u: x + u + loads, start=start)
    assert outputs[-1] == pytest.approx([agent.output for agent in result.agents], abs=2e-3)


def test_the_filter_is_gentle_enough_for_a_limit_on_the_input(tmp_path):
    scenario = pn.Scenario(ring(5), epsilon=0.2, peak_input=4.0, deployment=LATE)
    assert pn.run(scenario, out=tmp_path).verdict == "met"
    assert np.abs(driven(flashed(tmp_path), 30)[2]).max() <= 4


@pytest.mark.parametrize(
    ("limits", "deployment", "advice"),
    [
        ({"time_to_goal": 0.3}, LATE, "a shorter period or delay"),
        ({"peak_input": 0.5}, LATE, "which no filter changes"),
        ({"peak_input": 4.0}, None, "[deployment]"),
    ],
    ids=["too soon", "below the steady state", "no deployment"],
)
def test_a_limit_that_cannot_be_kept_is_named_with_the_best_figure(limits, deployment, advice):
    result = pn.run(pn.Scenario(ring(5), epsilon=0.2, deployment=deployment, **limits))
    ((key, limit),) = limits.items()
    figure = getattr(result.transient, key)
    assert result.verdict == "missed" and figure > limit
    for part in f"{key} is {limit:g}", f"{figure:.4g}", advice:
        assert part in result.reason


def test_a_load_step_is_reported_where_it_ends_and_at_its_worst(tmp_path):
    step = pn.Event(20.0, parameters={"car0": {"w": FLEET[0, 1] - 3}})
    scenario = pn.Scenario(
        ring(3, input_offset=1.0), epsilon=0.2, peak_error=0.22, deployment=LATE, events=[step]
    )
    result = pn.run(scenario, out=tmp_path)
    assert "a larger gain from a smaller epsilon, or a higher limit" in result.reason
    outputs, inputs = (
        np.loadtxt(tmp_path / name, delimiter=",", skiprows=1)[:, 1:]
        for name in ("trajectory.csv", "inputs.csv")
    )
    assert [a.final_output for a in result.agents] == pytest.approx(outputs[-1], abs=1e-3)
    assert abs(result.agents[0].output - outputs[-1, 0]) > 0.5
    assert [a.input_span[1] for a in result.agents] == pytest.approx(
        inputs[2:].max(axis=0), rel=0.02
    )


def test_a_filter_of_ones_own_is_judged_and_not_replaced(tmp_path):
    none = pn.Deployment(0.1, delay=0.15, lag=0.0)
    result = pn.run(pn.Scenario(ring(5), epsilon=0.2, deployment=none), out=tmp_path)
    assert result.verdict == "not-settled"
    assert "leaving out lead and lag" in result.reason
    assert ring_errors(driven(flashed(tmp_path), 5)[1])[-20:].max() > 10


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("deployment", "period", "-0.1"),
        ("deployment", "period", "1e-300"),
        ("deployment", "delay", "-1"),
        ("deployment", "delay", "1e9"),
        ("deployment", "gain_margin", "0.5"),
        ("goal", "time_to_goal", "0"),
        ("goal", "peak_input", "-4"),
        ("goal", "peak_error", "nan"),
    ],
)
def test_an_absurd_value_is_refused_by_its_key(section, key, value, tmp_path):
    keys = {"goal": {"epsilon": "0.2"}, "deployment": {"period": "0.1"}}
    keys[section][key] = value
    lines = [f"{name}.{k} = {v}" for name, values in keys.items() for k, v in values.items()]
    cars = [f'[[agents]]\nname = "{name}"\nmodel = "PassiveNet.Agents.Vehicle"' for name in "ab"]
    (tmp_path / "s.toml").write_text("\n".join([*lines, 'graph.kind = "path"', *cars]))
    done = passivenet("run", "s.toml", cwd=tmp_path)
    assert done.returncode == 2
    assert key in done.stderr and "Give " in done.stderr
