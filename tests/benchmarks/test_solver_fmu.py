"""The FMU with real solvers follows its equation, as FMPy runs it."""

import subprocess
import sys

import numpy as np
import pytest
from fmpy import simulate_fmu
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from benchmarks.fmus import LEDGER, build_solver, read_ledger


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return str(build_solver(tmp_path_factory.mktemp("solver")))


def outputs(fmu, stop, interval, **values):
    return simulate_fmu(fmu, stop_time=stop, output_interval=interval, start_values=values)["y"]


def test_it_is_valid(fmu):
    assert validate_fmu(fmu) == []


@pytest.mark.parametrize("solver", [{}, {"inner_step": 3e-4}], ids=["controlled", "fixed"])
@pytest.mark.parametrize("interval", [1e-2, 1.0])
def test_both_solvers_follow_the_equation(fmu, solver, interval):
    y = outputs(fmu, 4, interval, c=2, d=0.3, b=-1.5, u=0.8, w=0.1, v0=3, **solver)
    times = interval * np.arange(len(y))
    truth = solve_ivp(
        lambda _, v: -2 * abs(v) * v - 0.3 * v - 1.5 * 0.8 + 0.1,
        (0, 4),
        [3.0],
        "Radau",
        times,
        rtol=1e-12,
        atol=1e-13,
    )
    assert y == pytest.approx(truth.y[0], abs=1e-8)


@pytest.mark.parametrize("tolerance", [1e-11, 1e-6])
def test_at_rest_the_output_ripples_at_the_tolerance(fmu, tolerance):
    y = outputs(fmu, 1e4, 100, c=0, d=1, u=1, tolerance=tolerance)
    assert 0.01 * tolerance < np.ptp(y[50:]) < 10 * tolerance


def test_noise_is_seeded(fmu):
    first, again, other = (outputs(fmu, 500, 1, noise=1e-5, seed=seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    assert np.abs(first).max() <= 1e-5
    assert first.std() == pytest.approx(1e-5 / np.sqrt(3), rel=0.1)


@pytest.mark.parametrize("solver", [{}, {"inner_step": 0.1}], ids=["controlled", "fixed"])
def test_an_overflow_is_an_error(fmu, solver):
    with pytest.raises(Exception, match="fmi2DoStep"):
        outputs(fmu, 1000, 1000, c=0, d=-1, v0=1, **solver)


def test_the_ledger_holds_every_run(fmu, tmp_path, monkeypatch):
    monkeypatch.setenv(LEDGER, str(ledger := tmp_path / "ledger"))
    for seed, stop in (1, 3), (2, 5), (1, 7):
        outputs(fmu, stop, 1, seed=seed)
    assert read_ledger(ledger) == {1: [3, 7], 2: [5]}


def test_the_ledger_holds_a_run_whose_process_ends_abruptly(fmu, tmp_path, monkeypatch):
    monkeypatch.setenv(LEDGER, str(ledger := tmp_path / "ledger"))
    script = (
        "import fmpy, os, sys\n"
        "fmpy.simulate_fmu(sys.argv[1], stop_time=9, output_interval=1, start_values={'seed': 4},"
        " step_finished=lambda time, _: time < 5 or os._exit(0))"
    )
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    subprocess.run([sys.executable, "-c", script, fmu], check=True)
    assert read_ledger(ledger) == {4: [5]}
