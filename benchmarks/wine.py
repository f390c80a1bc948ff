"""What it costs to run an FMU's Windows binary under Wine, in place of its Linux one."""

import json
import logging
import statistics
import zipfile
from pathlib import Path

import networkx as nx
import psutil

from benchmarks.bench import LIGHTEST, Bench
from benchmarks.fmus import HERE
from benchmarks.report import number, table
from benchmarks.truth import fleet, steady_error
from fmu_tools.reading.host import WINDOWS, fmpy_folder
from fmu_tools.toolchain import compile_for_windows
from passivenet_fmi.export.packing import SOURCES, write_zip

log = logging.getLogger(__name__)

_SIDE = b"<CoSimulation "
_ONCE = _SIDE + b'canBeInstantiatedOnlyOncePerProcess="true" '


def warm_runs(bench: Bench) -> list[str]:
    """Run rings of vehicles on each binary in turn, once Wine is set up and the FMUs are tried."""
    rows, gains, load = [], [], psutil.getloadavg()[0]
    jobs = [
        (30, "Measured anew, with `--fresh`", _SIDE, ["--fresh"], 5),
        (30, "Measurements from the store", _SIDE, [], 5),
        (8, "A process for each instance, with `--fresh`", _ONCE, ["--fresh"], 3),
    ]
    binaries = _binaries(bench)
    for size, title, side, options, timed in jobs[:1] if bench.trial else jobs:
        log.info("Running natively and under Wine: %s", title)
        fmus = [_pack(bench, entries, side) for entries in binaries]
        scenarios = [bench.scenario(fleet(bench.size(size)), LIGHTEST, fmu=fmu) for fmu in fmus]
        outs = [scenario.with_name("out") for scenario in scenarios]
        rounds = [
            [
                bench.command("run", scenario, "--out", out, *options).seconds
                for scenario, out in zip(scenarios, outs, strict=True)
            ]
            for _ in range(1 if bench.trial else 1 + timed)
        ]
        native, wine = map(statistics.median, zip(*rounds[-timed:], strict=True))
        rows.append((str(bench.size(size)), title, *map(number, (native, wine, wine / native))))
        gains.append([_checked_gain(out, under_wine=out is outs[1]) for out in outs])
    difference = max(abs(wine / native - 1) for native, wine in gains)
    return [
        table(("Vehicles", "`run`", "Native, s", "Under Wine, s", "Ratio"), rows),
        f"The largest relative difference in the gain is {difference:.1g}. The load average "
        f"beforehand was {load:.1f}.",
    ]


def _binaries(bench: Bench) -> list[dict[str, bytes]]:
    """The vehicle's entries for this machine, and those for Windows. Neither has sources."""
    with zipfile.ZipFile(bench.master(LIGHTEST).fmu) as archive:
        names = [name for name in archive.namelist() if not name.startswith("sources/")]
        native = {name: archive.read(name) for name in names}
    (library,) = (Path(name) for name in names if name.startswith("binaries/"))
    dll, entry = bench.folder / f"{library.stem}.dll", bench.folder / "start.c"
    entry.write_text("int start(void) { return 1; }")
    flags = [f"-I{SOURCES}", f"-I{fmpy_folder() / 'c-code'}"]
    compile_for_windows([HERE / "vehicle.c", entry], dll, flags=flags)
    windows = {
        "modelDescription.xml": native["modelDescription.xml"],
        f"binaries/{WINDOWS.folder(2)}/{dll.name}": dll.read_bytes(),
    }
    return [native, windows]


def _pack(bench: Bench, entries: dict[str, bytes], side: bytes) -> Path:
    path = bench.folder / f"vehicle{len(list(bench.folder.glob('*.fmu')))}.fmu"
    description = entries["modelDescription.xml"].replace(_SIDE, side)
    write_zip(path, {**entries, "modelDescription.xml": description})
    return path


def _checked_gain(out: Path, *, under_wine: bool) -> float:
    result = json.loads((out / "result.json").read_text(encoding="utf-8"))
    gain, size = result["edges"][0]["gain"], len(result["agents"])
    error = steady_error(fleet(size), nx.cycle_graph(size), gain)
    if not error <= result["bound"] <= result["epsilon"]:
        raise RuntimeError(f"the bound is {result['bound']}, and the true error {error}")
    if any(agent["origin"]["under_wine"] != under_wine for agent in result["agents"]):
        raise RuntimeError("the other binary was run")
    return float(gain)
