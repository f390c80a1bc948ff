"""Units as people write them, such as `m/s²`, `kN·m`, `W/(m^2 K)` or `°C/h`."""

import math
import re
import unicodedata
from functools import lru_cache

from fmu_tools.reading.description import BASE_UNITS, UnitDefinition

_SPELLINGS = {
    "degC": "°C celsius", "degF": "°F fahrenheit", "K": "kelvin", "deg": "° degree degrees",
    "rad": "radian radians", "rpm": "RPM", "rev/s": "rps r/s", "rev/min": "r/min",
    "s": "sec secs second seconds", "min": "mins minute minutes", "h": "hr hrs hour hours",
    "d": "day days", "km/h": "kph kmh", "Mg": "t tonne tonnes", "Ohm": "ohm", "N.m": "Nm",
    "kN.m": "kNm", "mN.m": "mNm", "MN.m": "MNm", "N.cm": "Ncm", "N.mm": "Nmm",
    "N.s": "Ns", "N.m.s": "Nms", "kg.m2": "kgm2", "A.h": "Ah", "mA.h": "mAh",
    "m2.K": "m2K", "kg.K": "kgK", "1": "- – —",
}  # fmt: skip
_MEANT = {written: unit for unit, all_ in _SPELLINGS.items() for written in all_.split()}
_MULTIPLES = {
    "%": (0.01, "1"), "kn": (1852 / 3600, "m/s"), "knots": (1852 / 3600, "m/s"),
    "mph": (0.44704, "m/s"), "ft": (0.3048, "m"), "lb": (0.45359237, "kg"),
    "lbf": (4.4482216152605, "N"), "psi": (6894.757293168, "Pa"),
}  # fmt: skip
_TOKEN = re.compile(
    r"\s*(?:([/.*·⋅×(])|(\)|\b1\b|[A-Za-z°%]+(?:2K)?)(?:(?:\^|\*\*)?([+-]?[1-9]))?)"
)
_LONGEST = 40
_ONE = UnitDefinition((0,) * len(BASE_UNITS))


@lru_cache(maxsize=1024)
def read_unit(text: str) -> UnitDefinition | None:
    """Return None for a unit that is not known here, or that can be read in two ways."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).strip()
    text = re.sub(r"(°|deg) (?=[CF]\b)", r"\1", text)
    text = text.replace("μ", "u").replace("Ω", "Ohm").replace("−", "-")
    return _symbol(text) or _product(text) if 0 < len(text) <= _LONGEST else None


def times(one: UnitDefinition, other: UnitDefinition, power: int = 1) -> UnitDefinition:
    """one·other^power. In a product, a temperature is a difference."""
    exponents = tuple(a + power * b for a, b in zip(one.exponents, other.exponents, strict=True))
    factor = one.factor * other.factor**power
    return UnitDefinition(exponents, factor, 0.0, one.angle + power * other.angle)


def _symbol(text: str) -> UnitDefinition | None:
    from fmu_tools.export.unit_symbols import parse_unit  # The exporter is slow to import.

    scale, symbol = _MULTIPLES.get(text) or (1.0, _MEANT.get(text, text))
    try:
        unit = parse_unit(symbol)
    except ArithmeticError:
        return None
    if unit is None or not 0 < unit.factor < math.inf:
        return None
    exponents = tuple(unit.exponents.get(base, 0) for base in BASE_UNITS)
    return UnitDefinition(exponents, scale * unit.factor, unit.offset, unit.exponents.get("rad", 0))


def _product(text: str) -> UnitDefinition | None:
    # For each open bracket: the product so far, and the power of the next factor. That is 0 after
    # a divisor, since `W/m2 K` may or may not divide by the kelvin.
    levels, position, wants_factor = [(_ONE, 1)], 0, True
    while position < len(text):
        if not (token := _TOKEN.match(text, position)):
            return None
        (sign, symbol, exponent), position = token.groups(), token.end()
        if sign == "(":
            levels.append((_ONE, 1))
        elif sign and wants_factor:
            return None
        elif sign == "/":
            levels[-1] = levels[-1][0], -1
        elif symbol:
            closes = symbol == ")" and len(levels) > 1 and not wants_factor
            factor = levels.pop()[0] if closes else _symbol(symbol)
            product, power = levels[-1]
            if factor is None or not power or not 1e-30 < factor.factor < 1e30:
                return None
            levels[-1] = times(product, factor, power * int(exponent or 1)), max(power, 0)
        wants_factor = bool(sign)
    unit = levels[0][0]
    is_whole = len(levels) == 1 and not wants_factor
    return unit if is_whole and 0 < unit.factor < math.inf else None
