"""Results of linear agents du = slope·(y − rest), solved exactly, for tests of what is written."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.report.result import Result


def linear_run(graph, *, names=None, gain=20.0, rows=200, **changes):
    """Return a Result and a Trajectory that eases from the resting outputs to the steady ones."""
    graph = nx.convert_node_labels_to_integers(graph)
    count, edges = len(graph), list(graph.edges)
    names = names or [f"agent{number + 1}" for number in range(count)]
    random = np.random.default_rng(1)
    slopes, rests = random.uniform(0.5, 2, count), random.uniform(-2, 2, count)
    laplacian = nx.laplacian_matrix(graph, range(count))
    outputs = spsolve(sparse.csc_array(sparse.diags(slopes) + gain * laplacian), slopes * rests)
    errors = [outputs[i] - outputs[j] for i, j in edges]
    error = float(np.linalg.norm(errors))
    levels = outputs[:, None] + [-2.0, -1.0, -0.3, -0.05, 0.04, 0.2, 0.8, 2.0]
    pairs = np.stack([slopes[:, None] * (levels - rests[:, None]), levels], axis=2).tolist()
    origin = {"fmu": "lag.fmu", "sha256": "ab" * 32, "input": "u", "output": "y"}
    content = {
        "name": "linear",
        "verdict": "met",
        "method": "certified",
        "epsilon": float(f"{1.1 * error:.2g}"),
        "bound": 1.01 * error,
        "convergence": "observed",
        "error": error,
        "edges": [
            {"from": names[i], "to": names[j], "gain": gain, "error": z}
            for (i, j), z in zip(edges, errors, strict=True)
        ],
        "agents": [
            {
                "name": names[i],
                "experiments": 8,
                "samples": pairs[i],
                "uncertainties": [(1e-6, 1e-6)] * 8,
                "input": slopes[i] * (outputs[i] - rests[i]),
                "output": outputs[i],
                "origin": origin,
            }
            for i in range(count)
        ],
        "sweep": [
            {"gain": gain * k, "error": error / k, "bound": 1.01 * error / k if k > 0.2 else None}
            for k in np.geomspace(0.1, 10, 9)
        ],
        "versions": {"passivenet-fmi": "0.1.0"},
    }
    time = np.linspace(0, 10, rows)
    motion = outputs + (rests - outputs) * np.exp(-np.outer(time, slopes))
    trajectory = Trajectory(names=tuple(names), time=time, outputs=motion)
    return Result.model_validate(content | changes), trajectory


PORTS = [
    {"input": "Fx", "output": "x", "input_unit": "N", "output_unit": "m"},
    {"input": "Fy", "output": "y", "input_unit": "N", "output_unit": "m"},
    {"input": "M", "output": "psi", "input_unit": "N.m", "output_unit": "rad"},
]


def ported_run(graph, ports=PORTS, weights=(1.0, 1.0, 16.0), **changes):
    """The same on each port, scaled by its number and moved to a formation on a circle."""
    result, trajectory = linear_run(graph)
    count, factors = len(result.agents), np.arange(1.0, len(ports) + 1)
    angles = 2 * np.pi * np.arange(count) / count
    offsets = 10 * np.cos(angles[:, None] - np.pi / 2 * (factors - 1))
    content = result.model_dump() | {"ports": ports, "port_weights": weights[: len(ports)]}
    for edge in content["edges"]:
        edge["error"] = list(edge["error"] * factors)
    for agent, offset in zip(content["agents"], offsets, strict=True):
        agent["samples"] = [
            (list(u * factors), list(y * factors + offset)) for u, y in agent["samples"]
        ]
        agent["input"] = list(agent["input"] * factors)
        agent["output"] = list(agent["output"] * factors + offset)
        agent["formation"] = list(offset)
    outputs = (trajectory.outputs[..., None] * factors + offsets).reshape(-1, count * len(ports))
    names, input_names = (
        tuple(f"{agent}.{port[side]}" for agent in trajectory.names for port in ports)
        for side in ("output", "input")
    )
    return Result.model_validate(content | {"unit": "m"} | changes), Trajectory(
        names=names, input_names=input_names, time=trajectory.time, outputs=outputs, inputs=-outputs
    )
