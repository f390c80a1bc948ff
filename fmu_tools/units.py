"""Convert between the units of two ports, by their definitions in the FMUs or by their symbols."""

import math
from dataclasses import replace

from fmu_tools.reading.description import BASE_UNITS, Port, UnitDefinition
from fmu_tools.unit_spellings import read_unit, times

# A turn, and a turn a minute; a degree, and its minute. A factor of one of these marks an angle.
_PARTS_OF_A_TURN = (1, 60, 360, 21600)
# FMUs write factors such as 0.10472.
_FACTOR_PRECISION = 1e-4
# A factor that is further than this from its symbol's is no rounding of it.
_CONTRADICTION = 1e-2


def conversion(source: Port, target: Port) -> tuple[float, float] | None:
    """Return (factor, offset), where factor·value + offset is in `target`'s unit.

    A port without a unit is taken to be in the other's. Beside an angle, a hertz is one turn a
    second. Beside a difference, such as one of temperature, the other is a difference too. The
    result is None where a unit is unknown, or the two are not known to be of one quantity.
    """
    if source.unit is None or target.unit is None:
        return 1.0, 0.0
    defined = source.unit_definition, target.unit_definition
    if source.unit == target.unit and (None in defined or defined[0] == defined[1]):
        return 1.0, 0.0
    have, want = _meaning(source), _meaning(target)
    if have is None or want is None:
        return (1.0, 0.0) if source.unit == target.unit else None
    if have.exponents != want.exponents:
        return None
    if have.angle != want.angle:
        have, want = _as_angle(source.unit, have), _as_angle(target.unit, want)
    if have.angle != want.angle and source.unit != target.unit:
        return None
    offset = 0.0 if source.relative or target.relative else have.offset - want.offset
    return have.factor / want.factor, offset / want.factor


def quotient(name: str, above: Port | None, below: Port | None) -> Port | None:
    """A port in the unit `above` per `below`, or None unless both have a unit."""
    if not (above and above.unit and below and below.unit):
        return None
    symbols = [unit if unit.isalnum() else f"({unit})" for unit in (above.unit, below.unit)]
    top, bottom = _meaning(above), _meaning(below)
    definition = times(top, bottom, -1) if top and bottom else None
    return Port(name, "/".join(symbols), unit_definition=definition, relative=True)


def has_offset(port: Port) -> bool:
    """Whether a difference in this unit converts otherwise than a level does."""
    meaning = _meaning(port)
    return meaning is not None and meaning.offset != 0


def _meaning(port: Port) -> UnitDefinition | None:
    """The FMU's definition, with what tools leave out of it; else the symbol's."""
    defined, usual = port.unit_definition, read_unit(port.unit or "")
    if defined is None:
        return usual
    if usual is not None and defined.exponents in (usual.exponents, (0,) * len(BASE_UNITS)):
        if (defined.factor, defined.offset) == (1.0, 0.0):
            return usual  # OpenModelica, for one, defines degC as K.
        if defined.exponents == usual.exponents:
            return _reconciled(defined, usual)
    if not defined.angle and any(_close(defined.factor * n, math.tau) for n in _PARTS_OF_A_TURN):
        return replace(defined, angle=1)
    return defined


def _reconciled(defined: UnitDefinition, usual: UnitDefinition) -> UnitDefinition | None:
    """Return None where the two contradict each other, since either may be what is meant."""

    def agree(turns: int) -> bool:
        return math.isclose(defined.factor * math.tau**turns, usual.factor, rel_tol=_CONTRADICTION)

    if agree(0):
        offset = defined.offset or usual.offset
        return replace(defined, offset=offset, angle=defined.angle or usual.angle)
    if usual.angle and not defined.angle:
        return usual if agree(usual.angle) else None  # The tool counts turns.
    turns = defined.angle or 1
    return replace(defined, angle=turns) if not usual.angle and agree(-turns) else None


def _as_angle(symbol: str, unit: UnitDefinition) -> UnitDefinition:
    """A bare 1/s may count turns or radians, so only the hertz has an angle."""
    if unit.angle or "Hz" not in symbol.partition("/")[0]:
        return unit
    return replace(unit, factor=unit.factor * math.tau, angle=1)


def _close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_FACTOR_PRECISION)
