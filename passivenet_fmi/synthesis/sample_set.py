"""The samples that a method has gathered, and what they say against the agents."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.network.boxes import Boxes
from passivenet_fmi.network.samples import NoSteadyState
from passivenet_fmi.synthesis.lab import Experiment, Lab

log = logging.getLogger(__name__)

# An agent is left alone after this many failed experiments in a row.
MAX_FAILURES = 3

MONOTONE = (
    "Each agent's steady states lie on one unbroken curve whose output never falls as the input "
    "rises. The samples agree with that, and cannot prove it."
)
SAMPLES_HOLD = (
    "Each sample lies within its stated uncertainty of a true steady state, and no agent or load "
    "changes later on."
)


class SampleSet:
    """`own` holds the tables and this design's experiments, and `earlier` other designs'."""

    def __init__(self, lab: Lab, names: Sequence[str], *, reuse: bool) -> None:
        self.lab = lab
        self.names = names
        self.measurable: Bools = np.asarray(lab.measurable, dtype=bool)
        self.hints = lab.hints
        self.low = np.where(np.isnan(self.hints.input_low), -np.inf, self.hints.input_low)
        self.high = np.where(np.isnan(self.hints.input_high), np.inf, self.hints.input_high)
        known = Boxes.of(lab.known())
        self.own = known.select(~self.measurable[known.agent])
        self.earlier = known.select(self.measurable[known.agent] & reuse)
        self.spent = np.zeros(len(names), dtype=np.intp)
        self.failures: Ints = np.zeros(len(names), dtype=np.intp)
        self.failed: dict[int, str] = {}
        # The uncertainties that the lab could not get below when it last tried, or zero.
        self.input_noise = np.zeros(len(names))
        self.output_noise = np.zeros(len(names))

    @property
    def boxes(self) -> Boxes:
        return self.own.joined(self.earlier)

    @property
    def willing(self) -> Bools:
        """The agents that another experiment can be tried on."""
        return self.measurable & (self.failures < MAX_FAILURES)

    def measure(
        self, which: Bools, inputs: Floats, outputs: Floats, feedback: Floats, resolution: Floats
    ) -> None:
        """Run an experiment on each agent in `which`. The arrays cover all agents."""
        agents = np.flatnonzero(which).tolist()
        if not agents:
            return
        log.info("Running a steady-state experiment on %d of %d agents", len(agents), len(which))
        rows = np.column_stack([inputs, outputs, feedback, resolution])[which].tolist()
        answers = self.lab.measure(dict(zip(agents, map(Experiment._make, rows), strict=True)))
        self.spent[which] += 1
        rested, samples = [], []
        for agent in agents:
            answer = answers[agent]
            if isinstance(answer, NoSteadyState):
                self.failures[agent] += 1
                self.failed[agent] = answer.evidence
            else:
                rested.append(agent)
                samples.append(answer)
        new = Boxes.listed(len(which), np.array(rested, dtype=np.intp), samples)
        self.own = self.own.joined(new)
        self.failures[new.agent] = 0
        asked = resolution[new.agent]
        self.input_noise[new.agent] = np.where(new.du > 2 * feedback[new.agent] * asked, new.du, 0)
        self.output_noise[new.agent] = np.where(new.dy > 2 * asked, new.dy, 0)

    def as_clipped(self, boxes: Boxes) -> Boxes:
        """Turn samples of the agents into boxes on the curves that the network sees.

        The network's u is clipped to the input range. So the output measured at a limit holds for
        every u past it, and a row of a table past a limit only bounds the output at the limit.
        """
        upper = _clipped_above(boxes, self.high, ~self.measurable)
        return _clipped_above(upper.mirrored, -self.low, ~self.measurable).mirrored

    def objection(self) -> str | None:
        """Why no gain can be certified whatever else is measured, if that is so."""
        boxes = self.boxes
        for agent in np.flatnonzero((boxes.counts == 0) & ~self.willing):
            return self.restless(int(agent))
        for candidates in (boxes, self.as_clipped(boxes)):
            guilty = np.unique(candidates.agent[candidates.conflicts()])
            if len(guilty):
                others = f" So do {len(guilty) - 1} other agents." if len(guilty) > 1 else ""
                return self._not_monotone(candidates.select(candidates.agent == guilty[0]), others)
        return None

    def earlier_witnesses(self) -> Boxes:
        """The earlier samples that `objection` cites."""
        boxes = self.boxes
        pair = np.array(boxes.conflicting_pair() if boxes.conflicts().any() else [], dtype=np.intp)
        return boxes.select(pair[pair >= len(self.own.agent)])

    def plateau(self, agent: int, u: float) -> str | None:
        """Say so if the agent's output has stopped following its input on the way out to u."""
        own = self.own.select(self.own.agent == agent)
        for boxes, side, word in ((own, 1, "rising"), (own.mirrored, -1, "falling")):
            last = int(np.argmax(boxes.u)) if len(boxes.u) else None
            if last is None or not self.measurable[agent]:
                return None
            level = np.abs(boxes.y - boxes.y[last]) <= boxes.dy + boxes.dy[last]
            first = int(np.argmin(np.where(level, boxes.u, np.inf)))
            apart = boxes.u[last] - boxes.u[first] > 10 * (abs(boxes.u[first]) + boxes.du[first])
            if apart and side * u > boxes.u[first]:
                return (
                    f"The output of agent {self.names[agent]!r} stops {word} by "
                    f"({self.pair(agent, own.u[first], own.y[first])}), and the goal seems to need "
                    "more of it. If it saturates there, no gain will do: change the formation or "
                    "epsilon, and set its input_range."
                )
        return None

    def restless(self, agent: int) -> str:
        return (
            f"Agent {self.names[agent]!r} reached no steady state: "
            f"{self.failed.get(agent, 'it has no samples').rstrip('.')}. "
            "Check its ports, sign and input range, or set passivate = true if it is unstable."
        )

    def warnings(self) -> tuple[str, ...]:
        """A word on failed experiments that did not stop the design."""
        if not self.failed:
            return ()
        agent = min(self.failed)
        return (
            f"Some experiments on {self.listed(sorted(self.failed))} reached no steady state, and "
            f"were left out. On {self.names[agent]!r}: {self.failed[agent].rstrip('.')}.",
        )

    def listed(self, agents: Sequence[int]) -> str:
        """Name the first few of these agents."""
        named = ", ".join(repr(self.names[agent]) for agent in agents[:3])
        more = f" and {len(agents) - 3} more" if len(agents) > 3 else ""
        return f"agent{'s' * (len(agents) > 1)} {named}{more}"

    def pair(self, agent: int, u: float, y: float, digits: int = 8) -> str:
        """A steady state, with the input that the agent itself is given."""
        return f"input {self.lab.given_input(agent, float(u)):.{digits}g}, output {y:.{digits}g}"

    def _not_monotone(self, own: Boxes, others: str) -> str:
        agent = int(own.agent[0])
        lower, higher = own.conflicting_pair()
        inputs = np.clip(own.u, self.low[agent], self.high[agent])
        reversed_already = self.lab.given_input(agent, 1.0) < self.lab.given_input(agent, -1.0)
        narrow = "limit input_range to a stretch where it rises"
        if np.isinf(own.u[[lower, higher]]).any():
            remedy = "It has several resting outputs at the end of its input range: widen that."
        elif replace(own, u=-own.u).conflicts().any():
            remedy = f"It rises elsewhere: {narrow}, or set passivate = true."
        elif self.measurable[agent] and not self.hints.stable[agent]:
            remedy = "All its samples fall, and it is unstable on its own: set passivate = true."
        else:
            sign = 1 if reversed_already else -1
            remedy = (
                f"If the whole curve falls, set sign = {sign}; if only a part of it does, set "
                f"passivate = true, or {narrow}."
            )
        for digits in range(6, 18):
            if f"{own.y[lower]:.{digits}g}" != f"{own.y[higher]:.{digits}g}":
                break
        return (
            f"The steady-state curve of agent {self.names[agent]!r} is not monotone"
            f"{' with sign = -1' if reversed_already else ''}: "
            f"({self.pair(agent, inputs[lower], own.y[lower], digits)}) and "
            f"({self.pair(agent, inputs[higher], own.y[higher], digits)}) go against a rising "
            f"curve by more than their uncertainty.{others} {remedy}"
        )


def _clipped_above(boxes: Boxes, limits: Floats, tabled: Bools) -> Boxes:
    if not (boxes.u + boxes.du >= limits[boxes.agent]).any():
        return boxes
    outside = tabled[boxes.agent] & (boxes.u + boxes.du > limits[boxes.agent])
    inside = boxes.select(~outside)
    lowest = inside.largest(inside.y - inside.dy)
    past = boxes.select(outside & np.isfinite(lowest)[boxes.agent])
    limit = limits[past.agent]
    du = np.maximum(limit - (past.u - past.du), 0.0) / 2
    dy = np.abs(past.y + past.dy - lowest[past.agent]) / 2
    boxes = inside.joined(
        Boxes(boxes.count, past.agent, limit - du, lowest[past.agent] + dy, du, dy)
    )
    ends = boxes.select(boxes.u - boxes.du >= limits[boxes.agent])
    return boxes.joined(replace(ends, u=np.full(len(ends.u), np.inf)))
