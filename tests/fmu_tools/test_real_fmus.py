"""FMUs that other tools exported, against their known answers."""

# ruff: noqa: F811
import json
from dataclasses import asdict
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fmu_tools.errors import FmuError, InputError
from fmu_tools.inspection import Entry, inspect_fmu
from tests.support import outside
from tests.support.faulty import faulty_fmu
from tests.support.faulty_fixtures import report, runner  # noqa: F401
from tests.support.faulty_jobs import hold, instances, outcomes, play

SIDES = pytest.mark.parametrize("kind", ["co-simulation", "model-exchange"])


def springs(*stiffness, kind=None):
    values = ({"spring.c": c} for c in stiffness)
    return instances(outside.mass_damper(), *values, ports=("f", "y"), kind=kind)


@pytest.mark.parametrize(("kind", "step"), [("co-simulation", 1e-4), ("model-exchange", np.inf)])
def test_mass_damper_rests_where_its_spring_says(runner, capfd, kind, step):
    outputs = play(runner, springs(5e3, 2e4, kind=kind), [100.0, -300.0], [10.0], step)
    assert_allclose(outputs[-1], [-0.5 + 100 / 5e3, -0.5 - 300 / 2e4], atol=1e-8)
    assert capfd.readouterr() == ("", "")


def test_mass_damper_diverges_with_status_ok_and_is_caught(runner):
    assert abs(play(runner, springs(1e4), 0.0, [5.0], 0.002)[-1, 0]) > 1e3
    with pytest.raises(FmuError, match="NaN or has overflowed, though the status was OK"):
        play(runner, springs(1e4), 0.0, [1000.0], 0.002)


def test_a_lossless_oscillator_keeps_its_energy(runner):
    path, held = outside.gemseo_fmu("MassSpringSubSystem1"), {"k1": 3.0, "k2": 1.0, "m1": 1.0}
    specs = [
        *instances(path, held, ports=("x2", "x1"), kind="model-exchange"),
        *instances(path, held, ports=("x2", "v1"), kind="model-exchange"),
    ]
    time = np.arange(21) * 2.5
    truth = np.transpose([np.sin(2 * time) / 2, np.cos(2 * time)])
    assert_allclose(play(runner, specs, 0.0, np.diff(time)), truth, atol=2e-6)


@SIDES
def test_direct_feedthrough_with_no_state(runner, kind):
    specs = instances(
        outside.gemseo_fmu("add"), {"u2": 3, "add.k1": 2}, ports=("u1", "y"), kind=kind
    )
    assert play(runner, specs, [[1.0], [5.0]], [1e-9, 1e7]).tolist() == [[5], [5], [13]]


def test_an_fmi_3_model_that_never_settles(runner):
    others = {"int32": 1, "int64": 2**40, "boolean": False, "string": "x", "enumeration": "BLUE"}
    values = [{"increment": 1.0, **others}, {"increment": 3.0}]
    specs = instances(outside.gemseo_fmu("FMU3Model"), *values, ports=("input", "output"))
    assert_allclose(np.diff(play(runner, specs, 0.0, [1.0] * 4), axis=0), [[1, 3]] * 4)
    assert runner.warnings == []


def test_a_missing_shared_library_is_named(runner):
    with pytest.raises(InputError, match=r"needs the shared library libgfortran\.so\.3"):
        play(runner, instances(outside.jmodelica_fmu(), {}, ports=("Ti1", "T")), 0.0, [1.0])


@SIDES
def test_qfmu_instances_that_share_state_are_kept_apart(runner, kind):
    specs = instances(outside.qfmu_lag(), {}, {}, {}, ports=("u1", "y1"), kind=kind)
    inputs = np.array([1.0, -2.0, 0.0])
    for _ in range(2):
        outputs = play(runner, specs, inputs, [1.0, 2.0], 1e-3)
        assert_allclose(outputs, 2 * np.outer(1 - np.exp([0, -1 / 3, -1]), inputs), atol=1e-3)


def test_python_fmus_whose_modules_have_one_name_keep_their_own_models(runner):
    paths = outside.pythonfmu_cubic(2), outside.pythonfmu_cubic(3), outside.pythonfmu_cubic(2, 0.0)
    specs = [spec for path in paths for spec in instances(path, {}, {"w": 0.229})]
    for _ in range(2):
        outputs = play(runner, specs, [0.547, 1.0] * 3, [1.0] * 40)
        assert_allclose(outputs[-1], [0.453, 0.771, 0.453, 0.771, 0.547, 1.229], atol=1e-3)


def test_1200_instances_of_an_openmodelica_fmu(runner):
    stiffness = np.linspace(5e3, 2e4, 1200)
    specs = springs(*stiffness.tolist())
    job = partial(hold, h=1e-3, max_step=1e-4)
    rounds = [outcomes(runner, job, specs, [(100.0, 2)] * 1200) for _ in range(2)]
    assert rounds[0][0][1] != rounds[1][0][1]

    def whole(shard, emit):
        inputs, limits = np.full(1201, 100.0), np.full(1201, 1e-4)
        dampers = np.arange(1201) < 1200
        for _ in range(2):
            shard.start(inputs, limits, which=dampers)
        # No thread key is left by now, unless some were kept for libraries that come later.
        shard.start(inputs, limits, which=~dampers)
        shard.step(inputs, 1e-3)
        return shard.step(inputs, 1e-3)

    outputs = runner.run(whole, specs + instances(outside.gemseo_fmu("add"), {}, ports=("u1", "y")))
    assert outputs[-1] == 100.0
    assert outputs[:-1].tolist() == [y for y, _ in rounds[0]] == [y for y, _ in rounds[1]]
    assert (np.diff(outputs[:-1]) < 0).all()


def test_inspecting_an_fmu_that_runs():
    found = inspect_fmu(outside.mass_damper())
    assert (found.runs_here, found.why_not, found.warnings) == (True, None, ())
    assert (found.fmi_version, found.kinds) == (2, ("co-simulation", "model-exchange"))
    assert [(entry.name, entry.unit) for entry in found.inputs] == [("f", "N")]
    assert {entry.name: entry.start for entry in found.parameters}["spring.c"] == 10000
    assert json.loads(json.dumps(asdict(found), allow_nan=False))["tool"].startswith("OpenModelica")


def test_inspecting_arrays():
    found = inspect_fmu(faulty_fmu("typed", fmi_version=3))
    assert [entry.name for entry in found.outputs][2:6] == [
        "ys[1,1]",
        "ys[1,2]",
        "ys[1,3]",
        "ys[2,1]",
    ]
    assert Entry("weights", "Float64", None, (0.0, 0.0), None, None, "") in found.parameters


@pytest.mark.parametrize(
    ("path", "reason"),
    [
        (partial(outside.jmodelica_fmu, "win32"), "whose 32-bit code cannot be run"),
        (outside.jmodelica_fmu, "libgfortran.so.3"),
        (partial(faulty_fmu, "unlicensed"), "no licence server answers"),
    ],
)
def test_inspecting_an_fmu_that_does_not_run(path, reason):
    found = inspect_fmu(path())
    assert not found.runs_here
    assert reason in found.why_not
    assert found.remedy
    assert found.inputs
