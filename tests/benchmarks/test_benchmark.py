"""The benchmark's yardsticks are right, and it runs. No time is judged here."""

import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.__main__ import SECTIONS
from benchmarks.explicit import Control, Explicit
from benchmarks.fmus import build_solver, build_vehicle
from benchmarks.peers import Peers
from benchmarks.search import SETTINGS, Search, accurate
from benchmarks.truth import Fleet, fleet, least_gain, ring_errors, steady_error

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("master")
    return Explicit(build_vehicle(folder), folder)


@pytest.fixture
def kept(master, tmp_path):
    """The committed settings, in a copy, since a search would add to them."""
    (copy := tmp_path / "settings.json").write_text(SETTINGS.read_text())
    return Search(master, copy)


@pytest.mark.parametrize("h", [1e-4, 0.03, 1.0, 500.0])
def test_one_step_of_the_vehicle_is_exact_at_any_length(master, h):
    drawn = fleet(40)
    cars = Fleet(np.r_[drawn.c, 0, 1, 1], np.r_[drawn.w, 1, 0, -1], np.r_[drawn.v0, -1, 2, 0])
    truth = solve_ivp(
        lambda _, v: cars.w - cars.c * abs(v) * v, (0, h), cars.v0, "LSODA", rtol=1e-11, atol=1e-12
    )
    run = master.fixed(cars, 0.0, h, stride=1, work=3)
    assert run.outputs[0] == pytest.approx(truth.y[:, -1], abs=1e-7)


@pytest.mark.parametrize("lagged", [False, True])
def test_the_peers_get_the_longest_accurate_step(master, kept, tmp_path, lagged):
    def error(stride):
        run = master.fixed(fleet(30), 40.0, 0.1 / stride, stride=stride, rows=200, lagged=lagged)
        return ring_errors(run.outputs, 40.0).max()

    stride = Search(master, tmp_path / "empty.json").stride(30, 40.0, lagged=lagged)
    assert error(stride) <= 1e-3 < error(int(0.99 * stride))
    assert stride == kept.stride(30, 40.0, lagged=lagged)


@pytest.mark.parametrize("lagged", [False, True])
def test_a_step_that_may_not_change_gives_the_fixed_masters_outputs(master, lagged):
    h = 1e-3
    held = Control(1, 0, h, h, h, 0.5, 2, 0.3, 0.1)
    run = master.adaptive(fleet(30), 40.0, held, rows=10, lagged=lagged)
    fixed = master.fixed(fleet(30), 40.0, h, stride=100, rows=10, lagged=lagged)
    assert run.outputs == pytest.approx(fixed.outputs, abs=1e-9)
    assert run.steps == pytest.approx(1000, abs=1)


@pytest.mark.parametrize(("gain", "most"), [(40.0, 2100), (213.6, 4000)])
@pytest.mark.parametrize("build", [build_vehicle, build_solver])
def test_the_adaptive_rival_stays_strong_on_either_fmu(kept, tmp_path, build, gain, most):
    rival, control = Explicit(build(tmp_path), tmp_path), kept.control(30, gain, lagged=False)
    _, run = accurate(lambda control: rival.adaptive(fleet(30), gain, control), control, gain)
    assert run.steps <= most


def test_libcosims_ecco_behaves_as_the_model_that_its_settings_were_searched_on(master, kept):
    control = kept.control(30, 40.0, lagged=True)
    modelled = master.adaptive(fleet(30), 40.0, control, lagged=True)
    real = Peers(Path(sys.executable), master, kept, budget=0).ecco(master.fmu, 30, 40.0, control)
    assert real.steps == pytest.approx(modelled.steps, rel=0.02)
    assert real.outputs[:5] == pytest.approx(modelled.outputs[:5], abs=1e-5)


def test_a_search_improves_on_the_fixed_step_and_is_made_once(master, tmp_path):
    file = tmp_path / "settings.json"
    search = Search(master, file, generations=2)
    control = search.control(4, 40.0, lagged=False)
    run = master.adaptive(fleet(4), 40.0, control)
    assert ring_errors(run.outputs, 40.0).max() <= 1e-3
    assert run.steps < 200 * search.stride(4, 40.0, lagged=False) / 10
    assert Search(None, file).control(4, 40.0, lagged=False) == control


def test_the_steady_state_of_the_thirty_vehicles():
    ring = nx.cycle_graph(30)
    assert steady_error(fleet(30), ring, 40.0) == pytest.approx(0.14711, rel=1e-4)
    assert least_gain(fleet(30), ring, 0.2, near=50.0) == pytest.approx(28.780, rel=1e-4)


def test_a_trial_run_fills_every_section_of_the_page(tmp_path):
    def blocks(text):
        return dict(re.findall(r"<!-- figures: (\S+) -->(.*?)<!-- end -->", text, re.DOTALL))

    page, text = tmp_path / "performance.md", (ROOT / "docs/performance.md").read_text("utf-8")
    emptied = re.sub(r"(<!-- figures: \S+ -->\n).*?(<!-- end -->)", r"\1\2", text, flags=re.DOTALL)
    page.write_text(emptied, encoding="utf-8")
    options = "--trial", "--peers", sys.executable, "--page", page
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", *options], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    filled = blocks(page.read_text(encoding="utf-8"))
    assert filled.keys() == SECTIONS.keys()
    assert all(block.strip() and block.strip() in done.stdout for block in filled.values())
    assert "| 4 FMUs, lightest | 40 |" in filled["stepping"]
