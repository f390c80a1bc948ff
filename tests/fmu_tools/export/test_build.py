"""Sources, the cache, and the FMU's description."""

import codecs
import ctypes
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from fmpy import read_model_description

from fmu_tools.archive import open_fmu
from fmu_tools.errors import InputError
from fmu_tools.export import build_fmu
from fmu_tools.export.sources import library_folder
from fmu_tools.export.unit_symbols import parse_unit
from fmu_tools.toolchain import find_compiler
from tests.support.faulty import pack, unpacked
from tests.support.modelica import export, simulate

VEHICLE = "PassiveNet.Agents.Vehicle"
LAG = """model Lag "Verzögerung"
  parameter Real k(start = 2);
  output Real y;
equation
  der(y) = k - y;
end Lag;
"""


def test_the_equations_come_from_the_file(tmp_path):
    library = shutil.copytree(library_folder(), tmp_path / "PassiveNet")
    vehicle = library / "Agents" / "Vehicle.mo"
    assert build_fmu(VEHICLE, source=library) == build_fmu(VEHICLE)
    vehicle.write_text(vehicle.read_text().replace("-c*abs(v)*v", "-c*v"))
    build = build_fmu(VEHICLE, source=library)
    assert simulate(build.path, "y", u=2.0)["y"] == pytest.approx(2 - 2 * np.exp(-np.arange(6)))
    for source in vehicle, library / "package.mo", library / "Agents":
        assert build_fmu(VEHICLE, source=source) == build


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + LAG.encode(),
        LAG.encode("utf-16"),
        codecs.BOM_UTF16_BE + LAG.encode("utf-16-be"),
        LAG.encode("cp1252"),
        LAG.replace("\n", "\r\n").encode(),
    ],
    ids=["BOM", "UTF-16", "UTF-16-BE", "Windows-1252", "CRLF"],
)
def test_files_as_people_save_them(data, tmp_path):
    source = tmp_path / "é ü.mo"
    source.write_bytes(data)
    build = build_fmu("Lag", source=source, out=tmp_path / "new" / "lag.fmu")
    assert build.path.read_bytes() == Path(export(LAG, "Lag")).read_bytes()
    *guesses, warning = build.warnings
    assert warning == "The parameter k has no value, only a start."
    assert ["Windows-1252" in guess for guess in guesses] == [True] * (data == LAG.encode("cp1252"))


def test_threads_share_one_build_and_its_bytes_do_not_depend_on_the_cache(tmp_path, monkeypatch):
    expected = build_fmu(VEHICLE).path.read_bytes()
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))
    with ThreadPoolExecutor(2) as pool:
        (build,) = set(pool.map(build_fmu, [VEHICLE] * 2))
    assert build.path.read_bytes() == expected
    assert len(list((tmp_path / "builds").iterdir())) == 1

    build.path.write_bytes(expected[:100])
    assert build_fmu(VEHICLE).path.read_bytes() == expected


def test_a_cache_hit_needs_no_compiler_and_no_heavy_import(monkeypatch):
    build_fmu(VEHICLE)
    monkeypatch.setenv("CC", "no-such-compiler")
    script = (
        f"import sys; from fmu_tools.export import build_fmu; build_fmu({VEHICLE!r});"
        "print(sorted({'rumoca', 'fmpy', 'numpy', 'networkx'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_library_on_the_modelica_path(tmp_path, monkeypatch):
    library = tmp_path / "Parts 1.2.0"
    library.mkdir()
    monkeypatch.setenv("MODELICAPATH", str(tmp_path))
    for value in 3, 4:
        (library / "package.mo").write_text(f"package Parts constant Real k = {value}; end Parts;")
        fmu = export("model M output Real y = Parts.k; end M;")
        assert simulate(fmu, "y")["y"][-1] == value


def test_the_fmu_never_replaces_its_source(tmp_path):
    source = tmp_path / "Lag.mo"
    source.write_text(LAG, encoding="utf-8")
    for out, named in (source, "overwrite its own source"), (tmp_path, "cannot be written"):
        with pytest.raises(InputError, match=named):
            build_fmu("Lag", source=source, out=out)
    assert source.read_text(encoding="utf-8") == LAG


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_the_sources_have_a_prefix_and_can_stand_in_for_the_binary(fmi_version, tmp_path):
    entries = unpacked(build_fmu(VEHICLE, fmi_version=fmi_version).path)
    sources = pack({k: v for k, v in entries.items() if "binaries" not in k}, tmp_path / "s.fmu")
    fmu = open_fmu(sources)
    # FMPy's header for FMI 2 ignores any prefix, so the one below asks for it.
    symbol = {2: "fmi2DoStep", 3: "PassiveNet_Agents_Vehicle_fmi3DoStep"}[fmi_version]
    assert hasattr(ctypes.CDLL(str(fmu.library())), symbol)
    header = f"#define Q(x) #x\n#define S(x) Q(x)\nS(FMI{fmi_version}_FUNCTION_PREFIX)\n"
    (tmp_path / f"fmi{fmi_version}Functions.h").write_text(header)
    command = [*find_compiler(), "-E", f"-I{tmp_path}", fmu.files / f"sources/fmi{fmi_version}.c"]
    assert b'"PassiveNet_Agents_Vehicle_"' in subprocess.check_output(command)


def test_units_are_defined_in_the_fmu():
    description = read_model_description(str(build_fmu("PassiveNet.Agents.ThermalZone").path))
    units = {unit.name: unit for unit in description.unitDefinitions}
    base = units["W/K"].baseUnit
    assert (base.kg, base.m, base.s, base.K, base.factor) == (1, 2, -3, -1, 1)
    (celsius,) = units["K"].displayUnits
    assert (celsius.name, celsius.factor, celsius.offset) == ("degC", 1, -273.15)


@pytest.mark.parametrize(
    ("text", "exponents", "factor"),
    [
        ("1", {}, 1),
        ("km/h", {"m": 1, "s": -1}, 1 / 3.6),
        ("mm2", {"m": 2}, 1e-6),
        ("min", {"s": 1}, 60),
        ("kJ/(kg.K)", {"m": 2, "s": -2, "K": -1}, 1000),
        ("mbar", {"kg": 1, "m": -1, "s": -2}, 100),
        ("rev/min", {"rad": 1, "s": -1}, np.pi / 30),
        ("mg.s-1", {"kg": 1, "s": -1}, 1e-6),
    ],
)
def test_unit_strings(text, exponents, factor):
    assert parse_unit(text).exponents == exponents
    assert parse_unit(text).factor == pytest.approx(factor)


@pytest.mark.parametrize("text", ["", "pu", "m/s/s", "J/kg.K", "degC/s", "ft", "mph", "m/"])
def test_an_unknown_unit_is_not_guessed(text):
    assert parse_unit(text) is None
