"""Count what running the agents costs, and say early when one is slow."""

import logging
from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.views import View

log = logging.getLogger(__name__)

# The survey, or one experiment, is about a tenth of a job. So this many seconds foretell a minute.
SLOW_SECONDS = 6.0
_REPORT_SECONDS = 0.25


class MeteredPlant(View):
    """A plant that counts each agent's runs and simulated seconds.

    `fmus` names each agent's FMU, if a slow one is to be pointed out. `on_time` is told now and
    then how far the present run has got.
    """

    def __init__(
        self,
        plant: Plant,
        fmus: Sequence[str] = (),
        on_time: Callable[[float], None] | None = None,
    ) -> None:
        super().__init__(plant, plant.limits)
        self._fmus, self._on_time = np.array(fmus), on_time
        self._runs, self._seconds = np.zeros((2, len(self.limits.names)))
        self._busy, self._shares = 0.0, dict.fromkeys(fmus, 0.0)
        self._run_began, self._reported = 0.0, perf_counter()

    @property
    def has_pointed_out(self) -> bool:
        return bool(len(self._fmus)) and not self._shares

    @property
    def costs(self) -> Floats:
        """A row for each agent: its runs, and the seconds simulated in them."""
        return np.column_stack([self._runs, self._seconds])

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        self._runs += 1 if which is None else which
        self._run_began = self._seconds[0]
        return self._plant.start(inputs, max_steps, which=which, tolerant=tolerant)

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        began = perf_counter()
        if len(self._shares) > 1 and self._busy > SLOW_SECONDS / 4:
            outputs = self._step_each_fmu(inputs, h, tolerant)
        else:
            outputs = self._plant.step(inputs, h, tolerant=tolerant)
        self._seconds += h
        self._busy += (now := perf_counter()) - began
        if self._shares and self._busy > SLOW_SECONDS:
            self._point_out_slowest()
        if self._on_time is not None and now > self._reported + _REPORT_SECONDS:
            self._reported = now
            self._on_time(float(self._seconds[0] - self._run_began))
        return outputs

    def _step_each_fmu(self, inputs: Floats, h: float | Floats, tolerant: bool) -> Floats:
        """The same step, timed FMU by FMU. An agent whose step is zero is not called."""
        for fmu in self._shares:
            began = perf_counter()
            outputs = self._plant.step(inputs, h * (self._fmus == fmu), tolerant=tolerant)
            self._shares[fmu] += perf_counter() - began
        return outputs

    def _point_out_slowest(self) -> None:
        slowest = max(self._shares, key=self._shares.__getitem__)
        if len(self._shares) > 1 and not self._shares[slowest]:
            return
        seconds = self._seconds[self._fmus == slowest]
        log.info(
            "This job is likely to take minutes. Its first %.0f s of stepping went mostly to %s: "
            "%.3g simulated seconds, over %d agents.",
            self._busy,
            slowest,
            seconds.sum(),
            len(seconds),
        )
        self._shares = {}
