"""The rivals' best settings, found against the reference, and kept in settings.json."""

import json
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.explicit import Control, Explicit, Run
from benchmarks.truth import ACCURACY, INTERVAL, ROWS, STOP, fleet, ring_errors
from fmu_tools.arrays import Floats

log = logging.getLogger(__name__)

SETTINGS = Path(__file__).with_name("settings.json")

# The ring that is searched longest. Larger ones start from its settings.
TUNED_SIZE = 30

# What is searched: powers of ten, but for `proportional`. Steps are in units of the longest
# stable fixed step, and `growth` is what it adds to one.
_RANGES = Control(
    absolute=(-9, -1),
    relative=(-9, 0),
    first=(-4, 0),
    shortest=(-4, 0),
    longest=(-0.1, 3.5),
    shrink=(-3, 0),
    growth=(-3, 3),
    integral=(-2, 0.3),
    proportional=(-0.7, 0.7),
)

# One member of the first generation: roughly what is best at moderate gains.
_GUESS = Control(-5, -8, -1, -1, 3, -2.4, 2, 0.15, -0.2)

# A search ends after this many steps of an FMU: about two minutes, and ten seconds.
_EFFORT, _EFFORT_ON_LARGER = 9e9, 7e8

# The best controllers' steps are chaotic, so one run can meet the accuracy by luck. They must
# meet it with the gain changed by each of these factors too.
_NUDGES = (1 + 1e-9, 1 - 1e-9, 1 + 1e-7, 1 - 1e-7)

_HOPELESS = 1e30


class Search:
    """Finds what `file` does not hold, and adds it there. Delete an entry to search for it anew."""

    def __init__(self, master: Explicit, file: Path, *, generations: int = 80) -> None:
        self._master, self._file, self._generations = master, file, generations

    def stride(self, size: int, gain: float, *, lagged: bool) -> int:
        """The fewest fixed steps in each interval, to 0.5 %, that meet the accuracy."""
        return self._kept("fixed", self._find_stride, size, gain, lagged)

    def control(self, size: int, gain: float, *, lagged: bool) -> Control:
        """The controller that met the accuracy in the fewest steps."""
        return Control(*self._kept("adaptive", self._find_control, size, gain, lagged))

    def _kept(self, kind: str, find: Callable, size: int, gain: float, lagged: bool):
        key = f"{kind}{', lagged' if lagged else ''}, {size} vehicles, gain {gain:g}"
        if key not in self._read():
            log.info("Searching for the best settings: %s", key)
            found = find(size, gain, lagged)
            entries = sorted({**self._read(), key: found}.items())
            lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries)
            self._file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return self._read()[key]

    def _read(self) -> dict:
        return json.loads(self._file.read_text()) if self._file.exists() else {}

    def _find_stride(self, size: int, gain: float, lagged: bool) -> int:
        def errors(stride: int, rows: int) -> Floats:
            h = INTERVAL / stride
            run = self._master.fixed(fleet(size), gain, h, stride=stride, rows=rows, lagged=lagged)
            return ring_errors(run.outputs, gain)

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

    def _find_control(self, size: int, gain: float, lagged: bool) -> Control:
        """Differential evolution. What it has to beat at first is the best fixed step."""
        h = INTERVAL / self.stride(size, gain, lagged=lagged)
        # A ring's largest eigenvalue is 4·gain. A step of lag halves what is stable.
        stable = (1 if lagged else 2) / (4 * gain)
        trials = _Trials(self._master, size, gain, lagged, h)
        start, effort = _GUESS, _EFFORT
        if size > TUNED_SIZE:
            tuned, effort = self.control(TUNED_SIZE, gain, lagged=lagged), _EFFORT_ON_LARGER
            trials.score(_control(np.array(_GUESS), stable))
            for factor in np.geomspace(1, 1 / 32, 6):
                trials.score(scaled(tuned, factor))
            start = _point(trials.best, stable)
        ends = trials.spent + effort

        def objective(point: Floats) -> float:
            return trials.score(_control(point, stable)) if trials.spent < ends else _HOPELESS

        differential_evolution(
            objective,
            _RANGES,
            x0=start,
            popsize=6,
            maxiter=self._generations,
            tol=0,
            seed=0,
            polish=False,
        )
        return trials.best


class _Trials:
    """Tries controllers on one ring, and keeps the best. The first is the fixed step `h`."""

    def __init__(self, master: Explicit, size: int, gain: float, lagged: bool, h: float) -> None:
        self._master, self._size, self._gain, self._lagged = master, size, gain, lagged
        self._fewest = STOP / h
        self.best = Control(1.0, 1.0, h, h, h, 1.0, 2.0, 1.0, 0.0)
        self.spent = 0

    def score(self, control: Control) -> float:
        """Steps, with a penalty for inaccuracy."""
        steps, met = self._run(control, 1)
        if met and steps < self._fewest:
            others, all_met = zip(*(self._run(control, nudge) for nudge in _NUDGES), strict=True)
            steps = max(steps, *others)
            if all(all_met) and steps < self._fewest:
                self.best, self._fewest = control, steps
        return steps

    def _run(self, control: Control, nudge: float) -> tuple[float, bool]:
        cars, most = fleet(self._size), 1.5 * self._fewest
        run = self._master.adaptive(
            cars, self._gain * nudge, control, lagged=self._lagged, most=most
        )
        self.spent += run.steps * self._size
        errors = ring_errors(run.outputs, self._gain)
        reached = errors[np.isfinite(errors)]
        if not reached.size:
            return _HOPELESS, False
        excess = min(max(1, reached.max() / ACCURACY), 1e6)
        return run.steps * ROWS / reached.size * excess**2, errors.max() <= ACCURACY


def _control(point: Floats, stable: float) -> Control:
    """The controller at a point of `_RANGES`."""
    drawn = Control(*10**point)
    shortest, longest = stable * min(drawn.shortest, drawn.longest), stable * drawn.longest
    first = min(max(stable * drawn.first, shortest), longest)
    steps = {"first": first, "shortest": shortest, "longest": longest}
    return _rounded(drawn._replace(**steps, growth=1 + drawn.growth, proportional=point[-1]))


def _point(control: Control, stable: float) -> Floats:
    """The point within `_RANGES` that is nearest to a controller."""
    steps = {name: getattr(control, name) / stable for name in ("first", "shortest", "longest")}
    *powers, proportional = control._replace(**steps, growth=control.growth - 1)
    low, high = np.transpose(_RANGES)
    return np.clip([*np.log10(powers), proportional], low + 1e-9, high - 1e-9)


def scaled(control: Control, factor: float) -> Control:
    """The controller with its tolerances and its short steps multiplied by `factor`."""
    names = "absolute", "relative", "first", "shortest"
    return _rounded(control._replace(**{name: factor * getattr(control, name) for name in names}))


def _rounded(control: Control) -> Control:
    return Control(*(float(f"{value:.4g}") for value in control))


def accurate(run: Callable[[Control], Run], control: Control, gain: float) -> tuple[Control, Run]:
    """`control` and its run, tightened if another FMU or machine makes it miss the accuracy."""
    for candidate in (scaled(control, 0.97**tries) for tries in range(30)):
        if ring_errors((made := run(candidate)).outputs, gain).max() <= ACCURACY:
            return candidate, made
    raise RuntimeError(f"{control} misses the accuracy; delete it from {SETTINGS} to search anew")
