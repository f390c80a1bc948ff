"""What the plots over time need to know of a network, from a run's result or from `simulate`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.goal import Norm
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.report.ports import edge_ends, ports_of, table

if TYPE_CHECKING:
    from passivenet_fmi.report.record import PortResult, RunRecord

_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """Each of `stages` is a time, and the edges and the formation from then on.

    `leader` is the number of an agent that is a set point. `script_end` is when the last event or
    signal ends. `simulate` has no goal, so it leaves out `epsilon` and all after `norm`.
    """

    stages: Sequence[tuple[float, Wiring]]
    ports: Sequence[PortResult]
    moving: bool = False
    leader: int | None = None
    sampled: bool = False
    script_end: float | None = None
    epsilon: float | None = None
    norm: Norm = "euclidean"
    limits: dict[str, float] = field(default_factory=dict)
    settled: bool = False
    time_to_goal: float | None = None

    @classmethod
    def of(cls, result: RunRecord) -> Scene:
        names, weights = tuple(a.name for a in result.agents), np.array(result.port_weights)
        offsets = table([agent.formation for agent in result.agents], len(weights))
        whole = Wiring(names, *edge_ends(result), offsets, weights)
        stages, numbers = [(0.0, whole)], {name: number for number, name in enumerate(names)}
        for event in result.events:
            offsets, live = offsets.copy(), whole.remaining(frozenset(event.cut))
            moved = [numbers[name] for name in event.formation]
            offsets[moved] = table(list(event.formation.values()), len(weights))
            later = replace(whole, tails=whole.tails[live], heads=whole.heads[live])
            stages.append((event.at, replace(later, offsets=offsets)))
        limits = result.limits.model_dump(exclude_none=True)
        if any(np.any(agent.input_offset) for agent in result.agents):
            # That limit is on the network's u, and the plots show what the agents are given.
            limits.pop("peak_input", None)
        return cls(
            stages=stages,
            ports=ports_of(result),
            moving=result.moving,
            leader=next((i for i, a in enumerate(result.agents) if a.setpoint is not None), None),
            sampled=result.deployment is not None,
            script_end=result.script_end,
            epsilon=result.epsilon,
            norm=result.norm,
            limits=limits,
            settled=result.convergence == "observed",
            time_to_goal=result.transient.time_to_goal if result.transient else None,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return self.stages[0][1].names

    @property
    def scales(self) -> Floats:
        return self.stages[0][1].port_scales

    def by_port(self, signals: Floats) -> Floats:
        """A trajectory's columns, by row, agent and port."""
        return signals.reshape(len(signals), len(self.names), len(self.ports))

    def wiring_at(self, time: float) -> Wiring:
        """A row at an event's time shows what was there just before it."""
        return [wiring for at, wiring in self.stages if at == 0 or at * (1 + 1e-9) < time][-1]

    def port_errors(self, time: Floats, outputs: Floats) -> Floats:
        """By row and port, the goal's norm of the edge errors, in that port's own unit."""
        errors = []
        for wiring, block in self._blocks(time, outputs):
            # A diverging run overflows here, and its line then simply ends.
            with np.errstate(over="ignore", invalid="ignore"):
                levels = block - wiring.offsets.reshape(block.shape[1:])
                errors.append(self.size(levels[:, wiring.tails] - levels[:, wiring.heads]))
        return np.concatenate(errors)

    def size(self, errors: Floats) -> Floats:
        """The goal's norm along the second axis."""
        if self.norm == "max":
            return np.asarray(np.abs(errors).max(axis=1, initial=0.0))
        with np.errstate(over="ignore"):
            return np.asarray(np.linalg.norm(errors, axis=1))

    def _blocks(self, time: Floats, outputs: Floats) -> Iterator[tuple[Wiring, Floats]]:
        ends = np.searchsorted(time, [at * (1 + 1e-9) for at, _ in self.stages[1:]], "right")
        for rows, (_, wiring) in zip(np.split(outputs, ends), self.stages, strict=True):
            numbers = len(rows) * wiring.edge_count * len(self.ports)
            for block in np.array_split(rows, 1 + numbers // _NUMBERS_AT_ONCE):
                yield wiring, block
