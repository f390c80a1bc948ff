"""The other masters: their environment, their input files, and a check of their outputs."""

import json
import logging
import subprocess
import sys
import tempfile
import venv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.fixed_step import FixedStepLoop
from benchmarks.truth import INTERVAL, ROWS, fleet
from fmu_tools.archive import open_fmu
from fmu_tools.files import cache_folder
from passivenet_fmi.report.result import AgentResult, EdgeResult, Origin, Result
from passivenet_fmi.report.ssp.coupling import build_coupling
from passivenet_fmi.report.ssp.export import write_archive

log = logging.getLogger(__name__)

REQUIREMENTS = ("fmpy==0.3.32", "libcosimpy==0.0.6")


@dataclass(frozen=True)
class Peer:
    """`master` is a class in peer_process.py. A `lagged` one passes values on a step late."""

    title: str
    master: str
    lagged: bool = False


CONTAINER = Peer("FMPy container", "FmpyContainer")
PYTHON_LOOP = Peer("FMPy loop", "FmpyLoop")
LIBCOSIM = Peer("libcosimpy", "Libcosim", lagged=True)
PEERS = (CONTAINER, PYTHON_LOOP, LIBCOSIM)


@dataclass(frozen=True)
class Timing:
    """`step_seconds` is for one step of the whole ring. `steps` were really taken."""

    start_seconds: float
    step_seconds: float
    steps: int
    outputs: list[float]


def install_peers() -> Path:
    """Return the Python of an environment that has the peers, made on first use."""
    folder = cache_folder("benchmark-peers")
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    stamp, wanted = folder / "installed.txt", " ".join((sys.version, *REQUIREMENTS))
    if not (python.exists() and stamp.exists() and stamp.read_text() == wanted):
        log.info("Installing %s into %s", " and ".join(REQUIREMENTS), folder)
        venv.create(folder, clear=True, with_pip=True)
        command = [python, "-m", "pip", "install", "--quiet", *REQUIREMENTS]
        subprocess.run(command, check=True, stdout=sys.stderr)
        stamp.write_text(wanted)
    return python


class Peers:
    """Runs each peer in a fresh process of `python`, for about `budget` seconds of stepping."""

    def __init__(self, python: Path, loop: FixedStepLoop, budget: float) -> None:
        self._python = python
        self._loop = loop
        self._budget = budget

    def steps(self, peer: Peer, size: int, gain: float) -> int:
        """How many steps this peer needs for the whole run."""
        return ROWS * self._loop.stride(size, gain, lagged=peer.lagged)

    def step(self, peer: Peer, size: int, gain: float, work: int) -> Timing:
        """Time the peer at its longest accurate step.

        Its outputs must equal those of the C loop, whose whole run is held to the reference.
        """
        cars, steps = fleet(size), self.steps(peer, size, gain)
        # libcosim counts time in nanoseconds.
        h = round(INTERVAL * ROWS / steps, 9)
        timing = self._run(peer, self._loop.fmu, cars.parameters(work=float(work)), gain, h, steps)
        expected, _ = self._loop.run(cars, gain, h, stride=timing.steps, lagged=peer.lagged)
        difference = np.abs(expected - timing.outputs).max()
        if not difference < 1e-6:
            raise RuntimeError(f"{peer.title} differs from the C loop by {difference:.3g}")
        return timing

    def start(self, peer: Peer, fmu: Path, size: int) -> float:
        """Seconds from the files on disk to `size` initialised instances of `fmu`."""
        return self._run(peer, fmu, fleet(size).parameters(), 40.0, 1e-4, 0).start_seconds

    def _run(
        self,
        peer: Peer,
        fmu: Path,
        parameters: dict[str, dict[str, float]],
        gain: float,
        h: float,
        steps: int,
    ) -> Timing:
        ring = _ring(fmu, parameters, gain)
        origin = ring.agents[0].origin
        with tempfile.TemporaryDirectory(prefix="passivenet-peer-") as scratch:
            folder = Path(scratch)
            if peer is LIBCOSIM:
                write_archive(ring, folder / "ring.ssp", step=h, folder=folder, warnings=[])
            elif peer is not PYTHON_LOOP:
                build_coupling(ring, folder / "coupling.fmu", step=h)
            job = {
                "master": peer.master,
                "folder": scratch,
                "fmu": str(fmu),
                "input": origin.input,
                "output": origin.output,
                "coupling": str(folder / "coupling.fmu"),
                "ssp": str(folder / "ring.ssp"),
                "parameters": parameters,
                "gain": gain,
                "step": h,
                "steps": steps,
                "budget": self._budget,
            }
            files = folder / "job.json", folder / "answer.json"
            files[0].write_text(json.dumps(job))
            script = Path(__file__).with_name("peer_process.py")
            subprocess.run([self._python, "-I", script, *files], check=True, stdout=sys.stderr)
            return Timing(**json.loads(files[1].read_text()))


def _ring(path: Path, parameters: dict[str, dict[str, float]], gain: float) -> Result:
    """The ring in the form that the SSP export reads."""
    fmu, names = open_fmu(path), list(parameters)
    ports = {causality: fmu.port(None, causality).name for causality in ("input", "output")}
    return Result(
        verdict="met",
        method="fixed",
        epsilon=1.0,
        bound=None,
        convergence=None,
        error=None,
        edges=[EdgeResult(tail=names[i - 1], head=name, gain=gain) for i, name in enumerate(names)],
        agents=[
            AgentResult(
                name=name,
                origin=Origin(fmu=str(path), sha256=fmu.sha256, parameters=values, **ports),
            )
            for name, values in parameters.items()
        ],
    )
