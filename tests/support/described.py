"""FMUs that describe themselves and cannot run, for tests of reading scenarios."""

import zipfile
from xml.sax.saxutils import quoteattr

from fmu_tools.reading.binaries import LIBRARY_SUFFIX, PLATFORM

_TYPES = {float: "Real", int: "Integer", bool: "Boolean", str: "String"}


def described_fmu(
    path, *, inputs=("u",), outputs=("y",), parameters=None, description="", units=()
):
    """Write an FMI 2 FMU. Each parameter takes its type from its start value."""
    variables = [(name, 'causality="output"', "<Real/>") for name in outputs]
    variables += [(name, 'causality="input"', '<Real start="0"/>') for name in inputs]
    for name, start in (parameters or {}).items():
        value = quoteattr(str(start).lower() if isinstance(start, bool) else str(start))
        element = f"<{_TYPES[type(start)]} start={value}/>"
        variables.append((name, 'causality="parameter" variability="fixed"', element))
    for row, (name, role, element) in enumerate(variables):
        if name in units:
            variables[row] = name, role, element.replace("/>", f" unit={quoteattr(units[name])}/>")
    listed = "".join(
        f'<ScalarVariable name={quoteattr(name)} valueReference="{reference}" {role} '
        f"description={quoteattr(description)}>{element}</ScalarVariable>"
        for reference, (name, role, element) in enumerate(variables)
    )
    unknowns = "".join(f'<Unknown index="{index + 1}"/>' for index in range(len(outputs)))
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "modelDescription.xml",
            '<fmiModelDescription fmiVersion="2.0" modelName="m" guid="0">'
            f'<CoSimulation modelIdentifier="m"/><ModelVariables>{listed}</ModelVariables>'
            f"<ModelStructure><Outputs>{unknowns}</Outputs></ModelStructure></fmiModelDescription>",
        )
        archive.writestr(f"binaries/{PLATFORM}/m{LIBRARY_SUFFIX}", "")
    return path
