"""Closed-loop experiments that bring single agents to rest, many side by side."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from fmu_tools.errors import FmuError
from passivenet_fmi.agents.plant import Plant
from passivenet_fmi.cosim.response import Response
from passivenet_fmi.network.samples import NoSteadyState, Sample
from passivenet_fmi.probing.attempt import Attempt, Ending, Setting
from passivenet_fmi.synthesis.lab import Experiment

Outcome = Sample | NoSteadyState | FmuError

_MAX_FAULTS = 4


class Finished(NamedTuple):
    """`setback` is the fault that made the experiment back off, if there was one."""

    outcome: Sample | NoSteadyState
    setback: str | None


def bring_to_rest(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Experiment | None]
) -> list[Outcome | None]:
    """Start the agents afresh, settle each under its experiment, and leave it there.

    Agents whose experiment is None are left alone. A sample's input is the one that is held.
    """
    outcomes: dict[int, Outcome] = {}
    for batch in run_experiments(plant, responses, experiments):
        for agent, end in batch.items():
            outcomes[agent] = end.outcome if isinstance(end, Finished) else end
    return [outcomes.get(agent) for agent in range(len(experiments))]


def run_experiments(
    plant: Plant, responses: Sequence[Response], experiments: Sequence[Experiment | None]
) -> Iterator[dict[int, Finished | FmuError]]:
    """Yield the outcomes as they are found, trying gentler settings on agents that need them."""
    limits = plant.limits
    plans = {
        agent: _Plan(
            experiment, responses[agent], limits.input_low[agent], limits.input_high[agent]
        )
        for agent, experiment in enumerate(experiments)
        if experiment is not None
    }
    while plans:
        settings = {agent: plan.setting for agent, plan in plans.items()}
        for endings in Attempt(plant, responses, settings).run():
            finished = {}
            for agent, ending in endings.items():
                if (outcome := plans[agent].conclude(ending)) is not None:
                    finished[agent] = outcome
                    del plans[agent]
            if finished:
                yield finished


def gentler(experiment: Experiment, response: Response) -> Experiment:
    """The same experiment, a quarter as far from where the agent rests."""
    rest = response.resting_output
    return experiment._replace(
        input=experiment.input / 4, output=rest + (experiment.output - rest) / 4
    )


class _Plan:
    """The settings to try on one agent, in turn, until one of them ends at rest."""

    def __init__(self, experiment: Experiment, response: Response, low: float, high: float) -> None:
        self._response = response
        self._faults, self._shortened = 0, 0
        self._evidence: str | None = None
        self._setback: str | None = None
        self.setting = Setting(*experiment, low=low, high=high, max_step=response.safe_step)
        if response.stable and not response.rising:
            # Negative feedback on a falling curve is positive feedback.
            self.setting, self._fallbacks = self._held(self.setting), []
        elif response.runs_away:
            least = 4 * response.slope
            self.setting = replace(self.setting, feedback=max(experiment.feedback, least))
            self._fallbacks = [4.0, 4.0, least / 16 / self.setting.feedback]
        elif response.stable:
            self._fallbacks = ["slow", 1 / 8, "held"]
        else:
            if math.isfinite(response.longest_step):
                # Strong feedback makes a lossless agent creep, in steps that cannot grow.
                gentle = min(experiment.feedback, 4 * response.slope)
                self.setting = replace(self.setting, feedback=gentle)
            self._fallbacks = [1 / 16, 256.0, 1 / 4096]

    _fallbacks: list[float | Literal["slow", "held"]]

    def conclude(self, ending: Ending) -> Finished | FmuError | None:
        """Return the experiment's outcome, or else prepare the next setting."""
        if ending.sample is not None:
            return Finished(ending.sample, self._setback)
        if ending.fault is not None:
            self._faults += 1
            self._setback = self._setback or ending.fault.cause
            if self._faults >= _MAX_FAULTS:
                return ending.fault
            self._back_off(ending)
            return None
        self._evidence = self._evidence or ending.evidence
        if ending.shorter_step is not None and self._shortened < 3 and not self._response.rigid:
            self._shortened += 1
            self.setting = replace(self.setting, max_step=ending.shorter_step)
        elif self._fallbacks:
            self._fall_back(self._fallbacks.pop(0))
        else:
            return Finished(NoSteadyState(self._evidence), self._setback)
        return None

    def _fall_back(self, change: float | Literal["slow", "held"]) -> None:
        setting = replace(self.setting, shortest_step=0.0)
        if change == "slow":
            # To steps that outlast its transients, any stable agent is a plain curve.
            self.setting = replace(setting, shortest_step=2 * self._response.settling_time)
        elif change == "held":
            self.setting = self._held(setting)
        else:
            self.setting = replace(setting, feedback=setting.feedback * change)

    def _held(self, setting: Setting) -> Setting:
        """Hold the input at which the aimed line would cross a straight curve."""
        slope, rest = self._response.slope, self._response.resting_output
        aimed = setting.input + setting.feedback * (setting.output - rest)
        held = float(np.clip(aimed * slope / (slope + setting.feedback), setting.low, setting.high))
        return replace(setting, low=held, high=held)

    def _back_off(self, ending: Ending) -> None:
        """Stay well short of the input and the output at which the agent failed."""
        setting, response = self.setting, self._response
        rest = float(np.clip(0.0, setting.low, setting.high))
        limit = rest + (ending.input - rest) / (2 if self._faults == 1 else 4)
        if setting.low == setting.high:
            setting = replace(setting, low=ending.input / 4, high=ending.input / 4)
        elif not response.runs_away and ending.input != rest:
            side = "high" if ending.input > rest else "low"
            setting = replace(setting, **{side: limit})
        if self._faults > 1 or not response.stable:
            aim = gentler(Experiment(setting.input, setting.output, 1.0, 1.0), response)
            setting = replace(setting, input=aim.input, output=aim.output)
        if self._faults > 1 and not response.rigid and math.isfinite(ending.step):
            step = min(setting.max_step, max(ending.step, response.time_scale / 64))
            setting = replace(setting, max_step=step / 4)
        self.setting = setting
