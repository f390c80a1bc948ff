"""The other masters: their environment, their input files, and a check of their outputs."""

import json
import logging
import subprocess
import sys
import tempfile
import venv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import passivenet_fmi as pn
from benchmarks.explicit import Control, Explicit, Run
from benchmarks.search import Search
from benchmarks.truth import INTERVAL, ROWS, STOP, fleet
from fmu_tools.archive import open_fmu
from fmu_tools.files import cache_folder
from passivenet_fmi.export.coupling import build_coupling
from passivenet_fmi.export.ssp import write_archive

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
FIXED_STEP = (CONTAINER, PYTHON_LOOP, LIBCOSIM)
ECCO = Peer("libcosimpy's ECCO", "Ecco", lagged=True)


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
    """Runs each peer in a fresh process of `python`.

    Those with a fixed step run `master`'s FMU, for about `budget` seconds of stepping.
    """

    def __init__(self, python: Path, master: Explicit, search: Search, budget: float) -> None:
        self._python = python
        self._master = master
        self._search = search
        self._budget = budget

    def steps(self, peer: Peer, size: int, gain: float) -> int:
        """How many fixed steps this peer needs for the whole run."""
        return ROWS * self._search.stride(size, gain, lagged=peer.lagged)

    def step(self, peer: Peer, size: int, gain: float, work: float) -> Timing:
        """Time the peer at its longest accurate step.

        Its outputs must equal those of the C master, whose whole run was held to the reference.
        """
        cars, steps = fleet(size), self.steps(peer, size, gain)
        # libcosim counts time in nanoseconds.
        h = round(STOP / steps, 9)
        parameters = cars.parameters(work=work)
        timing = Timing(**self._run(peer, self._master.fmu, parameters, gain, step=h, steps=steps))
        expected = self._master.fixed(cars, gain, h, stride=timing.steps, lagged=peer.lagged)
        difference = np.abs(expected.outputs - timing.outputs).max()
        if not difference < 1e-6:
            raise RuntimeError(f"{peer.title} differs from the C master by {difference:.3g}")
        return timing

    def start(self, peer: Peer, fmu: Path, size: int) -> float:
        """Seconds from the files on disk to `size` initialised instances of `fmu`."""
        answer = self._run(peer, fmu, fleet(size).parameters(), 40.0, step=1e-4, steps=0)
        return answer["start_seconds"]

    def ecco(
        self, fmu: Path, size: int, gain: float, control: Control, work: float = 0, **shared: float
    ) -> Run:
        """A whole run of libcosim's adaptive master."""
        answer = self._run(
            ECCO,
            fmu,
            fleet(size).parameters(**shared),
            gain,
            control=control._asdict(),
            work=work,
            times=np.linspace(INTERVAL, STOP, ROWS).tolist(),
            most=2 * self.steps(ECCO, size, gain),
        )
        return Run(np.array(answer["outputs"]), answer["steps"], answer["seconds"])

    def _run(
        self,
        peer: Peer,
        fmu: Path,
        parameters: dict[str, dict[str, float]],
        gain: float,
        **task: Any,
    ) -> dict[str, Any]:
        ring, h = _ring(fmu, parameters, gain), task.get("step")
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
                "budget": self._budget,
                **task,
            }
            files = folder / "job.json", folder / "answer.json"
            files[0].write_text(json.dumps(job))
            script = Path(__file__).with_name("peer_process.py")
            subprocess.run([self._python, "-I", script, *files], check=True, stdout=sys.stderr)
            return json.loads(files[1].read_text())


def _ring(path: Path, parameters: dict[str, dict[str, float]], gain: float) -> pn.Result:
    """The ring in the form that the SSP export reads."""
    fmu, names = open_fmu(path), list(parameters)
    ports = {causality: fmu.port(None, causality).name for causality in ("input", "output")}
    origin = {"fmu": str(path), "sha256": fmu.sha256, **ports}
    return pn.Result(
        verdict="met",
        method="fixed",
        epsilon=1.0,
        bound=None,
        convergence=None,
        error=None,
        edges=[{"from": names[i - 1], "to": name, "gain": gain} for i, name in enumerate(names)],
        agents=[
            {"name": name, "origin": {**origin, "parameters": values}}
            for name, values in parameters.items()
        ],
    )
