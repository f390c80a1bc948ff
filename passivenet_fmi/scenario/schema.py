"""The keys of a scenario file. `scenario.schema.json` is generated from these classes."""

from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
NotNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]
Text = Annotated[str, Field(min_length=1)]
Pair = Field(min_length=2, max_length=2)

Filled = Field(min_length=1)

# The form of a value picks its type, so that a mistake gets one message and not one for each type.
FORMS = "(one)", "(several)"
_ONE, _SEVERAL = map(Tag, FORMS)
_BY_LIST = Discriminator(lambda value: FORMS[isinstance(value, list)])
_BY_NESTING = Discriminator(
    lambda value: FORMS[isinstance(value, list) and any(isinstance(v, list) for v in value)]
)
T = TypeVar("T")
PerPort: TypeAlias = Annotated[Annotated[T, _ONE] | Annotated[list[T], Filled, _SEVERAL], _BY_LIST]
Range: TypeAlias = Annotated[list[float], Pair]
Ranges: TypeAlias = Annotated[
    Annotated[Range, _ONE] | Annotated[list[Range], Filled, _SEVERAL], _BY_NESTING
]
Samples: TypeAlias = Annotated[
    Annotated[Text, _ONE] | Annotated[list[list[PerPort[Finite]]], Filled, _SEVERAL], _BY_LIST
]
Edges: TypeAlias = list[Annotated[list[str], Pair]]

Method = Literal[
    "certified", "three-experiment", "lti", "iterative", "ramp", "extremum-seeking", "fixed"
]


def _key(description: str, default: object = None) -> Any:
    return Field(default=default, description=description)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Goal(Section):
    """What the network should reach."""

    epsilon: PerPort[Positive] | None = _key(
        "The largest norm of all edge errors that you accept at rest, in the outputs' unit. With "
        "several ports it is one number for all, or a list with one for each. `run` requires it."
    )
    norm: Literal["euclidean", "max"] = _key(
        "How the edge errors are combined before they are compared with `epsilon`. The default, "
        "`euclidean`, is the root of the sum of their squares, and `max` is the largest of them. "
        "That is for each edge and each port, so errors may add up along a chain of agents.",
        "euclidean",
    )
    time_to_goal: Positive | None = _key(
        "From this many seconds after the start, and after each event, the error must stay within "
        "1.05 times `epsilon`. By default there is no such limit."
    )
    peak_error: Positive | None = _key(
        "The largest error that is allowed once the goal has first been reached, in the unit of "
        "`epsilon`. By default there is no such limit."
    )
    peak_input: Positive | None = _key(
        "The largest magnitude of the command u that any agent may be asked for before clipping, "
        "in the input's unit. By default there is no such limit."
    )
    moving: bool = _key(
        "If true, the formation may travel, so that only the edge errors must settle. The default "
        "is false, but a set point with a `rate` implies it.",
        False,
    )
    formation: dict[str, PerPort[Finite]] = _key(
        "An offset for each agent by name, in the outputs' unit. The outputs of two neighbours "
        "should differ as their offsets do. With several ports an offset is a list with one number "
        "for each. The default offset is 0.",
        {},
    )


class AgentEntry(Section):
    """One agent, or one for each row of a table. Give `fmu`, `model`, `samples` or `setpoint`."""

    name: Text | None = _key(
        "The agent's name, which may be any text but `time`. It is required, unless `table` gives "
        "the names."
    )
    fmu: Text | None = _key("The path of the agent's FMU file, relative to the scenario.")
    model: Text | None = _key(
        "The full name of a Modelica class, such as `PassiveNet.Agents.Vehicle`, which is exported "
        "as an FMU on first use."
    )
    samples: Samples | None = _key(
        "Steady states that were measured on a bench. Give the path of a table with the columns "
        "`input` and `output`, or a list of rows [input, output], to which both uncertainties may "
        "be added. With several ports, the input and the output of a row are lists."
    )
    setpoint: PerPort[Finite] | None = _key(
        "Makes the agent a set point, which is an output that no input moves. It starts at this "
        "value, in the outputs' unit. With several ports it is one number for all, or a list."
    )
    rate: PerPort[Finite] | None = _key(
        "How far a set point moves each second, in the outputs' unit. With several ports it is one "
        "number for all, or a list. The default is 0."
    )
    signals: Text | None = _key(
        "The path of a table with a column `time`, and columns that drive the FMU's other inputs "
        "or tunable parameters, or a set point's `setpoint` or `rate`. By default nothing varies."
    )
    record: list[Text] | None = _key(
        "The names of variables of the FMU to write to `recorded.csv`. By default there are none."
    )
    source: Text | None = _key(
        "The path of the Modelica file or package folder that holds `model`. The default is the "
        "shipped library."
    )
    backend: Literal["auto", "builtin", "openmodelica"] | None = _key(
        "The exporter that turns `model` into an FMU. The default, `auto`, hands what the built-in "
        "exporter refuses to OpenModelica."
    )
    libraries: list[Text] | None = _key(
        "The folders of the Modelica libraries that `model` uses. By default there are none."
    )
    table: Text | None = _key(
        "The path of a CSV file or workbook with one agent a row. It has a column `name`, and may "
        "have columns for parameters, the formation, and offsets and limits of inputs. Without "
        "`fmu` or `model`, its rows are set points. By default the entry is one agent."
    )
    input: PerPort[Text] | None = _key(
        "The name of the input that the network drives, or a list of names for several ports. The "
        "name of an array stands for all of it. The default is the FMU's only input."
    )
    output: PerPort[Text] | None = _key(
        "The name of the output that the network reads, or a list that is paired with `input` in "
        "order. The default is the FMU's only output."
    )
    parameters: dict[str, Any] | None = _key(
        "Values by name for parameters, start values and the other inputs, in the units that the "
        "FMU declares. By default each keeps the FMU's own start value."
    )
    input_offset: PerPort[Finite] | None = _key(
        "The input at rest, in the input's unit: for the command u, the agent is given "
        "`input_offset + sign * u`. The edges' commands sum to zero, so this sets the operating "
        "point. With several ports it is one number for all, or a list. The default is 0."
    )
    sign: PerPort[Literal[1, -1]] | None = _key(
        "Set this to -1 where the output falls as the input rises. With several ports it is one "
        "sign for all, or a list. The default is 1."
    )
    input_range: Ranges | None = _key(
        "The agent's input is clipped to [low, high], in the input's unit. With several ports it "
        "is one pair for all, or a list of pairs. The default is the input's own min and max."
    )
    step: Positive | None = _key(
        "The largest communication step, in seconds. By default the master chooses the steps."
    )
    passivate: bool | None = _key(
        "If true, the agent gets the compensator that its measured shortage of passivity calls "
        "for. This needs agents with one port. The default is false."
    )
    interface: Literal["co-simulation", "model-exchange"] | None = _key(
        "The side of the FMU to run. By default it is chosen, and the result records the choice."
    )
    start_time: Finite | None = _key(
        "Where the FMU's clock starts, in its own unit of time. The default is the start that the "
        "FMU declares."
    )
    stop_time: Finite | None = _key(
        "The stop time that the FMU is told and is never run past, in its own unit of time. By "
        "default it is found by trial."
    )


class Graph(Section):
    """Who is coupled to whom. Give exactly one of `kind`, `edges` and `file`."""

    kind: Literal["cycle", "path", "star", "complete", "grid"] | None = _key(
        "A shape over the agents, in the order in which they are given. The centre of a star is "
        "the first agent."
    )
    columns: Count | None = _key(
        "The number of agents in each row of a grid. It is required for a grid, and only there."
    )
    edges: Edges | None = _key(
        'The edges as pairs of names, such as `[["pump", "rig"]]`. Each acts in both directions.'
    )
    file: Text | None = _key(
        "The path of a GraphML file, or of a table with the columns `from` and `to`, or `source` "
        "and `target`."
    )
    parallel: Literal["refuse", "merge"] = _key(
        "What happens if two agents are joined more than once. With `merge` they get one edge with "
        "one gain. The default is `refuse`.",
        "refuse",
    )


class ControllerEntry(Section):
    """What each edge makes of its error z, before the gain is applied."""

    kind: Literal["proportional", "saturating", "cubic", "lag", "integral"] = _key(
        "The controller on every edge. The default, `proportional`, passes the error on as it is. "
        "`integral` is only for the method `fixed` and for `simulate`.",
        "proportional",
    )
    limit: Positive | None = _key(
        "The `saturating` controller requires this level, in the outputs' unit, and gives "
        "`limit * tanh(z / limit)`."
    )
    weight: Finite | None = _key(
        "The `cubic` controller requires this factor, per square of the outputs' unit, and gives "
        "`z + weight * z^3`."
    )
    time_constant: Positive | None = _key(
        "The `lag` controller requires this time constant of its first-order lag, in seconds."
    )


class Synthesis(Section):
    """How the gains are chosen. Each method takes only its own keys."""

    method: Method = _key(
        "The method that chooses the gains. The default, `certified`, proves a bound on the error "
        "from steady-state experiments.",
        "certified",
    )
    gains: Literal["uniform", "per-edge"] | None = _key(
        "Whether `certified` chooses one gain for all edges, or one for each. The default is "
        "`uniform`."
    )
    max_experiments: Count | None = _key(
        "The most steady-state experiments for each agent. For `certified` the default is 12 with "
        "one port and 10 + 4p with p ports, and for `three-experiment` it is 3."
    )
    reference: Finite | None = _key(
        "The common level of the outputs at which `three-experiment` and `lti` design, in the "
        "outputs' unit. By default it is where the first samples suggest the least gain."
    )
    spacing: Literal["even", "random"] | None = _key(
        "How `three-experiment` places the experiments after its first three. The default is "
        "`even`."
    )
    seed: Annotated[int, Field(ge=0)] | None = _key(
        "The seed for the `random` spacing of `three-experiment`. The default is 0."
    )
    initial_gain: Positive | None = _key(
        "The gain that `iterative`, `ramp` and `extremum-seeking` start from, in the input's unit "
        "per unit of output. By default it is where the coupling starts to matter."
    )
    step_size: Positive | None = _key(
        "The size of each update of the gains by `iterative`, in the unit of a gain. By default "
        "the method chooses it."
    )
    max_iterations: Count | None = _key(
        "The number of updates after which `iterative`, `ramp` and `extremum-seeking` give up. The "
        "default is 200, or 50 for `extremum-seeking`."
    )
    gradual: bool | None = _key(
        "If true, `iterative` changes the gains along a ramp, not in steps. The default is false."
    )
    gain: Positive | Text | None = _key(
        "The method `fixed` requires the gain of all edges, in the input's unit per unit of "
        "output, or the path of a table with the columns `from`, `to` and `gain`."
    )


class DeploymentEntry(Section):
    """How the controllers are run. `run` then designs the edge filter, and judges that loop."""

    period: Positive = _key(
        "The time between two readings of the outputs, from 1e-7 to 1e7 seconds. It is required.",
        ...,
    )
    delay: NotNegative = _key(
        "The time from a reading until the inputs computed from it apply, in seconds. It may be "
        "up to 1,000 periods, and the default is 0.",
        0.0,
    )
    gain_margin: Annotated[float, Field(ge=1, allow_inf_nan=False)] = _key(
        "The loop must stay stable with all its gains this many times larger. It may be up to "
        "1,000, and the default is 2.",
        2.0,
    )
    lead: NotNegative | None = _key(
        "The lead time of an edge filter of your own, in seconds. It needs `lag`. By default the "
        "filter is designed."
    )
    lag: NotNegative | None = _key(
        "The lag time of an edge filter of your own, in seconds, or 0 for no filter. By default "
        "the filter is designed."
    )


class ChangeEntry(Section):
    parameters: dict[str, Any] = _key(
        "New values by agent, in the FMUs' units, such as `{ car3 = { w = -2.0 } }`. A set point "
        "takes `setpoint` and `rate`. By default no value changes.",
        {},
    )
    cut: Edges = _key("The edges that are lost, as pairs of names. By default none is.", [])
    join: Edges = _key(
        "The edges that an earlier event has cut and that act again, as pairs of names. By default "
        "none does.",
        [],
    )
    formation: dict[str, PerPort[Finite]] = _key(
        "New offsets by agent, in the outputs' unit. With several ports each is a list. By default "
        "the formation stays as it is.",
        {},
    )


class EventEntry(ChangeEntry):
    """A change while the network runs. It lasts."""

    at: NotNegative = _key("The event's time, in seconds from the start. It is required.", ...)


class CaseEntry(ChangeEntry):
    """The network as it might also be. It starts afresh, so any parameter may differ."""

    name: Text = _key("The name under which the result lists the case. It is required.", ...)


class RobustnessEntry(Section):
    """What else the one design must serve."""

    lost_edges: int = _key(
        "Set this to 1 if the goal must also hold with any one edge lost. The default is 0.", 0
    )
    spread: dict[str, Any] = _key(
        'Tolerances by parameter, each a share such as `"10 %"` or an amount in the parameter\'s '
        "unit. Each agent's value is drawn uniformly within it. By default there are none.",
        {},
    )
    coverage: Finite = _key(
        "The share of the fleets within `spread` that must meet the goal, at 95 % confidence. It "
        "lies between 0.5 and 0.999, and the default is 0.95.",
        0.95,
    )
    seed: Annotated[int, Field(ge=0)] = _key(
        "The seed for drawing those fleets. The default is 0.", 0
    )


class ScenarioFile(Section):
    """A passivenet-fmi scenario. Paths are relative to the scenario file."""

    goal: Goal = Field(default_factory=Goal, description="What the network should reach.")
    agents: Annotated[list[AgentEntry], Filled] = _key(
        "The agents, in order. At least one entry is required.", ...
    )
    graph: Graph = _key("The edges that couple the agents. This section is required.", ...)
    controller: ControllerEntry = Field(
        default_factory=ControllerEntry,
        description="The controller on every edge. By default it is proportional.",
    )
    synthesis: Synthesis = Field(
        default_factory=Synthesis,
        description="How the gains are chosen. By default the method is `certified`.",
    )
    deployment: DeploymentEntry | None = _key(
        "The period and the delay of sampled controllers. By default they act continuously."
    )
    events: list[EventEntry] = _key(
        "Changes while the network runs, in order of time. By default there are none.", []
    )
    cases: list[CaseEntry] = _key(
        "Other networks that the same design must serve. By default there are none.", []
    )
    robustness: RobustnessEntry | None = _key(
        "Lost edges and tolerances that the design must withstand. By default there are none."
    )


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
