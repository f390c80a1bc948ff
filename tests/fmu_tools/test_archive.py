import os
import pickle
import struct
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fmu_tools.archive import Port, cached_folder, open_fmu, read_fmu
from fmu_tools.errors import InputError
from fmu_tools.reading import unpacking
from fmu_tools.units import conversion
from tests.support import outside
from tests.support.faulty import edited, faulty_fmu, library_entry, pack, unpacked


def refusal(path):
    with pytest.raises(InputError) as caught:
        open_fmu(path)
    assert str(path) in caught.value.place
    assert caught.value.remedy
    return str(caught.value)


def test_an_fmu_is_unpacked_once_by_content(tmp_path, monkeypatch):
    first = open_fmu(faulty_fmu())
    copy = tmp_path / "other name.fmu"
    copy.write_bytes(faulty_fmu().read_bytes())
    monkeypatch.setattr(unpacking, "unpack", None)
    second = open_fmu(copy)
    copy.unlink()
    assert second.files == first.files
    assert second.archive.read_bytes() == faulty_fmu().read_bytes()
    assert cached_folder(first.sha256) == first.folder
    assert len(pickle.dumps(second)) < 2000


def test_a_changed_file_is_read_again(tmp_path):
    path = edited(faulty_fmu(), tmp_path / "car.fmu")
    before = open_fmu(path)
    edited(faulty_fmu(), path, ('modelName="Faulty"', 'modelName="Mended"'))
    assert open_fmu(path).sha256 != before.sha256
    assert open_fmu(path).description.model_name == "Mended"


def test_many_may_unpack_the_same_fmu_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))
    with ThreadPoolExecutor(4) as pool:
        folders = {fmu.folder for fmu in pool.map(read_fmu, [faulty_fmu()] * 8)}
    assert folders == set(next(iter(folders)).parent.iterdir())


@pytest.mark.parametrize("lost", ["variables.pickle", f"files/{library_entry()}"])
def test_a_cache_that_was_partly_deleted_is_filled_again(tmp_path, monkeypatch, lost):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))
    fmu = read_fmu(faulty_fmu())
    (fmu.folder / lost).unlink()
    assert (read_fmu(faulty_fmu()).folder / lost).is_file()


def test_files_that_are_no_fmu(tmp_path):
    assert "no such file" in refusal(tmp_path / "missing.fmu")
    assert "folder" in refusal(tmp_path)
    for content in (b"", b"version https://git-lfs.github.com/spec/v1"):
        (tmp_path / "text.fmu").write_bytes(content)
        assert "not a zip archive" in refusal(tmp_path / "text.fmu")
    assert "no modelDescription.xml" in refusal(pack({"a.txt": "a"}, tmp_path / "zip.fmu"))
    nested = {f"car/{name}": content for name, content in unpacked(faulty_fmu()).items()}
    assert "not the folder itself" in refusal(pack(nested, tmp_path / "nested.fmu"))


def test_a_truncated_or_damaged_fmu_is_refused_or_is_whole(tmp_path):
    whole = faulty_fmu().read_bytes()
    for length in (2, 100, len(whole) // 2, len(whole) - 5):
        (tmp_path / f"{length}.fmu").write_bytes(whole[:length])
        assert "truncated or damaged" in refusal(tmp_path / f"{length}.fmu")
    rng = np.random.default_rng(1)
    contents_table = whole.index(b"PK\x01\x02")
    for at in (*rng.integers(len(whole), size=30), *range(contents_table, len(whole), 2)):
        damaged = bytearray(whole)
        damaged[at] ^= rng.integers(1, 256)
        path = tmp_path / f"damaged{at}.fmu"
        path.write_bytes(damaged)
        try:
            fmu = open_fmu(path)
        except InputError:
            continue
        assert fmu.library().read_bytes() == unpacked(faulty_fmu())[library_entry()]


@pytest.mark.parametrize("name", ["../out", "a/../../out", "..\\out", "/out", "C:/out"])
def test_unpacking_stays_inside_its_folder(tmp_path, monkeypatch, name):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path / "cache"))
    name = str(tmp_path) + name if name.startswith("/") else name
    path = pack({**unpacked(faulty_fmu()), name: "x"}, tmp_path / "car.fmu")
    assert "outside the FMU's folder" in refusal(path)
    assert not list(tmp_path.rglob("out"))


def test_links_out_of_the_archive_become_files_and_execute_bits_are_kept(tmp_path):
    path = edited(faulty_fmu(), tmp_path / "car.fmu")
    with zipfile.ZipFile(path, "a") as archive:
        for name, mode in (("resources/link", 0o120777), ("resources/tool", 0o100755)):
            entry = zipfile.ZipInfo(name)
            entry.external_attr = mode << 16
            archive.writestr(entry, str(tmp_path))
    resources = open_fmu(path).files / "resources"
    assert not (resources / "link").is_symlink()
    assert os.access(resources / "tool", os.X_OK)


def test_limits_are_refused_before_anything_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "unpack", None)
    with (tmp_path / "huge.fmu").open("wb") as sparse:
        sparse.truncate(unpacking.MAX_ARCHIVE_BYTES + 2**20)
    assert "above the limit of 1,024 MiB" in refusal(tmp_path / "huge.fmu")

    for size, limit in ((3 << 30, "2,048 MiB"), (300 << 20, "256 MiB")):
        swollen = bytearray(faulty_fmu().read_bytes())
        struct.pack_into("<I", swollen, swollen.index(b"PK\x01\x02") + 24, size)
        (tmp_path / f"{size}.fmu").write_bytes(swollen)
        assert f"above the limit of {limit}" in refusal(tmp_path / f"{size}.fmu")

    monkeypatch.setattr(unpacking, "MAX_ENTRIES", 2)
    assert "3 entries" in refusal(edited(faulty_fmu(), tmp_path / "many.fmu"))


def test_an_entry_cannot_outgrow_its_declared_size(tmp_path):
    entries = {"resources/big": bytes(1 << 20), **unpacked(faulty_fmu())}
    content = bytearray(pack(entries, tmp_path / "car.fmu").read_bytes())
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 10)
    (tmp_path / "car.fmu").write_bytes(content)
    assert "damaged" in refusal(tmp_path / "car.fmu")


def test_xml_entities_are_never_expanded(tmp_path):
    (tmp_path / "private.txt").write_text("not for the FMU")
    for number, entity in enumerate(('"text"', f'SYSTEM "{(tmp_path / "private.txt").as_uri()}"')):
        path = edited(
            faulty_fmu(),
            tmp_path / f"{number}.fmu",
            ("<fmiModelDescription", f"<!DOCTYPE d [<!ENTITY e {entity}>]><fmiModelDescription"),
            ("<ModelVariables>", "<ModelVariables>&e;"),
        )
        assert "declares XML entities" in refusal(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('fmiVersion="2.0"', 'fmiVersion="1.0"', r"FMI 1\.0(.|\n)*Export it as FMI 2\.0 or FMI 3"),
        ('fmiVersion="2.0"', "", "no fmiVersion"),
        ("</ModelVariables>", "", "not well-formed"),
        ("CoSimulation", "ScheduledExecution", "neither co-simulation nor model exchange"),
        ('valueReference="1"', 'valueReference="one"', "line 8: variable 'u'"),
    ],
)
def test_descriptions_that_cannot_be_used(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        open_fmu(edited(faulty_fmu(), tmp_path / "car.fmu", (old, new)))


def test_backslashes_in_a_real_archive():
    with zipfile.ZipFile(path := outside.jmodelica_fmu("win32")) as archive:
        assert any("\\" in name for name in archive.namelist())
    assert "backslashes" in read_fmu(path).warnings[0]
    assert "only for win32" in refusal(path)


def test_plain_sources_beside_foreign_binaries_are_compiled(tmp_path):
    entries = {**unpacked(faulty_fmu("sources")), "binaries/win64/Faulty.dll": "MZ"}
    assert b"fmi2DoStep" in open_fmu(pack(entries, tmp_path / "car.fmu")).library().read_bytes()


def test_sources_that_cannot_be_compiled(tmp_path, monkeypatch):
    entries = unpacked(faulty_fmu("sources"))
    broken = pack({**entries, "sources/model.c": "not C"}, tmp_path / "broken.fmu")
    assert "sources cannot be compiled" in refusal(broken)
    astray = ('File name="model.c"', 'File name="../../../model.c"')
    assert "outside the FMU" in refusal(edited(faulty_fmu("sources"), tmp_path / "a.fmu", astray))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "pip install ziglang" in refusal(pack({**entries, "new": ""}, tmp_path / "sound.fmu"))


def test_ports():
    fmu = open_fmu(faulty_fmu("typed", fmi_version=3))
    assert open_fmu(faulty_fmu()).port(None, "input") == Port("u", start=0.0)
    assert fmu.port("ys[2, 3]", "output").name == "ys[2, 3]"
    assert fmu.port("v", "output").name == "v"
    for name, causality, message in [
        (None, "input", r"several real inputs\n.*u, u32, us\[1\], us\[2\], us\[3\]"),
        ("U33", "input", "no input 'U33'\nDid you mean 'u32'"),
        ("y", "input", "not an input"),
        ("us", "input", "is an array"),
        ("us[0]", "input", "Count elements from 1"),
        ("ys[3,1]", "output", r"size \[2, 3\]"),
    ]:
        with pytest.raises(InputError, match=message):
            fmu.port(name, causality)
    with pytest.raises(InputError, match="not a real number"):
        open_fmu(outside.gemseo_fmu("FMU3Model")).port("int32", "input")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"v00": 1}, "no parameter 'v00'\nDid you mean 'v0'"),
        ({"y": 1}, "cannot be set"),
        ({"time": 1}, "cannot be set"),
        ({"c": "1"}, "a finite number"),
        ({"c": True}, "a finite number"),
        ({"c": float("nan")}, "a finite number"),
        ({"c": 10**400}, "a finite number"),
        ({"c": [1.0]}, "a finite number"),
        ({"u32": 1e39}, "outside its range"),
        ({"int8": 128}, r"outside its range \[-128, 127\]"),
        ({"uint64": -1}, "outside its range"),
        ({"int32": 1.5}, "a whole number"),
        ({"flag": 2}, "true or false"),
        ({"text": 2}, "Give text"),
        ({"blob": "xyz"}, "hexadecimal"),
        ({"failure": "explode"}, r"one of none \(0\), crash \(1\)"),
        ({"failure": 99}, "one of"),
        ({"size": 17}, r"outside its range \[0, 16\]"),
        ({"weights": [1, 2, 3]}, r"size \[2\], and is given 3"),
        ({"size": 3, "weights": [1, 2]}, r"size \[3\], and is given 2"),
        ({"weights[3]": 1}, "no element"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(InputError, match=message):
        open_fmu(faulty_fmu("typed", fmi_version=3)).check_values(values)


def test_units_convert_by_their_definitions_even_through_a_declared_type(tmp_path):
    def port(number, attributes):
        definitions = """<UnitDefinitions>
            <Unit name="K"><BaseUnit K="1"/></Unit>
            <Unit name="degC"><BaseUnit K="1" offset="273.15"/></Unit>
            <Unit name="degF"><BaseUnit K="1" factor="0.55555556" offset="255.372222"/></Unit>
            <Unit name="m"><BaseUnit m="1"/></Unit><Unit name="furlong"/></UnitDefinitions>
            <TypeDefinitions>
            <SimpleType name="Celsius"><Real unit="degC" min="-273"/></SimpleType>"""
        path = edited(
            faulty_fmu(),
            tmp_path / f"{number}.fmu",
            ("<TypeDefinitions>", definitions),
            ('causality="output"><Real ', f'causality="output"><Real {attributes}'),
        )
        return open_fmu(path).port(None, "output")

    units = [f'unit="{unit}"' for unit in ("K", "degF", "m", "furlong")]
    others = ['declaredType="Celsius"', 'unit="degC" relativeQuantity="true"', ""]
    kelvin, fahrenheit, metre, furlong, celsius, rise, bare = (
        port(*numbered) for numbered in enumerate(units + others)
    )
    assert (celsius.unit, celsius.minimum) == ("degC", -273)
    assert conversion(celsius, kelvin) == (1, 273.15)
    assert conversion(celsius, fahrenheit) == pytest.approx((1.8, 32))
    assert conversion(rise, kelvin) == conversion(bare, metre) == (1, 0)
    assert conversion(furlong, furlong) == (1, 0)
    assert conversion(metre, kelvin) is None
    assert conversion(furlong, metre) is None
