import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from passivenet_fmi import InputError, Signal, read_signals
from passivenet_fmi.model.setpoints import Setpoint

STEPPED = Signal([1.0, 2.0, 2.0, 4.0], [0.0, 1.0, 5.0, 1.0])


def test_it_is_linear_between_rows_and_held_beyond_them():
    assert [STEPPED.at(t) for t in (0.0, 1.5, 2.0, 3.0, 9.0)] == [0.0, 0.5, 5.0, 3.0, 1.0]
    assert STEPPED.at(2.0, before=True) == 1.0


@pytest.mark.parametrize("span", [(0, 0.5), (0.5, 1.7), (1.2, 2), (2, 2.1), (1.9, 3), (0, 9)])
def test_the_mean_is_that_of_a_quadrature(span):
    area, _ = quad(STEPPED.at, *span, points=[1, 2, 4])
    assert STEPPED.mean(*span) == pytest.approx(area / (span[1] - span[0]))


def test_few_corners_draw_a_smooth_signal_and_keep_its_one_spike():
    times = np.linspace(0, 10, 100_001)
    values = np.sin(times) + (times == times[4321])
    corners = Signal(times, values).corners(1e-4)
    assert len(corners) < 700
    assert_allclose(np.interp(times, corners, np.interp(corners, times, values)), values, atol=3e-4)


def test_a_whole_number_is_held_from_row_to_row():
    held = Signal([0, 1, 2, 2, 3], [4, 4, 7, 2, 6]).held()
    assert [held.at(t) for t in (0.5, 1.9, 2.0, 2.9, 3.0)] == [4, 4, 2, 2, 6]


def test_a_set_point_adds_up_its_rates_and_steps_to_a_new_level():
    start = Setpoint(10.0, 0.0, {"rate": Signal([0, 2], [0, 2])})
    assert start.output(3.0) == pytest.approx(10 + 2 + 2)
    later = Setpoint(1.0, 2.0, {}).changed(3.0, {"rate": -1.0})
    assert later.output(5.0) == 5.0
    assert later.changed(5.0, {"setpoint": 0.0}).output(6.0) == -1.0


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        ("time,w\n0,1\n2,1\n1,1\n", "line 4", "time goes backwards, from 2 to 1"),
        ("time,w\n0,1\n1,\n2,1\n", "line 3, column 'w'", "has a gap"),
        ("time,w\n0,1\n1,NaN\n", "line 3, column 'w'", "not a number"),
        ("time,w\n1,1\n1,2\n1,3\n", "line 4", "three rows"),
        ("time,w\n1700000000,1\n", "line 2, column 'time'", "looks like a date"),
        ("time\n0\n", "line 1", "no column but time"),
        ("t,w\n0,1\n", "signals.csv", "no header has the column 'time'"),
    ],
)
def test_a_bad_table_is_refused_at_its_line(tmp_path, text, place, cause):
    (tmp_path / "signals.csv").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        read_signals(tmp_path / "signals.csv")
    assert refusal.value.place.endswith(place) and refusal.value.remedy


def test_a_table_is_read_as_a_spreadsheet_saves_it(tmp_path):
    text = "Weather at the site\r\n\r\nTime;T_out;open\r\n0;−1,5;true\r\n3600;2,25;false\r\n"
    (tmp_path / "signals.csv").write_bytes(text.encode("utf-16"))
    signals = read_signals(tmp_path / "signals.csv")
    assert [signals["T_out"].at(1800), signals["open"].at(0)] == [0.375, 1.0]
