"""Follow a network accurately through a given stretch of time."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.accuracy import AlongPath
from passivenet_fmi.cosim.events import Landings
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.observers import Reporter, Rows
from passivenet_fmi.cosim.playing import Player
from passivenet_fmi.cosim.response import Response, column
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.scripted import ScriptedPlant
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.script import Script
from passivenet_fmi.plant.interface import Plant

# A warning is given where one step's error, or the sum over all swings, is this many tolerances.
_ABRUPT, _ADDED_UP = 30.0, 3.0


@dataclass(frozen=True)
class Followed:
    steps: int
    stepping_seconds: float
    agent_warnings: tuple[str | None, ...]
    warnings: tuple[str, ...]


def follow(
    plant: Plant,
    emit: Callable[[Rows], None],
    *,
    responses: Sequence[Response],
    interconnection: Interconnection,
    gains: Floats,
    stop: float,
    interval: float | None,
    tolerance: float | None,
    timing: Timing | None = None,
    longest: float = math.inf,
    script: Script | None = None,
    moving: bool = False,
) -> Followed:
    """Follow the network until `stop`, and emit blocks of rows.

    With a `timing` the controllers are sampled. Without, no step is longer than `longest`.
    """
    period = None if timing is None else timing.period
    scripted = ScriptedPlant(plant, script) if script else None
    loop = ClosedLoop(
        scripted or plant,
        responses,
        interconnection,
        gains,
        duration=stop,
        period=period,
        moving=moving,
    )
    state, player = loop.state, Player(loop, script)
    reporter = Reporter(
        lambda rows: emit(loop.unscaled(rows)),
        state,
        stop,
        interval,
        scripted.recorded if scripted else list,
    )
    motion = float(max(np.abs(loop.edge_errors).max(), column(loop.responses, "free_motion").max()))
    # The first steps meet the jump of the inputs from zero, which is no error.
    accuracy = AlongPath(
        state, tolerance, stop=stop, motion=motion, noise=loop.noise, from_time=loop.quickest / 64
    )
    began = time.perf_counter()
    # Constant steps go on to the first tick that is not before the end.
    until = stop + state.tick / 2
    if timing is None:
        player.play(accuracy, [reporter], until=until, longest=longest)
        warnings = list(filter(None, [_warning(accuracy, tolerance, state.tick)]))
    else:
        loop.sample(timing)
        player.play(accuracy, [reporter], [Landings(interval)] if interval else [], until=until)
        warnings = loop.step_warnings(timing)
    seconds = time.perf_counter() - began
    reporter.finish(state)
    remarks = tuple(response.warning for response in responses)
    return Followed(state.steps, seconds, remarks, tuple(warnings))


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
