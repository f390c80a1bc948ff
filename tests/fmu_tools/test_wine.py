"""Windows FMUs under the real Wine keep the `Shard` contract, and are supervised like any other."""

# ruff: noqa: F811
import logging

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from fmu_tools.errors import FmuError, InputError
from fmu_tools.inspection import inspect_fmu
from fmu_tools.reading.host import WINDOWS
from fmu_tools.runner import Runner
from fmu_tools.shard import ShardLost
from fmu_tools.wine.programs import wine_program
from tests.support.faulty import (
    INTEGER_TYPES,
    faulty_fmu,
    library_entry,
    linked_windows_fmu,
    pack,
    unpacked,
)
from tests.support.faulty_fixtures import is_gone, no_rule_broken, report, runner, wait_until  # noqa: F401
from tests.support.faulty_jobs import (
    MIXED_PORTS,
    hold,
    instances,
    mixed_truth,
    outcomes,
    play,
    vehicle_truth,
)
from tests.support.outside import share_wine_prefix

CARS = [{"c": 0.3, "w": 1.0, "v0": 2.0}, {"c": 4.0, "w": -0.5, "v0": -1.0}, {"c": 1.0}]
INPUTS = np.random.default_rng(0).uniform(-3, 3, (4, 3))
STEPS = [0.01, 0.5, 0.03, 2.0]


def windows(*kind, version=2):
    return faulty_fmu("windows", *kind, fmi_version=version)


def patched(path, out, old, new):
    """Copy an FMU, with a name among its DLL's imports replaced."""
    entries, entry = unpacked(path), library_entry(2, WINDOWS)
    assert len(old) == len(new) and old in entries[entry]
    return pack({**entries, entry: entries[entry].replace(old, new)}, out)


def failure_of(runner, path, failure):
    values = {"failure": failure, "fail_after": 1.0}
    specs = instances(faulty_fmu(), {}, name="native") + instances(path, {}, values, {})
    with pytest.raises(FmuError) as caught:
        play(runner, specs, 1.0, [0.25] * 8)
    assert (caught.value.agent, caught.value.time) == ("car1", pytest.approx(1.0, abs=0.01))
    return caught.value


@pytest.mark.parametrize(
    ("kind", "version", "remedy"),
    [
        (("chatty", "floats-in-step"), 2, None),
        (("resets-in-enter", "exchange"), 3, None),
        (("shared-state", "exchange"), 2, "a copy of the library"),
        (("once",), 3, "a process"),
    ],
)
def test_windows_and_linux_instances_follow_the_equation_in_one_shard(
    runner, caplog, capfd, kind, version, remedy
):
    specs = instances(windows(*kind, version=version), *CARS)
    specs[1:2] = instances(faulty_fmu(), CARS[1], name="native")
    with caplog.at_level(logging.INFO):
        outputs = play(runner, specs, INPUTS, STEPS)
    assert_allclose(outputs, vehicle_truth(CARS, INPUTS, STEPS), atol=1e-7)
    said = [f"{specs[0].fmu.path.name}: each instance gets {remedy} of its own"] if remedy else []
    assert [message for message in caplog.messages if "each instance" in message] == said
    assert capfd.readouterr() == ("", "")


def test_many_hosts_start_at_once(runner):
    specs = instances(windows("once", version=3), *({"w": float(w)} for w in range(12)))
    assert_allclose(play(runner, specs, 0.0, [50.0])[-1] ** 2, range(12))


def test_a_step_of_a_whole_shard_is_one_exchange():
    def job(shard, emit):
        shard.start(np.ones(50), np.full(50, 0.01))
        shard.step(np.ones(50), 1.0)
        before = psutil.Process().io_counters().write_count
        outputs = shard.step(np.ones(50), 1.0)
        return psutil.Process().io_counters().write_count - before, outputs

    with Runner(workers=1) as own:
        writes, outputs = own.run(job, instances(windows(), *[{}] * 50))
    assert writes == 1
    assert_allclose(outputs, np.tanh(2))


def test_values_of_every_type_and_array_ports(runner):
    lag = {"c": 0, "d": 1, "flag": True, "text": "Grüße"}
    integers = {name.lower(): 10 * (-1) ** (name[0] == "I") + 2 for name in INTEGER_TYPES}
    third = {**lag, **integers, "blob": "00ff", "u32": 0.5, "size": 3, "weights": [1, 2, 3.5]}
    path = windows("typed", version=3)
    specs = instances(path, third) + instances(
        path, {**lag, "us[3]": 2}, ports=("us[2]", "ys[2,1]")
    )
    common = 1 + len("Grüße".encode())
    expected = [common + 1 + 16 + 255 + 0.5 + 15.5, 4 * (common + 210)]
    assert_allclose(play(runner, specs, 1.0, [100.0])[-1], expected)


@pytest.mark.parametrize(("kind", "version"), [((), 2), (("exchange",), 3)])
def test_variables_are_set_and_read_while_it_runs(runner, kind, version):
    def job(shard, emit):
        shard.start(np.ones(2), np.full(2, np.inf))
        shard.step(np.ones(2), 0.5)
        shard.set({1: {"w": 2.0}})
        shard.step(np.ones(2), 1.5)
        return shard.read(dict.fromkeys(range(2), ("v", "w")))

    read = runner.run(job, instances(windows("tunable", *kind, version=version), {}, {}))
    speeds = vehicle_truth([{}, {}], [[1, 1], [1, 3]], [0.5, 1.5])[-1]
    assert_allclose([read[0], read[1]], [[speeds[0], 0], [speeds[1], 2]], atol=1e-7)


def test_an_input_clock_ticks_as_it_does_natively(runner):
    kind = "input-clock", "exchange"
    specs = instances(windows(*kind, version=3), {}) + instances(
        faulty_fmu(*kind, fmi_version=3), {}
    )
    outputs = play(runner, specs, INPUTS[:, :1], STEPS)
    assert_allclose(outputs[:, 0], outputs[:, 1], atol=1e-8)
    assert np.ptp(outputs[:, 0]) > 0.1


@pytest.mark.parametrize("values", [{"w": 2.0}, {"text": "winter"}])
def test_a_lost_value_is_refused(runner, values):
    (name,) = values
    with pytest.raises(InputError, match=f"agent 'car1'.*does not keep the value of '{name}'"):
        play(runner, instances(windows("resets-in-exit", "typed"), {}, values), 1.0, STEPS)


@pytest.mark.parametrize("more", [(), ("leaks-keys",)])
def test_a_global_variable_that_acts_after_the_trial_is_not_shared(runner, more):
    specs, steps = instances(windows("shared-drag-later", *more), *CARS), [6.0, 1.0, 1.0, 1.0]
    assert_allclose(play(runner, specs, INPUTS, steps), vehicle_truth(CARS, INPUTS, steps))


def test_each_instance_has_files_of_its_own_whatever_the_paths(tmp_path, monkeypatch):
    share_wine_prefix(cache := tmp_path / "mémoire 100%")
    monkeypatch.setenv("PASSIVENET_CACHE", str(cache))
    monkeypatch.chdir(cache)
    (cache / "my wine").symlink_to(wine_program())
    monkeypatch.setenv("PASSIVENET_WINE", "./my wine")
    monkeypatch.setenv("WINEARCH", "win32")
    with Runner() as own:
        outputs = play(own, instances(windows("deck-at-hand"), *CARS), INPUTS, STEPS)
    assert_allclose(outputs, vehicle_truth(CARS, INPUTS, STEPS), atol=1e-7)
    assert not (cache / "deck.txt").exists()


def test_fmus_do_not_get_each_others_dlls():
    east, west = (instances(linked_windows_fmu(load), {}, {"w": 5.0}) for load in (4, -1))
    with Runner(workers=1) as own:
        assert_allclose(play(own, east, 0.0, [50.0])[-1], [2, 3])
        assert_allclose(play(own, east + west, 0.0, [50.0])[-1], [2, 3, -1, 2])


def test_a_child_is_replaced_when_its_host_has_leaked():
    specs = instances(windows(), {"leak": 100e6})
    with Runner(workers=1) as own:
        first, second = (outcomes(own, hold, specs, [(1.0, 1)])[0][1] for _ in range(2))
    assert first != second


@pytest.mark.parametrize(
    ("kind", "version", "failure", "cause", "call"),
    [
        ((), 2, "crash", "0xc0000005 (an access violation)", "fmi2DoStep"),
        (("exchange",), 3, "crash", "access violation", "fmi3GetContinuousStateDerivatives"),
        (("spawns",), 2, "exit", "called exit with status 0", "fmi2DoStep"),
        (("once",), 3, "error", "returned Error", "fmi3DoStep"),
        (("crashes-by-recursion",), 2, "crash", "a stack overflow", "fmi2DoStep"),
        (("crashes-by-abort",), 2, "crash", "called abort", "fmi2DoStep"),
        (("crashes-by-fast-fail",), 2, "crash", "0xc0000409", "fmi2DoStep"),
        (("crashes-unfiltered",), 2, "crash", "unhandled page fault", "fmi2DoStep"),
    ],
)
def test_a_failure_names_the_agent_and_the_call(runner, kind, version, failure, cause, call):
    error = failure_of(runner, windows(*kind, version=version), failure)
    assert cause in error.cause
    assert error.call == call
    assert "the gearbox is at 900 °C" + (" (42)" if version == 2 else "") in error.log
    assert "last words of car1" in error.log


def test_a_dialog_box_about_a_licence_is_named_as_that(runner):
    error = failure_of(runner, windows("crashes-by-a-dialog"), "crash")
    assert "opened a dialog box" in error.cause
    assert error.log.splitlines()[-2:] == ["  Your licence has expired.", "  Call Müller."]
    assert "asks for a licence" in error.remedy


def test_a_licence_check_is_named_as_that(runner):
    with pytest.raises(FmuError, match=r"refused.*\n.*asks for a licence.*Under Wine"):
        play(runner, instances(windows("unlicensed"), {}, stop_time=9.0), 1.0, [1.0])


def test_a_function_that_wine_lacks_is_named(runner, tmp_path):
    path = patched(windows(), tmp_path / "car.fmu", b"Sleep\0", b"Dream\0")
    assert "Wine lacks (KERNEL32.dll.Dream)" in failure_of(runner, path, "hang").cause


def test_in_each_only_the_culprits_lose_their_measurements():
    failures = {1: "crash", 2: "hang", 4: "exit"}
    values = [{"failure": failures.get(i, "none"), "fail_after": 1.5} for i in range(6)]
    with Runner(workers=1, timeout=1.5) as own:
        found = outcomes(own, hold, instances(windows(), *values), [(1.0, 1), *[(1.0, 3)] * 5])
    assert [found[i].agent for i in failures] == [f"car{i}" for i in failures]
    assert "did not return within the timeout of 1.5 s" in found[2].cause
    assert [found[i][0] for i in (0, 3, 5)] == pytest.approx(np.tanh([1, 3, 3]))


def test_a_host_that_hangs_is_killed_at_once_and_not_with_the_run():
    def job(shard, emit):
        shard.start(np.ones(1), np.full(1, np.inf))
        (host,) = (host for child in psutil.Process().children() for host in child.children())
        with pytest.raises(ShardLost, match="timeout"):
            shard.step(np.ones(1), 2.0)
        wait_until(lambda: is_gone(host))
        shard.abandon()
        return True

    specs = instances(windows("once", version=3), {"failure": "hang", "fail_after": 1.0})
    with Runner(workers=1, timeout=1.5) as own:
        assert own.run(job, specs)


@pytest.mark.parametrize(
    ("old", "new", "cause", "remedy"),
    [
        (b"KERNEL32.dll", b"solver64.dll", "needs the Windows library solver64.dll", "WINEPATH"),
        (b"ucrtbase.dll", b"msvcr90d.dll", "needs the Windows library msvcr90d.dll", "debug build"),
        (b"PE\0\0", b"QE\0\0", "it is damaged", "sound copy"),
    ],
)
def test_a_dll_that_does_not_load_gives_its_cause(runner, tmp_path, old, new, cause, remedy):
    with pytest.raises(InputError, match=f"{cause}.*\n.*{remedy}"):
        play(runner, instances(patched(windows(), tmp_path / "car.fmu", old, new), {}), 1.0, [1.0])


@pytest.mark.parametrize("kind", [(), ("exchange",)])
def test_windows_and_linux_instances_with_several_ports_share_a_shard(runner, kind):
    specs = instances(windows("typed", *kind, version=3), *CARS, ports=MIXED_PORTS)
    specs[1:2] = instances(faulty_fmu("typed", fmi_version=3), CARS[1], ports=MIXED_PORTS)
    inputs = np.random.default_rng(1).uniform(-1, 1, (len(STEPS), 9))
    assert_allclose(play(runner, specs, inputs, STEPS), mixed_truth(CARS, inputs, STEPS), atol=2e-6)


def test_inspect_does_not_say_that_wine_runs_an_fmu_where_there_is_none(monkeypatch):
    monkeypatch.setenv("PASSIVENET_WINE", "absent")
    found = inspect_fmu(windows())
    assert "names 'absent'" in found.why_not and found.warnings == ()


def test_a_linux_binary_that_cannot_be_loaded_points_to_the_windows_one(tmp_path):
    found = inspect_fmu(pack({**unpacked(windows()), library_entry(): "junk"}, tmp_path / "a.fmu"))
    assert "cannot be loaded" in found.why_not
    assert found.remedy.endswith("zip -d copy.fmu 'binaries/linux64/*'")


def test_the_advice_for_a_missing_dll_helps(tmp_path, monkeypatch):
    entries = unpacked(linked_windows_fmu(4))
    (tmp_path / "plant.dll").write_bytes(entries.pop("binaries/win64/Plant.dll"))
    monkeypatch.setenv("WINEPATH", str(tmp_path))
    found = inspect_fmu(pack(entries, tmp_path / "car.fmu"))
    assert found.runs_here and found.under_wine
