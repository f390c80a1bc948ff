"""Experiments on agents that end on a ramp: hold an input, and read the rate that it leads to."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.response import (
    GRID,
    SUBSTEP_BUDGET,
    Response,
    by_signal,
    column,
    ramp_time,
)
from passivenet_fmi.cosim.rest import ROUNDING, SLOWEST_MODE
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.cosim.settling import earliest_rest
from passivenet_fmi.cosim.state import OwnClocks, State
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.experiment import Aim, Finished
from passivenet_fmi.probing.procedures import columns
from passivenet_fmi.probing.step_response import COARSE, record

# In multiples of the time that the survey's step took to become a ramp: from when a rate counts,
# and for how long one that still changes is followed.
SETTLED, _PATIENCE = 4.0, 1024.0
# No rate is wanted more closely than this share of itself, and this share is always claimed.
_FINEST = 1e-7
# A rate has converged on the evidence of two octaves of time.
_WINDOW = 2 * COARSE + 1
# Changes that fall by this factor in an octave have an end in sight.
_FADING = 0.75
# The first part of a way, up to this share, says nothing of how the rate depends on the level.
_FIRST_PART = 1 / 64


def measure_rates(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Aim]
) -> Iterator[dict[int, Finished | FmuError]]:
    """Each sample has a rate for its output. `Lab` and `PortLab` say what an experiment asks."""
    limits, steps = plant.limits, column(responses, "safe_step")
    layout = limits.layout
    everyone, (inputs, reach, _, resolution) = columns(
        dict(enumerate(experiments)), layout.agents, layout.ports
    )
    inputs = np.clip(inputs, limits.input_low, limits.input_high)
    ramps, scales = np.array(list(map(ramp_time, responses))), column(responses, "time_scale")
    known = np.where(np.isfinite(ramps), ramps, 0.0)
    earliest = np.max([4 * SETTLED * known, earliest_rest(limits, responses), 64 * scales], axis=0)
    until = np.max([4 * column(responses, "horizon"), _PATIENCE * known, 4 * earliest], axis=0)

    rest = np.clip(0.0, limits.input_low, limits.input_high)
    state = OwnClocks.started(plant, rest, steps, everyone)
    first = np.where(state.tick > 0, state.tick, np.maximum(scales / 64, GRID[0]))
    watch = _Watch(
        state,
        NOISE_GAIN * column(by_signal(responses), "noise"),
        (earliest, until),
        reach * (ramps < np.inf) if layout.ports == 1 else np.zeros(layout.signals),
        resolution,
    )
    until = np.minimum(np.maximum(until, SLOWEST_MODE), 8 * SUBSTEP_BUDGET * steps)
    _, counts = record(
        plant, state, inputs, first=first, per_octave=COARSE, until=until, observers=[watch]
    )
    table, outcomes = np.array(watch.rows), dict[int, Finished | FmuError]()
    for agent, response in enumerate(responses):
        fault, held, converged = (
            plant.faults.get(agent),
            layout.by_agent(inputs)[agent],
            watch.converged[agent],
        )
        own = slice(layout.ports * agent, layout.ports * (agent + 1))
        rows = table[: counts[agent], :, own].T if len(table) else np.zeros((1, 4, 0))
        found: Sample | PortSample | None = None
        if layout.ports == 1:
            found = _sample(response, float(held), rows[0], reach[agent], converged, fault is None)
        elif converged and not response.runs_away:
            found = _port_sample(held, rows)
        if found is not None:
            outcomes[agent] = Finished(found, None)
        elif fault is not None and not counts[agent]:
            outcomes[agent] = fault
        else:
            end = f"it fails ({fault.cause})" if fault else "its rate still changes"
            evidence = f"with its input held, after {state.time[agent]:.3g} s {end}"
            outcomes[agent] = Finished(NoSteadyState(evidence), None)
    yield outcomes


def rate_slope(response: Response) -> float:
    """About how much more input it takes to move one port's output faster by one."""
    time = ramp_time(response)
    time = SETTLED * (time if np.isfinite(time) else response.time_scale)
    return time / float(Sensitivities([response]).at(time)[0])


class _Watch:
    """Keeps a row for each step: the times, the rates, their noise, and the ways travelled.

    It stops an agent that has gone as far as `reach`: within the `span` of time, once its rate has
    `converged`, and after that in any case.
    """

    def __init__(
        self,
        state: OwnClocks,
        noise: Floats,
        span: tuple[Floats, Floats],
        reach: Floats,
        resolution: Floats,
    ) -> None:
        self.rows: list[Floats] = []
        self.converged = np.zeros(len(state.running), dtype=bool)
        self._noise, (self._earliest, self._latest), self._reach = noise, span, reach
        self._resolution, self._before = resolution, state.outputs
        self._origin: Floats | None = None
        self._rates: deque[Floats] = deque(maxlen=_WINDOW)

    def observe(self, state: State) -> None:
        assert isinstance(state, OwnClocks)
        outputs, h = state.outputs, state.spread(state.last_step)
        # The first step holds any feedthrough, which is no travel.
        self._origin = outputs if self._origin is None else self._origin
        rates, travel = (outputs - self._before) / h, np.abs(outputs - self._origin)
        noise = (self._noise + ROUNDING * np.abs(outputs)) / h + _FINEST * np.abs(rates) / 4
        self.rows.append(np.array([state.spread(state.time), rates, noise, travel]))
        self._before = outputs
        self._rates.append(rates)
        if len(self._rates) == _WINDOW:
            changes = np.abs(np.diff(self._rates, axis=0))
            fading = changes[-1] <= np.maximum(_FADING * changes[-1 - COARSE], noise)
            close = changes[-COARSE:].sum(axis=0) <= np.maximum(self._resolution, 2 * noise)
            # An agent that hardly moves is not waited for.
            far = (travel >= self._reach) | (
                np.abs(rates) * SLOWEST_MODE < _FIRST_PART * self._reach
            )
            steady, far = (~state.layout.largest(~flags) for flags in (fading & close, far))
            self.converged |= state.running & steady & far & (state.time >= self._earliest)
            state.stop(self.converged | (far & (state.time >= self._latest)))


def _sample(
    response: Response, held: float, rows: Floats, reach: float, converged: bool, whole: bool
) -> Sample | None:
    """The sample covers all rates on the way to the formation's level, and the one at the end."""
    times, rates, noise, travel = rows
    if len(times) < _WINDOW or (response.runs_away and not response.ignores_input):
        return None
    ramp = response.time_scale if response.ignores_input else ramp_time(response)
    reached = times[min(int(np.searchsorted(np.maximum.accumulate(travel), reach)), len(times) - 1)]
    settled = times >= max(SETTLED * ramp, _FIRST_PART * reached, times[1])
    counted, changes, left = settled & (times <= reached), np.abs(np.diff(rates)), 0.0
    last, before = changes[-1], changes[-1 - COARSE]
    if converged or (whole and last <= max(_FADING * before, noise[-1])):
        counted[-1 - COARSE :] = True
        left = 0.0 if converged else COARSE * last / (1 - _FADING)
    elif settled.sum() >= _WINDOW:
        # The rate changes for ever, or until the agent fails: it depends on the level.
        counted[np.flatnonzero(settled)[:_WINDOW]] = True
    elif whole and ramp == np.inf:
        return _accelerating(response, held, rows)
    else:
        return None
    low, high = (rates - noise)[counted].min(), (rates + noise)[counted].max()
    return Sample(held, float(low + high) / 2, 0.0, float(high - low) / 2 + float(left))


def _port_sample(held: Floats, rows: Floats) -> PortSample:
    """The sample covers the last rates of each port, and what is left of their fading changes."""
    rates, noise = rows[:, 1:3, -1 - COARSE :].swapaxes(0, 1)
    low, high = (rates - noise).min(axis=1), (rates + noise).max(axis=1)
    left = (
        COARSE * np.maximum(np.abs(rates[:, -1] - rates[:, -2]) - noise[:, -1], 0) / (1 - _FADING)
    )
    fields = held, (low + high) / 2, np.zeros(len(held)), (high - low) / 2 + left
    return PortSample(*(tuple(field.tolist()) for field in fields))


def _accelerating(response: Response, held: float, rows: Floats) -> Sample | None:
    """A mass with no drag keeps any rate under one input. Its acceleration says how far that is."""
    times, rates, noise, _ = rows[:, -3:]
    measured = Sensitivities([response])
    effects = np.diff([measured.at(float(time))[0] for time in times]) / np.diff(times)
    if not effects[1] > 1.2 * effects[0]:
        return None
    excess = (abs(rates[2] - rates[1]) + noise[1:].sum()) / (effects[1] - effects[0])
    return Sample(held, float(rates[2]), 2 * float(excess), float(noise[2]))
