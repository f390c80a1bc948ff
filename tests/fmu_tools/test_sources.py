"""Source FMUs are built as they say, and archives are unpacked as they were packed."""

import ctypes

import pytest

from fmu_tools import InputError, inspect_fmu
from fmu_tools.archive import open_fmu
from fmu_tools.reading.host import PLATFORM
from tests.support.faulty import edited, faulty_fmu, library_entry, pack, unpacked
from tests.support.repacked import (
    compiled,
    configuration,
    described_sources,
    listed_sources,
    with_links,
)

ASKS_FOR_HELP = "int help(void); int answer(void) { return help(); }"


def answer(path):
    return ctypes.CDLL(str(open_fmu(path).library())).answer()


def source_set(name, inner="", attributes=""):
    return f'<SourceFileSet {attributes}><SourceFile name="{name}"/>{inner}</SourceFileSet>'


def test_the_configuration_for_this_platform_is_built_with_its_static_libraries(tmp_path):
    files = {
        "sources/a.c": ASKS_FOR_HELP,
        "sources/other.c": "#error another platform",
        f"binaries/{PLATFORM}/libdeep.a": compiled("int deep(void) {return 7;}", tmp_path / "d.a"),
        f"binaries/{PLATFORM}-gcc12/libhelp.a": compiled(
            "int deep(void); int help(void) { return 6 * deep(); }", tmp_path / "h.a"
        ),
    }
    libraries = '<Library name="deep"/><Library name="help"/><Library name="m" external="true"/>'
    path = described_sources(
        tmp_path / "car.fmu",
        configuration(source_set("other.c"), "x86_64-windows"),
        configuration(source_set("other.c")),
        configuration(source_set("other.c", attributes='compiler="VisualC"'), PLATFORM),
        configuration(source_set("a.c") + libraries, PLATFORM),
        files=files,
    )
    assert answer(path) == 42
    assert inspect_fmu(path).runs_here


def test_each_set_has_its_own_language_options_and_definitions(tmp_path):
    def defined(value):
        optional = '<PreprocessorDefinition name="N" value="0" optional="true"/>'
        return f'<PreprocessorDefinition name="N" value="{value}"/>{optional}'

    files = {
        "sources/a.c": "int b(void), c(void); int answer(void) { return N + M + b() + c(); }",
        "sources/b.cpp": '#include "k.h"\nextern "C" int b() { return *new int(N + K); }',
        "sources/inc/k.h": 'static_assert(__cplusplus == 201103L, "");\n#define K 300',
        "sources/sub/a.c": "int c(void) { return W; }",
        "binaries/x86_64-windows/Faulty.dll": "MZ",
    }
    sets = [
        source_set("a.c", defined(1), 'language="C99" compilerOptions="-DM=\'2 * 2000\'"'),
        source_set("b.cpp", defined(20) + '<IncludeDirectory name="inc"/>', 'language="C++11"'),
        source_set("sub/a.c", attributes='compiler="VisualC" compilerOptions="/Od /DW=50000"'),
    ]
    path = described_sources(tmp_path / "car.fmu", configuration("".join(sets)), files=files)
    assert answer(path) == 54321


def test_a_shared_library_in_a_source_fmu_is_linked_and_not_taken_for_the_model(tmp_path):
    helper = compiled("int help(void) {return 5;}", tmp_path / "h.so", "-Wl,-soname,libfive.so")
    files = {"sources/a.c": ASKS_FOR_HELP, f"binaries/{PLATFORM}/libfive.so": helper}
    build = configuration(source_set("a.c") + '<Library name="five"/>')
    assert answer(described_sources(tmp_path / "car.fmu", build, files=files)) == 5


def test_the_models_own_names_come_before_the_c_librarys(tmp_path):
    files = {
        "sources/a.c": "long random(void); extern int daylight;\n"
        "int answer(void) { return random() + daylight; }",
        "sources/b.c": "long random(void) { return 40; } int daylight = 2;",
    }
    assert answer(listed_sources(tmp_path / "car.fmu", ["a.c", "b.c"], files)) == 42


def test_a_list_may_hold_headers_scripts_and_repeats(tmp_path):
    files = {
        "sources/a.c": '#include "one.h"\n#include "two.h"\n'
        "int answer(void) { return ONE + TWO + THREE; }",
        "sources/lib/one.h": "#define ONE 1\n#ifndef THREE\n#error\n#endif\nint count;",
        "sources/b.c": '#include "one.h"',
        "sources/more/two.h": "#define TWO 20",
        "sources/includes.txt": "more\r\n",
        "sources/defines.def": "THREE=300",
        "sources/CMakeLists.txt": "project(car)",
    }
    listed = ["lib\\one.h", "a.c", "b.c", "./a.c", "CMakeLists.txt"]
    assert answer(listed_sources(tmp_path / "car.fmu", listed, files)) == 321


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (configuration(platform="x86_64-windows"), "only for x86_64-windows\nExport the FMU on"),
        (configuration('<Library name="absent"/>'), "library 'absent', which it lacks"),
        (configuration(source_set("absent.c")), "lists absent.c, which is not in the archive"),
        (configuration(source_set("a.f", attributes='language="Fortran"')), "in Fortran"),
    ],
)
def test_what_cannot_be_built_is_named(tmp_path, build, message):
    with pytest.raises(InputError, match=message):
        open_fmu(described_sources(tmp_path / "car.fmu", build))


@pytest.mark.parametrize("library", ["libouter.a", "libouter.so"])
def test_the_advice_for_a_missing_external_library_helps(tmp_path, monkeypatch, library):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path / "cache"))
    build = configuration(source_set("a.c") + '<Library name="outer" external="true"/>')
    path = described_sources(tmp_path / "car.fmu", build, files={"sources/a.c": ASKS_FOR_HELP})
    with pytest.raises(InputError, match=r"'outer', which is not on this machine\n.*LIBRARY_PATH"):
        open_fmu(path)
    compiled("int help(void) { return 9; }", tmp_path / library)
    monkeypatch.setenv("LIBRARY_PATH", str(tmp_path))
    assert answer(path) == 9


def test_sources_stand_in_for_a_binary_that_cannot_be_loaded(tmp_path):
    compiled("int help(void) { return 1; }", tmp_path / "libgone.so", "-Wl,-soname,libgone.so.3")
    binary = compiled(ASKS_FOR_HELP, tmp_path / "m.so", str(tmp_path / "libgone.so"))
    entries = {**unpacked(faulty_fmu("sources")), library_entry(): binary}
    found = inspect_fmu(pack(entries, tmp_path / "car.fmu"))
    assert found.runs_here and "needs libgone.so.3" in found.warnings[0]

    found = inspect_fmu(pack({**entries, "sources/model.c": "not C"}, tmp_path / "broken.fmu"))
    assert "needs the shared library libgone.so.3" in found.why_not


@pytest.mark.parametrize("mode", [0o120777, 0o100644], ids=["marked", "repacked"])
def test_a_library_behind_a_chain_of_links_runs(tmp_path, mode):
    entries, name = unpacked(faulty_fmu()), library_entry()
    entries[f"{name}.1.2"] = entries.pop(name)
    links = {name: "Faulty.so.1", f"{name}.1": "Faulty.so.1.2"}
    found = inspect_fmu(with_links(pack(entries, tmp_path / "car.fmu"), links, mode))
    assert (found.why_not, found.warnings) == (None, ())


def test_links_to_folders_are_followed_and_those_that_lead_astray_are_named(tmp_path):
    entries = unpacked(faulty_fmu())
    entries["lib/Faulty.so"] = entries.pop(library_entry())
    astray = {"resources/a": "b", "resources/b": "a", "resources/up": "..", "resources/no": "../.."}
    links = {"binaries/linux64": "../lib", **astray}
    fmu = open_fmu(with_links(pack(entries, tmp_path / "car.fmu"), links))
    assert fmu.library().read_bytes() == entries["lib/Faulty.so"]
    assert [warning.split()[3] for warning in fmu.warnings] == list(astray)
    assert not any((fmu.files / name).is_symlink() for name in astray)


def test_an_fmu_whose_outputs_are_local_variables_runs(tmp_path):
    local = ('causality="output"', 'causality="local"'), ('<Unknown index="3"/>', "")
    path = edited(faulty_fmu(), tmp_path / "car.fmu", *local)
    found = inspect_fmu(path)
    assert found.runs_here and "declares no real output" in found.warnings[-1]
    assert [entry.name for entry in found.outputs] == ["y", "v", "indicator", "steps", "der(v)"]
    with pytest.raises(InputError, match="no real output\nChoose the output from its local var"):
        open_fmu(path).port(None, "output")
