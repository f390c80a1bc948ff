import shutil
import zipfile
from pathlib import Path

import fmpy
import pytest
from lxml import etree

from benchmarks.fmus import build_vehicle
from fmu_tools.archive import open_fmu
from fmu_tools.errors import InputError
from passivenet_fmi.export.design import export_ssp
from passivenet_fmi.report.record import AgentResult
from passivenet_fmi.report.write import to_json
from tests.support.exported import agent, path_result
from tests.support.libcosim import run_ssp

SCHEMAS = Path(fmpy.__file__).parent / "ssp" / "schema"

# Only descriptions: the export never runs an agent.
FMI2 = """<fmiModelDescription fmiVersion="2.0" modelName="m" guid="g">{side}
<TypeDefinitions><SimpleType name="Mode"><Enumeration>
<Item name="slow" value="1"/><Item name="fast" value="2"/></Enumeration></SimpleType>
</TypeDefinitions><ModelVariables>
<ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="y" valueReference="1" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="x" valueReference="2" initial="exact"><Real start="0"/></ScalarVariable>
<ScalarVariable name="k" valueReference="3" {p}><Real start="1"/></ScalarVariable>
<ScalarVariable name="n" valueReference="4" {p}><Integer start="1"/></ScalarVariable>
<ScalarVariable name="on" valueReference="5" {p}><Boolean start="false"/></ScalarVariable>
<ScalarVariable name="note" valueReference="6" {p}><String start=""/></ScalarVariable>
<ScalarVariable name="mode" valueReference="7" {p}><Enumeration declaredType="Mode" start="1"/>
</ScalarVariable></ModelVariables><ModelStructure/></fmiModelDescription>"""
FMI3 = """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="g">{side}
<ModelVariables><Float64 name="u" valueReference="0" causality="input" start="0"/>
<Float64 name="y" valueReference="1" causality="output"/>
<Float64 name="ys" valueReference="2" causality="output"><Dimension start="2"/></Float64>
<Float64 name="table" valueReference="3" {p} start="1 2"><Dimension start="2"/></Float64>
<Int64 name="seed" valueReference="4" {p} start="0"/>
</ModelVariables><ModelStructure/></fmiModelDescription>"""


def described(path, xml=FMI2, side="CoSimulation", flags="", binary=True):
    text = xml.format(
        side=f'<{side} modelIdentifier="m" {flags}/>', p='causality="parameter" variability="fixed"'
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", text)
        if binary:
            archive.writestr("binaries/win32/m.dll", "")
    return path


@pytest.fixture(scope="module")
def vehicle(tmp_path_factory):
    return build_vehicle(tmp_path_factory.mktemp("vehicle"))


@pytest.fixture
def export(tmp_path):
    def export(result):
        (tmp_path / "result.json").write_text(to_json(result))
        return export_ssp(tmp_path, tmp_path / "out.ssp")

    return export


def pair(fmu, origin=(), **fields):
    return path_result([agent("a", fmu, origin=origin), agent("b", fmu)], [5.0], **fields)


def structure(folder):
    """The archive's system, which must satisfy the standard's schemas."""
    with zipfile.ZipFile(folder / "out.ssp") as archive:
        root = etree.fromstring(archive.read("SystemStructure.ssd"))
        sources = {component.get("source") for component in root.iterfind(".//{*}Component")}
        assert {"SystemStructure.ssd", *sources} == set(archive.namelist())
    etree.XMLSchema(file=SCHEMAS / "SystemStructureDescription.xsd").assertValid(root)
    for values in root.iterfind(".//{*}ParameterSet"):
        etree.XMLSchema(file=SCHEMAS / "SystemStructureParameterValues.xsd").assertValid(values)
    return root


def stated_step(folder):
    algorithm = structure(folder).find(".//{*}FixedStepAlgorithm")
    return None if algorithm is None else float(algorithm.get("baseStepSize"))


def test_libcosim_runs_it_whatever_the_agents_are_called(vehicle, export, tmp_path):
    names = ["coupling", 'Zoë\'s <car> & "van".1']
    # With no drag, opposite winds are balanced where gain * (y1 - y2) = w, about the mean start.
    cars = [
        agent(name, vehicle, origin={"parameters": {"c": 0, "w": wind, "v0": 3}})
        for name, wind in zip(names, (1.0, -1.0), strict=True)
    ]
    assert export(path_result(cars, [5.0], name="a <b>\x07")) == ()
    assert [c.get("name") for c in structure(tmp_path).iterfind(".//{*}Component")][:2] == names
    outputs = run_ssp(tmp_path / "out.ssp", 5.0, [(name, "y") for name in names])
    assert outputs == pytest.approx([3.1, 2.9])


def test_values_are_bound_with_their_variables_types(export, tmp_path):
    values = {"k": 2, "n": 3, "on": True, "note": 'a "<&>"\nb', "mode": 2, "x": 0.5}
    warnings = export(pair(described(tmp_path / "my model #1.fmu"), {"parameters": values}))
    bound = {
        item.get("name"): (etree.QName(item[0]).localname, item[0].get("value"))
        for item in structure(tmp_path).iterfind(".//{*}Parameter")
    }
    assert bound == {
        "k": ("Real", "2.0"),
        "n": ("Integer", "3"),
        "on": ("Boolean", "true"),
        "note": ("String", 'a "<&>"\nb'),
        "mode": ("Enumeration", "fast"),
        "x": ("Real", "0.5"),
    }
    assert len(warnings) == 2
    assert "enumeration 'mode'" in warnings[0]
    assert "'x' is set but is no parameter" in warnings[1]


@pytest.mark.parametrize(
    ("form", "origin", "words"),
    [
        ({"xml": FMI3}, {"parameters": {"table": [1.0, 2.0]}}, "FMI 3"),
        ({"side": "ModelExchange"}, {}, "model exchange"),
        ({}, {"kind": "model-exchange"}, "may be too long"),
        ({"binary": False}, {}, "no binary"),
        ({"flags": 'canBeInstantiatedOnlyOncePerProcess="true"'}, {}, "one instance"),
        ({"flags": 'fixedInternalStepSize="0.002"'}, {}, "no multiple of its own step"),
        ({}, {"output": "x"}, "not declared as an output"),
    ],
)
def test_what_other_masters_may_not_run_is_warned_of(form, origin, words, export, tmp_path):
    (warning,) = export(pair(described(tmp_path / "m.fmu", **form), origin))
    assert warning.startswith("m.fmu: ")
    assert words in warning
    structure(tmp_path)


def test_different_fmus_with_one_name_and_guid(export, tmp_path):
    (tmp_path / "new").mkdir()
    old, new = described(tmp_path / "m.fmu"), described(tmp_path / "new/m.fmu", FMI2 + "\n")
    (warning,) = export(path_result([agent("a", old), agent("b", new)], [1.0]))
    assert "one GUID" in warning
    assert len({c.get("source") for c in structure(tmp_path).iterfind(".//{*}Component")}) == 3


@pytest.mark.parametrize(
    ("period", "safe", "step"), [(0.013, None, 0.005), (0.2, None, 0.1), (0.013, 3e-4, 3e-4)]
)
def test_the_step_is_stable_and_safe(period, safe, step, vehicle, export, tmp_path):
    assert export(pair(vehicle, {"step": safe}, delayed_sample_period=period)) == ()
    assert stated_step(tmp_path) == step


def test_no_step_is_stated_where_none_is_stable(vehicle, export, tmp_path):
    verdict, step = export(pair(vehicle, delayed_sample_period=None, verdict="not-settled"))
    assert "not-settled" in verdict
    assert "lag controller" in step
    assert stated_step(tmp_path) is None


def test_a_cubic_controller_gets_a_step_for_its_largest_error(vehicle, export, tmp_path):
    cars = [agent("a", vehicle, origin={"parameters": {"v0": 4.0}}), agent("b", vehicle)]
    cubic = {"kind": "cubic", "parameters": {"weight": 2.0}}
    # Two integrators at gain 5 with a step of delay are stable up to 1 / (2 * 5) s.
    result = path_result(cars, [5.0], controller=cubic, delayed_sample_period=0.1)
    (warning,) = export(result)
    assert "only near the steady state" in warning

    (tmp_path / "trajectory.csv").write_text("time,a,b\n0,4,0\n1,0.7,0.7\n")
    assert export(result) == ()
    assert stated_step(tmp_path) == 5e-4
    first, second = run_ssp(tmp_path / "out.ssp", 2.0, [("a", "y"), ("b", "y")])
    assert first == pytest.approx(second, abs=1e-6)


def test_a_moved_fmu_comes_from_the_cache_and_a_changed_one_is_refused(vehicle, export, tmp_path):
    fmu = Path(shutil.copy(vehicle, tmp_path / "car.fmu"))
    result = pair(fmu)
    open_fmu(fmu)
    export(result)
    first = (tmp_path / "out.ssp").read_bytes()
    fmu.unlink()
    export(result)
    assert (tmp_path / "out.ssp").read_bytes() == first

    described(fmu)
    with pytest.raises(InputError, match=r"agent 'a'.*has changed since the run"):
        export(result)
    assert (tmp_path / "out.ssp").read_bytes() == first


def test_an_fmu_that_is_nowhere(export, tmp_path):
    result = pair(described(tmp_path / "m.fmu", FMI2 + "<!-- never opened -->"))
    (tmp_path / "m.fmu").unlink()
    with pytest.raises(InputError, match="is gone, and the cache has no copy"):
        export(result)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda fmu: pair(fmu, controller={"kind": "custom"}), "Python code"),
        (lambda fmu: path_result([agent("a", fmu), AgentResult(name="rig")], [1.0]), "'rig'.*samp"),
        (lambda fmu: path_result([agent("a", fmu), agent("b", fmu)], [None]), "no gains"),
        (lambda fmu: path_result([agent("a\x1b", fmu), agent("b", fmu)], [1.0]), "XML cannot hold"),
        (lambda fmu: pair(fmu, {"output": "ys[2]"}), "no scalar variable"),
        (
            lambda fmu: pair(fmu, {"parameters": {"table": [1.0, 3.0]}}),
            "'table' is set to an array",
        ),
        (lambda fmu: pair(fmu, {"parameters": {"seed": 2**40}}), "'seed'.*cannot hold"),
        (lambda fmu: pair(fmu, controller={"kind": "lag"}), "not those that a run writes"),
        (lambda fmu: pair(fmu, delayed_sample_period=0.0), "not those that a run writes"),
    ],
)
def test_what_cannot_be_exported_is_refused(make, words, export, tmp_path):
    with pytest.raises(InputError, match=words):
        export(make(described(tmp_path / "m.fmu", FMI3)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.fmu", "result.json"]


def test_bad_places(vehicle, tmp_path):
    with pytest.raises(InputError, match=r"no result\.json"):
        export_ssp(tmp_path, tmp_path / "out.ssp")
    (tmp_path / "result.json").write_text(to_json(pair(vehicle)))
    with pytest.raises(InputError, match=r"ends in \.ssp"):
        export_ssp(tmp_path, tmp_path / "result.json")
    with pytest.raises(InputError, match="cannot be written"):
        export_ssp(tmp_path, tmp_path / "result.json" / "out.ssp")
