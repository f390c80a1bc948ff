"""What several ports cost."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.bench import CYCLE, Bench
from benchmarks.report import number, table
from benchmarks.truth import fleet
from fmu_tools.arrays import Floats

log = logging.getLogger(__name__)

# The drones' linear and quadratic drag.
LINEAR, QUADRATIC = 0.3, 0.05


def ports(bench: Bench) -> list[str]:
    """Run rings and grids from a cold cache: of vehicles, and of drones with one port and three."""
    size, rows = 4 if bench.trial else 1000, []
    for graph, kind in (
        ("Ring", CYCLE),
        ("Grid", f'kind = "grid"\ncolumns = {min(size // 2, 40)}'),
    ):
        first = 0.0
        for agents, count in (("Vehicles", 1), ("Drones", 1), ("Drones", 3)):
            log.info("Running %d %s with %d ports", size, agents.lower(), count)
            scenario = bench.scenario(fleet(size), None, kind)
            drones = _write_drones(scenario, size, count) if agents == "Drones" else None
            out = scenario.with_name("out")
            usage = bench.command("run", scenario, "--out", out, cold=True, memory=True)
            result = json.loads((out / "result.json").read_text(encoding="utf-8"))
            if drones and not (error := _true_error(result, *drones)) <= result["bound"] <= 0.2:
                raise RuntimeError(f"the bound is {result['bound']}, and the true error {error}")
            first = first or usage.seconds
            most = max(agent["experiments"] for agent in result["agents"])
            figures = usage.seconds, usage.seconds / first, usage.bytes / 1e6
            rows.append((graph, agents, str(count), str(most), *map(number, figures)))
    header = "Graph", "Agents", "Ports", "Most experiments", "Seconds", "Over the vehicles'", "MB"
    return [table(header, rows)]


def _write_drones(scenario: Path, size: int, ports: int) -> tuple[Floats, Floats]:
    """Put drones in place of the vehicles, and return their winds and their side forces."""
    draws = np.random.default_rng(0).uniform(-1, 1, (size, 4))
    winds, sides = 5 * draws[:, :ports], 0.3 * draws[:, 3] * (ports > 1)
    columns = ["name", "k", *(f"w{axis}" for axis in "xyz"[:ports])]
    lines = [columns, *([f"d{i}", sides[i], *winds[i]] for i in range(size))]
    text = "".join(",".join(map(str, line)) + "\n" for line in lines)
    scenario.with_name("fleet.csv").write_text(text)
    inputs, outputs = (json.dumps([side + axis for axis in "xyz"[:ports]]) for side in "Fv")
    agents = f'Drone"\ninput = {inputs}\noutput = {outputs}'
    scenario.write_text(scenario.read_text().replace('Vehicle"', agents))
    return winds, sides


def _true_error(result: dict[str, Any], winds: Floats, sides: Floats) -> float:
    """By Newton's method on the drones' equations at rest."""
    (size, ports), edges = winds.shape, result["edges"]
    ends = [int(edge[end][1:]) for edge in edges for end in ("from", "to")]
    places = ends, np.repeat(np.arange(len(edges)), 2)
    incidence = sparse.csr_array((np.tile([1.0, -1.0], len(edges)), places))
    coupling = sparse.kron(edges[0]["gain"] * incidence @ incidence.T, np.eye(ports))
    skew = sides[:, None, None] * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])[:ports, :ports]
    speeds = np.zeros((size, ports))
    for _ in range(30):
        air = speeds - winds
        airspeed = np.sqrt((air**2).sum(axis=1) + 1e-6)[:, None, None]
        drag = (LINEAR + QUADRATIC * airspeed) * np.eye(ports) + skew
        slopes = drag + QUADRATIC * air[:, :, None] * air[:, None] / airspeed
        forces = np.einsum("ijk,ik->ij", drag, air).ravel() + coupling @ speeds.ravel()
        matrix = sparse.csc_array(coupling + sparse.block_diag(list(slopes)))
        speeds -= (move := spsolve(matrix, forces)).reshape(size, ports)
        if np.abs(move).max() < 1e-8:
            return float(np.linalg.norm(incidence.T @ speeds))
    raise RuntimeError("the true steady state was not found")
