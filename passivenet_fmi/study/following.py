"""The part of a simulation that runs beside the agents."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.following import Followed, follow
from passivenet_fmi.cosim.observers import Rows
from passivenet_fmi.cosim.response import GRID, Response, by_signal, column
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.trials import STEPS_TO_A_SWING
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.script import Script
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.survey import PRECISE, ROUGH, survey

# No passive agent moves faster under a step than it does at first. This much faster is no noise.
_FASTER = 1.5
# At most this many agents are tested for resonances, and this many steps are spent on one.
_MOST_TESTED, _MOST_STEPS = 32, 300_000


def survey_and_follow(
    plant: Plant,
    emit: Callable[[Rows], None],
    *,
    interconnection: Interconnection,
    gains: Floats,
    stop: float,
    interval: float | None,
    tolerance: float | None,
    timing: Timing | None = None,
    script: Script | None = None,
    moving: bool = False,
) -> Followed | list[int]:
    """Measure the agents, and follow the network until `stop`.

    If some agents must be run through model exchange, nothing is emitted and they are returned.
    """
    responses = survey(plant, until=stop, accuracy=ROUGH if tolerance is None else PRECISE)
    if inaccurate := [
        agent for agent, response in enumerate(responses) if response.needs_model_exchange
    ]:
        return inaccurate
    longest, warnings = (
        (math.inf, ()) if timing else _resonance(plant, responses, interconnection, gains, stop)
    )
    followed = follow(
        plant,
        emit,
        responses=responses,
        interconnection=interconnection,
        gains=gains,
        stop=stop,
        interval=interval,
        tolerance=tolerance,
        timing=timing,
        longest=longest,
        script=script,
        moving=moving,
    )
    return replace(followed, warnings=warnings + followed.warnings)


def _resonance(
    plant: Plant,
    responses: Sequence[Response],
    interconnection: Interconnection,
    gains: Floats,
    stop: float,
) -> tuple[float, tuple[str, ...]]:
    """The longest step that follows a resonance which the loop may undamp, and a warning of it."""
    ports = by_signal(responses)
    rates = np.diff(column(ports, "sensitivity"), prepend=0.0) / np.diff(GRID, prepend=0.0)
    rates *= stop >= GRID
    wiring = interconnection.wiring
    strengths = rates.max(axis=1) * wiring.signals.weighted_degrees(wiring.signal_gains(gains))
    strengths *= (rates.max(axis=1) > _FASTER * rates[:, 0]) & (column(ports, "runs_away") == 0)
    strengths = plant.limits.layout.largest(strengths)
    if not (tested := [a for a in np.argsort(-strengths)[:_MOST_TESTED] if strengths[a]]):
        return math.inf, ()
    # Few simulations need these, and they are slow to import.
    from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
    from passivenet_fmi.probing.linear.small_steps import dynamics_at_start

    dynamics = dynamics_at_start(plant, responses, tested, stop)
    identified = IdentifiedLoop(dynamics, interconnection, gains, np.zeros(len(gains)))
    if (found := identified.resonance_near(identified.suspect_frequency)) is None:
        return math.inf, ()
    step = 2 * math.pi / identified.suspect_frequency / STEPS_TO_A_SWING
    follows = stop / step <= _MOST_STEPS
    how = (
        "The steps follow it, but errors add up over its swings, so the tolerance may not hold."
        if follows
        else f"Following it would take {stop / step:,.0f} steps, so it is stepped over, and any "
        "growth is not shown. An earlier `stop` shows it."
    )
    return step if follows else math.inf, (f"{found}, which these gains may make unstable. {how}",)
