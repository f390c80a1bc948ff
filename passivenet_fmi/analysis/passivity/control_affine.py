"""The paper's Proposition 1: when dx/dt = −f(x) + g(x)·u with y = h(x) is MEIP."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError

Function = Callable[..., float]

GRID_POINTS = 1001
MOST_PARAMETERS = 8


@dataclass(frozen=True)
class AffineCheck:
    """`failures` words each condition that was refuted, with the evidence.

    `output_shortage` is the steepest fall of f/g against h: output feedback above it makes f/g
    ascend. It is None where g or h is at fault, which no feedback mends.
    """

    failures: tuple[str, ...]
    output_shortage: float | None

    @property
    def holds(self) -> bool:
        """Whether no condition was refuted. A grid of points cannot prove them."""
        return not self.failures


def check_control_affine(
    f: Function,
    g: Function,
    h: Function,
    *,
    states: tuple[float, float],
    parameters: Mapping[str, tuple[float, float]] | None = None,
) -> AffineCheck:
    """Test whether the agent dx/dt = −f(x) + g(x)·u, with the output h(x), is MEIP.

    It is if g is positive, f/g and h ascend with no jump, and one of these two has no bound.

    The conditions are tested on a grid over `states`, and the last one far beyond both its ends.
    What is known only roughly goes into `parameters`, as a range for each name. The functions
    then get those as keyword arguments, at the centre and at every corner of the ranges.
    """
    ranges = dict(parameters or {})
    for name, (low, high) in [("states", states), *ranges.items()]:
        if not (-math.inf < low <= high < math.inf) or states[0] == states[1]:
            raise _error(f"{name} is ({low}, {high})", "Give finite (low, high), low below high.")
    if len(ranges) > MOST_PARAMETERS:
        raise _error(f"there are {len(ranges)} parameters", f"Give at most {MOST_PARAMETERS}.")
    centre = tuple((low + high) / 2 for low, high in ranges.values())
    failures: dict[str, str] = {}
    shortage = -math.inf
    for values in dict.fromkeys([centre, *product(*ranges.values())]):
        model = _Model(f, g, h, dict(zip(ranges, values, strict=True)))
        found, fall = model.check(np.linspace(*states, GRID_POINTS))
        shortage = max(shortage, fall)
        setting = ", ".join(f"{name} = {value:g}" for name, value in model.values.items())
        for condition, evidence in found.items():
            note = f" (with {setting})" if setting else ""
            failures.setdefault(condition, f"{condition}: {evidence}{note}")
    return AffineCheck(tuple(failures.values()), shortage if math.isfinite(shortage) else None)


def _error(cause: str, remedy: str) -> InputError:
    return InputError(cause, place="check_control_affine", remedy=remedy)


@dataclass(frozen=True)
class _Model:
    f: Function
    g: Function
    h: Function
    values: dict[str, float]

    def gain(self, x: float) -> float:
        return float(self.g(x, **self.values))

    def input(self, x: float) -> float:
        return float(self.f(x, **self.values)) / self.gain(x)

    def output(self, x: float) -> float:
        return float(self.h(x, **self.values))

    def check(self, grid: Floats) -> tuple[dict[str, str], float]:
        """The refuted conditions with their evidence, and the steepest fall of f/g against h."""
        gains = _tabulate(self.gain, "g", grid)
        if gains.min() <= 0:
            at = gains.argmin()
            return {"g is not positive": f"it is {gains[at]:.4g} at x = {grid[at]:.4g}"}, math.inf
        found = {}
        inputs, outputs = _tabulate(self.input, "f/g", grid), _tabulate(self.output, "h", grid)
        for name, function, table in (("f/g", self.input, inputs), ("h", self.output, outputs)):
            # A level f/g is an integrator's, which the proof covers. A level h hides the state.
            rises = np.diff(table) + (1e-12 * np.abs(table).max() if name == "f/g" else 0.0)
            at = rises.argmin()
            if rises[at] < 0 or (name == "h" and rises[at] == 0):
                found[f"{name} does not ascend"] = (
                    f"it goes from {table[at]:.6g} at x = {grid[at]:.4g} "
                    f"to {table[at + 1]:.6g} at x = {grid[at + 1]:.4g}"
                )
            jump = _jump(function, grid, table)
            if jump is not None:
                found[f"{name} is not continuous"] = f"it jumps at x = {jump:.4g}"
        for end, side in ((grid[0], -1), (grid[-1], 1)):
            far = end + side * (grid[-1] - grid[0]) * 10.0 ** np.arange(7)
            if not (_unbounded(self.input, far) or _unbounded(self.output, far)):
                found["neither f/g nor h grows without bound"] = f"both level off by {far[-1]:.3g}"
        if "h does not ascend" in found:
            return found, math.inf
        return found, float(np.max(-np.diff(inputs) / np.diff(outputs)))


def _tabulate(function: Callable[[float], float], name: str, grid: Floats) -> Floats:
    table = np.array([_value(function, x) for x in grid.tolist()])
    if not np.isfinite(table).all():
        raise _error(
            f"{name} has no finite value at x = {grid[np.isfinite(table).argmin()]:.6g}",
            "Give functions that are defined on all of `states`.",
        )
    return table


def _value(function: Callable[[float], float], x: float) -> float:
    try:
        with np.errstate(all="ignore"):
            return function(x)
    except OverflowError:
        return math.inf
    except (ValueError, ZeroDivisionError):
        return math.nan


def _jump(function: Callable[[float], float], grid: Floats, table: Floats) -> float | None:
    """Halve the interval whose rise stands out most. Only a jump keeps its size."""
    rises = np.diff(table)
    beside = np.pad(rises, 1, mode="reflect")
    at = int(np.abs(2 * rises - beside[:-2] - beside[2:]).argmax())
    low, high = (grid[at], table[at]), (grid[at + 1], table[at + 1])
    for _ in range(40):
        x = float(low[0] + high[0]) / 2
        middle = (x, _value(function, x))
        left = abs(middle[1] - low[1]) > abs(high[1] - middle[1])
        low, high = (low, middle) if left else (middle, high)
    kept = abs(high[1] - low[1])
    return float(low[0]) if kept > 0.01 * abs(rises[at]) + 1e-9 * np.abs(table).max() else None


def _unbounded(function: Callable[[float], float], far: Floats) -> bool:
    """Whether each further decade adds about as much as the last, as even a logarithm does."""
    sizes = np.abs([_value(function, x) for x in far.tolist()])
    if np.isinf(sizes).any():
        return True
    before, last = np.diff(sizes)[-2:]
    return bool(last > 1e-9 * sizes[-1] and last > 0.9 * before)
