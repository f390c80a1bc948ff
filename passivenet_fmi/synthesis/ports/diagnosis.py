"""What a bound for several ports assumes, why one is missing or loose, and what would help."""

from collections.abc import Collection

import numpy as np

from fmu_tools.arrays import Bools
from passivenet_fmi.analysis.ports.certificate import Proof
from passivenet_fmi.synthesis.ports.evidence import BY_PLACE, Evidence
from passivenet_fmi.synthesis.ports.planner import CLEARANCE, Planner
from passivenet_fmi.synthesis.ports.prediction import State
from passivenet_fmi.synthesis.sample_set import (
    MEASURE_ROWS,
    SAMPLES_HOLD,
    TOO_UNCERTAIN,
    operating_point,
)

MONOTONE = (
    "Each agent's steady states form a maximal monotone relation: between any two, the changes of "
    "the inputs and of the outputs have an inner product of at least zero, and there are no gaps. "
    "The samples agree with that, and cannot prove it."
)
TRAVELS = (
    "In steady motion each agent's inputs and rates form a maximal monotone relation, which does "
    "not depend on where the agent is. The samples agree with that, and cannot prove it."
)
NO_LEAST_GAIN = (
    "The agents come to rest within the goal under the weakest coupling, so there is no least "
    "gain. This is a small gain on the agents' own scale; a larger one brings them together sooner."
)


def assumptions(evidence: Evidence) -> tuple[str, ...]:
    always = (TRAVELS if evidence.network.moving else MONOTONE, SAMPLES_HOLD)
    limited = (np.isfinite(evidence.low) | np.isfinite(evidence.high)).any(axis=1)
    if not limited.any():
        return always
    return (
        *always,
        f"No input of {evidence.listed(np.flatnonzero(limited).tolist())} is clipped at rest. The "
        "samples prove that there is such a steady state. With coupled ports they cannot rule out "
        "another one, in which an input stays at its limit.",
    )


def out_of_reach(evidence: Evidence) -> str:
    leaders = np.flatnonzero(evidence.network.leads).tolist()
    if len(leaders) < 2:
        return "No gain meets the goal on the measured agents. Allow a larger epsilon."
    return (
        f"No gain meets the goal: the set points of {evidence.listed(leaders)} are too far from "
        "the formation. Change them, the formation or epsilon."
    )


def beyond_limits(evidence: Evidence, state: State) -> Bools:
    return (state.inputs <= evidence.low) | (state.inputs >= evidence.high)


def shortfall(
    evidence: Evidence,
    state: State,
    proof: Proof,
    planner: Planner,
    spent: Bools,
    lacking: Collection[int],
    blurred: Bools,
) -> str:
    """Say who is to blame for `proof` at `state`.

    `spent` marks the agents out of experiments. `lacking` are the tables that more rows would
    help, and `blurred` marks those whose uncertainty costs gain.
    """
    names = evidence.network.wiring.names
    inputs, outputs = evidence.unscaled(state.inputs, state.outputs)
    beyond = beyond_limits(evidence, state)
    # Far from its limits, an input is unproven only because the samples are loose.
    margins = np.minimum(state.inputs - evidence.low, evidence.high - state.inputs)
    near = proof.clipped & (margins < np.abs(state.inputs))
    for agent, port in np.argwhere(beyond if beyond.any() else near).tolist():
        finding = "would rest beyond" if beyond.any() else "is not shown to rest within"
        return (
            f"Input {port + 1} of agent {names[agent]!r} {finding} its range, near "
            f"({evidence.pair(agent, inputs[agent], outputs[agent])}). With several ports no "
            "bound covers a clipped input: widen its input_range, or change the formation."
            f"{_off_the_tables(evidence)}"
        )
    suspects = proof.unproven if len(proof.unproven) else np.arange(len(names))
    looseness = planner.remoteness(evidence.scaled) * planner.widening
    agent = int(suspects[np.argmax(looseness[suspects])])
    tables = list(lacking) or np.flatnonzero(blurred).tolist()
    if tables and not evidence.records[agent].setbacks:
        agent = max(tables, key=looseness.__getitem__)
    may_travel = (
        evidence.measurable | evidence.network.leads
    ).all() and not evidence.network.moving
    if len(proof.unproven) and (flat := _flat_port(evidence, proof)) is not None:
        return (
            f"The samples do not show that the inputs of {evidence.listed(suspects.tolist())} at "
            f"port {flat + 1} can sum to more than zero, and also to less, so nothing is known to "
            "hold their common level. Add a leader or samples further out"
            f"{', or set moving = true if they may travel' if may_travel else ''}."
            f"{_off_the_tables(evidence)}"
        )
    if evidence.records[agent].setbacks:
        remedy = evidence.restless(agent)
    elif agent in lacking:
        remedy = MEASURE_ROWS
    elif blurred[agent]:
        remedy = TOO_UNCERTAIN
    elif planner.widening[agent] > 1:
        remedy = "Its samples cannot be made more precise: allow a larger epsilon."
    elif spent[agent]:
        remedy = "Raise max_experiments, or allow a larger epsilon."
    else:
        remedy = "Further experiments came no closer: allow a larger epsilon."
    if evidence.network.moving and not evidence.records[agent].setbacks:
        remedy += f" {BY_PLACE}"
    return (
        f"The samples of agent {names[agent]!r} do not closely surround "
        f"({evidence.pair(agent, inputs[agent], outputs[agent])}), where it is expected to rest. "
        f"{remedy}"
    )


def _off_the_tables(evidence: Evidence) -> str:
    """A table that was measured on one side of u = 0 most likely lacks its operating point."""
    boxes, network = evidence.boxes, evidence.network
    below, above = (boxes.sums(np.maximum(side * boxes.u, 0.0)) > 0 for side in (-1, 1))
    one_sided = ~(below & above).all(axis=1) & ~evidence.measurable & ~network.leads
    for agent in np.flatnonzero(one_sided).tolist():
        if not evidence.has_offset(agent):
            return f" {operating_point(network.wiring.names[agent])}"
    return ""


def _flat_port(evidence: Evidence, proof: Proof) -> int | None:
    """A port at which the inputs of the unproven part do not clearly lean both ways."""
    if evidence.network.leads[proof.unproven].any():
        return None
    own = evidence.boxes.of_agents(proof.unproven)
    for port, (u, du) in enumerate(zip(own.u.T, own.du.T, strict=True)):
        for side in (1, -1):
            furthest = np.full(own.count, -np.inf)
            np.maximum.at(furthest, own.agent, side * u - CLEARANCE * du)
            if -np.inf < furthest.sum() <= 0 and own.counts.min() > 1:
                return port
    return None
