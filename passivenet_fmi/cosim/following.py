"""Follow a network accurately through a given stretch of time."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.loop import Circuit, Loop
from passivenet_fmi.cosim.recording import Reporter
from passivenet_fmi.cosim.response import column
from passivenet_fmi.cosim.step_test import ROUNDING
from passivenet_fmi.cosim.survey import survey

_DEFAULT_SHARE = 1e-4
# In a loop that contracts, the error in the outputs comes to about the local error of a step.
_LOCAL_SHARE = 0.75
_LEAST_SHARE = 1 / 400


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
    start, swings, worst = loop.outputs, _Swings(loop.outputs), 0.0
    began = time.perf_counter()
    while (left := stop - loop.time) > 1e-12 * stop:
        if loop.master.steps % 8 == 0:
            swings.observe(loop.outputs, 8 * max(aim, floor))
            # A loop that diverges would otherwise need ever more steps.
            travel = float(np.abs(loop.outputs - start).max())
            allowed = max(aim, (1e-8 if tolerance else _DEFAULT_SHARE) * travel, floor)
            local = max(allowed * swings.share, floor)
        error = loop.advance(local, left if left < longest else min(longest, left / 2))
        if loop.time > loop.quickest / 64:
            worst = max(worst, error / allowed)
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
    elif swings.total > 3:
        warning = (
            f"The outputs swing {swings.count:,} times, and errors add up over the swings: expect "
            f"about {2 * swings.total:.0f} times the tolerance at the end."
        )
    warnings = tuple(response.warning for response in responses)
    return Followed(loop.master.steps, seconds, warnings, warning)


class _Swings:
    """Counts the times that the outputs have turned back.

    Errors die out with a transient, but add up over a lasting oscillation, by up to twice the
    local error for each swing. A `share` of it that falls faster than 1/count bounds their `total`.
    """

    def __init__(self, outputs: Floats) -> None:
        self._outputs = outputs
        self._heading: Floats | None = None
        self.count, self.total = 0, 0.0

    @property
    def share(self) -> float:
        return max(1 / (1 + 2 * math.pow(self.count, 1.25)), _LEAST_SHARE)

    def observe(self, outputs: Floats, visible: float) -> None:
        move = outputs - self._outputs
        if np.abs(move).max() > visible:
            self._outputs, heading = outputs, move / np.linalg.norm(move)
            if self._heading is None:
                self._heading = heading
            elif heading @ self._heading < -0.5:
                self.total += self.share
                self._heading, self.count = heading, self.count + 1
