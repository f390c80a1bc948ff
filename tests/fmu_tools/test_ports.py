"""Instances with several ports, wherever a shard runs."""

# ruff: noqa: F811
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from fmu_tools.archive import open_fmu
from fmu_tools.errors import FmuError, InputError
from fmu_tools.export import build_fmu
from fmu_tools.inspection import inspect_fmu
from fmu_tools.runner import Runner
from tests.support.command import passivenet
from tests.support.described import described_fmu
from tests.support.faulty import edited, faulty_fmu
from tests.support.faulty_fixtures import no_rule_broken, report, runner  # noqa: F401
from tests.support.faulty_jobs import MIXED_PORTS, instances, mixed_truth, play

CARS = [{"c": 0.3, "w": 1.0, "v0": 2.0}, {"c": 4.0, "w": -0.5, "v0": -1.0}]
STEPS = [0.01, 0.5, 0.03, 2.0]
FORCES = np.random.default_rng(0).uniform(-3, 3, (len(STEPS), 2, 3))
INPUTS = FORCES.reshape(len(STEPS), -1)


def typed(*kind):
    return faulty_fmu("typed", *kind, fmi_version=3)


def names(fmu, *arguments):
    return [port.name for port in fmu.ports(*arguments)]


@pytest.mark.parametrize("version", [2, 3])
def test_drones_follow_their_coupled_equations(runner, version):
    def rates(t, v, force, k):
        drag = (0.3 + 0.05 * np.hypot(np.linalg.norm(v), 1e-3)) * v
        return (force - drag + np.cross([0, 0, k], v)) / 1.5

    path = build_fmu("PassiveNet.Agents.Drone", fmi_version=version).path
    # Not in the order in which the FMU declares them.
    ports, order, skews = (("Fz", "Fx", "Fy"), ("vz", "vx", "vy")), [2, 0, 1], (0.4, -1.0)
    specs = instances(path, *({"k": k} for k in skews), ports=ports)
    inputs = FORCES[:, :, order].reshape(INPUTS.shape)
    outputs = play(runner, specs, inputs, STEPS)[1:].reshape(FORCES.shape)
    for i, k in enumerate(skews):
        v = np.zeros(3)
        for step, h in enumerate(STEPS):
            v = solve_ivp(rates, (0, h), v, args=(FORCES[step, i], k), rtol=1e-11, atol=1e-12).y[
                :, -1
            ]
            assert_allclose(outputs[step, i], v[order], atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "remedy"),
    [
        ("exchange", ""),
        ("fixed", ""),
        ("shared-state", "a copy of the library"),
        ("once", "a process"),
    ],
)
def test_elements_and_single_precision_follow_the_equation(runner, caplog, kind, remedy):
    specs = instances(typed(kind), *CARS, ports=MIXED_PORTS)
    with caplog.at_level(logging.INFO):
        outputs = play(runner, specs, INPUTS, STEPS, 0.01 if kind == "fixed" else np.inf)
    assert_allclose(outputs, mixed_truth(CARS, INPUTS, STEPS), atol=2e-6)
    assert remedy in caplog.text and ("of its own" in caplog.text) == bool(remedy)


def test_without_a_compiler_several_ports_give_the_same_numbers(runner, tmp_path, monkeypatch):
    specs = instances(typed("exchange"), CARS[0], ports=MIXED_PORTS)
    specs += instances(typed("fixed"), CARS[1], ports=MIXED_PORTS, name="van")
    # Only the last port changes, which must still be an event.
    inputs = np.where(np.arange(6) % 3 == 2, INPUTS, 0.5)
    native = play(runner, specs, inputs, STEPS, [np.inf, 0.01])
    assert_allclose(native, mixed_truth(CARS, inputs, STEPS), atol=2e-6)
    monkeypatch.setenv("PASSIVENET_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    with Runner() as plain:
        assert_array_equal(play(plain, specs, inputs, STEPS, [np.inf, 0.01]), native)
    assert "stepped through FMPy" in plain.warnings[0]


@pytest.mark.parametrize("kind", ["exchange", "once"])
def test_steps_faults_and_restarts_are_by_instance(runner, kind):
    specs = instances(typed(kind), *[{"c": 0.0}] * 3, ports=MIXED_PORTS)
    inputs, steps, limits = (
        np.tile([0.0, 1.0, 2.0], 3),
        np.array([1.0, 1.0, 0.0]),
        np.full(3, np.inf),
    )

    def job(shard, emit):
        shard.start(inputs, limits)
        failed = shard.step(np.where(np.arange(9) == 5, np.nan, inputs), steps, tolerant=True)
        faults = {index: (error.agent, error.call) for index, error in shard.faults.items()}
        shard.start(inputs, limits, which=np.arange(3) == 1)
        # This element is passed along with two that are ports, and only for this instance.
        shard.set({2: {"us[3]": 0.05}})
        return failed, faults, shard.step(inputs, 1.0)

    failed, faults, later = runner.run(job, specs)
    assert_allclose(failed, np.kron([3, np.nan, 0], [4, 1, 2]), atol=1e-6)
    assert faults == {1: ("car1", "fmi3SetFloat64 or fmi3SetFloat32")}
    assert_allclose(later, np.kron([6, 3, 8], [4, 1, 2]), atol=1e-6)


def test_a_failure_at_the_rest_inputs_is_cured_port_by_port(runner):
    path, ports = faulty_fmu("divides", "second-input"), (("load", "u"), ("v", "y"))
    with pytest.raises(FmuError, match=r"`input_offset = \[0.5, 300\]`"):
        play(runner, instances(path, {}, ports=ports, rest_input=(1.0, 0.0)), [1.0, 0.0], [1.0])


@pytest.mark.parametrize(
    ("ports", "message"),
    [
        ([MIXED_PORTS, ("u", "y")], "they have 3 and 1 ports"),
        ([(("u", "u32"), "y")], "one output for each input"),
        ([(("u", "u"), ("y", "v"))], "'u' is named twice"),
    ],
)
def test_ports_that_do_not_pair_up_are_refused(runner, ports, message):
    specs = [spec for own in ports for spec in instances(typed(), {}, ports=own)]
    with pytest.raises(InputError, match=message):
        play(runner, specs, 0.0, [1.0])


def test_the_name_of_an_array_stands_for_its_elements(tmp_path):
    fixed = 'start="0 0 0"><Dimension start="3"/>'
    sized = 'start="0"><Dimension valueReference="24"/>'
    fmu = open_fmu(edited(typed(), tmp_path / "sized.fmu", (fixed, sized)))
    assert names(fmu, ["u32", "us"], "input") == ["u32", "us[1]", "us[2]"]
    assert names(fmu, "us", "input", {"size": 3}) == ["us[1]", "us[2]", "us[3]"]
    assert names(fmu, "ys", "output") == [f"ys[{i},{j}]" for i in (1, 2) for j in (1, 2, 3)]
    for given, values, message in [
        (["us", "us[ 2 ]"], {}, "'us\\[2\\]' is named twice"),
        ("us", {"size": 0}, "has no elements(.|\n)*raise 'size'"),
        ([], {}, "is empty"),
        (None, {}, "several real inputs"),
    ]:
        with pytest.raises(InputError, match=message):
            fmu.ports(given, "input", values)


def test_fmi_2_has_arrays_by_name_and_aliases_by_reference(tmp_path):
    elements = [f"u[{k}]" for k in range(1, 12)]
    path = described_fmu(tmp_path / "a.fmu", inputs=sorted(elements), outputs=["y", "z"])
    fmu = open_fmu(edited(path, path, ('"z" valueReference="1"', '"z" valueReference="0"')))
    assert names(fmu, "u", "input") == names(fmu, None, "input") == elements
    assert names(fmu, None, "output") == ["y"]
    with pytest.raises(InputError, match="'y' is named twice: 'z' is another name"):
        fmu.ports(["y", "z"], "output")


def test_inspect_tries_the_ports_that_are_named_or_else_all(tmp_path):
    found = inspect_fmu(typed("exchange"))
    assert found.runs_here and found.tried_inputs == ("u", "u32", "us[1]", "us[2]", "us[3]")
    flags = ["--input", "us", "--output", "y", "--output", "v", "--output", "ys[2,3]"]
    done = passivenet("inspect", typed("exchange"), *flags, cwd=tmp_path)
    assert '  input = ["us[1]", "us[2]", "us[3]"]\n  output = ["y", "v", "ys[2,3]"]' in done.stdout
    with pytest.raises(InputError, match="one output for each input"):
        inspect_fmu(typed("exchange"), input="us", output="y")


def test_inspect_does_not_condemn_an_fmu_for_a_port_that_nobody_named(tmp_path, report):
    real = 'name="v" valueReference="3" '
    broken = 'name="v" valueReference="99" causality="output"'
    found = inspect_fmu(edited(faulty_fmu("second-input"), tmp_path / "a.fmu", (real, broken)))
    report.unlink()
    assert found.runs_here and found.tried_outputs == ("y",)
    assert "not with 2 of each: fmi2GetReal" in found.warnings[-1]
