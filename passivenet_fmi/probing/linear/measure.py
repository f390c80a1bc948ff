"""Measure local dynamics through the prober, so that they are stored and crashes are contained."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.analysis.dynamics import LocalDynamics, Point
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.linear.small_steps import failure_of, local_dynamics
from passivenet_fmi.probing.prober import Prober


def measure_dynamics(
    prober: Prober, points: Mapping[int, Point], *, travels: bool = False
) -> dict[int, LocalDynamics]:
    """Each agent's dynamics at its point. An FMU that crashes gets a finding that says so.

    Where the formation `travels`, that point is the steady motion under its input.
    """
    if not points:
        return {}
    progress.announce(f"Testing the passivity of {progress.agents(len(points))}")
    outcomes = prober.each(
        partial(_job, travels),
        points,
        encode=LocalDynamics.to_json,
        decode=LocalDynamics.from_json,
        kind="dynamics in motion" if travels else "dynamics",
    )
    return {
        agent: LocalDynamics.failed(failure_of(found)) if isinstance(found, FmuError) else found
        for agent, found in outcomes.items()
    }


def _job(
    travels: bool, plant: Plant, responses: Sequence[Response], points: Sequence[Point]
) -> Iterator[Mapping[int, LocalDynamics]]:
    yield dict(enumerate(local_dynamics(plant, responses, points, travels=travels)))
