"""The table reader's fuzz target. The tests feed it from Hypothesis.

For a longer, coverage-guided run: pip install atheris, then
    python -m tests.scenario.fuzz_table -max_total_time=600
"""

import math
import sys
from contextlib import suppress

from fmu_tools.errors import InputError
from fmu_tools.text import decode
from passivenet_fmi.scenario.sheet import parse_table


def check_table(data):
    """Any bytes give a rectangular table of finite numbers, or an InputError."""
    try:
        table = parse_table(decode(data, place="fuzz"), ("name",), most_rows=1000, source="fuzz")
    except InputError as error:
        assert error.cause and error.remedy and error.place.startswith("fuzz")
        return
    assert table.rows and all(len(row) == len(table.headers) for row in table.rows)
    assert table.lines == sorted(set(table.lines)) and table.lines[0] > table.header_line
    for column in range(len(table.headers)):
        for read in (table.names, table.integers, table.truths):
            with suppress(InputError):
                assert len(read(column)) == len(table.rows)
        with suppress(InputError):
            assert all(map(math.isfinite, table.numbers(column)))


if __name__ == "__main__":
    import atheris

    atheris.instrument_all()
    atheris.Setup(sys.argv, check_table)
    atheris.Fuzz()
