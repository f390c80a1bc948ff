"""Write modelDescription.xml, for FMI 2 and FMI 3."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fmu_tools.export.codegen import layout
from fmu_tools.export.expressions import bits, mask_of
from fmu_tools.export.model import TIME, Model, Variable
from fmu_tools.export.sorting import Plan, dependencies
from fmu_tools.export.sources import identifier
from fmu_tools.export.tuning import retuning
from fmu_tools.export.unit_symbols import parse_unit

_NOT_IN_XML = re.compile("[^\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PART = r"[A-Za-z_]\w*(\[\d+(,\d+)*\])?"
_STRUCTURED = re.compile(rf"{_PART}(\.{_PART})*", re.ASCII)
_FMI3_TYPES = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean"}


def _add(parent: Element | None, tag: str, /, **attributes: object) -> Element:
    """Add an element, leaving out the attributes that are None."""
    texts = {
        key: str(value).lower() if isinstance(value, bool) else _NOT_IN_XML.sub(" ", str(value))
        for key, value in attributes.items()
        if value is not None
    }
    return Element(tag, texts) if parent is None else SubElement(parent, tag, texts)


def _document(root: Element) -> str:
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, encoding="unicode") + "\n"


def build_description(model: Model) -> str:
    root = _add(None, "fmiBuildDescription", fmiVersion="3.0")
    configuration = _add(root, "BuildConfiguration", modelIdentifier=identifier(model.name))
    _add(_add(configuration, "SourceFileSet", language="C99"), "SourceFile", name="fmi3.c")
    return _document(root)


class Description:
    def __init__(self, model: Model, plan: Plan, fmi_version: int) -> None:
        self._model = model
        self._plan = plan
        self._is_fmi2 = fmi_version == 2
        self._slots = layout(model)
        self._tunable, self._retuning = retuning(model, plan)
        self._state_of = {rate: state for state, rate in model.derivatives.items()}

    def text(self, token: str) -> str:
        model = self._model
        names = (v.name for v in model.variables if v.role != "derivative")
        root = _add(
            None,
            "fmiModelDescription",
            fmiVersion="2.0" if self._is_fmi2 else "3.0",
            modelName=model.name,
            **{"guid" if self._is_fmi2 else "instantiationToken": token},
            description=model.description or None,
            generationTool="passivenet-fmi",
            variableNamingConvention=(
                "structured" if all(map(_STRUCTURED.fullmatch, names)) else "flat"
            ),
        )
        interface = _add(
            root,
            "CoSimulation",
            modelIdentifier=identifier(model.name),
            canHandleVariableCommunicationStepSize=True,
            **{"canGetAndSetFMUstate" if self._is_fmi2 else "canGetAndSetFMUState": True},
            canNotUseMemoryManagementFunctions=self._is_fmi2 or None,
        )
        if self._is_fmi2:
            _add(_add(interface, "SourceFiles"), "File", name="fmi2.c")
        self._add_units(root)
        categories = _add(root, "LogCategories")
        for name in "logStatusWarning", "logStatusError":
            _add(categories, "Category", name=name)
        if model.experiment:
            _add(root, "DefaultExperiment", **model.experiment)
        variables = _add(root, "ModelVariables")
        for index in self._slots:
            # Some FMI 2 importers stumble over `time`.
            if model.variables[index].role != "homotopy" and (index != TIME or not self._is_fmi2):
                self._add_variable(variables, index)
        self._add_structure(_add(root, "ModelStructure"))
        return _document(root)

    def _add_units(self, root: Element) -> None:
        variables = [v for v in self._model.variables if v.unit and v.type == "Real"]
        definitions = _add(root, "UnitDefinitions") if variables else None
        for name in sorted({variable.unit for variable in variables}):
            element = _add(definitions, "Unit", name=name)
            if unit := parse_unit(name):
                scale = {"factor": unit.factor if unit.factor != 1 else None}
                _add(element, "BaseUnit", **unit.exponents, **scale, offset=unit.offset or None)
            displays = {v.display_unit: _display(v) for v in variables if v.unit == name}
            for display, conversion in sorted(displays.items()):
                if conversion:
                    _add(element, "DisplayUnit", name=display, **conversion)

    def _reference(self, index: int) -> int:
        """Return the value reference. In FMI 2, with no `time`, it is also the place from 1."""
        return self._slots[index]

    def _is_output(self, index: int) -> bool:
        variable = self._model.variables[index]
        return variable.is_output and variable.role == "unknown"

    def _add_variable(self, parent: Element, index: int) -> None:
        variable = self._model.variables[index]
        is_real = variable.type == "Real"
        changing = "continuous" if is_real else "discrete"
        lasting = "tunable" if self._tunable >> index & 1 else "fixed"
        causality, variability, initial = {
            "time": ("independent", changing, None),
            "input": ("input", changing, None),
            "parameter": ("parameter", lasting, "exact"),
            "computed": ("calculatedParameter", lasting, "calculated"),
            "constant": ("local", "constant", "exact"),
        }.get(variable.role) or (
            "output" if self._is_output(index) else "local",
            changing,
            "exact" if index in self._plan.given_states else "calculated",
        )
        start = self._plan.given_states.get(index, variable.value)
        has_start = initial == "exact" or causality == "input"
        common = {
            "name": variable.name,
            "valueReference": self._slots[index],
            "description": variable.description or None,
            "causality": causality,
            "variability": variability,
            "initial": initial,
        }
        typed = {"start": _typed(variable, start) if has_start else None}
        if variable.type != "Boolean":
            typed["min"] = _typed(variable, variable.minimum)
            typed["max"] = _typed(variable, variable.maximum)
        if is_real:
            typed["quantity"] = variable.quantity or None
            typed["unit"] = variable.unit or None
            typed["displayUnit"] = variable.display_unit if _display(variable) else None
            typed["relativeQuantity"] = variable.is_relative or None
            typed["nominal"] = variable.nominal
        if index in self._state_of:
            typed["derivative"] = self._reference(self._state_of[index])
        if self._is_fmi2:
            _add(_add(parent, "ScalarVariable", **common), variable.type, **typed)
        else:
            _add(parent, _FMI3_TYPES[variable.type], **common, **typed)

    def _add_structure(self, structure: Element) -> None:
        model, given = self._model, self._plan.given_states
        outputs = [index for index in self._slots if self._is_output(index)]
        rates = [index for index in self._slots if index in self._state_of]
        unknown = {*outputs, *rates, *model.derivatives, *model.indices("computed")} - set(given)
        at_start = [index for index in self._slots if index in unknown]
        time = [] if self._is_fmi2 else [TIME]
        known = mask_of([*time, *model.derivatives, *model.indices("input")])
        known |= self._tunable & mask_of(model.indices("parameter"))
        known_at_start = mask_of([*time, *given, *model.indices("input", "parameter")])
        running = [*self._retuning, *self._plan.running]
        for group, tag, indices, blocks, knowns in (
            ("Outputs", "Output", outputs, running, known),
            ("Derivatives", "ContinuousStateDerivative", rates, running, known),
            ("InitialUnknowns", "InitialUnknown", at_start, self._plan.initial, known_at_start),
        ):
            depends = dependencies(blocks)
            parent = _add(structure, group) if self._is_fmi2 and indices else structure
            for index in indices:
                used = sorted(map(self._reference, bits(depends.get(index, 1 << index) & knowns)))
                _add(
                    parent,
                    "Unknown" if self._is_fmi2 else tag,
                    **{"index" if self._is_fmi2 else "valueReference": self._reference(index)},
                    dependencies=" ".join(map(str, used)),
                )


def _typed(variable: Variable, value: float | None) -> object:
    if value is None or variable.type == "Real":
        return value
    return bool(value) if variable.type == "Boolean" else int(max(-(2**31), min(value, 2**31 - 1)))


def _display(variable: Variable) -> dict[str, float] | None:
    """Return the conversion to the variable's display unit, if there is one and it is known."""
    unit, shown = parse_unit(variable.unit), parse_unit(variable.display_unit)
    if not unit or not shown or unit == shown or unit.exponents != shown.exponents:
        return None
    return {
        "factor": unit.factor / shown.factor,
        "offset": (unit.offset - shown.offset) / shown.factor,
    }
