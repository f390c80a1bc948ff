"""Run a design from the start, and see whether and where it settles."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.loop import Circuit, Loop, expected_duration
from passivenet_fmi.cosim.recording import Thinned
from passivenet_fmi.cosim.response import GRID, Response
from passivenet_fmi.cosim.settling import Settling, kick, settle
from passivenet_fmi.cosim.trajectory import Trajectory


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
    step, warnings = loop.constant_step, []
    if step and _loop_gain_within(step, loop) > 2:
        warnings.append(
            f"An agent's constant step of {step:.3g} s is too long to resolve the loop at these "
            "gains, so it may be the master's own damping that settles it. A plain sampled loop at "
            "that step is likely to be unstable. Set a shorter `step` if the FMU allows one."
        )
    trajectory = Trajectory(
        names=circuit.wiring.names,
        time=times,
        outputs=outputs,
        steps=loop.master.steps,
        warnings=tuple(warnings),
        stepping_seconds=time.perf_counter() - began,
    )
    return Checked(settling, trajectory, loop.max_steps)


def _loop_gain_within(step: float, loop: Loop) -> float:
    """Feedthrough is left out, since no shorter step would resolve it."""
    reach = loop.sensitivities.at(step) - loop.sensitivities.at(GRID[0])
    return float((loop.coupling.local_gains * reach).max())
