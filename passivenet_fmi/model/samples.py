"""Measured steady states of one agent."""

from dataclasses import dataclass
from typing import NamedTuple


class Sample(NamedTuple):
    """A measured steady state of an agent with one port.

    A true steady state lies within the uncertainties of (`input`, `output`).
    """

    input: float
    output: float
    input_uncertainty: float = 0.0
    output_uncertainty: float = 0.0


@dataclass(frozen=True)
class NoSteadyState:
    """An experiment that never came to rest. `evidence` says what it did instead."""

    evidence: str
