"""Convert between the units of two ports, by the definitions in their FMUs."""

from fmu_tools.reading.description import Port


def conversion(source: Port, target: Port) -> tuple[float, float] | None:
    """Return (factor, offset), where factor·value + offset is in `target`'s unit.

    A port without a unit is taken to be in the other's. The result is None where the units
    differ and the FMUs do not define both, or define them as different quantities.
    """
    if source.unit is None or target.unit is None:
        return 1.0, 0.0
    have, want = source.unit_definition, target.unit_definition
    if have is None or want is None:
        return (1.0, 0.0) if source.unit == target.unit else None
    if have.exponents != want.exponents:
        return None
    return have.factor / want.factor, (have.offset - want.offset) / want.factor
