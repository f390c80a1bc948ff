"""The lab that synthesis talks to: experiments on running agents, and tables for the rest."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.plant.fmu_plant import Adapter
from passivenet_fmi.probing.experiment import Finished, gentler, run_experiments
from passivenet_fmi.probing.prober import Prober, without_faults
from passivenet_fmi.synthesis.lab import Experiment, Hints

_KIND = "steady-state"


class StoredLab:
    """A `Lab` whose every experiment goes through the measurement store.

    The store only answers the very request that it was filled by, so what it holds can save time
    and cannot change a design. `samples` holds all that each agent has shown so far.
    """

    def __init__(
        self, prober: Prober, adapters: Sequence[Adapter], tables: Sequence[Sequence[Sample]]
    ) -> None:
        self._prober, self._adapters, self._tables = prober, adapters, tables
        self.measurable = np.isin(np.arange(len(adapters)), prober.measurable)
        self.requested: Counter[int] = Counter()
        self.samples: list[list[Sample]] = [list(table) for table in tables]

    @property
    def measured(self) -> Counter[int]:
        """How many of each agent's experiments were run now, and not found in the store."""
        return self._prober.measured[_KIND]

    @cached_property
    def hints(self) -> Hints:
        low, high = np.array([adapter.input_range for adapter in self._adapters], dtype=float).T
        ignores_input, slope = self._hint("ignores_input") == 1, self._hint("slope")
        others = slope[self.measurable & ~ignores_input]
        return Hints(
            resting_output=self._hint("resting_output"),
            slope=np.where(ignores_input, np.median(others) if len(others) else 1.0, slope),
            stable=self._hint("stable") == 1,
            input_low=low,
            input_high=high,
            ignores_input=ignores_input,
        )

    def known(self) -> Sequence[Sequence[Sample]]:
        return self._tables

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        requests = {int(i): Experiment(*map(float, values)) for i, values in experiments.items()}
        finished = without_faults(
            self._prober.each(
                run_experiments,
                requests,
                kind=_KIND,
                encode=_encode,
                decode=_decode,
                retry=self._gentler,
            )
        )
        self.requested.update(list(requests))
        for agent, (outcome, setback, _) in finished.items():
            if isinstance(outcome, Sample):
                self.samples[agent].append(outcome)
            if setback is not None:
                self._prober.setbacks.setdefault(agent, setback)
        return {agent: end.outcome for agent, end in finished.items()}

    def given_input(self, agent: int, u: float) -> float:
        return self._adapters[agent].given_input(u)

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
