"""The designed controllers and compensators as one FMI 2 co-simulation FMU."""

import hashlib
import uuid
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

from passivenet_fmi.export.law import delay_of, filled, law_in_c
from passivenet_fmi.export.packing import document, pack_fmu
from passivenet_fmi.export.signals import columns, signals_of
from passivenet_fmi.model.deployment import MOST_DELAYED_TICKS
from passivenet_fmi.report.result import Result


def sensor_names(result: Result) -> list[str]:
    """The coupling's inputs, which take the agents' outputs."""
    return [f"y_{column}" for column in columns(result, "output")]


def actuator_names(result: Result) -> list[str]:
    """The coupling's outputs, which drive the agents' inputs."""
    return [f"u_{column}" for column in columns(result, "input")]


def build_coupling(
    result: Result, out: Path, *, step: float | None, period: float | None = None
) -> None:
    """Write the FMU to `out`. With no period, it ticks at each of the master's steps.

    Every edge must have a gain, and the controller must be built in.
    """
    law = law_in_c(result, period, "controller.h")
    longest_delay = MOST_DELAYED_TICKS * (period or 0.0)
    description = _model_description(result, step, period, longest_delay)
    sources = {
        "coupling.c": filled("coupling.c.in", len(result.port_weights)).encode(),
        # Not .c, since some importers compile every such file that they find.
        "controller.inc": law.source.encode(),
        "controller.h": law.header.encode(),
    }
    # Masters keep unpacked FMUs by GUID, so it must change with the content.
    content = b"".join([*sources.values(), document(description)])
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(content).digest()[:16])}}}"
    description.set("guid", guid)
    constants = f'#define FMU_GUID "{guid}"\n#define LONGEST_DELAY {longest_delay!r}\n'
    pack_fmu(description, {**sources, "fmu.h": constants.encode()}, out)


def _described(what: str, unit: str | None) -> dict[str, str]:
    return {"description": f"{what}, in {unit}"} if unit else {}


def _model_description(
    result: Result, step: float | None, period: float | None, longest_delay: float
) -> Element:
    ticking = f", which tick every {period!r} s" if period else ""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName="coupling",
        description=f"The {result.controller.kind} controllers of a network's edges{ticking}",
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
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    if step is not None:
        SubElement(root, "DefaultExperiment", startTime="0", stepSize=repr(step))

    variables = SubElement(root, "ModelVariables")

    def add(name: str, causality: str, start: float | None, **more: str) -> Element:
        reference = str(len(variables))
        attributes = {"name": name, "valueReference": reference, "causality": causality, **more}
        variable = SubElement(variables, "ScalarVariable", attributes)
        return SubElement(variable, "Real", {} if start is None else {"start": repr(start)})

    sensors = sensor_names(result)
    # A declared unit would let a master convert a value that the controller converts again.
    signals = signals_of(result)
    for name, signal in zip(sensors, signals, strict=True):
        add(name, "input", 0.0, **_described("The agent's own output", signal.output_unit))
    for name, signal in zip(actuator_names(result), signals, strict=True):
        add(name, "output", None, **_described("The agent's own input", signal.input_unit))
    for number, edge in enumerate(result.edges, start=1):
        ends = f"The gain between {edge.tail} and {edge.head}"
        add(f"gain_{number}", "parameter", edge.gain, variability="fixed", description=ends)
    if period:
        meaning = "Seconds from a tick until its inputs apply"
        delay = add(
            "delay", "parameter", delay_of(result), variability="fixed", description=meaning
        )
        delay.attrib.update(min="0", max=repr(longest_delay))

    structure = SubElement(root, "ModelStructure")
    count = len(sensors)
    for section in ("Outputs", "InitialUnknowns"):
        unknowns = SubElement(structure, section)
        for position in range(count):
            SubElement(unknowns, "Unknown", index=str(count + position + 1))
    return root
