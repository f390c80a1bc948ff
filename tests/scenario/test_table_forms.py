"""Tables as engineers keep them give the clean table's scenario, or a refusal with its cause."""

import datetime
import math

import pytest

from fmu_tools.archive import Port
from fmu_tools.errors import InputError
from passivenet_fmi import read_signals
from passivenet_fmi.scenario import limits
from passivenet_fmi.scenario.load import load_scenario
from passivenet_fmi.scenario.quantities import Quantity
from passivenet_fmi.scenario.sheet import read_table
from tests.support.plant_files import SCENARIO, TABLES, load_with, meaning, write_plant
from tests.support.workbooks import parts, patched, typed, workbook, zipped

FLEET, BENCH, WIND, EDGES, GAINS = (TABLES[k] for k in ("fleet", "bench", "wind", "edges", "gains"))
HEADER, ROWS = FLEET.split("\n", 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_plant(folder := tmp_path_factory.mktemp("plant"))
    return folder


@pytest.fixture(scope="module")
def clean(folder):
    scenario = load_scenario(folder / "s.toml")
    assert remarks(scenario) == []
    assert scenario.network.agents[1].input_range == (-math.inf, 500)
    return meaning(scenario)


def remarks(scenario):
    """Its warnings, but for the one that the clean table of samples gets too."""
    return [warning for warning in scenario.warnings if "state no unit" not in warning]


def column(text, *cells):
    return "".join(f"{row},{cell}\n" for row, cell in zip(text.splitlines(), cells, strict=True))


OTHER_UNITS = "a,18,1234,20,0.85,2\nb,0,2000,20,0.9,0.5\n"
FORMS = [
    ("fleet", "name,formation [m/s],c [kg/m],T (K),eta [-],input_max(N)\n" + ROWS, None),
    ("fleet", "Name,Formation (km/h),c [g/m],T [°C],eta [1],input_max [kN]\n" + OTHER_UNITS,
     "as a level"),
    ("fleet", f"{HEADER}\n,km/h,g/m,degC,-,kN\n{OTHER_UNITS}", "plus 273.15"),
    ("fleet", f"{HEADER}\nUnit,[m/s],(N·s²/m²),,1,N\n{ROWS}", None),
    ("fleet", f"{HEADER}\n,,,,pu,\n{ROWS}", "as it stands, in pu"),
    ("fleet", FLEET.replace(",c,", ",c（kg/m）,"), None),
    ("bench", column(BENCH, "output [km/h]", 3.6, 36), "ignored the columns 'output [km/h]'"),
    ("fleet", FLEET.replace("0.85", "85%").replace("0.9", "90 %"), None),
    ("fleet", FLEET.replace("2000", "2 kN").replace("500", "0.5 kN"), None),
    ("fleet", FLEET.replace("eta", "eta [furlongs]"), "as it stands, in furlongs"),
    ("fleet", column(FLEET, "Remarks", "12", ""), "ignored the columns 'Remarks'"),
    ("fleet", column(FLEET, "Location", "yard 2", "average"), "ignored the columns 'Location'"),
    ("fleet", column(FLEET, "# year", "1999", "2004"), "ignored the columns '# year'"),
    ("fleet", FLEET + "# Total,5,3\n", "ignored the row '# Total'"),
    ("edges", EDGES + "# Total,\n", "ignored the row '# Total'"),
    ("fleet", column(FLEET, "", "check this", ""), "column 7, which has no header"),
    ("bench", "input [kN],output (km/h),input_uncertainty,output_uncertainty\n0.001,3.6,0,1.8\n"
     "2,36,0.02,1.8\n", "converted to N"),
    ("bench", "input,output,input_uncertainty,output_uncertainty\nN,m/s,kN,mm/s\n1,1,0,500\n"
     "2000,10,0.02,500\n", None),
    ("bench", BENCH.replace("input,", "input [V],"), None),
    ("wind", "Time [h],w [km/h]\n0,0\n1.5,36\n", None),
    ("wind", "time,w,note\nmin,m/s,\n0,0,calm\n90,10,gale\n", "ignored the columns 'note'"),
    ("wind", "time (hh:mm:ss),w\n0:00:00,0\n01:30:00,10\n", None),
    ("path", "time (min),Set point [km/h],rate [cm/s^2]\n0,36,50\n1,72,0\n", None),
    ("edges", column(EDGES, "Weight", 1, 2, 3).replace("from,to", "Source,Target"), "no weights"),
    ("edges", column(EDGES, "x [ohm]", 1, 2, 3).replace("from,to", "from_bus,to_bus"), "'x [ohm]'"),
    ("gains", "source,target,gain [kN/(m/s)]\npilot,a,1\na,b,2\nb,rig,0.5\n", None),
    ("gains", column(GAINS.replace("gain", "gain (Ns/m)"), "by", "A", "B", "C"), "columns 'by'"),
]  # fmt: skip


@pytest.mark.parametrize("as_workbook", [False, True])
@pytest.mark.parametrize(("name", "text", "warning"), FORMS + [(*t, None) for t in TABLES.items()])
def test_each_form_gives_the_clean_scenario(folder, clean, name, text, warning, as_workbook):
    text = "Kept since 2021\n\n" + text
    scenario = load_with(folder, name, workbook(typed(text)) if as_workbook else text)
    assert meaning(scenario) == clean
    assert warning in " ".join(remarks(scenario)) if warning else not remarks(scenario)


TOTALS = "Total|TOTALS:|Grand total|Fleet total|Total (2 cars)|Sub-total|Sum|Σ|Average|Gesamt|合计"
REFUSED = [
    *(("fleet", f"{FLEET}{word},5,3,586,1,2500\n", 4, "is a total") for word in TOTALS.split("|")),
    ("fleet", FLEET.replace("\nb", "\nSubtotal,5,,,,\nb"), 3, "'Subtotal' is a total"),
    ("bench", ",input,output\n,1,1\n,3,3\nMean,2,2\n", 4, "'Mean' is a total"),
    ("wind", WIND + "Average,5\n", 4, "is a total"),
    ("edges", EDGES + "Total,3\n", 5, "is a total"),
    ("gains", GAINS + "Sum,,3500\n", 5, "is a total"),
    ("fleet", FLEET.replace(",c,", ",c [1/m],"), 1, "1/m, and cannot be converted to kg/m"),
    ("fleet", FLEET.replace(",c,", ",c [slugs],"), 1, "not a known unit"),
    ("fleet", FLEET.replace("formation", "formation [m]"), 1, "to m/s, the unit of the output"),
    ("fleet", "name,c [g/m]\n,kg/m\na,1\n", 1, "both in g/m and in kg/m"),
    ("fleet", "name,c[2]\na,1\n", 1, "not a parameter"),
    ("fleet", "name,c\na,1 g/m\nb,1 kg/m\n", 3, "not a number in g/m"),
    ("fleet", "name,c\na,5%\n", 1, "cannot be converted"),
    ("fleet", "name,c [Mg/m]\na,1e308\n", 2, "too large"),
    ("fleet", "name,sign\na,2\n", 2, "1 or -1"),
    ("fleet", "name,input_min,input_max\na,2,1\n", 2, "low below high"),
    ("fleet", column(FLEET, "modes", "eco", "sport"), 1, "Did you mean 'mode'"),
    ("fleet", column(FLEET, "drag", 1, 2), 1, "begin its header with #"),
    ("fleet", column(FLEET, "Nominal torque", 1, 2), 1, "input_offset, sign, input_min, input_max"),
    ("fleet", column(FLEET, "drag,lift", "1,1", "2,2"), 1, "columns 'drag', 'lift' are not"),
    ("fleet", FLEET + "Total,5\n", 4, "label it '# Total'"),
    ("fleet", column(FLEET, "Unit", "kg/m", "g/m"), 3, "g/m would be ignored"),
    ("bench", "input,output [m]\n1,1\n", 1, "cannot be converted to m/s"),
    ("bench", "input,output,output_uncertainty [%]\n1,1,2\n", 1, "in percent"),
    ("bench", "input,output,input_uncertainty\n1,1,2%\n", 1, "in percent"),
    ("wind", "time [m],w\n0,0\n", 1, "cannot be converted to s"),
    ("wind", "time,w\n0:00,0\n", 2, "hours:minutes:seconds"),
    ("wind", "time,w\n2024-01-05,0\n", 2, "is a date"),
    ("path", "time,rate [m/s]\n0,0\n", 1, "cannot be converted to (m/s)/s"),
    ("edges", EDGES + "b,a\n", 5, 'parallel = "merge"'),
    ("gains", GAINS + "b,a,1\n", 5, "parallel edges add up"),
    ("gains", GAINS.replace("gain", "gain [dB]"), 1, "cannot be converted to N/(m/s)"),
]


@pytest.mark.parametrize("as_workbook", [False, True])
@pytest.mark.parametrize(("name", "text", "line", "words"), REFUSED)
def test_each_refusal_names_its_row_and_cause(folder, name, text, line, words, as_workbook):
    with pytest.raises(InputError) as caught:
        load_with(folder, name, workbook(typed(text)) if as_workbook else text)
    where = f"other.xlsx, sheet 'Sheet', row {line}" if as_workbook else f"other.csv, line {line}"
    assert where in caught.value.place
    assert words in f"{caught.value.cause} {caught.value.remedy}"


def test_parallel_edges_are_merged_on_request(folder, clean):
    merging = SCENARIO.replace("[graph]", '[graph]\nparallel = "merge"')
    assert meaning(load_with(folder, "edges", EDGES + "b,a\na,b\n", scenario=merging)) == clean
    with pytest.raises(InputError, match="line 6, from 'a' to 'x'"):
        load_with(folder, "edges", EDGES + "b,a\na,x\n", scenario=merging)


def test_names_and_cells_that_only_resemble_totals_or_units(folder):
    text = "mode,name,k[1]\naverage,Summer,1\nm,total_2,2\ns,Max,3\n"
    alone = SCENARIO[: SCENARIO.index("[graph]")].replace("rig", "sum") + '[graph]\nfile = "e.csv"'
    (folder / "e.csv").write_text("from,to\nSummer,total_2\nMax,pilot\nsum,Max\n")
    scenario = load_with(folder, "fleet", text, scenario=alone)
    assert scenario.network.agents[0].parameters == {"mode": "average", "k[1]": 1}
    assert scenario.network.edges[-1] == ("sum", "Max")
    assert "line 4: the row 'Max' is taken as data" in remarks(scenario)[0]


def test_where_no_fmu_has_a_unit_the_first_bench_gives_it(tmp_path):
    write_plant(tmp_path, units={})
    (tmp_path / "bench.csv").write_text("input,output [degC]\n0,20\n")
    (tmp_path / "fleet.csv").write_text("name,formation [K],c [g/m]\na,5,7\nb,0,8\n")
    scenario = load_with(tmp_path, "path", "time,setpoint [degF]\n0,212\n")
    a, _, rig, pilot = scenario.network.agents
    assert (a.parameters, rig.samples) == ({"c": 7}, [(0, 20)])
    assert scenario.network.wiring.offsets[0] == 5
    assert pilot.path().output(0.0) == pytest.approx(100)
    assert "'c [g/m]' is taken as it stands" in " ".join(scenario.warnings)


def test_an_offset_is_in_the_unit_that_the_inputs_are_converted_to(folder):
    offset = SCENARIO.replace('name = "rig"', 'name = "rig"\ninput_offset = 2')
    scenario = load_with(folder, "bench", "input [kN],output\n1,1\n", scenario=offset)
    rig = scenario.network.agents[2]
    assert (rig.input_offset, rig.samples) == (2, [(1000, 1)])
    assert "input_offset and input_range, and the results are in N" in " ".join(scenario.warnings)


def test_a_name_may_begin_with_a_number_sign(tmp_path):
    (path := tmp_path / "fleet.csv").write_text("name\n#1\n# 2\n#a\n# spare\n#Sum\n")
    assert read_table(path, ("name",), most_rows=9).texts(0) == ["#1", "# 2", "#a"]


@pytest.mark.parametrize("as_workbook", [False, True])
def test_a_missing_header_is_sought_below_the_title(folder, as_workbook):
    text = "Line 3\nRev. C,2026\n\nDrive,c,T\na,1,2\n"
    with pytest.raises(InputError, match="column 'name'; the likeliest is 'Drive, c, T'"):
        load_with(folder, "fleet", workbook(typed(text)) if as_workbook else text)


def test_revolutions_a_minute_are_refused_with_rpm_as_the_remedy(tmp_path):
    (path := tmp_path / "fleet.csv").write_text("name,w [1/min]\na,960\n")
    speeds = Quantity.of(read_table(path, ("name",), most_rows=9), 1)
    with pytest.raises(InputError, match="write rpm"):
        speeds.values(lambda: Port("w", "rad/s"), [])


def test_a_first_row_with_no_plain_number_is_still_data(folder):
    (path := folder / "door.csv").write_text("time,open\n0:00:00,true\n0:01:00,false\n")
    assert read_signals(path)["open"].times.tolist() == [0, 60]


def test_signals_in_python_keep_their_unit_or_are_converted(folder):
    (path := folder / "gusts.csv").write_text("time,w\nh,km/h\n0,0\n1,36\n")
    assert read_signals(path)["w [km/h]"].at(1800) == 18
    assert read_signals(path, fmu=folder / "car.fmu")["w"].at(1800) == 5


def fleet_book(cells=(), *changes, then=lambda sheet: None):
    def change(sheet):
        for address, value in dict(cells).items():
            sheet[address] = value
        then(sheet)

    return patched(workbook(typed(FLEET), change), *changes)


def formatted(letter, number_format):
    return lambda sheet: [setattr(cell, "number_format", number_format) for cell in sheet[letter]]


def titled(sheet):
    sheet.insert_rows(1)
    sheet.insert_rows(3)
    sheet["A1"], sheet["C3"] = "name", "kg/m"
    sheet.merge_cells("A1:F1")
    sheet.merge_cells("A2:A3")


def behind_hidden_sheet(sheet):
    sheet.parent.create_sheet("Lists", 0).sheet_state = "hidden"
    sheet.parent.active = 1


CALCULATED = b' fullCalcOnLoad="1"', b""
BOOKS = {
    "stored formula": lambda: fleet_book({"C3": "=1+1"}, (b"<v></v>", b"<v>2</v>")),
    "stored zero": lambda: fleet_book({"B3": "=1-1"}, (b"<v></v>", b"<v>0</v>"), CALCULATED),
    "formula among remarks": lambda: fleet_book({"G1": "Notes", "G2": "=C2*2", "G3": "#N/A"}),
    "number as text": lambda: fleet_book({"E2": "0,85"}),
    "percentages": lambda: fleet_book(then=formatted("E", "0.0%")),
    "unit in the format": lambda: fleet_book({"F2": 2, "F3": 0.5}, then=formatted("F", '0.0 "kN"')),
    "merged values": lambda: fleet_book(then=lambda sheet: sheet.merge_cells("D2:D3")),
    "merged title and header": lambda: fleet_book(then=titled),
    "note at the side": lambda: fleet_book({"J9": "Ask the yard"}),
    "hidden first sheet": lambda: fleet_book(then=behind_hidden_sheet),
    "wrong dimension": lambda: fleet_book((), (b'ref="A1:F3"', b'ref="A1:XFD1048576"')),
    "vast merged range": lambda: fleet_book(
        (), (b"H9:H10", b"H9:XFD1048576"), then=lambda sheet: sheet.merge_cells("H9:H10")
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", BOOKS)
def test_each_workbook_gives_the_clean_scenario(folder, clean, form):
    assert meaning(load_with(folder, "fleet", BOOKS[form]())) == clean


def test_a_sheet_by_name_and_hidden_rows(folder, clean):
    def change(sheet):
        sheet.title, sheet.row_dimensions[3].hidden = "Cars #2", True
        sheet.parent.create_sheet("Cover", 0)

    book = fleet_book(then=change)
    scenario = load_with(folder, "fleet", book, sheet="#cars #2")
    assert meaning(scenario) == clean and "row 3 is hidden" in remarks(scenario)[0]
    for sheet, words in [("", "(?s)table is empty.*FILE.xlsx#NAME"), ("#Cars", "mean 'Cars #2'")]:
        with pytest.raises(InputError, match=words):
            load_with(folder, "fleet", book, sheet=sheet)


def test_times_of_day_and_durations(folder, clean):
    rows = [["time", "w"], [datetime.time(0), 0], [datetime.timedelta(minutes=90), 10]]
    assert meaning(load_with(folder, "wind", workbook(rows))) == clean


def bomb():
    return zipped(parts(fleet_book()) | {"xl/sharedStrings.xml": bytes(limits.WORKBOOK_BYTES)})


def understated_bomb():
    size = limits.WORKBOOK_BYTES.to_bytes(4, "little")
    return bomb().replace(size, (100).to_bytes(4, "little"))


ENTITIES = b'<!DOCTYPE worksheet [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><worksheet'
BAD_BOOKS = {
    "no value for the formula '=1+1'": lambda: fleet_book({"C3": "=1+1"}),
    "no value for the formula '=2'": lambda: fleet_book({"C3": "=2"}, (b"<v></v>", b"<v>0</v>")),
    "holds the error #REF!": lambda: fleet_book({"A3": "#REF!"}),
    "'2024-02-01' is a date": lambda: fleet_book({"C3": datetime.date(2024, 2, 1)}),
    "'1.234' is ambiguous": lambda: fleet_book({"C3": "1.234"}),
    "'Fleet' is a total": lambda: fleet_book(
        {"A4": "Fleet", "C4": "=SUM(C2:C3)"}, (b"<v></v>", b"<v>3.234</v>")
    ),
    "limit of 32 MiB": bomb,
    "Bad CRC": understated_bomb,
    "limit of 5,000,000 cells": lambda: fleet_book({f"XFD{row}": 1 for row in range(1, 400)}),
    "damaged": lambda: fleet_book()[:-100],
    "or it is damaged": lambda: fleet_book((), (b"<worksheet", ENTITIES)),
    "password": lambda: b"\xd0\xcf\x11\xe0" + bytes(600),
    "not an .xlsx workbook": lambda: zipped({"content.xml": b"<office/>"}),
}


@pytest.mark.parametrize("words", BAD_BOOKS)
def test_each_bad_workbook_is_refused_with_its_cause(folder, words):
    with pytest.raises(InputError) as caught:
        load_with(folder, "fleet", BAD_BOOKS[words]())
    assert words in caught.value.cause and "other.xlsx" in caught.value.place
