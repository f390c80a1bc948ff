"""Survey agents with several ports: each port alone, and then how the ports are coupled."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
# Two ports' own effects are faint below this share of their effects on each other.
_FAINT = 1e-4
_LEVELS = ("start_output", "resting_output", "free_motion", "noise")
_LOG_GRID = np.log(GRID)


def survey_ports(plant: Plant, survey: Survey, until: Floats) -> dict[int, Response]:
    """`survey` measures agents with one port."""
    count, numbers = len(plant.limits.names), range(plant.limits.ports)

    def measure(inlet: int, outlet: int, agents: Iterable[int]) -> dict[int, Response]:
        which = np.isin(np.arange(count), list(agents))
        batches = survey(OnePort(plant, inlet, outlet, which)) if which.any() else ()
        return {agent: response for batch in batches for agent, response in batch.items()}

    def borrow(port: int, agents: set[int]) -> None:
        """An input that hardly moves its own output takes its scales from one that it does move."""
        for outlet in (outlet for outlet in numbers if outlet != port):
            for agent, other in measure(port, outlet, agents).items():
                if not other.ignores_input:
                    levels = {field: getattr(ports[port][agent], field) for field in _LEVELS}
                    ports[port][agent] = replace(other, rising=True, **levels)
                    agents.remove(agent)

    everyone = np.flatnonzero(~np.broadcast_to(plant.limits.setpoints, count)).tolist()
    ports = [measure(port, port, everyone) for port in numbers]
    for port in numbers:
        borrow(port, {agent for agent in everyone if ports[port][agent].ignores_input})
    found, faint = _couple(plant, ports, everyone, until)
    for port in numbers:
        borrow(port, {agent for agent in faint if faint[agent][port]})
    return found | _couple(plant, ports, list(faint), until)[0]


def _couple(
    plant: Plant, ports: Sequence[Mapping[int, Response]], agents: Sequence[int], until: Floats
) -> tuple[dict[int, Response], dict[int, Bools]]:
    """These agents' responses, and the faint ports of those that have any."""
    found = {agent: Response.of_ports([port[agent] for port in ports]) for agent in agents}
    faint: dict[int, Bools] = {}
    if not (usable := [agent for agent in agents if not found[agent].needs_model_exchange]):
        return found, faint
    which = np.isin(np.arange(len(until)), usable)
    responses = [found[agent if use else usable[0]] for agent, use in enumerate(which)]
    times, free, effects, counts = _cross_steps(plant, responses, which, until)
    nominals = plant.limits.layout.by_agent(plant.limits.input_nominal)
    for agent in usable:
        seen = agent, slice(counts[agent])
        if (own := _faint(effects[seen], nominals[agent])).any():
            faint[agent] = own
        found[agent] = _coupled(found[agent], times[seen], free[seen], effects[seen])
    return found, faint


def _faint(effects: Floats, nominals: Floats) -> Bools:
    """The ports whose own effect is as nothing beside the way round through another port."""
    peaks = np.abs(effects).max(axis=0, initial=0.0)
    moves = peaks * nominals
    own, shares = peaks.diagonal(), moves.diagonal() / np.maximum(moves.max(axis=1), 1e-300)
    dwarfed = _FAINT * peaks * peaks.T > np.outer(own, own)
    return np.asarray((dwarfed & (shares[:, None] < shares)).any(axis=1))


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
