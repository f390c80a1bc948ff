"""Measured steady states of one agent with several ports."""

from typing import NamedTuple

from passivenet_fmi.model.ports import Vector as Vector


class PortSample(NamedTuple):
    """A true steady state lies within the uncertainties of (`input`, `output`), port by port.

    An uncertainty may be one number for all ports. In a formation that travels, `output` is the
    rate at which the outputs move.
    """

    input: Vector
    output: Vector
    input_uncertainty: Vector | float = 0.0
    output_uncertainty: Vector | float = 0.0
