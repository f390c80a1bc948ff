"""What lost edges and long signals cost."""

import json
import logging

import networkx as nx
import numpy as np

from benchmarks.bench import CYCLE, VEHICLE, Bench
from benchmarks.report import number, table
from benchmarks.truth import fleet, steady_error

log = logging.getLogger(__name__)

LOST_EDGES = "\n[robustness]\nlost_edges = 1"
# The true error is worked out for this many of the cases with the largest bounds.
JUDGED = 30


def lost_edges(bench: Bench) -> list[str]:
    """Run a ring and a grid of Modelica vehicles from a cold cache, plain and with lost edges."""
    rows = []
    for size, side in ((4, None),) if bench.trial else ((30, None), (1024, 32)):
        log.info("Running %d vehicles that may lose an edge", size)
        kind, seconds = f'kind = "grid"\ncolumns = {side}' if side else CYCLE, []
        for more in ("", LOST_EDGES):
            out = (scenario := bench.scenario(fleet(size), None, kind + more)).with_name("out")
            seconds.append(bench.command("run", scenario, "--out", out, cold=True).seconds)
        result = json.loads((out / "result.json").read_text(encoding="utf-8"))
        graph = nx.empty_graph(agent["name"] for agent in result["agents"])
        graph.add_edges_from(pairs := [(edge["from"], edge["to"]) for edge in result["edges"]])
        lost = sorted(zip(result["cases"][1:], pairs, strict=True), key=lambda x: -x[0]["bound"])
        for case, pair in lost[:JUDGED]:
            remaining = nx.restricted_view(graph, [], [pair])
            error = steady_error(fleet(size), remaining, result["edges"][0]["gain"])
            if not error <= case["bound"] <= result["epsilon"]:
                raise RuntimeError(f"the bound is {case['bound']}, and the true error {error}")
        run = sum(case["error"] is not None for case in result["cases"][1:])
        figures = map(number, (seconds[1], seconds[1] / seconds[0]))
        rows.append((f"{size:,}", f"{len(pairs):,}", str(run), *figures))
    header = (
        "Vehicles",
        "Edges",
        "Of those co-simulated",
        "Seconds",
        "Over a plain run's",
    )
    return [table(header, rows)]


def signals(bench: Bench) -> list[str]:
    """Simulate a ring of four vehicles, with a row of a signal for each 10 ms of one's load."""
    rows = []
    for count in (100,) if bench.trial else (10_000, 100_000, 1_000_000):
        log.info("Simulating a signal of %d rows", count)
        scenario = bench.scenario(fleet(3), None)
        times = np.arange(count) / 100
        load = np.sin(times) + 0.01 * np.random.default_rng(0).standard_normal(count)
        columns = np.column_stack([times, load])
        np.savetxt(
            scenario.with_name("load.csv"), columns, "%.9g", ",", header="time,w", comments=""
        )
        gusty = f'[[agents]]\nname = "gusty"\nmodel = "{VEHICLE}"\nsignals = "load.csv"\n'
        scenario.write_text(scenario.read_text().replace("[graph]", gusty + "[graph]"))
        options = "--gain", 40, "--stop", times[-1], "--interval", 0.1, "--tolerance", 1e-3
        out = scenario.with_name("out")
        usage = bench.command("simulate", scenario, *options, "--out", out, memory=True)
        rows.append((f"{count:,}", number(usage.seconds), number(usage.bytes / 1e6)))
    return [table(("Rows", "Seconds", "MB"), rows)]
