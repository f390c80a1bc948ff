"""The keys of a scenario file. `scenario.schema.json` is generated from these classes."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Text = Annotated[str, Field(min_length=1)]
Pair = Field(min_length=2, max_length=2)

Method = Literal[
    "certified", "three-experiment", "lti", "iterative", "ramp", "extremum-seeking", "fixed"
]


def _optional(description: str) -> Any:
    return Field(default=None, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Goal(Section):
    """What the network should reach."""

    epsilon: Positive | None = _optional(
        "The limit on the norm of all edge errors, in the outputs' unit."
    )
    norm: Literal["euclidean", "max"] = Field(
        default="euclidean", description="max: each single edge error is within epsilon."
    )
    time_to_goal: Positive | None = _optional(
        "From this long after the start, and after each event, the error stays within 1.05 epsilon."
    )
    peak_error: Positive | None = _optional(
        "The largest error once the goal has first been reached."
    )
    peak_input: Positive | None = _optional(
        "The largest |u| that any agent is asked for, before clipping."
    )
    moving: bool = Field(
        default=False,
        description="The formation may travel, so only the edge errors must settle.",
    )
    formation: dict[str, Finite] = Field(
        default={},
        description="Offsets by agent, 0 by default. Wanted: y_i - y_j = offset_i - offset_j.",
    )


class AgentEntry(Section):
    """One agent, or one for each row of a table. Give fmu, model, samples or setpoint."""

    name: Text | None = _optional("The agent's name. Not with table.")
    fmu: Text | None = _optional("An FMU file, relative to the scenario.")
    model: Text | None = _optional("A Modelica class, such as PassiveNet.Agents.Vehicle.")
    samples: Text | None = _optional("A table of steady states, with columns input and output.")
    setpoint: Finite | None = _optional("An output that no input moves. It starts at this value.")
    rate: Finite | None = _optional("A set point moves by this much each second.")
    signals: Text | None = _optional(
        "A table with time, and other inputs or tunable parameters; or setpoint, or rate."
    )
    record: list[Text] | None = _optional("Variables to write to recorded.csv.")
    source: Text | None = _optional("The Modelica file or package folder that holds the model.")
    backend: Literal["auto", "builtin", "openmodelica"] | None = _optional(
        "The exporter for the model."
    )
    libraries: list[Text] | None = _optional("Folders of the Modelica libraries that it uses.")
    table: Text | None = _optional(
        "One agent a row: name, optional formation, and parameters. With fmu or model."
    )
    input: Text | None = _optional("The input. Optional where there is only one.")
    output: Text | None = _optional("The output. Optional where there is only one.")
    parameters: dict[str, Any] | None = _optional(
        "Parameters, start values, and the other inputs, which are held constant."
    )
    input_offset: Finite | None = _optional("The agent is given input_offset + sign * u.")
    sign: Literal[1, -1] | None = _optional("-1 where the output falls as the input rises.")
    input_range: Annotated[list[float], Pair] | None = _optional(
        "Inputs are clipped to [low, high]. By default, the input's min and max."
    )
    step: Positive | None = _optional("The largest communication step, in seconds.")
    passivate: bool | None = _optional("Add the compensator that the measured shortage calls for.")
    interface: Literal["co-simulation", "model-exchange"] | None = _optional(
        "The side of the FMU to run. By default it is chosen, and recorded."
    )
    start_time: Finite | None = _optional(
        "Where the FMU's clock starts, in its unit of time. By default, the start that it declares."
    )
    stop_time: Finite | None = _optional(
        "The stop time that the FMU is told, and is never run past. By default, found by trial."
    )


class Graph(Section):
    """Who is coupled to whom. Give one of kind, edges and file."""

    kind: Literal["cycle", "path", "star", "complete", "grid"] | None = _optional(
        "A shape, over the agents in the order given."
    )
    columns: Count | None = _optional("The width of a grid.")
    edges: list[Annotated[list[str], Pair]] | None = _optional("Pairs of agents' names.")
    file: Text | None = _optional("A table with columns from and to, or GraphML.")


class ControllerEntry(Section):
    """What each edge makes of its error z, before the gain."""

    kind: Literal["proportional", "saturating", "cubic", "lag", "integral"] = Field(
        default="proportional", description="integral is for the method fixed and for simulate."
    )
    limit: Positive | None = _optional("saturating: limit * tanh(z / limit).")
    weight: Finite | None = _optional("cubic: z + weight * z^3.")
    time_constant: Positive | None = _optional("lag: its time constant, in seconds.")


class Synthesis(Section):
    """How the gains are chosen. Each method takes only its own keys."""

    method: Method = Field(default="certified", description="The method.")
    gains: Literal["uniform", "per-edge"] | None = _optional("certified: one gain, or one an edge.")
    max_experiments: Count | None = _optional(
        "certified, three-experiment: steady-state experiments for each agent."
    )
    reference: Finite | None = _optional("three-experiment, lti: the common level of the outputs.")
    spacing: Literal["even", "random"] | None = _optional(
        "three-experiment: where the experiments after the first three go."
    )
    seed: Annotated[int, Field(ge=0)] | None = _optional("three-experiment: for random spacing.")
    initial_gain: Positive | None = _optional("iterative, ramp, extremum-seeking: the first gain.")
    step_size: Positive | None = _optional("iterative: the size of each update.")
    max_iterations: Count | None = _optional("iterative, ramp, extremum-seeking: when to give up.")
    gradual: bool | None = _optional("iterative: change the gains along a ramp.")
    gain: Positive | Text | None = _optional("fixed: a number, or the path of a gains.csv.")


class DeploymentEntry(Section):
    """How the controllers are run. `run` then designs the edge filter, and judges that loop."""

    period: Positive = Field(description="The seconds between two readings of the outputs.")
    delay: NotNegative = Field(
        default=0.0, description="The seconds from a reading until its inputs apply."
    )
    gain_margin: Annotated[float, Field(ge=1, allow_inf_nan=False)] = Field(
        default=2.0, description="The loop stays stable with all its gains this many times larger."
    )
    lead: NotNegative | None = _optional("The edge filter's lead, in seconds. Needs lag.")
    lag: NotNegative | None = _optional(
        "The edge filter's lag, in seconds; 0 for no filter. By default the filter is designed."
    )


class ChangeEntry(Section):
    parameters: dict[str, Any] = Field(
        default={}, description="New values by agent, such as { car3 = { w = -2.0 } }."
    )
    cut: list[Annotated[list[str], Pair]] = Field(default=[], description="Edges that are lost.")
    join: list[Annotated[list[str], Pair]] = Field(
        default=[], description="Edges that were cut before, and act again."
    )
    formation: dict[str, Finite] = Field(default={}, description="New offsets by agent.")


class EventEntry(ChangeEntry):
    """A change while the network runs. It lasts."""

    at: NotNegative = Field(description="Its time, in seconds from the start.")


class CaseEntry(ChangeEntry):
    """The network as it might also be. It starts afresh, so any parameter may differ."""

    name: Text = Field(description="The case's name.")


class RobustnessEntry(Section):
    """What else the one design must serve."""

    lost_edges: int = Field(default=0, description="1: any one edge may fail.")
    spread: dict[str, Any] = Field(
        default={}, description='Tolerances by parameter: a share such as "10 %", or a number.'
    )
    coverage: Finite = Field(
        default=0.95, description="The share of such fleets that meet the goal, at 95 % confidence."
    )
    seed: Annotated[int, Field(ge=0)] = Field(default=0, description="For drawing the fleets.")


class ScenarioFile(Section):
    """A passivenet-fmi scenario. Paths are relative to the scenario file."""

    goal: Goal = Field(default_factory=Goal)
    agents: Annotated[list[AgentEntry], Field(min_length=1)]
    graph: Graph
    controller: ControllerEntry = Field(default_factory=ControllerEntry)
    synthesis: Synthesis = Field(default_factory=Synthesis)
    deployment: DeploymentEntry | None = _optional("The period and the delay of the controllers.")
    events: list[EventEntry] = Field(default=[], description="Changes, in order of time.")
    cases: list[CaseEntry] = Field(default=[], description="Other networks for the same design.")
    robustness: RobustnessEntry | None = _optional("Lost edges, and tolerances of parameters.")


SECTIONS: dict[str, type[Section]] = {
    "goal": Goal,
    "agents": AgentEntry,
    "graph": Graph,
    "controller": ControllerEntry,
    "synthesis": Synthesis,
    "deployment": DeploymentEntry,
    "events": EventEntry,
    "cases": CaseEntry,
    "robustness": RobustnessEntry,
}


def json_schema() -> dict[str, Any]:
    """The schema for editors."""
    schema = ScenarioFile.model_json_schema()
    for optional in ("deployment", "robustness"):
        _drop_null(schema["properties"][optional])
    for section in schema["$defs"].values():
        for entry in section["properties"].values():
            _drop_null(entry)
    schema["title"] = "passivenet-fmi scenario"
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _drop_null(entry: dict[str, Any]) -> None:
    """TOML has no null, so an optional key is simply left out."""
    entry.pop("title", None)
    if entry.get("default", 0) is None:
        del entry["default"]
        choices = [choice for choice in entry.pop("anyOf") if choice != {"type": "null"}]
        entry.update(choices[0] if len(choices) == 1 else {"anyOf": choices})
