"""Fleets of vehicles, and what their equations say, from SciPy alone."""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

from fmu_tools.arrays import Floats

SCENARIOS = Path(__file__).parents[1] / "scenarios"

STOP = 20.0
INTERVAL = 0.1
ROWS = 200
ACCURACY = 1e-3


@dataclass(frozen=True, eq=False)
class Fleet:
    """Vehicles dv/dt = −c|v|v + u + w that start at v0."""

    c: Floats
    w: Floats
    v0: Floats

    def __len__(self) -> int:
        return len(self.c)

    def first(self, count: int) -> "Fleet":
        return Fleet(self.c[:count], self.w[:count], self.v0[:count])

    def with_idlers(self) -> "Fleet":
        """One vehicle in fifty gets a load between 10⁻¹ and 10⁻⁶, and so comes to rest slowly."""
        w = self.w.copy()
        w[::50] = np.copysign(np.geomspace(1e-1, 1e-6, len(w[::50])), w[::50])
        return Fleet(self.c, w, self.v0)

    def parameters(self, **shared: float) -> dict[str, dict[str, float]]:
        """Each vehicle's parameters, under its name."""
        rows = zip(self.c.tolist(), self.w.tolist(), self.v0.tolist(), strict=True)
        return {
            f"car{number}": {"c": c, "w": w, "v0": v0, **shared}
            for number, (c, w, v0) in enumerate(rows)
        }


@cache
def fleet(size: int, seed: int | None = None) -> Fleet:
    """The 30 vehicles of the shipped scenario, or seeded draws from the same distributions."""
    if size == 30 and seed is None:
        with (SCENARIOS / "fleet30.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        return Fleet(*(np.array([float(row[key]) for row in rows]) for key in ("c", "w", "v0")))
    draw = np.random.default_rng(size if seed is None else [size, seed]).uniform
    return Fleet(10 ** draw(-1, 1, size), draw(-2, 2, size), draw(-5, 5, size))


@cache
def ring_reference(size: int, gain: float) -> Floats:
    """The ring's outputs at t = 0.1, 0.2, … 20, one row for each time."""
    cars = fleet(size)
    coupling = gain * nx.laplacian_matrix(nx.cycle_graph(size)).astype(float)
    solution = solve_ivp(
        lambda _, v: cars.w - cars.c * np.abs(v) * v - coupling @ v,
        (0.0, STOP),
        cars.v0,
        method="Radau",
        t_eval=np.linspace(INTERVAL, STOP, ROWS),
        jac=lambda _, v: -(coupling + sparse.diags_array(2 * cars.c * np.abs(v))).tocsc(),
        rtol=1e-8,
        atol=1e-9,
    )
    if not solution.success:
        raise RuntimeError(f"the reference failed: {solution.message}")
    return solution.y.T


def ring_errors(outputs: Floats, gain: float) -> Floats:
    """The largest error in each of the ring's first rows; infinite where it has diverged."""
    rows, size = outputs.shape
    errors = np.abs(outputs - ring_reference(size, gain)[:rows]).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def checked_error(outputs: Floats, gain: float) -> float:
    """The ring's largest error. A time is worth nothing unless that is within the accuracy."""
    error = float(ring_errors(outputs, gain).max())
    if error > ACCURACY:
        raise RuntimeError(f"the error is {error:.3g} for {outputs.shape[1]} agents at gain {gain}")
    return error


def steady_error(cars: Fleet, graph: nx.Graph, gain: float) -> float:
    """The norm of the edge errors at rest. The graph's nodes are in the fleet's order."""
    laplacian = nx.laplacian_matrix(graph).astype(float)
    drive = cars.w.sum() / cars.c.sum()
    v = np.full(len(cars), np.sign(drive) * np.sqrt(abs(drive)))
    for _ in range(100):
        residual = cars.c * np.abs(v) * v - cars.w + gain * (laplacian @ v)
        jacobian = gain * laplacian + sparse.diags_array(2 * cars.c * np.abs(v))
        change = spsolve(jacobian.tocsc(), residual)
        v -= change
        if np.abs(change).max() < 1e-9:
            return float(np.sqrt(v @ (laplacian @ v)))
    raise RuntimeError("Newton's method found no steady state")


def least_gain(cars: Fleet, graph: nx.Graph, epsilon: float, *, near: float) -> float:
    def excess(log_gain: float) -> float:
        return np.log(steady_error(cars, graph, np.exp(log_gain)) / epsilon)

    return float(np.exp(brentq(excess, np.log(near / 10), np.log(near * 10), xtol=1e-5)))
