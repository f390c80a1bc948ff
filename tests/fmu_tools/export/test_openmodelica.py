"""The OpenModelica back end, against a stand-in for omc."""

import os
import subprocess
import sys
import tempfile
import time

import psutil
import pytest

import passivenet_fmi as pn
from fmu_tools.archive import open_fmu
from fmu_tools.errors import InputError, RunError
from fmu_tools.export import build_fmu, openmodelica
from passivenet_fmi.plant.prepare import prepare
from tests.support import mock_omc, outside
from tests.support.faulty import edited
from tests.support.modelica import hide_installed_libraries

RESETTING = """model M
  extends PassiveNet.Interfaces.Agent;
  Real x(start = 0, fixed = true);
equation
  der(x) = u - x;
  y = x;
  when x > 100 then reinit(x, 0); end when;
end M;
"""


@pytest.fixture
def source(tmp_path):
    path = tmp_path / 'my "models"' / "M.mo"
    path.parent.mkdir()
    path.write_text(RESETTING, encoding="utf-16")
    return path


@pytest.fixture
def omc(tmp_path, monkeypatch):
    """Put the mock on the PATH. Afterwards, neither it nor a temporary file may be left."""
    home, scratch = tmp_path / "om", tmp_path / "scratch"
    mock_omc.install(home)
    scratch.mkdir()
    monkeypatch.setenv("PATH", f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    hide_installed_libraries(monkeypatch, tmp_path)
    yield home
    assert not list(scratch.iterdir())
    if (home / "pid").exists():
        wait_until(lambda: has_ended(int((home / "pid").read_text())))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def commands(omc):
    log = omc / "commands.log"
    return log.read_text().splitlines() if log.exists() else []


def test_auto_hands_over_what_the_built_in_exporter_refuses(omc, source):
    resources = source.with_name("Resources")
    resources.mkdir()
    (resources / "table.txt").write_text("1")
    build = build_fmu("M", source=source)
    assert (build.backend, build.path.read_text()) == ("openmodelica", "made by the mock")
    assert "when-equation" in build.warnings[0]
    assert build.warnings[1:] == ("OpenModelica warns of M: Warning: Initial values are guessed.",)
    assert "table.txt" in (omc / "loaded").read_text()

    wanted = ("setCommandLineOptions", "loadFile", "buildModelFMU")
    options, _, library, own, export = [c for c in commands(omc) if c.startswith(wanted)]
    assert options == 'setCommandLineOptions("--fmiFlags=s:cvode -n=2");'
    assert library.endswith('/PassiveNet/package.mo", uses=false);')
    assert own.count('"') == 2  # the quotes in the user's path do not reach omc
    assert export.startswith('buildModelFMU(M, version="2.0", fmuType="me_cs"')

    assert build_fmu("M", source=source) == build
    assert commands(omc).count(export) == 1
    (resources / "table.txt").write_text("2")
    assert build_fmu("M", source=source).path != build.path


def test_omc_is_left_alone_unless_it_is_needed_and_allowed(omc, source):
    assert build_fmu("PassiveNet.Agents.Vehicle").backend == "builtin"
    with pytest.raises(InputError, match="when-equation"):
        build_fmu("M", source=source, backend="builtin")
    assert commands(omc) == []


@pytest.mark.parametrize("call", ["loadFile", "buildModelFMU"])
def test_the_compilers_message_is_passed_on(call, omc, source, monkeypatch):
    monkeypatch.setenv("MOCK_OMC", call)
    source.write_text("model M end M;")
    with pytest.raises(InputError) as error:
        build_fmu("M", source=source, backend="openmodelica")
    said = f"{source}, line 3: Error: Trouble in {call}: ö\ufffd."
    assert error.value.cause == f"OpenModelica says: {said}"


def test_the_standard_library_is_loaded_in_order_and_nothing_is_downloaded(omc, source, tmp_path):
    source.write_text(
        'model M Modelica.Fluid.Pipe pipe; annotation(uses(Modelica(version = "4.0.0"))); end M;'
    )
    with pytest.raises(InputError, match=r"(?s)Modelica Standard Library 4\.0\.0.*Download"):
        build_fmu("M", source=source, backend="openmodelica")
    (omc / "commands.log").unlink()
    (folder := tmp_path / 'the "bücherei"').mkdir()
    for name in "Complex", "ModelicaServices", "Modelica":
        (folder / f"{name}.mo").write_text(f"package {name} package Fluid end Fluid; end {name};")
    build_fmu("M", source=source, backend="openmodelica", libraries=[folder])
    loaded = [c.rpartition("/")[2].partition(".")[0] for c in commands(omc) if "loadFile" in c]
    assert loaded == ["Complex", "ModelicaServices", "Modelica", "Source"]


@pytest.mark.parametrize("annotation", ["", 'annotation(uses(Other(version = "1.0")));'])
def test_a_missing_library_is_not_downloaded(annotation, omc, source):
    source.write_text(f"model M Real x = 1; {annotation} end M;")
    assert build_fmu("M", source=source, backend="openmodelica").path.exists()
    source.write_text(f"model M Other.Pipe pipe; {annotation} end M;")
    with pytest.raises(InputError, match=r"says: [^\n]*Other\.Pipe not found") as error:
        build_fmu("M", source=source, backend="openmodelica")
    assert not annotation or "--library" in error.value.remedy


def test_fmi_3_is_not_blamed_on_the_model(omc, source):
    with pytest.raises(InputError, match="Ask for FMI 2"):
        build_fmu("M", source=source, backend="openmodelica", fmi_version=3)


@pytest.mark.parametrize("tool", mock_omc.TOOLS)
def test_a_missing_tool_is_named(tool, omc, source, monkeypatch):
    monkeypatch.setenv("PATH", str(omc / "bin"))
    (omc / "bin" / tool).unlink()
    with pytest.raises(InputError, match=rf"(?s)machine: omc needs {tool} to .*Install {tool}"):
        build_fmu("M", source=source, backend="openmodelica")


def test_the_tools_beside_omc_are_found(omc, source, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("OPENMODELICAHOME", str(omc))
    assert build_fmu("M", source=source, backend="openmodelica").path.exists()


def test_the_model_exchange_side_runs_a_model_with_events(omc, source):
    def kind(**options):
        preparation = prepare([pn.ModelicaAgent("M", name="a", source=source, **options)])
        remarks = [text for text in preparation.warnings if "mishandles events" in text]
        return preparation.agents[0].spec.fmu.kind, len(remarks)

    indicators = 'numberOfEventIndicators="0"', 'numberOfEventIndicators="1"'
    edited(outside.mass_damper(), omc / "made.fmu", indicators)
    assert kind() == ("model-exchange", 1)
    assert kind(interface="co-simulation") == kind(step=0.1) == ("co-simulation", 0)
    assert not open_fmu(outside.mass_damper()).mishandles_events


def test_an_unknown_class_is_never_built(omc, source, monkeypatch):
    monkeypatch.setenv("MOCK_OMC", "unknown")
    with pytest.raises(InputError, match="no model Nothing"):
        build_fmu("Nothing", source=source, backend="openmodelica")
    assert not any(command.startswith("buildModelFMU") for command in commands(omc))


def test_a_crash_of_omc_is_noticed(omc, source, monkeypatch):
    monkeypatch.setenv("MOCK_OMC", "crash")
    with pytest.raises(RunError, match=r"(?s)omc failed.*Segmentation fault"):
        build_fmu("M", source=source, backend="openmodelica")


def test_a_hang_of_omc_ends_at_the_limit(omc, source, monkeypatch):
    monkeypatch.setenv("MOCK_OMC", "hang")
    monkeypatch.setattr(openmodelica, "TIMEOUT", 3.0)
    with pytest.raises(RunError, match="no answer in 3 s"):
        build_fmu("M", source=source, backend="openmodelica")


def test_omc_does_not_outlive_a_killed_python(omc, source, tmp_path):
    script = (
        "from fmu_tools.export import build_fmu;"
        f"build_fmu('M', source={str(source)!r}, backend='openmodelica')"
    )
    environment = {**os.environ, "MOCK_OMC": "hang", "TMPDIR": tempfile.gettempdir()}
    environment["PASSIVENET_CACHE"] = str(tmp_path / "cache")
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as python:
        try:
            wait_until(lambda: any("buildModelFMU" in command for command in commands(omc)))
        finally:
            python.kill()
    wait_until(lambda: has_ended(int((omc / "pid").read_text())))
    wait_until(lambda: not any((tmp_path / "scratch").iterdir()))


def test_what_omc_cannot_do_is_said_at_once(omc, source, monkeypatch):
    with pytest.raises(InputError, match="cannot be passed to omc"):
        build_fmu("'a\"); quit(); //'", source=source, backend="openmodelica")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    with pytest.raises(InputError, match="Install OpenModelica"):
        build_fmu("M", source=source, backend="openmodelica")
    assert commands(omc) == []
