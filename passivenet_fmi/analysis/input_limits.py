"""What samples say of an agent whose input is clipped.

Many outputs may rest at one input, and at a limit the network's u can be anything beyond it. So a
sample at the lowest input says nothing of how high the agent can rest there. Only a sample from
further inside does.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.boxes import Boxes


class Limit:
    """One end of all agents' input ranges, with their samples.

    `side` is 1 for the low end and −1 for the high end. All that it holds is multiplied by `side`,
    so that either end reads as the low one. `inner` samples are surely inside the limit, and
    `touching` ones may be at it. `top` is the highest output that can rest there, as far as the
    samples tell. An agent is `flat` if it may have rested there at two different outputs.
    """

    def __init__(self, boxes: Boxes, inputs: Floats, side: int) -> None:
        self.side, self.input = side, side * inputs
        self._boxes = boxes = self.turned(boxes)
        self._depth = depth = boxes.u - self.input[boxes.agent]
        self.inner = boxes.select(depth > boxes.du)
        self.top = self.inner.least(self.inner.y + self.inner.dy)
        self.touches = (np.abs(depth) <= boxes.du) & (boxes.y - boxes.dy <= self.top[boxes.agent])
        self.touching = at = boxes.select(self.touches)
        self.flat: Bools = at.largest(at.y - at.dy) > at.least(at.y + at.dy)

    def turned(self, boxes: Boxes) -> Boxes:
        return boxes if self.side > 0 else boxes.mirrored

    def ends(self, *, measured: Bools | bool) -> Boxes:
        """Boxes that say where each curve stops.

        A row of a table past the limit proves that. A sample at the limit does not, as the agent
        might rest further out too, so it counts only for the agents in `measured`.
        """
        boxes = self._boxes
        trusted = np.broadcast_to(measured, boxes.count)[boxes.agent]
        ends = boxes.select(np.where(trusted, self._depth <= -boxes.du, self._depth < -boxes.du))
        return self.turned(replace(ends, u=np.full(len(ends.u), -np.inf)))

    def crossings(self) -> Boxes:
        """A guess at where each table that steps over the limit meets it. It proves nothing."""
        boxes, (depth, output) = self._boxes, self.nearest
        past = boxes.select(self._depth < -boxes.du)
        agents = np.flatnonzero(
            (past.counts > 0) & np.isfinite(depth) & (self.touching.counts == 0)
        )
        share = depth[agents] / (depth[agents] + self.input[agents] - past.largest(past.u)[agents])
        y = output[agents] + share * np.minimum(past.largest(past.y)[agents] - output[agents], 0)
        blur = past.largest(past.dy)[agents]
        return self.turned(Boxes(boxes.count, agents, self.input[agents], y, 0 * y, blur))

    @property
    def within_reach(self) -> Bools:
        """Whether a sample shows that the agent rests at an input that this limit lets through."""
        return self._boxes.largest(self._depth - self._boxes.du) >= 0

    @cached_property
    def nearest(self) -> tuple[Floats, Floats]:
        """How far inside the nearest inner sample is, and its output. Both may be infinite."""
        return self._inner(0)

    def top_excess(self) -> Floats:
        """How far the nearest inner output is above the limit's, by the line through the next."""
        (near, low), (far, high) = self.nearest, self._inner(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                np.isfinite(far) & (far > near), (high - low) * near / (far - near), np.inf
            )

    def _inner(self, rank: int) -> tuple[Floats, Floats]:
        chosen = self.inner.select(ragged.ranks(self.inner.agent, self.inner.u) == rank)
        return chosen.least(chosen.u - self.input[chosen.agent]), chosen.least(chosen.y)


class InputLimits:
    """Both `Limit`s of the input ranges, and the boxes that the network's own u must keep to."""

    def __init__(self, boxes: Boxes, low: Floats, high: Floats, tabled: Bools) -> None:
        self._boxes, self._range = boxes, (low, high)
        self.low, self.high = Limit(boxes, low, 1), Limit(boxes, high, -1)
        self.both = (self.low, self.high)
        self.flat: Bools = self.low.flat | self.high.flat
        self._reachable = ~tabled | (self.low.within_reach & self.high.within_reach)

    def proven(self) -> Boxes:
        """What follows from monotone curves alone."""
        return self._with_ends(False, False)

    def assumed(self) -> Boxes:
        """The same, if agents that show no flat stretch at a limit rest no further out there."""
        return self._with_ends(~self.low.flat, ~self.high.flat)

    def attained(self) -> Boxes:
        """Steady states that exist: an output measured at a limit rests at every u beyond it."""
        return self._with_ends(True, True)

    def _with_ends(self, low: Bools | bool, high: Bools | bool) -> Boxes:
        boxes = self._boxes.joined(self.low.ends(measured=low))
        boxes = boxes.joined(self.high.ends(measured=high))
        return replace(boxes.select(self._reachable[boxes.agent]), input_range=self._range)
