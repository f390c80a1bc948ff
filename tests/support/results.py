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
