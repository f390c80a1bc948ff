"""Where libraries are found, which version is taken, and how little of them is read."""

import os
import subprocess
import sys

import pytest

from fmu_tools.errors import InputError
from fmu_tools.export.libraries import Libraries
from fmu_tools.export.outline import Outline
from tests.support.modelica import export, hide_installed_libraries, simulate


@pytest.fixture(autouse=True)
def fresh_machine(monkeypatch, tmp_path):
    hide_installed_libraries(monkeypatch, tmp_path / "home")


def library(folder, version, more=""):
    folder.mkdir(parents=True)
    (folder / "package.mo").write_text(f"""
        package Modelica
          constant Real k = {version.partition("+")[0].replace(".", "")};
          annotation(Documentation(info = "version = \\"9\\""), version = "{version}", {more}
            uses(Complex(version = "7.0.0")));
        end Modelica;""")
    return folder


def outline(folder, given=(), uses=None, body="Real y = Modelica.k;"):
    annotation = f'annotation(uses(Modelica(version = "{uses}")));' if uses else ""
    (folder / "M.mo").write_text(f"model M {body} {annotation} end M;")
    return Outline("M", folder / "M.mo", Libraries(given))


def found(*arguments, **options):
    return outline(*arguments, **options).catalogue.libraries.chosen["Modelica"]


def test_the_order_of_the_search(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path / "om"))
    assert library(tmp_path / "om/lib/omlibrary/Modelica 4.0.0", "4.0.0") == found(tmp_path)
    installed = tmp_path / "home/.openmodelica/libraries/Modelica 4.0.0+maint.om"
    assert library(installed, "4.0.0") == found(tmp_path)
    monkeypatch.setenv("MODELICAPATH", f"{tmp_path / 'gone'}{os.pathsep}{tmp_path / 'path'}")
    assert library(tmp_path / "path/Modelica", "4.0.0") == found(tmp_path)
    given = library(tmp_path / "given/Modelica", "4.0.0")
    assert found(tmp_path, [given.parent]) == found(tmp_path, [given]) == given
    assert found(tmp_path, [given / "package.mo"]) == given
    with pytest.raises(InputError, match="gone: there is no such folder"):
        found(tmp_path, [tmp_path / "gone"])


def test_uses_chooses_the_version(tmp_path):
    old = library(tmp_path / "a/Modelica 3.2.3+maint.om", "3.2.3")
    new = library(tmp_path / "a/Modelica 4.1.0", "4.1.0", 'conversion(noneFromVersion = "4.0.0"),')
    folders = [tmp_path / "a"]
    for uses, expected in (None, new), ("3.2.3", old), ("4.0.0", new), ("4.1", new):
        assert found(tmp_path, folders, uses) == expected
        assert outline(tmp_path, folders, uses).warnings == []
    exact = library(tmp_path / "b/Modelica", "4.0.0")
    assert found(tmp_path, [*folders, exact.parent], "4.0.0") == exact
    (warning,) = outline(tmp_path, folders, "3.2.1").warnings
    assert "uses Modelica 3.2.1, and only version 3.2.3 was found" in warning
    with pytest.raises(InputError, match=r"M: Modelica.SIunits.Mass is missing.* Library 4.1.0"):
        outline(tmp_path, [new], "3.2.3", "Modelica.SIunits.Mass m = 1;")


def test_only_the_files_that_are_needed_are_read(tmp_path):
    top = library(tmp_path / "Modelica", "4.0.0")
    (top / "Broken.mo").write_bytes(b"\0 no Modelica at all")
    text = "model M output Real y = Modelica.Part.k; end M;"
    for value in 3, 4:
        (top / "Part.mo").write_text(
            f"within Modelica; package Part constant Real k = {value}; end Part;"
        )
        fmu = export(text, libraries=[tmp_path])
        assert simulate(fmu, "y")["y"][-1] == value
    (top / "Broken.mo").write_text("changed")
    assert export(text, libraries=[tmp_path]) == fmu


def test_rumoca_is_not_shown_the_search_path(tmp_path, monkeypatch):
    """After a failure it would parse all that is there: 15 s for the Standard Library."""
    (tmp_path / "rumoca.py").write_text(
        "import os\n"
        "def Session(): raise ValueError(f'its path is {os.getenv(\"MODELICAPATH\")}')\n"
        "def validate(file): return []\n"
    )
    for name in "PYTHONPATH", "MODELICAPATH":
        monkeypatch.setenv(name, str(tmp_path))
    with pytest.raises(InputError, match="its path is None"):
        export("model M Real unseen = 1; end M;")


def test_a_missing_library_is_named(tmp_path):
    body = "\nModelica.Blocks.Continuous.FirstOrder lag;"
    with pytest.raises(InputError) as error:
        outline(tmp_path, uses="4.0.0", body=body)
    assert error.value.place == f"{tmp_path / 'M.mo'}, line 2, class M"
    assert (
        "FirstOrder is missing: it needs the Modelica Standard Library 4.0.0" in error.value.cause
    )
    assert "releases" in error.value.remedy and "--library" in error.value.remedy
    with pytest.raises(InputError, match="If Buildings is a library"):
        outline(tmp_path, body="Buildings.Room room;")


def test_the_names_of_version_3_need_no_library():
    fmu = export("""
        model M
          import SI = Modelica.SIunits;
          extends Modelica.Blocks.Interfaces.SISO;
          SI.Temperature T;
        equation
          der(T) = 0;
          y = SI.Conversions.to_degC(T) + Modelica.Math.cos(Modelica.Constants.pi);
        end M;""")
    assert simulate(fmu, "y")["y"] == pytest.approx(14)


@pytest.mark.parametrize("compiler", ["", "ziglang"])
def test_nothing_is_kept_outside_the_cache(compiler, tmp_path):
    script = "from fmu_tools import build_fmu, toolchain;"
    script += "toolchain._system_compiler = lambda: None;" * bool(compiler)
    script += "build_fmu('PassiveNet.Agents.RLC')"
    (home := tmp_path / "home").mkdir()
    places = {"XDG_CACHE_HOME": str(home), "TMPDIR": str(home), "PASSIVENET_CACHE": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env={**os.environ, **places}, check=True)
    assert list(home.iterdir()) == []
