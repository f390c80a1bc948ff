"""All that a method may know of the agents: the answers to the experiments that it proposes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.model.samples import NoSteadyState, Sample


class Experiment(NamedTuple):
    """Hold u = input + feedback·(output − y) until the agent rests.

    `feedback` is the paper's β, and is positive. The lab changes it where the loop does not
    settle, clips u to the input range, and backs off where the agent fails, so the sample is a
    true steady state but need not lie on this line. `resolution` is the uncertainty in the
    output that is good enough; the input's is `feedback` times that.
    """

    input: float
    output: float
    feedback: float
    resolution: float


@dataclass(frozen=True, eq=False)
class Hints:
    """Rough scales of each agent from small steps. They guide experiments and prove nothing.

    `resting_output` is where the output goes with no input, or where it starts if it never
    rests. `slope` is du/dy there, positive and finite even for flat and vertical curves, and may
    be wrong by orders of magnitude further away. Entries of agents that cannot be measured are
    NaN. The input range is exact, and may be infinite. Where `ignores_input` is set, no sensible
    step moved the output, and `slope` is only a scale for the feedback of experiments. Of the
    `setpoints` that is known for certain, and their experiments cost nothing.
    """

    resting_output: Floats
    slope: Floats
    stable: Bools
    input_low: Floats
    input_high: Floats
    ignores_input: Bools | bool = False
    setpoints: Bools | bool = False


class Lab(Protocol):
    """Runs steady-state experiments on single agents, numbered as in the wiring.

    Inputs are the network's u, before `input_offset` and `sign`. A lab for a formation that
    travels holds each experiment's input with no feedback, and gives the rate that it ends at in
    place of an output. The experiment's `output` is then how far that rate must hold.
    """

    @property
    def measurable(self) -> Bools:
        """False for agents that exist only as a table of samples."""

    @property
    def hints(self) -> Hints: ...

    def known(self) -> Sequence[Sequence[Sample]]:
        """Each agent's bench table, or the samples of an earlier stage of this same job."""

    def measure(self, experiments: Mapping[int, Experiment]) -> dict[int, Sample | NoSteadyState]:
        """Run one experiment on each of the given agents, all at once."""

    def given_input(self, agent: int, u: float) -> float:
        """The value that the agent itself is given for u, for use in messages."""


class RunningNetwork(Protocol):
    """The coupled network, which keeps its state from one set of gains to the next."""

    @property
    def gain_scale(self) -> float:
        """A gain at which the coupling starts to matter, for methods that are given none."""

    def settle(self, gains: Floats, *, gradual: bool = False) -> Floats | None:
        """Apply the gains, at once or along a ramp; return the edge errors at rest, or None."""
