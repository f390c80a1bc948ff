"""The factors are those of scipy.constants."""

import pytest
from scipy import constants as si

from fmu_tools.archive import Port
from fmu_tools.unit_spellings import read_unit
from fmu_tools.units import conversion


@pytest.mark.parametrize(
    ("written", "plain", "factor"),
    [
        ("km/h", "m/s", si.kmh),
        ("kn", "m/s", si.knot),
        ("mph", "m/s", si.mph),
        ("ft/s²", "m/s2", si.foot),
        ("lbf*ft", "N.m", si.lbf * si.foot),
        ("lb/ft^3", "kg/m3", si.lb / si.foot**3),
        ("psi", "Pa", si.psi),
        ("t", "kg", si.metric_ton),
        ("kN·m", "N.m", 1e3),
        ("mNm/rpm", "N.m.s/rad", si.milli * si.minute / (2 * si.pi)),
        ("Ncm", "N.m", si.centi),
        ("Nms/rad", "N.m.s/rad", 1),
        ("kW/(m² °C)", "W/(m2.K)", 1e3),
        ("W/m2/K", "W/(m2.K)", 1),
        ("W/m²K", "W/(m2.K)", 1),
        ("m s⁻¹", "m/s", 1),
        ("°F/h", "K/s", si.degree_Fahrenheit / si.hour),
        ("°/s", "rad/s", si.degree),
        ("µF", "F", 1e-6),
        ("mΩ", "Ohm", 1e-3),
        ("Ah", "C", si.hour),
        ("l/min", "m3/s", si.liter / si.minute),
        ("hours", "s", si.hour),
        ("%", "1", 0.01),
    ],
)
def test_units_as_people_write_them(written, plain, factor):
    assert conversion(Port("a", written), Port("b", plain)) == pytest.approx((factor, 0), rel=1e-12)


@pytest.mark.parametrize(
    "text",
    ["", "pu", "W/m2 K", "J/kg*K", "m/", "/s", "()", "m//s", "Tm9.Tm9.Tm9", "m11"],
)
def test_what_is_unknown_or_has_two_readings_is_no_unit(text):
    assert read_unit(text) is None
