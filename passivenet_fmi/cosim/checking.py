"""Co-simulate a design from the agents' initial states, and record what it does."""

import time
from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.cosim.accuracy import AlongPath
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.observers import Rows, Thinned
from passivenet_fmi.cosim.playing import Player
from passivenet_fmi.cosim.response import GRID
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.settling import Settling, kicked, settle
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.cosim.transient import TransientMeter
from passivenet_fmi.model.goal import Goal, Transient
from passivenet_fmi.model.script import Script

# `Settling.time` refers to this distance from rest, as a share of epsilon.
_SETTLED = 0.01
# A script is followed to this share of epsilon.
_FOLLOWED = 2e-3
# The rates of a formation are read over this last share of its settling.
_LAST_STRETCH = 0.05


@dataclass(frozen=True, eq=False)
class Checked:
    """The trajectory's inputs are the network's u. `ticks` were run with sampled controllers.

    `resting_input` is the largest that an agent is given at the end. With several ports, the
    settling has a row for each agent, and the trajectory a column for each signal. `input_span`
    has a row for the least and one for the largest u that each was asked for, at any step.
    """

    settling: Settling
    trajectory: Trajectory
    max_steps: Floats
    transient: Transient
    ticks: int | None = None
    resting_input: float = 0.0
    input_span: Floats | None = None


def check(
    loop: ClosedLoop, goal: Goal, timing: Timing | None = None, script: Script | None = None
) -> Checked:
    """See whether and where a loop that has just started settles, sampled if it has a `timing`.

    A `script` is played to its end first.
    """
    state, epsilon, began = loop.state, goal.epsilon, time.perf_counter()
    most = int(np.clip(1_000_000 // loop.wiring.agent_count, 200, 4000))
    # A sampled run has a row for every tick, and its transient must not be thinned for its tail.
    recorded = loop.scripted.recorded if loop.scripted else list
    rows = Thinned(most, 0.0 if timing is None else 6 / most, recorded)
    rows.observe(state)
    sampled = None if timing is None else loop.sample(timing)
    meter, warnings = TransientMeter(loop, goal), loop.step_warnings(timing)
    played = None
    if script is not None and script.has_changes:
        played = _play(loop, script, epsilon, meter, Thinned(4 * most, 0.0, recorded))
        rows = Thinned(most, 0.0 if timing is None else 6 / most, recorded, origin=state.time)
        rows.add(played.times[-1], played.outputs[-1], state.inputs)
    settling = _settle(loop, epsilon, rows, meter)
    settling = replace(settling, rates=_rates(loop, rows.arrays()))
    ticks = None if sampled is None else sampled.ticks
    if sampled is not None and loop.sampled is None:
        warnings.append(
            f"The sampled loop was run for {ticks:,} ticks, to t = "
            f"{sampled.ticks * sampled.timing.period:.4g} s. What still moved by then was far "
            "slower than the period and the delay, and was followed to rest with the same "
            "controllers, unsampled."
        )
    arrays, transient, span = rows.arrays(), meter.figures, meter.input_span
    # The state that a script ends in is kicked in a run of its own.
    if settling.failure is None and script is None:
        if timing is not None:
            loop.sample(timing)
        rested, settling = settling, kicked(loop, settling, epsilon, [rows, meter])
        settling = replace(settling, rates=rested.rates)
        if settling.outputs is not rested.outputs:
            arrays, transient, span = rows.arrays(), meter.figures, meter.input_span
    if settling.failure is not None:
        transient = transient._replace(time_to_goal=None)
    if played is not None:
        arrays = Rows(*(np.concatenate([a[:-1], b]) for a, b in zip(played, arrays, strict=True)))
        warnings += _interrupted(meter.unreached)
    times, columns, inputs = loop.unscaled(arrays)
    outputs, others = np.hsplit(columns, [loop.wiring.agent_count])
    ports, by_agent = loop.layout.ports, loop.layout.by_agent
    names = script.record_names(loop.wiring.names[::ports]) if script else ()
    moves = outputs * loop.scales - settling.outputs
    moves = moves if state.frame is None else np.array([state.frame(row) for row in moves])
    distance = max(_SETTLED * epsilon, 2 * settling.noise)
    last_away = np.flatnonzero(np.abs(moves).max(axis=1) > distance)
    trajectory = Trajectory(
        names=loop.wiring.names,
        time=times,
        outputs=outputs,
        inputs=inputs,
        steps=state.steps,
        warnings=tuple(warnings + (_unresolved(loop) if timing is None else [])),
        recorded=dict(zip(names, others.T, strict=True)),
        stepping_seconds=time.perf_counter() - began,
    )
    settled_at = float(times[min(int(last_away.max(initial=-1)) + 1, len(times) - 1)])
    held = settling.inputs * loop.scales
    resting = float(np.abs(np.where(loop.plant.limits.setpoints, 0.0, held)).max())
    settling = replace(
        settling,
        time=settled_at,
        inputs=by_agent(held),
        outputs=by_agent(settling.outputs / loop.scales),
        rates=None if settling.rates is None else by_agent(settling.rates / loop.scales),
    )
    steps = loop.max_steps[::ports]
    return Checked(settling, trajectory, steps, transient, ticks, resting, np.array(span))


def _play(
    loop: ClosedLoop, script: Script, epsilon: float, meter: TransientMeter, rows: Thinned
) -> Rows:
    state, player = loop.state, Player(loop, script)
    rows.observe(state)
    player.listeners += [meter.changed, lambda is_event: rows.pin() if is_event else None]
    aim = _FOLLOWED * epsilon / np.sqrt(loop.wiring.edge_count)
    accuracy = AlongPath(state, aim, stop=script.end or 1.0, motion=0.0, noise=loop.noise)
    player.play(accuracy, [rows, meter], until=script.end)
    return rows.arrays()


def _settle(loop: ClosedLoop, epsilon: float, rows: Thinned, meter: TransientMeter) -> Settling:
    try:
        return settle(loop, epsilon, [rows, meter])
    except FmuError as fault:
        state = loop.state
        if not (loop.moving and state.steps):
            raise
        failure = (
            f"by t = {state.time:.3g} s the formation has moved to where an FMU fails "
            f"({fault.place}: {fault.cause}), and its errors have not come to rest"
        )
        return Settling(
            failure=failure,
            inputs=state.inputs,
            outputs=state.outputs,
            time=state.time,
            uncertainty=np.inf,
        )


def _rates(loop: ClosedLoop, rows: Rows) -> Floats | None:
    times, outputs = rows.times, rows.outputs[:, : loop.wiring.agent_count]
    if not loop.moving or len(times) < 2:
        return None
    since = times[-1] - _LAST_STRETCH * (times[-1] - times[0])
    row = int(np.clip(times.searchsorted(since), 1, len(times) - 1)) - 1
    return loop.remaining.part_means((outputs[-1] - outputs[row]) / (times[-1] - times[row]))


def _interrupted(times: list[float]) -> list[str]:
    more = f", and at {len(times) - 1:,} later ones" if len(times) > 1 else ""
    return [
        f"The error was still above 1.05 epsilon at the event at {time:.6g} s{more}. "
        "time_to_goal counts only the time up to such an event."
        for time in times[:1]
    ]


def _unresolved(loop: ClosedLoop) -> list[str]:
    """Warn where a constant step is longer than a plain sampled loop could take."""
    if not loop.state.tick:
        return []
    steps = np.maximum(
        np.where(loop.plant.limits.constant_step, loop.max_steps, 0), loop.state.tick
    )
    # Feedthrough is left out, since no shorter step would resolve it.
    sensitivity = loop.sensitivities.at(steps) - loop.sensitivities.at(GRID[0])
    if (loop.coupling.local_gains * sensitivity).max() <= 2:
        return []
    step = loop.max_steps[loop.plant.limits.constant_step].max()
    return [
        f"An agent's constant step of {step:.3g} s is too long to resolve the loop at these "
        "gains, so it may be the master's own damping that settles it. A plain sampled loop at "
        "that step is likely to be unstable. Set a shorter `step` if the FMU allows one.",
    ]
