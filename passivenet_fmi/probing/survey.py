"""Find each agent's scales, and a step that it can be trusted with, from small step tests."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.response import (
    GRID,
    LONGEST_DELAY,
    SUBSTEP_BUDGET,
    Response,
    with_setpoints,
)
from passivenet_fmi.cosim.rest import Motion
from passivenet_fmi.model.ports import entries, packed
from passivenet_fmi.plant.interface import Limits, Plant
from passivenet_fmi.probing.port_survey import survey_ports
from passivenet_fmi.probing.procedures import side_by_side
from passivenet_fmi.probing.scales import effect, scales, visible_above
from passivenet_fmi.probing.step_response import (
    CLEAR,
    COARSE,
    FINE,
    RESOLUTION,
    StepResponse,
    StepTest,
    last_leap,
    noise_floor,
    quantum,
    step_tests,
)

T = TypeVar("T")
Procedure = Generator[StepTest, StepResponse, T]

# A communication step is safe where halving it changes the response by less than this share.
ROUGH, PRECISE = 0.02, 0.002
# The constant step of an FMU that suggests none, and the shortest that is tried: 4 ms and 15 µs.
_DEFAULT_CONSTANT_STEP, _SHORTEST_CONSTANT_STEP = 2.0**-8, 2.0**-16
# One that runs out of steps before the response is over is lengthened by this factor.
_LENGTHENING = 64
# Halving does not go on below a nanosecond.
_SHORTEST_STEP = 1e-9
# Most steps that are too long show it within this many, which saves the cost of a whole record.
_SCREENING_STEPS = 1024
# The first step of the input, as a share of its nominal value, and its cut after a failure.
_SMALL = 1e-3
# An input that shows no effect is stepped to at most this many times its nominal value. Most FMUs
# leave that at one, and a million reaches the forces, powers and pressures of machines in SI units.
_LARGEST_BLIND_STEP = 1e6
# A step's effect should be this many times the noise, and this share of the output's level, which
# is a usual tolerance of solvers.
_ABOVE_NOISE, _ABOVE_LEVEL = 3e3, 1e-6
# A step grows by a factor in this range, at most this many times.
_GROWTH, _MOST_RESIZES = (4.0, 30.0), 12
# A larger step with under this share of the effect for its size has saturated.
_SATURATED = 0.3
_MOST_CUTS, _MOST_ROUNDS = 3, 60
# After an agent's own event, others are waited for until this many times its time.
_LATER_EVENTS = 64.0
# Three octaves of readings: the least of a comparison, and the start of a response.
_EARLY = 3 * COARSE


def survey(plant: Plant, **options: Any) -> list[Response]:
    """The responses of `survey_each`, in the agents' order."""
    found = {
        i: response for batch in survey_each(plant, **options) for i, response in batch.items()
    }
    count = len(plant.limits.names)
    if not (setpoints := [agent for agent in range(count) if agent not in found]):
        return with_setpoints(found, {})
    which = np.isin(np.arange(count), setpoints)
    layout = plant.limits.layout
    outputs = plant.start(np.zeros(layout.signals), np.full(count, np.inf), which=which)
    levels = layout.by_agent(outputs).tolist()
    return with_setpoints(found, {agent: packed(entries(levels[agent])) for agent in setpoints})


def survey_each(
    plant: Plant,
    *,
    until: float | Floats = math.inf,
    accuracy: float = ROUGH,
    boldness: float | Floats = 1.0,
) -> Iterator[dict[int, Response]]:
    """Measure every response but a set point's, without running any of them past `until`.

    `accuracy` says which communication steps are safe, and `boldness` scales the first step of
    the input. An agent that fails at once raises its error.
    """
    limits, count = plant.limits, len(plant.limits.names)
    if limits.ports > 1:
        each = partial(survey_each, until=until, accuracy=accuracy, boldness=boldness)
        return iter([survey_ports(plant, each, np.broadcast_to(until, count))])
    until, boldness = (np.broadcast_to(values, count).tolist() for values in (until, boldness))
    surveys = [_Survey(_DataSheet.of(limits, i), until[i], accuracy) for i in range(count)]
    rows = [(one.sheet.rest, one.pace.step, one.pace.first) for one in surveys]
    origins, noises = noise_floor(plant, *np.array(rows).T.copy())
    procedures = {
        agent: one.run(float(origins[agent]), float(noises[agent]), boldness[agent])
        for agent, one in enumerate(surveys)
        if not np.broadcast_to(limits.setpoints, count)[agent]
    }
    return side_by_side(procedures, partial(step_tests, plant))


class _DataSheet(NamedTuple):
    """One agent's limits. `rooms` are half the way from `rest` down and up to each limit."""

    rest: float
    rooms: tuple[float, float]
    nominal: float
    max_step: float
    suggested_step: float
    constant_step: bool
    has_model_exchange: bool

    @classmethod
    def of(cls, limits: Limits, agent: int) -> "_DataSheet":
        low, high = float(limits.input_low[agent]), float(limits.input_high[agent])
        rest = min(max(0.0, low), high)
        return cls(
            rest,
            ((rest - low) / 2, (high - rest) / 2),
            float(limits.input_nominal[agent]),
            float(limits.max_step[agent]),
            float(limits.suggested_step[agent]),
            bool(limits.constant_step[agent]),
            bool(np.broadcast_to(limits.has_model_exchange, len(limits.names))[agent]),
        )


@dataclass
class _Pace:
    """The communication step. A `rigid` agent accepts no other; an `unsafe` one has none.

    It is `given_up` where model exchange can be used instead. While shorter steps are being
    screened, `screened` is how far the output moved under the last of them.
    """

    step: float
    constant: bool
    rigid: bool
    unsafe: bool = False
    given_up: bool = False
    was_shortened: bool = False
    screened: float | None = None

    @property
    def first(self) -> float:
        return self.step if self.constant else float(GRID[0])


class _Pair(NamedTuple):
    """The responses with a step of the input of this signed `size`, and with none."""

    size: float
    stepped: StepResponse
    free: StepResponse

    @property
    def seen(self) -> float:
        return float(np.abs(effect(self.stepped, self.free)).max())


class _Survey:
    """One agent's survey. Its generators yield the step tests that they want."""

    def __init__(self, sheet: _DataSheet, until: float, accuracy: float) -> None:
        self.sheet, self._until, self._accuracy = sheet, until, accuracy
        rigid = sheet.constant_step and math.isfinite(sheet.max_step)
        step = sheet.max_step
        if sheet.constant_step and not rigid:
            step = self._suggested(_DEFAULT_CONSTANT_STEP)
        self.pace = _Pace(step, sheet.constant_step, rigid)
        self._origin, self._noise, self._rounds = 0.0, 0.0, 0
        self._before, self._earliest = math.nan, 1.0

    def run(self, origin: float, noise: float, boldness: float) -> Procedure[Response]:
        self._origin, self._noise = origin, noise
        down, up = self.sheet.rooms
        size = _SMALL * boldness * min(self.sheet.nominal, max(down, up))
        pair = yield from self._clear_pair(size if up >= down else -size)
        while self._may_go_on and self._adjusts_constant_step(pair.stepped):
            pair = yield from self._trusted_pair(pair.size)
        return scales(
            pair.stepped,
            pair.free,
            pair.size,
            self._noise,
            safe_step=self.pace.step,
            rigid=self.pace.rigid,
            needs_model_exchange=self.pace.given_up,
            warning=self._warning(),
        )

    @property
    def _may_go_on(self) -> bool:
        return self._rounds < _MOST_ROUNDS and not self.pace.given_up

    def _clear_pair(self, size: float) -> Procedure[_Pair]:
        """Enlarge the step of the input until its effect stands clear of the noise."""
        pair, tried = (yield from self._trusted_pair(size)), {size}
        for _ in range(_MOST_RESIZES):
            self._noise = max(self._noise, quantum(pair.stepped))
            # A step that had to be cut back made the agent fail.
            if pair.size != size or pair.stepped.failed or not self._may_go_on:
                break
            if not (untried := [size for size in self._larger(pair) if size not in tried]):
                break
            tried.add(size := untried[0])
            earlier, pair = pair, (yield from self._trusted_pair(size))
            saturated = _SATURATED * earlier.seen > pair.seen * abs(earlier.size / pair.size)
            if saturated and earlier.seen > CLEAR * self._noise:
                return earlier
        return pair

    def _larger(self, pair: _Pair) -> list[float]:
        """The steps to try next, best first. While nothing shows, they go both ways in turn."""
        (size, stepped, free), seen = pair, pair.seen
        level = float(np.abs(stepped.outputs).max())
        wanted = max(_ABOVE_NOISE * self._noise, _ABOVE_LEVEL * level, RESOLUTION * stepped.travel)
        if seen > wanted:
            return []
        growth = min(max(2 * wanted / seen if seen else math.inf, _GROWTH[0]), _GROWTH[1])
        largest, directions = abs(size) * growth, [math.copysign(1.0, size)]
        if seen <= visible_above(free, self._noise):
            largest = min(largest, _LARGEST_BLIND_STEP * self.sheet.nominal)
            directions.insert(0, -directions[0])
        sizes = (way * min(largest, self.sheet.rooms[way > 0]) for way in directions)
        return [size for size in sizes if size]

    def _trusted_pair(self, size: float) -> Procedure[_Pair]:
        """A pair that the agent survives, at a communication step that halving confirms."""
        pace, smallest = self.pace, abs(size) * _SMALL**_MOST_CUTS
        while True:
            self._rounds += 1
            budget = SUBSTEP_BUDGET if pace.screened is None else _SCREENING_STEPS
            pushed = self.sheet.rest + size
            test = StepTest(pushed, pace.step, pace.first, min(self._until, budget * pace.step))
            stepped = yield from self._stepped(test)
            test = test._replace(until=_nearly_over(stepped), before=self._before)
            free = yield test._replace(input=self.sheet.rest)
            too_bold = stepped.failed and stepped.readings < _EARLY and not free.failed
            cut_short = stepped.motion is Motion.UNDECIDED and not stepped.failed
            if not self._may_go_on:
                pace.unsafe = True
            elif free.failed and not free.readings:
                self._fall_back_or_raise(free)
                continue
            elif too_bold and abs(size) > 2 * smallest:
                size *= _SMALL
                continue
            elif stepped.fault is not None and not stepped.readings:
                raise stepped.fault
            elif (wait := self._wait_for_events(free)) > max(self._earliest, stepped.times[-1]):
                self._earliest = wait
                continue
            elif not pace.rigid and (yield from self._changes_with_halving(test, stepped)):
                self._shorten(stepped, test.until)
                if not pace.given_up:
                    continue
            elif pace.screened is not None and cut_short:
                pace.screened = None
                continue
            pace.screened = None
            return _Pair(size, stepped, free)

    def _wait_for_events(self, free: StepResponse) -> float:
        """An agent that has had an event of its own may have more."""
        leap = last_leap(free, self._noise)
        return max(min(_LATER_EVENTS * leap, LONGEST_DELAY), 4 * leap)

    def _stepped(self, test: StepTest) -> Procedure[StepResponse]:
        """An agent starts under the step, which shows its feedthrough, unless that hides more.

        One that initialises in a steady state would look as if it had no dynamics, or fail.
        """
        test = test._replace(noise=self._noise, origin=self._origin, earliest=self._earliest)
        stepped = yield test._replace(before=self._before)
        jump = abs(stepped.outputs[0] - self._origin)
        if not math.isnan(self._before) or (stepped.readings and jump <= CLEAR * self._noise):
            return stepped
        later = test._replace(before=self.sheet.rest)
        first = yield later._replace(until=test.first)
        if stepped.readings and first.readings:
            differs = (
                abs(first.outputs[1] - stepped.outputs[1]) > ROUGH * jump + CLEAR * self._noise
            )
        else:
            differs = bool(first.readings)
        if not differs:
            return stepped
        self._before = self.sheet.rest
        return (yield later)

    def _shorten(self, stepped: StepResponse, duration: float) -> None:
        pace = self.pace
        if pace.step <= _SHORTEST_STEP or _counts_calls(stepped, pace.screened or 0.0):
            # Each call is one step of the FMU's own, whatever length is asked.
            pace.step = self._suggested(1.0) if pace.constant else self.sheet.max_step
            pace.unsafe = not pace.constant or math.isnan(self.sheet.suggested_step)
            pace.rigid, pace.screened = True, None
        elif self.sheet.has_model_exchange:
            pace.given_up = True
        else:
            # No step of a test is longer than half of it.
            longest = max(2.0 ** math.ceil(math.log2(duration / 2)), pace.first)
            pace.step, pace.was_shortened = min(pace.step, longest) / 4, True
            pace.screened = 0.0 if pace.screened is None else stepped.travel

    def _changes_with_halving(self, test: StepTest, stepped: StepResponse) -> Procedure[bool]:
        # Going on to where the whole step failed shows whether its length was to blame.
        until = 2 * max(float(stepped.times[-1]), test.first) if stepped.failed else test.until
        halved = test._replace(max_step=test.max_step / 2, first=test.first / 2, per_octave=FINE)
        finer = yield halved._replace(until=until)
        if self.pace.constant and finer.failed and not finer.readings and stepped.readings:
            self.pace.rigid = True
            return False
        if stepped.failed and finer.readings // 2 > stepped.readings:
            return True
        shared = min(stepped.readings, finer.readings // 2)
        both = np.array([stepped.outputs[: shared + 1], finer.outputs[: 2 * shared + 1 : 2]])
        gap, size = np.ptp(both, axis=0).max(), np.abs(both - both[:, :1]).max(axis=1).min()
        noise = NOISE_GAIN * self._noise
        solver_noise = noise + _ABOVE_LEVEL * abs(finer.outputs[0])
        return bool(gap > self._accuracy * size + min(solver_noise, size / 4 + 2 * noise))

    def _adjusts_constant_step(self, stepped: StepResponse) -> bool:
        """A constant step that is ours to choose must resolve the response, and reach its end."""
        pace = self.pace
        if not pace.constant or pace.rigid:
            return False
        early = abs(stepped.outputs[min(_EARLY, stepped.readings)] - stepped.outputs[0])
        if early > stepped.travel / 2 and pace.step > _SHORTEST_CONSTANT_STEP:
            pace.step, pace.was_shortened = pace.step / 4, True
            return True
        cut_short = stepped.times[-1] >= SUBSTEP_BUDGET * pace.step / 2
        if cut_short and stepped.motion is not Motion.RESTS and not pace.was_shortened:
            pace.step *= _LENGTHENING
            return True
        return False

    def _fall_back_or_raise(self, free: StepResponse) -> None:
        """After a failure in the first step. Some FMUs accept their default step and no other."""
        if self.pace.constant and not self.pace.rigid:
            self.pace.step, self.pace.rigid = self._suggested(_SHORTEST_CONSTANT_STEP), True
        elif free.fault is not None:
            raise free.fault

    def _suggested(self, otherwise: float) -> float:
        return otherwise if math.isnan(self.sheet.suggested_step) else self.sheet.suggested_step

    def _warning(self) -> str | None:
        pace = self.pace
        if pace.unsafe:
            return (
                "no step gives the same response as half of it, so the FMU's outputs may be "
                "wrong; set `step` to what its vendor advises"
            )
        if not pace.constant and pace.step < self.sheet.max_step:
            return (
                f"the FMU is inaccurate with long steps, so they are limited to {pace.step:.3g} s"
            )
        return None


def _nearly_over(stepped: StepResponse) -> float:
    """How long a run must be to compare with this one. Its wait for a slow mode is not repeated."""
    last = stepped.readings
    if stepped.motion is Motion.RESTS:
        left = np.abs(stepped.outputs - stepped.outputs[-1])
        moving = np.flatnonzero(left > max(RESOLUTION / 10 * stepped.travel, stepped.noise))
        last = min(max(int(moving.max(initial=0)) + 1, _EARLY), last)
    return max(float(stepped.times[last]), float(GRID[0]))


def _counts_calls(stepped: StepResponse, travel_before: float) -> bool:
    """Whether it moves as far in the same number of steps, although they are now much shorter."""
    lately = abs(stepped.outputs[-1] - stepped.outputs[max(stepped.readings - COARSE, 0)])
    same = abs(stepped.travel - travel_before) < ROUGH / 2 * travel_before
    return bool(same and lately > stepped.travel / 3 and not stepped.failed)
