"""All that may be known of agents with several ports: the vector form of `synthesis.lab`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.ports.boxes import sample_rows
from passivenet_fmi.model.port_samples import PortSample, Vector
from passivenet_fmi.model.samples import NoSteadyState
from passivenet_fmi.synthesis.sample_set import MAX_FAILURES


class PortExperiment(NamedTuple):
    """Hold u = input + feedback·(output − y), port by port, until the agent rests.

    The lab may change the feedback, clip u and back off, so the sample is a true steady state but
    need not obey this equation. `resolution` is the uncertainty in each output that is good
    enough; the input's is `feedback` times that. Where the formation travels, y is the rate.
    """

    input: Vector
    output: Vector
    feedback: Vector
    resolution: Vector


@dataclass(frozen=True, eq=False)
class PortHints:
    """Rough scales, with a row for each agent. They guide experiments and prove nothing.

    `resting_output` is where the outputs go with no input. `slope[i, j, k]` is du_j/dy_k there; it
    is finite, has a positive diagonal, and may be wrong by orders of magnitude. Both are NaN for
    tables and leaders. The input ranges are exact, and are infinite or NaN where there are none.
    `setpoints` marks the leaders.
    """

    resting_output: Floats
    slope: Floats
    input_low: Floats
    input_high: Floats
    setpoints: Bools | bool = False


class PortLab(Protocol):
    """Runs steady-state experiments on single agents, numbered as in the wiring.

    Inputs are the network's u, before `input_offset` and `sign`. Leaders are never asked for.
    """

    @property
    def measurable(self) -> Bools:
        """False for agents that exist only as a table of samples."""

    @property
    def hints(self) -> PortHints: ...

    def known(self) -> Sequence[Sequence[PortSample]]:
        """Each agent's bench table, or samples that were measured earlier."""

    def measure(
        self, experiments: Mapping[int, PortExperiment]
    ) -> Mapping[int, PortSample | NoSteadyState]:
        """Run one experiment on each of the given agents, all at once."""

    def given_input(self, agent: int, u: Vector) -> Vector:
        """The values that the agent itself is given for u, for use in messages."""


class AgentRecord:
    """All answers of one agent. Searches for networks that have this very agent may share it."""

    def __init__(
        self, name: str, ports: int, known: Iterable[PortSample] = (), *, measurable: bool = True
    ) -> None:
        self.name, self.ports, self.measurable = name, ports, measurable
        self.samples: list[PortSample] = []
        self.rows: list[Floats] = []
        self.failures: list[str] = []
        # How many of the latest experiments failed.
        self.setbacks = 0
        for sample in known:
            self.add(sample)

    @property
    def answers(self) -> int:
        return len(self.samples) + len(self.failures)

    @property
    def willing(self) -> bool:
        """Whether another experiment can be tried."""
        return self.measurable and self.setbacks < MAX_FAILURES

    def add(self, answer: PortSample | NoSteadyState) -> None:
        if isinstance(answer, NoSteadyState):
            self.failures.append(answer.evidence)
            self.setbacks += 1
        else:
            self.rows.append(sample_rows(answer, self.ports, self.name))
            self.samples.append(PortSample(*map(tuple, self.rows[-1].tolist())))
            self.setbacks = 0
