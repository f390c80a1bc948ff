"""Check a loop that has no deployment, and find how slowly its controllers may be sampled."""

from fmu_tools.errors import FmuError
from passivenet_fmi.analysis.sampled.period import SamplePeriod, longest_period, unchecked_frequency
from passivenet_fmi.cosim.checking import Checked
from passivenet_fmi.cosim.limits import Confirmed, Proposal
from passivenet_fmi.cosim.response import column
from passivenet_fmi.study.remarks import grouped
from passivenet_fmi.study.stability import LoopUnderTest

_UNKNOWN = "The longest stable sample period is not known: {}."
# Where no period is expected to work, the first that is tried is this share of the time scale.
_SHORT = 0.1


def study_plain(test: LoopUnderTest, *, runs: bool, periods: bool = True) -> None:
    """Without `runs`, the agents are only tested one by one. Without `periods`, none is tried."""
    found, design = test.found, test.found.design

    def keep(checked: Checked) -> None:
        found.checked = checked

    # The prediction is the same in every repeat, so the store can answer.
    inputs, outputs = design.inputs, design.outputs
    if inputs is None or outputs is None:
        if runs:
            test.check(keep)
        if found.checked is None:
            return
        inputs, outputs = test.where_to_test(found.checked)
        if found.checked.settling.failure is not None:
            # The agents' dynamics show why it does not settle.
            test.identify(inputs, outputs)
            return
    identified = test.identify(inputs, outputs)
    if not runs:
        found.warnings.append(_UNKNOWN.format(identified.gap or "the sampled loop was not run"))
        return

    expected = [longest_period(identified, ticks=ticks) for ticks in (0, 1) if periods]
    proposals = _proposals(test, expected)
    suspect, earlier = unchecked_frequency(identified), found.checked
    # An earlier check has not looked at the suspect swings, so it cannot stand if this one fails.
    found.checked = earlier if suspect is None else None
    try:
        confirmed = test.check(keep, identified, suspect=suspect, proposals=proposals)
    except FmuError as fault:
        if found.checked is None:
            raise
        cause = f"an FMU failed under the sampled loop ({fault.place}: {fault.cause})"
        found.warnings.append(_UNKNOWN.format(cause))
        return
    if found.checked and found.checked.settling.failure is None:
        if periods:
            _state(test, expected[0], dict(zip(proposals, confirmed, strict=True)))
    elif suspect is not None and (resonance := identified.resonance_near(suspect)):
        found.warnings.append(f"{resonance}, which these gains may make unstable.")


def _proposals(test: LoopUnderTest, periods: list[SamplePeriod]) -> list[Proposal]:
    scales, settling = (column(test.responses, key) for key in ("time_scale", "settling_time"))
    proposals = []
    for ticks, period in enumerate(periods):
        if period.seconds is not None:
            proposals.append(Proposal(period.seconds, ticks, period.doubtful))
        elif period.kind == "unlimited":
            # Another master needs some step, even where any would be stable.
            proposals.append(Proposal(scales.min() if ticks else settling.max(), ticks))
        elif period.kind == "none" and not ticks:
            proposals.append(Proposal(_SHORT * scales.min(), doubtful=True))
    return proposals


def _state(test: LoopUnderTest, expected: SamplePeriod, runs: dict[Proposal, Confirmed]) -> None:
    found = test.found
    by_ticks = {proposal.ticks: (proposal, confirmed) for proposal, confirmed in runs.items()}
    found.delayed_period = by_ticks[1][1].period if 1 in by_ticks else None
    if 0 not in by_ticks:
        found.warnings.append(_UNKNOWN.format(expected.why))
        return
    proposal, (period, ticks, why) = by_ticks[0]
    if period is None and expected.kind == "none":
        found.warnings.append(f"No stable sample period was found: {why}; {expected.why}.")
    elif period is None:
        found.warnings.append(_UNKNOWN.format(why))
    elif expected.kind == "unlimited" and period > 0.9 * proposal.period:
        found.warnings.append(
            "By the measured dynamics, the sampled loop is stable at every sample period. It was "
            f"run at {period:.3g} s."
        )
    else:
        found.period, found.ticks = period, ticks
        found.warnings += _too_slow(test, period)


def _too_slow(test: LoopUnderTest, period: float) -> list[str]:
    """Name the agents that were run with a shorter constant step than the one they suggest."""
    remarks = {
        agent: f"its constant step of {adapter.suggested_step:.3g} s is longer than the longest "
        f"stable sample period, {period:.3g} s, so a plain loop at that step is unstable with "
        "these gains. The verdict is for controllers that act more often"
        for agent, adapter in enumerate(one.adapter for one in test.session.prober.fleet.agents)
        if adapter.constant_step and period < adapter.suggested_step < adapter.max_step
    }
    return grouped(test.network.wiring.names, remarks)
