"""The SystemStructure.ssd file: one flat system of the agents and the coupling.

Prefixes are written literally, and parameters are bound on each component under one set name,
because libcosim and ecos understand nothing else.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from passivenet_fmi.export.coupling import actuator_name, sensor_name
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
    input: str
    output: str
    bindings: Sequence[Binding]
    duration: float | None = None  # of the FMU's default experiment


def system_structure(
    name: str,
    components: Sequence[Component],
    *,
    step: float | None,
    stop: float | None,
    start: float = 0.0,
) -> bytes:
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
    agents = [component.name for component in components]
    coupling = "coupling"
    while coupling in agents:
        coupling += "_"

    elements = SubElement(system, "ssd:Elements")
    connections = SubElement(system, "ssd:Connections")
    for agent in components:
        element = _add_component(elements, agent.name, agent.source, [agent.input], [agent.output])
        element.set("implementation", _IMPLEMENTATIONS[agent.kind])
        _bind(element, agent.bindings)
        _connect(connections, (agent.name, agent.output), (coupling, sensor_name(agent.name)))
    sensors, actuators = list(map(sensor_name, agents)), list(map(actuator_name, agents))
    _add_component(elements, coupling, COUPLING_SOURCE, sensors, actuators)
    for agent in components:
        _connect(connections, (coupling, actuator_name(agent.name)), (agent.name, agent.input))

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
