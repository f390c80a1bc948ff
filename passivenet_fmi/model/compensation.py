"""What is added to the controllers for stability's sake."""

from dataclasses import dataclass, replace

from fmu_tools.arrays import Floats, Ints


@dataclass(frozen=True)
class Washout:
    """On every edge, the flow is m = gain·controller(z − sigma·W·m), with W = s/(s + pole)."""

    sigma: float
    pole: float


@dataclass(frozen=True, eq=False)
class OutputFeedback:
    """At each agent, u = v − gains·(y − centres), where v comes from the edges.

    The gains are the paper's ν, and are zero for agents that need none.
    """

    gains: Floats
    centres: Floats

    def of(self, agents: Ints) -> "OutputFeedback":
        return OutputFeedback(self.gains[agents], self.centres[agents])


@dataclass(frozen=True)
class EdgeFilter:
    """On every edge, the flow passes through (1 + lead·s)/(1 + lag·s). The lag is positive."""

    lead: float
    lag: float


@dataclass(frozen=True)
class Compensation:
    washout: Washout | None = None
    feedback: OutputFeedback | None = None
    filter: EdgeFilter | None = None

    def of(self, agents: Ints) -> "Compensation":
        """The same, for a network of only these agents."""
        return replace(self, feedback=self.feedback and self.feedback.of(agents))
