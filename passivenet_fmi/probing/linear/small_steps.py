"""Measure local dynamics: from rest at an operating point, step the input up, and then down.

The difference of the two responses is free of drift and of even nonlinearity. Where it is not that
of a first-order agent, or the steps are large, a third step in between shows how much of it is
nonlinear. The loop is open during a step, so an unstable agent is followed only until it leaves the
operating point. A record begins after the agent's dead time, and one that no model explains is
taken again with more readings. With several ports, each input is stepped in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Bools, Floats, Ints
from fmu_tools.errors import FmuError
from passivenet_fmi.analysis.dynamics import LocalDynamics, OperatingPoint, Point
from passivenet_fmi.cosim.driver import integrate
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.observers import Readings
from passivenet_fmi.cosim.open_loop import OpenLoop
from passivenet_fmi.cosim.response import GRID, Response, by_signal, column, ramp_time
from passivenet_fmi.cosim.rest import Criteria, RestDetector
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.cosim.state import OwnClocks, State
from passivenet_fmi.model.ports import packed
from passivenet_fmi.model.samples import NoSteadyState
from passivenet_fmi.plant.interface import Limits, Plant
from passivenet_fmi.plant.travelling import TravellingPlant
from passivenet_fmi.probing.experiment import NEXT_TO_NONE, run_experiments
from passivenet_fmi.probing.linear.fitted import TRUSTED, Fitted, allowing_for, dead_times
from passivenet_fmi.probing.linear.step_data import StepData
from passivenet_fmi.probing.rates import SETTLED
from passivenet_fmi.probing.step_response import COARSE, FINE, reading_times, record

# A record has up to this many octaves of time. With the dense readings, a resonance is followed
# for a dozen swings before the readings lie further apart than half of one.
_OCTAVES, _DENSE = 41, 16
# A dead time is located to this part of the gap between two readings.
_PARTS = 128
# A response has shown itself when an octave adds less than this share to it.
_SHOWN = 0.01
# Feedback may make an agent this many times quicker on its way to the operating point.
_HASTE = 16.0
# A test is made at most this many times, with another size of step while its model is not trusted.
ATTEMPTS = 3
# A step is followed until the output has moved this many times further than it was meant to.
LEASH = 30.0
# With a scale of this many times its own motion, that alone does not take an agent off the leash.
_ROOM = 8.0


@dataclass(frozen=True, eq=False)
class _Trace:
    """How far each output has moved, at the first `lengths` of the reading times.

    Both are by agent and by entry of its matrix: output j under the step of input k, row by row.
    """

    moves: Floats
    lengths: Ints


@dataclass(frozen=True, eq=False)
class _Leash:
    """Stops each agent with an output that has left its `start` by more than `length`."""

    start: Floats
    length: Floats

    def observe(self, state: State) -> None:
        state.stop(state.layout.largest(np.abs(state.outputs - self.start) > self.length))


def local_dynamics(
    plant: Plant,
    responses: Sequence[Response],
    points: Sequence[Point],
    *,
    travels: bool = False,
) -> list[LocalDynamics]:
    """Measure every agent. One that fails, or is lost in noise, gets a finding that says so."""
    test = (_StepTestInMotion if travels else _StepTest)(plant, responses, points)
    count = len(points)
    best: dict[int, LocalDynamics] = {}
    least, change = np.full(count, np.inf), np.ones(count)
    boldness, pending = np.ones(count), np.ones(count, dtype=bool)
    for attempt in range(ATTEMPTS):
        fitted = test.attempt(pending, boldness)
        found, doubt, faint = fitted.found, fitted.doubt, fitted.faint | fitted.unexplained
        better = pending & ((doubt < least) | (attempt == 0))
        best.update((agent, found[agent]) for agent in np.flatnonzero(better).tolist())
        # Where the size of the step makes no difference, a third will not help.
        pending &= ~(np.isclose(doubt, least, rtol=TRUSTED) & np.isfinite(doubt))
        least = np.where(better, doubt, least)
        pending &= least > TRUSTED
        if not pending.any():
            break
        # Noise wants larger steps and nonlinearity smaller ones. A wrong guess is turned round.
        guess = np.where(faint, 30.0, 1 / 16)
        change = np.where(better | np.isinf(least), guess, 1 / change**2)
        boldness *= change
    return [best[agent] for agent in range(count)]


def dynamics_at_start(
    plant: Plant, responses: Sequence[Response], agents: Sequence[int], until: float
) -> dict[int, LocalDynamics]:
    """A rough test of some agents from their initial states, none of which is run past `until`."""
    points = [packed([_point_at_start(port) for port in by_signal([one])]) for one in responses]
    test = _StepTestAtStart(plant, responses, points)
    test.longest = np.minimum(test.longest, until)
    which = np.isin(np.arange(len(points)), agents)
    return test.attempt(which, np.ones(len(points))).found


def _point_at_start(port: Response) -> OperatingPoint:
    scale = _ROOM * max(port.free_motion, port.input_step / port.slope)
    return OperatingPoint(0.0, port.start_output, port.slope, scale)


def failure_of(fault: FmuError | None) -> str:
    if fault is None:
        return "its output was not finite"
    return f"the FMU failed in {fault.call} at t = {fault.time:.6g} s ({fault.cause})"


def _pace(limits: Limits, responses: Sequence[Response]) -> tuple[Floats, Floats, Floats]:
    """Each agent's shortest step in the test, its longest at once, and its time to settle."""
    scale, safe = column(responses, "time_scale"), column(responses, "safe_step")
    settling, layout = column(responses, "settling_time"), limits.layout
    sensitivity = column(by_signal(responses), "sensitivity")
    # A crude solver is one linear system only while all its steps are equal, and shorter steps
    # than the safe one bring it nearer to what it models.
    crude = limits.constant_step | (safe < limits.max_step) | (safe <= scale / 512)
    refined = safe / 2.0 ** np.ceil(np.log2(safe.clip(max=1e30) * 512 / scale)).clip(0, 9)
    equal = np.where(column(responses, "rigid"), safe, refined)

    # An agent with no dynamics that the survey could see is watched for a second.
    settling = np.where(~crude & (settling <= 2 * GRID[0]), 1.0, settling)
    slowest = layout.spread(np.searchsorted(GRID, settling).clip(max=len(GRID) - 1))
    full = sensitivity[np.arange(len(sensitivity)), slowest, np.newaxis]
    onset = GRID[np.argmax(sensitivity - sensitivity[:, :1] >= 0.01 * full, axis=1)]
    soonest = -layout.largest(-np.where(onset > GRID[0], onset / 2**12, np.inf))
    fine = np.minimum(settling / 2**22, soonest)
    fine = 2.0 ** np.floor(np.log2(np.maximum(fine, settling / 2**36)))
    return np.where(crude, equal, fine), np.where(crude, equal, safe), settling


def _feedback(responses: Sequence[Response], slopes: Floats, shortest: Floats) -> Floats:
    """The feedback that brings each port to its operating point.

    One that starts to move as a lag does bears far more than its slope, and then rests sooner.
    Any other that overshoots would only ring for longer.
    """
    measured, responses = Sensitivities(responses), by_signal(responses)
    scale = column(responses, "time_scale")
    soon = np.maximum(scale / _HASTE, FINE * shortest)
    like_a_lag = measured.at(soon / 2) / (soon / 2) > measured.at(scale) / scale / 2
    rings = column(responses, "stable") * column(responses, "overshoots") > 0
    strong = np.clip(1 / measured.at(soon), slopes, 4 * _HASTE * slopes)
    return np.where(like_a_lag, strong, np.where(rings, NEXT_TO_NONE, 1.0) * slopes)


def _paced(response: Response, step: float) -> Response:
    """A slow creep is common to the steps up and down, so it need not be looked for."""
    ports = tuple(_paced(port, step) for port in response.ports)
    return replace(response, safe_step=step, horizon=response.settling_time, ports=ports)


class _StepTest:
    """Times and flags are by agent. Inputs, outputs and their sizes are by signal."""

    def __init__(
        self, plant: Plant, responses: Sequence[Response], points: Sequence[Point]
    ) -> None:
        self.plant, self.layout = plant, plant.limits.layout
        self.units, steps, settling = _pace(plant.limits, responses)
        self.steps, self.responses = steps, list(map(_paced, responses, steps.tolist()))
        self.inputs, outputs, self.slopes, scales = np.array(points, dtype=float).reshape(-1, 4).T
        self.outputs = outputs
        self.feedback = _feedback(responses, self.slopes, self.layout.spread(self.units))
        noise = column(by_signal(responses), "noise")
        self.noise = noise + 4 * np.finfo(float).eps * np.abs(outputs)
        # Solvers' tolerances are relative, so a large output needs a large step too.
        self.excursion = np.max([0.02 * scales, 2e3 * self.noise, 1e-4 * np.abs(outputs)], axis=0)
        self.small = np.maximum(scales, 1e-3 * np.abs(outputs))
        self.stable = column(responses, "stable") > 0
        affordable = np.minimum(2**20 * steps, np.maximum(2 * settling, 2**13 * steps))
        self.longest = np.maximum(np.minimum(1024 * settling, affordable), 32 * self.units)
        self.shortest = np.maximum(settling, 32 * self.units)
        # An agent that rings for ever has shown that after a few swings.
        rings = np.isfinite(column(responses, "longest_step")) & ~column(
            responses, "runs_away"
        ).astype(bool)
        self.longest = np.where(rings, np.minimum(self.longest, 64 * self.shortest), self.longest)

        self.delays = np.zeros(len(points))

    def attempt(self, which: Bools, boldness: Floats) -> Fitted:
        fitted = self.run(which, boldness, FINE)
        if (rough := which & fitted.unexplained).any():
            fitted.take(self.run(rough, boldness, _DENSE), rough)
        return fitted

    def run(self, which: Bools, boldness: Floats, per_octave: int) -> Fitted:
        limits, layout, self.per_octave = self.plant.limits, self.layout, per_octave
        self.times = times = reading_times(per_octave)[: per_octave * _OCTAVES]
        low, high, bold = limits.input_low, limits.input_high, layout.spread(boldness)
        leash = LEASH * self._reach(self.excursion * np.maximum(bold, 1.0))
        self.resolution = self.excursion * np.minimum(bold, 1.0) / 10
        self.failures: dict[int, str] = {}
        state = self._rest(which)
        inputs, outputs, rested = state.inputs, state.outputs, state.taking_part
        size = np.minimum(self.excursion * bold * self.slopes, (high - low) / 4)
        size = np.where(high - inputs >= inputs - low, size, -size)
        first, second = np.clip(inputs + size, low, high), np.clip(inputs - size, low, high)

        up = self._first_steps(state, self._in_turn(inputs, first), leash)
        down = self._repeat(self._in_turn(inputs, second), up, rested, 4 * leash)
        span = self._of_inputs(np.where(first == second, np.inf, first - second))[..., np.newaxis]
        values = (up.moves - down.moves) / span
        noise = self._of_outputs(self.noise)[..., np.newaxis]
        errors = np.broadcast_to(3 * noise / np.abs(span), values.shape)
        data = StepData(times, values, errors, np.minimum(up.lengths, down.lengths))
        last_silent, silence = dead_times(data, per_octave)
        late = rested & (last_silent >= 0) & (self.delays == 0)
        fitted = Fitted(which, self.units, self.delays)
        if late.any():
            steps = (self._in_turn(inputs, first), self._in_turn(inputs, second))
            self._find_delays(late, last_silent, silence * np.abs(span[..., 0]), *steps)
            which, rested = which & ~late, rested & ~late
        unfounded = fitted.fit(data, which, layout.ports)
        # A step that noise has made large can saturate the input, and still look like a lag's.
        large = layout.largest(self.excursion * bold > self.small)
        unexplained = fitted.unexplained | unfounded | rested & large
        # Several poles can mimic a nonlinearity, so they accuse no agent before that is measured.
        for agent, one in fitted.found.items():
            unexplained[agent] |= bool(
                one.findings.violations and one.model and one.model.poles[1:]
            )

        if unexplained.any():
            between = self._in_turn(inputs, (3 * first + second) / 4)
            middle = self._repeat(between, down, unexplained, 4 * leash)
            bend = np.abs(middle.moves - (3 * up.moves + down.moves) / 4) / np.abs(span)
            fitted.refit(allowing_for(bend, data, middle.lengths), unexplained)
        found, doubt, faint = fitted.found, fitted.doubt, fitted.faint

        # A stable agent that reached the leash was pushed too hard to show its slow part.
        overdriven = self.stable & (np.abs(up.moves).max(axis=2) > self._entries(leash)).any(axis=1)
        doubt[overdriven] += 0.01 * (1 + boldness[overdriven] ** 0.25)
        faint &= ~overdriven
        levels = np.reshape([inputs, outputs], (2, -1, layout.ports))
        for agent in np.flatnonzero(which).tolist():
            if agent in self.failures:
                found[agent] = LocalDynamics.failed(self.failures[agent])
                doubt[agent], faint[agent] = np.inf, False
            elif agent not in found:
                too_fast = data.lengths[agent].min() < 12
                why = "leaves the operating point at once" if too_fast else "does not move"
                found[agent] = LocalDynamics.failed(f"under a small step its output {why}")
                faint[agent] = not too_fast
            else:
                u, y = map(packed, levels[:, agent].tolist())
                found[agent] = replace(found[agent], input=u, output=y)
        if late.any():
            fitted.take(self.run(late, boldness, per_octave), late)
        return fitted

    def _in_turn(self, resting: Floats, stepped: Floats) -> Floats:
        """A row of all inputs for each port, in which that port alone is stepped."""
        own = np.tile(np.eye(self.layout.ports, dtype=bool), self.layout.agents)
        return np.where(own, stepped, resting)

    def _entries(self, by_step: NDArray[Any]) -> NDArray[Any]:
        """From values by stepped port and signal, to values by agent and entry."""
        ports, further = self.layout.ports, by_step.shape[2:]
        split = by_step.reshape(ports, -1, ports, *further)
        return np.moveaxis(split, 0, 2).reshape(-1, ports**2, *further)

    def _of_inputs(self, by_signal: Floats) -> Floats:
        return np.tile(by_signal.reshape(-1, self.layout.ports), self.layout.ports)

    def _of_outputs(self, by_signal: Floats) -> Floats:
        return np.repeat(by_signal.reshape(-1, self.layout.ports), self.layout.ports, axis=1)

    def _reach(self, excursion: Floats) -> Floats:
        """How far each output may be expected to move under the step of each port.

        One port's step may put far more power into a coupled one than that one's own does.
        """
        roots = np.sqrt(self.slopes)
        pushed = (excursion * roots).reshape(-1, self.layout.ports).T
        coupled = np.maximum(np.repeat(pushed, self.layout.ports, axis=1) / roots, excursion)
        return self._in_turn(coupled, excursion)

    def _find_delays(
        self, which: Bools, last_silent: Ints, silence: Floats, *inputs: Floats
    ) -> None:
        """Read the steps up and down evenly from the last silent reading to the next."""
        start, end = (self.times[last_silent + k] for k in (0, 1))
        step = np.maximum((end - start) / _PARTS, 1.0) * self.units
        wait, traces = start * self.units, []
        for held in np.concatenate(inputs):
            state = self._rest(which)
            before = self._wait(state, held, wait)
            readings = Readings(state, _PARTS)
            integrate(self.plant, OpenLoop(held, lambda _: step), (), [readings], state=state)
            traces.append((np.array(readings.outputs) - before).T)
        up, down = map(self._entries, np.split(np.array(traces), 2))
        heard = (np.abs(up - down) > silence[..., np.newaxis]).any(axis=1)
        silent = np.maximum(np.where(heard.any(axis=1), heard.argmax(axis=1), 0) - 1, 0)
        self.delays = np.where(which, wait + silent * step, self.delays)
        # What is left of the dead time then lies within the first reading.
        self.units = np.where(which, step, self.units)
        unheard = silence[:, :: self.layout.ports + 1].ravel() / 3
        self.noise = np.where(
            self.layout.spread(which), np.maximum(self.noise, unheard), self.noise
        )

    def _wait(self, state: OwnClocks, inputs: Floats, time: Floats) -> Floats:
        """Hold the inputs for this long, and return the outputs from before."""
        before, until = state.outputs, state.time + time
        integrate(self.plant, OpenLoop(inputs, lambda _: time), (), (), state=state, until=until)
        return before

    def _rest(self, which: Bools) -> OwnClocks:
        """Start these agents afresh and settle them. Those that rest are `taking_part`."""
        limits, ports = self.plant.limits, self.layout.ports
        aims = np.reshape(
            [self.inputs, self.outputs, self.feedback, self.resolution], (4, -1, ports)
        )
        experiments = [
            tuple(map(packed, aim)) if wanted else None
            for aim, wanted in zip(aims.swapaxes(0, 1).tolist(), which, strict=True)
        ]
        inputs = np.clip(0.0, limits.input_low, limits.input_high).reshape(-1, ports)
        outputs, times = np.full(inputs.shape, np.nan), np.zeros(len(which))
        for ends in run_experiments(self.plant, self.responses, experiments):
            for agent, end in ends.items():
                if isinstance(end, FmuError):
                    self.failures[agent] = failure_of(end)
                elif isinstance(found := end.outcome, NoSteadyState):
                    self.failures[agent] = (
                        f"it did not rest at the operating point: {found.evidence}"
                    )
                else:
                    inputs[agent], outputs[agent] = found.input, found.output
                    times[agent] = end.time
        rested = np.isfinite(outputs.sum(axis=1))
        return OwnClocks(self.plant, inputs.ravel(), outputs.ravel(), self.steps, rested, times)

    def _until_shown(self, state: OwnClocks, reach: Floats) -> RestDetector:
        criteria = Criteria(
            first_window=FINE * self.units,
            relative=_SHOWN,
            depth=1.0,
            noise=NOISE_GAIN * self.layout.largest(self.noise),
            earliest=self.shortest,
            # The leash ends a runaway. The first rise after a dead time only looks like one.
            largest=LEASH * self.layout.largest(reach),
        )
        return RestDetector(state, criteria)

    def _first_steps(self, state: OwnClocks, inputs: Floats, leash: Floats) -> _Trace:
        """Follow each port's step until it has shown itself. The first starts from `state`."""
        rested, traces = state.taking_part, []
        for port, reach in enumerate(self._reach(self.excursion)):
            state = self._rest(rested) if port else state
            watch = self._until_shown(state, reach)
            traces.append(self._trace(state, inputs[port], leash[port], self.longest, watch))
        return self._joined(traces)

    def _repeat(self, inputs: Floats, earlier: _Trace, which: Bools, leash: Floats) -> _Trace:
        """Other steps from the same rest, for as long as earlier ones."""
        which, traces = which & (earlier.lengths > 0).all(axis=1), []
        for port, held in enumerate(inputs):
            until = self.times[earlier.lengths[:, port] - 1] * self.units
            traces.append(self._trace(self._rest(which), held, leash[port], until))
        return self._joined(traces)

    def _joined(self, traces: list[tuple[Floats, Ints]]) -> _Trace:
        moves, lengths = (self._entries(np.array(part)) for part in zip(*traces, strict=True))
        return _Trace(moves, lengths)

    def _trace(
        self, state: OwnClocks, inputs: Floats, leash: Floats, until: Floats, *watch: RestDetector
    ) -> tuple[Floats, Ints]:
        """The moves of all signals under one step, and how many of them each has."""
        before, count = self._wait(state, inputs, self.delays), len(self.times)
        outputs, lengths = record(
            self.plant,
            state,
            inputs,
            first=self.units,
            per_octave=self.per_octave,
            until=np.minimum(until, self.times[-1] * self.units),
            observers=[_Leash(before, leash), *watch],
        )
        for agent in np.flatnonzero(state.failed).tolist():
            self.failures[agent] = failure_of(self.plant.faults.get(agent))
        lengths = self.layout.spread(np.where(state.failed, 0, lengths))
        moves = np.pad(
            outputs[:, 1:] - before[:, np.newaxis], ((0, 0), (0, count + 1 - outputs.shape[1]))
        )
        return moves * (np.arange(count) < lengths[:, np.newaxis]), lengths


class _StepTestAtStart(_StepTest):
    """The agents' own motion is common to the steps up and down, and drops out."""

    def _rest(self, which: Bools) -> OwnClocks:
        limits = self.plant.limits
        inputs = np.clip(0.0, limits.input_low, limits.input_high)
        return OwnClocks.started(self.plant, inputs, self.steps, which)


class _StepTestInMotion(_StepTest):
    """Each agent is held at its input until it ramps, and is then watched from that ramp."""

    def __init__(
        self, plant: Plant, responses: Sequence[Response], points: Sequence[Point]
    ) -> None:
        self._travelling = TravellingPlant(plant)
        super().__init__(self._travelling, responses, points)
        ramps = np.nan_to_num(list(map(ramp_time, responses)), posinf=0.0)
        self._hold = np.maximum(SETTLED * ramps, 64 * column(responses, "time_scale"))

    def _rest(self, which: Bools) -> OwnClocks:
        limits = self.plant.limits
        inputs = np.clip(self.inputs, limits.input_low, limits.input_high)
        state = OwnClocks.started(self.plant, inputs, self.steps, which)
        first = np.where(state.tick > 0, state.tick, self._hold / 64)
        outputs, counts = record(
            self.plant, state, inputs, first=first, per_octave=COARSE, until=self._hold
        )
        last = state.spread(np.maximum(counts - 1, 0))
        before = np.take_along_axis(outputs, last[:, np.newaxis], 1)[:, 0]
        self._travelling.follow((state.outputs - before) / state.spread(state.last_step))
        for agent in np.flatnonzero(state.failed).tolist():
            self.failures[agent] = failure_of(self.plant.faults.get(agent))
        state.taking_part &= ~state.failed
        return state
