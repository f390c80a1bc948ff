"""Co-simulate a design from the agents' initial states, and record what it does."""

import time
from dataclasses import dataclass, replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.observers import Thinned
from passivenet_fmi.cosim.response import GRID
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.settling import Settling, kicked, settle
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.cosim.transient import TransientMeter
from passivenet_fmi.model.goal import Goal, Transient

# `Settling.time` refers to this distance from rest, as a share of epsilon.
_SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class Checked:
    """The trajectory's inputs are the network's u. `ticks` were run with sampled controllers."""

    settling: Settling
    trajectory: Trajectory
    max_steps: Floats
    transient: Transient
    ticks: int | None = None


def check(loop: ClosedLoop, goal: Goal, timing: Timing | None = None) -> Checked:
    """See whether and where a loop that has just started settles, sampled if it has a `timing`."""
    state, epsilon, began = loop.state, goal.epsilon, time.perf_counter()
    most = int(np.clip(1_000_000 // loop.wiring.agent_count, 200, 4000))
    # A sampled run has a row for every tick, and its transient must not be thinned for its tail.
    rows = Thinned(most, spacing=0.0 if timing is None else 6 / most)
    rows.observe(state)
    sampled = None if timing is None else loop.sample(timing)
    meter, warnings = TransientMeter(loop, goal), loop.step_warnings(timing)
    settling = settle(loop, epsilon, [rows, meter])
    ticks = None if sampled is None else sampled.ticks
    if sampled is not None and loop.sampled is None:
        warnings.append(
            f"The sampled loop was run for {ticks:,} ticks, to t = "
            f"{sampled.ticks * sampled.timing.period:.4g} s. What still moved by then was far "
            "slower than the period and the delay, and was followed to rest with the same "
            "controllers, unsampled."
        )
    arrays, transient = rows.arrays(), meter.figures
    if settling.failure is None:
        if timing is not None:
            loop.sample(timing)
        rested, settling = settling, kicked(loop, settling, epsilon, [rows, meter])
        if settling.outputs is not rested.outputs:
            arrays, transient = rows.arrays(), meter.figures
    if settling.failure is not None:
        transient = transient._replace(time_to_goal=None)
    times, outputs, inputs = arrays
    distance = max(_SETTLED * epsilon, 2 * settling.noise)
    last_away = np.flatnonzero(np.abs(outputs - settling.outputs).max(axis=1) > distance)
    trajectory = Trajectory(
        names=loop.wiring.names,
        time=times,
        outputs=outputs,
        inputs=inputs,
        steps=state.steps,
        warnings=tuple(warnings + (_unresolved(loop) if timing is None else [])),
        stepping_seconds=time.perf_counter() - began,
    )
    settled_at = float(times[min(int(last_away.max(initial=-1)) + 1, len(times) - 1)])
    return Checked(replace(settling, time=settled_at), trajectory, loop.max_steps, transient, ticks)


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
