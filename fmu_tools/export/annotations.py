"""The annotations that an FMU passes on. rumoca's flat model has none of them."""

import re

from fmu_tools.export.model import Json
from fmu_tools.export.outline import Class, Outline

_NUMBER = r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?"
_SETTINGS = {
    "StartTime": "startTime",
    "StopTime": "stopTime",
    "Tolerance": "tolerance",
    "Interval": "stepSize",
}


def experiment(outline: Outline) -> dict[str, float]:
    """Return the attributes of the FMU's DefaultExperiment."""
    text = " ".join(text for found in outline.used[:1] for _, text in found.annotations)
    settings = re.search(r"\bexperiment\((.*?)\)", text)
    pairs = dict(re.findall(rf"(\w+)=({_NUMBER})(?:,|$)", settings[1] if settings else ""))
    return {name: float(pairs[key]) for key, name in _SETTINGS.items() if key in pairs}


def relative_quantities(flat: Json, outline: Outline) -> set[str]:
    """Return the variables that are differences, so that a unit's offset does not apply."""
    statements = [
        (texts, span, _is_relative(found, span))
        for found in outline.used
        for _, texts, span in found.statements()
    ]
    types: set[str] = set()
    while (
        more := {
            texts[1]
            for texts, _, is_relative in statements
            if texts[0] in ("type", "connector") and (is_relative or types.intersection(texts[2:]))
        }
        - types
    ):
        types |= more
    return {
        name
        for name, item in flat["variables"].items()
        for texts, (start, end), is_relative in statements
        if start <= item["source_span"]["start"] < end
        and name.rpartition(".")[2] in texts
        and (is_relative or types.intersection(texts))
    }


def _is_relative(found: Class, span: tuple[int, int]) -> bool:
    return any(
        span[0] <= at < span[1] and "absoluteValue=false" in text for at, text in found.annotations
    )
