"""What the source says of a model and its variables, and rumoca's flat model leaves out."""

import math

from fmu_tools.export.language.modifiers import deciding
from fmu_tools.export.language.parser import annotation, says
from fmu_tools.export.language.scopes import Member, Scope
from fmu_tools.export.language.tokens import Fault, texts_of

_SETTINGS = {
    "StartTime": "startTime",
    "StopTime": "stopTime",
    "Tolerance": "tolerance",
    "Interval": "stepSize",
}


def experiment(model: Scope) -> dict[str, float]:
    """Return the attributes of the FMU's DefaultExperiment. A base's count where it has none."""
    settings: dict[str, float] = {}
    for scope in model.lineage():
        for said in annotation(scope.definition, "experiment"):
            for argument in (a for a in said.arguments if a.name.text in _SETTINGS):
                try:
                    value = float("".join(texts_of(argument.modification.value)))
                except ValueError:
                    value = math.nan
                if not math.isfinite(value):
                    cause = f"the experiment's {argument.name.text} is not a number"
                    raise Fault(cause, argument.name)
                settings.setdefault(_SETTINGS[argument.name.text], value)
    # OMEdit writes an interval of 0 for none.
    return {k: v for k, v in settings.items() if v > 0 or k in ("startTime", "stopTime")}


def is_relative(variable: Member) -> bool:
    """Tell whether this is a difference, so that a unit's offset does not apply."""
    elements = [variable.element, *(scope.definition for scope in variable.type.lineage())]
    return next(filter(None, (says(e, "absoluteValue") for e in elements)), None) == "false"


def start_depth(variable: Member) -> float:
    """Return how far down the components `start` was given. A type's own is furthest."""
    layer = deciding(variable.attribute("start"), variable.name)
    return layer.scope.depth if layer and layer.scope.root.is_instance else math.inf
