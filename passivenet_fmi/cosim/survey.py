"""Find each agent's scales, and a step that it can be trusted with, from small step tests."""

import math

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.response import GRID, Response
from passivenet_fmi.cosim.step_test import (
    ROUNDING,
    SUBSTEP_BUDGET,
    Record,
    noise_floor,
    quantum,
    step_test,
)

_DEFAULT_CONSTANT_STEP = 2.0**-8
_SHORTEST_CONSTANT_STEP = 2.0**-16
_SCREENING_STEPS = 1024
_MAX_RESIZES = 10
_MAX_ROUNDS = 60
# An input that shows no effect is stepped to at most this many times its nominal value. Most FMUs
# leave that at one, and a million reaches the forces, powers and pressures of machines in SI units.
_LARGEST_BLIND_STEP = 1e6


def survey(
    plant: Plant,
    *,
    until: float | Floats = math.inf,
    accuracy: float = 0.02,
    boldness: float | Floats = 1.0,
) -> list[Response]:
    """Measure every agent's response, without running any of them past `until`.

    A step is safe where halving it changes the response by less than the share `accuracy`.
    `boldness` scales the first input step. An agent that fails at once raises its error.
    """
    return _Survey(plant, until, accuracy, boldness).run()


class _Survey:
    def __init__(
        self, plant: Plant, until: float | Floats, accuracy: float, boldness: float | Floats
    ) -> None:
        limits = plant.limits
        count = len(limits.names)
        self.plant, self.accuracy = plant, accuracy
        self.until = np.broadcast_to(until, count)
        self.constant = limits.constant_step
        self.rest = np.clip(0.0, limits.input_low, limits.input_high)
        above, below = limits.input_high - self.rest, self.rest - limits.input_low
        self.direction = np.where(above >= below, 1.0, -1.0)
        self.room = np.maximum(above, below) / 2
        self.size = 1e-3 * boldness * np.minimum(limits.input_nominal, self.room)
        self.resizes, self.size_before, self.seen_before, self.screened = np.zeros((4, count))

        self.rigid = self.constant & np.isfinite(limits.max_step)
        suggested = np.nan_to_num(limits.suggested_step, nan=_DEFAULT_CONSTANT_STEP)
        self.steps = np.where(self.constant & ~self.rigid, suggested, limits.max_step)
        self.may_lengthen = self.constant & ~self.rigid
        self.unsafe, self.screening, self.needs_spare = np.zeros((3, count), dtype=bool)
        self.noise = np.zeros(count)

    @property
    def first(self) -> Floats:
        return np.where(self.constant, self.steps, GRID[0])

    def run(self) -> list[Response]:
        pending = np.ones(len(self.rest), dtype=bool)
        self.noise = noise_floor(self.plant, self.rest, self.steps, self.first)
        stepped = free = None
        for _ in range(_MAX_ROUNDS):
            new_stepped, new_free, again = self._round(pending)
            stepped = new_stepped if stepped is None else stepped.merged(new_stepped, pending)
            free = new_free if free is None else free.merged(new_free, pending)
            pending = again
            if not pending.any():
                break
        assert stepped is not None and free is not None
        self.unsafe |= pending
        return self._describe(stepped, free)

    def _round(self, pending: Bools) -> tuple[Record, Record, Bools]:
        """Test the pending agents. Return the records, and who must be tested again."""
        plant, first, steps = self.plant, self.first, self.steps
        pushed = self.rest + self.direction * self.size
        # Most steps that are too long show it early, which saves the cost of a whole record.
        screening = pending & self.screening
        budget = np.where(screening, _SCREENING_STEPS, SUBSTEP_BUDGET)
        affordable = np.minimum(self.until, budget * steps)
        stepped = step_test(
            plant, pushed, steps, pending, first=first, until=affordable, noise=self.noise
        )
        until = stepped.horizon
        free = step_test(plant, self.rest, steps, pending, first=first, until=until)
        hopeless = pending & free.failed & (free.ends == 0)
        for agent in np.flatnonzero(hopeless):
            if self._cannot_start(int(agent)):
                raise plant.faults[int(agent)]
        halved = pending & ~self.rigid & ~hopeless
        # Going on to where the whole step failed shows whether its length was to blame.
        further = np.where(stepped.failed, 2 * until, until)
        finer = step_test(plant, pushed, steps / 2, halved, first=first, until=further, pieces=2)

        too_bold = pending & stepped.failed & ~free.failed & (self.resizes < 3) & (stepped.ends < 4)
        shorten = self._too_long(stepped, finer, halved & ~too_bold)
        futile = shorten & ((steps <= 1e-9) | self._counts_calls(stepped, screening))
        shorten &= ~futile
        self.needs_spare |= shorten & plant.limits.has_spare
        self.screening = np.where(pending, shorten, self.screening)
        screened = screening & (until >= affordable / 2) & ~stepped.rested
        trusted = pending & ~shorten & ~too_bold & ~hopeless & ~screened & ~futile
        self.noise = np.where(trusted, np.maximum(self.noise, quantum(stepped.outputs)), self.noise)
        resized = self._resize(stepped, free, trusted, too_bold)

        # A constant step must also resolve the response, and reach its end.
        free_to_choose = trusted & ~resized & self.constant & ~self.rigid
        quick = np.abs(stepped.outputs[:, 4] - stepped.outputs[:, 0]) > stepped.excursion / 2
        coarse = free_to_choose & quick & (steps > _SHORTEST_CONSTANT_STEP)
        cut_short = (until >= SUBSTEP_BUDGET * steps / 2) & ~stepped.rested
        lengthen = free_to_choose & self.may_lengthen & cut_short & ~coarse
        self.may_lengthen &= ~(shorten | coarse)

        longest = np.minimum(steps, np.maximum(until, first))
        self.steps = np.select([shorten | coarse, lengthen], [longest / 4, steps * 64], self.steps)
        self._keep_own_step(futile)
        again = futile | shorten | screened | coarse | lengthen | resized | hopeless
        return stepped, free, again & ~self.needs_spare

    def _counts_calls(self, stepped: Record, screening: Bools) -> Bools:
        """Who moves as far in the same number of steps, although they are now much shorter."""
        same = np.abs(stepped.excursion - self.screened) < 0.01 * self.screened
        self.screened = np.where(screening, stepped.excursion, self.screened)
        moves = np.abs(np.diff(stepped.outputs))[np.arange(len(same)), stepped.ends - 1]
        return np.asarray(screening & same & (moves > 0.4 * stepped.excursion) & ~stepped.failed)

    def _keep_own_step(self, futile: Bools) -> None:
        """Stop halving where each call is one step of the FMU's own, whatever length is asked."""
        limits = self.plant.limits
        declared = self.constant & np.isfinite(limits.suggested_step)
        own = np.where(
            self.constant, np.nan_to_num(limits.suggested_step, nan=1.0), limits.max_step
        )
        self.steps = np.where(futile, own, self.steps)
        self.rigid |= futile
        self.unsafe |= futile & ~declared

    def _cannot_start(self, agent: int) -> bool:
        """Whether an agent that failed in its first step has nothing left to try."""
        if not self.constant[agent] or self.rigid[agent]:
            return agent in self.plant.faults
        # Some FMUs accept their own default step and no other.
        self.rigid[agent] = True
        suggested = self.plant.limits.suggested_step[agent]
        self.steps[agent] = _SHORTEST_CONSTANT_STEP if np.isnan(suggested) else suggested
        return False

    def _too_long(self, stepped: Record, finer: Record, checked: Bools) -> Bools:
        """Whose record changes when the step is halved."""
        insists = checked & self.constant & finer.failed & (finer.ends == 0) & (stepped.ends > 0)
        self.rigid |= insists
        shared = np.arange(stepped.times.shape[1]) <= np.minimum(stepped.ends, finer.ends)[:, None]
        gap = np.where(shared, np.abs(stepped.outputs - finer.outputs), 0.0).max(axis=1)
        size = np.minimum(stepped.excursion, finer.excursion)
        solver_noise = 4 * self.noise + 1e-6 * np.abs(finer.outputs[:, 0])
        differs = gap > self.accuracy * size + np.minimum(solver_noise, size / 4 + 8 * self.noise)
        cured = stepped.failed & (finer.ends > stepped.ends)
        return np.asarray(checked & ~insists & (differs | cured))

    def _resize(self, stepped: Record, free: Record, trusted: Bools, too_bold: Bools) -> Bools:
        """Enlarge input steps whose response is lost in noise, and shrink those that fail."""
        seen = np.abs(self._difference(stepped, free)).max(axis=1)
        wanted = np.maximum(3e3 * self.noise, 1e-6 * np.abs(stepped.outputs).max(axis=1))
        wanted = np.maximum(wanted, 1e-5 * stepped.excursion)
        blind = np.minimum(self.room, _LARGEST_BLIND_STEP * self.plant.limits.input_nominal)
        room = np.where(seen > self._floor(free), self.room, blind)
        faint = trusted & (seen <= wanted) & (self.size < room) & (self.resizes < _MAX_RESIZES)
        faint &= ~stepped.failed
        # A response that no longer grows with the step has saturated; the last one was better.
        saturated = trusted & (self.seen_before > 25 * self.noise) & (self.resizes < _MAX_RESIZES)
        saturated &= seen * self.size_before < 0.3 * self.seen_before * self.size
        faint &= ~saturated
        growth = np.clip(2 * wanted / np.maximum(seen, 1e-300), 4, 30)
        smaller = np.where(saturated, self.size_before, self.size / 1e3)
        self.size_before = np.where(faint, self.size, self.size_before)
        self.seen_before = np.where(faint, seen, self.seen_before)
        self.size = np.select(
            [faint, too_bold | saturated],
            [np.minimum(growth * self.size, room), smaller],
            self.size,
        )
        self.resizes = np.where(saturated, _MAX_RESIZES, self.resizes + (faint | too_bold))
        return np.asarray(faint | too_bold | saturated)

    def _floor(self, free: Record) -> Floats:
        return np.asarray(4 * self.noise + 8 * ROUNDING * np.abs(free.outputs[:, 0]))

    @staticmethod
    def _difference(stepped: Record, free: Record) -> Floats:
        columns = np.minimum(
            np.arange(stepped.times.shape[1]), np.minimum(stepped.ends, free.ends)[:, None]
        )
        return np.take_along_axis(stepped.outputs - free.outputs, columns, axis=1)

    def _describe(self, stepped: Record, free: Record) -> list[Response]:
        rows = np.arange(len(self.rest))
        times = stepped.times
        ends = np.maximum(np.minimum(stepped.ends, free.ends), 1)
        horizon = times[rows, ends]
        difference = self._difference(stepped, free)
        reach = np.maximum.accumulate(np.abs(difference), axis=1)
        full = reach[:, -1]
        floor = self._floor(free)
        moves = np.abs(np.diff(difference, axis=1))
        last, before = moves[rows, ends - 1], moves[rows, np.maximum(ends - 2, 0)]

        runs_away = stepped.ran_away
        stable = stepped.rested | (~runs_away & (np.maximum(last, before) < 0.02 * full))
        integrates = ~stable & ~runs_away & (full > 1.4 * reach[rows, ends - 1])
        at_once = reach[:, 1] * ((reach[:, 2] < 1.1 * reach[:, 1]) & (reach[:, 1] < 0.99 * full))
        risen = reach >= (at_once + 0.63 * (full - at_once))[:, None]
        rise_time = times[rows, np.maximum(risen.argmax(axis=1), 1)]
        growth = np.log(np.maximum(full / np.maximum(reach[rows, ends - 1], 1e-300), 2.0))
        time_scale = np.select(
            [runs_away, integrates | (full <= floor)],
            [horizon / 2 / growth, np.minimum(horizon, np.maximum(1.0, 64 * self.first))],
            rise_time,
        )
        last_move = _last_visible(times, moves, np.maximum(1e-3 * full, floor))
        own_moves = np.abs(np.diff(free.outputs))
        last_own = _last_visible(times, own_moves, np.maximum(1e-3 * free.excursion, floor))
        # Motion long after the response is over, if it ends, is an event within its interval.
        event = (last_own > 4 * last_move) & stepped.rested
        last_move = np.where(event, 2 * last_own, last_move)
        usual = np.where(integrates, np.minimum(self.plant.limits.usual_duration, horizon), 0.0)
        settling_time = np.maximum(np.where(stable, last_move, usual), time_scale)
        longest_step = np.where(stable | integrates | (full <= floor), np.inf, time_scale / 2)
        rising = self.direction * difference[rows, ends] >= -floor
        free_motion = np.where(
            times <= 4 * settling_time[:, None], np.abs(free.outputs - free.outputs[:, :1]), 0.0
        ).max(axis=1)

        log_grid = np.log(GRID)
        responses = []
        for i in rows:
            span = slice(1, ends[i] + 1)
            known = times[i, span] <= (4 * time_scale[i] if runs_away[i] else np.inf)
            logs = _on_grid(times[i, span][known], reach[i, span][known], floor[i], integrates[i])
            logs -= math.log(self.size[i])
            at = horizon[i] if stable[i] else time_scale[i]
            responses.append(
                Response(
                    sensitivity=np.exp(logs).tolist(),
                    input_step=float(self.size[i]),
                    start_output=float(free.outputs[i, 0]),
                    resting_output=float(free.outputs[i, -1 if stable[i] else 0]),
                    free_motion=float(free_motion[i]),
                    noise=float(self.noise[i]),
                    time_scale=float(time_scale[i]),
                    settling_time=float(settling_time[i]),
                    horizon=float(horizon[i]),
                    slope=math.exp(-np.interp(math.log(at), log_grid, logs)),
                    stable=bool(stable[i]),
                    runs_away=bool(runs_away[i]),
                    rising=bool(rising[i] or not stable[i]),
                    safe_step=float(self.steps[i]),
                    rigid=bool(self.rigid[i]),
                    longest_step=float(longest_step[i]),
                    needs_spare=bool(self.needs_spare[i]),
                    ignores_input=bool(full[i] <= floor[i]),
                    warning=self._warning(int(i)),
                )
            )
        return responses

    def _warning(self, agent: int) -> str | None:
        limits, step = self.plant.limits, self.steps[agent]
        if self.unsafe[agent]:
            return (
                "no step gives the same response as half of it, so the FMU's outputs may be "
                "wrong; set `step` to what its vendor advises"
            )
        if not self.constant[agent] and step < limits.max_step[agent]:
            return f"the FMU is inaccurate with long steps, so they are limited to {step:.3g} s"
        return None


def _last_visible(times: Floats, moves: Floats, threshold: Floats) -> Floats:
    """The start of the last interval in which each agent moved by more than its threshold."""
    return np.asarray(np.where(moves > threshold[:, None], times[:, :-1], 0.0).max(axis=1))


def _on_grid(times: Floats, reach: Floats, floor: float, integrates: bool) -> Floats:
    """The logarithm of the response on the common grid, filled in where it was not seen."""
    seen = reach > floor
    if not seen.any():
        return np.asarray(np.log(max(floor, 1e-12) * np.minimum(GRID, 1.0)))
    log_grid, log_times, logs = np.log(GRID), np.log(times[seen]), np.log(reach[seen])
    result = np.interp(log_grid, log_times, logs)
    # A straight line back to zero overestimates, which is the safe side; feedthrough stays level.
    if not (seen[0] and len(logs) > 1 and logs[1] - logs[0] < 0.1):
        result += np.minimum(log_grid - log_times[0], 0.0)
    if integrates:
        power = (logs[-1] - logs[-2]) / math.log(2) if len(logs) > 1 else 1.0
        result += min(power, 3.0) * np.maximum(log_grid - log_times[-1], 0.0)
    return np.asarray(result)
