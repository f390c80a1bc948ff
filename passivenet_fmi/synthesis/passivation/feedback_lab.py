"""A lab whose agents are under output feedback, made from one whose agents are not."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.model.compensation import OutputFeedback
from passivenet_fmi.model.samples import NoSteadyState, Sample
from passivenet_fmi.synthesis.design import Design, NextExperiment
from passivenet_fmi.synthesis.lab import Experiment, Hints, Lab

ROUNDING = 4 * float(np.finfo(float).eps)


class FeedbackLab:
    """Its input is v = u + ν·(y − centre), so each steady state maps exactly to one of `lab`.

    `earlier` holds the plain samples of each agent from designs under another feedback, and is
    added to. `dynamics` improves the hints.
    """

    def __init__(
        self,
        lab: Lab,
        feedback: OutputFeedback,
        dynamics: Mapping[int, LocalDynamics],
        earlier: Sequence[list[Sample]],
    ) -> None:
        self._lab, self._feedback, self._dynamics, self._earlier = lab, feedback, dynamics, earlier
        self._plain: list[dict[Sample, Sample]] = [{} for _ in earlier]

    @property
    def measurable(self) -> Bools:
        return self._lab.measurable

    @cached_property
    def hints(self) -> Hints:
        hints, gains = self._lab.hints, self._feedback.gains
        fed = gains > 0
        slope, resting = hints.slope + gains, hints.resting_output.copy()
        for agent in np.flatnonzero(fed).tolist():
            found = self._dynamics.get(agent)
            if found and found.model and 0 < found.model.slope + gains[agent] < np.inf:
                slope[agent] = found.model.slope + gains[agent]
                # Agents with several ports are never passivated.
                assert not isinstance(found.input, tuple) and not isinstance(found.output, tuple)
                held = found.input + self._fed_back(agent, found.output)
                resting[agent] = found.output - held / slope[agent]
        # The range limits u and not v. The plain lab keeps to it, and `plain_design` checks it.
        low, high = np.where(fed, -np.inf, hints.input_low), np.where(fed, np.inf, hints.input_high)
        ignoring = hints.ignores_input & ~fed
        return Hints(resting, slope, hints.stable | fed, low, high, ignoring, hints.setpoints)

    def known(self) -> Sequence[Sequence[Sample]]:
        return [
            [self._wrapped(agent, sample) for sample in dict.fromkeys([*stored, *earlier])]
            for agent, (stored, earlier) in enumerate(
                zip(self._lab.known(), self._earlier, strict=True)
            )
        ]

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        plain = {}
        for agent, (v, y, beta, resolution) in experiments.items():
            nu = float(self._feedback.gains[agent])
            # The uncertainty of v is that of u, plus ν times that of y.
            finer = resolution * max(beta / (beta + 2 * nu), 0.01)
            plain[agent] = Experiment(v - self._fed_back(agent, y), y, beta + nu, finer)
        outcomes = self._lab.measure(plain)
        for agent, outcome in outcomes.items():
            if isinstance(outcome, Sample):
                self._earlier[agent].append(outcome)
                outcomes[agent] = self._wrapped(agent, outcome)
        return outcomes

    def given_input(self, agent: int, u: float) -> float:
        """Exact for the input of a sample, and interpolated between them."""
        if self._feedback.gains[agent] and self._plain[agent]:
            pairs = sorted((seen.input, plain.input) for seen, plain in self._plain[agent].items())
            u = float(np.interp(u, *np.array(pairs).T))
        return self._lab.given_input(agent, u)

    def plain_design(self, design: Design) -> Design:
        """The same design, with its samples and inputs in terms of the agents' own u."""
        feedback, inputs = self._feedback, design.inputs
        if inputs is not None and design.outputs is not None:
            inputs = inputs - feedback.gains * (design.outputs - feedback.centres)
        samples = tuple(
            tuple(self._plain[agent][sample] if feedback.gains[agent] else sample for sample in own)
            for agent, own in enumerate(design.samples)
        )
        return replace(design, inputs=inputs, samples=samples)

    def plain_experiments(self, design: Design, names: Sequence[str]) -> tuple[NextExperiment, ...]:
        number = {name: agent for agent, name in enumerate(names)}
        return tuple(
            NextExperiment(name, v - self._fed_back(number[name], y), y)
            for name, v, y in cast(Sequence[tuple[str, float, float]], design.next_experiments)
        )

    def saturated(self, inputs: Floats) -> Bools:
        """The agents under feedback whose plain inputs are at or past their limits."""
        hints = self._lab.hints
        outside = (inputs <= hints.input_low) | (inputs >= hints.input_high)
        return outside & (self._feedback.gains > 0)

    def _fed_back(self, agent: int, output: float) -> float:
        return float(self._feedback.gains[agent] * (output - self._feedback.centres[agent]))

    def _wrapped(self, agent: int, sample: Sample) -> Sample:
        nu = float(self._feedback.gains[agent])
        if not nu:
            return sample
        fed_back = self._fed_back(agent, sample.output)
        rounding = ROUNDING * (abs(sample.input) + abs(fed_back))
        spread = sample.input_uncertainty + nu * sample.output_uncertainty + rounding
        wrapped = sample._replace(input=sample.input + fed_back, input_uncertainty=spread)
        self._plain[agent][wrapped] = sample
        return wrapped
