"""What is added to the controllers for stability's sake."""

from dataclasses import dataclass

from fmu_tools.arrays import Floats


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
