"""Follow a network accurately through a given stretch of time."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.accuracy import AlongPath
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.observers import Reporter
from passivenet_fmi.cosim.response import Response, column
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.plant.interface import Plant

# A warning is given where one step's error, or the sum over all swings, is this many tolerances.
_ABRUPT, _ADDED_UP = 30.0, 3.0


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
    responses: Sequence[Response],
    interconnection: Interconnection,
    gains: Floats,
    stop: float,
    interval: float | None,
    tolerance: float | None,
) -> Followed:
    """Follow the network until `stop`, and emit its outputs in blocks of rows."""
    loop = ClosedLoop(plant, responses, interconnection, gains, duration=stop)
    state, reporter = loop.state, Reporter(emit, stop, interval)
    reporter.observe(state)
    motion = float(max(np.abs(loop.edge_errors).max(), column(responses, "free_motion").max()))
    # The first steps meet the jump of the inputs from zero, which is no error.
    accuracy = AlongPath(
        state, tolerance, stop=stop, motion=motion, noise=loop.noise, from_time=loop.quickest / 64
    )
    began = time.perf_counter()
    # Constant steps go on to the first tick that is not before the end.
    loop.run(accuracy, [reporter], until=stop + state.tick / 2)
    seconds = time.perf_counter() - began
    reporter.flush()
    warnings = tuple(response.warning for response in responses)
    return Followed(state.steps, seconds, warnings, _warning(accuracy, tolerance, state.tick))


def _warning(accuracy: AlongPath, tolerance: float | None, tick: float) -> str | None:
    if tolerance is not None and tolerance < accuracy.floor:
        return f"The tolerance is below the noise of the outputs, about {accuracy.floor:.2g}."
    if accuracy.worst > _ABRUPT:
        cause = (
            f"an agent's constant step of {tick:.3g} s is too long for these gains"
            if tick
            else "an output changed abruptly, and no step can be taken back"
        )
        return f"A step's error was {accuracy.worst:.0f} times the tolerance: {cause}."
    if (swings := accuracy.swings).total > _ADDED_UP:
        return (
            f"The outputs swing {swings.count:,} times, and errors add up over the swings: expect "
            f"about {2 * swings.total:.0f} times the tolerance at the end."
        )
    return None
