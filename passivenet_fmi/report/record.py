"""The contents of `result.json`. Inputs are the values that the agent itself is given."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

FORMAT = 1

Verdict = Literal["met", "steady-state-certified", "missed", "not-settled", "uncertified"]
_HOLDING = ("met", "steady-state-certified")
Scalar = bool | int | float | str
# A number, or with several ports a list that has one for each.
Number = float | list[float]
Range = tuple[float | None, float | None]


class Record(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True
    )


class EdgeResult(Record):
    """`gain` is null where no gain was found; `error` is from the settled co-simulation.

    With several ports, each port's error is in its own unit.
    """

    tail: str = Field(alias="from")
    head: str = Field(alias="to")
    gain: float | None
    error: Number | None = None


class Origin(Record):
    """What it takes to run the agent again. The network's output is factor·y + offset.

    The units are the FMU's own, before that conversion.

    The times are on the FMU's clock, whose unit is `time_unit` seconds; a `stop_time` of null means
    that it was told none. `given` lists those of `interface` and the times that the user set.
    """

    fmu: str
    sha256: str
    model: str | None = None
    backend: str | None = None
    kind: str = "co-simulation"
    input: str | list[str]
    output: str | list[str]
    parameters: dict[str, Scalar | list[Scalar]] = {}
    step: float | None = None
    input_unit: str | list[str | None] | None = None
    output_unit: str | list[str | None] | None = None
    output_factor: Number = 1.0
    output_offset: Number = 0.0
    interface: str | None = None
    start_time: float = 0.0
    stop_time: float | None = None
    time_unit: float = 1.0
    given: list[str] = []
    under_wine: bool = False


class PortResult(Record):
    """One port of the network, with the names that the first agent to have any gives it."""

    input: str
    output: str
    input_unit: str | None = None
    output_unit: str | None = None


class PassivityFindings(Record):
    """Data can refute passivity and never prove it. A positive shortage is a violation."""

    tests: int
    violations: int
    input_shortage: float | None
    output_shortage: float | None
    band: tuple[float, float]
    summary: str


class LinearModelResult(Record):
    """exp(−s·delay)·(feedthrough + Σ residues / (s − poles)), from the network's u to y.

    A complex number is its real and its imaginary part. With several ports, the `residues` and the
    `feedthrough` of the matrix's entries follow each other, row by row.
    """

    poles: list[tuple[float, float]]
    residues: list[tuple[float, float]]
    feedthrough: Number = 0.0
    delay: float = 0.0


class FeedbackResult(Record):
    """The network's u is lowered by gain·(y − centre) at this agent."""

    gain: float
    centre: float


class AgentResult(Record):
    """As in the plain network. A set point starts at `setpoint`, with the `rate`.
    That of an agent that travels is as predicted.

    Each of `rate_samples` is an input, the rate that it led to, and the uncertainties of both.
    `linear_model` was fitted to its small steps, and is known in the band of its `passivity`.

    `final_output` and `input_span` are of the run that the files show, with its events and signals.
    The span is from the least to the largest input, before clipping.
    """

    name: str
    experiments: int = 0
    reused: int = 0
    extra_experiments: int = 0
    runs: int | None = None
    simulated_seconds: float | None = None
    samples: list[tuple[Number, Number]] = []
    uncertainties: list[tuple[Number, Number]] = []
    input: Number | None = None
    output: Number | None = None
    predicted_input: Number | None = None
    predicted_output: Number | None = None
    formation: Number = 0.0
    input_offset: Number = 0.0
    sign: int | list[int] = 1
    input_range: Range | list[Range] = (None, None)
    time_scale: float | None = None
    feedback: FeedbackResult | None = None
    passivity: PassivityFindings | None = None
    origin: Origin | None = None
    setpoint: Number | None = None
    rate: Number | None = None
    rate_samples: list[tuple[Number, Number, Number, Number]] = []
    signals: list[str] = []
    linear_model: LinearModelResult | None = None
    final_output: Number | None = None
    input_span: tuple[float, float] | list[tuple[float, float]] | None = None


class NextExperimentResult(Record):
    agent: str
    input: Number
    output: Number


class ControllerResult(Record):
    """`kind` is the scenario's word for it, or "custom" for a user's own class."""

    kind: str
    parameters: dict[str, float] = {}


class WashoutResult(Record):
    sigma: float
    pole: float


class TransientResult(Record):
    """As observed, or as limited by the goal. A figure is null where the goal was not reached."""

    time_to_goal: float | None = None
    peak_error: float | None = None
    peak_input: float | None = None


class FilterResult(Record):
    """(1 + lead·s)/(1 + lag·s) on every edge, in seconds. Both are zero where there is none."""

    lead: float = 0.0
    lag: float = 0.0


class DeploymentResult(Record):
    """The loop was seen to stay stable with each of the margins. They are null where it was not.

    `gain_margin` is a factor on all gains, and `delay_margin` is seconds of further delay.
    """

    period: float
    delay: float
    gain_margin: float | None
    delay_margin: float | None
    filter: FilterResult
    required_gain_margin: float = 2.0


class CaseResult(Record):
    """One operating condition. What was not co-simulated has only a `predicted_error`."""

    name: str
    bound: float | None
    error: float | None
    verdict: Verdict
    kind: str = "case"
    predicted_error: float | None = None
    reason: str | None = None
    rate: Number | None = None
    transient: TransientResult | None = None
    gain_margin: float | None = None
    delay_margin: float | None = None

    @property
    def holds(self) -> bool:
        return self.verdict in _HOLDING

    @property
    def figures(self) -> dict[str, float | None]:
        return _figures(self.error, self.transient, self)


class EventResult(Record):
    """From `at` on, these agents have other offsets, and these edges, by number, are `cut`."""

    at: float
    formation: dict[str, Number] = {}
    cut: list[int] = []


class SpreadResult(Record):
    """A statistical statement, and no proof.

    If it `holds`, the steady state of the share `coverage` of all fleets meets the goal, with this
    `confidence`. `largest_error` is the largest that is predicted for any of the `draws`.
    """

    draws: int
    coverage: float
    confidence: float
    holds: bool = True
    parameters: dict[str, float | str] = {}
    seed: int = 0
    largest_error: float | None = None


class SweepResult(Record):
    gain: float
    error: float
    bound: float | None


class StableGainsResult(Record):
    """What the fitted models say of the largest gain, where all are scaled together.

    It is no proof, and none of it was run. In the `band` of gains that were examined, the loop is
    stable but for the ranges that are `unstable` or `undecided`. If `passive`, no test found a
    violation, so that no gain is unstable and none had to be examined.
    """

    passive: bool = False
    band: tuple[float, float] | None = None
    unstable: list[tuple[float, float]] = []
    undecided: list[tuple[float, float]] = []


class IterationResult(Record):
    gain_norm: float
    error: float | None
    met: bool


class RunRecord(Record):
    """`reason` says why the goal does not hold, where it does not.

    `sample_period` is the longest stable period of the sampled controllers, and
    `delayed_sample_period` is the same with one step of delay in the loop. `sampled_ticks` is for
    how long the loop was run from its start at that period, or at that of its `deployment`.
    `bound`, `error`, the periods and the margins are the worst of all `cases`.

    Port j of an edge has its gain times `port_weights[j]`. `epsilon`, `bound` and `error` are in
    `unit`, the first port's. `ports` is empty in results that are older than it.
    """

    format: int = FORMAT
    verdict: Verdict
    method: str
    epsilon: float
    bound: float | None
    convergence: Literal["observed", "assumed"] | None
    error: float | None
    edges: list[EdgeResult] = Field(repr=False)
    agents: list[AgentResult] = Field(repr=False)
    next_experiments: list[NextExperimentResult] = []
    warnings: list[str] = []
    name: str = ""
    reason: str | None = None
    assumptions: list[str] = []
    unit: str | None = None
    controller: ControllerResult = ControllerResult(kind="proportional")
    washout: WashoutResult | None = None
    sample_period: float | None = None
    delayed_sample_period: float | None = None
    sampled_ticks: int | None = None
    norm: Literal["euclidean", "max"] = "euclidean"
    limits: TransientResult = TransientResult()
    transient: TransientResult | None = None
    deployment: DeploymentResult | None = None
    moving: bool = False
    rate: Number | None = None
    port_weights: list[float] = [1.0]
    ports: list[PortResult] = []
    cases: list[CaseResult] = Field(default=[], repr=False)
    deciding_case: str | None = None
    spread: SpreadResult | None = None
    events: list[EventResult] = Field(default=[], repr=False)
    script_end: float | None = None
    settling_time: float | None = None
    steps: int | None = None
    sweep: list[SweepResult] = Field(default=[], repr=False)
    stable_gains: StableGainsResult | None = None
    history: list[IterationResult] = Field(default=[], repr=False)
    versions: dict[str, str] = {}

    @property
    def holds(self) -> bool:
        """Whether the goal holds, which is when `passivenet run` exits with status 0."""
        return self.verdict in _HOLDING

    @property
    def figures(self) -> dict[str, float | None]:
        """What was observed: the error, the transient and the margins."""
        return _figures(self.error, self.transient, self.deployment)


def _figures(
    error: float | None, transient: TransientResult | None, margins: object
) -> dict[str, float | None]:
    found = {key: getattr(margins, key, None) for key in ("gain_margin", "delay_margin")}
    return {"error": error, **(transient or TransientResult()).model_dump(), **found}


class ProbeRecord(Record):
    """`monotone` is false where the samples refute it.

    With `ignores_input`, no step and no experiment moved the output.
    """

    format: int = FORMAT
    agent: AgentResult
    monotone: bool
    ignores_input: bool = False
    unit: str | None = None
    ports: list[PortResult] = []
    warnings: list[str] = []
    versions: dict[str, str] = {}
