"""The lab that synthesis talks to: experiments on running agents, and tables for the rest."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import PortLayout
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.probing.experiment import Aim, Finished, gentler, run_experiments
from passivenet_fmi.probing.prober import Prober, without_faults
from passivenet_fmi.probing.rates import measure_rates
from passivenet_fmi.synthesis.lab import Experiment, Hints

_KIND, _RATE_KIND = "steady-state", "rate"


class StoredLab:
    """A `Lab` whose every experiment goes through the measurement store.

    The store only answers the very request that it was filled by, so what it holds can save time
    and cannot change a design. `samples` holds all that each agent has shown so far, here or
    in any lab of the same `parent`. With `rates`, the lab is one for a formation that travels.
    """

    def __init__(
        self, prober: Prober, parent: "StoredLab | None" = None, *, rates: bool = False
    ) -> None:
        self._prober, self._rates, self._agents = prober, rates, prober.fleet.agents
        self.measurable = np.array([not agent.samples for agent in self._agents], dtype=bool)
        self.requested: Counter[int] = parent.requested if parent else Counter()
        self._shared: dict[object, list[Any]] = parent._shared if parent else {}

    def for_rates(self) -> Self:
        return type(self)(self._prober, self, rates=True)

    @cached_property
    def samples(self) -> list[list[Any]]:
        return [
            self._shared.setdefault((row, agent.identity, self._rates), list(agent.samples))
            for row, agent in zip(self._prober.fleet.rows.tolist(), self._agents, strict=True)
        ]

    def measured(self, agent: int) -> int:
        """How many of the agent's experiments were run now, and not found in the store."""
        return sum(self._prober.measured[kind][agent] for kind in (_KIND, _RATE_KIND))

    @cached_property
    def hints(self) -> Hints:
        low, high = self._ranges[..., 0]
        ignores_input, slope = self._hint("ignores_input") == 1, self._hint("slope")
        others = slope[self.measurable & ~ignores_input]
        return Hints(
            resting_output=self._hint("start_output" if self._rates else "resting_output"),
            slope=np.where(ignores_input, np.median(others) if len(others) else 1.0, slope),
            stable=self._hint("stable") == 1,
            input_low=low,
            input_high=high,
            ignores_input=ignores_input,
            setpoints=np.array([agent.ramp is not None for agent in self._agents], dtype=bool),
        )

    @property
    def _ranges(self) -> Floats:
        """The lower and the upper ends, by agent and port."""
        ranges = [[port.input_range for port in agent.adapters] for agent in self._agents]
        return np.array(ranges, dtype=float).transpose(2, 0, 1)

    def known(self) -> Sequence[Sequence[Sample]]:
        return self.samples

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        requests = {int(i): Experiment(*map(float, values)) for i, values in experiments.items()}
        finished = {
            agent: Finished(self._of_setpoint(ramp, requests.pop(agent)), None)
            for agent in list(requests)
            if (ramp := self._agents[agent].ramp)
        }
        return self._run(requests, finished)

    def _run(self, requests: Mapping[int, Aim], finished: dict[int, Finished]) -> dict[int, Any]:
        """Answer the requests, and keep those samples and the ones that are `finished` already."""
        kind, rows = _RATE_KIND if self._rates else _KIND, self._prober.fleet.rows
        if requests:
            count = len(self._prober.measurable)
            progress.announce(
                f"Running a {kind} experiment on {len(requests):,} of {count:,} agents"
            )
            finished |= without_faults(
                self._prober.each(
                    measure_rates if self._rates else run_experiments,
                    requests,
                    kind=kind,
                    encode=_encode,
                    decode=_decode,
                    retry=None if self._rates else self._gentler,
                )
            )
        self.requested.update(rows[list(requests)].tolist())
        for agent, (outcome, setback, _) in finished.items():
            if not isinstance(outcome, NoSteadyState):
                self.samples[agent].append(outcome)
            if setback is not None:
                self._prober.setbacks.setdefault(int(rows[agent]), setback)
        return {agent: end.outcome for agent, end in finished.items()}

    def given_input(self, agent: int, u: Any) -> Any:
        return self._agents[agent].given_input(u)

    def _of_setpoint(self, ramp: Ramp, experiment: Experiment) -> Sample:
        (level, rate), (u, y, feedback, _) = cast(tuple[float, float], ramp), experiment
        return Sample(u, rate) if self._rates else Sample(u + feedback * (y - level), level)

    def _hint(self, field: str) -> Floats:
        layout = PortLayout(len(self._agents), len(self._agents[0].adapters))
        values = layout.by_agent(np.full(layout.signals, np.nan))
        for agent, response in self._prober.responses.items():
            values[agent] = response.each(field)
        return values

    def _gentler(self, agent: int, experiment: Aim, _: FmuError) -> Aim:
        return gentler(experiment, self._prober.responses[agent])


def _encode(finished: Finished) -> dict[str, Any]:
    outcome, setback, _ = finished
    if not isinstance(outcome, NoSteadyState):
        return {"sample": outcome, "setback": setback}
    return {"no_steady_state": outcome.evidence, "setback": setback}


def _decode(fields: Mapping[str, Any]) -> Finished:
    if "sample" in fields:
        row = fields["sample"]
        sample = PortSample(*map(tuple, row)) if isinstance(row[0], list) else Sample(*row)
        return Finished(sample, fields["setback"])
    return Finished(NoSteadyState(fields["no_steady_state"]), fields["setback"])
