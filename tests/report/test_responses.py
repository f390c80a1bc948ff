"""The report's step responses and Bode plots, against python-control."""

import control
import numpy as np
import pytest

from passivenet_fmi.report.record import AgentResult, PortResult
from passivenet_fmi.report.responses import Model, bode_figures, step_figures

PORT = PortResult(input="u", output="y", input_unit="N", output_unit="m")


def fitted(system, *, violations=0, delay=0.0):
    system = control.ss(system)
    poles, vectors = np.linalg.eig(system.A)
    residues = np.einsum("jk,ki->jik", system.C @ vectors, np.linalg.solve(vectors, system.B))
    parts = [[(z.real, z.imag) for z in part.ravel()] for part in (poles, residues)]
    direct = system.D.ravel().tolist() if system.ninputs > 1 else system.D.item()
    findings = {"tests": 9, "violations": violations, "band": (0.01, 100), "summary": ""}
    agent = AgentResult(
        name="a",
        passivity=findings | {"input_shortage": None, "output_shortage": None},
        linear_model={
            "poles": parts[0],
            "residues": parts[1],
            "feedthrough": direct,
            "delay": delay,
        },
    )
    return Model(agent, "blue")


def curve(figure, name):
    (trace,) = (trace for trace in figure["data"] if trace["name"] == name)
    points = np.array([trace["x"], trace["y"]], dtype=float)
    return points[:, np.isfinite(points).all(axis=0)]


@pytest.mark.parametrize("bottom", [[1, 0.4, 4], [1, 3, 0], [1, 1, -2]])
def test_a_step_response(bottom):
    system = control.tf([0.5, 1, 2], bottom)
    times, outputs = curve(step_figures([fitted(system, delay=0.3)], [PORT])[0], "a")
    fine = np.linspace(0, times[-1], 2000)
    truth = np.interp(times - 0.3, fine, control.step_response(system, fine).outputs)
    assert outputs[times > 0.31] == pytest.approx(truth[times > 0.31], rel=2e-3, abs=2e-3)
    assert not outputs[times < 0.29].any() and times[-1] > 2


def test_a_bode_plot_marks_where_a_third_order_lag_is_not_passive():
    system = control.zpk([], [-1, -2, -3], 6)
    size, phase = bode_figures([fitted(system, violations=5)], [PORT], [1.0])
    frequencies, sizes = curve(size, "a")
    assert sizes == pytest.approx(abs(system(1j * frequencies)), rel=1e-6)
    assert size["layout"]["yaxis"]["title"]["text"] == "magnitude (m per N)"
    lag = sum(np.arctan(frequencies / corner) for corner in (1, 2, 3))
    assert curve(phase, "a")[1] == pytest.approx(-np.degrees(lag), abs=1e-4)
    # The real part is 6·(6 − 6ω²) over a positive number.
    assert curve(phase, "not passive")[0] == pytest.approx(frequencies[frequencies > 1])
    untested = bode_figures([fitted(system)], [PORT], [1.0])[1]
    assert "not passive" not in [trace["name"] for trace in untested["data"]]


def test_ports_that_are_each_passive_may_not_be_so_together():
    system = control.ss([[-1, 0], [0, -2]], np.eye(2), [[1, 6], [0, 1]], np.zeros((2, 2)))
    size, passivity = bode_figures([fitted(system, violations=5)], [PORT] * 2, [1.0, 4.0])
    frequencies = curve(passivity, "a")[0]
    responses = np.moveaxis(system(1j * frequencies), -1, 0)
    singular = np.linalg.svd(responses * [[1, 2], [2, 4]], compute_uv=False)
    assert curve(size, "a")[1] == pytest.approx(singular.T.ravel(), rel=1e-6)
    least = np.linalg.eigvalsh(responses + responses.conj().mT)[:, 0]
    assert (least < 0).any()
    assert curve(passivity, "not passive")[0] == pytest.approx(frequencies[least < 0])
