"""Passivity findings, compensators and the sample period, on real FMUs."""

import shutil
from contextlib import ExitStack
from functools import partial

import fmpy
import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from fmu_tools.archive import open_fmu
from fmu_tools.export import build_fmu
from fmu_tools.runner import Runner
from fmu_tools.shard import InstanceSpec
from tests.support.outside import gemseo_fmu, mass_damper
from tests.support.passivity import sampled_growth
from tests.support.truth import wire

LOADS = [1.0, -0.5, 2.0, 0.3, -1.2, 0.8]


def library_agents(model, count=6, **options):
    return [
        pn.ModelicaAgent(f"PassiveNet.Agents.{model}", name=f"a{i}", parameters={"w": w}, **options)
        for i, w in enumerate(LOADS[:count])
    ]


def run(agents, graph, epsilon, *, method="certified", options=None, **network):
    network = pn.Network(agents, graph, **network)
    return pn.run(pn.Scenario(network, epsilon=epsilon, method=method, options=options or {}))


def deploy(result, model, period, ticks):
    """Run the result as a user would: FMPy, and a sampled controller on each edge.

    Return the outputs at each tick.
    """
    names = [agent.name for agent in result.agents]
    tails, heads = np.array([(names.index(e.tail), names.index(e.head)) for e in result.edges]).T
    gains = np.array([edge.gain for edge in result.edges])
    offsets = np.array([agent.formation for agent in result.agents])
    nu, centres = np.array(
        [(a.feedback.gain, a.feedback.centre) if a.feedback else (0, 0) for a in result.agents]
    ).T
    sigma, pole = (result.washout.sigma, result.washout.pole) if result.washout else (0, 0)
    fmu = str(build_fmu(f"PassiveNet.Agents.{model}").path)
    description = fmpy.read_model_description(fmu, validate=False)
    reference = {variable.name: variable.valueReference for variable in description.modelVariables}
    with ExitStack() as stack:
        folder = fmpy.extract(fmu)
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        instances = [fmpy.instantiate_fmu(folder, description) for _ in names]
        for instance, load in zip(instances, LOADS, strict=True):
            stack.callback(instance.fmi2FreeInstance, instance.component)
            instance.setupExperiment(stopTime=1e9)
            instance.setReal([reference["w"]], [load])
            instance.enterInitializationMode()
            instance.exitInitializationMode()
        memory, history = np.zeros(len(gains)), []
        for tick in range(ticks):
            y = np.array([instance.getReal([reference["y"]])[0] for instance in instances])
            history.append(y)
            z = (y - offsets)[tails] - (y - offsets)[heads]
            share = sigma / (1 + period * pole)
            flows = gains * (z + share * memory) / (1 + gains * share)
            memory = (memory + period * pole * flows) / (1 + period * pole)
            u = np.bincount(heads, flows, len(y)) - np.bincount(tails, flows, len(y))
            for instance, value in zip(instances, u - nu * (y - centres), strict=True):
                instance.setReal([reference["u"]], [value])
                instance.doStep(tick * period, period)
    return np.array(history)


def chatter(history):
    """The outputs' largest second difference in the last third of a run, over that in the first."""
    moves = np.abs(np.diff(history, 2, axis=0)).max(axis=1)
    third = len(moves) // 3
    return moves[-third:].max() / moves[:third].max()


@pytest.mark.parametrize(
    ("model", "slope", "seconds"), [("ThirdOrder", 1.0, 300.0), ("Unstable", -1.0, 12.0)]
)
def test_short_agents_meet_the_goal_under_local_sampled_controllers(model, slope, seconds):
    result = run(library_agents(model, passivate=True), nx.cycle_graph(6), 0.05)
    assert result.verdict == "met"
    assert 0.9 * 0.05 < result.error <= result.bound <= 0.05
    assert (result.washout is not None) == (model == "ThirdOrder")
    for agent, load in zip(result.agents, LOADS, strict=True):
        assert (agent.feedback is not None) == (model == "Unstable")
        assert agent.experiments <= 12
        assert agent.passivity.violations > 0
        for u, y in [(agent.input, agent.output), *agent.samples]:
            assert u == pytest.approx(slope * y - load, abs=0.01)

    period = 0.9 * result.sample_period
    outputs = deploy(result, model, period, int(seconds / period))[-1]
    assert np.linalg.norm(outputs - np.roll(outputs, 1)) <= result.bound
    assert outputs == pytest.approx([agent.output for agent in result.agents], abs=1e-3)


def test_without_passivate_the_run_warns_and_suggests_it():
    result = run(library_agents("ThirdOrder"), nx.cycle_graph(6), 0.05)
    assert (result.verdict, result.washout, result.sample_period) == ("not-settled", None, None)
    assert any("passivate = true" in warning for warning in result.warnings)
    assert result.agents[0].passivity.input_shortage == pytest.approx(0.25, rel=0.01)
    # 1/(s + 1)³ has a gain margin of 8, and the ring's largest eigenvalue is 4.
    ((low, high),) = result.stable_gains.unstable
    assert low == pytest.approx(2, rel=0.02) and high > result.edges[0].gain


@pytest.mark.parametrize("model", ["ThirdOrder", "Unstable"])
@pytest.mark.parametrize(("method", "options"), [("fixed", {"gain": 200.0}), ("ramp", {})])
def test_methods_that_take_no_samples_are_compensated_too(model, method, options):
    agents = library_agents(model, 3, passivate=True)
    assert run(agents, nx.path_graph(3), 0.05, method=method, options=options).verdict == "met"


@pytest.mark.parametrize("model", ["Vehicle", "FirstOrder"])
def test_a_plain_sampled_loop_is_stable_at_the_period_and_not_far_above(model):
    result = run(library_agents(model), nx.cycle_graph(6), 0.2)
    assert [agent.passivity.violations for agent in result.agents] == [0] * 6
    assert not any("passiv" in warning.lower() for warning in result.warnings)
    assert result.sample_period == pytest.approx(2 / (4 * result.edges[0].gain), rel=0.06)
    assert result.delayed_sample_period == pytest.approx(result.sample_period / 2, rel=0.1)
    assert chatter(deploy(result, model, result.sample_period, 300)) < 1e-2
    assert chatter(deploy(result, model, 1.1 * result.sample_period, 60)) > 1


def test_the_period_of_third_order_lags_with_no_compensator():
    graph = nx.cycle_graph(6)
    result = run(library_agents("ThirdOrder"), graph, 9.0, method="fixed", options={"gain": 1.5})
    lags, gains = [([1], [1, 3, 3, 1])] * 6, np.full(6, 1.5)
    assert sampled_growth(lags, wire(graph), gains, result.sample_period) < 1
    assert sampled_growth(lags, wire(graph), gains, 1.1 * result.sample_period) > 1


def spring_loop(gain, period, shard, _):
    wiring = wire(nx.path_graph(4), 0.01 * np.arange(4))
    history = [shard.start(np.zeros(4), np.full(4, np.inf))]
    for _ in range(8000):
        history.append(shard.step(wiring.inputs(gain * wiring.edge_errors(history[-1])), period))
    return np.array(history)


def test_the_period_of_openmodelica_springs():
    springs, graph, gain = [5000.0, 10000.0, 20000.0, 8000.0], nx.path_graph(4), 39600.0
    agents = [
        pn.FmuAgent(mass_damper(), name=f"m{i}", input="f", output="y", parameters={"spring.c": c})
        for i, c in enumerate(springs)
    ]
    formation = {f"m{i}": 0.01 * i for i in range(4)}
    result = run(agents, graph, 0.004, method="fixed", options={"gain": gain}, formation=formation)
    assert all(agent.passivity.violations for agent in result.agents)
    # The FMU models a mass of 1 kg with a damper of 10 N·s/m.
    models, period = [([1], [1, 10, c]) for c in springs], result.sample_period
    assert sampled_growth(models, wire(graph), np.full(3, gain), period) < 1
    assert sampled_growth(models, wire(graph), np.full(3, gain), 1.1 * period) > 1

    # Its co-simulation side takes Euler steps, which would add a lag of their own.
    fmu = open_fmu(mass_damper(), kind="model-exchange")
    specs = [InstanceSpec(a.name, fmu, "f", "y", a.parameters) for a in agents]
    with Runner(workers=1) as runner:
        assert chatter(runner.run(partial(spring_loop, gain, period), specs)) < 1
        assert chatter(runner.run(partial(spring_loop, gain, 1.3 * period), specs)) > 1


def test_feedthrough_has_no_period_until_the_lag_controller_is_used():
    agents = [
        pn.FmuAgent(gemseo_fmu("add"), name=f"a{i}", input="u1", output="y", parameters={"u2": w})
        for i, w in enumerate(LOADS[:3])
    ]
    plain = run(agents, nx.path_graph(3), 0.05)
    assert (plain.verdict, plain.sample_period) == ("met", None)
    assert any("lag controller" in warning for warning in plain.warnings)

    lagged = run(agents, nx.path_graph(3), 0.05, controller=pn.Lag(1.0))
    # By backward Euler, the lag turns the fastest mode by (1 + 3·gain)·T/(1 + T) in each tick.
    limit = 2 / (3 * lagged.edges[0].gain - 1)
    assert 0.93 * limit < lagged.sample_period < limit


def test_probe_reports_the_findings():
    lag, third = (pn.probe(library_agents(model, 1)[0]) for model in ("FirstOrder", "ThirdOrder"))
    assert lag.agent.passivity.summary.startswith("No violation of passivity in")
    assert lag.agent.passivity.output_shortage == pytest.approx(-1, rel=0.01)
    assert third.agent.passivity.input_shortage == pytest.approx(0.25, rel=0.01)
    assert third.agent.passivity.output_shortage is None
