"""Tables as people save them give the clean table's values, or a message that names the cause."""

import codecs
import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fmu_tools.errors import InputError
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.numerals import parse_integer, parse_number
from passivenet_fmi.scenario.sheet import read_table
from tests.scenario.fuzz_table import check_table

CLEAN = "name,drag,wind\nZoë,1.5,-0.25\nb,2000.125,3e-05\n"
EUROPEAN = "name;drag;wind\nZoë;1,5;-0,25\nb;2000,125;3E-05\n"
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line feed": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("2000,", "2.000,"),
    "thousands spaces": EUROPEAN.replace("2000,", "2\u202f000,"),
    "thousands commas": CLEAN.replace("2000.125", '"2,000.125"'),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "sep line": "sep=;\n" + EUROPEAN,
    "sep line with its own delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Fleet, as measured; 2024\n\n" + CLEAN,
    "title that names a column": "Name,Test fleet\n" + CLEAN,
    "title with a stray quote": '"Fleet\n' + CLEAN,
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "row numbers": ",name,drag,wind\n0,Zoë,1.5,-0.25\n1,b,2000.125,3e-05\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "en dash": CLEAN.replace("-0", "–0").encode("cp1252"),
    "headers in capitals": CLEAN.replace("name,drag,wind", "Name,DRAG,Wind"),
    "spaces": CLEAN.replace(",", " ,\xa0 ").replace("\n", " \n"),
    "invisible marks": CLEAN.replace("name", "name\u200b").replace("1.5", "\u200e1.5"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "fleet.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, ("name",), **{"most_rows": 100} | options)
    drag, wind = (table.numbers(table.column(name)) for name in ("drag", "wind"))
    return table.names(table.column("name")), drag, wind


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == (["Zoë", "b"], [1.5, 2000.125], [-0.25, 3e-5])


def test_a_guessed_code_page_is_reported(tmp_path):
    warnings = []
    read(tmp_path, FORMS["Windows-1252"], warnings=warnings)
    assert "Windows-1252" in warnings[0]


@pytest.mark.parametrize(
    ("text", "drag"),
    [
        ("name,drag,wind\na,1.234,1\n", 1.234),
        ("name;drag;wind\na;1,234;1\n", 1.234),
        ("name;drag;wind\na;1.234;0.5\n", 1.234),
        ("name\tdrag\twind\na\t1,234\t0,5\n", 1.234),
        ('name,drag,wind\n"1,5",1.234,1\n', 1.234),
    ],
)
def test_three_decimals_follow_the_rest_of_the_table(tmp_path, text, drag):
    assert read(tmp_path, text)[1] == [drag]


@pytest.mark.parametrize(
    ("content", "place", "cause"),
    [
        ("name;drag;wind\na;1.234;0,5\n", "line 2, column 'drag'", "ambiguous"),
        ("name;drag;wind\na;5.000;1\n", "line 2, column 'drag'", "ambiguous"),
        ('name,drag,wind\na,"1,234",0.5\n', "line 2, column 'drag'", "ambiguous"),
        ("name\tdrag\twind\na\t1,234\t1\n", "line 2, column 'drag'", "ambiguous"),
        ("name,drag,wind\na,1,5,2\n", "line 2", "4 cells"),
        ("Title\n\nname,drag,wind\n\na,1,fast\n", "line 5, column 'wind'", "'fast' is not a"),
        ('name,drag,wind\n"a\nb",1,2\nc,nan,2\n', "line 4, column 'drag'", "'nan' is not a"),
        ("name,drag,wind\na,1\n", "line 2, column 'wind'", "empty"),
        ("name,drag,wind\n,1,2\n", "line 2, column 'name'", "empty"),
        ('name,drag,wind\na,1,2\n"b,1,2\nc,1,2\n', "line 3", "never closed"),
        ("name,drag,Drag,wind\na,1,2,3\n", "line 1", "2 columns"),
        ("name,drag,,wind\na,1,2,3\n", "line 2", "no header"),
        ("name,drag,wind\n", "line 1", "no rows"),
        ("a,1,2\n", "fleet.csv", "no header has the column 'name'"),
        ("", "fleet.csv", "empty"),
        (b"PK\x03\x04 a workbook", "fleet.csv", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "fleet.csv", "damaged"),
        (b"name\n\x81\n", "line 2", "Windows-1252"),
        ("name\nZoë\n".encode() + b"Zo\xeb\n", "line 3", "partly UTF-8"),
        ("name\n" + '"a"\n' * 101, "fleet.csv", "limit of 100 rows"),
        ("name\n" + "a\n" * 101, "fleet.csv", "limit of 100 rows"),
    ],
)
def test_what_cannot_be_read_names_its_place_and_cause(tmp_path, content, place, cause):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert caught.value.place.endswith(place)
    assert cause in caught.value.cause
    assert caught.value.remedy


def test_empty_rows_do_not_count_against_the_limit(tmp_path):
    assert read(tmp_path, FORMS["empty rows"], most_rows=2)[0] == ["Zoë", "b"]


def test_a_huge_file_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_table(path, ("name",), most_rows=10)


@pytest.mark.parametrize(
    "cell", ["", "-", "1_000", "0x10", "inf", "1e999", "5%", "2 m", "1,2,3", "1.2.3", "1 5", "١"]
)
def test_these_are_no_numbers(cell):
    assert parse_number(cell) is None


def test_long_whole_numbers_stay_exact():
    assert parse_integer("9007199254740993") == 2**53 + 1
    assert (parse_integer("3.0"), parse_integer("3.5")) == (3, None)


@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_the_csv_module_writes_reads_back(
    tmp_path_factory, values, dialect, quoting, encoding
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=dialect[0], quoting=quoting)
    writer.writerow(["name", "drag", "wind"])
    for value in values:
        writer.writerow(["é;,", *(repr(x).replace(".", dialect[1]) for x in (value, 0.5))])
    names, drag, _ = read(tmp_path_factory.getbasetemp(), text.getvalue().encode(encoding))
    assert (names, drag) == (["é;,"] * len(values), values)


PIECES = [*",;\t|\"\n\r .-−e0159'\0", "name", "sep=", "1,234", "\ufeff", "name,x\n", "name;x\n"]


@settings(max_examples=500)
@given(
    st.binary(max_size=60)
    | st.builds(
        lambda pieces, encoding: "".join(pieces).encode(encoding),
        st.lists(st.sampled_from(PIECES), max_size=25),
        st.sampled_from(["utf-8", "utf-16"]),
    )
)
def test_fuzzed_tables_are_read_or_refused(data):
    check_table(data)
