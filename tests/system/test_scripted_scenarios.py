"""The four shipped jobs. Each case is judged by the true steady state or steady motion."""

import csv
from pathlib import Path

import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support.browser import open_page
from tests.support.compiled import Compiled
from tests.support.scripted import deployed, incidence, through, travelling_errors

FOLDER = Path(__file__).parents[2] / "scenarios"


def table(path):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([float(row[key]) for row in rows]) for key in rows[0] if key != "name"}


def run(name, out):
    result = pn.run(FOLDER / f"{name}.toml", out=out)
    assert result.verdict == "met", result.reason
    assert open_page(out / "report.html")[1] == []
    return result, table(FOLDER / f"{name}.csv"), incidence(result), result.edges[0].gain


def hold(result, true_errors, spare=1.05):
    sizes = [
        np.linalg.norm(errors, np.inf if result.norm == "max" else 2) for errors in true_errors
    ]
    for case, size in zip(result.cases, sizes, strict=True):
        assert size <= case.bound <= result.epsilon, case.name
        assert case.error == pytest.approx(size, abs=0.01 * result.epsilon), case.name
    assert max(sizes) >= result.epsilon / spare


def test_platoon(tmp_path):
    result, trucks, edges, gain = run("platoon", tmp_path)
    inputs = [np.append(0, trucks["c"] * speed**2 - 0.12) for speed in (20, 23, 23, 23)]
    hold(result, [travelling_errors(u, edges, gain) for u in inputs])

    def rates(t, x, u):
        _, v, a = x.reshape(3, 4)
        return np.concatenate([v, a + 0.12 - trucks["c"] * v * v, (u[1:] - a) / trucks["T"]])

    def open_gaps(t):
        for truck in range(1, 5) if t > 300 - 1e-6 else ():
            controller.set_formation(truck, -30.0 * truck)

    assert "passivenet_set_formation" in pn.export_design(tmp_path, tmp_path / "controller.c")[0]
    controller, start = (
        Compiled(tmp_path / "controller.c"),
        [*trucks["x0"], *[20.0] * 4, *[0.0] * 4],
    )
    times, rows = deployed(
        controller,
        rates,
        lambda t, x: [20 * t + 3 * max(t - 100, 0), *x[:4]],
        start,
        400,
        open_gaps,
    )
    written = table(tmp_path / "trajectory.csv")
    within = written["time"] < times[-1]
    last = np.interp(written["time"][within], times, rows[:, 4])
    assert written["truck4"][within] == pytest.approx(last, abs=0.02)


def test_grid(tmp_path):
    result, areas, edges, gain = run("grid", tmp_path)
    surplus = areas["P_gen"] - areas["P_load"]
    later = surplus - 0.2 * np.eye(6)[2]

    def errors(surplus, lost=()):
        inputs = areas["D"] * surplus.sum() / areas["D"].sum() - surplus
        return travelling_errors(inputs, np.delete(edges, list(lost), axis=1), gain)

    script = [errors(surplus), errors(surplus, [6]), errors(later, [6]), *[errors(later)] * 2]
    hold(result, script + [errors(surplus, [lost]) for lost in range(8)])

    def rates(t, x, since):
        live = np.delete(edges, [6] * (10 <= since < 30), axis=1)
        power = (later if since >= 20 else surplus) - gain * live @ live.T @ x[:6]
        return np.append(100 * np.pi * x[6:], (power - areas["D"] * x[6:]) / (2 * areas["H"]))

    written = table(tmp_path / "recorded.csv")
    rows = np.flatnonzero(written["time"] < 30)[::50]
    slips = through(rates, np.zeros(12), written["time"][rows], [10, 20])[:, 8]
    assert written["city.f"][rows] == pytest.approx(50 * (1 + slips), abs=2e-3)


def test_building(tmp_path):
    result, rooms, _, gain = run("building", tmp_path)
    weather, losses = table(FOLDER / "weather.csv"), rooms["G_window"] + 250 * 20 / 270

    def errors(hour):
        outside, sun = (
            np.interp(3600 * hour, weather["time"], weather[k]) for k in ("T_out", "sun")
        )
        heat = rooms["Q"] + rooms["A_sun"] * sun + 1250 * np.eye(5)[1] * (14 <= hour < 16)
        wanted = (294.15 if 6 <= hour < 22 else 291.15) - 3 * np.eye(5)[4]
        return (losses * (wanted - outside) - heat) / (gain + losses)

    hold(result, map(errors, (0, 3, 6, 12, 14, 15, 16, 22, 24, 24)))


def test_battery(tmp_path):
    result, cells, edges, gain = run("battery", tmp_path)
    aged = np.where(np.arange(6) == 3, 38.0, cells["Q"])
    conditions = (1.0, cells["Q"]), (1.0, aged), *[(2.0, cells["Q"])] * 2
    hold(
        result,
        [travelling_errors(load * (1 - q / q.mean()), edges, gain) for load, q in conditions],
    )
    assert result.rate == pytest.approx(-0.8 * 2 / 3600 / cells["Q"].mean(), rel=0.01)
