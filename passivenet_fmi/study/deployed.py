"""Design the edge filter of a deployed loop, and check that very loop."""

import math
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.cosim.checking import Checked
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.sampled_law import SampledLaw
from passivenet_fmi.study.checking import check_deployed
from passivenet_fmi.study.stability import LoopUnderTest
from passivenet_fmi.synthesis.edge_filter.candidates import Candidates
from passivenet_fmi.synthesis.edge_filter.search import Observed, search_filter

# A swing's peak is seen within 2 % by this many readings. A tick has at most the second number,
# which is prime so that they fall on all phases of a faster swing.
_READINGS_TO_A_SWING, _MOST_READINGS = 16, 19


# The search for a filter takes in this many of the other conditions, one after another.
_MOST_WIDENINGS = 3


class Others(Protocol):
    """The other runs that one filter must serve too."""

    def observe(self, chosen: EdgeFilter | None, own: Observed) -> Observed: ...

    def widen(self, chosen: EdgeFilter | None) -> bool: ...


def study_deployed(
    test: LoopUnderTest, deployment: Deployment, *, runs: bool, others: Others | None = None
) -> None:
    """Without `runs`, the filter is the models' choice, and nothing confirms it."""
    found, goal = test.found, test.goal
    identified, starts = test.identify(*_steady_state(test)), test.outputs("start_output")
    if identified.gap is not None:
        if not deployment.fixes_filter:
            found.warnings.append(
                f"No edge filter could be designed, since {identified.gap}. The loop has none; "
                "give `lead` and `lag` under [deployment] to try one of your own."
            )
        trials = _FilterTrials(test, deployment, identified, None)
    else:
        offset = test.network.wiring.error(starts, goal.norm) / goal.epsilon
        trials = _FilterTrials(
            test, deployment, identified, Candidates(identified, deployment, offset)
        )

    chosen, candidates = deployment.filter, trials.candidates
    if candidates is not None and not deployment.fixes_filter:
        progress.announce("Designing the edge filter")
        first = _first_input(test, deployment.period, starts)

        def trial(one: EdgeFilter | None) -> Observed:
            return trials.run(one) if others is None else others.observe(one, trials.run(one))

        if runs:
            for left in reversed(range(1 + _MOST_WIDENINGS)):
                chosen = search_filter(candidates, trial, goal, deployment, first)
                if not (left and others and trial(chosen).transient and others.widen(chosen)):
                    break
        else:
            most = (goal.peak_input or np.inf) / max(first, 1e-300)
            chosen = candidates.fastest(deployment.gain_margin, most)
    elif runs:
        trials.run(chosen)
    found.design = replace(
        found.design, compensation=test.interconnection.filtered(chosen).compensation
    )
    if runs:
        if isinstance(outcome := trials.outcomes[chosen], FmuError):
            raise outcome
        found.checked, found.margins = outcome
        found.ticks, found.filters_tried = found.checked.ticks, len(trials.outcomes)


def _steady_state(test: LoopUnderTest) -> tuple[Floats, Floats]:
    """Where to test the agents. That only guides the design, so a rough guess will do."""
    design = test.found.design
    if design.inputs is not None and design.outputs is not None:
        return design.inputs, design.outputs
    unfiltered: list[Checked] = []
    test.check(unfiltered.append)
    return test.where_to_test(unfiltered[0])


def _first_input(test: LoopUnderTest, period: float, starts: Floats) -> float:
    """The largest input that an agent is asked for at the first tick, with no filter."""
    wiring = test.network.wiring
    signals = replace(test.interconnection, wiring=wiring.signals)
    asked = SampledLaw(signals, wiring.signal_gains(test.gains), period).tick(starts.ravel())
    largest = np.abs(asked).reshape(wiring.agent_count, -1).max(axis=1)
    return float((largest * ~np.asarray(test.session.lab.hints.setpoints)).max())


def _reading_step(identified: IdentifiedLoop, period: float) -> float:
    """A part of the period that shows how the agents swing between ticks."""
    parts = math.ceil(_READINGS_TO_A_SWING * period * identified.fastest_swing / 2 / math.pi)
    return period / min(max(parts, 1), _MOST_READINGS)


class _FilterTrials:
    """Runs the deployed loop under one filter after another, and keeps the `outcomes`."""

    def __init__(
        self,
        test: LoopUnderTest,
        deployment: Deployment,
        identified: IdentifiedLoop,
        candidates: Candidates | None,
    ) -> None:
        self._test, self._deployment, self._identified = test, deployment, identified
        self.candidates = candidates
        self.outcomes: dict[
            EdgeFilter | None, tuple[Checked, tuple[float, float] | None] | FmuError
        ] = {}

    def run(self, chosen: EdgeFilter | None) -> Observed:
        if chosen not in self.outcomes:
            self._run(chosen)
        outcome = self.outcomes[chosen]
        return Observed(None) if isinstance(outcome, FmuError) else observed(*outcome)

    def _run(self, chosen: EdgeFilter | None) -> None:
        test, deployment, required = self._test, self._deployment, self._deployment.gain_margin
        guess = required, deployment.period + deployment.delay
        which = f"lead {chosen.lead:g} s and lag {chosen.lag:g} s" if chosen else "no filter"
        progress.announce(f"Co-simulating the sampled loop, with {which}")
        job = partial(
            check_deployed,
            start=test.start(test.interconnection.filtered(chosen), deployment.period),
            goal=test.goal,
            timing=Timing(deployment.period, deployment.delay),
            reading_step=_reading_step(self._identified, deployment.period),
            expected=test.expected(self._identified.with_filter(chosen)),
            margins=self.candidates.margins(chosen) if self.candidates else guess,
            required=required,
        )
        try:
            self.outcomes[chosen] = test.session.prober.fleet.together(job)
        except FmuError as fault:
            # A loop that diverges may drive an FMU to fail, where a gentler one would not.
            self.outcomes[chosen] = fault


def observed(checked: Checked | None, margins: tuple[float, float] | None) -> Observed:
    if checked is None or margins is None or checked.settling.failure is not None:
        return Observed(None)
    return Observed(checked.transient, margins[0], checked.resting_input)
