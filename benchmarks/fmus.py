"""The benchmark's FMUs, which the tests use too, and the ledger that one of them keeps."""

from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

from passivenet_fmi.report.ssp.packing import pack_fmu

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

    The FMU writes this file itself where the environment variable `LEDGER` names it.
    """
    text, runs = path.read_text(), defaultdict(list)
    lines = text.replace("+", "").splitlines()
    if lost := text.count("+") - len(lines):
        raise RuntimeError(f"{path} lacks {lost} runs, whose instances were never freed")
    for seed, seconds in map(str.split, lines):
        runs[int(seed)].append(float(seconds))
    return dict(runs)
