"""Agents under a script: its set points, its signals, and the values that its events give."""

import math
from collections.abc import Mapping

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.model.script import Script, Stage
from passivenet_fmi.model.signals import Signal
from passivenet_fmi.plant.interface import Plant, Value
from passivenet_fmi.plant.views import View

# This last share of a step has a signal's final value, for outputs that follow it at once.
_TAIL = 2.0**-10
# A time within this share of a sudden change has missed it by rounding alone.
_ROUNDING = 1e-11


class ScriptedPlant(View):
    """For one run on a shared clock. Over a step, an FMU is given each signal's mean.

    `driven` marks the outputs of the agents whose signals moved in the last step.
    """

    def __init__(self, plant: Plant, script: Script) -> None:
        super().__init__(plant, plant.limits)
        self._records = script.records
        self.driven: Bools = np.zeros(plant.limits.layout.signals, dtype=bool)
        self._by_agent = plant.limits.layout.by_agent
        self._users: dict[Signal, list[tuple[int, str]]] = {}
        for agent, signals in script.signals.items():
            for name, signal in signals.items():
                self._users.setdefault(signal, []).append((agent, name))
        self._latest = {signal: signal.at(0.0) for signal in self._users}
        self._pending: dict[int, dict[str, Value]] = {}
        self._setpoints, self._time, self._until = script.stages[0].setpoints, 0.0, math.inf

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        h, start = float(h), self._time
        self._time = end = start + h
        if abs(end - self._until) <= _ROUNDING * end:
            self._time = end = self._until
        moving = {
            signal: last
            for signal in self._users
            if not signal.is_held and (last := signal.at(end, before=True)) != signal.at(start)
        }
        self.driven[:] = False
        agents = [agent for signal in moving for agent, _ in self._users[signal]]
        self._by_agent(self.driven)[agents] = True
        tail = _TAIL * h if moving and not self.limits.constant_step[agents].any() else 0.0
        self._give({signal: signal.mean(start, end - tail) for signal in self._users})
        outputs = self._plant.step(inputs, h - tail, tolerant=tolerant)
        if tail:
            self._give(moving)
            outputs = self._plant.step(inputs, tail, tolerant=tolerant)
        return self.with_setpoints(outputs, end, before=True)

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        """The values wait for the next step, since no FMU may be read in between."""
        for agent, own in values.items():
            self._pending.setdefault(agent, {}).update(own)

    def recorded(self) -> list[float]:
        found = self.read(self._records) if self._records else {}
        return [value for agent in self._records for value in found[agent]]

    def enter(self, stage: Stage) -> None:
        self._setpoints = stage.setpoints
        self.set(stage.values)

    def expect(self, time: float) -> None:
        """Nothing sudden happens before this time."""
        self._until = time

    def with_setpoints(self, outputs: Floats, time: float, *, before: bool = False) -> Floats:
        outputs = outputs.copy()
        for agent, setpoint in self._setpoints.items():
            self._by_agent(outputs)[agent] = setpoint.output(time, before=before)
        return outputs

    def _give(self, values: Mapping[Signal, float]) -> None:
        for signal, value in values.items():
            if value != self._latest[signal]:
                self._latest[signal] = value
                for agent, name in self._users[signal]:
                    self._pending.setdefault(agent, {})[name] = value
        if self._pending:
            self._plant.set(self._pending)
            self._pending = {}
