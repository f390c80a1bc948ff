"""Measured steady states of one agent with several ports."""

from typing import NamedTuple

from passivenet_fmi.model.ports import Vector as Vector


class PortSample(NamedTuple):
    """A measured steady state of an agent with several ports, which is otherwise like a `Sample`.

    An uncertainty may be one number for all ports. In a formation that travels, `output` is the
    rate at which the outputs move.
    """

    input: Vector
    output: Vector
    input_uncertainty: Vector | float = 0.0
    output_uncertainty: Vector | float = 0.0
