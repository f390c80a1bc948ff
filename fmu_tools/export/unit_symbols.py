"""Express Modelica's unit strings, such as `kN.m/(A.s2)`, in SI base units."""

import math
import re
from collections import Counter
from dataclasses import dataclass

BASE_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")

_PREFIXES = {
    "T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2, "da": 1e1,
    "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15,
}  # fmt: skip
_DERIVED = {
    "g": (1e-3, "kg"), "N": (1, "kg.m/s2"), "Pa": (1, "N/m2"), "J": (1, "N.m"), "W": (1, "J/s"),
    "C": (1, "A.s"), "V": (1, "W/A"), "F": (1, "C/V"), "Ohm": (1, "V/A"), "S": (1, "A/V"),
    "Wb": (1, "V.s"), "T": (1, "Wb/m2"), "H": (1, "Wb/A"), "Hz": (1, "1/s"), "var": (1, "W"),
    "min": (60, "s"), "h": (3600, "s"), "d": (86400, "s"), "Wh": (3600, "J"),
    "l": (1e-3, "m3"), "L": (1e-3, "m3"), "bar": (1e5, "Pa"),
    "deg": (math.pi / 180, "rad"), "rev": (math.tau, "rad"), "rpm": (math.tau / 60, "rad/s"),
}  # fmt: skip
_TEMPERATURES = {"degC": (1.0, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)}
_FACTOR = re.compile(r"([A-Za-z]+)([+-]?\d)?")


@dataclass(frozen=True)
class Unit:
    """A value x in this unit is `factor * x + offset` in the base units."""

    exponents: dict[str, int]
    factor: float = 1.0
    offset: float = 0.0


def parse_unit(text: str) -> Unit | None:
    """Return None for a unit that is not known here."""
    if text in _TEMPERATURES:
        return Unit({"K": 1}, *_TEMPERATURES[text])
    above, slash, below = text.partition("/")
    if "." in below and not re.fullmatch(r"\(.*\)", below):
        return None
    exponents: Counter[str] = Counter()
    factor = 1.0
    for side, sign in (above, 1), (below if slash else "1", -1):
        for part in side.removeprefix("(").removesuffix(")").split(".") if side != "1" else ():
            match = _FACTOR.fullmatch(part)
            if not match or not (unit := _symbol(match[1])):
                return None
            power = sign * int(match[2] or 1)
            factor *= unit.factor**power
            exponents.update({base: power * k for base, k in unit.exponents.items()})
    return Unit({base: exponents[base] for base in BASE_UNITS if exponents[base]}, factor)


def _symbol(symbol: str) -> Unit | None:
    for prefix, scale in {"": 1.0, **_PREFIXES}.items():
        name = symbol[len(prefix) :] if symbol.startswith(prefix) else ""
        if name in BASE_UNITS:
            return Unit({name: 1}, scale)
        if name in _DERIVED and (unit := parse_unit(_DERIVED[name][1])):
            return Unit(unit.exponents, scale * _DERIVED[name][0] * unit.factor)
    return None
