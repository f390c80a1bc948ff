"""Small networks of vendors' FMUs, and their designs judged against the true equations."""

import json

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, root

import passivenet_fmi as pn

DRAGS, WINDS = np.array([0.3, 2.0, 0.8, 5.0]), np.array([1.5, -1.0, 0.4, 2.0])
EPSILON = 0.2


def vehicles(path, **extra):
    return [
        pn.FmuAgent(path, name=f"car{i}", parameters={"c": c, "w": w, **extra})
        for i, (c, w) in enumerate(zip(DRAGS, WINDS, strict=True))
    ]


def vehicle_inputs(outputs):
    return DRAGS * np.abs(outputs) * outputs - WINDS


def true_rest(holding_inputs, graph, gain):
    """The outputs at rest and their error, from the input that holds each agent at an output."""
    incidence = nx.incidence_matrix(graph, oriented=True).toarray()
    laplacian = gain * incidence @ incidence.T
    outputs = root(lambda y: holding_inputs(y) + laplacian @ y, np.ones(len(graph)), tol=1e-12).x
    assert_allclose(holding_inputs(outputs), -laplacian @ outputs, atol=1e-6)
    return outputs, np.linalg.norm(incidence.T @ outputs)


def least_gain(holding_inputs, graph, epsilon):
    return brentq(lambda gain: true_rest(holding_inputs, graph, gain)[1] - epsilon, 0.1, 1e4)


def check_design(result, holding_inputs, graph, epsilon):
    assert result.verdict == "met"
    (gain,) = {edge.gain for edge in result.edges}
    outputs, error = true_rest(holding_inputs, graph, gain)
    assert error <= result.bound <= epsilon
    assert gain <= 1.05 * least_gain(holding_inputs, graph, epsilon)
    assert result.error == pytest.approx(error, abs=0.01 * epsilon)
    assert_allclose([agent.output for agent in result.agents], outputs, atol=0.01 * epsilon)
    return gain


def run(agents, graph, epsilon):
    return pn.run(pn.Scenario(pn.Network(agents, graph), epsilon=epsilon))


def write_scenario(folder, path, parameters):
    (folder / "pair.toml").write_text(f"""
        goal.epsilon = 0.1
        graph.kind = "path"
        [[agents]]
        name = "sound"
        fmu = {json.dumps(str(path))}
        [[agents]]
        name = "broken"
        fmu = {json.dumps(str(path))}
        parameters = {{ w = 1.0, {parameters} }}
    """)
