"""What a job costs is counted and shown, and no job runs without end."""

import logging
import os
import subprocess
from contextlib import suppress

import numpy as np
import pytest

import passivenet_fmi as pn
from benchmarks.fmus import LEDGER, build_solver, read_ledger
from passivenet_fmi.cosim.observers import Thinned
from passivenet_fmi.plant import budget, meter
from passivenet_fmi.plant.meter import MeteredPlant
from tests.support.command import COMMAND, passivenet, user_environment
from tests.support.plants import Linear, MockPlant

SCENARIO = """
[goal]
epsilon = 0.1
[graph]
edges = [["a", "b"]]
[[agents]]
name = "a"
fmu = '{0}'
parameters = {{ c = 0, d = 1, w = 1, seed = 1 }}
[[agents]]
name = "b"
fmu = '{0}'
parameters = {{ c = 0, d = 1, w = -1, seed = 2 }}
"""


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    return build_solver(tmp_path_factory.mktemp("solver"))


@pytest.fixture
def pair(fmu, tmp_path):
    (path := tmp_path / "pair.toml").write_text(SCENARIO.format(fmu))
    return path


@pytest.fixture
def ends_at(monkeypatch, caplog):
    """Make the budget run out once a phase has been announced so many times."""
    caplog.set_level(logging.INFO)
    watch = budget.TimeBudget.watch

    def arm(phase, times=1):
        def sooner(self):
            if caplog.text.count(phase) >= times:
                self._deadline = -np.inf
            watch(self)

        monkeypatch.setattr(budget.TimeBudget, "watch", sooner)

    return arm


def test_the_costs_are_those_that_the_fmu_counts_itself(pair, tmp_path, monkeypatch):
    pn.run(pair)  # The trials of the file are made now, and not again.
    monkeypatch.setenv(LEDGER, str(ledger := tmp_path / "ledger"))
    result = pn.run(pair, out=tmp_path / "out", fresh=True, workers=1)
    for agent, seed in zip(pn.read_result(tmp_path / "out").agents, (1, 2), strict=True):
        runs = [seconds for seconds in read_ledger(ledger)[seed] if seconds]
        assert agent.runs == len(runs) > agent.experiments
        assert agent.simulated_seconds == pytest.approx(sum(runs), rel=1e-5)
    total = sum(agent.runs for agent in result.agents)
    assert f"s in {total} runs" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    # The store answers for all but the check, and the two sample periods.
    assert [agent.runs for agent in pn.run(pair).agents] == [3, 3]


def test_a_run_that_is_stopped_keeps_its_samples_and_goes_on_from_them(pair, ends_at, monkeypatch):
    ends_at("steady-state experiment", times=2)
    result = pn.run(pair, fresh=True)
    assert (result.verdict, result.bound, result.edges[0].gain) == ("uncertified", None, None)
    assert "time budget of 3600 s" in result.reason and "--time-budget" in result.reason
    for agent, load in zip(result.agents, (1, -1), strict=True):
        ((u, y),) = agent.samples
        assert y == pytest.approx(u + load, abs=1e-3)
    monkeypatch.undo()
    resumed = pn.run(pair)
    assert resumed.verdict == "met" and all(agent.reused == 1 for agent in resumed.agents)


def test_a_co_simulation_that_is_stopped_is_never_met(pair, ends_at):
    ends_at("Co-simulating")
    result = pn.run(pair)
    assert (result.verdict, result.error, result.holds) == ("not-settled", None, False)
    assert "not known whether the loop settles" in result.reason
    assert 2 / (1 + 2 * result.edges[0].gain) <= result.bound <= 0.1
    design = pn.synthesize(pn.load_scenario(pair).network, epsilon=0.1)
    assert "time budget" in design.reason


def test_a_run_that_is_stopped_before_any_resonance_is_ruled_out_is_never_met(pair, ends_at):
    ends_at("Testing the passivity")
    result = pn.run(pair, fresh=True)
    assert (result.verdict, result.sample_period) == ("not-settled", None)
    assert result.bound <= 0.1 and "time budget" in result.reason


def test_a_probe_that_is_stopped_keeps_its_samples(fmu, ends_at):
    ends_at("steady-state experiment", times=4)
    result = pn.probe(pn.FmuAgent(fmu, name="car"), fresh=True)
    assert len(result.agent.samples) == 3 and "time budget" in result.warnings[0]


def test_the_command_stops_before_anything_is_known(pair, tmp_path):
    done = passivenet("run", pair, "--time-budget", 1e-3, "--fresh", cwd=tmp_path)
    assert done.returncode == 1 and "time budget of 0.001 s" in done.stdout
    assert pn.read_result(tmp_path / "results" / "pair").verdict == "uncertified"
    assert (tmp_path / "results" / "pair" / "report.html").is_file()


def test_a_simulation_that_is_stopped_fails_and_keeps_its_rows(pair, tmp_path, monkeypatch):
    rows, add = [], Thinned.add
    monkeypatch.setattr(Thinned, "add", lambda *row: (rows.append(row[1]), add(*row)))

    def watch(_):
        if rows:
            raise budget.BudgetError("it is used up", place="the job", remedy="Allow more.")

    monkeypatch.setattr(budget.TimeBudget, "watch", watch)
    values = {"c": 0, "d": 1, "w": 1}
    fmu = pn.load_scenario(pair).network.agents[0].fmu
    network = pn.Network(
        [pn.FmuAgent(fmu, name=name, parameters=values) for name in "ab"], [("a", "b")]
    )
    with pytest.raises(pn.RunError, match=r"It got to t = .* of 1e\+07 s"):
        pn.simulate(network, 1.0, stop=1e7, interval=0.125, out=tmp_path / "out")
    table = np.loadtxt(tmp_path / "out" / "trajectory.csv", delimiter=",", skiprows=1)
    assert len(table) == len(rows)
    assert table[:, 1] == pytest.approx(1 - np.exp(-table[:, 0]), abs=0.3)


def test_a_simulation_past_a_stop_time_is_refused(fmu):
    agents = [pn.FmuAgent(fmu, name="a"), pn.FmuAgent(fmu, name="b", stop_time=5.0)]
    network = pn.Network(agents, [("a", "b")])
    with pytest.raises(pn.InputError, match=r"agent 'b'.*run for 5 s"):
        pn.simulate(network, 1.0, stop=6.0)
    assert pn.simulate(network, 1.0, stop=5.0).time[-1] == 5.0


@pytest.mark.parametrize("seconds", [0, -1.0, np.nan, "1 h"])
def test_a_bad_budget_is_refused(pair, seconds):
    with pytest.raises(pn.InputError, match="time_budget"):
        pn.run(pair, time_budget=seconds)


def test_the_slow_fmu_is_named_once_and_timing_it_changes_no_output(monkeypatch, caplog):
    class Costly:
        """The second agent takes a second of a mock clock for each simulated one."""

        def __init__(self):
            self.plant, self.clock = MockPlant([Linear([1], [1, k]) for k in (1, 2, 3)]), 0.0
            self.limits, self.start = self.plant.limits, self.plant.start

        def step(self, inputs, h, *, tolerant=False):
            self.clock += np.broadcast_to(h, 3) @ [1e-3, 1.0, 1e-3]
            return self.plant.step(inputs, h)

    caplog.set_level(logging.INFO)
    plain, costly, ones = Costly(), Costly(), np.ones(3)
    monkeypatch.setattr(meter, "perf_counter", lambda: costly.clock)
    metered = MeteredPlant(costly, ["quick.fmu", "slow.fmu", "quick.fmu"])
    for plant in (plain, metered):
        plant.start(ones, np.inf * ones)
    for _ in range(40):
        assert metered.step(ones, 0.5).tolist() == plain.step(ones, 0.5).tolist()
    (notice,) = caplog.messages
    assert "take minutes" in notice and "slow.fmu: 6 simulated seconds" in notice
    assert metered.costs.tolist() == [[1, 20]] * 3


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_a_bar_with_the_phase(pair, tmp_path):
    ours, theirs = os.openpty()
    environment = {**user_environment(), "TERM": "xterm", "COLUMNS": "120"}
    command = [*COMMAND, "run", pair, "--fresh"]
    shown = b""
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs
    ) as process:
        os.close(theirs)
        # Linux reports the end of a terminal's output as an error.
        with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):
            while more := terminal.read(4096):
                shown += more
        printed = process.stdout.read().decode()
    assert process.returncode == 0 and "met" in printed and "━" not in printed
    assert "Finding the scales of 2 agents" in shown.decode() and "━" in shown.decode()
