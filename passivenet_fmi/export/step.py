"""The communication step that the archive states."""

import csv
import math
from pathlib import Path

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.controllers import Cubic, Saturating
from passivenet_fmi.report.result import Result

# The share of the longest stable step that is stated. That step is measured at one operating point.
MARGIN = 0.5


def choose_step(result: Result, trajectory: Path, warnings: list[str]) -> float | None:
    """A step that is stable with one step of delay, and no longer than any agent's safe step."""
    safe = min(
        (agent.origin.step for agent in result.agents if agent.origin and agent.origin.step),
        default=math.inf,
    )
    if result.delayed_sample_period is None:
        limit = (
            f" No step may exceed {safe:.3g} s, for the agents' sake." if safe < math.inf else ""
        )
        warnings.append(
            "The run found no step at which the loop is stable under a master that adds a step of "
            "delay, so the archive states none. Where agents pass their input straight to their "
            f"output, design again with the lag controller.{limit}"
        )
        return None
    stable = MARGIN * result.delayed_sample_period / _stiffening(result, trajectory, warnings)
    return min(_round_down(stable), safe)


def _stiffening(result: Result, trajectory: Path, warnings: list[str]) -> float:
    """How many times steeper a nonlinear controller gets on its way than it is at rest."""
    kind, parameters = result.controller.kind, result.controller.parameters
    gains = np.array([edge.gain for edge in result.edges], dtype=np.float64)
    resting = np.array([edge.error or 0.0 for edge in result.edges])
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
    formation = np.array([agent.formation for agent in result.agents])
    largest = np.zeros(len(tails))
    with trajectory.open(newline="", encoding="utf-8") as file:
        rows = csv.reader(file)
        next(rows, None)
        for row in rows:
            if len(row) != 1 + len(formation):
                raise ValueError(f"line {rows.line_num} does not have a column for each agent")
            levels = np.array(row[1:], dtype=np.float64) - formation
            largest = np.fmax(largest, np.abs(levels[tails] - levels[heads]))
    return largest


def _round_down(value: float) -> float:
    """The nearest 1, 2 or 5 times a power of ten that is no larger."""
    exponent = math.floor(math.log10(value))
    candidates = (float(f"{m}e{e}") for e in (exponent - 1, exponent) for m in (1, 2, 5))
    return max(candidate for candidate in candidates if candidate <= value)
