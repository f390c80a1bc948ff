"""Run a loop until it rests, or until it is clear that it will not."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.loop import Loop
from passivenet_fmi.cosim.response import column, least_times
from passivenet_fmi.cosim.step_test import LONGEST_RUN, ROUNDING, STRAIGHT_HORIZON, SUBSTEP_BUDGET
from passivenet_fmi.cosim.tolerance import RelativeTolerance
from passivenet_fmi.cosim.watch import Span, Windows

log = logging.getLogger(__name__)

STEP_BUDGET = 300_000
# The local error as a share of the motion. It keeps about 100 steps in each period of the largest
# oscillation however small that has become, so the scheme's own damping cannot calm a loop.
_RELATIVE_ERROR = 2e-3
_RUNAWAY = 1e4
_LONG_WINDOW = 2_000
_KICK = 0.05
_BATCHES, _BATCH_STEPS = 8, 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Settling:
    """Where the loop rests, or else `failure`: what it does instead.

    `time` is when it came within a hundredth of epsilon of rest. `uncertainty` limits the error
    in the norm of the edge errors. `unstable` tells oscillation and divergence from drift.
    """

    failure: str | None
    inputs: Floats
    outputs: Floats
    time: float
    uncertainty: float
    unstable: bool = False
    warning: str | None = None


def kick(loop: Loop, rested: Settling, epsilon: float) -> Settling:
    """Disturb every agent of a loop that has `rested`, and see that it rests again.

    A loop can start on an unstable equilibrium, or be too symmetric to show its unstable mode.
    """
    loop.restart_steps()
    size = max(_KICK * epsilon, 1000 * loop.noise)
    durations = np.maximum(loop.time_scales, 4 * loop.shortest_step)
    # The bias reaches the common level, which the edges cannot see.
    pattern = np.random.default_rng(0).uniform(-0.6, 1.0, len(durations))
    pulse = _Pulse(size * pattern / loop.sensitivities.at(durations), durations)
    kicked = _Settler(
        loop, epsilon, size, max(1e-3 * size, _resolution(loop, epsilon)), pulse
    ).run()
    if kicked.failure:
        failure = f"it rests only until it is disturbed. After a small kick {kicked.failure}"
        return replace(kicked, failure=failure)
    before, after = (loop.wiring.edge_errors(state.outputs) for state in (rested, kicked))
    if np.abs(after - before).max() <= 2 * size:
        return rested
    return replace(
        settle(loop, epsilon),
        warning="The loop has more than one steady state: a small kick moved it from the first "
        "that it found to another. The figures are those of the second.",
    )


def settle(loop: Loop, epsilon: float) -> Settling:
    """Run until the error is known to a small share of `epsilon`."""
    motion = max(epsilon, float(np.abs(loop.edge_errors).max()))
    return _Settler(loop, epsilon, motion, _resolution(loop, epsilon)).run()


def _resolution(loop: Loop, epsilon: float) -> float:
    return 1e-4 * epsilon / math.sqrt(loop.wiring.edge_count)


@dataclass(frozen=True, eq=False)
class _Pulse:
    heights: Floats
    durations: Floats

    def at(self, elapsed: float) -> Floats | None:
        if elapsed > 40 * self.durations.max():
            return None
        return np.asarray(self.heights * np.exp(-np.minimum(elapsed / self.durations, 100.0)))


class _Settler:
    def __init__(
        self,
        loop: Loop,
        epsilon: float,
        motion: float,
        resolution: float,
        pulse: _Pulse | None = None,
    ) -> None:
        self.loop, self.epsilon, self.resolution, self.pulse = loop, epsilon, resolution, pulse
        self.tolerance = RelativeTolerance(
            loop.master,
            motion,
            share=_RELATIVE_ERROR,
            block=128,
            creep_limit=0.1 * epsilon / math.sqrt(loop.wiring.edge_count),
        )
        self.began, self.first_step = loop.time, loop.master.steps
        responses = loop.responses
        self.settling_time = float(column(responses, "settling_time").max())
        self.least_time = self.settling_time
        if pulse is None:
            self.least_time = float(least_times(responses, loop.noise, resolution).max())
        self.horizon = max(float(column(responses, "horizon").max()), self.least_time)
        self.patience = max(16 * SUBSTEP_BUDGET * float(loop.max_steps.min()), 4 * self.horizon)
        self.largest = max(motion, epsilon, float(column(responses, "free_motion").max()))
        self.local_gains = np.maximum(loop.coupling.local_gains, 1e-300)
        self.windows = Windows(1)
        self.outputs, self.inputs = Span(loop.outputs), Span(loop.master.inputs)
        self.quiet_since = loop.time
        self.unstable, self.straight_windows = False, 0

    def run(self) -> Settling:
        loop = self.loop
        length = max(4 * loop.quickest, 16 * loop.shortest_step)
        failure = None
        while failure is None:
            start, steps = loop.outputs, loop.master.steps
            failure = self._run_window(self.began + length)
            if failure is None and self._rests():
                break
            failure = failure or self._hopeless(start, loop.master.steps - steps)
            length *= 2
        loop.coupling.disturbance = None
        inputs, outputs = loop.master.inputs, loop.outputs
        spread = max(float(self.windows.ranges[-1, 0]), self._floor)
        uncertainty = 2 * spread * math.sqrt(loop.wiring.edge_count)
        if failure is None and self.pulse is None and spread > self.resolution:
            inputs, outputs, uncertainty = self._average()
        return Settling(
            failure=failure,
            inputs=inputs,
            outputs=outputs,
            time=self.quiet_since,
            uncertainty=uncertainty,
            unstable=self.unstable,
        )

    def _average(self) -> tuple[Floats, Floats, float]:
        """The mean state of a noisy loop, and how well the norm of its edge errors is known.

        Long steps amplify noise, so shorter ones are taken, and their first batch is left out.
        """
        loop, means = self.loop, []
        for _ in range(1 + _BATCHES):
            total = np.zeros((2, loop.wiring.agent_count))
            for _ in range(_BATCH_STEPS):
                loop.advance(self._floor, max(self.settling_time / 64, loop.shortest_step))
                total += loop.master.inputs, loop.outputs
            means.append(total / _BATCH_STEPS)
        inputs, outputs = np.mean(means[1:], axis=0)
        errors = np.array([loop.wiring.edge_errors(mean[1]) for mean in means[1:]])
        scatter = np.linalg.norm(errors.std(axis=0, ddof=1)) / math.sqrt(_BATCHES)
        return inputs, outputs, 4 * float(scatter) + self.resolution

    @property
    def _noise(self) -> float:
        return max(4 * self.loop.noise, 64 * ROUNDING * float(np.abs(self.loop.outputs).max()))

    @property
    def _floor(self) -> float:
        return max(3e-5 * self.resolution, self._noise)

    def _tolerance(self, floor: float) -> float:
        return max(float(self.tolerance.value().max()), floor)

    def _run_window(self, end: float) -> str | None:
        loop, master = self.loop, self.loop.master
        self.outputs.reset(loop.outputs)
        self.inputs.reset(master.inputs)
        outputs, inputs, floor, steps = loop.outputs, master.inputs, self._floor, 0
        tolerance = self._tolerance(floor)
        self.turns, self.direction = 0, np.zeros_like(loop.outputs)
        while (left := end - loop.time) > 1e-6 * (end - self.began) + loop.shortest_step / 2:
            if self.pulse is not None:
                loop.coupling.disturbance = self.pulse.at(loop.time - self.began)
            before = loop.outputs
            # Landing on the window's end in even steps makes a drift's ranges double exactly.
            loop.advance(tolerance, left / math.ceil(8 * left / (end - self.began) - 1e-6))
            self.outputs.include(loop.outputs)
            self.inputs.include(master.inputs)
            self.tolerance.update()
            steps += 1
            if steps % 4 == 0:
                direction = loop.outputs - before
                self.turns += bool(direction @ self.direction < 0)
                self.direction = direction
                width = float(self.outputs.width.max())
                tolerance = self._tolerance(floor)
                if (
                    not width < _RUNAWAY * self.largest
                    and loop.time - self.began > loop.quickest * 4
                ):
                    return self._diverges(width)
                if master.steps - self.first_step > STEP_BUDGET:
                    return f"it still moves by {width:.3g} after {STEP_BUDGET:,} steps"
        width = max(
            float(self.outputs.width.max()),
            float((self.inputs.width / self.local_gains).max()),
            float(master.defect.max()),
        )
        self.windows.add(np.array([width]))
        if steps >= _LONG_WINDOW:
            log.info("Co-simulating: still moving by %.3g at t = %.4g s", width, loop.time)
        self.tolerance.narrow(width)
        net = np.maximum(
            np.abs(loop.outputs - outputs), np.abs(master.inputs - inputs) / self.local_gains
        )
        self.ripples = bool(net.max() < 0.5 * width) or self.turns >= 2
        self.straight_windows = (self.straight_windows + 1) * bool(net.max() > 0.9 * width)
        self.largest = max(self.largest, width)
        if width > max(0.01 * self.epsilon, 8 * self._noise):
            self.quiet_since = loop.time
        return None

    def _rests(self) -> bool:
        if self.loop.time - self.began < self.least_time:
            return False
        if np.isfinite(self.windows.tail(self.resolution, 8 * self._noise, self.ripples)[0]):
            return True
        # An FMU's own solver can leave a ripple that no step removes.
        ripple = self.windows.ranges[-3:].max()
        return bool(self.windows.level()[0] and self.turns > 2 and ripple <= self.resolution)

    def _hopeless(self, start: Floats, steps: int) -> str | None:
        loop = self.loop
        elapsed = loop.time - self.began
        oldest, older, last = (float(width) for width in self.windows.ranges[-3:, 0])
        # A ripple of a few steps' length is the scheme's own, and says nothing about the loop.
        if steps >= _LONG_WINDOW and 20 <= self.turns <= steps / 16 and math.isfinite(oldest):
            # A decaying range is set at its window's start, so this is the decay over steps / 2.
            decay = math.log(max(older, 1e-300) / last)
            needed = math.log(max(last / self.resolution, 1.0)) * steps / 2
            if needed > decay * STEP_BUDGET and (steps >= 4 * _LONG_WINDOW or last > 2 * older):
                self.unstable = True
                trend = "and grows" if last > 1.2 * older else "and does not die away"
                return f"it oscillates by {last:.3g} at t = {loop.time:.3g} s, {trend}"
        # Until well past the longest look at any agent, a drift may be the start of a slow mode.
        waited = elapsed >= min(16 * max(self.horizon, STRAIGHT_HORIZON), self.patience)
        # With steps that cannot grow, the budget would run out first.
        waited |= steps >= 4 * _LONG_WINDOW and elapsed >= 16 * self.least_time
        if (
            waited
            and last > self.resolution
            and self.windows.climbing()[0]
            and self.straight_windows >= 3
        ):
            return self._drifts(start, elapsed / 2)
        if elapsed >= min(self.patience, LONGEST_RUN):
            return f"it still moves by {last:.3g} after {elapsed:.3g} s"
        return None

    def _diverges(self, width: float) -> str:
        self.unstable = True
        how = "oscillates and grows" if self.turns >= 3 else "diverges"
        together = np.abs(self.loop.edge_errors).max() < 1e-2 * width
        if together and self.turns < 3:
            how = "diverges: the outputs drift away together, ever faster"
        return f"it {how}, by {width:.3g} at t = {self.loop.time:.3g} s"

    def _drifts(self, start: Floats, duration: float) -> str:
        loop = self.loop
        moved = loop.outputs - start
        fastest = int(np.abs(moved).argmax())
        rate = f"{moved[fastest] / duration:.3g} a second"
        if abs(moved[fastest]) < 0.1 * self.windows.ranges[-1, 0]:
            return "its inputs drift without end, while the outputs stand still"
        apart = np.abs(loop.wiring.edge_errors(loop.outputs) - loop.wiring.edge_errors(start)).max()
        if apart < 1e-2 * abs(moved[fastest]):
            error = np.linalg.norm(loop.edge_errors)
            return (
                f"the outputs drift away together, by {rate}, with an error of {error:.3g}. "
                "Coupling cannot stop that: the inputs that would hold the agents still do not "
                "sum to zero"
            )
        return f"the output of {loop.wiring.names[fastest]!r} drifts away, by {rate}"
