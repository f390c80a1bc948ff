"""The communication step that the archive and the coupling FMU state."""

import csv
import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.export.components import internal_steps, is_multiple
from passivenet_fmi.export.law import delay_of
from passivenet_fmi.model.controllers import Cubic, Saturating
from passivenet_fmi.report.ports import table
from passivenet_fmi.report.result import Result

logger = logging.getLogger(__name__)

# The share of the longest stable step that is stated.
MARGIN = 0.5
# How many ways to divide a period are tried.
_DIVISIONS = 100
# libcosim counts time in these.
_NANOSECOND = 1e-9


def archive_step(
    result: Result, period: float | None, folder: Path, warnings: list[str]
) -> float | None:
    """A step for a master that passes values on a step late, and that suits every agent."""
    origins = (agent.origin for agent in result.agents if agent.origin)
    safe = min((origin.step for origin in origins if origin.step), default=math.inf)
    if period is None:
        step = _stable_step(result, safe, folder / "trajectory.csv", warnings)
    else:
        units = internal_steps(result.agents, folder)
        step = dividing_step(result, period, warnings, safe=safe, units=units)
    if step is not None:
        logger.info("The archive states a communication step of %g s", step)
    return step


def dividing_step(
    result: Result,
    period: float,
    warnings: list[str],
    *,
    safe: float = math.inf,
    units: Sequence[float] = (),
) -> float:
    """The longest of the steps that divide the period and add the least to the delay.

    Inputs reach the agents at the first step's end that is not before they are due. So the
    master's own step of delay hides within the loop's, where that is a whole number of steps.
    """
    delay, fewest = delay_of(result), max(1, math.ceil(period / safe - 1e-9))
    steps = [float(f"{period / n:.15g}") for n in range(fewest, fewest + _DIVISIONS)]
    for unit in (*units, _NANOSECOND):
        steps = [step for step in steps if is_multiple(step, unit)] or steps

    def added(step: float) -> float:
        late = max(1, math.ceil(delay / step - 1e-6)) * step - delay
        return period * round(late / period, 9)

    step = min(steps, key=added)
    margin = result.deployment.delay_margin if result.deployment else None
    if added(step) > min(1.001 * period / _DIVISIONS, math.inf if margin is None else margin / 2):
        known = "not known" if margin is None else f"{margin:.3g} s"
        warnings.append(
            f"At the stated step of {step:g} s, a master such as libcosim adds {added(step):.3g} s "
            f"to the loop's delay, so its run will differ. The delay margin is {known}."
        )
    return step


def _stable_step(
    result: Result, safe: float, trajectory: Path, warnings: list[str]
) -> float | None:
    if result.delayed_sample_period is None:
        limit = (
            f" No step may exceed {safe:.3g} s, for the agents' sake." if safe < math.inf else ""
        )
        warnings.append(
            "The run states no step at which the loop is stable under a master that adds a step of "
            "delay, so the archive states none. Add [deployment] to the scenario, and run again. "
            "Where agents pass their input straight to their output, the lag controller helps "
            f"too.{limit}"
        )
        return None
    stable = MARGIN * result.delayed_sample_period
    # The first release took its periods from a model about the steady state, and never ran them.
    if result.sampled_ticks is None:
        stable /= _stiffening(result, trajectory, warnings)
    return min(_round_down(stable), safe)


def _stiffening(result: Result, trajectory: Path, warnings: list[str]) -> float:
    """How many times steeper a nonlinear controller gets on its way than it is at rest."""
    kind, parameters = result.controller.kind, result.controller.parameters
    ports = len(result.port_weights)
    gains = table([edge.gain for edge in result.edges], ports) * result.port_weights
    resting = table([edge.error or 0.0 for edge in result.edges], ports)
    controller: Saturating | Cubic
    if kind == "saturating":
        controller, steepest = Saturating(parameters["limit"]), np.zeros_like(resting)
    elif kind == "cubic":
        controller, steepest = Cubic(parameters["weight"]), np.abs(resting)
        try:
            steepest = np.maximum(steepest, _largest_errors(result, trajectory))
        except (OSError, ValueError, csv.Error) as error:
            warnings.append(
                f"{trajectory.name} could not be read ({error}), so the stated step holds only "
                "near the steady state. A cubic controller needs a shorter one far from it."
            )
    else:
        return 1.0
    at_rest = float((gains * controller.slope(resting)).max())
    on_the_way = float((gains * controller.slope(steepest)).max())
    return on_the_way / at_rest if at_rest > 0 else 1.0


def _largest_errors(result: Result, trajectory: Path) -> Floats:
    index = {agent.name: position for position, agent in enumerate(result.agents)}
    tails = np.array([index[edge.tail] for edge in result.edges])
    heads = np.array([index[edge.head] for edge in result.edges])
    formation = table([agent.formation for agent in result.agents], len(result.port_weights))
    largest: Floats = np.zeros_like(formation[tails])
    with trajectory.open(newline="", encoding="utf-8") as file:
        rows = csv.reader(file)
        next(rows, None)
        for row in rows:
            if len(row) != 1 + formation.size:
                raise ValueError(f"line {rows.line_num} does not have a column for each agent")
            levels = np.array(row[1:], dtype=np.float64).reshape(formation.shape) - formation
            largest = np.fmax(largest, np.abs(levels[tails] - levels[heads]))
    return largest


def _round_down(value: float) -> float:
    """The nearest 1, 2 or 5 times a power of ten that is no larger."""
    exponent = math.floor(math.log10(value))
    candidates = (float(f"{m}e{e}") for e in (exponent - 1, exponent) for m in (1, 2, 5))
    return max(candidate for candidate in candidates if candidate <= value)
