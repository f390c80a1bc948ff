import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.passivity.transformation import passivating_transformation

FREQUENCIES = np.geomspace(1e-3, 1e3, 2000)


def transformed(agent, change):
    return control.minreal((agent + change.feedthrough) / (1 + change.feedback * agent), verbose=0)


def is_passive(agent):
    return (agent.poles().real < 0).all() and agent(1j * FREQUENCIES).real.min() >= 0


def test_an_output_shortage_alone_gives_the_papers_feedback():
    change = passivating_transformation(output_shortage=1.0, margin=2.0)
    assert (change.feedback, change.feedthrough) == (2.0, 0.0)
    assert is_passive(transformed(control.tf([1], [1, -1]), change))


def test_both_shortages_are_mended_where_neither_alone_can_be():
    agent = control.tf([1], np.polymul([1, -1], [0.1, 1]))
    response = agent(1j * FREQUENCIES)
    allowance = 0.05
    shortage = np.max(-(response.real + allowance) / abs(response) ** 2)
    change = passivating_transformation(output_shortage=shortage, input_shortage=allowance)
    assert is_passive(transformed(agent, change))


@given(st.floats(0, 3), st.floats(0, 0.08), st.floats(-5, 5), st.floats(-5, 5))
def test_the_new_supply_is_a_multiple_of_the_old(on_output, on_input, u, y):
    change = passivating_transformation(
        output_shortage=on_output, input_shortage=on_input, margin=1.0
    )
    new_u, new_y = change.apply(u, y)
    supply = u * y + on_input * u**2 + on_output * y**2
    factor = 1 + change.feedback * change.feedthrough
    assert new_u * new_y == pytest.approx(factor * supply, abs=1e-9)
    assert change.undo(new_u, new_y) == pytest.approx((u, y), abs=1e-9)


def test_an_excess_needs_no_change():
    change = passivating_transformation(output_shortage=-1.0, input_shortage=-0.1)
    assert (change.feedback, change.feedthrough) == (0.0, 0.0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"output_shortage": 1, "input_shortage": 0.25}, "1/4"),
        ({"output_shortage": np.inf}, "finite"),
        ({"margin": 0.5}, "margin is 0.5"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        passivating_transformation(**options)
