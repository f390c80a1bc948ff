"""The running network, for the methods that experiment on it as a whole."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.loop import Circuit, Loop, expected_duration
from passivenet_fmi.cosim.response import Response, column
from passivenet_fmi.cosim.settling import settle
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.problem import Method, Problem

_RAMP_STAGES = 32


def tune(
    method: Method,
    problem: Problem,
    responses: Sequence[Response],
    circuit: Circuit,
    plant: Plant,
    _: object = None,
) -> Design:
    """Run the method beside the network, so that no iteration costs a round trip."""
    network = LiveNetwork(plant, responses=responses, circuit=circuit, epsilon=problem.epsilon)
    return method.design(replace(problem, network=network))


class LiveNetwork:
    """A `RunningNetwork` on a plant."""

    def __init__(
        self, plant: Plant, *, responses: Sequence[Response], circuit: Circuit, epsilon: float
    ) -> None:
        self._plant, self._responses, self._circuit = plant, responses, circuit
        self._epsilon = epsilon
        self._loop: Loop | None = None

    @property
    def gain_scale(self) -> float:
        return float(np.median(column(self._responses, "slope")))

    def settle(self, gains: Floats, *, gradual: bool = False) -> Floats | None:
        gains = np.array(gains, dtype=float)
        if (loop := self._loop) is None:
            duration = 16 * expected_duration(self._responses)
            loop = Loop(self._plant, self._responses, self._circuit, gains, duration=duration)
        else:
            loop.restart_steps()
            if gradual:
                self._ramp(loop, gains)
            loop.set_gains(gains)
        settled = settle(loop, self._epsilon).failure is None
        # A loop that ran away is no place to start from, and a clock that is far on loses digits.
        self._loop = loop if settled and loop.time < 1e11 * loop.quickest else None
        return loop.edge_errors if settled else None

    def _ramp(self, loop: Loop, gains: Floats) -> None:
        stage = float(np.median(column(self._responses, "time_scale"))) / _RAMP_STAGES
        for between in np.linspace(loop.coupling.gains, gains, _RAMP_STAGES + 1)[1:]:
            loop.set_gains(between)
            end = loop.time + stage
            while loop.time < end:
                loop.advance(max(1e-3 * self._epsilon, 4 * loop.noise), stage)
