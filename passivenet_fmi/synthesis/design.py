"""What every method returns."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

from fmu_tools.arrays import Floats
from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.goal import Transient
from passivenet_fmi.model.ports import Vector, entries
from passivenet_fmi.notebook import card
from passivenet_fmi.plots.curves import sample_figures
from passivenet_fmi.plots.sweep import sweep_figure
from passivenet_fmi.plots.traces import GREY, Figure, upright

_MOST_DRAWN = 40


class NextExperiment(NamedTuple):
    """A steady state that the named agent should be measured at."""

    agent: str
    input: float | Vector
    output: float | Vector


class SweepPoint(NamedTuple):
    """The predicted error and the proven bound, with the gains scaled to this largest gain."""

    gain: float
    error: float
    bound: float | None


class Iteration(NamedTuple):
    """One settled run of the network. `error` is None where it was not measured."""

    gain_norm: float
    error: float | None
    met: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Edge gains, in the order of the network's edges, and what is known about them.

    `gains` is None where the method found none. `reason` then says why, and it also says so where
    the loop does not settle or misses the goal. It is otherwise None. `bound` is the proven limit
    on the steady-state error, under the `assumptions`, or None. `inputs` and `outputs` are the
    predicted steady state. Inputs are the network's u, before `input_offset` and `sign`.

    `samples` is the evidence, agent by agent, and `extra_experiments` counts those of them that
    only widened a bracket. `next_experiments` says what to measure next. `sweep` has the error and
    the bound against the gain, and `history` has an iterative method's steps. `compensation` holds
    the `washout`, the output `feedback` and the edge `filter`, each None where there is none.
    `sample_period` is the longest at which sampled controllers are stable; where it is None, one
    of the `warnings` says why.

    With a `deployment`, `margins` are the factor on the gains and the further delay that the loop
    was seen to bear. `transient` is as co-simulated.

    Where the formation travels, `rates` are the predicted ones, and the evidence is `rate_samples`,
    which have a rate in place of the output. With cases, events or lost edges, `bound` is the worst
    of all, and the steady state and the evidence are those of the plain network.

    With several ports, `inputs`, `outputs` and `rates` have a row for each agent, and each `Sample`
    is a `PortSample`. Port j of an edge has its gain times `port_weights[j]`.
    """

    method: str
    epsilon: float
    gains: Floats | None
    bound: float | None = None
    reason: str | None = None
    inputs: Floats | None = None
    outputs: Floats | None = None
    samples: tuple[tuple[Any, ...], ...] = ()
    extra_experiments: tuple[int, ...] = ()
    next_experiments: tuple[NextExperiment, ...] = ()
    sweep: tuple[SweepPoint, ...] = ()
    history: tuple[Iteration, ...] = ()
    compensation: Compensation = field(default_factory=Compensation)
    sample_period: float | None = None
    deployment: Deployment | None = None
    transient: Transient | None = None
    margins: tuple[float, float] | None = None
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    rates: Floats | None = None
    rate_samples: tuple[tuple[Any, ...], ...] = ()
    port_weights: Vector = (1.0,)

    def _repr_html_(self) -> str:
        # Rounded up, so that what is shown still holds.
        bound = self.bound and Context(6, ROUND_CEILING).create_decimal(repr(float(self.bound)))
        facts: list[tuple[str, str | float | None]] = [
            ("Method", self.method),
            ("Epsilon", self.epsilon),
            ("Proven bound", "none" if bound is None else float(bound)),
        ]
        if self.gains is not None:
            least, largest = self.gains.min(), self.gains.max()
            gain = f"{least:.6g}" + f" to {largest:.6g}" * bool(least < largest)
            facts.append(("Gain", f"{gain}, on {len(self.gains):,} edges"))
        if len(self.port_weights) > 1:
            facts.append(("Port weights", ", ".join(f"{w:.6g}" for w in self.port_weights)))
        if chosen := self.compensation.filter:
            facts.append(("Edge filter", f"lead {chosen.lead:.4g} s, lag {chosen.lag:.4g} s"))
        if washout := self.compensation.washout:
            facts.append(("Washout", f"sigma {washout.sigma:.4g}, pole {washout.pole:.4g} rad/s"))
        facts += zip(("Gain margin", "Delay margin (s)"), self.margins or (), strict=False)
        timed = "Time to goal (s)", "Peak error", "Peak input"
        facts += zip(timed, self.transient or (), strict=False)
        facts.append(("Longest sample period (s)", self.sample_period))
        rows = [["Measure next", "Input", "Output"]] + [
            [name, *(", ".join(f"{value:.6g}" for value in entries(side)) for side in point)]
            for name, *point in self.next_experiments[:_MOST_DRAWN]
        ]
        notes = self.assumptions + self.warnings
        return card(self.reason or "Design", facts, notes=notes, figures=self._figures(), rows=rows)

    def _figures(self) -> list[Figure]:
        figures = []
        if self.sweep and self.gains is not None:
            gain = float(self.gains.max())
            figures.append(sweep_figure(self.sweep, self.epsilon, (gain, gain)))
            figures[0]["layout"]["shapes"] = [upright(gain, "chosen gain", GREY, "dot")]
        for kept, title in ((self.samples, "output at rest"), (self.rate_samples, "steady rate")):
            figures += sample_figures(kept[:: 1 + len(kept) // _MOST_DRAWN], title)
        return figures
