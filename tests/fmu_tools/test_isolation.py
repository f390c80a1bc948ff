"""Instances that would disturb each other, and do not say so."""

# ruff: noqa: F811
import logging

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmu_tools.errors import InputError
from fmu_tools.runner import Runner
from tests.support.faulty import faulty_fmu, linked_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import instances, play, vehicle_truth

CARS = [{"c": 0.3, "w": 1.0, "v0": 2.0}, {"c": 4.0, "w": -0.5, "v0": -1.0}, {"c": 1.0}]
INPUTS = np.random.default_rng(0).uniform(-3, 3, (4, 3))
STEPS = [0.01, 0.5, 0.03, 2.0]


@pytest.mark.parametrize(
    ("kind", "version", "remedy"),
    [
        ((), 2, None),
        (("shared-state",), 2, "a copy of the library"),
        (("shared-state", "exchange"), 3, "a copy of the library"),
        (("shared-drag",), 3, "a copy of the library"),
        (("sticky",), 2, "a copy of the library"),
        (("once",), 2, "a process"),
        (("once", "exchange"), 3, "a process"),
    ],
)
def test_instances_are_kept_as_far_apart_as_they_need(runner, caplog, kind, version, remedy):
    specs = instances(faulty_fmu(*kind, fmi_version=version), *CARS)
    with caplog.at_level(logging.INFO):
        for _ in range(2):
            outputs = play(runner, specs, INPUTS, STEPS)
            assert_allclose(outputs, vehicle_truth(CARS, INPUTS, STEPS), atol=1e-7)
    said = [f"{specs[0].fmu.path.name}: each instance gets {remedy} of its own"] if remedy else []
    assert caplog.messages == said


@pytest.mark.parametrize("more", [(), ("leaks-keys",)])
def test_a_global_variable_that_acts_after_the_trial_is_not_shared(runner, more):
    specs, steps = instances(faulty_fmu("shared-drag-later", *more), *CARS), [6.0, 1.0, 1.0, 1.0]
    assert_allclose(play(runner, specs, INPUTS, steps), vehicle_truth(CARS, INPUTS, steps))


def test_state_outside_the_library_needs_a_process(runner):
    specs = instances(faulty_fmu("libc-noise"), *({**car, "noise": 0.1} for car in CARS))
    together = play(runner, specs, INPUTS, STEPS)
    assert_array_equal(together[:, 1:2], play(runner, specs[1:2], INPUTS[:, 1:2], STEPS))


def test_all_kinds_in_one_shard_restart_and_fail_one_by_one(runner):
    specs = [
        spec
        for kind in ((), ("shared-state",), ("once",))
        for spec in instances(faulty_fmu(*kind), {}, {"failure": "error", "fail_above": 5.0})
    ]

    def job(shard, emit):
        calm, free = np.ones(6), np.full(6, np.inf)
        shard.start(calm, free)
        shard.step(calm, 1.0)
        emit(shard.step(9 * calm, np.tile([0.0, 1.0], 3), tolerant=True))
        emit(sorted(shard.faults))
        emit(shard.step(calm, 1.0))
        shard.start(calm, free, which=np.arange(6) % 2 == 1)
        emit(shard.step(calm, 1.0))
        return shard.faults

    seen = []
    assert runner.run(job, specs, seen.append) == {}
    assert seen.pop(1) == [1, 3, 5]
    assert_allclose(seen, np.tile(np.tanh([[1, np.nan], [2, np.nan], [3, 1]]), 3))


def test_the_trial_is_made_once_for_each_content(runner):
    specs = instances(faulty_fmu("shared-state", "chatty"), {}, {})
    play(runner, specs, 1.0, [1.0])
    (finding,) = specs[0].fmu.folder.glob("trial-*.json")
    made = finding.stat().st_ino, finding.stat().st_mtime_ns
    with Runner() as later:
        assert_allclose(play(later, specs, [1.0, 0.0], [1.0])[-1], [np.tanh(1), 0])
    assert (finding.stat().st_ino, finding.stat().st_mtime_ns) == made


@pytest.mark.parametrize(
    ("kind", "version"),
    [
        (("deck-at-hand",), 2),
        (("deck-at-hand", "once", "exchange"), 3),
        (("deck-among-resources",), 3),
        (("deck-in-a-folder",), 2),
        (("checkpoints",), 2),
    ],
)
def test_each_instance_has_files_of_its_own(tmp_path, monkeypatch, kind, version):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "work").mkdir()
    for name in ("deck.txt", "work/deck.txt"):
        (tmp_path / name).write_text("left by an earlier run")
    specs = instances(faulty_fmu(*kind, fmi_version=version), *CARS)
    with Runner() as own:
        outputs = play(own, specs, INPUTS, STEPS, 0.5)
    assert_allclose(outputs, vehicle_truth(CARS, INPUTS, STEPS), atol=1e-7)
    assert [path.read_text() for path in tmp_path.rglob("*.*")] == ["left by an earlier run"] * 2
    assert not (specs[0].fmu.files / "resources" / "deck.txt").exists()


def test_files_are_still_found_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "here" / "data").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "here")
    names = ["a.csv", "data/b.csv", "../c.csv"]
    for name in names:
        (tmp_path / "here" / name).touch()
    path = faulty_fmu("reads-a-file", "typed", "once")
    with Runner() as own:
        outputs = play(own, instances(path, *({"text": name} for name in names)), 0.0, [50.0])
    assert_allclose(outputs[-1] ** 2, [len(name) for name in names])


def test_instances_that_nothing_can_part_are_refused(runner):
    with pytest.raises(InputError, match=r"'car0' and 'car1'.*disturb each other"):
        play(runner, instances(faulty_fmu("deck-far-away"), *CARS), INPUTS, STEPS)


@pytest.mark.parametrize("kind", ["helper", "unique", "libc-name"])
def test_fmus_do_not_get_each_others_libraries_or_symbols(kind):
    east, west = (instances(linked_fmu(kind, load), {}, {"w": 5.0}) for load in (4, -1))
    with Runner(workers=1) as own:
        assert_allclose(play(own, east + west, 0.0, [50.0])[-1], [2, 3, -1, 2])
        # The child keeps the libraries of one job when it begins the next.
        assert_allclose(play(own, east, 0.0, [50.0])[-1], [2, 3])
        assert_allclose(play(own, west, 0.0, [50.0])[-1], [-1, 2])


def test_an_fmu_with_a_helper_of_its_own_shares_the_process(runner):
    def job(shard, emit):
        shard.start(np.zeros(3), np.full(3, np.inf))
        return psutil.Process().children()

    specs = instances(linked_fmu("helper", 4), {}, {}) + instances(faulty_fmu(), {})
    assert runner.run(job, specs) == []


def test_no_change_to_the_floating_point_environment_outlasts_its_call(runner):
    kinds = [
        (("floats-in-new", "floats-in-free"), 2),
        (("floats-in-exit", "floats-in-step"), 3),
        (("floats-in-step", "exchange"), 2),
        ((), 2),
    ]
    specs = [instances(faulty_fmu(*kind, fmi_version=v), {})[0] for kind, v in kinds]

    def job(shard, emit):
        for _ in range(2):
            shard.start(np.ones(4), np.full(4, 0.1))
            outputs = shard.step(np.ones(4), 1.0)
        with np.errstate(divide="ignore"):
            return outputs, (outputs / 0).tolist(), (np.ones(1) + 1e-30).item()

    outputs, quotients, total = runner.run(job, specs)
    assert_allclose(outputs, np.tanh(1), rtol=1e-7)
    assert (quotients, total) == ([np.inf] * 4, 1.0)
