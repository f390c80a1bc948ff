"""The local error to allow while waiting for a loop to rest."""

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.master import Master
from passivenet_fmi.cosim.watch import Span

_STEADY_STEPS = 8


class RelativeTolerance:
    """A `share` of the motion in the last one or two blocks of steps.

    It resolves an oscillation however small that has become. A fixed tolerance would let the step
    grow to the edge of stability, and leave a ripple there for ever.

    Strong feedback can hold an output still while a slow mode creeps, which only the input shows.
    Such a creep may be followed with errors of up to `creep_limit`.
    """

    def __init__(
        self,
        master: Master,
        expected: float | Floats,
        *,
        share: float,
        block: int,
        creep_limit: float | Floats,
    ) -> None:
        self._master, self._share, self._block, self._count = master, share, block, 0
        self._creep_limit = creep_limit
        self._span = Span(master.outputs)
        self._before: Floats = np.broadcast_to(expected, master.outputs.shape)
        self._inputs, self._shift = master.inputs, master.shift
        self._input_path, self._output_path, self._steady = np.zeros((3, len(master.inputs)))
        self._creeps = np.zeros(len(master.inputs), dtype=bool)

    @property
    def _width(self) -> Floats:
        return np.maximum(self._before, self._span.width)

    def value(self) -> Floats:
        creeps = self._creeps & (self._steady >= _STEADY_STEPS)
        for_creep = np.minimum(4 * np.abs(self._master.push) * creeps, self._creep_limit)
        return np.asarray(np.maximum(self._share * self._width, for_creep))

    def update(self) -> None:
        """Call after each step."""
        master = self._master
        self._span.include(master.outputs)
        self._input_path += np.abs(master.shift)
        self._output_path += np.abs(master.change)
        self._steady = (self._steady + 1) * (master.shift * self._shift > 0)
        self._shift = master.shift
        self._count += 1
        if self._count % self._block == 0:
            # Without an oscillation, shorter steps and a finer tolerance would chase each other.
            width = self._span.width
            oscillates = self._output_path > 1.5 * width
            self._before = np.maximum(width, self._before / np.where(oscillates, 1000, 1))
            self._span.reset(master.outputs)
            self._creeps = np.abs(master.inputs - self._inputs) > 0.9 * self._input_path
            self._inputs = master.inputs
            self._input_path, self._output_path = np.zeros((2, len(width)))

    def narrow(self, width: float | Floats, which: Bools | bool = True) -> None:
        """Take note that a whole window of time has covered only `width`."""
        narrower = np.minimum(self._width, np.maximum(width, self._width / 64))
        self._before = np.where(which, narrower, self._before)
        self._span.reset(self._master.outputs, which)
        self._output_path = np.where(which, 0.0, self._output_path)
