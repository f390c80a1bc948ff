"""End a sampled run whose ticks no longer matter."""

import numpy as np

from passivenet_fmi.cosim.rest import RUNAWAY, Motion, RestDetector
from passivenet_fmi.cosim.sampled import Sampled
from passivenet_fmi.cosim.state import State

# After this many ticks the implicit master may take over, if the period and the delay together
# cover less than this share of the motion in a window: a degree of phase, in a swing.
_LEAST_TICKS, _SMOOTH = 4096, 0.02
# A swing fades if it falls to this share in an octave of time.
_FADED = 0.5


class Handover:
    """An observer that stops the run once the handover `is_due`, or before inputs grow absurd."""

    def __init__(self, state: State, sampled: Sampled, detector: RestDetector) -> None:
        self._sampled, self._detector, self._start = sampled, detector, state.relative
        self._absurd = RUNAWAY * max(detector.criteria.expected, detector.criteria.largest)
        self.is_due, self._from_tick = False, sampled.ticks + _LEAST_TICKS

    def observe(self, state: State) -> None:
        detector, timing = self._detector, self._sampled.timing
        if not np.abs(state.relative - self._start).max() < self._absurd:
            detector.motion[:] = Motion.DIVERGES
            state.stop()
        elif self._sampled.ticks >= self._from_tick and detector.motion[0] == Motion.UNDECIDED:
            share = min(timing.period, timing.longest) / (timing.period + timing.delay)
            smooth = _SMOOTH * share * detector.windows.ranges[0, 0]
            # Even a slow swing may be the delay's doing, so one must be seen to fade first.
            last, before = (float(ranges[0]) for ranges in detector.windows.octaves)
            lasts = detector.windows.swinging[0] and last > max(
                _FADED * before, detector.ceiling[0]
            )
            is_smooth = detector.last_move[0] <= max(smooth, detector.noise[0])
            self.is_due = bool(is_smooth and not lasts)
            state.stop(self.is_due)
