"""The start and the stop time that the archive states."""

import math
from collections.abc import Sequence

from fmu_tools.errors import InputError
from passivenet_fmi.export.structure import Component
from passivenet_fmi.report.result import Result

# With a step of delay, the loop rings for longer than it did in the run.
_SETTLING_TIMES = 4
_DAY = 86400.0


def choose_span(
    result: Result, components: Sequence[Component], place: str
) -> tuple[float, float | None]:
    """A master has one clock for all, which must suit each agent as the run's own did."""
    origins = {agent.name: agent.origin for agent in result.agents if agent.origin}
    first = next(iter(origins))
    start = origins[first].start_time
    for name, origin in origins.items():
        if origin.time_unit != 1:
            raise InputError(
                f"agent {name!r} counts time in units of {origin.time_unit:g} s, and a master "
                "would give it seconds",
                place=place,
                remedy="Export its FMU with time in seconds, or export as .c or .fmu.",
            )
        if origin.start_time != start:
            raise InputError(
                f"agent {first!r} starts at {start:.15g} and agent {name!r} at "
                f"{origin.start_time:.15g}, and an archive has one start time",
                place=place,
                remedy="Give all agents the same `start_time`, and run again.",
            )
    limits = [origin.stop_time for origin in origins.values() if origin.stop_time is not None]
    if any("stop_time" in origin.given for origin in origins.values()):
        return start, min(limits, default=None)
    if not result.settling_time:
        return start, None
    duration = _SETTLING_TIMES * result.settling_time
    # An FMU whose own experiment lasts whole days may accept no other.
    if any(agent.duration and agent.duration % _DAY == 0 for agent in components):
        duration = _DAY * math.ceil(duration / _DAY)
    return start, min([start + duration, *limits])
