"""The samples that a method has gathered, and what they say against the agents."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.analysis.input_limits import InputLimits
from passivenet_fmi.model.samples import NoSteadyState
from passivenet_fmi.synthesis.lab import Experiment, Lab

# An agent is left alone after this many failed experiments in a row.
MAX_FAILURES = 3

MAY_TRAVEL = (
    "If the formation may travel, as positions and charges do, set moving = true under [goal]."
)
MONOTONE = (
    "Each agent's steady states lie on one unbroken curve whose output never falls as the input "
    "rises. The samples agree with that, and cannot prove it."
)
SAMPLES_HOLD = (
    "Each sample lies within its stated uncertainty of a true steady state, and no agent or load "
    "changes later on."
)
MEASURE_ROWS = "Measure the next experiments as precisely as you can, and add them to the table."
TOO_UNCERTAIN = (
    "Its rows there are as close together as their uncertainty tells apart, so that uncertainty "
    "is the limit: measure more precisely, or allow a larger epsilon."
)


def operating_point(name: str) -> str:
    """The remark for a table that has no `input_offset`, and no rows on one side of zero."""
    return (
        "The edges' inputs sum to zero, so the agents' own inputs sum to their input_offsets, "
        f"and the rows of agent {name!r} do not surround its input_offset of 0. If the "
        "agents are meant to work elsewhere, give each its input at that operating point as "
        "input_offset, before you measure more."
    )


class SampleSet:
    """`own` holds the tables and this design's experiments, and `earlier` an earlier stage's.

    Passivation designs in stages, each under more output feedback than the last. `output` is
    the word for what a sample has beside its input.
    """

    def __init__(
        self, lab: Lab, names: Sequence[str], *, reuse: bool, output: str = "output"
    ) -> None:
        self.lab, self._output = lab, output
        self.names = names
        self.measurable: Bools = np.asarray(lab.measurable, dtype=bool)
        self.hints = lab.hints
        self.low = np.where(np.isnan(self.hints.input_low), -np.inf, self.hints.input_low)
        self.high = np.where(np.isnan(self.hints.input_high), np.inf, self.hints.input_high)
        self.width = self.high - self.low
        known = Boxes.of(lab.known())
        self.own = known.select(~self.measurable[known.agent])
        self.earlier = known.select(self.measurable[known.agent] & reuse)
        self.spent = np.zeros(len(names), dtype=np.intp)
        self.failures: Ints = np.zeros(len(names), dtype=np.intp)
        self.failed: dict[int, str] = {}
        # The uncertainties that the lab could not get below when it last tried, or zero.
        self.input_noise = np.zeros(len(names))
        self.output_noise = np.zeros(len(names))
        self.limits = self.limits_of(self.boxes)

    @property
    def boxes(self) -> Boxes:
        return self.own.joined(self.earlier)

    @property
    def willing(self) -> Bools:
        """The agents that another experiment can be tried on."""
        return self.measurable & (self.failures < MAX_FAILURES)

    @property
    def noisy(self) -> Bools:
        return (self.input_noise > 0) | (self.output_noise > 0)

    @property
    def leaders(self) -> Bools:
        """The agents that seem to ignore their input, and whose samples agree with that."""
        low, high = self.boxes.transposed.holding_inputs()
        return np.asarray(self.hints.ignores_input & np.isfinite(low) & (low <= high))

    def measure(
        self, which: Bools, inputs: Floats, outputs: Floats, feedback: Floats, resolution: Floats
    ) -> None:
        """Run an experiment on each agent in `which`. The arrays cover all agents."""
        agents = np.flatnonzero(which).tolist()
        if not agents:
            return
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
        self.limits = self.limits_of(self.boxes)
        self.failures[new.agent] = 0
        asked = resolution[new.agent]
        self.input_noise[new.agent] = np.where(new.du > 2 * feedback[new.agent] * asked, new.du, 0)
        self.output_noise[new.agent] = np.where(new.dy > 2 * asked, new.dy, 0)

    def limits_of(self, boxes: Boxes) -> InputLimits:
        return InputLimits(boxes, self.low, self.high, ~self.measurable)

    def objection(self, *, final: bool = False) -> str | None:
        """Why no gain can be certified whatever else is measured, or if these are `final`."""
        boxes = self.boxes
        for agent in np.flatnonzero((boxes.counts == 0) & (final | ~self.willing)):
            return self.restless(int(agent))
        guilty = np.unique(boxes.agent[boxes.conflicts()])
        if len(guilty):
            others = f" The same holds for {len(guilty) - 1} more." if len(guilty) > 1 else ""
            return self._not_monotone(boxes.select(boxes.agent == guilty[0]), others)
        return None

    def earlier_witnesses(self) -> Boxes:
        """The earlier samples that `objection` cites."""
        boxes = self.boxes
        pair = np.array(boxes.conflicting_pair() if boxes.conflicts().any() else [], dtype=np.intp)
        return boxes.select(pair[pair >= len(self.own.agent)])

    def flat_stretch(self, agent: int) -> str:
        """Describe an agent that is flat at an input limit."""
        limit = self.limits.low if self.limits.low.flat[agent] else self.limits.high
        outputs = np.sort(limit.side * limit.touching.y[limit.touching.agent == agent])
        given = self.lab.given_input(agent, limit.side * float(limit.input[agent]))
        top = limit.side * limit.top[agent]
        extent = f"as far as {top:.4g}" if np.isfinite(top) else "much further"
        return (
            f"Agent {self.names[agent]!r} rests at many outputs while its input is at the limit "
            f"{given:.6g}: at {outputs[0]:.8g}, at {outputs[-1]:.8g}, and perhaps {extent}. No "
            "gain moves it back from any of them, unless its input_range reaches past that input."
        )

    def restless(self, agent: int) -> str:
        return (
            f"Agent {self.names[agent]!r} reached no steady state: "
            f"{self.failed.get(agent, 'it has no samples').rstrip('.')}. "
            "Check its ports, sign and input range, or set passivate = true if it is unstable."
        )

    def warnings(self) -> tuple[str, ...]:
        """A word on inputs without effect, and on failed experiments."""
        warnings = []
        if leaders := np.flatnonzero(self.leaders & ~np.asarray(self.hints.setpoints)).tolist():
            warnings.append(
                f"The input of {self.listed(leaders)} has no effect on the output that any step "
                "could show, so in a network the other agents must follow. If that is not meant, "
                "check the ports and the parameters."
            )
        if self.failed:
            agent = min(self.failed)
            warnings.append(
                f"Some experiments on {self.listed(sorted(self.failed))} reached no steady state, "
                f"and were left out. On {self.names[agent]!r}: {self.failed[agent].rstrip('.')}."
            )
        return tuple(warnings)

    def listed(self, agents: Sequence[int]) -> str:
        """Name the first few of these agents."""
        named = ", ".join(repr(self.names[agent]) for agent in agents[:3])
        more = f" and {len(agents) - 3} more" if len(agents) > 3 else ""
        return f"agent{'s' * (len(agents) > 1)} {named}{more}"

    def pair(self, agent: int, u: float, y: float, digits: int = 8) -> str:
        """A steady state, with the input that the agent itself is given."""
        given = self.lab.given_input(agent, float(u))
        return f"input {given:.{digits}g}, {self._output} {y:.{digits}g}"

    def _not_monotone(self, own: Boxes, others: str) -> str:
        agent = int(own.agent[0])
        lower, higher = own.conflicting_pair()
        inputs = np.clip(own.u, self.low[agent], self.high[agent])
        reversed_already = self.lab.given_input(agent, 1.0) < self.lab.given_input(agent, -1.0)
        narrow = "limit input_range to a stretch where it rises"
        if replace(own, u=-own.u).conflicts().any():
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
        if self._output != "output":
            remedy = f"If the whole curve falls, set sign = {1 if reversed_already else -1}."
        return (
            f"The steady-state curve of agent {self.names[agent]!r} is not monotone"
            f"{' with sign = -1' if reversed_already else ''}: "
            f"({self.pair(agent, inputs[lower], own.y[lower], digits)}) and "
            f"({self.pair(agent, inputs[higher], own.y[higher], digits)}) go against a rising "
            f"curve by more than their uncertainty.{others} {remedy}"
        )
