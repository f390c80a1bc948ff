"""Run the worked jobs, then redraw their plots and fill the pages' `summary` blocks.

    python -m scripts.docs.figures [JOB]...

The runs go into results/. With --keep, a job that has a folder there is not run again.
"""

import argparse
import contextlib
import csv
import io
import os
import shutil
import sys
import textwrap
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import passivenet_fmi as pn
from passivenet_fmi.cli.summaries import show_run
from scripts.docs.blocks import PAGES, ROOT, fill
from tests.support import samples_in_docs
from tests.support.command import user_environment

RESULTS = ROOT / "results"
GREY = "#777777"
STYLE = {
    "font.size": 9,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "figure.constrained_layout.use": True,
}


def columns(path):
    with path.open(encoding="utf-8") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))


def tables(folder):
    """The outputs, the inputs and any records of a run, each by column."""
    paths = (folder / f"{name}.csv" for name in ("trajectory", "inputs", "recorded"))
    return [columns(path) for path in paths if path.exists()]


def panels(*labels, time="time (s)", until):
    figure, axes = plt.subplots(len(labels), sharex=True, figsize=(7.5, 0.4 + 1.6 * len(labels)))
    for each, label in zip(axes, labels, strict=True):
        each.set(ylabel=label, xlim=(0, until))
    axes[-1].set_xlabel(time)
    return figure, axes


def legend(figure, axes):
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=7)


def limit(axes, *levels):
    for level in levels:
        axes.axhline(level, color=GREY, linestyle=":")


def platoon(folder):
    y, u, recorded = tables(folder)
    time, names = y["time"], list(y)[1:]
    figure, axes = panels("speed (m/s)", "gap ahead (m)", "command (m/s²)", until=420)
    for ahead, name in pairwise(names):
        axes[0].plot(time, recorded[f"{name}.v"], label=name)
        axes[1].plot(time, y[ahead] - y[name])
        axes[2].plot(time, u[name])
    axes[0].plot([0, 100, 100, 420], [20, 20, 23, 23], "--", color=GREY, label="leader")
    axes[1].plot([0, 300, 300, 420], [25, 25, 30, 30], "--", color=GREY)
    limit(axes[2], -3, 1)
    legend(figure, axes[0])
    return figure


def building(folder):
    y, u, _ = tables(folder)
    hours, weather = y["time"] / 3600, columns(ROOT / "scenarios/weather.csv")
    labels = "room (°C)", "heating (kW)", "outside (°C)"
    figure, axes = panels(*labels, time="time of day (h)", until=24)
    for name in list(y)[2:]:
        axes[0].plot(hours, y[name] - 273.15, label=name)
        axes[1].plot(hours, u[name] / 1000)
    axes[0].plot(hours, y["thermostat"] - 273.15, "--", color=GREY, label="thermostat")
    axes[2].plot(weather["time"] / 3600, weather["T_out"] - 273.15, color="black")
    sun = axes[2].twinx()
    sun.fill_between(weather["time"] / 3600, weather["sun"], color="gold", alpha=0.3, linewidth=0)
    sun.set(ylabel="sun, shaded (W/m²)", ylim=0, xticks=range(0, 25, 3))
    sun.grid(False)
    legend(figure, axes[0])
    return figure


def grid(folder):
    (y, _, recorded), result = tables(folder), pn.read_result(folder)
    figure, axes = plt.subplot_mosaic("ac;bc", figsize=(7.5, 4), width_ratios=(3, 1.4))
    time = y["time"]
    for name in list(y)[1:]:
        axes["a"].plot(time, recorded[f"{name}.f"], label=name)
    for edge in result.edges:
        angle, ends = y[edge.tail] - y[edge.head], {edge.tail, edge.head}
        is_cut = (ends == {"north", "city"}) & (time > 10) & (time <= 30)
        axes["b"].plot(time, np.where(is_cut, np.nan, np.abs(angle)), color=GREY, linewidth=0.9)
    axes["b"].axhline(result.epsilon, color="crimson", linestyle=":")
    axes["a"].set(ylabel="frequency (Hz)", xlim=(0, 40))
    axes["b"].set(ylabel="angle across each line (rad)", xlabel="time (s)", xlim=(0, 40))
    lost = sorted((c.bound, c.name) for c in result.cases if c.kind == "lost edge")
    axes["c"].barh([name for _, name in lost], [bound for bound, _ in lost], color=GREY)
    axes["c"].axvline(result.epsilon, color="crimson", linestyle=":")
    axes["c"].set(xlabel="proven bound (rad)", xlim=(0, 0.21), axisbelow=True)
    legend(figure, axes["a"])
    return figure


def vessels(folder):
    (y, u), result = tables(folder), pn.read_result(folder)
    figure, axes = plt.subplot_mosaic("aa;bc", figsize=(7.5, 4.8), height_ratios=(1.25, 1))
    time, moments = y["time"], [0, 70, 140]
    for agent in [*result.agents[1:], result.agents[0]]:
        name, style = agent.name, {"color": "black"} if agent.name == "leader" else {}
        along, across = (np.interp(np.arange(141), time, y[f"{name}.{c}"]) for c in "xy")
        axes["a"].plot(along, across, marker=">", markevery=moments, label=name, **style)
        if not style:
            axes["b"].plot(time, y[f"{name}.y"] - agent.formation[1])
            axes["c"].plot(time, u[f"{name}.Y"])
    axes["a"].set(xlabel="along the course (m), marked at 0, 70 and 140 s", ylabel="across (m)")
    axes["a"].set(aspect="equal", xlim=(-62, 148))
    axes["b"].set(ylabel="off station, across (m)", xlabel="time (s)", xlim=(0, 300))
    axes["c"].set(ylabel="sway force (N)", xlabel="time (s)", xlim=(0, 300))
    for key in "bc":
        axes[key].axvspan(200, 300, color="#e8f1f8", zorder=0)
        axes[key].text(250, 0.9, "current", ha="center", transform=axes[key].get_xaxis_transform())
    legend(figure, axes["a"])
    return figure


def vendor_fmu_in_ci(folder):
    figure, axes = panels("speed (rad/s)", "error (rad/s)", until=1)
    for run, style, label in ("accepted", "-", "accepted"), ("reports", "--", "revised"):
        time, *speeds = tables(folder / run / "plants/conveyor")[0].values()
        for number, speed in enumerate(speeds):
            axes[0].plot(time, speed, style, color=f"C{number}")
        error = np.linalg.norm(np.diff(speeds, axis=0), axis=0)
        axes[1].plot(time, error, style, color="black", label=f"{label} FMU")
    axes[1].axhline(0.5, color="crimson", linestyle=":", label="tolerance")
    legend(figure, axes[1])
    return figure


def design_to_c(folder):
    y, u = tables(folder / "results/trio")
    driven = np.loadtxt(folder / "driven.csv", delimiter=",")
    figure, axes = panels("speed (m/s)", "command (m/s²)", until=6)
    for column, name in enumerate(list(y)[1:], start=1):
        axes[0].plot(y["time"], y[name], label=f"{name}, co-simulated")
        axes[1].step(u["time"], u[name], where="post")
        label = "compiled C" if column == 3 else None
        axes[0].plot(driven[:, 0], driven[:, column], "k.", markersize=2.5, label=label)
    limit(axes[1], -4, 4)
    legend(figure, axes[0])
    return figure


def curves(folder):
    """One vehicle's samples and the boxes between them, beside the curve of its equation."""
    samples = columns(folder / "samples.csv")
    order = np.argsort(samples["input"])[::2]
    u, y = samples["input"][order], samples["output"][order]
    figure, axes = plt.subplots(1, 3, figsize=(7.5, 2.4), width_ratios=(1.6, 1, 1))
    speeds = np.linspace(y[0], y[-1], 200)
    axes[0].plot(2 * np.abs(speeds) * speeds - 0.5, speeds)
    axes[0].bar(u[:-1], np.diff(y), np.diff(u), y[:-1], align="edge", color="#d7e6f3")
    axes[0].plot(u, y, "ko", markersize=3.5)
    axes[1].plot([0, 0], [-1, 1])
    axes[2].plot([-2, -1, 1, 2], [-1, 0, 0, 1])
    for each, title in zip(axes, ("A vehicle", "An integrator", "Dry friction"), strict=True):
        each.use_sticky_edges = False
        each.set(title=title, xlabel="input u", ylabel="output y at rest", xmargin=0.05)
    for sketch in axes[1:]:
        sketch.set(xticks=[0], yticks=[0], xlim=(-2, 2))
    return figure


JOBS = {
    job.__name__.replace("_", "-"): job
    for job in (platoon, building, grid, vessels, vendor_fmu_in_ci, design_to_c, curves)
}


def run(name):
    folder, scenario = RESULTS / name, ROOT / "scenarios" / f"{name}.toml"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    # An empty store, so that the summary is that of a reader's first run.
    os.environ["PASSIVENET_CACHE"] = str(folder / "cache")
    if scenario.exists():
        pn.run(scenario, out=folder)
    elif name == "curves":
        given = {"name": "car", "parameters": {"c": 2, "w": 0.5}, "input_range": (-5, 5)}
        pn.probe(pn.ModelicaAgent("PassiveNet.Agents.Vehicle", **given), out=folder)
    else:
        page = ROOT / "docs" / ("" if name == "first-run" else "jobs") / f"{name}.md"
        done = samples_in_docs.run_apart(page, folder, sys.executable, user_environment())
        if done.returncode:
            sys.exit(done.stdout)


def save(figure, name):
    """With a palette, a plot takes a third of the bytes."""
    picture = io.BytesIO()
    figure.savefig(picture, dpi=130)
    colours = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    colours.save(ROOT / "docs/images" / f"{name}.png", optimize=True)


def summary(folder):
    """What `run` prints, but for the path of the report."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        show_run(pn.read_result(RESULTS / folder), Path(), json=False)
    lines = [line for line in printed.getvalue().splitlines() if "report.html" not in line]
    return "\n".join(["```text", *(textwrap.fill(line, 90) for line in lines), "```"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", default=["first-run", "pump-bench", *JOBS]
    )
    parser.add_argument("--keep", action="store_true")
    given = parser.parse_args()
    plt.rcParams.update(STYLE)
    for name in given.jobs:
        if not (given.keep and (RESULTS / name).exists()):
            run(name)
        if name in JOBS:
            save(JOBS[name](RESULTS / name), name)
    for page in PAGES:
        if page.stem in given.jobs:
            fill(page, "summary", summary)


if __name__ == "__main__":
    main()
