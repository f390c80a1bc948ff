"""Whole jobs: commands from start to end, and a large grid."""

import json
import logging
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks.bench import Bench, Usage
from benchmarks.masters import checked_error
from benchmarks.report import Section, number, table
from benchmarks.truth import (
    INTERVAL,
    ROWS,
    SCENARIOS,
    STOP,
    fleet,
    least_gain,
    steady_error,
)

log = logging.getLogger(__name__)

# Agents, the cost of one FMU step, and at each gain how many times faster than C we aim to be.
SIMULATIONS = (
    (300, "5 µs", {213.6: 25, 12818.0: 150}),
    (1000, "100 ns", {40.0: 2, 213.6: 2, 12818.0: 2}),
)
CYCLE = 'kind = "cycle"'
GIGABYTE = 1e9


def commands(bench: Bench) -> Section:
    """Time commands from the start of their process to its end."""
    section, out, rows = Section(), bench.folder / "out", []

    def best(*arguments: object, cold: bool = False) -> float:
        return min(bench.command(*arguments, cold=cold).seconds for _ in range(bench.repeats))

    section.at_most("`passivenet --help`", [best("--help")], 0.5, " s")
    vehicles = bench.scenario(4, graph=CYCLE) if bench.trial else SCENARIOS / "vehicles.toml"
    seconds = best("run", vehicles, "--out", out, cold=True)
    section.at_most("`run` of the 30 vehicles, from a cold cache", [seconds], 10, " s")

    for agents, cost, targets in SIMULATIONS:
        size = bench.size(agents)
        workload = f"{size:,} FMUs, {cost}"
        log.info("Simulating %s", workload)
        scenario = bench.scenario(size, graph=CYCLE, cost=cost)
        step_seconds = size * bench.loop.cost(size, bench.work[cost])
        times = "--stop", STOP, "--interval", INTERVAL
        for gain in (gain for gain in bench.gains if gain in targets):
            options = "--gain", gain, "--tolerance", bench.tolerance(size, gain), "--out", out
            seconds = best("simulate", scenario, *times, *options)
            written = np.loadtxt(out / "trajectory.csv", delimiter=",", skiprows=1)
            checked_error(written[1:, 1:], gain)
            bare = step_seconds * ROWS * bench.loop.stride(size, gain, lagged=False)
            what = f"`simulate` of {workload}, gain {gain:,g}: speed over the C loop's"
            section.at_least(what, [bare / seconds], targets[gain], " ×")
            rows.append((workload, f"{gain:,g}", number(seconds), f"{number(bare)}*"))
    section.details += [
        "Seconds; * is extrapolated from a shorter stretch.",
        table(("Workload", "Gain", "The whole `simulate`", "The C loop's stepping"), rows),
    ]
    return section


def grid(bench: Bench) -> Section:
    """Run two square grids of different vehicles from a cold cache, and judge the gains."""
    section, rows, usages = Section(), [], []
    sides = (2, 3) if bench.trial else (32, 100)
    for side in sides:
        size, out = side**2, bench.folder / f"grid{side}"
        log.info("Running a grid of %d vehicles", size)
        scenario = bench.scenario(size, graph=f'kind = "grid"\ncolumns = {side}')
        usage = bench.command("run", scenario, "--out", out, cold=True, memory=True)
        result, gain, excess = _judge(out, side)
        experiments = max(agent["experiments"] for agent in result["agents"])
        figures = (usage.seconds, usage.bytes / GIGABYTE, gain, experiments, result["steps"])
        rows.append((f"{size:,}", *map(number, figures)))
        usages.append(usage)

    small, large = usages
    section.at_most(f"{size:,} vehicles: the whole `run`", [large.seconds], 300, " s")
    section.at_most("Its peak memory", [large.bytes / GIGABYTE], 4, " GB")
    section.at_most("Its gain over the least that works", [excess], 1.05, " ×")
    growth = large.seconds / small.seconds
    section.at_most(f"Its time over that of {sides[0] ** 2:,} vehicles", [growth], 15, " ×")
    header = ("Vehicles", "Seconds", "GB", "Gain", "Most experiments", "Co-simulation steps")
    section.details += [table(header, rows), _million(sides[0] ** 2, small, size, large)]
    return section


def _judge(out: Path, side: int) -> tuple[dict, float, float]:
    """The result, its gain, and that gain over the least one, by the true equations."""
    result = json.loads((out / "result.json").read_text())
    cars, graph = fleet(side**2), nx.grid_2d_graph(side, side)
    gain = max(edge["gain"] for edge in result["edges"])
    error = steady_error(cars, graph, gain)
    if not error <= result["bound"] <= result["epsilon"]:
        raise RuntimeError(f"the bound is {result['bound']}, and the true error {error}")
    return result, gain, gain / least_gain(cars, graph, result["epsilon"], near=gain)


def _million(few: int, small: Usage, many: int, large: Usage) -> str:
    factor, hours = 1e6 / many, large.seconds / 3600
    each = (large.bytes - small.bytes) / (many - few)
    return table(
        ("A million vehicles, extrapolated", "Needs"),
        [
            ("Time, if all of it grows as n", f"{number(hours * factor)} h"),
            ("Time, if all of it grows as n^1.5", f"{number(hours * factor**1.5)} h"),
            ("Memory, at what each further agent took", f"{number(1e6 * each / GIGABYTE)} GB"),
        ],
    )
