"""One try at an experiment on each of many agents, each in a loop and on a clock of its own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.master import Master
from passivenet_fmi.cosim.pace import next_step, whole_steps
from passivenet_fmi.cosim.response import Response, Sensitivities, column, least_times
from passivenet_fmi.cosim.step_test import LONGEST_RUN, ROUNDING, STRAIGHT_HORIZON, SUBSTEP_BUDGET
from passivenet_fmi.cosim.tolerance import RelativeTolerance
from passivenet_fmi.cosim.watch import Span, Windows
from passivenet_fmi.network.samples import Sample

_LEAD = 0.8
# Only the end of an experiment counts, so the way there may be rough.
_RELATIVE_ERROR = 0.03
_STEP_BUDGET = 20_000
_LONG_WINDOW = 200
_CHECK_STEPS = 8
_RUNAWAY = 1e4


@dataclass(frozen=True)
class Setting:
    """u = clip(input + feedback·(output − y), low, high), with limits on the steps."""

    input: float
    output: float
    feedback: float
    resolution: float
    low: float
    high: float
    max_step: float
    shortest_step: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Ending:
    """A sample, a fault, or `evidence` that the agent did not rest; and the last input and step.

    `shorter_step` is set where the agent rested only while its steps were long.
    """

    input: float
    step: float
    sample: Sample | None = None
    fault: FmuError | None = None
    evidence: str = ""
    shorter_step: float | None = None


@dataclass(frozen=True, eq=False)
class _OwnLoops:
    """Each agent under its own feedback."""

    input: Floats
    output: Floats
    feedback: Floats
    low: Floats
    high: Floats

    def solve(self, expected: Floats, reach: Floats, held: Floats, h: float | Floats) -> Floats:
        gap = self.input - held + self.feedback * (self.output - expected)
        return np.clip(held + gap / (1 + self.feedback * reach), self.low, self.high)


class Attempt:
    """Runs each agent until it rests, then checks with short steps that it really does.

    Every operation is elementwise, so an agent's result does not depend on its companions.
    """

    def __init__(
        self, plant: Plant, responses: Sequence[Response], settings: Mapping[int, Setting]
    ) -> None:
        count = len(responses)
        self.plant = plant
        self.active = np.isin(np.arange(count), list(settings))
        rows = [settings.get(agent) or Setting(0, 0, 1, 1, 0, 0, 1) for agent in range(count)]
        given = {key: np.array([vars(row)[key] for row in rows], float) for key in vars(rows[0])}
        line = (given[key] for key in ("input", "output", "feedback", "low", "high"))
        self.law = _OwnLoops(*line)
        self.resolution, self.max_steps = given["resolution"], given["max_step"]
        self.noise = column(responses, "noise")
        self.constant = np.where(plant.limits.constant_step, self.max_steps, 0.0)
        self.any_constant = bool(self.constant.any())
        self.least_time = least_times(responses, self.noise, self.resolution)
        self.horizon = np.maximum(column(responses, "horizon"), STRAIGHT_HORIZON)
        self.longest = column(responses, "longest_step")

        sensitivities = Sensitivities(responses)
        time_scale = column(responses, "time_scale")
        self.quickest = np.minimum(time_scale, sensitivities.crossover(self.law.feedback))
        self.shortest = np.maximum.reduce(
            [given["shortest_step"], self.constant, self.quickest / 1024]
        )
        self.wanted = np.maximum(self.quickest / 16, self.shortest)
        self.window_end = np.maximum(2 * self.quickest, 8 * self.shortest)
        self.time = np.zeros(count)

        inputs = np.clip(0.0, self.law.low, self.law.high)
        outputs = plant.start(inputs, self.max_steps, which=self.active, tolerant=True)
        self.stillborn = self.active & np.isnan(outputs)
        outputs = np.where(self.active, np.nan_to_num(outputs), 0.0)
        stride = 10 * column(responses, "input_step")
        self.master = Master(
            plant, self.law, sensitivities, inputs, outputs, lead=_LEAD, stride=stride
        )
        way = np.abs(self.law.output - outputs) + np.abs(self.law.input) / self.law.feedback
        way = np.maximum(way, self.resolution)
        self.tolerance = RelativeTolerance(
            self.master, way, share=_RELATIVE_ERROR, block=24, creep_limit=_RELATIVE_ERROR * way
        )
        self.largest = np.maximum(way, column(responses, "free_motion"))
        self.travelled = np.zeros(count)
        self.windows = Windows(count)
        self.outputs, self.inputs = Span(outputs), Span(inputs)
        self.steps, self.turns, self.direction = np.zeros((3, count))
        self.input_was_still = np.zeros(count, dtype=bool)
        self.checks_left = np.zeros(count, dtype=np.intp)
        self.tail, self.input_tail, self.rest_step = np.zeros((3, count))

    def run(self) -> Iterator[dict[int, Ending]]:
        """Yield the endings as they come."""
        if self.stillborn.any():
            yield self._end(self.stillborn, self._failure)
        while self.active.any():
            with np.errstate(over="ignore", invalid="ignore"):
                endings = self._step()
            if endings:
                yield endings

    @property
    def _noise(self) -> Floats:
        size = np.abs(self.master.outputs) + np.abs(self.master.inputs) / self.law.feedback
        return np.asarray(np.maximum(4 * self.noise, 16 * ROUNDING * size))

    @property
    def _floor(self) -> Floats:
        return np.asarray(np.maximum(3e-5 * self.resolution, self._noise))

    @property
    def _width(self) -> Floats:
        return np.maximum(self.outputs.width, self.inputs.width / self.law.feedback)

    def _step(self) -> dict[int, Ending]:
        master, checking = self.master, self.checks_left > 0
        floor, before = self._floor, master.outputs
        tolerance = np.maximum(self.tolerance.value(), floor)
        longest = np.minimum(self.longest, np.where(checking, np.inf, self.window_end / 8))
        self.wanted = np.maximum(np.minimum(self.wanted, longest), self.shortest)
        h = self.wanted
        self.h = h = np.asarray(whole_steps(h, self.constant)) if self.any_constant else h
        error = master.step(h, tolerance, self.active)
        self.time += h
        self.steps += 1
        direction = master.outputs - before
        self.turns += direction * self.direction < 0
        self.direction = direction
        self.outputs.include(master.outputs)
        self.inputs.include(master.inputs)
        self.tolerance.update()

        endings = self._end(self.active & np.isnan(error), self._failure)
        paced = next_step(self.wanted, np.fmax(error, 0.0), tolerance)
        self.wanted = np.where(checking, 2 * self.wanted, paced)
        self.checks_left -= checking
        endings |= self._end(self.active & checking & (self.checks_left == 0), self._checked)
        watching = self.active & ~checking
        endings |= self._end(watching & (self._width > _RUNAWAY * self.largest), self._diverged)
        if (closing := watching & self.active & (self.time >= self.window_end)).any():
            endings |= self._close_windows(closing, floor)
        if master.steps >= _STEP_BUDGET:
            endings |= self._end(self.active & (self.checks_left == 0), self._restless)
        return endings

    def _close_windows(self, closing: Bools, floor: Floats) -> dict[int, Ending]:
        windows, width = self.windows, self._width
        windows.add(width, closing)
        self.tolerance.narrow(width, closing)
        self.travelled = np.where(closing, np.maximum(self.travelled, width), self.travelled)
        self.largest = np.maximum(self.largest, self.travelled)

        tail = windows.tail(self.resolution, 8 * self._noise, self.turns >= 2)
        # What is left may be the noise of the FMU's own solver: stop there, and count it.
        ripple = windows.ranges[-3:].max(axis=0)
        noisy = windows.level() & (self.turns >= 2)
        noisy &= ripple <= np.maximum(self.resolution, 1e-4 * self.travelled)
        tail = np.where(np.isinf(tail) & noisy, 2 * ripple, tail)
        rests = closing & np.isfinite(tail) & (self.time >= self.least_time)

        older, last = windows.ranges[-2:]
        rings = (self.steps >= _LONG_WINDOW) & (self.turns >= 16) & (last > 0.8 * older)
        rings &= last > self.resolution
        drifts = windows.climbing() & (last > self.resolution) & (self.time >= 16 * self.horizon)
        too_long = self.time >= np.minimum(8 * SUBSTEP_BUDGET * self.max_steps, LONGEST_RUN)
        hopeless = (rings & (self.steps >= 4 * _LONG_WINDOW) | rings & (last > 2 * older)) | drifts
        endings = self._end(closing & ~rests & (hopeless | too_long), self._restless)

        # What was asked for costs nothing, and is a margin against motion too slow to be seen.
        claimed = np.maximum(tail, self.resolution / 4)
        self.tail = np.where(rests, claimed, self.tail)
        self.input_was_still = np.where(rests, self.inputs.width == 0, self.input_was_still)
        # Under strong feedback the input's own range says far more than feedback·tail does.
        input_tail = 2 * self.inputs.width * np.maximum(1.0, tail / np.maximum(width, floor))
        input_tail += (claimed + floor) / self.master.sensitivity(np.maximum(self.time, self.h) / 2)
        self.input_tail = np.where(rests, input_tail, self.input_tail)
        self.rest_step = np.where(rests, self.h, self.rest_step)
        self.checks_left[rests] = _CHECK_STEPS
        self.shortest = np.where(rests, self.constant, self.shortest)
        self.wanted = np.where(rests, np.minimum(self.h, self.quickest) / 64, self.wanted)
        self.window_end = np.where(closing, 2 * self.time, self.window_end)
        self.outputs.reset(self.master.outputs, closing)
        self.inputs.reset(self.master.inputs, closing)
        self.steps[closing] = self.turns[closing] = 0
        return endings

    def _end(self, which: Bools, describe: Callable[[int], Ending]) -> dict[int, Ending]:
        if not which.any():
            return {}
        self.active &= ~which
        self._widths, self._input_widths, self._floors = self._width, self.inputs.width, self._floor
        return {int(agent): describe(int(agent)) for agent in np.flatnonzero(which)}

    def _ending(self, agent: int, **outcome: Any) -> Ending:
        step = float(self.wanted[agent])
        return Ending(input=float(self.master.inputs[agent]), step=step, **outcome)

    def _failure(self, agent: int) -> Ending:
        if (fault := self.plant.faults.get(agent)) is None:
            return self._diverged(agent)
        return self._ending(agent, fault=fault)

    def _checked(self, agent: int) -> Ending:
        width, tail, floor = self._widths[agent], self.tail[agent], self._floors[agent]
        if width > 10 * max(tail, self.resolution[agent], 8 * floor):
            return self._ending(
                agent,
                evidence=f"it rests under steps of {self.rest_step[agent]:.3g} s, but moves by "
                f"{width:.3g} under shorter ones",
                shorter_step=float(min(self.max_steps[agent], self.quickest[agent]) / 16),
            )
        spread = float(max(tail, width) + floor / 4)
        input_spread = min(
            spread * self.law.feedback[agent], self.input_tail[agent] + self._input_widths[agent]
        )
        at_limit = self.master.inputs[agent] in (self.law.low[agent], self.law.high[agent])
        held = at_limit and self.input_was_still[agent] and self._input_widths[agent] == 0
        sample = Sample(
            float(self.master.inputs[agent]),
            float(self.master.outputs[agent]),
            0.0 if held else float(input_spread),
            spread,
        )
        return self._ending(agent, sample=sample)

    def _diverged(self, agent: int) -> Ending:
        how = "oscillates and grows" if self.turns[agent] >= 3 else "runs away"
        return self._ending(agent, evidence=f"{self._where(agent)} and {how}")

    def _restless(self, agent: int) -> Ending:
        how = "oscillates" if self.turns[agent] >= 4 else "moves"
        ranges = self.windows.ranges[-3:, agent]
        seen = ", ".join(f"{width:.3g}" for width in ranges[np.isfinite(ranges)])
        return self._ending(
            agent,
            evidence=f"{self._where(agent)} and still {how}: by {seen or 'a lot'} in the last "
            "windows of time, each twice as long as the one before",
        )

    def _where(self, agent: int) -> str:
        return f"after {self.time[agent]:.3g} s its output is {self.master.outputs[agent]:.6g}"
