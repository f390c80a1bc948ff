"""Linear changes of input and output that make a passivity-short agent passive."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError


@dataclass(frozen=True)
class Transformation:
    """A change of an agent's input u and output y, to u + feedback·y and y + feedthrough·u.

    It applies alike to trajectories and to steady states. With feedthrough the new output is not
    the agent's own, so a goal on it is another goal.
    """

    feedback: float
    feedthrough: float = 0.0

    def apply(self, inputs: ArrayLike, outputs: ArrayLike) -> tuple[Floats, Floats]:
        """The new input and output, from the agent's own."""
        u, y = np.asarray(inputs, dtype=np.float64), np.asarray(outputs, dtype=np.float64)
        return u + self.feedback * y, y + self.feedthrough * u

    def undo(self, inputs: ArrayLike, outputs: ArrayLike) -> tuple[Floats, Floats]:
        """The agent's own input and output, from the new ones."""
        u, y = Transformation(-self.feedback, -self.feedthrough).apply(inputs, outputs)
        determinant = 1 - self.feedback * self.feedthrough
        return u / determinant, y / determinant


def passivating_transformation(
    *, output_shortage: float = 0.0, input_shortage: float = 0.0, margin: float = 1.25
) -> Transformation:
    """Make passive an agent for which u·y + input_shortage·u² + output_shortage·y² is a supply.

    With an output shortage alone, this is the paper's feedback ν = margin·shortage. With both,
    the product of the new input and output is a positive multiple of that supply. Shortages are
    raised by the factor `margin` as far as their product allows, which makes passivity strict.
    """
    place = "passivating_transformation"
    if not (math.isfinite(output_shortage) and math.isfinite(input_shortage)):
        raise InputError(
            f"the output shortage is {output_shortage} and the input shortage {input_shortage}",
            place=place,
            remedy="Give only the finite one, or a finite pair that holds together.",
        )
    if not 1 <= margin < math.inf:
        raise InputError(f"margin is {margin}", place=place, remedy="Give a factor of 1 or more.")
    on_output, on_input = max(output_shortage, 0.0), max(input_shortage, 0.0)
    product = 4 * on_output * on_input
    if product >= 1:
        raise InputError(
            f"the shortages multiply to {product / 4:.4g}, and at 1/4 or more every agent has them",
            place=place,
            remedy="Give only one of them, or a smaller pair that holds together.",
        )
    if product:
        margin = min(margin, product**-0.25)
    # (u + a·y)(y + b·u) = (1 + ab)·uy + b·u² + a·y², so this factor is 1 + ab.
    factor = 2 / (1 + math.sqrt(1 - product * margin**2))
    return Transformation(factor * margin * on_output, factor * margin * on_input)
