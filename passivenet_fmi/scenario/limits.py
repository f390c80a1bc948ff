"""Limits on what a scenario may ask for. They are far above real use, and stop mistakes early."""

from fmu_tools.errors import InputError
from fmu_tools.text import MEBIBYTE

SCENARIO_BYTES = 32 * MEBIBYTE
TABLE_BYTES = 256 * MEBIBYTE
WORKBOOK_BYTES = 32 * MEBIBYTE
TABLE_CELLS = 2**27
WORKBOOK_CELLS = 5_000_000
AGENTS = 1_000_000
EDGES = 5_000_000
SAMPLES = 100_000


def check_count(count: int, limit: int, things: str, *, place: str) -> None:
    if count > limit:
        raise InputError(
            f"there are {count:,} {things}, and the limit is {limit:,}",
            place=place,
            remedy=f"Use fewer {things}, or split the network.",
        )
