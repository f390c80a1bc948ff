import math

import pytest

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.control_affine import check_control_affine


def check(f=lambda x: x, g=lambda x: 1, h=lambda x: x):
    return check_control_affine(f, g, h, states=(-3, 3))


def test_a_vehicle_known_only_roughly_meets_the_proposition():
    found = check_control_affine(
        lambda x, c, w: c * abs(x) * x - w,
        lambda x, **_: 1,
        lambda x, **_: x,
        states=(-10, 10),
        parameters={"c": (0.1, 10), "w": (-2, 2)},
    )
    assert found.holds
    assert found.output_shortage <= 0


@pytest.mark.parametrize(
    "functions",
    [
        {"f": lambda x: 0},
        {"f": math.sinh, "h": math.atan},
        {"f": math.asinh, "h": math.atan},
        {"f": math.cbrt},
        {"f": lambda x: x + x**3, "g": lambda x: 1 + x**2},
        {"f": lambda x: math.tanh(1e4 * x)},
    ],
)
def test_models_that_meet_it(functions):
    assert check(**functions).failures == ()


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"g": lambda x: x + 1}, "g is not positive: it is -2 at x = -3"),
        ({"g": lambda x: 1 + x**2}, "f/g does not ascend"),
        ({"h": lambda x: max(x, 0)}, "h does not ascend"),
        ({"f": lambda x: x + (x > 1.001)}, "f/g is not continuous: it jumps at x = 1.001"),
        ({"f": math.tanh, "h": math.atan}, "neither f/g nor h grows without bound"),
    ],
)
def test_each_condition_is_refuted_with_evidence(functions, words):
    (failure,) = check(**functions).failures
    assert words in failure


def test_the_worst_corner_gives_the_output_shortage():
    found = check_control_affine(
        lambda x, a: x**3 - a * x,
        lambda x, a: 1,
        lambda x, a: 2 * x,
        states=(-2, 2),
        parameters={"a": (-4, 1)},
    )
    assert "(with a = 1)" in found.failures[0]
    assert found.output_shortage == pytest.approx(0.5, rel=1e-3)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="f/g has no finite value at x = -3"):
        check(f=math.sqrt)
    with pytest.raises(InputError, match=r"states is \(1, 0\)"):
        check_control_affine(abs, abs, abs, states=(1, 0))
