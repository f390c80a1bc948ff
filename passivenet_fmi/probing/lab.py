"""The lab that synthesis talks to: experiments on running agents, and tables for the rest."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.probing.experiment import Finished, gentler, run_experiments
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
        self._adapters = [agent.adapter for agent in self._agents]
        self.measurable = np.array([not agent.samples for agent in self._agents], dtype=bool)
        self.requested: Counter[int] = parent.requested if parent else Counter()
        self._shared: dict[object, list[Sample]] = parent._shared if parent else {}

    def for_rates(self) -> "StoredLab":
        return StoredLab(self._prober, self, rates=True)

    @cached_property
    def samples(self) -> list[list[Sample]]:
        return [
            self._shared.setdefault((row, agent.identity, self._rates), list(agent.samples))
            for row, agent in zip(self._prober.fleet.rows.tolist(), self._agents, strict=True)
        ]

    @property
    def measured(self) -> Counter[int]:
        """How many of each agent's experiments were run now, and not found in the store."""
        return self._prober.measured[_KIND] + self._prober.measured[_RATE_KIND]

    @cached_property
    def hints(self) -> Hints:
        low, high = np.array([adapter.input_range for adapter in self._adapters], dtype=float).T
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

    def known(self) -> Sequence[Sequence[Sample]]:
        return self.samples

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        requests = {int(i): Experiment(*map(float, values)) for i, values in experiments.items()}
        finished = {
            agent: Finished(self._of_setpoint(ramp, requests.pop(agent)), None)
            for agent in list(requests)
            if (ramp := self._agents[agent].ramp)
        }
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
            if isinstance(outcome, Sample):
                self.samples[agent].append(outcome)
            if setback is not None:
                self._prober.setbacks.setdefault(int(rows[agent]), setback)
        return {agent: end.outcome for agent, end in finished.items()}

    def given_input(self, agent: int, u: float) -> float:
        return self._adapters[agent].given_input(u)

    def _of_setpoint(self, ramp: tuple[float, float], experiment: Experiment) -> Sample:
        (level, rate), (u, y, feedback, _) = ramp, experiment
        return Sample(u, rate) if self._rates else Sample(u + feedback * (y - level), level)

    def _hint(self, field: str) -> Floats:
        values = np.full(len(self._adapters), np.nan)
        for agent, response in self._prober.responses.items():
            values[agent] = getattr(response, field)
        return values

    def _gentler(self, agent: int, experiment: Experiment, _: FmuError) -> Experiment:
        nearer = gentler(experiment, self._prober.responses[agent])
        return nearer._replace(feedback=experiment.feedback / 4)


def _encode(finished: Finished) -> dict[str, Any]:
    outcome, setback, _ = finished
    if isinstance(outcome, Sample):
        return {"sample": outcome, "setback": setback}
    return {"no_steady_state": outcome.evidence, "setback": setback}


def _decode(fields: Mapping[str, Any]) -> Finished:
    if "sample" in fields:
        return Finished(Sample(*fields["sample"]), fields["setback"])
    return Finished(NoSteadyState(fields["no_steady_state"]), fields["setback"])
