"""Outputs in different units are converted rightly, or refused with both named."""

import math

import pytest

import passivenet_fmi as pn
from passivenet_fmi.plant.prepare import prepare
from tests.support.repacked import with_unit

UNITS = {
    "rad/s": ("rad/s", 's="-1" rad="1"'),
    "rad/s without rad": ("rad/s", 's="-1"'),
    "Hz": ("Hz", 's="-1"'),
    "kHz": ("kHz", 's="-1" factor="1000"'),
    "Hz with rad": ("Hz", 's="-1" rad="1" factor="6.283185307"'),
    "rpm": ("rpm", 's="-1" rad="1" factor="0.104719755"'),
    "rpm without rad": ("rpm", 's="-1" factor="0.104719755"'),
    "rpm in turns": ("rpm", 's="-1" factor="0.016666667"'),
    "rpm undefined": ("rpm", None),
    "1/s": ("1/s", 's="-1"'),
    "1/min": ("1/min", 's="-1" factor="0.016666667"'),
    "rad": ("rad", 'rad="1"'),
    "deg": ("deg", 'factor="0.017453293"'),
    "Grad": ("Winkelgrad", 'factor="0.017453293"'),
    "1": ("1", ""),
    "K": ("K", 'K="1"'),
    "degC": ("degC", 'K="1" offset="273.15"'),
    "°C undefined": ("°C", None),
    "degF": ("degF", 'K="1" factor="0.555555556" offset="255.372222"'),
    "furlong": ("furlong", None),
    "degC without offset": ("degC", 'K="1"'),
    "degF without offset": ("degF", 'K="1" factor="0.555555556"'),
    "m": ("m", 'm="1"'),
    "mm without factor": ("mm", 'm="1"'),
    "mm left empty": ("mm", ""),
    "rpm without factor": ("rpm", 's="-1"'),
    "m3/s": ("m3/s", 'm="3" s="-1"'),
    "L/min": ("L/min", 'm="3" s="-1" factor="1.6666667e-5"'),
    "L/min misdefined": ("L/min", 'm="3" s="-1" factor="0.0006"'),
}


@pytest.fixture
def agents(tmp_path):
    """One agent for each key of UNITS. A leading Δ makes its output a difference."""

    def make(*keys, **settings):
        paths = [
            with_unit(tmp_path / f"{i}.fmu", *UNITS[key.lstrip("Δ")], relative=key[0] == "Δ")
            for i, key in enumerate(keys)
        ]
        return [
            pn.FmuAgent(path, name=name, parameters=settings.get(name, {}))
            for path, name in zip(paths, "abc", strict=False)
        ]

    return make


@pytest.mark.parametrize(
    ("unit", "value", "network_unit", "expected"),
    [
        ("Hz", 50, "rad/s", 100 * math.pi),
        ("Hz", 50, "rad/s without rad", 100 * math.pi),
        ("rad/s", 100 * math.pi, "kHz", 0.05),
        ("Hz with rad", 50, "Hz", 50),
        ("Hz", 50, "1/min", 3000),
        *((rpm, 3000, "Hz", 50) for rpm in UNITS if rpm.startswith("rpm")),
        *((rpm, 30, "rad/s", math.pi) for rpm in UNITS if rpm.startswith("rpm")),
        ("rpm in turns", 30, "rpm", 30),
        ("rad/s without rad", 2, "rad/s", 2),
        ("deg", 180, "rad", math.pi),
        ("Grad", 180, "rad", math.pi),
        ("°C undefined", 100, "degF", 212),
        ("degC without offset", 20, "K", 293.15),
        ("degC without offset", 20, "degC", 20),
        ("degF without offset", 212, "degC", 100),
        ("mm without factor", 500, "m", 0.5),
        ("mm left empty", 500, "m", 0.5),
        ("L/min misdefined", 3, "L/min", 3),
        ("degC", 5, "ΔdegC", 5),
        ("ΔdegC", 5, "degC", 5),
        ("degC", 5, "ΔK", 5),
        ("ΔdegF", 9, "ΔdegC", 5),
    ],
)
def test_conversions(agents, unit, value, network_unit, expected):
    adapter = prepare(agents(network_unit, unit)).agents[1].adapter
    assert adapter.output_factor * value + adapter.output_offset == pytest.approx(expected)


@pytest.mark.parametrize(
    "keys",
    [
        ("rad/s", "1/s"),
        ("rpm without rad", "1/min"),
        ("1", "deg"),
        ("rad", "rad/s"),
        ("furlong", "K"),
        ("m3/s", "L/min misdefined"),
        ("Hz", "1/s", "rad/s"),
        ("K", "degC", "ΔK"),
        ("ΔK", "K", "degC"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_units_named(agents, keys):
    with pytest.raises(pn.InputError) as caught:
        prepare(agents(*keys))
    assert all(repr(UNITS[key.lstrip("Δ")][0]) in caught.value.cause for key in keys[-2:])


def test_taking_an_unmarked_temperature_as_a_difference_is_said(agents):
    assert "Both are taken as differences" in prepare(agents("ΔdegC", "degC")).warnings[-1]


def test_a_shaft_in_radians_beside_a_grid_in_hertz(agents):
    # Alone they rest at 314.159 rad/s and at 50 Hz, which is the same speed.
    lag = {"c": 0.0, "d": 1.0}
    pair = agents("rad/s", "Hz", a={**lag, "w": 314.159}, b={**lag, "w": 50.0})
    network = pn.Network(pair, [("a", "b")])
    result = pn.run(pn.Scenario(network, epsilon=0.1, method="fixed", options={"gain": 0.01}))
    assert (result.verdict, result.unit) == ("met", "rad/s")
    assert result.agents[1].output == pytest.approx(100 * math.pi, abs=0.01)
