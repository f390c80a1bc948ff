"""Instances that would disturb each other, and do not say so."""

# ruff: noqa: F811
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fmu_tools.runner import Runner
from tests.support.faulty import faulty_fmu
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
