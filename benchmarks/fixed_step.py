"""The benchmark's vehicle FMU, and the fixed-step C loop that sets the peers' step."""

import ctypes
import math
import zipfile
from pathlib import Path

import numpy as np

from benchmarks.fmus import build_vehicle
from benchmarks.truth import ACCURACY, INTERVAL, ROWS, Fleet, fleet, ring_errors
from fmu_tools.arrays import Floats
from fmu_tools.reading.binaries import fmpy_folder
from fmu_tools.toolchain import compile_library, library_suffix

HERE = Path(__file__).parent

# In the order of the structure `Fmi` in fixed_step.c.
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


class FixedStepLoop:
    """Builds `fmu` and the loop in `folder`, and runs rings of the one with the other."""

    def __init__(self, folder: Path) -> None:
        self.fmu = build_vehicle(folder)
        with zipfile.ZipFile(self.fmu) as archive:
            binary = next(name for name in archive.namelist() if name.startswith("binaries/"))
            vehicle = ctypes.CDLL(archive.extract(binary, folder))
        self._functions = (ctypes.c_void_p * len(_FUNCTIONS))(
            *(ctypes.cast(vehicle[f"fmi2{name}"], ctypes.c_void_p) for name in _FUNCTIONS)
        )
        library = folder / f"fixed_step{library_suffix()}"
        compile_library([HERE / "fixed_step.c"], library, include_dirs=[fmpy_folder() / "c-code"])
        array, count, real = np.ctypeslib.ndpointer(np.float64), ctypes.c_int, ctypes.c_double
        self._run = ctypes.CDLL(str(library)).run_ring
        self._run.argtypes = [ctypes.c_void_p, count, array, real, real, count, count, count, array]
        self._run.restype = real
        self._strides: dict[tuple[int, float, bool], int] = {}

    def run(
        self,
        cars: Fleet,
        gain: float,
        h: float,
        *,
        stride: int,
        rows: int = 1,
        lagged: bool = False,
        work: int = 0,
    ) -> tuple[Floats, float]:
        """Return the outputs after every `stride` steps, and the seconds that stepping took."""
        size = len(cars)
        parameters = np.column_stack([cars.c, cars.w, cars.v0, np.full(size, float(work))])
        outputs = np.empty((rows, size))
        seconds = self._run(
            self._functions, size, parameters, gain, h, lagged, stride, rows, outputs
        )
        if seconds < 0:
            raise RuntimeError("the vehicle FMU reported an error")
        return outputs, seconds

    def cost(self, size: int, work: int, *, seconds: float = 0.1) -> float:
        """Seconds for one step of one FMU: the best of five stretches of about `seconds`."""

        def stretch(steps: int) -> float:
            return self.run(fleet(size), 40.0, 1e-4, stride=steps, work=work)[1] / steps

        steps = math.ceil(seconds / max(stretch(200), 1e-8))
        return min(stretch(steps) for _ in range(5)) / size

    def work_for(self, cost: float) -> int:
        """The FMU's `work` at which a step takes `cost` seconds on this machine."""
        floor, work = self.cost(100, 0, seconds=0.01), 100
        for _ in range(3):
            added = self.cost(100, work, seconds=0.01) - floor
            work = max(1, round(work * (cost - floor) / added))
        return work

    def stride(self, size: int, gain: float, *, lagged: bool) -> int:
        """The fewest steps in each interval, to 0.5 %, that keep the ring within the accuracy."""
        key = size, gain, lagged
        if key not in self._strides:
            self._strides[key] = self._search(*key)
        return self._strides[key]

    def _search(self, size: int, gain: float, lagged: bool) -> int:
        def errors(stride: int, rows: int) -> Floats:
            h = INTERVAL / stride
            outputs, _ = self.run(fleet(size), gain, h, stride=stride, rows=rows, lagged=lagged)
            return ring_errors(outputs, gain)

        # The error peaks early, so search on the first rows, and then confirm on all of them.
        low, high, rows = 0, 1, 2
        while True:
            while errors(high, rows).max() > ACCURACY:
                low, high = high, 2 * high
            while high - low > max(1, high // 200):
                middle = (low + high) // 2
                accurate = errors(middle, rows).max() <= ACCURACY
                low, high = (low, middle) if accurate else (middle, high)
            failures = np.flatnonzero(errors(high, ROWS) > ACCURACY)
            if not failures.size:
                return high
            rows = min(ROWS, 2 * (int(failures[0]) + 1))
