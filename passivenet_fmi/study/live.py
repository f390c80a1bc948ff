"""The running network, for the methods that experiment on it as a whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.accuracy import AlongPath
from passivenet_fmi.cosim.events import GainSchedule
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.response import Response, column
from passivenet_fmi.cosim.settling import expected_duration, settle
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.problem import Method, Problem

# A gradual change takes the agents' time scale, in this many stages, each followed to this share
# of epsilon.
_RAMP_STAGES, _RAMP_ERROR = 32, 1e-3
# The loop is set up to run for about this many iterations.
_ITERATIONS = 16
# A clock that is this many of the quickest time scale on has too few digits left for a new start.
_OLDEST = 1e11


def tune(
    method: Method,
    problem: Problem,
    responses: Sequence[Response],
    interconnection: Interconnection,
    plant: Plant,
    _: object = None,
) -> Design:
    """Run the method beside the network, so that no iteration costs a round trip."""
    network = LiveNetwork(plant, responses, interconnection, problem.epsilon, problem.travels)
    return method.design(replace(problem, network=network))


class LiveNetwork:
    """A `RunningNetwork` on a plant."""

    def __init__(
        self,
        plant: Plant,
        responses: Sequence[Response],
        interconnection: Interconnection,
        epsilon: float,
        moving: bool = False,
    ) -> None:
        self._plant, self._responses, self._interconnection = plant, responses, interconnection
        self._epsilon, self._moving = epsilon, moving
        self._loop: ClosedLoop | None = None

    @property
    def gain_scale(self) -> float:
        return float(np.median(column(self._responses, "slope")))

    def settle(self, gains: Floats, *, gradual: bool = False) -> Floats | None:
        gains = np.array(gains, dtype=float)
        if (loop := self._loop) is None:
            duration = _ITERATIONS * expected_duration(self._responses)
            loop = ClosedLoop(
                self._plant,
                self._responses,
                self._interconnection,
                gains,
                duration=duration,
                moving=self._moving,
            )
        elif gradual:
            self._ramp(loop, gains)
        loop.coupling.set_gains(gains)
        settled = settle(loop, self._epsilon).failure is None
        # A loop that ran away is no place to start from, and nor is one that is near its end.
        last = min(_OLDEST * loop.quickest, loop.state.end / _ITERATIONS)
        self._loop = loop if settled and loop.state.time < last else None
        return loop.edge_errors if settled else None

    def _ramp(self, loop: ClosedLoop, gains: Floats) -> None:
        state, duration = loop.state, float(np.median(column(self._responses, "time_scale")))
        times = state.time + np.linspace(0.0, duration, _RAMP_STAGES + 1)
        stages = np.linspace(loop.coupling.gains, gains, _RAMP_STAGES + 1)
        schedule = GainSchedule(loop.coupling, times[:-1].tolist(), stages[1:])
        accuracy = AlongPath(
            state, _RAMP_ERROR * self._epsilon, stop=duration, motion=0.0, noise=loop.noise
        )
        loop.run(accuracy, [], [schedule], until=float(times[-1]))
