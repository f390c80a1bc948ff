"""The benchmark's yardsticks are right, and it runs. No time is judged here."""

import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.fixed_step import FixedStepLoop
from benchmarks.truth import Fleet, fleet, least_gain, ring_errors, steady_error

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    return FixedStepLoop(tmp_path_factory.mktemp("loop"))


@pytest.mark.parametrize("h", [1e-4, 0.03, 1.0, 500.0])
def test_one_step_of_the_vehicle_is_exact_at_any_length(loop, h):
    drawn = fleet(40)
    cars = Fleet(np.r_[drawn.c, 0, 1, 1], np.r_[drawn.w, 1, 0, -1], np.r_[drawn.v0, -1, 2, 0])
    truth = solve_ivp(
        lambda _, v: cars.w - cars.c * abs(v) * v, (0, h), cars.v0, "LSODA", rtol=1e-11, atol=1e-12
    )
    outputs, _ = loop.run(cars, 0.0, h, stride=1, work=3)
    assert outputs[0] == pytest.approx(truth.y[:, -1], abs=1e-7)


@pytest.mark.parametrize("lagged", [False, True])
def test_the_peers_get_the_longest_accurate_step(loop, lagged):
    def error(stride):
        outputs, _ = loop.run(fleet(30), 40.0, 0.1 / stride, stride=stride, rows=200, lagged=lagged)
        return ring_errors(outputs, 40.0).max()

    stride = loop.stride(30, 40.0, lagged=lagged)
    assert error(stride) <= 1e-3 < error(int(0.99 * stride))


def test_the_steady_state_of_the_thirty_vehicles():
    ring = nx.cycle_graph(30)
    assert steady_error(fleet(30), ring, 40.0) == pytest.approx(0.14711, rel=1e-4)
    assert least_gain(fleet(30), ring, 0.2, near=50.0) == pytest.approx(28.780, rel=1e-4)


def test_a_trial_run_fills_every_part_of_the_page(tmp_path):
    page = tmp_path / "performance.md"
    page.write_text((ROOT / "docs/performance.md").read_text(encoding="utf-8"), encoding="utf-8")
    options = "--trial", "--peers", sys.executable, "--page", page
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", *options], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    text = page.read_text(encoding="utf-8")
    assert text.count("| Figure | Measured | Target | Met |") == 5
    assert "| 4 FMUs, lightest | 213.6 |" in text
    assert "1,000 FMUs, lightest" not in text
