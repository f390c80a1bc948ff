"""Which of an FMU's binaries is run, and where an export's belongs."""

import platform
import struct
import sys

import pytest

from fmu_tools.archive import open_fmu, read_fmu
from fmu_tools.errors import InputError
from fmu_tools.reading.host import HERE, WINDOWS, fmpy_folder, this_platform
from fmu_tools.reading.processors import processors
from tests.support import outside
from tests.support.faulty import faulty_fmu, library_entry, pack, unpacked

OTHER, OTHER_IN_ELF = ("aarch64", 183) if HERE.processor == "x86_64" else ("x86_64", 62)


def for_another_processor(library):
    return library[:18] + struct.pack("<H", OTHER_IN_ELF) + library[20:]


@pytest.mark.parametrize(
    ("system", "machine", "fmi2", "fmi3"),
    [
        ("linux", "x86_64", "linux64", "x86_64-linux"),
        ("linux", "aarch64", "aarch64-linux", "aarch64-linux"),
        ("linux", "ppc64le", "ppc64le-linux", "ppc64le-linux"),
        ("darwin", "x86_64", "darwin64", "x86_64-darwin"),
        ("darwin", "arm64", "aarch64-darwin", "aarch64-darwin"),
        ("win32", "AMD64", "win64", "x86_64-windows"),
        ("win32", "ARM64", "win64", "x86_64-windows"),  # an x86 Python, under emulation
    ],
)
def test_the_folders_are_the_standards(system, machine, fmi2, fmi3):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", system)
        patch.setattr(platform, "machine", lambda: machine)
        found = this_platform()
    assert (found.folder(2), found.folder(3)) == (fmi2, fmi3)


def test_the_processors_of_real_libraries():
    libraries = list(fmpy_folder().glob("sundials/*-*/*"))
    assert {path.suffix for path in libraries} == {".so", ".dll", ".dylib"}
    for path in libraries:
        # Those for macOS are universal.
        assert processors(path) == (
            {"x86_64", "aarch64"} if path.suffix == ".dylib" else {"x86_64"}
        )
    assert processors(fmpy_folder() / "logging/win32/logging.dll") == {"x86"}
    assert processors(fmpy_folder() / "__init__.py") == set()


def test_sources_are_taken_before_a_binary_for_another_processor(tmp_path):
    foreign = for_another_processor(unpacked(faulty_fmu())[library_entry()])
    entries = {**unpacked(faulty_fmu("sources")), library_entry(): foreign}
    assert processors(open_fmu(pack(entries, tmp_path / "car.fmu")).library()) == {HERE.processor}


def test_a_binary_for_another_processor_is_named_as_that(tmp_path):
    entries = unpacked(faulty_fmu())
    entries[library_entry()] = for_another_processor(entries[library_entry()])
    with pytest.raises(InputError, match=rf"only for {OTHER}-linux \(in "):
        open_fmu(pack(entries, tmp_path / "car.fmu"))


def test_a_32_bit_dll_is_named_as_that_in_any_folder(tmp_path):
    entries = unpacked(outside.jmodelica_fmu("win32"))
    moved = {name.replace("win32", "win64"): content for name, content in entries.items()}
    for path in outside.jmodelica_fmu("win32"), pack(moved, tmp_path / "room.fmu"):
        with pytest.raises(
            InputError, match=r"whose 32-bit code cannot be run(.|\n)*win64 would do"
        ):
            open_fmu(path)


@pytest.mark.parametrize(
    ("besides", "under_wine"),
    [
        (dict, True),
        (lambda: {library_entry(): unpacked(faulty_fmu())[library_entry()]}, False),
        (lambda: unpacked(faulty_fmu("sources")), False),
        (lambda: {**unpacked(faulty_fmu("sources")), "sources/model.c": "#include <io.h>"}, True),
        (lambda: {**unpacked(faulty_fmu("sources")), "sources/Makefile": ""}, True),
    ],
    ids=["nothing", "a binary", "sources", "sources that fail", "sources with build scripts"],
)
def test_wine_is_the_last_choice(tmp_path, besides, under_wine):
    path = pack({**unpacked(faulty_fmu("windows")), **besides()}, tmp_path / "car.fmu")
    for fmu in read_fmu(path), read_fmu(path):
        assert fmu.under_wine == under_wine == any("Wine" in line for line in fmu.warnings)
        assert (fmu.library().suffix == WINDOWS.suffix) == under_wine
