"""The explicit masters of explicit.c, whose own overhead is next to nothing."""

import ctypes
import math
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from fmpy import read_model_description

from benchmarks.report import number
from benchmarks.truth import INTERVAL, ROWS, Fleet, fleet
from fmu_tools.arrays import Floats
from fmu_tools.reading.binaries import fmpy_folder
from fmu_tools.toolchain import compile_library, library_suffix

# In the order of the structure `Fmi` in explicit.c.
_FUNCTIONS = (
    "Instantiate",
    "SetupExperiment",
    "EnterInitializationMode",
    "ExitInitializationMode",
    "SetReal",
    "DoStep",
    "GetReal",
    "FreeInstance",
)


class Control(NamedTuple):
    """A controller of the step, which keeps it between `shortest` and `longest`.

    With e the error of a step over the tolerances `absolute` and `relative`, the next step is
    longer by e^−integral · (previous e / e)^proportional, but between `shrink` and `growth`.
    """

    absolute: float
    relative: float
    first: float
    shortest: float
    longest: float
    shrink: float
    growth: float
    integral: float
    proportional: float


@dataclass(frozen=True)
class Run:
    """The outputs have a row for each interval. `seconds` is the time of the stepping alone."""

    outputs: Floats
    steps: int
    seconds: float
    extrapolated: bool = False

    @property
    def time(self) -> str:
        return number(self.seconds) + ("*" if self.extrapolated else "")


class _Ring(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("fmi", "references", "parameters", "outputs")),
        *((name, ctypes.c_int) for name in ("size", "columns", "rows", "lagged")),
        *((name, ctypes.c_double) for name in ("gain", "steps", "seconds")),
    )


class Explicit:
    """Builds the masters in `folder`, and runs rings of `fmu` with them.

    Further keywords of the methods are parameters that all the vehicles share.
    """

    def __init__(self, fmu: Path, folder: Path) -> None:
        self.fmu, folder = fmu, Path(tempfile.mkdtemp(dir=folder))
        variables = read_model_description(fmu).modelVariables
        self._references = {variable.name: variable.valueReference for variable in variables}
        with zipfile.ZipFile(fmu) as archive:
            binary = next(name for name in archive.namelist() if name.startswith("binaries/"))
            vehicle = ctypes.CDLL(archive.extract(binary, folder))
        self._functions = (ctypes.c_void_p * len(_FUNCTIONS))(
            *(ctypes.cast(vehicle[f"fmi2{name}"], ctypes.c_void_p) for name in _FUNCTIONS)
        )
        source, library = Path(__file__).with_suffix(".c"), folder / f"explicit{library_suffix()}"
        compile_library([source], library, include_dirs=[fmpy_folder() / "c-code"])
        self._library = ctypes.CDLL(str(library))

    def fixed(
        self,
        cars: Fleet,
        gain: float,
        h: float,
        *,
        stride: int,
        rows: int = 1,
        lagged: bool = False,
        **shared: float,
    ) -> Run:
        """Take a row of outputs after every `stride` steps of length `h`."""

        def master(ring: object) -> int:
            return self._library.run_fixed(ring, ctypes.c_double(h), stride)

        return self._run(master, cars, gain, rows, lagged, shared)

    def adaptive(
        self,
        cars: Fleet,
        gain: float,
        control: Control,
        *,
        rows: int = ROWS,
        lagged: bool = False,
        most: float = math.inf,
        **shared: float,
    ) -> Run:
        """Rows that `most` steps do not reach are NaN. A `lagged` run is a model of ECCO's."""

        def master(ring: object) -> int:
            settings = (ctypes.c_double * len(control))(*control)
            limits = ctypes.c_double(INTERVAL), ctypes.c_double(most)
            return self._library.run_adaptive(ring, settings, *limits)

        return self._run(master, cars, gain, rows, lagged, shared)

    def _run(
        self,
        master: Callable[[object], int],
        cars: Fleet,
        gain: float,
        rows: int,
        lagged: bool,
        shared: dict[str, float],
    ) -> Run:
        columns = {"c": cars.c, "w": cars.w, "v0": cars.v0, **shared}
        references = np.array([self._references[name] for name in columns], dtype=np.uintc)
        parameters = np.column_stack(np.broadcast_arrays(*columns.values())).astype(float)
        outputs = np.full((rows, len(cars)), np.nan)
        arrays = (array.ctypes.data for array in (references, parameters, outputs))
        functions = ctypes.addressof(self._functions)
        ring = _Ring(functions, *arrays, len(cars), len(columns), rows, lagged, gain)
        if master(ctypes.byref(ring)):
            raise RuntimeError(f"{self.fmu.name} reported an error")
        return Run(outputs, int(ring.steps), ring.seconds)

    def cost(self, size: int, *, seconds: float = 0.1, **shared: float) -> float:
        """Seconds for a short step of one FMU: the best of five stretches of about `seconds`."""

        def stretch(steps: int) -> float:
            return self.fixed(fleet(size), 40.0, 1e-4, stride=steps, **shared).seconds / steps

        steps = math.ceil(seconds / max(stretch(200), 1e-8))
        return min(stretch(steps) for _ in range(5)) / size

    def work_for(self, cost: float, **shared: float) -> int:
        """The FMU's `work` at which a short step takes `cost` seconds on this machine."""
        floor, work = self.cost(100, seconds=0.01, **shared), 100
        for _ in range(3):
            added = self.cost(100, seconds=0.01, work=work, **shared) - floor
            work = max(1, round(work * (cost - floor) / added))
        return work
