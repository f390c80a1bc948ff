import control
import numpy as np
import pytest
from scipy import signal

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.estimators import (
    shortage_bound,
    shortage_by_probing,
    shortage_from_trajectory,
)

# Numerator, denominator, step, and which shortages are finite and not zero.
AGENTS = {
    "third-order lag": ([1], [1, 3, 3, 1], 0.15, ["input"]),
    "resonance": ([1], [1, 0.6, 1], 0.2, ["input"]),
    "zero in the right half-plane": ([-1, 1], [1, 2, 1], 0.1, ["input"]),
    "distant zero": ([1, 3], [1, 2, 1], 0.1, ["input", "output"]),
    "lag": ([2], [3, 1], 0.1, ["output"]),
    "lead": ([1, 2], [1, 1], 0.1, ["input", "output"]),
    "lag with feedthrough": ([0.2, 0.6, 0.6, 1.2], [1, 3, 3, 1], 0.11, ["input", "output"]),
}
# Its lightly damped zeros make a narrow peak, which takes short steps and many to resolve.
HORIZONS = {"lag with feedthrough": 1000}


def stepper(numerator, denominator, step):
    """Hold each input for a step, and read the output at its end."""
    a, b, c, d, _ = signal.cont2discrete(signal.tf2ss(numerator, denominator), step)
    return lambda u: signal.dlsim((a, b, c @ a, c @ b + d, step), u)[1][:, 0]


def oracle(numerator, denominator, side):
    """python-control's frequency response; its own passivity indices need a further solver."""
    response = control.tf(numerator, denominator)(1j * np.geomspace(1e-3, 1e3, 4000))
    return -(response if side == "input" else 1 / response).real.min()


@pytest.mark.parametrize("name", AGENTS)
def test_one_trajectory_agrees_with_python_control(name):
    numerator, denominator, step, sides = AGENTS[name]
    horizon = HORIZONS.get(name, 400)
    u = np.random.default_rng(1).standard_normal(2 * horizon + 300)
    y = stepper(numerator, denominator, step)(u)
    # The record starts in mid-motion, and about an operating point that is not given.
    found = shortage_from_trajectory(u[100:] + 3, y[100:] + 293, order=4, horizon=horizon)
    for side in sides:
        assert getattr(found, side) == pytest.approx(oracle(numerator, denominator, side), rel=0.05)


@pytest.mark.parametrize("name", AGENTS)
def test_iterated_probing_agrees_with_python_control(name):
    numerator, denominator, step, sides = AGENTS[name]
    length = HORIZONS.get(name, 400)
    pulse = stepper(numerator, denominator, step)(np.eye(length)[0])
    sizes = []

    def respond(u):
        sizes.append(np.abs(u).max())
        return np.convolve(pulse, u)[: len(u)]

    found = shortage_by_probing(respond, length=length, amplitude=0.1)
    for side in sides:
        assert getattr(found, side) == pytest.approx(oracle(numerator, denominator, side), rel=0.05)
    assert len(sizes) <= 162
    assert max(sizes) <= 0.1 + 1e-12


def test_an_unstable_agent_is_measured_under_feedback():
    rng, step, y = np.random.default_rng(2), 0.05, 0.0
    inputs, outputs = [], []
    for _ in range(600):
        inputs.append(rng.standard_normal() - 3 * y)
        y = np.exp(step) * y + np.expm1(step) * inputs[-1]
        outputs.append(y)
    found = shortage_from_trajectory(inputs, outputs, order=1, horizon=100)
    assert found.output == pytest.approx(oracle([1], [1, -1], "output"), rel=0.01)


def test_the_half_step_of_sampling_is_no_shortage():
    u = np.random.default_rng(3).standard_normal(400)
    for denominator in ([1, 0], [1, 1]):
        found = shortage_from_trajectory(u, stepper([1], denominator, 0.5)(u), order=2)
        assert found.input <= 1e-9
        assert found.output <= 1e-9


def test_noise_is_met_with_a_higher_order():
    rng = np.random.default_rng(4)
    u = rng.standard_normal(3000)
    y = stepper([1], [1, 3, 3, 1], 0.2)(u) + 1e-3 * rng.standard_normal(len(u))
    assert shortage_from_trajectory(u, y, order=30, horizon=250).input == pytest.approx(0.25, 0.05)


def test_an_input_allowance_gives_a_pair_that_holds_together():
    u = np.random.default_rng(5).standard_normal(1500)
    y = stepper([1], [1, 3, 3, 1], 0.15)(u)
    found = shortage_from_trajectory(u, y, order=3, input_allowance=0.1)
    response = control.tf([1], [1, 3, 3, 1])(1j * np.geomspace(1e-2, 1e2, 4000))
    assert found.output == pytest.approx(np.max(-(response.real + 0.1) / abs(response) ** 2), 0.05)


def test_the_lipschitz_bound_covers_inputs_that_were_never_tried():
    def respond(u):
        y = np.zeros(len(u) + 1)
        for k, value in enumerate(u):
            y[k + 1] = 0.5 * y[k] - 0.5 * np.tanh(value)
        return y[1:]

    def family(angles):
        time = np.linspace(0, 2 * np.pi, 40, endpoint=False)
        u = np.array([np.cos(a) + np.sqrt(2) * np.sin(a) * np.sin(time) for a in angles])
        return u, np.array([respond(row) for row in u])

    truth = shortage_bound(*family(np.linspace(0, 2 * np.pi, 700)), lipschitz=1, radius=0)
    bounds = [
        shortage_bound(*family(np.linspace(0, 2 * np.pi, n + 1)), lipschitz=1, radius=np.pi / n)
        for n in (60, 400)
    ]
    for side in ("input", "output"):
        coarse, fine, true = (getattr(found, side) for found in (*bounds, truth))
        assert 0 < true <= fine < coarse
        assert fine <= 1.05 * true


def test_the_lipschitz_bound_is_honest_near_rest():
    found = shortage_bound([[0.1, 0.1]], [[0.1, 0.1]], lipschitz=2, radius=0.2)
    assert (found.input, found.output) == (2, np.inf)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: shortage_from_trajectory(np.ones(200), np.ones(200), order=1), "exciting"),
        (lambda: shortage_from_trajectory([1, 2, 3], [1, 2, 3], order=1), "3 samples"),
        (lambda: shortage_from_trajectory([1, 2], [1], order=1), "shape"),
        (lambda: shortage_from_trajectory([1, np.nan], [1, 2], order=1), "not finite"),
        (lambda: shortage_from_trajectory(["a"], [1], order=1), "numbers"),
        (lambda: shortage_by_probing(lambda u: u[1:], length=10), "shape"),
        (lambda: shortage_by_probing(lambda u: u, length=2), "length is 2"),
        (lambda: shortage_bound([[1, 1]], [[3, 3]], lipschitz=2, radius=0), "need 3"),
        (lambda: shortage_bound([[1, 1]], [[1, 1]], lipschitz=2, radius=-1), "radius is -1"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call()
