"""The coupled network in motion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.coupling import NetworkCoupling
from passivenet_fmi.cosim.master import Master
from passivenet_fmi.cosim.pace import next_step, whole_steps
from passivenet_fmi.cosim.response import GRID, Response, Sensitivities, column
from passivenet_fmi.cosim.step_test import SUBSTEP_BUDGET
from passivenet_fmi.network.compensation import Compensation
from passivenet_fmi.network.controllers import Controller
from passivenet_fmi.network.wiring import Wiring

_FIRST_STEP = 2.0**-16
# Above this loop gain within one step, the common level is lost to rounding.
_MAX_STIFFNESS = 1e11
# Steps shorter than this share of the time reached would not move the clock reliably.
_CLOCK_RESOLUTION = 2.0**-44


@dataclass(frozen=True, eq=False)
class Circuit:
    """Everything about a network that is not an agent or a gain."""

    wiring: Wiring
    controller: Controller
    compensation: Compensation = field(default_factory=Compensation)


def expected_duration(responses: Sequence[Response]) -> float:
    """About how long a network of these agents runs before it is seen to rest."""
    return 16 * float(column(responses, "settling_time").max())


class Loop:
    """Starts the agents, and advances them together in steps of its own choosing.

    `duration` is about how long the loop will run; it limits how finely agents that need a
    constant step are stepped. `observer` is told the time and the outputs after each step.
    """

    def __init__(
        self,
        plant: Plant,
        responses: Sequence[Response],
        circuit: Circuit,
        gains: Floats,
        *,
        duration: float,
        observer: Callable[[float, Floats], None] | None = None,
        following: bool = False,
    ) -> None:
        limits = plant.limits
        self.responses, self.wiring = responses, circuit.wiring
        self.sensitivities = Sensitivities(responses)
        self.noise = float(column(responses, "noise").max())
        self.time = 0.0
        self._observer = observer

        crossover = self.sensitivities.crossover(2 * self.wiring.weighted_degrees(gains))
        self.max_steps = column(responses, "safe_step")
        pace = (
            2.0 ** math.floor(math.log2(max(crossover.min() / 32, duration / SUBSTEP_BUDGET)))
            if math.isfinite(crossover.min())
            else math.inf
        )
        adjustable = limits.constant_step & (column(responses, "rigid") == 0)
        self.max_steps[adjustable] = np.minimum(self.max_steps[adjustable], pace)
        self.constant_step = float(self.max_steps[limits.constant_step].max(initial=0.0))

        inputs = np.clip(0.0, limits.input_low, limits.input_high)
        outputs = plant.start(inputs, self.max_steps)
        self.coupling = NetworkCoupling(
            self.wiring, circuit.controller, circuit.compensation, limits, gains, outputs
        )
        # Short steps keep the first inputs from doing harm, except through feedthrough.
        direct = self.sensitivities.at(GRID[1]) < 1.1 * self.sensitivities.at(GRID[0])
        stride = np.where(direct, 10 * column(responses, "input_step"), np.inf)
        self.master = Master(
            plant,
            self.coupling,
            self.sensitivities,
            inputs,
            outputs,
            following=following,
            stride=stride if direct.any() else None,
        )
        self.set_gains(gains)
        self.restart_steps()
        if observer is not None:
            observer(0.0, outputs)

    @property
    def outputs(self) -> Floats:
        return self.master.outputs

    @property
    def edge_errors(self) -> Floats:
        return self.wiring.edge_errors(self.outputs)

    @property
    def quickest(self) -> float:
        """The shortest time scale of the loop."""
        return float(self.time_scales.min())

    @property
    def shortest_step(self) -> float:
        return max(self._shortest, self.time * _CLOCK_RESOLUTION, self.constant_step)

    def set_gains(self, gains: Floats) -> None:
        self.coupling.set_gains(gains)
        local_gains = self.coupling.local_gains
        self.time_scales = np.minimum(
            self.sensitivities.crossover(local_gains), column(self.responses, "time_scale")
        )
        self._longest = min(
            float(column(self.responses, "longest_step").min()),
            float(self.sensitivities.crossover(local_gains / _MAX_STIFFNESS).min()),
        )

    def restart_steps(self) -> None:
        """Go back to short steps, since something sudden is about to happen."""
        self._wanted = min(self.quickest / 256, _FIRST_STEP)
        self._shortest = self._wanted / 64

    def advance(self, tolerance: float, longest: float = math.inf) -> float:
        """Take one step no longer than `longest`, and return its local error."""
        self._wanted = max(min(self._wanted, self._longest), self.shortest_step)
        h = min(self._wanted, longest)
        if self.constant_step:
            h = float(whole_steps(h, self.constant_step))
        self.coupling.tolerance = tolerance
        error = max(float(self.master.step(h, tolerance).max()), self.coupling.shortfall)
        self.time += h
        self._wanted = float(next_step(min(self._wanted, longest), error, tolerance))
        if self._observer is not None:
            self._observer(self.time, self.master.outputs)
        return error
