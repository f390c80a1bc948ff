"""What the master needs to know of an agent: its response to one small step of the input."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.ports import Vector, entries

# From 15 ns to 500 years.
FIRST_EXPONENT = -26
GRID = 2.0 ** np.arange(FIRST_EXPONENT, 35)
# No run takes more than about this many of an agent's own communication steps.
SUBSTEP_BUDGET = 2.0**21
# An output that has not moved after this many seconds, over an hour, is taken never to move.
LONGEST_DELAY = 4096.0
# The master divides by a sensitivity, so that of a set point is not quite zero.
_UNMOVED = 1e-40
# A rate that changes by less than this share in an octave of time is constant.
_EVEN, _BY_LEVEL = 0.02, 8.0


@dataclass(frozen=True, kw_only=True)
class Response:
    """An agent's scales. They steer the master and the experiments, and prove nothing.

    `sensitivity` is S(h) on `GRID`: the furthest that the output moves within h, for a unit step;
    it was measured with a step of `input_step`.
    `time_scale` is when the response has made 63 % of its way beyond any feedthrough, or its
    e-folding time if it grows. `settling_time` is when it last moved visibly, `horizon` is how
    long a slow mode could take to matter, and `last_event` is when it last moved of its own accord.
    `dead_time` is when it first showed, and it `overshoots` if it turned back on its way.
    `free_motion` is how far the output moves with no input. `slope` is du/dy at the time scale.
    `noise` is the range that the output covers while nothing moves.
    `safe_step` is the longest communication step that agrees with half of it; a `rigid` agent
    accepts no other. `longest_step` limits the master's own step, for agents that run away or
    ring for ever. With `needs_model_exchange` the agent proved inaccurate, and the rest means
    nothing.

    An agent with several `ports` has such a response from each input to its own output, and these
    fields sum them up. Its `coupling` is the matrix S(h) on `GRID`, with each entry divided by
    √(Sⱼ·Sₖ) of its two ports. `stiffness` is the inverse of that matrix as the response ends, and
    `free_rates` say how fast the outputs then move with no input.
    """

    sensitivity: Sequence[float]
    input_step: float
    start_output: float
    resting_output: float
    free_motion: float
    noise: float
    time_scale: float
    settling_time: float
    horizon: float
    slope: float
    stable: bool
    runs_away: bool
    rising: bool
    last_event: float = 0.0
    dead_time: float = 0.0
    overshoots: bool = False
    safe_step: float = math.inf
    rigid: bool = False
    longest_step: float = math.inf
    ignores_input: bool = False
    needs_model_exchange: bool = False
    warning: str | None = None
    ports: Sequence["Response"] = ()
    coupling: Sequence[float] = ()
    stiffness: Sequence[float] = ()
    free_rates: Sequence[float] = ()

    @classmethod
    def of_ports(cls, ports: Sequence["Response"], **fields: Any) -> "Response":
        def summed_up(rule: Any, names: str) -> dict[str, Any]:
            return {name: rule(getattr(port, name) for port in ports) for name in names.split()}

        shared = summed_up(min, "safe_step longest_step") | summed_up(any, "rigid")
        summary: dict[str, Any] = (
            summed_up(min, "time_scale")
            | summed_up(max, "settling_time horizon last_event dead_time")
            | summed_up(all, "stable rising ignores_input")
            | summed_up(any, "runs_away overshoots needs_model_exchange")
            | {"warning": next(filter(None, (port.warning for port in ports)), None)}
        )
        own = tuple(replace(port, **shared) for port in ports)
        return replace(own[0], ports=own, **summary | fields)

    def each(self, field: str) -> Any:
        """A field's value, or an array with that of each port."""
        return column(self.ports, field) if self.ports else getattr(self, field)

    def scaled(self, scales: Sequence[float]) -> "Response":
        """With each output multiplied by its scale, and its input divided by it."""
        if self.ports:
            own = tuple(port.scaled([s]) for port, s in zip(self.ports, scales, strict=True))
            return replace(self, ports=own)
        if (scale := scales[0]) == 1:
            return self
        outputs = ("start_output", "resting_output", "free_motion", "noise")
        return replace(
            self,
            sensitivity=np.multiply(self.sensitivity, scale**2).tolist(),
            input_step=self.input_step / scale,
            slope=self.slope / scale**2,
            **{field: getattr(self, field) * scale for field in outputs},
        )

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"ports": list(map(vars, self.ports))}

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Response":
        ports = tuple(cls(**port) for port in fields.get("ports", ()))
        return cls(**{**fields, "ports": ports})


def by_signal(responses: Sequence[Response]) -> Sequence[Response]:
    """The responses of all ports of these agents, in the order of the signals."""
    if not (responses and responses[0].ports):
        return responses
    return [port for response in responses for port in response.ports]


def with_setpoints(
    measured: Mapping[int, Response], levels: Mapping[int, float | Vector]
) -> list[Response]:
    """All agents' responses, in order. Set points take the others' scales, and so change none."""
    found = dict(measured)
    scales = {
        field: np.median([one.each(field) for one in measured.values()], axis=0)
        if measured
        else 1.0
        for field in (("time_scale", "settling_time", "slope") if levels else ())
    }

    def unmoved(level: float, port: int) -> Response:
        own = {k: float(v[port] if isinstance(v, np.ndarray) else v) for k, v in scales.items()}
        return Response(
            sensitivity=(_UNMOVED * np.minimum(GRID, 1.0)).tolist(),
            input_step=1.0,
            start_output=level,
            resting_output=level,
            free_motion=0.0,
            noise=0.0,
            horizon=0.0,
            stable=True,
            runs_away=False,
            rising=True,
            ignores_input=True,
            **own,  # type: ignore[arg-type]
        )

    for agent, level in levels.items():
        ports = [unmoved(value, port) for port, value in enumerate(entries(level))]
        found[agent] = ports[0] if len(ports) == 1 else Response.of_ports(ports)
    return [found[agent] for agent in sorted(found)]


def ramp_time(response: Response) -> float:
    """From when a step moves the output at a constant rate. Infinite where it never does.

    With several ports, that is the latest time of those ports that do.
    """
    if response.ports:
        return max(filter(math.isfinite, map(ramp_time, response.ports)), default=math.inf)
    times = GRID[response.horizon >= GRID]
    rates = np.diff(response.sensitivity[: len(times)]) / np.diff(times)
    even = np.abs(np.diff(rates)) < _EVEN * rates[1:]
    # Late on the rate may change with the level, but not by much. Before the dead time is over,
    # the response is only filled in.
    even &= np.maximum.accumulate(rates[::-1])[::-1][1:] < _BY_LEVEL * rates[1:]
    even &= times[:-2] >= response.dead_time
    if not (steady := np.flatnonzero(even[1:] & even[:-1])).size:
        return math.inf
    return float(times[np.flatnonzero(~even[: steady[-1]]).max(initial=-1) + 1])


def column(responses: Sequence[Response], field: str) -> Floats:
    return np.array([getattr(response, field) for response in responses], dtype=float)
