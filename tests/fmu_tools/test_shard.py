"""The `Shard` contract and the standard's rules, which the test FMU checks in every test."""

# ruff: noqa: F811
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmu_tools.archive import open_fmu
from fmu_tools.errors import FmuError, InputError
from fmu_tools.runner import Runner
from tests.support.faulty import (
    INTEGER_TYPES,
    edited,
    faulty_fmu,
    library_entry,
    pack,
    unpacked,
)
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, play, vehicle_truth

CARS = [{"c": 0.3, "w": 1.0, "v0": 2.0}, {"c": 4.0, "w": -0.5, "v0": -1.0}, {}]
INPUTS = np.random.default_rng(0).uniform(-3, 3, (12, 3))
STEPS = [0.001, 0.002, 0.5, 0.03, 2.0, 0.25] * 2
VERSIONS = pytest.mark.parametrize("version", [2, 3])


@VERSIONS
@pytest.mark.parametrize("kind", ["chatty", "exchange", "fixed", "sources"])
def test_every_kind_follows_the_equation(runner, capfd, kind, version):
    specs = instances(faulty_fmu(kind, fmi_version=version), *CARS)
    outputs = play(runner, specs, INPUTS, STEPS, 1e-3 if kind == "fixed" else np.inf)
    assert_allclose(outputs, vehicle_truth(CARS, INPUTS, STEPS), atol=2e-7)
    assert specs[0].fmu.constant_step == (kind == "fixed")
    assert specs[0].fmu.warnings == ()
    assert capfd.readouterr() == ("", "")


def test_the_test_fmu_does_notice_broken_rules(runner, report):
    path = faulty_fmu()

    def careless_master(shard, emit):
        from fmpy import extract, instantiate_fmu, read_model_description

        description = read_model_description(path, validate=False)
        for mistake in (
            lambda fmu: (fmu.setReal([1], [1.0]), fmu.getReal([2])),
            lambda fmu: fmu.doStep(0.5, 0.1),
            lambda fmu: fmu.doStep(0.0, 0.0),
            lambda fmu: fmu.doStep(0.0, 2.0),
            lambda fmu: fmu.setReal([5], [1.0]),
        ):
            fmu = instantiate_fmu(extract(path), description)
            fmu.setupExperiment()
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
            try:
                mistake(fmu)
            except Exception as error:
                emit(str(error))

    refusals = []
    with Runner() as own:
        own.run(careless_master, [], refusals.append)
    broken = report.read_text().splitlines()
    report.unlink()
    assert len(refusals) == 5
    expected = ("a get follows", "not contiguous", "longer than zero", "stop time", "not allowed")
    assert all(words in line for words, line in zip(expected, broken, strict=True))


@VERSIONS
@pytest.mark.parametrize("kind", [(), ("exchange",)])
def test_the_first_output_sees_the_parameters_and_the_input(runner, kind, version):
    specs = instances(faulty_fmu(*kind, fmi_version=version), {"v0": 2.0, "feedthrough": 0.5})
    assert play(runner, specs, 3.0, [0.0]).tolist() == [[3.5], [3.5]]


def test_each_instance_has_its_own_step_and_the_fewest_substeps(runner):
    specs = instances(faulty_fmu(), {}, {}, {}, {}, ports=("u", "steps"))
    steps = [np.array([0.0, 0.1 + 0.2, 0.31, 1e3])]
    assert play(runner, specs, 1.0, steps, [0.1, 0.1, 0.1, np.inf])[-1].tolist() == [0, 3, 4, 1]


def test_a_single_euler_step_is_wrong_and_a_million_substeps_are_right(runner):
    specs = instances(faulty_fmu("euler"), {}, {})
    coarse, fine = play(runner, specs, 1.0, [2.0], [np.inf, 2e-6])[-1]
    assert coarse == 2.0
    assert fine == pytest.approx(np.tanh(2.0), abs=1e-6)


@VERSIONS
def test_a_constant_step_counts_ticks_and_does_not_drift(runner, version):
    specs = instances(faulty_fmu("fixed", fmi_version=version), {}, ports=("u", "steps"))
    steps = [0.03, 0.03, 0.03, 0.03, 0.04, *[0.0707] * 5000]
    taken = play(runner, specs, np.arange(len(steps))[:, None] % 2, steps, 0.1)[1:, 0]
    assert taken[:5].tolist() == [0, 1, 1, 1, 2]
    assert np.abs(taken - np.cumsum(steps) / 0.1).max() <= 0.5 + 1e-9


def test_the_default_stop_time_does_not_hold_and_the_given_one_is_never_passed(runner):
    specs = instances(faulty_fmu(), {})
    assert play(runner, specs, 4.0, [1e12, 1e-9])[-1, 0] == pytest.approx(2.0)
    with pytest.raises(FmuError, match="stop time"):
        play(runner, specs, 4.0, [2e15])


def test_starting_some_instances_leaves_the_others_and_never_resets(runner):
    def job(shard, emit):
        u, free = np.ones(2), np.full(2, np.inf)
        shard.start(u, free)
        moved = shard.step(u, 1.0)
        kept = moved.copy()
        restarted = shard.start(u, free, which=np.array([False, True]))
        return moved, kept, restarted, shard.step(u, 1.0)

    # In this FMU a reset keeps the old state, and saving the state, though declared, crashes.
    moved, kept, restarted, last = runner.run(job, instances(faulty_fmu(), {}, {}))
    assert_array_equal(moved, kept)
    assert_allclose([restarted, last], np.tanh([[1, 0], [2, 1]]))


@pytest.mark.parametrize("h", [-1.0, np.nan, np.array([np.nan])])
def test_a_step_that_is_no_length_never_reaches_the_fmu(runner, h):
    def job(shard, emit):
        shard.start(np.ones(1), np.full(1, np.inf))
        try:
            shard.step(np.ones(1), h)
        except ValueError as error:
            return str(error)

    assert runner.run(job, instances(faulty_fmu(), {})) == "a step is negative or NaN"


def test_parameters_of_every_type(runner):
    lag = {"c": 0, "d": 1, "flag": True, "text": "Grüße", "failure": "none"}
    integers = {name.lower(): 10 * (-1) ** (name[0] == "I") + 2 for name in INTEGER_TYPES}
    third = {**lag, **integers, "blob": "00ff", "u32": 0.5, "size": 3, "weights": [1, 2, 3.5]}
    specs = instances(
        faulty_fmu("typed", fmi_version=3),
        third,
        {**lag, "weights[2]": np.float32(4), "us": np.array([1, 2, 3]), "us[3]": 0},
    ) + instances(faulty_fmu("typed"), {**lag, "int32": np.int64(-5), "pair": [2, 3]})
    common = 1 + len("Grüße".encode())
    expected = [16 + 255 + 0.5 + 15.5, 8 + 21, 0]
    assert_allclose(play(runner, specs, 0.0, [100.0])[-1], np.add(expected, common))


@pytest.mark.parametrize("kind", [(), ("exchange",)])
def test_single_precision_ports_and_elements_of_row_major_arrays(runner, kind):
    path, lag = faulty_fmu("typed", *kind, fmi_version=3), {"c": 0, "d": 1}
    specs = instances(path, lag, ports=("u32", "y32"))
    specs += instances(path, lag, {**lag, "us[3]": 2}, ports=("us[2]", "ys[2,1]"))
    outputs = play(runner, specs, [[1, 2, 3], [0.1, 0.1, 0.1]], [1.0, 100.0])[-1]
    assert outputs[0] == np.float32(0.1)
    assert_allclose(outputs[1:], [4 * 1, 4 * 201], rtol=1e-8)


@VERSIONS
def test_spaces_and_accents_in_paths_and_names(tmp_path, monkeypatch, version):
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path / "mémoire cachée 100%"))
    path = edited(faulty_fmu("shared-state", fmi_version=version), tmp_path / "Zoë's FMUs/a b.fmu")
    with Runner() as own:
        outputs = play(own, instances(path, {}, {}, name="%s%n/é "), 1.0, [1.0])
    assert_allclose(outputs[-1], np.tanh(1))


def renamed(tmp_path):
    entries = unpacked(faulty_fmu())
    entries[library_entry().replace("Faulty", "libcar")] = entries.pop(library_entry())
    entries[library_entry().replace("Faulty", "libhelper")] = b"another library"
    return pack(entries, tmp_path / "car.fmu")


def backslashed(tmp_path):
    entries = {name.replace("/", "\\"): data for name, data in unpacked(faulty_fmu()).items()}
    return pack({"binaries\\": "", **entries}, tmp_path / "car.fmu")


def off_schema(tmp_path):
    faults = [
        ('name="v" ', 'name="v" colour="red" causality="input" variability="fixed" '),
        ('<Real derivative="4"', '<Real derivative="0" declaredType="Nowhere" min="low"'),
        ('<Unknown index="3"/>', '<Unknown index="300"/>'),
    ]
    return edited(faulty_fmu(), tmp_path / "car.fmu", *faults)


def latin(tmp_path):
    return edited(faulty_fmu(), tmp_path / "car.fmu", ('Name="Faulty"', b'Name="V\xe9hicule"'))


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (renamed, "libcar.so is not named after the model identifier"),
        (backslashed, "backslashes"),
        (off_schema, "breaks the schema at line 10"),
        (latin, "encoding"),
        (lambda _: faulty_fmu("minimal"), "lacks fmi2CancelStep"),
        (lambda _: faulty_fmu("minimal", "exchange", fmi_version=3), "lacks fmi3"),
    ],
)
def test_sloppy_fmus_run_with_a_warning(runner, tmp_path, make, warning):
    path = make(tmp_path)
    runner.warnings.clear()
    outputs = play(runner, instances(path, {"v0": 1e-9}), 1.0, [1.0])
    assert outputs[-1, 0] == pytest.approx(np.tanh(1))
    (said,) = (*open_fmu(path).warnings, *runner.warnings)
    assert warning in said
    assert path.name in said


def test_a_library_that_cannot_be_loaded_leaves_the_working_folder_alone(runner, tmp_path):
    entries = unpacked(faulty_fmu())
    junk = pack({**entries, library_entry(): bytes(1000)}, tmp_path / "junk.fmu")

    def job(shard, emit):
        try:
            shard.start(np.ones(1), np.ones(1))
        except InputError as error:
            return error.cause, os.getcwd()  # noqa: PTH109

    cause, folder = runner.run(job, instances(junk, {}))
    assert "cannot be loaded" in cause
    assert os.path.samefile(folder, ".")  # noqa: PTH121
    lame = entries[library_entry()].replace(b"fmi2DoStep", b"fmi2DoStop")
    specs = instances(pack({**entries, library_entry(): lame}, tmp_path / "lame.fmu"), {})
    assert "lacks fmi2DoStep" in runner.run(job, specs)[0]


def test_without_a_compiler_the_numbers_are_the_same_to_the_last_bit(runner, tmp_path, monkeypatch):
    events = {"c": 0.3, "w": 3.0, "ceiling": 1.5, "kick_time": 0.7}
    specs, limits = [], []
    for version in (2, 3):
        for kind, limit in (
            ("euler", 0.07),
            ("fixed", 0.02),
            ("exchange", np.inf),
            ("exchange", 0.1),
        ):
            specs += instances(faulty_fmu(kind, fmi_version=version), CARS[1], events)
            limits += [limit] * 2
    specs += instances(faulty_fmu("typed", fmi_version=3), {"us[1]": 1}, ports=("u32", "ys[1,2]"))
    for kind in ("multiples", "input-clock exchange", "hours floats-in-step"):
        specs += instances(faulty_fmu(*kind.split(), fmi_version=3), {"ceiling": 0.5})
    specs += instances(faulty_fmu("discards-to-stop"), {"failure": "stop", "fail_after": 1.0})
    for failure in ("nan", "discard", "error"):
        for kind in ((), ("exchange",)):
            specs += instances(faulty_fmu(*kind), {"failure": failure, "fail_after": 1.0})
    limits = np.array(limits + [np.inf] * (len(specs) - len(limits)))
    inputs = np.random.default_rng(2).uniform(-2, 2, (len(STEPS), len(specs)))
    steps = STEPS

    def job(shard, emit):
        rows = [shard.start(inputs[0], limits)]
        rows += [shard.step(u, h, tolerant=True) for u, h in zip(inputs, steps, strict=True)]
        return rows, {index: (e.cause, e.call, e.time) for index, e in shard.faults.items()}

    native, native_faults = runner.run(job, specs)
    assert not any("FMPy" in warning for warning in runner.warnings)
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    with Runner() as plain:
        outputs, faults = plain.run(job, specs)
    assert_array_equal(outputs, native)
    assert faults == native_faults
    assert len(faults) == 7
    (warning,) = plain.warnings
    assert "stepped through FMPy" in warning
    assert "pip install ziglang" in warning
