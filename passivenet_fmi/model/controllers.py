"""Edge controllers. Each maps its edge's error z, the paper's ζ − ζ*, to μ."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError

ROUNDING = float(np.finfo(np.float64).eps)

# `least_slope` may leave out points nearer to the centre than this share of the radius. Whoever
# uses it in a proof allows for that, with `covered_share`.
BLIND_SPOT = 1e-6


def covered_share(edge_count: int) -> float:
    """The share of radius² that lies outside the blind spots of all edges."""
    return 1.0 - edge_count * BLIND_SPOT**2


class Controller(ABC):
    """The base class of the controller that every edge has. Arrays have an entry for each edge.

    A static controller of your own needs only `steady`, which must never fall and must be zero
    at zero. A dynamic one also sets `state_count`, and defines `rate` and `output` so that it
    rests with the output `steady(z)`. States start at zero, and have the shape
    (state_count, edges). The other methods have numerical defaults.
    """

    kind: ClassVar[str] = "custom"
    state_count: ClassVar[int] = 0
    has_steady_map: ClassVar[bool] = True

    @property
    def parameters(self) -> dict[str, float]:
        """The settings to record in a result."""
        return {}

    @abstractmethod
    def steady(self, z: Floats) -> Floats:
        """The output at rest under a constant error: the paper's γ."""

    def slope(self, z: Floats) -> Floats:
        """The derivative of `steady`. It guides solvers, and no proof rests on it."""
        size = float(np.abs(z).max(initial=0.0)) or 1e-3
        step = 1e-6 * np.maximum(np.abs(z), 1e-3 * size)
        return (self.steady(z + step) - self.steady(z - step)) / (2 * step)

    def potential(self, z: Floats) -> Floats:
        """The integral of `steady` from zero: the paper's Γ."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        total = np.zeros_like(z, dtype=np.float64)
        for node, weight in zip(nodes, weights, strict=True):
            total += weight * self.steady(z * (node + 1) / 2)
        return np.asarray(total * z / 2)

    def least_slope(self, centre: Floats, radius: float) -> Floats:
        """A lower limit on the slope of every secant from `centre` to a point within `radius`.

        The guarantee rests on this, so an override must never return too much. The default needs
        only that `steady` never falls: the rise to one point of a grid, over the distance to the
        next, is below every secant that ends between the two.
        """
        distances = radius * np.geomspace(BLIND_SPOT, 1.0, 140)
        middle = self.steady(centre)
        least = np.full(np.shape(centre), np.inf)
        for near, far in pairwise(distances):
            for side in (-1.0, 1.0):
                rise = side * (self.steady(centre + side * near) - middle)
                least = np.minimum(least, (rise - 8 * ROUNDING * np.abs(middle)) / far)
        return np.asarray(np.maximum(least, 0.0))

    def rate(self, state: Floats, z: Floats) -> Floats:
        """The time derivative of the state."""
        if self.state_count:
            raise self._incomplete("rate")
        return np.zeros_like(state)

    def output(self, state: Floats, z: Floats) -> Floats:
        """The present output μ."""
        if self.state_count:
            raise self._incomplete("output")
        return self.steady(z)

    def _incomplete(self, method: str) -> InputError:
        return InputError(
            f"it has {self.state_count} states and no `{method}`",
            place=f"controller {type(self).__name__}",
            remedy="Define both rate(state, z) and output(state, z).",
        )


@dataclass(frozen=True)
class Proportional(Controller):
    """The default controller, whose output is the edge's error z itself."""

    kind = "proportional"

    def steady(self, z: Floats) -> Floats:
        return np.array(z, dtype=np.float64)

    def slope(self, z: Floats) -> Floats:
        return np.ones(np.shape(z))

    def potential(self, z: Floats) -> Floats:
        return z**2 / 2

    def least_slope(self, centre: Floats, radius: float) -> Floats:
        return np.ones(np.shape(centre))


@dataclass(frozen=True)
class Saturating(Controller):
    """A controller whose output for the edge's error z is limit·tanh(z / limit)."""

    limit: float
    kind = "saturating"

    def __post_init__(self) -> None:
        _require_positive(self, "limit", self.limit)

    @property
    def parameters(self) -> dict[str, float]:
        return {"limit": self.limit}

    def steady(self, z: Floats) -> Floats:
        return self.limit * np.tanh(z / self.limit)

    def slope(self, z: Floats) -> Floats:
        decay = np.exp(-2 * np.abs(z) / self.limit)
        return np.asarray(4 * decay / (1 + decay) ** 2)

    def potential(self, z: Floats) -> Floats:
        # Two forms of log cosh: one keeps its digits near zero, the other cannot overflow.
        x = np.abs(z) / self.limit
        near = np.log1p(2 * np.sinh(np.minimum(x, 1.0) / 2) ** 2)
        far = x + np.log1p(np.exp(-2 * x)) - math.log(2)
        return self.limit**2 * np.where(x < 1, near, far)

    def least_slope(self, centre: Floats, radius: float) -> Floats:
        # The flattest secant is the longest one outwards: sinh d / (d·cosh c·cosh(c + d)).
        c, d = np.abs(centre) / self.limit, radius / self.limit
        spread = -math.expm1(-2 * d) / d if d > 0 else 2.0
        near, far = np.exp(-2 * c), np.exp(-2 * (c + d))
        return np.asarray(2 * spread * near / ((1 + near) * (1 + far)))


@dataclass(frozen=True)
class Cubic(Controller):
    """A controller whose output for the edge's error z is z + weight·z³."""

    weight: float
    kind = "cubic"

    def __post_init__(self) -> None:
        if self.weight != 0:
            _require_positive(self, "weight", self.weight)

    @property
    def parameters(self) -> dict[str, float]:
        return {"weight": self.weight}

    def steady(self, z: Floats) -> Floats:
        return z + self.weight * z**3

    def slope(self, z: Floats) -> Floats:
        return 1 + 3 * self.weight * z**2

    def potential(self, z: Floats) -> Floats:
        return z**2 / 2 + self.weight * z**4 / 4

    def least_slope(self, centre: Floats, radius: float) -> Floats:
        # The secant's slope is 1 + weight·(3c² + 3cd + d²), which is least at d = −1.5c.
        d = np.clip(-1.5 * centre, -radius, radius)
        return 1 + self.weight * (3 * centre**2 + 3 * centre * d + d**2)


@dataclass(frozen=True)
class Lag(Controller):
    """A controller whose output μ follows the edge's error z through a first-order lag.

    It obeys time_constant·dμ/dt = z − μ, with the time constant in seconds.
    """

    time_constant: float
    kind = "lag"
    state_count = 1

    def __post_init__(self) -> None:
        _require_positive(self, "time_constant", self.time_constant)

    @property
    def parameters(self) -> dict[str, float]:
        return {"time_constant": self.time_constant}

    def steady(self, z: Floats) -> Floats:
        return Proportional().steady(z)

    def slope(self, z: Floats) -> Floats:
        return Proportional().slope(z)

    def potential(self, z: Floats) -> Floats:
        return Proportional().potential(z)

    def least_slope(self, centre: Floats, radius: float) -> Floats:
        return Proportional().least_slope(centre, radius)

    def rate(self, state: Floats, z: Floats) -> Floats:
        return (z - state) / self.time_constant

    def output(self, state: Floats, z: Floats) -> Floats:
        return np.array(state[0])


@dataclass(frozen=True)
class Integral(Controller):
    """A controller whose output μ is the integral of the edge's error z.

    It rests only at z = 0, with any μ, so it has no steady-state map. Only the method `fixed` and
    `simulate` take it.
    """

    kind = "integral"
    state_count = 1
    has_steady_map = False

    def steady(self, z: Floats) -> Floats:
        raise InputError(
            "an integral controller has no steady-state map, so no gain can be chosen for it",
            place="controller",
            remedy='Give the gain yourself with method = "fixed", or choose another controller.',
        )

    def rate(self, state: Floats, z: Floats) -> Floats:
        return np.array(z, dtype=np.float64)[np.newaxis]

    def output(self, state: Floats, z: Floats) -> Floats:
        return np.array(state[0])


def require_linear(controller: Controller) -> None:
    """The proofs for several ports need μ = z at rest. A subclass need not keep that map."""
    if type(controller) not in (Proportional, Lag):
        name = controller.kind if "kind" in vars(type(controller)) else type(controller).__name__
        raise InputError(
            f"the {name} controller serves only agents with one port",
            place="controller",
            remedy='Choose the "proportional" or the "lag" controller.',
        )


def _require_positive(controller: Controller, name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(
            f"{name} is {value}",
            place=f"{controller.kind} controller",
            remedy=f"Give a positive, finite {name}.",
        )
