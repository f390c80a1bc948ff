"""The co-simulations that run beside the agents, in their process."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.loop import Circuit, Loop, expected_duration
from passivenet_fmi.cosim.recording import Reporter, Thinned
from passivenet_fmi.cosim.response import Response, column
from passivenet_fmi.cosim.settling import Settling, kick, settle
from passivenet_fmi.cosim.step_test import ROUNDING
from passivenet_fmi.cosim.survey import survey
from passivenet_fmi.cosim.trajectory import Trajectory

_DEFAULT_SHARE = 1e-4
# In a loop that contracts, the error in the outputs comes to about the local error of a step.
_LOCAL_SHARE = 0.75


@dataclass(frozen=True)
class Followed:
    steps: int
    stepping_seconds: float
    agent_warnings: tuple[str | None, ...]
    warning: str | None


def follow(
    plant: Plant,
    emit: Callable[[tuple[Floats, Floats]], None],
    *,
    circuit: Circuit,
    gains: Floats,
    stop: float,
    interval: float | None,
    tolerance: float | None,
) -> Followed | list[int]:
    """Follow the network until `stop`, and emit its outputs in blocks of rows.

    If some agents must be run in their spare way, nothing is emitted and they are returned.
    """
    responses = survey(plant, until=stop, accuracy=0.02 if tolerance is None else 2e-3)
    if inaccurate := [agent for agent, response in enumerate(responses) if response.needs_spare]:
        return inaccurate
    reporter = Reporter(emit, stop, interval)
    loop = Loop(plant, responses, circuit, gains, duration=stop, observer=reporter, following=True)
    motion = max(np.abs(loop.edge_errors).max(), column(responses, "free_motion").max())
    floor = max(4 * loop.noise, 64 * ROUNDING * float(np.abs(loop.outputs).max()), 1e-300)
    aim = _LOCAL_SHARE * (tolerance or _DEFAULT_SHARE * float(motion))
    # No step can be taken back, so none may be so long that it skips what the agents do later.
    longest = stop / 128
    start, worst = loop.outputs, 0.0
    began = time.perf_counter()
    while (left := stop - loop.time) > 1e-12 * stop:
        if loop.master.steps % 32 == 0:
            # A loop that diverges would otherwise need ever more steps.
            travel = float(np.abs(loop.outputs - start).max())
            local = max(aim, floor, (1e-8 if tolerance else _DEFAULT_SHARE) * travel)
        error = loop.advance(local, left if left < longest else min(longest, left / 2))
        if loop.time > loop.quickest / 64:
            worst = max(worst, error / local)
    seconds = time.perf_counter() - began
    reporter.flush()
    warning = None
    if tolerance is not None and tolerance < floor:
        warning = f"The tolerance is below the noise of the outputs, about {floor:.2g}."
    elif worst > 30:
        cause = (
            f"an agent's constant step of {loop.constant_step:.3g} s is too long for these gains"
            if loop.constant_step
            else "an output changed abruptly, and no step can be taken back"
        )
        warning = f"A step's error was {worst:.0f} times the tolerance: {cause}."
    warnings = tuple(response.warning for response in responses)
    return Followed(loop.master.steps, seconds, warnings, warning)


@dataclass(frozen=True, eq=False)
class Checked:
    settling: Settling
    trajectory: Trajectory
    max_steps: Floats


def check(
    plant: Plant,
    _: object = None,
    *,
    responses: Sequence[Response],
    circuit: Circuit,
    gains: Floats,
    epsilon: float,
) -> Checked:
    """Run the network from its start, and see whether and where it settles."""
    rows = Thinned(max_rows=int(np.clip(1_000_000 // circuit.wiring.agent_count, 200, 4000)))
    loop = Loop(
        plant, responses, circuit, gains, duration=expected_duration(responses), observer=rows
    )
    began = time.perf_counter()
    settling = settle(loop, epsilon)
    if settling.failure is None:
        times, outputs = rows.arrays()
        settling = kick(loop, settling, epsilon)
    if settling.failure is not None or settling.warning is not None:
        times, outputs = rows.arrays()
    trajectory = Trajectory(
        names=circuit.wiring.names,
        time=times,
        outputs=outputs,
        steps=loop.master.steps,
        stepping_seconds=time.perf_counter() - began,
    )
    return Checked(settling, trajectory, loop.max_steps)
