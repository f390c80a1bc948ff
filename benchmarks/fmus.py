"""The benchmark's FMUs, which the tests use too, and the ledger that one of them keeps."""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from passivenet_fmi.export.packing import pack_fmu

HERE = Path(__file__).parent

LEDGER = "SOLVER_LEDGER"


def build_vehicle(folder: Path) -> Path:
    """The vehicle whose step is exact, and costs the same at any length."""
    return _build("vehicle", folder)


def build_solver(folder: Path) -> Path:
    """dv/dt = −c|v|v − d·v + b·u + w and y = v + noise, solved at a cost for each second.

    By default it is the vehicle, under an error-controlled Runge–Kutta pair at 10⁻¹¹. A lag has
    `c = 0` and `d > 0`, and `inner_step` gives it a fixed step. solver.xml lists the parameters.
    """
    return _build("solver", folder)


def _build(name: str, folder: Path) -> Path:
    description = ElementTree.parse(HERE / f"{name}.xml").getroot()
    pack_fmu(description, {f"{name}.c": (HERE / f"{name}.c").read_bytes()}, folder / f"{name}.fmu")
    return folder / f"{name}.fmu"


def read_ledger(path: Path) -> dict[int, list[float]]:
    """The simulated seconds of each run of the solver FMU, under the instance's `seed`.

    The FMU writes this file itself where the environment variable `LEDGER` names it, except on
    Windows.
    """
    count, runs = int(np.fromfile(path, np.uint64, 1)[0]), defaultdict(list)
    for seed, seconds in np.fromfile(path, float, 2 * count, offset=8).reshape(-1, 2).tolist():
        # A trial of the FMU may nudge its parameters.
        runs[round(seed)].append(seconds)
    return dict(runs)
