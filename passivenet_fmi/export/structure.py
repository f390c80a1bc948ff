"""The SystemStructure.ssd file: one flat system of the agents and the coupling.

Prefixes are written literally, and parameters are bound on each component under one set name,
because libcosim and ecos understand nothing else.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from passivenet_fmi.export.packing import document

COUPLING_SOURCE = "resources/coupling.fmu"

_NAMESPACES = {
    "xmlns:ssc": "http://ssp-standard.org/SSP1/SystemStructureCommon",
    "xmlns:ssd": "http://ssp-standard.org/SSP1/SystemStructureDescription",
    "xmlns:ssv": "http://ssp-standard.org/SSP1/SystemStructureParameterValues",
    "xmlns:osp": "http://opensimulationplatform.com/SSP/OSPAnnotations",
}
_IMPLEMENTATIONS = {"co-simulation": "CoSimulation", "model-exchange": "ModelExchange"}


class Binding(NamedTuple):
    """A variable's value, with its type as SSP names it."""

    name: str
    type: str
    text: str


@dataclass(frozen=True)
class Component:
    """An agent. `source` is its FMU's place in the archive, and `kind` the side to run."""

    name: str
    source: str
    kind: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    bindings: Sequence[Binding]
    duration: float | None = None  # of the FMU's default experiment


def system_structure(
    name: str,
    components: Sequence[Component],
    sensors: Sequence[str],
    actuators: Sequence[str],
    *,
    step: float | None,
    stop: float | None,
    start: float = 0.0,
) -> bytes:
    """The coupling's `sensors` and `actuators` are in the order of the components' ports."""
    root = Element(
        "ssd:SystemStructureDescription",
        _NAMESPACES,
        version="1.0",
        name=name,
        generationTool="passivenet-fmi",
    )
    system = SubElement(root, "ssd:System", name=name)
    if step is not None:
        system.set("description", f"Run with a communication step of {step!r} s.")
    coupling = unused_name("coupling", {component.name for component in components})

    elements = SubElement(system, "ssd:Elements")
    connections = SubElement(system, "ssd:Connections")
    for agent in components:
        element = _add_component(elements, agent.name, agent.source, agent.inputs, agent.outputs)
        element.set("implementation", _IMPLEMENTATIONS[agent.kind])
        _bind(element, agent.bindings)
    _add_component(elements, coupling, COUPLING_SOURCE, sensors, actuators)
    outputs = [(agent.name, port) for agent in components for port in agent.outputs]
    inputs = [(agent.name, port) for agent in components for port in agent.inputs]
    for output, sensor in zip(outputs, sensors, strict=True):
        _connect(connections, output, (coupling, sensor))
    for actuator, driven in zip(actuators, inputs, strict=True):
        _connect(connections, (coupling, actuator), driven)

    experiment = SubElement(root, "ssd:DefaultExperiment", startTime=repr(start) if start else "0")
    if stop is not None:
        experiment.set("stopTime", repr(stop))
    if step is not None:
        # SSP 1.0 has no word for a step. Threads cost libcosim more than light FMUs do.
        annotations = SubElement(experiment, "ssd:Annotations")
        annotation = SubElement(annotations, "ssc:Annotation", type="com.opensimulationplatform")
        algorithm = SubElement(annotation, "osp:Algorithm")
        SubElement(
            algorithm, "osp:FixedStepAlgorithm", baseStepSize=repr(step), numWorkerThreads="0"
        )
    return document(root)


def unused_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _add_component(
    elements: Element, name: str, source: str, inputs: Sequence[str], outputs: Sequence[str]
) -> Element:
    component = SubElement(elements, "ssd:Component", name=name, source=source)
    connectors = SubElement(component, "ssd:Connectors")
    for kind, ports in (("input", inputs), ("output", outputs)):
        for port in ports:
            SubElement(SubElement(connectors, "ssd:Connector", name=port, kind=kind), "ssc:Real")
    return component


def _bind(component: Element, bindings: Sequence[Binding]) -> None:
    if not bindings:
        return
    parent = component
    for tag in ("ssd:ParameterBindings", "ssd:ParameterBinding", "ssd:ParameterValues"):
        parent = SubElement(parent, tag)
    parameter_set = SubElement(parent, "ssv:ParameterSet", version="1.0", name="parameters")
    listing = SubElement(parameter_set, "ssv:Parameters")
    for name, kind, text in bindings:
        SubElement(SubElement(listing, "ssv:Parameter", name=name), f"ssv:{kind}", value=text)


def _connect(connections: Element, start: tuple[str, str], end: tuple[str, str]) -> None:
    SubElement(
        connections,
        "ssd:Connection",
        startElement=start[0],
        startConnector=start[1],
        endElement=end[0],
        endConnector=end[1],
        # The coupling converts units itself.
        suppressUnitConversion="true",
    )
