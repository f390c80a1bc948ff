"""Small models whose first lines give their right answers, and agents as engineers draw them."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import passivenet_fmi as pn
from fmu_tools.export import build_fmu
from fmu_tools.export.refusal import Refusal
from passivenet_fmi.cli import main
from tests.support.modelica import driven, export, hide_installed_libraries, simulate

CASES, PARTS = Path(__file__).with_name("cases"), Path(__file__).with_name("parts")
REFUSED = {
    "ConnectSizes": ("a.p and b.p are connected, and differ in size", 23),
    "FunctionArgument": ("a function as an argument", 14),
    "InheritedTwice": ("k is inherited, and is declared again", 8),
    "RepeatedModifier": ("k is given two values", 10),
}
ANSWERS = {
    path.stem: float(match[1])
    for path in sorted(CASES.glob("*.mo"))
    if (match := re.match(r"// Right answer: y = (\S+) at time 1", path.read_text()))
    and path.stem not in REFUSED
}


def build(name, **options):
    model = "GlobalName.Main" if name == "GlobalName" else name
    return build_fmu(model, source=CASES / f"{name}.mo", backend="builtin", **options).path


def test_no_case_is_left_out():
    assert {*ANSWERS, *REFUSED, "Gear", "Loop", "Rotor"} == {p.stem for p in CASES.iterdir()}


@pytest.mark.parametrize("name", ANSWERS)
def test_a_right_answer(name):
    assert simulate(build(name), "y", stop=1.0)["y"][-1] == pytest.approx(ANSWERS[name])


@pytest.mark.parametrize("name", REFUSED)
def test_a_clear_refusal(name):
    cause, line = REFUSED[name]
    with pytest.raises(Refusal, match=rf"(?s){name}\.mo, line {line}, .*{cause}.*OpenModelica"):
        build(name)


def test_types_constants_and_signals_need_no_library(monkeypatch, tmp_path):
    hide_installed_libraries(monkeypatch, tmp_path)
    rest = simulate(build("Rotor"), "y", stop=100.0, step=100.0, u=1.0)["y"][-1]
    assert rest == pytest.approx(0.71775, abs=1e-5)


def test_a_gear_between_two_inertias(tmp_path):
    out, source = tmp_path / "gear.fmu", CASES / "Gear.mo"
    arguments = ["--model", "Gear", "--out", out, "--library", PARTS]
    with pytest.raises(SystemExit, match="0"):
        main(["build", str(source), *map(str, arguments)])
    assert validate_fmu(str(out)) == []
    result = simulate(out, "y", u=1.0)
    assert result["y"] == pytest.approx(6 - 6 * np.exp(-result["time"] * 15 / 29), abs=1e-6)
    result = simulate(out, "y", u=1.0, **{"gear.ratio": 2.0})
    assert result["y"] == pytest.approx(8 / 3 * (1 - np.exp(-result["time"] * 5 / 8)), abs=1e-6)


def test_a_limited_controller():
    fmu = build("Loop", libraries=[PARTS])
    for u, rest in (1.0, 1.0), (3.0, 2.4):
        assert simulate(fmu, "y", stop=100.0, step=100.0, u=u)["y"][-1] == pytest.approx(rest)
    log = []
    with pytest.raises(FMICallException), driven(fmu, log=log, **{"pid.yMax": -2.0}):
        pass
    assert "yMax is -2" in log[0]


def test_a_network_of_geared_drives(tmp_path):
    shutil.copytree(PARTS, tmp_path / "parts")
    (tmp_path / "drives.csv").write_text("name,damper.d,formation\na,1.5,0\nb,3,1\nc,1,3\n")
    (tmp_path / "drives.toml").write_text(f"""
        goal.epsilon = 0.1
        graph.kind = "path"
        [[agents]]
        model = "Gear"
        source = {json.dumps(str(CASES / "Gear.mo"))}
        libraries = ["parts"]
        table = "drives.csv"
    """)
    result = pn.run(pn.load_scenario(tmp_path / "drives.toml"))
    incidence, formation = np.array([[1, 0], [-1, 1], [0, -1]]), np.array([0, 1, 3])
    laplacian = incidence * [edge.gain for edge in result.edges] @ incidence.T
    speeds = np.linalg.solve(np.diag([1.5, 3, 1]) / 9 + laplacian, laplacian @ formation)
    assert result.verdict == "met"
    assert result.error == pytest.approx(np.linalg.norm((speeds - formation) @ incidence), 1e-3)


def test_a_refusal_names_the_users_component_and_then_the_librarys_construct():
    text = """model M
        import Modelica.Mechanics.Rotational.Components.*;
        Inertia wheel(J = 1);
        Clutch clutch;
        Fixed ground;
      equation
        connect(wheel.flange_b, clutch.flange_a);
        connect(clutch.flange_b, ground.flange);
      end M;"""
    with pytest.raises(Refusal) as refusal:
        export(text, libraries=[PARTS])
    assert refusal.value.place.endswith("Model.mo, line 4, class M")
    assert re.search(
        r"when-equation, which comes with clutch .*Components\.Clutch", str(refusal.value)
    )
