"""What a method is given, and what every method has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import ClassVar, Literal

import numpy as np

from fmu_tools.errors import InputError
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.goal import Norm
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab, RunningNetwork

# A design leaves its proof at least this share of epsilon.
LEAST_ROOM = 0.004


def experiment_budget(ports: int) -> int:
    """How many experiments an agent gets, unless the user says otherwise."""
    return 12 if ports == 1 else 10 + 4 * ports


@dataclass(frozen=True, eq=False)
class Problem:
    """Bring the `norm` of the edge errors within `epsilon`, given what the method `needs`.

    Where the formation `travels`, the lab measures rates. With several ports it is a `PortLab`,
    the set points are given as `leaders`, and `limited` says that some input has a range.
    """

    wiring: Wiring
    controller: Controller
    epsilon: float
    lab: Lab | None = None
    network: RunningNetwork | None = None
    norm: Norm = "euclidean"
    travels: bool = False
    leaders: Mapping[int, Ramp] = field(default_factory=dict)
    limited: bool = False

    def __post_init__(self) -> None:
        if not _is_number(self.epsilon) or self.epsilon <= 0:
            raise InputError(
                f"epsilon is {self.epsilon!r}", place="epsilon", remedy="Give a positive number."
            )


class Method(ABC):
    """A way to choose gains. Subclasses are frozen dataclasses whose fields are the options."""

    name: ClassVar[str]
    needs: ClassVar[Literal["lab", "network", "nothing"]]
    serves_moving: ClassVar[bool] = True
    serves_ports: ClassVar[bool] = False

    def check(self, controller: Controller, wiring: Wiring, epsilon: float) -> None:
        """Refuse a controller that the method cannot serve. This runs no experiment."""
        if not controller.has_steady_map:
            raise self._error(
                f"the {controller.kind} controller has no steady-state map to choose a gain by",
                'Give the gain yourself with method = "fixed", or choose another controller.',
            )
        sizes = epsilon * np.geomspace(1e-3, 1e2, 21)
        errors = np.concatenate([-sizes[::-1], [0.0], sizes])
        outputs = np.array([controller.steady(np.full(wiring.edge_count, z)) for z in errors])
        if not (
            outputs.shape == (len(errors), wiring.edge_count)
            and np.isfinite(outputs).all()
            and (np.diff(outputs, axis=0) >= -1e-12 * np.abs(outputs[1:])).all()
            and (outputs[len(sizes)] == 0).all()
            and (outputs[errors == epsilon * 1e2] > 0).all()
            and (outputs[0] < 0).all()
        ):
            raise InputError(
                "its steady-state map does not rise through zero",
                place=f"controller {type(controller).__name__}",
                remedy="Make steady(z) return an array like z that is finite, is zero at zero, "
                "has the sign of z, and never falls as z rises.",
            )

    def check_ports(self, ports: int) -> None:
        if ports > 1 and not self.serves_ports:
            raise self._error(
                f"it serves only agents with one port, and these have {ports}",
                'Choose method = "certified", or give the gain yourself with method = "fixed".',
            )

    def design(self, problem: Problem) -> Design:
        self.check_ports(problem.wiring.ports)
        self.check(problem.controller, problem.wiring, problem.epsilon)
        return self._design(problem)

    @abstractmethod
    def _design(self, problem: Problem) -> Design: ...

    def _lab(self, problem: Problem) -> Lab:
        if problem.lab is None:
            raise ValueError(f"the method {self.name!r} needs a lab")
        return problem.lab

    def _error(self, cause: str, remedy: str) -> InputError:
        return InputError(cause, place=f"method {self.name!r}", remedy=remedy)

    def _require_number(self, option: str, *, positive: bool = True) -> None:
        """Check an option that may also be left out."""
        value = getattr(self, option)
        if value is not None and not (_is_number(value) and (value > 0 or not positive)):
            wanted = "a positive number" if positive else "a finite number"
            raise self._error(f"{option} is {value!r}", f"Give {wanted}.")

    def _require_count(self, option: str, least: int) -> None:
        value = getattr(self, option)
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise self._error(f"{option} is {value!r}", f"Give a whole number, at least {least}.")

    def _require_choice(self, option: str, choices: Sequence[str | bool]) -> None:
        value = getattr(self, option)
        if not isinstance(value, str | bool) or value not in choices:
            raise self._error(f"{option} is {value!r}", f"Give {' or '.join(map(repr, choices))}.")


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
