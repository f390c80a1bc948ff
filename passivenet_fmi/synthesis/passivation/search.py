"""Design for agents with `passivate = true`, adding the compensators that they turn out to need.

Output feedback changes the steady-state curves, so it is chosen before the gains, at a guess of
the operating point, and is checked at the point that the design predicts. The washout changes no
steady state, and is chosen last.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import LocalDynamics, OperatingPoint, listed
from passivenet_fmi.model.compensation import Compensation, OutputFeedback
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.operating_points import Measure, operating_points
from passivenet_fmi.synthesis.passivation.compensators import (
    FEEDBACK_MARGIN,
    can_be_mended,
    feedback_for,
    needs_feedback,
    steepest_fall,
    washout_for,
)
from passivenet_fmi.synthesis.passivation.feedback_lab import FeedbackLab

MOST_ROUNDS = 4
# A feedback with this share of its wanted margin is kept, since a change costs new experiments.
ENOUGH = 0.7

log = logging.getLogger(__name__)


def design_passivated(
    design_from: Callable[[Lab, Compensation], Design],
    lab: Lab,
    wiring: Wiring,
    *,
    passivate: Bools,
    epsilon: float,
    measure: Measure,
) -> Design:
    """Call `design_from` with a lab of the compensated agents, and with their compensation.

    The design that comes back carries the compensation, and has its samples and inputs in terms
    of the agents' own u. Its bound holds for the true outputs, which no compensator changes.
    """
    if not passivate.any():
        return design_from(lab, Compensation())
    tuning = _FeedbackTuning(lab, wiring, passivate & lab.measurable, epsilon, measure)
    tuning.explore()
    samples: list[list[Sample]] = [[] for _ in wiring.names]
    for remaining in reversed(range(MOST_ROUNDS)):
        compensation = tuning.compensation()
        wrapped = FeedbackLab(lab, tuning.feedback(), tuning.dynamics, samples)
        design = wrapped.plain_design(design_from(wrapped, compensation))
        predicted = design.inputs is not None and design.outputs is not None
        if design.inputs is not None and design.outputs is not None:
            tuning.measure_at(design.inputs, design.outputs, design.samples)
        if not (remaining and tuning.raise_feedback(design.samples, design.outputs)):
            break
        log.info("Raising the output feedback, and designing again")
    # Gains that were tuned on the running network go with the washout that they were tuned with.
    if predicted and not design.history:
        compensation = tuning.compensation()
    design = replace(
        design,
        compensation=compensation,
        next_experiments=wrapped.plain_experiments(design, wiring.names),
        assumptions=(*design.assumptions, *tuning.assumptions()),
        warnings=(*design.warnings, *tuning.warnings()),
    )
    return _within_limits(design, wrapped, tuning)


def _within_limits(design: Design, wrapped: FeedbackLab, tuning: "_FeedbackTuning") -> Design:
    """Feedback stops at an input limit, and the wrapped curve is then no longer monotone."""
    hints, names = tuning.lab.hints, tuning.wiring.names
    limited = (tuning.gains > 0) & (np.isfinite(hints.input_low) | np.isfinite(hints.input_high))
    if design.bound is None or design.inputs is None or not limited.any():
        return design
    saturated = [names[agent] for agent in np.flatnonzero(wrapped.saturated(design.inputs))]
    if saturated:
        reason = (
            f"The steady input of {listed(saturated)} is at its limit, where output feedback has "
            "no effect. Widen input_range, or ask for a formation that takes less input."
        )
        return replace(design, gains=None, bound=None, reason=reason)
    assumption = (
        f"The input of {listed([names[agent] for agent in np.flatnonzero(limited)])} comes to "
        "rest inside its range. At a limit, output feedback has no effect."
    )
    return replace(design, assumptions=(*design.assumptions, assumption))


class _FeedbackTuning:
    """The feedback so far, and the latest dynamics of the agents that may be compensated."""

    def __init__(
        self, lab: Lab, wiring: Wiring, wanted: Bools, epsilon: float, measure: Measure
    ) -> None:
        self.lab, self.wiring, self.wanted = lab, wiring, wanted
        self.epsilon, self.measure = epsilon, measure
        self.dynamics: dict[int, LocalDynamics] = {}
        self.gains, self.centres = np.zeros((2, wiring.agent_count))

    def feedback(self) -> OutputFeedback:
        return OutputFeedback(self.gains, np.where(self.gains > 0, self.centres, 0.0))

    def compensation(self) -> Compensation:
        washout = washout_for(self.dynamics, self.gains, self.wiring)
        return Compensation(washout, self.feedback() if self.gains.any() else None)

    def explore(self) -> None:
        """Centre on the formation whose inputs sum to zero, where feedback costs no effort."""
        hints = self.lab.hints
        known = np.isfinite(hints.slope + hints.resting_output)
        slopes = np.where(known, hints.slope, 0.0)
        outputs, inputs = np.where(known, hints.resting_output, 0.0), np.zeros(len(known))
        self.centres = self._balanced(inputs, outputs, slopes, self.wiring.offsets)
        slopes = np.where(hints.stable, slopes, 0.0)
        for _ in range(MOST_ROUNDS):
            self.measure_at(inputs + slopes * (self.centres - outputs), self.centres)
            for agent, found in self.dynamics.items():
                if found.model is not None:
                    inputs[agent], outputs[agent] = found.input, found.output
                    slopes[agent] = np.clip(found.model.slope, -1e30, 1e30)
            before = self.centres
            self.centres = self._balanced(inputs, outputs, slopes, before)
            moved = np.maximum(np.abs(self.centres - before), np.abs(self.centres - outputs))
            if not any(map(needs_feedback, self.dynamics.values())):
                break
            if moved[self.wanted].max() <= self.epsilon:
                break
        self.raise_feedback((), None)

    def _balanced(self, inputs: Floats, outputs: Floats, slopes: Floats, old: Floats) -> Floats:
        """The formation at which the inputs of each connected part sum to zero, by these lines."""
        total = self.wiring.part_sums
        excess, stiffness = total(inputs + slopes * (old - outputs)), total(slopes)
        # Where rising and falling curves cancel, no level is better than another.
        firm = np.abs(stiffness) > 0.1 * total(np.abs(slopes))
        return old - np.divide(excess, stiffness, out=np.zeros(len(old)), where=firm)

    def measure_at(
        self, inputs: Floats, outputs: Floats, samples: Sequence[Sequence[Sample]] = ()
    ) -> None:
        hints = self.lab.hints
        inputs = np.clip(inputs, hints.input_low, hints.input_high)
        points = operating_points(self.lab, inputs, outputs, self.epsilon, samples)
        measured = self.measure({a: point for a, point in points.items() if self.wanted[a]})
        for agent, found in measured.items():
            # An earlier model from nearby is better than none.
            if found.model is not None or agent not in self.dynamics:
                self.dynamics[agent] = found

    def raise_feedback(self, samples: Sequence[Sequence[Sample]], outputs: Floats | None) -> bool:
        """Raise each feedback that the dynamics or the samples show to be too low, if any is."""
        needs = {found: feedback_for(found) or 0.0 for found in set(self.dynamics.values())}
        wanted = np.zeros(len(self.gains))
        falling = {}
        for agent, found in self.dynamics.items():
            wanted[agent] = needs[found]
            fall, u, y = steepest_fall(samples[agent] if samples else ())
            # A stable agent whose output falls needs the other sign, and feedback would upset it.
            reversed_sign = found.model and not found.unstable and found.model.slope < 0
            if not reversed_sign and self.gains[agent] < ENOUGH * FEEDBACK_MARGIN * fall:
                wanted[agent] = max(wanted[agent], FEEDBACK_MARGIN * fall)
                falling[agent] = OperatingPoint(u, y, 4 * fall, self.epsilon)
        # A curve falls faster somewhere between two samples than it does on average.
        for agent, found in self.measure(falling).items():
            wanted[agent] = max(wanted[agent], feedback_for(found) or 0.0)
        rounded = np.array([float(f"{gain:.3g}") for gain in wanted])
        gains = np.where(self.gains < ENOUGH * wanted, rounded, self.gains)
        raised = gains > self.gains
        if outputs is not None:
            self.centres = np.where(raised & (self.gains == 0), outputs, self.centres)
        self.gains = gains
        return bool(raised.any())

    def assumptions(self) -> list[str]:
        fed = [self.wiring.names[agent] for agent in np.flatnonzero(self.gains)]
        if not fed:
            return []
        return [
            f"The output feedback at {listed(fed)} is deployed with the gains. Whatever is assumed "
            "of an agent is assumed of it under that feedback."
        ]

    def warnings(self) -> list[str]:
        names = self.wiring.names
        hopeless = [
            names[agent]
            for agent, found in sorted(self.dynamics.items())
            if found.model and not can_be_mended(found, float(self.gains[agent]))
        ]
        unmeasured = [names[a] for a, found in sorted(self.dynamics.items()) if not found.model]
        warnings = []
        if hopeless:
            warnings.append(
                f"Neither output feedback nor the washout makes {listed(hopeless)} passive. Where "
                "the output falls as the input rises, set sign = -1; an agent that no output "
                "feedback damps needs a controller of its own, or another output."
            )
        if unmeasured:
            warnings.append(
                f"The dynamics of {listed(unmeasured)} could not be measured, so the compensation "
                "does not allow for them."
            )
        return warnings
