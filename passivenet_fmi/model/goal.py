"""What the network should reach, and what it may do on the way."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.model.ports import PerPort, Vector, entries, for_each_port, is_list

Norm = Literal["euclidean", "max"]
# The goal counts as reached within this multiple of epsilon, since a design that rests just inside
# epsilon would take without end to get there.
REACHED = 1.05
# No quantity in any usual unit lies outside this range.
_SENSIBLE = 1e-30, 1e30
_WIDEST_RATIO = 1e30


class Transient(NamedTuple):
    """As observed. The first two are None where the goal was not kept, or never reached."""

    time_to_goal: float | None
    peak_error: float | None
    peak_input: float


def size_of(errors: Floats, norm: Norm) -> float:
    return float(np.abs(errors).max(initial=0.0) if norm == "max" else np.sqrt(errors @ errors))


def require_between(key: str, value: object, low: float, high: float, wanted: str) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and low <= float(value) <= high):
        raise InputError(f"{key} is {value!r}", place=key, remedy=f"Give {wanted}.")


def require_norm(norm: object) -> None:
    if norm not in ("euclidean", "max"):
        raise InputError(f"norm is {norm!r}", place="norm", remedy='Give "euclidean" or "max".')


def port_weights(epsilon: PerPort, ports: int) -> Floats:
    """(epsilon[0] / epsilon[j])² for each port j."""

    def error(cause: str, remedy: str) -> InputError:
        return InputError(cause, place="epsilon", remedy=remedy)

    each = np.array(for_each_port("epsilon", epsilon, ports, error), dtype=float)
    if each.max() / _WIDEST_RATIO > each.min():
        cause = f"its values differ by a factor of more than {_WIDEST_RATIO:g}"
        raise error(cause, "Give tolerances that are nearer to each other.")
    return np.asarray((each[0] / each) ** 2)


@dataclass(frozen=True)
class Goal:
    """The keys under [goal]. `epsilon` is the first port's, if `epsilons` has one for each."""

    epsilon: float
    norm: Norm = "euclidean"
    time_to_goal: float | None = None
    peak_error: float | None = None
    peak_input: float | None = None
    moving: bool = False
    epsilons: Vector | None = None

    @classmethod
    def of(cls, epsilon: PerPort, *others: Any, **named: Any) -> "Goal":
        """`epsilon` is one number, or one for each port."""
        each = entries(epsilon) or [epsilon]
        return replace(
            cls(each[0], *others, **named), epsilons=tuple(each) if is_list(epsilon) else None
        )

    def __post_init__(self) -> None:
        if not isinstance(self.moving, bool | np.bool_):
            raise InputError(
                f"moving is {self.moving!r}", place="moving", remedy="Give true or false."
            )
        for epsilon in self.epsilons or [self.epsilon]:
            require_between("epsilon", epsilon, 5e-324, 1.7e308, "a positive number")
        require_norm(self.norm)
        for key, limit in self.limits.items():
            require_between(key, limit, *_SENSIBLE, "a number from 1e-30 to 1e30, or leave it out")

    def without_limits(self) -> "Goal":
        return Goal(self.epsilon, self.norm, moving=self.moving, epsilons=self.epsilons)

    @property
    def limits(self) -> dict[str, float]:
        """The limits on the transient that are set."""
        limits = {key: getattr(self, key) for key in Transient._fields}
        return {key: limit for key, limit in limits.items() if limit is not None}
