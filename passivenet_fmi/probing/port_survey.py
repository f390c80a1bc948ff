"""Survey agents with several ports: each port alone, and then how the ports are coupled."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.cosim.loop import NOISE_GAIN
from passivenet_fmi.cosim.response import GRID, SUBSTEP_BUDGET, Response, column, ramp_time
from passivenet_fmi.cosim.rest import ROUNDING
from passivenet_fmi.cosim.state import OwnClocks
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.views import OnePort
from passivenet_fmi.probing.step_response import COARSE, reading_times, record

Survey = Callable[[Plant], Iterator[dict[int, Response]]]

# The coupling is followed for this many times as long as the ports take to settle, or to ramp.
_FOLLOWED = 32.0
# The symmetric part of a matrix is kept this far from singular, on the scale of its ports. That
# overestimates a response, which is the master's safe side.
_LEAST = 0.02
_LOG_GRID = np.log(GRID)


def survey_ports(plant: Plant, survey: Survey, until: Floats) -> dict[int, Response]:
    """`survey` measures agents with one port."""
    limits = plant.limits
    everyone = ~np.broadcast_to(limits.setpoints, len(limits.names))
    ports = [_survey_input(plant, survey, port, everyone) for port in range(limits.ports)]
    found = {agent: Response.of_ports([port[agent] for port in ports]) for agent in ports[0]}
    usable = everyone.copy()
    usable[list(found)] = [not one.needs_model_exchange for one in found.values()]
    if not usable.any():
        return found
    stand_in = found[int(usable.argmax())]
    responses = [found[agent] if use else stand_in for agent, use in enumerate(usable)]
    times, free, effects, counts = _cross_steps(plant, responses, usable, until)
    for agent in np.flatnonzero(usable).tolist():
        seen = slice(counts[agent])
        found[agent] = _coupled(
            found[agent], times[agent, seen], free[agent, seen], effects[agent, seen]
        )
    return found


def _survey_input(plant: Plant, survey: Survey, port: int, which: Bools) -> dict[int, Response]:
    """An input that does not move its own output takes its scales from one that it does move."""

    def towards(outlet: int, agents: Bools) -> dict[int, Response]:
        batches = survey(OnePort(plant, port, outlet, agents))
        return {agent: response for batch in batches for agent, response in batch.items()}

    found = towards(port, which)
    for outlet in np.delete(np.arange(plant.limits.ports), port).tolist():
        deaf = np.isin(np.arange(len(which)), [a for a, r in found.items() if r.ignores_input])
        for agent, other in towards(outlet, deaf).items() if deaf.any() else ():
            if not other.ignores_input:
                levels = ("start_output", "resting_output", "free_motion", "noise")
                own = {field: getattr(found[agent], field) for field in levels}
                found[agent] = replace(other, rising=True, **own)
    return found


def _cross_steps(
    plant: Plant, responses: Sequence[Response], which: Bools, until: Floats
) -> tuple[Floats, Floats, Floats, list[int]]:
    """By agent: the times, the outputs with no step, what unit steps did, and how many are valid.

    An effect is by time, output and input.
    """
    limits, (count, ports) = plant.limits, (len(responses), plant.limits.ports)
    rest = np.clip(0.0, limits.input_low, limits.input_high)
    upwards = (limits.input_high - rest >= rest - limits.input_low).reshape(count, ports)
    sizes = np.array([one.each("input_step") for one in responses]) * np.where(upwards, 1, -1)
    steps = column(responses, "safe_step")
    ramps = np.nan_to_num([ramp_time(one) for one in responses], posinf=0.0)
    longest = _FOLLOWED * np.maximum(column(responses, "settling_time"), ramps)
    until = np.min([until, longest, column(responses, "horizon"), SUBSTEP_BUDGET * steps], axis=0)
    first = np.where(limits.constant_step, steps, GRID[0])

    def run(shifts: Floats) -> tuple[Floats, Floats]:
        state = OwnClocks.started(plant, rest, steps, which)
        inputs = np.clip(rest + shifts.ravel(), limits.input_low, limits.input_high)
        rows, counts = record(plant, state, inputs, first=first, per_octave=COARSE, until=until)
        return rows[:, 1:].reshape(count, ports, -1), counts.astype(float)

    runs = [run(sizes * (np.arange(ports) == port)) for port in range(-1, ports)]
    length = max(rows.shape[2] for rows, _ in runs)
    free, *stepped = (np.pad(r, ((0, 0), (0, 0), (0, length - r.shape[2]))) for r, _ in runs)
    moves = np.stack(stepped, axis=3) - free[..., None]
    noise = NOISE_GAIN * np.array([one.each("noise") for one in responses])[..., None]
    moves *= np.abs(moves) > (noise + ROUNDING * np.abs(free))[..., None]
    times = first[:, None] * reading_times(COARSE)[:length]
    counts = np.min([counts for _, counts in runs], axis=0).astype(int).tolist()
    return times, free.swapaxes(1, 2), moves.swapaxes(1, 2) / sizes[:, None, None], counts


def _coupled(response: Response, times: Floats, free: Floats, effects: Floats) -> Response:
    if len(times) < 2:
        return response
    ports, logs = len(response.ports), np.log(times)
    own = [np.interp(logs, _LOG_GRID, np.log(port.sensitivity)) for port in response.ports]
    roots = np.exp(np.array(own).T / 2)
    shapes = effects / (roots[:, :, None] * roots[:, None, :])
    # Until an entry shows, it is taken to be what it first shows.
    first = np.take_along_axis(shapes, (shapes != 0).argmax(axis=0)[None], axis=0)
    shapes = np.where(np.logical_or.accumulate(shapes != 0), shapes, first)
    coupling = shapes[np.minimum(logs.searchsorted(_LOG_GRID - 1e-9), len(logs) - 1)]
    coupling[:, np.arange(ports), np.arange(ports)] = 1.0
    least = _least_eigenvalues(shapes[-1])
    return replace(
        response,
        rising=response.rising and not (response.stable and least < -math.sqrt(_LEAST)),
        coupling=np.round(_definite(coupling), 4).ravel().tolist(),
        stiffness=np.linalg.inv(_definite(shapes[-1])).ravel().tolist(),
        free_rates=((free[-1] - free[-2]) / (times[-1] - times[-2])).tolist(),
    )


def _least_eigenvalues(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2))[..., 0] / 2)


def _definite(matrices: Floats) -> Floats:
    lacking = np.maximum(_LEAST - _least_eigenvalues(matrices), 0.0)
    return np.asarray(matrices + np.multiply.outer(lacking, np.eye(matrices.shape[-1])))
