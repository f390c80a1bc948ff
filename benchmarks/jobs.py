"""Whole jobs, from the start of the command's process to its end."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np

from benchmarks.bench import (
    COSTLY,
    COSTLY_FIXED,
    COSTLY_RUNGE_KUTTA,
    CYCLE,
    FIXED,
    LIGHT,
    RUNGE_KUTTA,
    Bench,
    Model,
    Usage,
)
from benchmarks.fmus import read_ledger
from benchmarks.report import number, table
from benchmarks.truth import (
    INTERVAL,
    STOP,
    Fleet,
    checked_error,
    fleet,
    least_gain,
    steady_error,
)

log = logging.getLogger(__name__)

SIMULATIONS = ((300, COSTLY, (213.6, 12818.0)), (1000, LIGHT, (40.0, 213.6, 12818.0)))
DEPLOYMENT = "\n[deployment]\nperiod = 0.1\ndelay = 0.15"
GIGABYTE = 1e9
TRIAL = Model("fixed 20 ms", solver=True, inner_step=0.02)

QUALITY = ("Gain", "Over the least", "Most experiments")
COST = ("Simulated seconds an agent: mean", "Largest", "Most runs")


@dataclass(frozen=True)
class Job:
    """A `run`. `quality` and `cost` are cells under `QUALITY` and `COST`."""

    usage: Usage
    steps: int
    ticks: int | None
    quality: tuple[str, ...]
    cost: tuple[str, ...]


def _run(
    bench: Bench, cars: Fleet, model: Model | None, *, columns: int | None = None, more: str = ""
) -> Job:
    """Run a ring, or a grid with `columns`, from a cold cache. The true equations judge it."""
    log.info("Running %d vehicles, %s", len(cars), model.title if model else "Modelica")
    graph = nx.grid_2d_graph(columns, columns) if columns else nx.cycle_graph(len(cars))
    kind = f'kind = "grid"\ncolumns = {columns}' if columns else CYCLE
    scenario = bench.scenario(cars, model, kind + more)
    out, ledger = scenario.with_name("out"), scenario.with_name("ledger")
    usage = bench.command(
        "run", scenario, "--out", out, cold=True, memory=bool(columns), ledger=ledger
    )
    result = json.loads((out / "result.json").read_text(encoding="utf-8"))
    gain = max(edge["gain"] for edge in result["edges"])
    error = steady_error(cars, graph, gain)
    if not error <= result["bound"] <= result["epsilon"]:
        raise RuntimeError(f"the bound is {result['bound']}, and the true error {error}")
    excess = gain / least_gain(cars, graph, result["epsilon"], near=gain)
    experiments = max(agent["experiments"] for agent in result["agents"])
    quality = number(gain), f"{excess:.3f}", str(experiments)
    cost = _cost(ledger, len(cars)) if model else ()
    return Job(usage, result["steps"], result["sampled_ticks"], quality, cost)


def _cost(ledger: Path, size: int) -> tuple[str, ...]:
    runs = read_ledger(ledger).values()
    totals = [sum(seconds) for seconds in runs]
    return number(sum(totals) / size), number(max(totals)), str(max(map(len, runs)))


def solvers(bench: Bench) -> list[str]:
    """Run small rings of FMUs that charge for simulated time."""
    eight = "The first 8 of the 30", fleet(30).first(8)
    jobs = [
        (*eight, RUNGE_KUTTA),
        *((f"8, drawn with seed {seed}", fleet(8, seed), RUNGE_KUTTA) for seed in (1, 2, 3)),
        ("The 30", fleet(30), RUNGE_KUTTA),
        ("100, two almost unloaded", fleet(100).with_idlers(), RUNGE_KUTTA),
        (*eight, COSTLY_RUNGE_KUTTA),
        (*eight, FIXED),
        ("The 30", fleet(30), FIXED),
        (*eight, COSTLY_FIXED),
    ]
    rows = []
    for name, cars, model in [("4", fleet(4), TRIAL)] if bench.trial else jobs:
        job = _run(bench, cars, model)
        rows.append((name, model.title, number(job.usage.seconds), *job.cost, *job.quality))
    return [table(("Vehicles", "FMU", "Seconds", *COST, *QUALITY), rows)]


def commands(bench: Bench) -> list[str]:
    """Time `--help`, a `run` of the 30 vehicles, and `simulate` of large rings."""
    jobs, out, rows = [], bench.folder / "out", []

    def best(*arguments: object) -> float:
        return bench.best(lambda: bench.command(*arguments).seconds)

    def vehicles() -> float:
        jobs.append(_run(bench, fleet(bench.size(30)), None))
        return jobs[-1].usage.seconds

    helped, ran = best("--help"), bench.best(vehicles)
    for agents, model, gains in SIMULATIONS:
        size = bench.size(agents)
        workload = f"{size:,} FMUs, {model.title}"
        log.info("Simulating %s", workload)
        scenario = bench.scenario(fleet(size), model)
        times = "--stop", STOP, "--interval", INTERVAL
        for gain in (gain for gain in bench.gains if gain in gains):
            options = "--gain", gain, "--tolerance", bench.tolerance(size, gain), "--out", out
            seconds = best("simulate", scenario, *times, *options)
            written = np.loadtxt(out / "trajectory.csv", delimiter=",", skiprows=1)
            checked_error(written[1:, 1:], gain)
            rival = bench.rival(size, model, gain)
            rows.append((workload, f"{gain:,g}", number(seconds), rival.time))
    return [
        f"`passivenet --help` takes {number(helped)} s.",
        table(
            ("`run` from a cold cache", "Seconds", *QUALITY),
            [(f"The {bench.size(30)} vehicles", number(ran), *jobs[0].quality)],
        ),
        "Seconds; * is extrapolated from a shorter stretch.",
        table(("Workload", "Gain", "The whole `simulate`", "Adaptive explicit, stepping"), rows),
    ]


def deployment(bench: Bench) -> list[str]:
    """Run rings of Modelica vehicles without [deployment], and with it."""
    rows = []
    for size in (4,) if bench.trial else (30, 1000):
        plain, sampled = (_run(bench, fleet(size), None, more=more) for more in ("", DEPLOYMENT))
        times = plain.usage.seconds, sampled.usage.seconds
        rows.append(
            (f"{size:,}", *map(number, (times[1], times[1] / times[0], sampled.ticks or 0)))
        )
    return [table(("Vehicles", "Seconds", "Over a plain run's", "Ticks from the start"), rows)]


def grid(bench: Bench) -> list[str]:
    """Run two square grids of different Modelica vehicles."""
    sides = _sides(bench)
    small, large = jobs = [_run(bench, fleet(side**2), None, columns=side) for side in sides]
    few, many = (side**2 for side in sides)
    factor, hours = 1e6 / many, large.usage.seconds / 3600
    each = (large.usage.bytes - small.usage.bytes) / (many - few)
    million = [
        ("Time, if all of it grows as n", f"{number(hours * factor)} h"),
        ("Time, if all of it grows as n^1.5", f"{number(hours * factor**1.5)} h"),
        ("Memory, at what each further agent took", f"{number(1e6 * each / GIGABYTE)} GB"),
    ]
    return [*_grids(sides, jobs), table(("A million vehicles, extrapolated", "Needs"), million)]


def solver_grid(bench: Bench) -> list[str]:
    """Run the same grids with the Runge–Kutta pair, and some vehicles with almost no load."""
    sides = _sides(bench)
    fleets = {side: fleet(side**2).with_idlers() for side in sides}
    model = TRIAL if bench.trial else RUNGE_KUTTA
    return _grids(sides, [_run(bench, fleets[side], model, columns=side) for side in sides])


def _sides(bench: Bench) -> tuple[int, int]:
    return (2, 3) if bench.trial else (32, 100)


def _grids(sides: tuple[int, int], jobs: list[Job]) -> list[str]:
    small, large = jobs
    rows = [
        (
            f"{side**2:,}",
            *map(number, (job.usage.seconds, job.usage.bytes / GIGABYTE, job.steps)),
            *job.quality,
            *job.cost,
        )
        for side, job in zip(sides, jobs, strict=True)
    ]
    header = "Vehicles", "Seconds", "GB", "Co-simulation steps", *QUALITY
    growth = number(large.usage.seconds / small.usage.seconds)
    return [
        table((*header, *COST) if small.cost else header, rows),
        f"The larger grid takes {growth} times as long as the smaller.",
    ]
