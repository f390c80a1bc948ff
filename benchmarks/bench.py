"""What the sections share: the FMUs, the rivals, the sizes, and ways to run our side."""

import csv
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import psutil

import passivenet_fmi as pn
from benchmarks.explicit import Explicit, Run
from benchmarks.fmus import LEDGER, build_solver, build_vehicle
from benchmarks.peers import Peers
from benchmarks.search import SETTINGS, Search, accurate
from benchmarks.truth import ACCURACY, INTERVAL, STOP, Fleet, checked_error, fleet, ring_errors

GAINS = (40.0, 213.6, 12818.0)
VEHICLE = "PassiveNet.Agents.Vehicle"
CYCLE = 'kind = "cycle"'

# A measurement is not repeated once it has taken this many seconds in all.
_ENOUGH = 5.0


@dataclass(frozen=True)
class Model:
    """A vehicle FMU: the exact one, or the one with a `solver`. A step of that takes `cost`."""

    title: str
    cost: float = 0.0
    solver: bool = False
    inner_step: float = 0.0


LIGHTEST = Model("lightest")
LIGHT = Model("100 ns", 1e-7)
COSTLY = Model("5 µs", 5e-6)
COSTLIEST = Model("50 µs", 5e-5)
RUNGE_KUTTA = Model("Runge–Kutta pair", solver=True)
COSTLY_RUNGE_KUTTA = Model("Runge–Kutta pair, 5 µs", 5e-6, solver=True)
FIXED = Model("fixed 1 ms", solver=True, inner_step=1e-3)
COSTLY_FIXED = Model("fixed 1 ms, 5 µs", 5e-6, solver=True, inner_step=1e-3)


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
        self.gains = GAINS[:1] if trial else GAINS
        self._exact = Explicit(build_vehicle(folder), folder)
        self._solved = Explicit(build_solver(folder), folder)
        self._work: dict[Model, float] = {}
        self._tolerances: dict[tuple[int, float], float] = {}
        self.search = (
            Search(self._exact, folder / "settings.json", generations=1)
            if trial
            else Search(self._exact, SETTINGS)
        )
        self.peers = Peers(peer_python, self._exact, self.search, budget=0.02 if trial else 0.8)

    def size(self, agents: int) -> int:
        return 4 if self.trial else agents

    def master(self, model: Model) -> Explicit:
        """The masters in C for this model's FMU."""
        return self._solved if model.solver else self._exact

    def shared(self, model: Model) -> dict[str, float]:
        """The parameters that make the FMU this model."""
        shared = {"inner_step": model.inner_step} if model.solver else {}
        if model not in self._work:
            master = self.master(model)
            self._work[model] = float(master.work_for(model.cost, **shared) if model.cost else 0)
        return {**shared, "work": self._work[model]}

    def best(self, measure: Callable[[], float]) -> float:
        """The shortest of three times, or of fewer where they are long."""
        enough, times = time.perf_counter() + _ENOUGH, [measure()]
        while len(times) < 3 and time.perf_counter() < enough and not self.trial:
            times.append(measure())
        return min(times)

    def ring(self, size: int, model: Model) -> pn.Network:
        cars = [
            pn.FmuAgent(self.master(model).fmu, name=name, parameters=values)
            for name, values in fleet(size).parameters(**self.shared(model)).items()
        ]
        return pn.Network(cars, nx.cycle_graph(size))

    def tolerance(self, size: int, gain: float) -> float:
        """What we must aim at to meet the accuracy: the accuracy itself, or else less."""
        if (size, gain) not in self._tolerances:
            network = self.ring(size, LIGHTEST)
            for tolerance in (ACCURACY * 0.8**tries for tries in range(20)):
                run = pn.simulate(network, gain, stop=STOP, interval=INTERVAL, tolerance=tolerance)
                if ring_errors(run.outputs[1:], gain).max() <= ACCURACY:
                    break
            self._tolerances[size, gain] = tolerance
        return self._tolerances[size, gain]

    def ours(self, size: int, model: Model, gain: float, workers: int | None = None) -> Run:
        """Our master's run of the ring, which must meet the accuracy."""
        network, runs = self.ring(size, model), []
        options = {"interval": INTERVAL, "tolerance": self.tolerance(size, gain)}

        def measure() -> float:
            runs.append(pn.simulate(network, gain, stop=STOP, workers=workers, **options))
            checked_error(runs[-1].outputs[1:], gain)
            return runs[-1].stepping_seconds

        seconds = self.best(measure)
        return Run(runs[0].outputs[1:], runs[0].steps, seconds)

    def rival(self, size: int, model: Model, gain: float) -> Run:
        """The adaptive explicit master's run of the ring, with its best settings."""
        master, cars, shared = self.master(model), fleet(size), self.shared(model)
        control, run = accurate(
            lambda control: master.adaptive(cars, gain, control, **{**shared, "work": 0}),
            self.search.control(size, gain, lagged=False),
            gain,
        )
        # The exact FMU costs the same at every step, so a stretch of about a second will do.
        whole = model.solver or not model.cost
        most = run.steps if whole else min(run.steps, int(1 / (size * model.cost)))
        seconds = self.best(
            lambda: master.adaptive(cars, gain, control, most=most, **shared).seconds
        )
        return Run(run.outputs, run.steps, seconds * run.steps / most, most < run.steps)

    def scenario(
        self, cars: Fleet, model: Model | None, ending: str = CYCLE, fmu: Path | None = None
    ) -> Path:
        """Write a scenario whose `ending` follows [graph]. With no `model`, it is Modelica."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        parameters = cars.parameters(**(self.shared(model) if model else {}))
        rows = [{"name": name, **values} for name, values in parameters.items()]
        if model and model.solver:
            rows = [{**row, "seed": seed} for seed, row in enumerate(rows, start=1)]
        with (folder / "fleet.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)
        key, source = ("fmu", str(fmu or self.master(model).fmu)) if model else ("model", VEHICLE)
        agents = f'{key} = {json.dumps(source)}\ntable = "fleet.csv"'
        (folder / "scenario.toml").write_text(
            f"[goal]\nepsilon = 0.2\n[[agents]]\n{agents}\n[graph]\n{ending}\n"
        )
        return folder / "scenario.toml"

    def command(
        self,
        *arguments: object,
        cold: bool = False,
        memory: bool = False,
        ledger: Path | None = None,
    ) -> Usage:
        """Run `passivenet`, which must succeed. `cold` gives it an empty cache."""
        cold = cold and not self.trial
        settings = {"PASSIVENET_CACHE": tempfile.mkdtemp(dir=self.folder)} if cold else {}
        settings |= {LEDGER: str(ledger)} if ledger else {}
        program = Path(sysconfig.get_path("scripts")) / "passivenet"
        peaks, done = [0], threading.Event()
        began = time.perf_counter()
        with subprocess.Popen(
            [program, *map(str, arguments)],
            env={**os.environ, **settings},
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
