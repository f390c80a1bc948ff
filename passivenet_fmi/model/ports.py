"""Values that are given port by port, and where each port lies in the flat arrays of signals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fmu_tools.errors import InputError

Vector: TypeAlias = tuple[float, ...]
# One number for all ports, or one for each.
PerPort: TypeAlias = float | Sequence[float]
Complaint = Callable[[str, str], InputError]

# A certificate takes 2p quadratic programs, and an agent 10 + 4p experiments.
MOST_PORTS = 32


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def entries(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def are_numbers(value: object, largest: float) -> bool:
    """Whether it is a number within ±`largest`, or a list of one or more."""
    items = entries(value)
    return bool(items) and all(
        isinstance(item, Real) and not isinstance(item, bool) and abs(float(item)) <= largest
        for item in items
    )


def counted(ports: int) -> str:
    return f"{ports} port{'s' * (ports != 1)}"


def for_each_port(
    key: str, value: Any, ports: int, error: Complaint, *, shared: bool = True
) -> list[Any]:
    """A value for each port. Unless it may be `shared`, a single one does not stand for all."""
    if not is_list(value) and shared:
        return [value] * ports
    if len(items := entries(value)) != ports:
        count = f"{len(items)} value{'s' * (len(items) != 1)}"
        wanted = "one value" if ports == 1 else f"a list of {ports}, in the order of the ports"
        raise error(
            f"{key} has {count}, and the agents have {counted(ports)}",
            f"Give {wanted}{', or one value for all' if shared and ports > 1 else ''}.",
        )
    return items


def packed(values: Sequence[Any]) -> Any:
    """The value of the only port, or a tuple of those of several."""
    return values[0] if len(values) == 1 else tuple(values)


@dataclass(frozen=True)
class PortLayout:
    """Every agent has `ports` pairs of an input and an output, and its signals lie side by side.

    Steps, clocks and faults have an entry for each agent; inputs and outputs, for each signal.
    """

    agents: int
    ports: int = 1

    @property
    def signals(self) -> int:
        return self.agents * self.ports

    def by_agent(self, by_signal: NDArray[Any]) -> NDArray[Any]:
        """With several ports, a row for each agent."""
        return by_signal if self.ports == 1 else by_signal.reshape(-1, self.ports)

    def spread(self, by_agent: NDArray[Any]) -> NDArray[Any]:
        """Repeat each agent's value for each of its signals."""
        return by_agent if self.ports == 1 else np.repeat(by_agent, self.ports)

    def largest(self, by_signal: NDArray[Any]) -> NDArray[Any]:
        """The largest value among each agent's signals."""
        return by_signal if self.ports == 1 else by_signal.reshape(-1, self.ports).max(axis=1)
