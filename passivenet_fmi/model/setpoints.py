"""The path of an output that no input moves."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from passivenet_fmi.model.ports import MOST_PORTS, Vector, entries, is_list
from passivenet_fmi.model.signals import Signal

_SIGNAL = re.compile("(setpoint|rate)([1-9][0-9]?)?")


class Ramp(NamedTuple):
    """Where a set point is, and how far it moves each second. Tuples are for several ports."""

    level: float | Vector
    rate: float | Vector

    @property
    def moves(self) -> bool:
        return any(entries(self.rate))


def key_and_port(name: str) -> tuple[str, int] | None:
    """What a set point's signal gives, and to which port: counted from one, or zero for all."""
    found = _SIGNAL.fullmatch(str(name))
    return (found[1], int(found[2] or 0)) if found and int(found[2] or 0) <= MOST_PORTS else None


@dataclass(frozen=True, eq=False)
class Setpoint:
    """An output that was at `level` at the time `since`. `signals` add to it, and to its rate.

    By then its rates had taken it as far as `travelled`.
    """

    level: float
    rate: float
    signals: Mapping[str, Signal]
    since: float = 0.0
    travelled: float = 0.0

    @property
    def moves(self) -> bool:
        return bool(self.rate) or "rate" in self.signals

    def output(self, time: float, *, before: bool = False) -> float:
        given = self.signals.get("setpoint")
        return self.level + self._ramp(time) + (given.at(time, before=before) if given else 0.0)

    def rate_at(self, time: float, *, before: bool = False) -> float:
        given = self.signals.get("rate")
        return self.rate + (given.at(time, before=before) if given else 0.0)

    def changed(self, time: float, values: Mapping[str, Any]) -> "Setpoint":
        """A new rate goes on from where the output is, and a new set point is a step.

        Either takes the place of its signal.
        """
        level = entries(values.get("setpoint", self.level + self._ramp(time)))[0]
        rate = entries(values.get("rate", self.rate))[0]
        signals = {key: signal for key, signal in self.signals.items() if key not in values}
        return Setpoint(float(level), float(rate), signals, time, self.travel(time))

    def travel(self, time: float) -> float:
        return self.travelled + self._ramp(time)

    def _ramp(self, time: float) -> float:
        given = self.signals.get("rate")
        rate = self.rate + (given.mean(self.since, time) if given else 0.0)
        return rate * (time - self.since)


@dataclass(frozen=True, eq=False)
class PortSetpoints:
    """A `Setpoint` for each of several ports."""

    ports: tuple[Setpoint, ...]

    @property
    def signals(self) -> dict[str, Signal]:
        numbered = enumerate(self.ports, start=1)
        return {f"{key}{port}": s for port, one in numbered for key, s in one.signals.items()}

    @property
    def moves(self) -> bool:
        return any(one.moves for one in self.ports)

    def output(self, time: float, *, before: bool = False) -> Vector:
        return tuple(one.output(time, before=before) for one in self.ports)

    def rate_at(self, time: float, *, before: bool = False) -> Vector:
        return tuple(one.rate_at(time, before=before) for one in self.ports)

    def changed(self, time: float, values: Mapping[str, Any]) -> "PortSetpoints":
        return PortSetpoints(
            tuple(
                one.changed(time, {k: v[port] if is_list(v) else v for k, v in values.items()})
                for port, one in enumerate(self.ports)
            )
        )

    def travel(self, time: float) -> Vector:
        return tuple(one.travel(time) for one in self.ports)
