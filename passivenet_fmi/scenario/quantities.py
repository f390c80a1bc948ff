"""A table's numbers, brought from the unit that the table states to the one that is wanted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fmu_tools.archive import Port
from fmu_tools.errors import InputError
from fmu_tools.unit_spellings import read_unit
from fmu_tools.units import conversion
from passivenet_fmi.scenario.numerals import split_suffix
from passivenet_fmi.scenario.table import Table, split_unit, trim

SECONDS = Port("time", "s")
# Finding the unit that is wanted may take building a model, so it is asked for only if needed.
Wanted = Callable[[], Port | None]


@dataclass(frozen=True)
class Quantity:
    """A column of numbers, and its unit if it states one. `suffix` is a unit in each cell."""

    table: Table
    column: int
    unit: str | None
    suffix: str = ""

    @classmethod
    def of(cls, table: Table, column: int, *, is_name: bool = False) -> "Quantity":
        """With `is_name`, brackets in the header belong to a name such as `der(x)`."""
        first = next(filter(None, (trim(row[column]) for row in table.rows)), "")
        suffix = split_suffix(first)[1]
        in_header = None if is_name else split_unit(table.headers[column])[1]
        stated = [unit for unit in (in_header, table.units[column], suffix) if unit]
        if suffix == "%" and all(read_unit(unit) == read_unit("1") for unit in stated[:-1]):
            stated = [suffix]
        for other in stated[1:]:
            if conversion(Port("", other), Port("", stated[0])) != (1.0, 0.0):
                raise table.header_error(
                    f"the column {table.headers[column]!r} is both in {stated[0]} and in {other}",
                    "State its unit once.",
                )
        return cls(table, column, stated[0] if stated else None, suffix)

    def values(
        self,
        wanted: Wanted,
        warnings: list[str],
        *,
        difference: bool = False,
        blank: float | None = None,
    ) -> list[float]:
        """A `difference` takes no offset, such as that between degC and K."""
        numbers = self.table.numbers(self.column, suffix=self.suffix, blank=blank)
        factor, offset = self._rule(wanted, difference, warnings)
        if (factor, offset) == (1.0, 0.0):
            return numbers
        # Fifteen digits drop the rounding of the conversion: 36 km/h is 10 m/s.
        converted = [float(f"{factor * number + offset:.15g}") for number in numbers]
        for row in (row for row, value in enumerate(converted) if math.isinf(value)):
            cause = "the number is too large to convert"
            raise self.table.cell_error(row, self.column, cause, "Check the number and its unit.")
        return converted

    def error(self, cause: str, remedy: str) -> InputError:
        return self.table.header_error(f"the column {self._header!r} {cause}", remedy)

    @property
    def _header(self) -> str:
        return self.table.headers[self.column]

    def _rule(self, wanted: Wanted, difference: bool, warnings: list[str]) -> tuple[float, float]:
        if self.unit is None:
            return 1.0, 0.0
        target, about = wanted(), f"{self.table.source}: the column {self._header!r}"
        if target is None or target.unit is None:
            if self.suffix == "%":
                return 0.01, 0.0
            known = read_unit(self.unit)
            if known is None or (known.factor, known.offset) != (1.0, 0.0):
                warnings.append(
                    f"{about} is taken as it stands, in {self.unit}, since no FMU declares a unit "
                    "to convert it to."
                )
            return 1.0, 0.0
        rule = conversion(Port("", self.unit, relative=difference), target)
        if rule is None:
            unknown = "" if read_unit(self.unit) else ", which is not a known unit"
            remedy = f"Give its values in {target.unit}, and say so in the table."
            if _counts_per_minute(self.unit) and conversion(Port("", "rpm"), target):
                remedy = f"{self.unit} may count turns or radians. If it counts turns, write rpm."
            raise self.error(
                f"is in {self.unit}{unknown}, and cannot be converted to {target.unit}, the unit "
                f"of {target.name}",
                remedy,
            )
        if rule[1]:
            warnings.append(
                f"{about} is converted from {self.unit} to {target.unit} as a level, not as a "
                f"difference (times {rule[0]:.6g}, plus {rule[1]:.6g})."
            )
        return rule

    def in_unit(self, unit: str | None) -> "Quantity":
        """The same column, taken to be in `unit` unless it states its own."""
        return replace(self, unit=self.unit or unit)


def _counts_per_minute(unit: str) -> bool:
    return conversion(Port("", unit), Port("", "1/min")) == (1.0, 0.0)
