"""Tell within a short run whether a loop's fast swings die away, while slow modes still creep."""

import numpy as np

from passivenet_fmi.cosim.rest import ROUNDING
from passivenet_fmi.cosim.state import State
from passivenet_fmi.model.wiring import Wiring

# Swings have died away at the first share of the disturbance or of their largest, if they still
# fall by the second share in a window. Under the third share they need only not grow.
_FADED, _FALLING, _NEGLIGIBLE = 1e-2, 0.7, 1e-5
# A change by this factor is a trend, and no chance.
_TREND = 1.1
# A loop near its limit keeps only a few percent of its agents' damping. It must show this share.
_KEPT_DAMPING = 0.01
# A swing of this many times the disturbance has diverged, and so has any motion of the second.
_DIVERGED, _RUNAWAY = 8.0, 1e3
# Each window is this many times as long as all before it.
_WINDOW = 0.5


class Ringing:
    """An observer that stops the run once it is known whether the loop `decays`.

    A signal's *swing* is the lesser of its rise and its fall within a `block` of time. That is
    zero for a creep. `swings` has the largest of each window of blocks. `size` is that of the
    disturbance, and swings up to `floor` are noise. After the time `longest`, a falling trend is
    enough, and a slight one where the agents' own swings fade only at the rate `damping`. `decays`
    is None if the run ends before either is known.
    """

    def __init__(
        self,
        state: State,
        wiring: Wiring,
        *,
        size: float,
        floor: float,
        block: float,
        longest: float,
        damping: float,
    ) -> None:
        self.decays: bool | None = None
        self.swings: list[float] = []
        self._least_fall = min(_TREND, 1 + _KEPT_DAMPING * damping * longest)
        self._wiring, self._size, self._block, self._longest = wiring, size, block, longest
        self._floor = max(floor, ROUNDING * float(np.abs(state.outputs).max()))
        self._began, self._origin = float(state.time), wiring.edge_errors(state.outputs)
        self._block_ends, self._window_ends, self._largest = block, block, 0.0
        self._low = self._high = np.concatenate([state.outputs, self._origin])
        self._rise, self._fall = np.zeros((2, len(self._low)))

    def observe(self, state: State) -> None:
        errors = self._wiring.edge_errors(state.outputs)
        signals = np.concatenate([state.outputs, errors])
        self._low, self._high = np.minimum(self._low, signals), np.maximum(self._high, signals)
        np.maximum(self._rise, signals - self._low, out=self._rise)
        np.maximum(self._fall, self._high - signals, out=self._fall)
        swing = float(np.minimum(self._rise, self._fall).max())
        away = np.abs(errors - self._origin).max()
        # A kick can move the loop further than was meant, and the first windows show how far.
        early = _DIVERGED * self._size if len(self.swings) < 2 else max(self.swings[:2])
        if not (swing < _DIVERGED * max(self._size, early) and away < _RUNAWAY * self._size):
            self.swings.append(swing)
            self.decays = False
        elif (elapsed := float(state.time) - self._began) >= self._block_ends:
            self._largest, self._block_ends = max(self._largest, swing), elapsed + self._block
            self._low = self._high = signals
            self._rise[:], self._fall[:] = 0.0, 0.0
            if elapsed >= self._window_ends:
                self.swings.append(self._largest)
                self._largest, self._window_ends = 0.0, (1 + _WINDOW) * elapsed
                self.decays = self._judge(elapsed) if len(self.swings) > 2 else None
        state.stop(self.decays is not None)

    def _judge(self, elapsed: float) -> bool | None:
        first, before, last = self.swings[-3:]
        if last <= self._floor:
            return True
        largest = max(self._size, *self.swings)
        grows = last > _TREND * before > _TREND**2 * first > self._floor
        if grows and last > max(2 * first, _FADED * self._size):
            return False
        faded = last <= _FADED * largest
        if faded and (last <= _FALLING * before or last <= min(before, _NEGLIGIBLE * largest)):
            return True
        if elapsed < self._longest:
            return None
        return not grows if faded else self._least_fall * last < first and last <= before
