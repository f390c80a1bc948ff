"""Run every shipped scenario, and judge its result by the agents' true equations."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, root

from tests.support import reference
from tests.support.command import passivenet

FOLDER = Path(__file__).parents[2] / "scenarios"

# The input that holds each model at the output y. The defaults are the library's.
HOLDING_INPUT = {
    "Vehicle": lambda y, c, w, **_: c * abs(y) * y - w,
    "ThermalZone": lambda y, G_out, Q, **_: G_out * (y - 278.15) - Q,
    "Generator": lambda y, R, P_set, P_load, **_: (y / 50 - 1) * (1 + 1 / R) + P_load - P_set,
    "Tank": lambda y, a, q, **_: a * np.sqrt(2 * 9.81) * y / (y**2 + 1e-6) ** 0.25 - q,
    "ThirdOrder": lambda y, w: y - w,
    "Unstable": lambda y, w: -y - w,
}


class TrueNetwork:
    """Built from the scenario's own files. Only the edges and the design come from the result."""

    def __init__(self, scenario, result):
        (group,) = scenario["agents"]
        with (FOLDER / group["table"]).open() as file:
            rows = list(csv.DictReader(file))
        names = [row.pop("name") for row in rows]
        assert names == [agent["name"] for agent in result["agents"]]
        self.columns = {key: np.array([float(row[key]) for row in rows]) for key in rows[0]}
        offsets = [scenario["goal"].get("formation", {}).get(name, 0.0) for name in names]
        self.offsets = self.columns.pop("formation", np.array(offsets))
        self.curve = HOLDING_INPUT[group["model"].removeprefix("PassiveNet.Agents.")]
        self.limit = scenario.get("controller", {}).get("limit")
        self.incidence = np.array(
            [[(name == e["from"]) - (name == e["to"]) for e in result["edges"]] for name in names]
        )
        loops = [agent.get("feedback") or {"gain": 0, "centre": 0} for agent in result["agents"]]
        self.feedback, self.centres = np.array([[f["gain"], f["centre"]] for f in loops]).T
        self.guess = np.array([agent["output"] for agent in result["agents"]])

    def inputs(self, y):
        return self.curve(y, **self.columns)

    def outputs(self, gains):
        def imbalance(y):
            z = self.incidence.T @ (y - self.offsets)
            flows = gains * (self.limit * np.tanh(z / self.limit) if self.limit else z)
            return self.inputs(y) + self.feedback * (y - self.centres) + self.incidence @ flows

        y = root(imbalance, self.guess, tol=1e-13).x
        assert np.abs(imbalance(y)).max() < 1e-8 * np.abs(self.inputs(y)).max()
        return y

    def error(self, gains):
        return np.linalg.norm(self.incidence.T @ (self.outputs(gains) - self.offsets))


SCRIPTED = {"battery", "building", "grid", "platoon"}  # in test_scripted_scenarios.py
SCRIPTED |= {"drones", "vessels"}  # in test_port_scenarios.py
PLAIN = [path for path in sorted(FOLDER.glob("*.toml")) if path.stem not in SCRIPTED]


@pytest.mark.parametrize("path", PLAIN, ids=lambda path: path.stem)
def test_scenario_meets_its_goal_with_little_gain_to_spare(path, tmp_path):
    done = passivenet("run", path, "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    result, scenario = json.loads(done.stdout), tomllib.loads(path.read_text(encoding="utf-8"))
    assert (result["verdict"], result["convergence"]) == ("met", "observed")
    reference.hold(f"scenarios/{path.name}", result)
    assert {agent["origin"]["backend"] for agent in result["agents"]} == {"builtin"}
    assert max(agent["experiments"] for agent in result["agents"]) <= 12

    truth, epsilon = TrueNetwork(scenario, result), scenario["goal"]["epsilon"]
    gains = np.array([edge["gain"] for edge in result["edges"]])
    assert truth.error(gains) <= result["bound"] <= epsilon
    assert result["error"] == pytest.approx(truth.error(gains), abs=0.01 * epsilon)
    outputs = [agent["output"] for agent in result["agents"]]
    assert outputs == pytest.approx(truth.outputs(gains), abs=0.01 * epsilon)

    least_share = brentq(lambda share: truth.error(share * gains) - epsilon, 0.8, 1.0)
    assert 1 / least_share <= (1.1 if truth.limit else 1.05)


def test_build_refuses_with_status_2_and_leaves_no_file(tmp_path):
    text = (
        "model M\nReal x;\nequation\nder(x) = 1;\nwhen x > 1 then reinit(x, 0); end when;\nend M;"
    )
    (tmp_path / "M.mo").write_text(text)
    arguments = "M.mo", "--model", "M", "--out", "M.fmu", "--backend", "builtin"
    done = passivenet("build", *arguments, cwd=tmp_path)
    assert done.returncode == 2
    message = " ".join(done.stderr.split())
    for part in "line 5, class M", "when-equation", "OpenModelica":
        assert part in message
    assert not (tmp_path / "M.fmu").exists()
