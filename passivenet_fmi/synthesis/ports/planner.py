"""The next experiment for each agent: at its predicted operating point, and a little aside.

Samples right at the predicted points would prove nothing, since their inputs must be able to sum
to zero whichever way the prediction errs. So they are spread as far as the proof can afford.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.synthesis.ports.local_models import apply
from passivenet_fmi.synthesis.ports.prediction import Prediction, State

# While the prediction still moves, experiments go this share of its move aside, to find the slopes.
EXPLORE = 0.1
# The share of the proof's room that uncertainty may take, and of the step aside.
PRECISION = 0.03
# A step aside is at least this many times the uncertainty that the proof must overcome.
CLEARANCE = 2.0
# No step would stand out on a flat port, so none is widened by more than this.
MAX_WIDENING = 1e3
# An agent's samples have arrived when one is within this many steps aside of its predicted point.
ARRIVED = 2.0
# A table's steps aside are so long that its uncertainty is at most this share of one, and a row
# within the second share of a step serves as well as a new one.
MOST_BLUR, SAME_ROW = 0.5, 0.75


class Aims(NamedTuple):
    """The fields of an experiment in scaled coordinates, with a row for each agent."""

    inputs: Floats
    outputs: Floats
    feedback: Floats
    resolution: Floats


class Planner:
    """Plans for a proof that the true edge errors are within `radius` of those of `state`.

    The columns of an agent's frame are its steps aside. They are `widening` times longer than the
    proof can afford, where the samples' uncertainty would drown shorter ones.
    """

    def __init__(self, prediction: Prediction, state: State, radius: float) -> None:
        self._network = network = prediction.network
        self._models, self._state = prediction.models, state
        wiring, slope, ports = network.wiring, prediction.models.slope, network.ports
        self._degrees = wiring.weighted_degrees(state.gains)[:, None]
        # A stray input moves the edge errors more, the further its flow must go.
        self._compliance = (wiring.hops / np.median(state.gains))[:, None]
        count = max(int((~network.leads).sum()), 1)
        share = state.gains.min() * radius**2 / count
        stray = np.sqrt(share / (count * ports * self._compliance))
        self._looseness = np.ones((wiring.agent_count, 1))
        if network.moving:
            # The largest slope times step squared limits all ports, so they are made equal.
            steep = np.maximum(np.linalg.norm(slope, axis=1), self._models.typical)
            own = stray / np.sqrt(steep * steep.mean(axis=1, keepdims=True))
            steps = self._least_in_part(np.where(network.leads[:, None], np.inf, own))
            self._looseness += self._pull(steps)
            self._frame = (steps / self._looseness)[:, :, None] * np.eye(ports)
        else:
            cost = (slope + slope.swapaxes(1, 2)) / 2 + self._degrees[:, None] * np.eye(ports) / 4
            cost += self._compliance[:, None] * slope.swapaxes(1, 2) @ slope / 16
            sizes, turn = np.linalg.eigh(cost)
            sizes = np.maximum(sizes, self._degrees / 4)
            self._frame = turn * np.sqrt(share / sizes)[:, None, :] @ turn.swapaxes(1, 2)
        precision = PRECISION / (ports * self._looseness)
        self._dy = precision * np.linalg.norm(self._frame, axis=2)
        self._du = precision * np.linalg.norm(slope @ self._frame, axis=2)
        # Uncertain inputs may all err alike, and then add up along the graph.
        self._du = np.minimum(self._du, 4 * PRECISION * stray)
        self.widening = self._widening()
        shared = -self._least_in_part(-self.widening[:, None])[:, 0]
        self._frame *= (shared if network.moving else self.widening)[:, None, None]

    def remoteness(self, boxes: PortBoxes) -> Floats:
        """How many steps aside each agent's nearest sample is from its predicted point."""
        state, agent = self._state, boxes.agent
        steps = self._steps(agent, boxes.u - state.inputs[agent], boxes.y - state.outputs[agent])
        return np.where(self._network.leads, 0.0, ragged.least(boxes.count, agent, steps))

    def aims(self, turns: Ints, before: State | None, turn: int | None = None) -> Aims:
        """`turns` counts each agent's answers so far, and `before` is the last prediction.

        The count sets the direction of the step aside, unless a `turn` is given for all.
        """
        state, models, ports = self._state, self._models, self._network.ports
        agents = np.arange(len(turns))
        size = np.ones(len(turns))
        if before is not None:
            moved = self._steps(
                agents, state.inputs - before.inputs, state.outputs - before.outputs
            )
            size = np.maximum(EXPLORE * moved, 1.0)
        # Each agent steps both ways along one axis after another, and neighbours start elsewhere.
        counts = turns if turn is None else turn
        sides = (-1.0) ** (counts + agents // ports)
        directions = sides[:, None] * np.eye(ports)[(counts // 2 + agents) % ports]
        # Identical agents get identical first requests, which a store answers once.
        aside = apply(self._frame, directions) * (size * (turns > 0))[:, None]
        feedback = np.sqrt(models.typical * np.maximum(models.typical, self._degrees))
        resolution = np.minimum(self._dy, self._du / feedback)
        inputs = state.inputs + apply(models.slope, aside)
        return Aims(inputs, state.outputs + aside, feedback, resolution)

    def blur(self) -> Floats:
        """Each agent's uncertainty, in steps aside."""
        models, agents = self._models, np.arange(len(self._frame))
        return self._steps(agents, models.du, 0 * models.dy) + self._steps(
            agents, 0 * models.du, models.dy
        )

    def star(self, boxes: PortBoxes) -> Iterator[tuple[Bools, Floats, Floats]]:
        """For a table: the inputs and outputs one step each way, and whether it lacks that row."""
        state, agent = self._state, boxes.agent
        # A prediction from remote rows is poor, and a narrow star would miss the true point.
        size = np.maximum(
            np.maximum(self.blur() / MOST_BLUR, EXPLORE * self.remoteness(boxes)), 1.0
        )
        for axis, side in product(range(self._network.ports), (-1, 1)):
            aside = side * size[:, None] * self._frame[:, :, axis]
            u, y = state.inputs + apply(self._models.slope, aside), state.outputs + aside
            apart = self._steps(agent, boxes.u - u[agent], boxes.y - y[agent])
            yield ragged.least(boxes.count, agent, apart) > SAME_ROW * size, u, y

    def _steps(self, agent: Ints, du: Floats, dy: Floats) -> Floats:
        """The length of a change, in steps aside."""
        root = np.sqrt(self._models.typical)
        frame = np.hstack(
            [self._models.slope @ self._frame / root[:, :, None], self._frame * root[:, :, None]]
        )
        change = np.hstack([du / root[agent], dy * root[agent]])
        along = apply(np.asarray(np.linalg.pinv(frame), float)[agent], change)
        across = np.linalg.norm(change - apply(frame[agent], along), axis=1)
        return np.asarray(
            np.linalg.norm(along, axis=1) + across / np.linalg.norm(frame, axis=(1, 2))[agent]
        )

    def _widening(self) -> Floats:
        """The factor that makes a step aside stand out from the uncertainty that samples have."""
        models = self._models
        doubts = models.du / np.linalg.norm(models.slope @ self._frame, axis=2)
        if self._network.moving:
            doubts = doubts + 2 * self._looseness * models.dy / np.linalg.norm(self._frame, axis=2)
        return np.asarray(np.clip(CLEARANCE * doubts.sum(axis=1), 1.0, MAX_WIDENING))

    def _pull(self, steps: Floats) -> Floats:
        """How much looser the proof is for a travelling part whose common rate is unknown.

        That rate is found from the sum of the slopes, which is small where they cancel.
        """
        network, pull = self._network, np.zeros((len(steps), 1))
        for agents, *_ in network.parts:
            if not network.leads[agents].any():
                changes = self._models.slope[agents] * steps[agents[0]]
                shares = np.linalg.inv(changes.sum(axis=0)) @ changes
                pull[agents] = np.abs(shares).sum(axis=1).max(axis=1).sum() + network.ports
        return pull

    def _least_in_part(self, values: Floats) -> Floats:
        parts = self._network.wiring.parts
        least = np.column_stack([ragged.least(len(parts), parts, port) for port in values.T])[parts]
        return np.where(np.isfinite(least), least, 1.0)
