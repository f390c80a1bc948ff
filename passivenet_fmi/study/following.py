"""The part of a simulation that runs beside the agents."""

from collections.abc import Callable
from typing import Any

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.following import Followed, follow
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.survey import PRECISE, ROUGH, survey


def survey_and_follow(
    plant: Plant,
    emit: Callable[[tuple[Floats, Floats]], None],
    *,
    stop: float,
    tolerance: float | None,
    **network: Any,
) -> Followed | list[int]:
    """Measure the agents, and follow the network until `stop`.

    If some agents must be run through model exchange, nothing is emitted and they are returned.
    """
    responses = survey(plant, until=stop, accuracy=ROUGH if tolerance is None else PRECISE)
    if inaccurate := [
        agent for agent, response in enumerate(responses) if response.needs_model_exchange
    ]:
        return inaccurate
    return follow(plant, emit, responses=responses, stop=stop, tolerance=tolerance, **network)
