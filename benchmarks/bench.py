"""What the parts share: the FMU, the peers, the sizes, and ways to run our side."""

import csv
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import networkx as nx
import psutil

import passivenet_fmi as pn
from benchmarks.fixed_step import FixedStepLoop
from benchmarks.peers import Peers
from benchmarks.truth import ACCURACY, INTERVAL, STOP, fleet, ring_errors

GAINS = (40.0, 213.6, 12818.0)
VEHICLE = "PassiveNet.Agents.Vehicle"


@dataclass(frozen=True)
class Usage:
    """Wall time of a command, and the peak of its processes' resident memory, added up."""

    seconds: float
    bytes: int


class Bench:
    """With `trial`, everything is tiny: that shows that the benchmark runs, and nothing more."""

    def __init__(self, folder: Path, peer_python: Path, *, trial: bool) -> None:
        self.folder = folder
        self.trial = trial
        self.repeats = 1 if trial else 3
        self.gains = GAINS[1:2] if trial else GAINS
        self.loop = FixedStepLoop(folder)
        self.peers = Peers(peer_python, self.loop, budget=0.02 if trial else 1.2)
        self._tolerances: dict[tuple[int, float], float] = {}

    def size(self, agents: int) -> int:
        return 4 if self.trial else agents

    @cached_property
    def work(self) -> dict[str, int]:
        """The FMU's `work` for each class of cost."""
        light, costly = self.loop.work_for(1e-7), self.loop.work_for(5e-6)
        return {"lightest": 0, "100 ns": light, "5 µs": costly, "50 µs": 10 * costly}

    def ring(self, size: int, cost: str) -> pn.Network:
        parameters = fleet(size).parameters(work=float(self.work[cost]))
        cars = [
            pn.FmuAgent(self.loop.fmu, name=name, parameters=values)
            for name, values in parameters.items()
        ]
        return pn.Network(cars, nx.cycle_graph(size))

    def tolerance(self, size: int, gain: float) -> float:
        """What we must aim at to meet the accuracy: the accuracy itself, or else less."""
        if (size, gain) not in self._tolerances:
            network = self.ring(size, "lightest")
            for tolerance in (ACCURACY * 0.8**tries for tries in range(20)):
                run = pn.simulate(network, gain, stop=STOP, interval=INTERVAL, tolerance=tolerance)
                if ring_errors(run.outputs[1:], gain).max() <= ACCURACY:
                    break
            self._tolerances[size, gain] = tolerance
        return self._tolerances[size, gain]

    def scenario(self, size: int, *, graph: str, cost: str | None = None) -> Path:
        """Write a scenario of the benchmark's FMU at that cost, or else of the Modelica vehicle."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        shared = {"work": float(self.work[cost])} if cost else {}
        with (folder / "fleet.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, ["name", "c", "w", "v0", *shared])
            writer.writeheader()
            parameters = fleet(size).parameters(**shared)
            writer.writerows({"name": name, **values} for name, values in parameters.items())
        source = f"fmu = {json.dumps(str(self.loop.fmu))}" if cost else f'model = "{VEHICLE}"'
        (folder / "scenario.toml").write_text(
            f'[goal]\nepsilon = 0.2\n[[agents]]\n{source}\ntable = "fleet.csv"\n[graph]\n{graph}\n'
        )
        return folder / "scenario.toml"

    def command(self, *arguments: object, cold: bool = False, memory: bool = False) -> Usage:
        """Run `passivenet`, which must succeed. `cold` gives it an empty cache."""
        cold = cold and not self.trial
        cache = {"PASSIVENET_CACHE": tempfile.mkdtemp(dir=self.folder)} if cold else {}
        program = Path(sysconfig.get_path("scripts")) / "passivenet"
        peaks, done = [0], threading.Event()
        began = time.perf_counter()
        with subprocess.Popen(
            [program, *map(str, arguments)],
            env={**os.environ, **cache},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        ) as process:
            if memory:
                threading.Thread(target=_watch, args=(process.pid, peaks, done)).start()
            try:
                output, _ = process.communicate()
            finally:
                done.set()
        seconds = time.perf_counter() - began
        if process.returncode:
            sys.stderr.buffer.write(output)
            raise RuntimeError(f"passivenet {arguments[0]} ended with status {process.returncode}")
        return Usage(seconds, max(peaks))


def _watch(pid: int, totals: list[int], done: threading.Event) -> None:
    while not done.wait(0.1):
        # A process may end while it is being looked at.
        with suppress(psutil.NoSuchProcess):
            root = psutil.Process(pid)
            family = [root, *root.children(recursive=True)]
            totals.append(sum(process.memory_info().rss for process in family))
