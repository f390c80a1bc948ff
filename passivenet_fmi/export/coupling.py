"""The designed controllers and compensators as one FMI 2 co-simulation FMU."""

import hashlib
import math
import uuid
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from passivenet_fmi.export.packing import SOURCES, document, pack_fmu
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.result import Result

# The kinds of controller that sources/edge.h has, and the parameter that each takes.
SETTINGS = {
    "proportional": None,
    "saturating": "limit",
    "cubic": "weight",
    "lag": "time_constant",
    "integral": None,
}


def sensor_name(agent: str) -> str:
    """The coupling's input that takes this agent's output."""
    return f"y_{agent}"


def actuator_name(agent: str) -> str:
    """The coupling's output that drives this agent's input."""
    return f"u_{agent}"


def build_coupling(result: Result, out: Path, *, step: float | None) -> None:
    """Write the FMU to `out`. Every edge must have a gain, and the controller must be built in."""
    design = _design_header(result)
    description = _model_description(result, step)
    # Masters keep unpacked FMUs by GUID, so it must change with the content.
    content = design.encode() + document(description)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(content).digest()[:16])}}}"
    description.set("guid", guid)
    sources = {name: (SOURCES / name).read_bytes() for name in ("coupling.c", "edge.h")}
    sources["design.h"] = f'{design}#define DESIGN_GUID "{guid}"\n'.encode()
    pack_fmu(description, sources, out)


def _design_header(result: Result) -> str:
    """The design as C. It holds numbers only, so that no text of the user's reaches a compiler."""
    index = {agent.name: position for position, agent in enumerate(result.agents)}
    setting = SETTINGS[result.controller.kind]
    constants = {
        "AGENT_COUNT": len(result.agents),
        "EDGE_COUNT": len(result.edges),
        "KIND": result.controller.kind.upper(),
        "SETTING": _literal(result.controller.parameters[setting] if setting else 1.0),
        "SIGMA": _literal(result.washout.sigma if result.washout else 0.0),
        "POLE": _literal(result.washout.pole if result.washout else 0.0),
    }
    lines = [
        "/* One network's design, in the order of the variables in modelDescription.xml. */",
        *(f"#define {name} ({value})" for name, value in constants.items()),
        "static const Agent AGENTS[AGENT_COUNT] = {",
        *(f"    {{{', '.join(map(_literal, _agent_row(agent)))}}}," for agent in result.agents),
        "};",
        "static const Edge EDGES[EDGE_COUNT] = {",
        *(
            f"    {{{index[edge.tail]}, {index[edge.head]}, {edge.gain!r}}},"
            for edge in result.edges
        ),
        "};",
    ]
    return "\n".join(lines) + "\n"


def _agent_row(agent: AgentResult) -> tuple[float, ...]:
    """The fields of `Agent` in coupling.c."""
    low, high = agent.input_range
    return (
        agent.origin.output_factor if agent.origin else 1.0,
        agent.origin.output_offset if agent.origin else 0.0,
        agent.formation,
        agent.feedback.gain if agent.feedback else 0.0,
        agent.feedback.centre if agent.feedback else 0.0,
        agent.input_offset,
        agent.sign,
        -math.inf if low is None else low,
        math.inf if high is None else high,
    )


def _literal(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _model_description(result: Result, step: float | None) -> Element:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName="coupling",
        description=f"The {result.controller.kind} controllers of a network's edges",
        generationTool="passivenet-fmi",
    )
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier="coupling",
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
    )
    SubElement(SubElement(interface, "SourceFiles"), "File", name="coupling.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    if step is not None:
        SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(step))

    variables = SubElement(root, "ModelVariables")

    def add(name: str, causality: str, start: float | None, **more: str) -> None:
        reference = str(len(variables))
        attributes = {"name": name, "valueReference": reference, "causality": causality, **more}
        variable = SubElement(variables, "ScalarVariable", attributes)
        SubElement(variable, "Real", {} if start is None else {"start": repr(start)})

    for agent in result.agents:
        add(sensor_name(agent.name), "input", 0.0)
    for agent in result.agents:
        add(actuator_name(agent.name), "output", None)
    for number, edge in enumerate(result.edges, start=1):
        ends = f"The gain between {edge.tail} and {edge.head}"
        add(f"gain_{number}", "parameter", edge.gain, variability="fixed", description=ends)

    structure = SubElement(root, "ModelStructure")
    count = len(result.agents)
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, section)
        for position in range(count):
            SubElement(unknowns, "Unknown", index=str(count + position + 1))
    return root
