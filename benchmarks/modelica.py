"""Export agents that are drawn from your copy of the Modelica Standard Library, and judge them."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import fmpy
import networkx as nx
import numpy as np
from scipy import signal

import passivenet_fmi as pn
from benchmarks.bench import Bench
from benchmarks.report import hardware, number, table

SOURCE = Path(__file__).with_name("Drawn.mo")
# Each agent's transfer function, its output at rest, and the size and length of a step to try.
AGENTS = {
    "Motor": (([0.2], np.polyadd(np.polymul([0.05, 0.5], [0.1, 0.02]), [0.2**2])), 0, 1, 5),
    "Gear": (([9], [2.9, 1.5]), 0, 1, 10),
    "Mass": (([1], [2, 1, 8]), 0, 8, 20),
    "Room": (([1], [5e4, 50]), 10, 500, 5000),
    "RC": (([1], [1, 1]), 0, 1, 5),
    "Controlled": (([6, 12], [1.5, 7, 12]), 0, 1, 5),
}


def step_error(name: str, fmu: Path) -> float:
    system, rest, u, stop = AGENTS[name]
    run = fmpy.simulate_fmu(
        str(fmu), stop_time=stop, output_interval=stop / 50, start_values={"u": u}
    )
    return float(np.abs(run["y"] - rest - u * signal.step(system, T=run["time"])[1]).max())


def motors(library: Path) -> str:
    """Run a ring of motors with different loads, and compare with its steady state."""
    loads = np.array([0.0, -0.05, 0.1, -0.2])
    agents = [
        pn.ModelicaAgent(
            "Drawn.Motor",
            name=f"motor{k}",
            source=SOURCE,
            libraries=[library],
            parameters={"load.tau_constant": load},
        )
        for k, load in enumerate(loads)
    ]
    graph = nx.cycle_graph(len(agents))
    result = pn.run(pn.Scenario(pn.Network(agents, graph), epsilon=0.1))
    edges = nx.incidence_matrix(graph, oriented=True).toarray()
    # At rest, 0.4 u + load = 0.1 w.
    stiffness = 0.1 * np.eye(len(agents)) + 0.4 * result.edges[0].gain * edges @ edges.T
    truth = np.linalg.norm(np.linalg.solve(stiffness, loads) @ edges)
    return (
        f"A ring of {len(agents)} motors is `{result.verdict}`, with the bound {result.bound:.5f} "
        f"and the error {result.error:.5f}. By the equations, the error is {truth:.5f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.modelica", description=__doc__)
    parser.add_argument("library", type=Path, help="the folder that holds the Standard Library 4")
    library = parser.parse_args().library
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory(prefix="passivenet-benchmark-") as name:
        folder = Path(name)
        os.environ["PASSIVENET_CACHE"] = str(folder / "cache")
        bench, figures = Bench(folder, Path(sys.executable), trial=False), []
        for agent in AGENTS:
            fmu, before = folder / f"{agent}.fmu", sum(os.times()[2:4])
            arguments = "--model", f"Drawn.{agent}", "--out", fmu, "--library", library
            usage = bench.command("build", SOURCE, *arguments, cold=True, memory=True)
            cpu = sum(os.times()[2:4]) - before
            figures.append((usage.seconds, cpu, usage.bytes / 1e6, step_error(agent, fmu)))
        network = motors(library)
    header = "Agent", "Seconds of `build`", "Processor seconds", "MB", "Error of a step response"
    rows = [(agent, *map(number, row)) for agent, row in zip(AGENTS, figures, strict=True)]
    print(table(header, rows), network, sep="\n\n")


if __name__ == "__main__":
    main()
