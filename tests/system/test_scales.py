"""Agents at any scale, with no hints."""

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support import outside, truth
from tests.support.faulty import edited, faulty_fmu
from tests.support.modelica import export
from tests.support.scaled import assert_tight, random_shape, scaled_agent

LOADS, SLOPES = (1.0, -0.5, 2.0, 0.2), (1.0, 3.0, 0.4, 1.5)


def run_tight(pairs, epsilon, graph=None, formation=None):
    agents, curves = zip(*pairs, strict=True)
    network = pn.Network(agents, graph or nx.cycle_graph(len(agents)), formation=formation)
    result = pn.run(pn.Scenario(network, epsilon=epsilon))
    assert assert_tight(result, network, curves)
    return result


def four(settings=None, **shared):
    return [
        scaled_agent(f"a{i}", settings, w=w, below=slope, above=slope, **shared)
        for i, (w, slope) in enumerate(zip(LOADS, SLOPES, strict=True))
    ]


@pytest.mark.parametrize(
    ("shared", "epsilon"),
    [
        ({"U": 500, "Y": 4, "T": 2e4, "level": 293}, 0.1),
        ({"U": 1e-4, "Y": 3e4, "T": 2e-3, "level": 2e5, "square": 1}, 500.0),
        ({"share": 1}, 0.05),
        ({"share": 0.02, "T": 1e-3}, 0.05),
        ({"direct": 2}, 0.05),
    ],
    ids=["rooms", "vessels", "hidden-mode", "faint-hidden-mode", "feedthrough"],
)
def test_each_kind_of_agent(shared, epsilon):
    run_tight(four(**shared), epsilon)


def test_a_noise_floor():
    pairs = [
        (
            pn.FmuAgent(faulty_fmu(), name=f"a{c}", parameters={"c": c, "w": w, "noise": 1e-5}),
            truth.vehicle(c, w),
        )
        for w, c in zip(LOADS, SLOPES, strict=True)
    ]
    result = run_tight(pairs, 0.05)
    assert min(dy for agent in result.agents for _, dy in agent.uncertainties) > 1e-5


@pytest.mark.parametrize("seed", [0, 1, 4, 13, 35])
def test_mixtures_of_integrators_kinks_and_time_scales(seed):
    rng = np.random.default_rng(seed)
    count, (u, y, t) = int(rng.integers(4, 9)), 10 ** rng.uniform(-3, 4, 3)
    scales = {"U": u, "Y": y, "level": y * rng.choice([0, 300])}
    pairs = [
        scaled_agent(f"a{i}", **random_shape(rng), **scales, T=t * 10 ** rng.uniform(-1.5, 1.5))
        for i in range(count)
    ]
    run_tight(pairs, 0.03 * y, truth.random_graph(rng, count), y * rng.uniform(-1, 1, count))


def test_offset_and_sign_are_applied_and_files_hold_what_the_agent_is_given():
    valve, given = scaled_agent("valve", {"input_offset": 3.0, "sign": -1}, U=-1, w=3.5)
    seen = truth.Curve(lambda t: (3.0 - given.point(t)[0], given.point(t)[1]))
    result = run_tight([(valve, seen), *four()[1:]], 0.05)
    for u, y in [*result.agents[0].samples, (result.agents[0].input, result.agents[0].output)]:
        assert y == pytest.approx(3.5 - u, abs=1e-3)


def test_no_input_leaves_its_range():
    fmu = export("""
        model M
          input Real u(min = -3, max = 3); output Real y(start = 0, fixed = true);
          parameter Real w = 0;
        equation
          assert(abs(u) <= 3, "out of range"); der(y) = u + w - y;
        end M;""")
    agents = [pn.FmuAgent(fmu, name=f"a{w}", parameters={"w": w}) for w in LOADS]
    result = run_tight(
        [(agent, truth.linear(1, w).within(-3, 3)) for agent, w in zip(agents, LOADS, strict=True)],
        0.05,
    )
    assert not any("gentler" in warning for warning in result.warnings)


def test_ranges_too_narrow_for_the_goal_give_no_certificate():
    agents = [agent for agent, _ in four({"input_range": (-0.1, 0.1)})]
    result = pn.run(pn.Scenario(pn.Network(agents, nx.cycle_graph(4)), epsilon=0.05))
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert all(abs(u) <= 0.1 for agent in result.agents for u, _ in agent.samples)


def thermometer(name, unit, rest):
    fmu = export(f"""
        model M
          input Real u; output Real y(unit = "{unit}", start = {rest}, fixed = true);
        equation
          der(y) = u + {rest} - y;
        end M;""")
    return pn.FmuAgent(fmu, name=name)


def test_outputs_are_converted_to_the_first_agents_unit():
    kelvin, celsius = thermometer("k", "K", 290), thermometer("c", "degC", 20)
    pairs = [(kelvin, truth.linear(1, 290)), (celsius, truth.linear(1, 293.15))]
    result = run_tight(pairs, 0.05, nx.path_graph(2))
    assert result.unit == "K"
    assert any("converted to K" in warning for warning in result.warnings)


def test_outputs_of_different_quantities_are_refused():
    network = pn.Network([thermometer("k", "K", 290), thermometer("p", "Pa", 1)], [(0, 1)])
    with pytest.raises(pn.InputError, match=r"agent 'p'.*'Pa'.*agent 'k'.*'K'"):
        pn.synthesize(network, epsilon=0.05)


@pytest.mark.parametrize(
    "shape",
    [
        {"square": 1, "w": 0.3},
        {"below": 0, "above": 0, "w": 0.3},
        {"U": 500, "T": 2e4, "level": 293},
    ],
    ids=["drag", "integrator", "room"],
)
def test_probe_gives_samples_that_a_scenario_can_use(shape, tmp_path):
    agent, curve = scaled_agent("rig", **shape)
    probed = pn.probe(agent, out=tmp_path)
    assert probed.monotone and probed.agent.passivity.violations == 0
    rows = np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1)
    assert len(rows) >= 12
    assert rows[:, 0] == pytest.approx([curve.input_at(y) for y in rows[:, 1]], rel=1e-4, abs=1e-5)
    if "T" in shape:
        assert 2e4 <= probed.agent.time_scale <= 4e4


def test_an_event_within_the_fmus_usual_run_is_waited_for(tmp_path):
    plain = export("""
        model M
          input Real u; output Real y(start = 0, fixed = true);
          parameter Real w = 0;
        equation
          der(y) = u - y + (if time > 5000 then w else 0);
        end M;""")
    usual = '<DefaultExperiment stopTime="6000"/><ModelVariables>'
    fmu = edited(plain, tmp_path / "late.fmu", ("<ModelVariables>", usual))
    agents = [pn.FmuAgent(fmu, name=f"a{w}", parameters={"w": w}) for w in LOADS]
    run_tight([(a, truth.linear(1, w)) for a, w in zip(agents, LOADS, strict=True)], 0.05)


def test_an_input_that_saturates_inside_the_fmu_is_named():
    fmu = export("""
        model M
          input Real u; output Real y(start = 0, fixed = true);
          parameter Real w = 0;
        equation
          der(y) = max(-1.2, min(1.2, u)) + w - y;
        end M;""")
    agents = [pn.FmuAgent(fmu, name=f"a{w}", parameters={"w": w}) for w in (0, 1, 3)]
    result = pn.run(pn.Scenario(pn.Network(agents, nx.path_graph(3)), epsilon=0.1))
    assert result.verdict == "uncertified"
    assert "'a0' seems to saturate, and went no higher than the output 1.2" in result.reason


def test_a_constant_step_too_long_for_the_gain_is_warned_of():
    fmu = faulty_fmu("fixed", step=0.1)
    agents = [pn.FmuAgent(fmu, name=f"a{w}", parameters={"w": w}) for w in LOADS]
    result = pn.run(pn.Scenario(pn.Network(agents, nx.cycle_graph(4)), epsilon=0.05))
    assert result.sample_period < 0.1
    assert any("constant step of 0.1 s is longer" in warning for warning in result.warnings)


def test_an_fmu_that_counts_its_calls_has_no_steady_state():
    fmu = outside.gemseo_fmu("FMU3Model")
    agents = [pn.FmuAgent(fmu, name=name, input="input", output="output") for name in "ab"]
    result = pn.run(pn.Scenario(pn.Network(agents, [(0, 1)]), epsilon=0.05))
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "Agent 'a' reached no steady state" in result.reason
