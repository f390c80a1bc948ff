"""A scenario: a network, a tolerance and a method, from a TOML file or from Python."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.model import controllers
from passivenet_fmi.model.changes import Case, Event, Robustness
from passivenet_fmi.model.conditions import Condition, list_conditions
from passivenet_fmi.model.deployment import Deployment, require_deployment
from passivenet_fmi.model.goal import Goal, Norm, port_weights
from passivenet_fmi.model.network import EdgeError, Network
from passivenet_fmi.model.ports import PerPort, are_numbers, entries, for_each_port, is_list
from passivenet_fmi.model.script import write_script
from passivenet_fmi.scenario.changes import read_cases, read_events, read_robustness
from passivenet_fmi.scenario.document import Document, placed, read_document
from passivenet_fmi.scenario.entries import read_agents
from passivenet_fmi.scenario.graphs import read_edges
from passivenet_fmi.scenario.names import Names
from passivenet_fmi.scenario.ports import ScenarioPorts
from passivenet_fmi.scenario.quantities import Wanted
from passivenet_fmi.scenario.schema import ControllerEntry, ScenarioFile, Synthesis
from passivenet_fmi.scenario.tables import read_gains

_CONTROLLERS: dict[str, tuple[type[controllers.Controller], set[str]]] = {
    "proportional": (controllers.Proportional, set()),
    "saturating": (controllers.Saturating, {"limit"}),
    "cubic": (controllers.Cubic, {"weight"}),
    "lag": (controllers.Lag, {"time_constant"}),
    "integral": (controllers.Integral, set()),
}


@dataclass(frozen=True)
class Scenario:
    """A network with its goal, which is what `run` takes.

    `options` are the method's own keys, as under [synthesis].

    `norm`, `moving` and the limits on the transient are as under [goal]. `warnings` are remarks
    from reading the files, and go into the result.
    """

    network: Network
    _: KW_ONLY
    epsilon: PerPort
    method: str = "certified"
    options: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    warnings: tuple[str, ...] = ()
    norm: Norm = "euclidean"
    time_to_goal: float | None = None
    peak_error: float | None = None
    peak_input: float | None = None
    deployment: Deployment | None = None
    moving: bool = False
    events: Sequence[Event] = ()
    cases: Sequence[Case] = ()
    robustness: Robustness | None = None

    @property
    def goal(self) -> Goal:
        return Goal.of(
            self.epsilon,
            self.norm,
            self.time_to_goal,
            self.peak_error,
            self.peak_input,
            self.moving,
        )

    def conditions(self) -> list[Condition]:
        """What the result will list as its cases."""
        lost = self.robustness.lost_edges if self.robustness else 0
        script = write_script(self.network, self.events)
        return list_conditions(self.network, script, self.cases, lost)

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network):
            raise InputError(
                f"{self.network!r:.80} is not a network",
                place="Scenario",
                remedy="Pass a Network, or read a file with load_scenario.",
            )
        if not are_numbers(self.epsilon, sys.float_info.max) or min(entries(self.epsilon)) <= 0:
            raise InputError(
                f"epsilon is {self.epsilon!r}", place="Scenario", remedy="Give a positive number."
            )
        _ = self.goal
        require_deployment(self.deployment)
        list_conditions(self.network, write_script(self.network, self.events), self.cases)


def load_scenario(path: str | PathLike[str], *, method: str | None = None) -> Scenario:
    """Read a scenario file.

    `method` replaces the file's method. Keys under [synthesis] that it does not take are then
    left out, with a warning.
    """
    document, content = read_document(Path(path))
    if content.goal.epsilon is None:
        raise document.error(
            ("goal",),
            "the scenario has no epsilon",
            "Under [goal], add epsilon = the largest error that you accept, in the outputs' unit.",
        )
    chosen = content.synthesis.method if method is None else method
    options = _options(document, content.synthesis, method)
    if content.controller.kind == "integral" and chosen != "fixed":
        raise document.error(
            ("controller", "kind"),
            f"the method {chosen} cannot choose a gain for an integral controller",
            'Give the gain yourself with method = "fixed", or choose another controller.',
        )
    network, gain_unit = _network(document, content)
    if isinstance(options.get("gain"), str):
        table = document.file(("synthesis", "gain"), options["gain"])
        options["gain"] = read_gains(
            table, network.wiring, unit=gain_unit, warnings=document.warnings
        )
    _check_method(document, chosen, options)
    goal = content.goal.model_dump(exclude={"formation"})
    with _at_key(document, "goal"):
        Goal.of(**goal)
    with _at_key(document, "robustness"):
        robustness = read_robustness(document, content)
    names = Names(network.wiring.names)
    return Scenario(
        network,
        **goal,
        deployment=_deployment(document, content),
        events=tuple(read_events(document, content, names)),
        cases=tuple(read_cases(document, content, names)),
        robustness=robustness,
        method=chosen,
        options=options,
        name=document.path.stem,
        warnings=tuple(dict.fromkeys(document.warnings)),
    )


class Loop(NamedTuple):
    """What a simulation needs. It has `port_weights` where epsilon is given port by port."""

    network: Network
    deployment: Deployment | None
    events: tuple[Event, ...]
    port_weights: Floats | None
    gain_unit: Wanted
    norm: Norm


def load_loop(path: str | PathLike[str], *, warnings: list[str]) -> Loop:
    """Read only what a simulation needs. Remarks on the files are added to `warnings`."""
    document, content = read_document(Path(path))
    network, gain_unit = _network(document, content)
    warnings += dict.fromkeys(document.warnings)
    events = tuple(read_events(document, content, Names(network.wiring.names)))
    epsilon = content.goal.epsilon
    with _at_key(document, "goal"):
        weights = port_weights(epsilon, len(epsilon)) if isinstance(epsilon, list) else None
    return Loop(
        network, _deployment(document, content), events, weights, gain_unit, content.goal.norm
    )


def _deployment(document: Document, content: ScenarioFile) -> Deployment | None:
    if content.deployment is None:
        return None
    with _at_key(document, "deployment"):
        return Deployment(**content.deployment.model_dump())


@contextmanager
def _at_key(document: Document, section: str) -> Iterator[None]:
    """Give the file and the line to an error whose place is a key of this section."""
    try:
        yield
    except InputError as error:
        raise document.error((section, error.place), error.cause, error.remedy) from None


def _network(document: Document, content: ScenarioFile) -> tuple[Network, Wanted]:
    """Return the network, and the unit of its gains."""
    controller = _controller(document, content.controller)
    agents, formation, ports = read_agents(document, content.agents)
    names = Names(agent.name for agent in agents)
    _add_formation(document, content.goal.formation, names, formation)
    _check_lengths(document, content, ports)
    edges = read_edges(document, content.graph, names, [agent.name for agent in agents])
    try:
        network = Network(agents, edges.pairs, formation=formation, controller=controller)
    except EdgeError as error:
        tail, head = edges.pairs[error.edge]
        place = f"{edges.place(error.edge)}, from {tail!r} to {head!r}"
        raise InputError(error.cause, place=place, remedy=error.remedy) from None
    return network, partial(ports.gain_unit, is_integral=content.controller.kind == "integral")


def _check_lengths(document: Document, content: ScenarioFile, ports: ScenarioPorts) -> None:
    """`prepare` checks these too, but does not know their lines."""
    goal = content.goal
    given = [goal.epsilon, *goal.formation.values(), *(entry.input for entry in content.agents)]
    if not any(map(is_list, given)) or (count := ports.count) is None:
        return
    if goal.epsilon is not None:
        with _at_key(document, "goal"):
            port_weights(goal.epsilon, count)
    for name, offset in goal.formation.items():
        error = partial(document.error, ("goal", "formation", name))
        for_each_port(f"the offset of {name!r}", offset, count, error, shared=False)


def _add_formation(
    document: Document,
    given: Mapping[str, PerPort],
    names: Names,
    formation: dict[str, PerPort],
) -> None:
    for reference, offset in given.items():
        key, name = ("goal", "formation", reference), names.resolve(reference)
        if name not in names:
            raise document.error(key, f"there is no agent {name!r}", names.remedy(name))
        if entries(formation.setdefault(name, offset)) != entries(offset):
            here, there = (
                ", ".join(f"{x:g}" for x in entries(one)) for one in (offset, formation[name])
            )
            cause = f"the offset of {name!r} is {here} here and {there} in its table"
            raise document.error(key, cause, "Give it in one place.")


def _controller(document: Document, entry: ControllerEntry) -> controllers.Controller:
    kind, keys = _CONTROLLERS[entry.kind]
    settings = entry.model_dump(exclude={"kind"}, exclude_none=True)
    for key in sorted(settings.keys() - keys):
        owner = next(name for name, (_, own) in _CONTROLLERS.items() if key in own)
        raise document.error(
            ("controller", key),
            f"a {entry.kind} controller has no {key}",
            f'Remove the key, or set kind = "{owner}".',
        )
    for key in keys - settings.keys():
        cause = f"a {entry.kind} controller needs {key}"
        raise document.error(("controller", "kind"), cause, f"Add {key} = a positive number.")
    with placed(document.place("controller", *keys)):
        return kind(**settings)


def _options(document: Document, synthesis: Synthesis, override: str | None) -> dict[str, Any]:
    from passivenet_fmi.synthesis.methods import method_options

    method = synthesis.method if override is None else override
    own = method_options(method)
    options = synthesis.model_dump(exclude={"method"}, exclude_none=True)
    foreign = [key for key in options if key not in own]
    if foreign and override is None:
        raise document.error(
            ("synthesis", foreign[0]),
            f"the method {method} does not take {foreign[0]}",
            f"Remove the key, or choose another method. This one takes: {', '.join(own)}.",
        )
    if foreign:
        document.warnings.append(
            f"{document.where('synthesis', foreign[0])}: ignored {' and '.join(foreign)}, which "
            f"the method {method} does not take."
        )
    return {key: value for key, value in options.items() if key in own}


def _check_method(document: Document, method: str, options: Mapping[str, Any]) -> None:
    from passivenet_fmi.synthesis.methods import make_method

    with placed(document.place("synthesis", *(options if len(options) == 1 else ()))):
        make_method(method, **options)
