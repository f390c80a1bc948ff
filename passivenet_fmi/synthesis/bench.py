"""The rows to add to a table. A round on a bench is slow, so each asks for a whole bracket."""

from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.synthesis.campaign import Campaign, Target
from passivenet_fmi.synthesis.planner import Neighbourhood, propose

# A row lies clearly to one side from two blurs on. Aiming at three allows for a poor reading.
CLEAR, ASIDE = 2.0, 3.0
# A side is loose unless it has a clear row within this many steps.
NEAR = 1.6
# Where a table's uncertainty leaves the proof no room, these multiples of the gain are tried.
MARKUPS = np.geomspace(1.02, 1e4, 100)


class Rows(NamedTuple):
    """A row for every agent, of which only the `wanted` ones mean anything."""

    wanted: Bools
    inputs: Floats
    outputs: Floats


class Plan(NamedTuple):
    """`blurred` tables are so uncertain that closer rows could not be told apart."""

    rows: list[Rows]
    blurred: Bools

    @property
    def wanted(self) -> Bools:
        return np.asarray(np.any([rows.wanted for rows in self.rows], axis=0))


def attainable(campaign: Campaign, ideal: Target) -> Target:
    """The first target from `ideal` upwards that rows as uncertain as the tables' can prove.

    The operating point moves with the gain, so rows around the ideal one would miss it.
    """
    tables, target = ~campaign.samples.measurable, ideal
    for markup in MARKUPS:
        certificate = campaign.certificate(target.state)
        around = Neighbourhood(campaign.surrogate, certificate, target.radius)
        slack = ASIDE * CLEAR * around.scaled(*around.uncertainty())[tables] ** 2
        if slack.sum() <= certificate.allowance(target.radius):
            return target
        state = campaign.surrogate.solve(markup * ideal.state.gains)
        target = Target(state, max(campaign.problem.epsilon - state.error, ideal.radius))
    return ideal


def plan_rows(campaign: Campaign, target: Target) -> Plan:
    """A row on each loose side of the operating point, and one between if they are far apart."""
    samples, surrogate, (state, radius) = campaign.samples, campaign.surrogate, target
    certificate = campaign.certificate(state)
    around = Neighbourhood(surrogate, certificate, radius)
    proposal = propose(surrogate, samples, certificate, radius)
    blur = around.scaled(*around.uncertainty())
    blurred = ASIDE * blur > around.width / 2
    step = np.maximum(np.maximum(around.expected_error(), around.width / 2), ASIDE * blur)
    urgent = ~samples.measurable & (proposal.urgency > 0)
    urgent &= campaign.balance.lacking | (not certificate.holds(radius))

    def rows(wanted: Bools, inputs: Floats, outputs: Floats) -> Rows:
        inputs, known = np.clip(inputs, samples.low, samples.high), samples.boxes
        return Rows(wanted & ~_has(known, inputs, outputs, around.slope, blur), inputs, outputs)

    # Beyond an input limit the curve is vertical, and has no two sides to measure.
    clipped = (state.inputs <= samples.low) | (state.inputs >= samples.high)
    found = [rows(urgent & clipped & ~proposal.stuck, proposal.inputs, proposal.outputs)]
    (u, y, _), root = around.point, np.sqrt(around.slope)
    for side in (-1, 0, 1):
        aim = surrogate.curves.cross(u, y + side * 2 * step / root, around.slope)
        loose = around.gap(side, CLEAR) > NEAR * step if side else blurred
        found.append(rows(urgent & ~clipped & loose, aim.u, aim.y + surrogate.origin))
    return Plan(found, blurred & ~samples.measurable)


def _has(known: Boxes, inputs: Floats, outputs: Floats, slope: Floats, blur: Floats) -> Bools:
    """Whether each table has a row that its uncertainty does not tell from this one."""
    agent, root = known.agent, np.sqrt(slope)[known.agent]
    apart = np.abs(known.u - inputs[agent]) / root + np.abs(known.y - outputs[agent]) * root
    return known.least(apart / 2) <= blur
