"""What may be different from the plain network: later on, from the start, or by chance."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fmu_tools.errors import InputError
from fmu_tools.shard import Value
from passivenet_fmi.model.goal import require_between
from passivenet_fmi.model.ports import PerPort
from passivenet_fmi.model.signals import LARGEST, LATEST

MOST_EVENTS, MOST_CASES = 1000, 1000
CONFIDENCE = 0.95
# The highest coverage takes 2,995 fleets.
_COVERAGES = 0.5, 0.999
_PERCENT = re.compile(r"\s*(?:±|\+/?-)?\s*([0-9]*\.?[0-9]+)\s*%\s*")


@dataclass(frozen=True, kw_only=True)
class Change:
    """New `parameters` by agent, edges to `cut` and to `join`, and new offsets by agent.

    `place` says where it was defined, such as a file and line, for error messages.
    """

    parameters: Mapping[str, Mapping[str, Value]] = field(default_factory=dict)
    cut: Sequence[Sequence[str]] = ()
    join: Sequence[Sequence[str]] = ()
    formation: Mapping[str, PerPort] = field(default_factory=dict)
    place: str | None = field(default=None, compare=False, repr=False)

    @property
    def title(self) -> str:
        raise NotImplementedError

    def error(self, cause: str, remedy: str) -> InputError:
        place = f"{self.place}, {self.title}" if self.place else self.title
        return InputError(cause, place=place, remedy=remedy)


@dataclass(frozen=True)
class Event(Change):
    """A lasting change to the running network, `at` this many seconds from the start.

    `parameters` maps agents' names to their new values, such as `{"car3": {"w": -2.0}}`. `cut`
    lists the edges that are lost, as pairs of names, and `join` lists those that act again.
    `formation` maps agents' names to new offsets.
    """

    at: float

    def __post_init__(self) -> None:
        require_between("at", self.at, 0.0, LATEST, f"the seconds from the start, to {LATEST:g}")

    @property
    def title(self) -> str:
        return f"event at {self.at:.12g} s"


@dataclass(frozen=True)
class Case(Change):
    """Another network that the same design must serve, which the result lists under `name`.

    The changes are given as for an `Event`. A case starts afresh, so any parameter may differ.
    """

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"name is {self.name!r}", place="name", remedy="Give some text.")

    @property
    def title(self) -> str:
        return f"case {self.name!r}"


class Spread(NamedTuple):
    """A value lies within `size` of its nominal one: as a share of that, if it is `relative`."""

    size: float
    relative: bool

    def about(self, nominal: float, draw: float) -> float:
        """The value for a `draw` between −1 and 1."""
        return nominal + draw * self.size * (abs(nominal) if self.relative else 1.0)


@dataclass(frozen=True, kw_only=True)
class Robustness:
    """Lost edges and tolerances that a design must withstand, as under [robustness].

    With `lost_edges` = 1, any one edge may fail. `spread` gives parameters a tolerance, such as
    "10 %" or 0.5, and the goal must hold for the share `coverage` of such fleets. `seed` chooses
    the fleets that are drawn.
    """

    lost_edges: int = 0
    spread: Mapping[str, float | str] = field(default_factory=dict)
    coverage: float = 0.95
    seed: int = 0
    place: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.lost_edges, bool) or self.lost_edges not in (0, 1):
            raise InputError(
                f"lost_edges is {self.lost_edges!r}",
                place="lost_edges",
                remedy="Give 0 or 1. For edges that may fail together, add a case that cuts them.",
            )
        wanted = "a share from {} to {}, such as 0.95".format(*_COVERAGES)
        require_between("coverage", self.coverage, *_COVERAGES, wanted)
        if isinstance(self.seed, bool) or not hasattr(self.seed, "__index__") or self.seed < 0:
            raise InputError(
                f"seed is {self.seed!r}", place="seed", remedy="Give a whole number, at least 0."
            )
        _ = self.spreads

    @property
    def spreads(self) -> dict[str, Spread]:
        remedy = 'Give each parameter a positive number, or a share such as "10 %".'
        if not isinstance(self.spread, Mapping):
            raise InputError(f"spread is {self.spread!r:.80}", place="spread", remedy=remedy)
        found = {}
        for name, given in self.spread.items():
            percent = _PERCENT.fullmatch(given) if isinstance(given, str) else None
            size = float(percent[1]) / 100 if percent else given
            if isinstance(size, bool) or not (isinstance(size, int | float) and 0 < size < LARGEST):
                cause = f"the spread of {name!r} is {given!r:.80}"
                raise InputError(cause, place="spread", remedy=remedy)
            found[name] = Spread(float(size), percent is not None)
        return found

    def draws(self, risk: float = 1 - CONFIDENCE) -> int:
        """If the goal holds for this many fleets, the coverage is too low with only this risk."""
        return math.ceil(math.log(risk) / math.log(self.coverage))
