"""Why a campaign proves no goal, or only with a larger gain, and what would help."""

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.synthesis.bench import Rows, plan_rows
from passivenet_fmi.synthesis.campaign import Campaign, Target
from passivenet_fmi.synthesis.design import NextExperiment
from passivenet_fmi.synthesis.planner import past_flat_stretch, propose
from passivenet_fmi.synthesis.sample_set import MEASURE_ROWS, TOO_UNCERTAIN, operating_point


def next_experiments(campaign: Campaign, target: Target) -> tuple[NextExperiment, ...]:
    """The experiments that would help most, the most urgent first. None stops a drift."""
    samples, (state, radius) = campaign.samples, target
    if campaign.balance.drifts(samples):
        return ()
    proposal = propose(campaign.surrogate, samples, campaign.certificate(state), radius)
    inputs = np.clip(proposal.inputs, samples.low, samples.high)
    useful = (proposal.urgency > 0) & ~proposal.stuck & _to_blame(campaign, proposal.urgency)
    found = [Rows(useful & _cut_short(campaign), inputs, proposal.outputs)]
    found += plan_rows(campaign, target).rows
    return tuple(
        NextExperiment(samples.names[i], float(rows.inputs[i]), float(rows.outputs[i]))
        for i in np.argsort(-proposal.urgency, kind="stable")
        for rows in found
        if rows.wanted[i]
    ) + rows_past_flat_stretches(campaign)


def rows_past_flat_stretches(campaign: Campaign) -> tuple[NextExperiment, ...]:
    """The rows that would show more closely where a table's flat stretch at a limit ends."""
    samples, rows = campaign.samples, []
    for limit in samples.limits.both:
        aim = past_flat_stretch(campaign.surrogate, limit)
        rows += [
            NextExperiment(samples.names[i], float(aim.inputs[i]), float(aim.outputs[i]))
            for i in np.flatnonzero(aim.wanted & ~samples.measurable).tolist()
        ]
    return tuple(rows)


def shortfall(campaign: Campaign, target: Target, more_experiments: str) -> str:
    """Say whose samples are most to blame for a missing or loose bound.

    `more_experiments` is the method's remedy for a budget that ran out.
    """
    samples, balance, state = campaign.samples, campaign.balance, target.state
    imbalance = f"{balance.complaint(samples)} " if balance.lacking.any() else ""
    if balance.drifts(samples):
        return imbalance.rstrip()
    slack = campaign.certificate(state).slack(target.radius)
    plan = plan_rows(campaign, target)
    agent = int(np.argmax(slack * _to_blame(campaign, slack)))
    tables = plan.wanted if plan.wanted.any() else plan.blurred
    if tables.any() and not (samples.measurable[agent] or samples.limits.flat[agent]):
        agent = int(np.argmax(np.where(tables, slack, -1.0)))
    imbalance += _off_the_tables(campaign, state.inputs)
    if samples.limits.flat[agent]:
        return f"{imbalance}{samples.flat_stretch(agent)}"
    u = np.clip(state.inputs[agent], samples.low[agent], samples.high[agent])
    where = samples.pair(agent, u, state.points.y[agent] + campaign.surrogate.origin[agent])
    if agent in samples.failed:
        remedy = samples.restless(agent)
    elif plan.wanted[agent]:
        remedy = MEASURE_ROWS
    elif plan.blurred[agent]:
        remedy = TOO_UNCERTAIN
    elif samples.noisy[agent]:
        remedy = "Its samples cannot be made more precise: allow a larger epsilon."
    elif _cut_short(campaign)[agent]:
        remedy = more_experiments
    else:
        remedy = "Further experiments came no closer: allow a larger epsilon."
    if u != state.inputs[agent]:
        remedy = f"Only a sample from just inside its input range can do that. {remedy}"
    return (
        f"{imbalance}The samples of agent {samples.names[agent]!r} do not pin its curve down "
        f"near ({where}), where it is expected to rest. {remedy}"
    )


def _off_the_tables(campaign: Campaign, inputs: Floats) -> str:
    """A table that was measured far from u = 0 most likely lacks its operating point."""
    samples, boxes = campaign.samples, campaign.samples.boxes
    low = np.maximum(boxes.least(boxes.u), samples.low)
    high = np.minimum(boxes.largest(boxes.u), samples.high)
    aside = ~samples.measurable & ((low >= 0) | (high <= 0))
    unshifted = ~campaign.problem.wiring.part_has((samples.low < 0) & (samples.high > 0))
    for agent in np.flatnonzero(aside & (unshifted | (inputs <= low) | (inputs >= high))).tolist():
        if samples.lab.given_input(agent, 0.0) == 0:
            return f"{operating_point(samples.names[agent])} "
    return ""


def out_of_reach(campaign: Campaign) -> str:
    """Name two agents whose outputs no gain brings together."""
    surrogate, samples = campaign.surrogate, campaign.samples
    points, parts = surrogate.points, campaign.problem.wiring.parts
    tops = np.where(surrogate.capped, points.largest(points.y), np.inf)
    bottoms = np.where(surrogate.floored, points.least(points.y), -np.inf)
    lowest_tops = np.full(len(parts), np.inf)
    np.minimum.at(lowest_tops, parts, tops)
    high = int(np.argmax(bottoms - lowest_tops[parts]))
    low = int(np.argmin(np.where(parts == parts[high], tops, np.inf)))
    if not bottoms[high] > tops[low]:
        return "No gain meets the goal on the measured curves. Allow a larger epsilon."

    clauses, remarks = [], []
    clipped: list[int] = []
    for agent, end, limit in (
        (low, tops, samples.limits.high),
        (high, bottoms, samples.limits.low),
    ):
        y, further = end[agent] + surrogate.origin[agent], "lower" if limit.side > 0 else "higher"
        where = samples.pair(agent, limit.side * limit.input[agent], y)
        if samples.leaders[agent]:
            clause = f"ignores its input and stays at the output {y:.8g}"
        elif surrogate.saturated[-limit.side][agent]:
            clause = f"seems to saturate, and went no {further} than the output {y:.8g}"
        elif limit.flat[agent]:
            clause = f"may rest as {'high' if limit.side > 0 else 'low'} as the output {y:.4g}"
            remarks.append(samples.flat_stretch(agent))
        else:
            clause = f"{'' if clipped else 'can go '}no {further} than ({where})"
            clipped.append(agent)
        clauses.append(f"agent {samples.names[agent]!r} {clause}")
    remedy = "Change the formation or epsilon"
    remedy += f", or widen the input_range of {samples.listed(clipped)}." if clipped else "."
    where = "within the input ranges" if clipped or remarks else "on the measured curves"
    cause = f"No gain meets the goal {where}"
    offsets = _off_the_tables(campaign, np.zeros(len(parts)))
    return " ".join([f"{cause}: {', and '.join(clauses)}.", *remarks, f"{offsets}{remedy}"])


def _cut_short(campaign: Campaign) -> Bools:
    """The agents whose experiments the budget ended while they still helped."""
    samples = campaign.samples
    return samples.willing & (samples.spent >= campaign.budget) & campaign.closing_in


def _to_blame(campaign: Campaign, slack: Floats) -> Bools:
    """The agents that hold a proof back. The rest would be measured as soon as that helped."""
    samples = campaign.samples
    ended = ~samples.willing | (samples.spent >= campaign.budget) | samples.noisy
    ended |= samples.limits.flat
    return ended if (slack[ended] > 0).any() else np.ones_like(ended)
