"""Networks through events and signals, by SciPy on the true equations."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import root


def incidence(result):
    names = [agent.name for agent in result.agents]
    return np.array([[(n == e.tail) - (n == e.head) for e in result.edges] for n in names], float)


def through(rates, start, times, breaks):
    """The states at `times`. `rates(t, x, since)` is smooth between the `breaks`."""
    rows, x = [np.array(start, dtype=float)], np.array(start, dtype=float)
    for since, until in pairwise(sorted({0.0, times[-1], *(t for t in breaks if t < times[-1])})):
        solution = solve_ivp(
            rates,
            (since, until),
            x,
            "Radau",
            args=(since,),
            rtol=1e-9,
            atol=1e-11,
            dense_output=True,
        )
        rows += [solution.sol(t) for t in times if since < t <= until]
        x = solution.y[:, -1]
    return np.array(rows)


def deployed(controller, rates, outputs, start, stop, each_tick=lambda t: None):
    """The times and outputs at the ticks of exported C, whose delay is a whole number of them."""
    period, x, rows = controller.period, np.array(start, dtype=float), []
    waiting = [np.zeros(controller.agents)] * round(controller.delay / period)
    times = period * np.arange(round(stop / period))
    for t in times:
        each_tick(t)
        rows.append(outputs(t, x))
        waiting.append(controller.step(rows[-1]))
        u, h = waiting.pop(0), period
        k1 = rates(t, x, u)
        k2 = rates(t + h / 2, x + h / 2 * k1, u)
        k3 = rates(t + h / 2, x + h / 2 * k2, u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(t + h, x + h * k3, u))
    return times, np.array(rows)


def vehicles_error(c, w, edges, gain, order=2):
    """The norm of the edge errors of vehicles at rest. `edges` is an incidence matrix."""
    laplacian = gain * edges @ edges.T
    level = np.sign(w.sum()) * np.sqrt(abs(w.sum() / c.sum()))
    v = root(
        lambda v: c * np.abs(v) * v - w + laplacian @ v,
        np.full(len(c), level),
        jac=lambda v: laplacian + np.diag(2 * c * np.abs(v)),
        tol=1e-13,
    ).x
    return float(np.linalg.norm(edges.T @ v, order))


def travelling_errors(inputs, edges, gain):
    """The edge errors at which the edges deliver these inputs. Agent 0 takes up the rest."""
    return edges[1:].T @ np.linalg.solve(gain * edges[1:] @ edges[1:].T, -inputs[1:])
