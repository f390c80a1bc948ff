"""The examples of `init` with three ports, from their files to a simulation."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from passivenet_fmi import load_scenario
from passivenet_fmi.cli.commands import app


@pytest.fixture
def passivenet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def passivenet(words):
        result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
        assert result.exit_code == 0
        return result.stdout

    return passivenet


def test_the_drones_payloads_are_converted_to_kilograms(passivenet):
    passivenet("init --example drones")
    agents = load_scenario("scenario.toml").network.agents
    assert [agent.parameters["payload"] for agent in agents] == [0, 0.05, 0.1, 0.02]


def test_simulate_weighs_the_ports_as_epsilon_does(passivenet):
    passivenet("init --example vessels")
    printed = passivenet("simulate scenario.toml --gain 100 --stop 5 --out m --workers 1 --json")
    outputs, inputs = (
        np.loadtxt(f"m/{name}.csv", delimiter=",", skiprows=1)[-1, 1:].reshape(4, 3)
        for name in ("trajectory", "inputs")
    )
    errors, weights = outputs - np.roll(outputs, 1, axis=0), np.array([1, 1, 2.5**2])
    assert inputs == pytest.approx(100 * weights * (np.roll(errors, -1, axis=0) - errors), rel=0.02)
    assert json.loads(printed)["final_error"] == pytest.approx(np.sqrt(np.sum(weights * errors**2)))
