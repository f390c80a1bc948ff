"""Networks through events and signals, by SciPy on the true equations."""

import math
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
    """The times and outputs at the ticks of `Compiled` C, which drives dx/dt = rates(t, x, u).

    u has the shape of outputs(t, x), which may have a row of ports for each agent. It applies the
    controller's delay after its tick, and is idle before the first. x keeps the shape of `start`.
    """
    period, x, rows = controller.period, np.array(start, dtype=float), []
    whole = math.floor(controller.delay / period + 1e-9)
    part = controller.delay - whole * period
    # A bad reading gives the last good inputs, and leaves no trace.
    _, idle = controller.try_step(np.full(np.shape(outputs(0.0, x)), np.nan))
    waiting = [idle] * (whole + 1)

    def flat_rates(t, flat, u):
        return np.ravel(rates(t, flat.reshape(x.shape), u))

    times = period * np.arange(round(stop / period))
    for t in times:
        each_tick(t)
        rows.append(outputs(t, x))
        waiting.append(controller.step(rows[-1]))
        for span, u in ((t, t + part), waiting.pop(0)), ((t + part, t + period), waiting[0]):
            if (h := span[1] - span[0]) > 1e-9 * period:
                ode = solve_ivp(
                    flat_rates, span, x.ravel(), args=(u,), first_step=h, rtol=1e-9, atol=1e-11
                )
                assert ode.success, ode.message
                x = ode.y[:, -1].reshape(x.shape)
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
