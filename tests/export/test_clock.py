"""The coupling FMU with a period and a delay, under FMPy and libcosim, against exact solutions."""

import zipfile
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from scipy import signal

from benchmarks.fmus import build_vehicle
from passivenet_fmi.export.step import dividing_step
from passivenet_fmi.report.record import AgentResult
from tests.support.exported import Coupling, agent, deployed, export, path_result
from tests.support.libcosim import run_ssp

PAIR = [AgentResult(name="a"), AgentResult(name="b", input_offset=0.5)]
LEAD, LAG = 0.2, 1.5


def filtered(errors, gain, period):
    top, bottom, _ = signal.cont2discrete(([LEAD, 1], [LAG, 1]), period, method="backward_diff")
    return gain * signal.lfilter(top[0], bottom, errors)


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    out = tmp_path_factory.mktemp("clock") / "controller.fmu"
    assert export(path_result(PAIR, [7.0], **deployed(0.1, 0.15, LEAD, LAG)), out) == ()
    assert validate_fmu(str(out)) == []
    return out


@pytest.mark.parametrize("start", [0.0, 1.7e9])
@pytest.mark.parametrize("delay", [None, 0.0, 0.1, 0.03, 1.27])
def test_it_ticks_on_its_own_clock_whatever_the_steps(fmu, delay, start):
    coupling = Coupling(fmu).start(**{} if delay is None else {"delay": delay})
    coupling.time, late = start, 15 if delay is None else round(100 * delay)
    random = np.random.default_rng(0)
    # In hundredths of a second: every tick, and half of the other times.
    times = np.union1d(np.arange(0, 301, 10), random.integers(0, 300, 150))
    errors = random.normal(size=301)
    flows = filtered(errors[::10], 7.0, 0.1)
    for now, then in pairwise(times):
        due = min((then - late) // 10, now // 10)
        shown = coupling.step([errors[now], 0.0], (then - now) / 100)[1]
        assert shown == pytest.approx(0.5 + (flows[due] if due >= 0 else 0.0))


def test_with_no_delay_a_tick_can_be_read_before_its_step(fmu):
    coupling, errors = Coupling(fmu).start(delay=0.0), [1.0, -2.0, 0.5]
    for error, flow in zip(errors, filtered(errors, 7.0, 0.1), strict=True):
        coupling.read([99.0, 0.0])
        assert coupling.read([error, 0.0])[0] == pytest.approx(-flow)
        coupling.step([error, 0.0], 0.05)
        assert coupling.read([99.0, 0.0])[0] == pytest.approx(-flow)
        coupling.step([99.0, 0.0], 0.05)
    coupling.fmu.reset()
    assert coupling.start().read([1.0, 0.0]) == [0.0, 0.5]


def test_a_long_step_takes_all_its_ticks_and_is_warned_of(fmu, capsys):
    coupling = Coupling(fmu).start()
    assert coupling.step([1.0, 0.0], 1.0)[0] == pytest.approx(-filtered(np.ones(9), 7.0, 0.1)[-1])
    assert "longer than the period" in capsys.readouterr().out


def test_what_would_break_the_clock_is_an_error(fmu):
    for delay in (-0.1, 101.0):
        with pytest.raises(FMICallException):
            Coupling(fmu).start(delay=delay)
    coupling = Coupling(fmu).start()
    coupling.step([1.0, 0.0], 0.1)
    with pytest.raises(FMICallException):
        coupling.fmu.setReal([coupling.reference["delay"]], [5.0])
    with pytest.raises(FMICallException):
        coupling.fmu.doStep(0.0, 0.1)


@pytest.mark.parametrize(
    ("period", "delay", "limits", "step", "warned"),
    [
        (0.1, 0.1, {}, 0.1, False),
        (0.1, 0.15, {}, 0.05, False),
        (0.1, 0.037, {}, 0.001, False),
        (0.1, 0.0, {}, 0.001, False),
        (0.1, 0.15, {"safe": 0.03}, 0.025, False),
        (0.1, 0.0, {"units": [0.01]}, 0.01, True),
        (0.1, 1e-5, {}, 0.001, False),
    ],
)
def test_the_step_divides_the_period_and_the_delay(period, delay, limits, step, warned):
    result = path_result(PAIR, [7.0], **deployed(period, delay))
    warnings = []
    assert dividing_step(result, period, warnings, **limits) == step
    assert len(warnings) == warned


def test_a_step_that_eats_the_delay_margin_is_warned_of():
    warnings = []
    dividing_step(path_result(PAIR, [7.0], **deployed(0.1, delay_margin=1e-3)), 0.1, warnings)
    assert "adds 0.001 s" in warnings[0]


@pytest.mark.parametrize(
    ("period", "delay", "felt"),
    [(0.1, 0.15, 0.15), (0.1, 0.1, 0.1), (0.1, 0.0, 0.001), (1 / 30, 0.05, 0.05)],
)
def test_libcosim_runs_the_sampled_loop(period, delay, felt, tmp_path):
    vehicle = build_vehicle(tmp_path)
    cars = [
        agent(name, vehicle, origin={"parameters": {"c": 0, "w": 0, "v0": speed}})
        for name, speed in (("a", 1.0), ("b", -1.0))
    ]
    out = tmp_path / "pair.ssp"
    assert export(path_result(cars, [5.0], **deployed(period, delay, LEAD, LAG)), out) == ()
    with zipfile.ZipFile(out) as archive:
        system = ElementTree.fromstring(archive.read("SystemStructure.ssd"))
    step = float(system.find(".//{*}FixedStepAlgorithm").get("baseStepSize"))

    # With no drag the vehicles integrate their held inputs, and stay opposite.
    def speed(time, flows):
        held = np.clip(time - felt - period * np.arange(len(flows)), 0, period)
        # With no delay, the first tick's inputs are passed on during initialisation, on time.
        held[:1] += 0.0 if delay else felt
        return 1 - held @ flows

    errors, flows = [], np.zeros(0)
    for tick in range(round(2 / period)):
        errors.append(2 * speed(tick * period, flows))
        flows = filtered(errors, 5.0, period)
    assert abs(speed(2, flows)) > 0.01
    (theirs,) = run_ssp(out, 2 - step / 2, [("a", "y")])
    assert theirs == pytest.approx(speed(2, flows), abs=1e-6)
