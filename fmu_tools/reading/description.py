"""What an FMU says about itself, in one form for FMI 2 and FMI 3."""

import math
from dataclasses import dataclass, field
from typing import Literal

Scalar = float | int | bool | str
Kind = Literal["co-simulation", "model-exchange"]

FLOAT_TYPES = ("Float64", "Float32")
BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd")


@dataclass(frozen=True)
class UnitDefinition:
    """value in SI = factor·value + offset, with the exponents of `BASE_UNITS`.

    The exponent of the radian, `angle`, stands apart, as tools disagree on whether to count it.
    """

    exponents: tuple[int, ...]
    factor: float = 1.0
    offset: float = 0.0
    angle: int = 0


@dataclass(frozen=True)
class Variable:
    """One variable. Types have their FMI 3 names, so FMI 2's Real is Float64.

    An array's `start` is flat and row-major, or a single value for all elements. A dimension is
    a size, or the name of the structural parameter that holds the size.
    """

    name: str
    reference: int
    type: str
    causality: str
    variability: str
    initial: str | None = None
    start: tuple[Scalar, ...] = ()
    dimensions: tuple[int | str, ...] = ()
    unit: str | None = None
    unit_definition: UnitDefinition | None = None
    minimum: float | None = None
    maximum: float | None = None
    nominal: float | None = None
    items: tuple[tuple[str, int], ...] = ()
    description: str = ""
    relative: bool = False

    def __hash__(self) -> int:
        return self.reference

    @property
    def resizable(self) -> bool:
        return any(isinstance(size, str) for size in self.dimensions)

    @property
    def settable(self) -> bool:
        if self.variability == "constant" or self.type == "Clock":
            return False
        if self.causality in ("input", "parameter", "structuralParameter"):
            return True
        return self.causality in ("local", "output") and self.initial in ("exact", "approx")

    @property
    def tunable(self) -> bool:
        """Whether the standard lets it be set after initialisation."""
        parameter = self.causality == "parameter" and self.variability == "tunable"
        return self.settable and (parameter or self.causality == "input")


@dataclass(frozen=True)
class Port:
    """A real input or output, or one element of an array of them. None means not declared.

    A `relative` port is declared to be a difference, to which its unit's offset does not apply.
    """

    name: str
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    nominal: float | None = None
    start: float | None = None
    unit_definition: UnitDefinition | None = field(default=None, repr=False)
    relative: bool = field(default=False, repr=False)

    @property
    def limits(self) -> tuple[float, float]:
        return (
            -math.inf if self.minimum is None else self.minimum,
            math.inf if self.maximum is None else self.maximum,
        )


@dataclass(frozen=True)
class Interface:
    """The co-simulation or the model exchange side of an FMU."""

    kind: Kind
    identifier: str
    once_per_process: bool
    needs_tool: bool
    variable_step: bool
    internal_step: float | None
    reports_steps: bool
    listed_sources: tuple[str, ...]


@dataclass(frozen=True)
class Clock:
    """An input clock. `interval` is None unless the FMU declares a period for it."""

    name: str
    reference: int
    interval: float | None
    shift: float
    clocked: frozenset[int]  # the value references of the variables that belong to it


@dataclass(frozen=True)
class Description:
    """All but the variables, of which there may be very many.

    Times and steps are in the FMU's own unit, which is `time_unit` seconds long.
    """

    fmi_version: int
    model_name: str
    token: str
    tool: str
    default_step: float | None
    interfaces: tuple[Interface, ...]
    derivatives: tuple[str, ...]
    indicators: tuple[str, ...]
    state_count: int
    indicator_count: int
    warnings: tuple[str, ...]
    default_stop: float | None = None
    default_start: float = 0.0
    time_unit: float = 1.0
    clocks: tuple[Clock, ...] = ()
