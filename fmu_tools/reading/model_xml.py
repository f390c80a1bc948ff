"""Read modelDescription.xml, with entities off, and as leniently as is safe.

FMPy's reader resolves entities, and gives up on faults that do not matter for running an FMU.
Its copy of the standard's schema is used here to report such faults as warnings.
"""

import math
from dataclasses import replace
from pathlib import Path

from lxml import etree

from fmu_tools.errors import InputError
from fmu_tools.reading.description import (
    BASE_UNITS,
    FLOAT_TYPES,
    Clock,
    Description,
    Interface,
    Kind,
    Scalar,
    UnitDefinition,
    Variable,
)
from fmu_tools.reading.host import fmpy_folder
from fmu_tools.reading.xml_files import EXPORT_AGAIN, Element, flag, parse_xml

_FMI2_TYPES = {"Real": "Float64", "Integer": "Int32"}
# For an FMU that names its unit of time, and does not define it.
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_KINDS: dict[str, Kind] = {"CoSimulation": "co-simulation", "ModelExchange": "model-exchange"}


def read_description(folder: Path, place: str) -> tuple[Description, tuple[Variable, ...]]:
    """Read the description of the FMU unpacked in `folder`. Errors name `place`."""
    warnings: list[str] = []
    root = parse_xml(folder / "modelDescription.xml", place, warnings)
    version = _major_version(root, place)
    warnings += _schema_faults(root, version)
    variables = _variables(root, version, place)
    interfaces = tuple(
        _interface(element, kind, version)
        for tag, kind in _KINDS.items()
        for element in root.findall(tag)[:1]
    )
    if not interfaces:
        raise InputError(
            "the FMU offers neither co-simulation nor model exchange",
            place=place,
            remedy="Export it for co-simulation or for model exchange.",
        )
    names = {str(variable.reference): variable.name for variable in reversed(variables)}

    def listed(tag: str) -> tuple[str, ...]:
        references = [item.get("valueReference") for item in root.findall(f"ModelStructure/{tag}")]
        return tuple(names[reference] for reference in references if reference in names)

    experiment = root.find("DefaultExperiment")
    indicator_count = _positive(root.get("numberOfEventIndicators")) if version == 2 else None
    time_unit = _time_unit(variables, warnings)
    description = Description(
        fmi_version=version,
        model_name=root.get("modelName", ""),
        token=root.get("guid" if version == 2 else "instantiationToken", ""),
        tool=root.get("generationTool", ""),
        default_step=None if experiment is None else _positive(experiment.get("stepSize")),
        default_stop=None if experiment is None else _finite(experiment.get("stopTime")),
        default_start=0.0 if experiment is None else _finite(experiment.get("startTime")) or 0.0,
        time_unit=time_unit,
        clocks=_input_clocks(root),
        interfaces=interfaces,
        derivatives=listed("ContinuousStateDerivative"),
        indicators=listed("EventIndicator"),
        state_count=len(root.findall("ModelStructure/Derivatives/Unknown")),
        indicator_count=int(indicator_count or 0),
        warnings=tuple(warnings),
    )
    return description, variables


def _time_unit(variables: tuple[Variable, ...], warnings: list[str]) -> float:
    time = next((v for v in variables if v.causality == "independent"), None)
    if time is None or time.unit is None:
        return 1.0
    definition = time.unit_definition
    if definition is None and time.unit in _SECONDS:
        return _SECONDS[time.unit]
    if definition is not None and definition.factor > 0:
        powers = dict(zip(BASE_UNITS, definition.exponents, strict=False))
        if powers.pop("s") == 1 and not any(powers.values()):
            return definition.factor
    warnings.append(
        f"{time.name!r} is in {time.unit!r}, which is no known unit of time; read as seconds"
    )
    return 1.0


def _input_clocks(root: Element) -> tuple[Clock, ...]:
    def duration(clock: Element, name: str) -> float | None:
        counter, resolution = (
            _positive(clock.get(key)) for key in (f"{name}Counter", "resolution")
        )
        fraction = counter / resolution if counter and resolution else None
        return _positive(clock.get(f"{name}Decimal")) or fraction

    return tuple(
        Clock(
            name=clock.get("name"),
            reference=int(clock.get("valueReference")),
            interval=duration(clock, "interval")
            if clock.get("intervalVariability") in ("constant", "fixed", "tunable")
            else None,
            shift=duration(clock, "shift") or 0.0,
            clocked=frozenset(
                int(variable.get("valueReference"))
                for variable in root.findall("ModelVariables/*[@clocks][@name]")
                if clock.get("valueReference") in variable.get("clocks").split()
            ),
        )
        for clock in root.findall("ModelVariables/Clock[@causality='input'][@name]")
    )


def _major_version(root: Element, place: str) -> int:
    version = root.get("fmiVersion", "").strip()
    major = version.partition(".")[0]
    if major not in ("2", "3"):
        raise InputError(
            f"the FMU is FMI {version}, which is not supported"
            if version
            else "modelDescription.xml gives no fmiVersion",
            place=place,
            remedy="Export it as FMI 2.0 or FMI 3.0, for co-simulation or model exchange.",
        )
    return int(major)


def _schema_faults(root: Element, version: int) -> list[str]:
    path = fmpy_folder() / "schema" / f"fmi{version}" / f"fmi{version}ModelDescription.xsd"
    schema = etree.XMLSchema(file=str(path))
    if schema.validate(root):
        return []
    first, *rest = schema.error_log
    more = f" (and {len(rest)} more)" if rest else ""
    return [f"modelDescription.xml breaks the schema at line {first.line}: {first.message}{more}"]


def _finite(text: str | None) -> float | None:
    """Read an optional number. Tools write the largest double to mean no limit."""
    try:
        number = float(text or "")
    except ValueError:
        return None
    return number if abs(number) < 1e300 else None


def _positive(text: str | None) -> float | None:
    number = _finite(text)
    return number if number is not None and number > 0 else None


def _interface(element: Element, kind: Kind, version: int) -> Interface:
    identifier = element.get("modelIdentifier", "")
    listed = tuple(file.get("name", "") for file in element.findall("SourceFiles/File"))
    return Interface(
        kind=kind,
        identifier=identifier,
        once_per_process=flag(element.get("canBeInstantiatedOnlyOncePerProcess")),
        needs_tool=flag(element.get("needsExecutionTool")),
        variable_step=kind == "model-exchange"
        or flag(element.get("canHandleVariableCommunicationStepSize")),
        internal_step=_positive(element.get("fixedInternalStepSize")),
        reports_steps=not flag(element.get("completedIntegratorStepNotNeeded"))
        if version == 2
        else flag(element.get("needsCompletedIntegratorStep")),
        listed_sources=listed,
    )


def _units(root: Element) -> dict[str, UnitDefinition]:
    units = {}
    for unit in root.findall("UnitDefinitions/Unit"):
        base = unit.find("BaseUnit")
        if base is not None:
            units[unit.get("name")] = UnitDefinition(
                tuple(int(_finite(base.get(name)) or 0) for name in BASE_UNITS),
                _finite(base.get("factor")) or 1.0,
                _finite(base.get("offset")) or 0.0,
                int(_finite(base.get("rad")) or 0),
            )
    return units


def _variables(root: Element, version: int, place: str) -> tuple[Variable, ...]:
    units = _units(root)
    types = {
        item.get("name"): item[0] if version == 2 and len(item) else item
        for item in root.findall("TypeDefinitions/*")
    }
    elements = [item for item in root.findall("ModelVariables/*") if item.get("name")]
    names = {element.get("valueReference"): element.get("name") for element in elements}
    variables = []
    for element in elements:
        try:
            variable = _variable(element, version, types, units, names)
        except (ValueError, KeyError, IndexError) as error:
            raise InputError(
                f"variable {element.get('name')!r} cannot be read: its type, value reference or "
                "size is missing or malformed",
                place=f"{place}, modelDescription.xml line {element.sourceline}",
                remedy=EXPORT_AGAIN,
            ) from error
        variables.append(variable)
        variables += [replace(variable, name=alias.get("name")) for alias in element.iter("Alias")]
    return tuple(variables)


def _variable(
    element: Element,
    version: int,
    types: dict[str, Element],
    units: dict[str, UnitDefinition],
    names: dict[str, str],
) -> Variable:
    typed = element if version == 3 else [e for e in element if e.tag != "Annotations"][:1][0]
    type_name = _FMI2_TYPES.get(typed.tag, typed.tag)
    declared = types.get(typed.get("declaredType"))
    facts = {**({} if declared is None else declared.attrib), **typed.attrib}
    causality = element.get("causality", "local")
    fixed = "parameter" in causality.lower()
    usual = "fixed" if fixed else "continuous" if type_name in FLOAT_TYPES else "discrete"
    unit = facts.get("unit") or None
    nominal = _finite(facts.get("nominal"))
    items = [] if declared is None else declared.findall("Item")
    return Variable(
        name=element.get("name"),
        reference=int(element.attrib["valueReference"]),
        type=type_name,
        causality=causality,
        variability=element.get("variability", usual),
        initial=element.get("initial"),
        start=_start(typed, type_name),
        dimensions=tuple(
            int(size.get("start")) if size.get("start") else names[size.get("valueReference")]
            for size in element.findall("Dimension")
        ),
        unit=unit,
        unit_definition=units.get(unit or ""),
        relative=flag(facts.get("relativeQuantity")),
        minimum=_finite(facts.get("min")),
        maximum=_finite(facts.get("max")),
        nominal=abs(nominal) if nominal else None,
        items=tuple(
            (item.get("name", ""), int(item.get("value", number)))
            for number, item in enumerate(items, start=1)
        ),
        description=element.get("description", ""),
    )


def _start(element: Element, type_name: str) -> tuple[Scalar, ...]:
    text = element.get("start")
    if type_name in ("String", "Binary"):
        listed = tuple(item.get("value", "") for item in element.findall("Start"))
        return listed if text is None else (text,)
    words = (text or "").split()
    if type_name == "Boolean":
        return tuple(flag(word) for word in words)
    try:
        numbers = tuple(float(word) if type_name in FLOAT_TYPES else int(word) for word in words)
    except ValueError:
        # The schema check has reported it, and the FMU's code holds the true start value.
        return ()
    return numbers if all(math.isfinite(number) for number in numbers) else ()
