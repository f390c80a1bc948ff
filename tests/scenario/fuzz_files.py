"""Damage a scenario, its tables and its workbooks at random. The tests run a few hundred rounds.

For a longer run: python -m tests.scenario.fuzz_files ROUNDS
"""

import faulthandler
import random
import re
import sys
import tempfile
from collections import Counter
from functools import cache
from pathlib import Path

from fmu_tools.errors import InputError
from passivenet_fmi.scenario.load import load_scenario
from tests.scenario import test_ports as ships
from tests.scenario.test_table_forms import BOOKS, FORMS
from tests.support.plant_files import SCENARIO, load_with, write_plant
from tests.support.workbooks import parts, typed, workbook, zipped

PIECES = [
    *",;\t\"'\n []()#%/^:=<>&{}-.0123\0²°Σ",
    *("", "1e308", "-1e999", "9" * 30, "nan", "inf", "true", "[]", "[[]]", "[1, 2]", "[[1, 2]]"),
    *("{}", "{ a = [] }", '""', '"x"', '["Fx"]', "1979-05-27", "12:30:00", "Total", " [km/h]"),
    *("(°C)", "[1/0]", "[Tm9.Tm9.Tm9]", "[%]", "name", "time", "input1", "rate2", "sign"),
    *("formation1", "k[9]", "gears", "mode", "XFD1048576", "A0", "1048577", "s", "e", "d", "b"),
]
_TOKEN = re.compile(r"\w+|\W")
_VALUE = re.compile(r'(?<== ).*|(?<=[,\n])[^,\n]+|(?<==")[^"]*|(?<=>)[^<]+')


def damaged(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        pattern = rng.choice([_TOKEN, _VALUE, re.compile(".*\n")])
        start, end = rng.choice([found.span() for found in pattern.finditer(text)] or [(0, 0)])
        piece = rng.choice(PIECES)
        text = (
            text[:start]
            + rng.choice([piece, piece, text[start:end] + piece, text[start:end] * 2, ""])
            + text[end:]
        )
    return text


@cache
def _book(number):
    if number < len(BOOKS):
        return "fleet", list(BOOKS.values())[number]()
    name, text, _ = FORMS[number - len(BOOKS)]
    return name, workbook(typed(text))


def _table(folder, rng):
    name, text, _ = rng.choice(FORMS)
    load_with(folder, name, damaged(text, rng))


def _workbook(folder, rng):
    name, data = _book(rng.randrange(len(BOOKS) + len(FORMS)))
    if rng.random() < 0.2:
        at = rng.randrange(len(data))
        data = data[:at] + rng.randbytes(2) + data[at + rng.choice([2, 2, 0, len(data)]) :]
    else:
        contents = parts(data)
        part = rng.choice(
            [*contents, *(name for name in contents if "/sheet" in name for _ in "1234567")]
        )
        data = zipped(contents | {part: damaged(contents[part].decode(), rng).encode()})
    load_with(folder, name, data)


def _scenario(folder, rng):
    (folder / "other.toml").write_text(damaged(SCENARIO, rng))
    load_scenario(folder / "other.toml")


def _several_ports(folder, rng):
    files = {"s.toml": ships.SCENARIO, **ships.FILES}
    chosen = rng.choice([*files, "s.toml", "s.toml"])
    for name, text in files.items():
        (folder / "ships" / name).write_text(damaged(text, rng) if name == chosen else text)
    load_scenario(folder / "ships" / "s.toml")


def check_rounds(folder, seeds):
    """Each round gives a scenario or an InputError. One that hangs ends the process."""
    write_plant(folder)
    ships.ship(folder / "ships" / "ship.fmu")
    outcomes = Counter()
    for seed in seeds:
        kind = (_table, _workbook, _scenario, _several_ports)[seed % 4]
        faulthandler.dump_traceback_later(120, exit=True, file=sys.__stderr__)
        try:
            kind(folder, random.Random(seed))
            outcomes[kind.__name__[1:], "read"] += 1
        except InputError as error:
            assert error.cause and error.place and error.remedy, seed
            outcomes[kind.__name__[1:], "refused"] += 1
        except Exception as error:
            error.add_note(f"The seed was {seed}.")
            raise
        finally:
            faulthandler.cancel_dump_traceback_later()
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(check_rounds(Path(scratch), range(int(sys.argv[1]))))
